"""Bands in τ and θ hold the values that mpmath finds, and a tube holds every trajectory of its box."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime.enclosing import Claim, Recorder, Replay, target_at
from runtime.precise import OPERATIONS, SEEDS, chebyshev_values, examples, precise, random_tree, single, taped
from scipy.integrate import solve_ivp

from dae2sco.kernel.basis import BASES, COARSE, FINE, basis_of, sheet_matrix_product, sheets
from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev import TERMS, least_values
from dae2sco.kernel.chebyshev_models import ChebModel, constants
from dae2sco.kernel.ellipsoid import contains
from dae2sco.kernel.schedule import Dynamics, Schedule
from dae2sco.kernel.tape import along
from dae2sco.kernel.tube import NotProvedError, Section, final_section
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.proposals import TubeFinder


def weights_at(basis, theta):
    values = [chebyshev_values(mpmath.mpf(each), basis.degree + 1) for each in theta]
    return np.array([mpmath.fprod(row[k] for row, k in zip(values, orders, strict=True)) for orders in basis.orders])


def value_at(polynomial, tau, theta):
    in_theta = sheets(polynomial).astype(object) @ chebyshev_values(mpmath.mpf(tau), TERMS)
    return in_theta @ weights_at(basis_of(polynomial), theta)


def random_polynomials(random, basis, shape):
    decay = random.choice([0.02, 0.1, 0.4]) ** np.add.outer(basis.orders.sum(axis=1), np.arange(TERMS)).ravel()
    polynomial = random.choice([0.05, 1, 3]) * decay * random.uniform(-1, 1, (*shape, len(decay)))
    polynomial[..., 0] = random.uniform(-1, 2, shape)
    return polynomial


def somewhere(random, count):
    return np.where(random.random(count) < 0.5, random.choice([-1, 1], count), random.uniform(-1, 1, count))


def assert_held(tree, seed, basis):
    """Two symbols move, and the third is the first uncertain value. Returns the remainder."""
    random, axes = np.random.default_rng(seed), range(basis.dimensions)
    moving = ChebModel(random_polynomials(random, basis, (2, 1)), random.choice([0, 1e-6, 1e-2], (2, 1)))
    low = random.uniform(0.2, 1, len(axes))
    high = low + 0.3
    with np.errstate(all="ignore"):
        band = along(taped(tree, 2 + len(axes)), moving, (low, high), axes)[0, 0]
    for _ in range(3):
        tau, *theta = somewhere(random, 1 + len(axes))
        arguments = value_at(moving.polynomial[:, 0], tau, theta) + somewhere(random, 2) * moving.remainder[:, 0]
        uncertain = (
            mpmath.mpf(low[0]) * (1 - mpmath.mpf(theta[0])) + mpmath.mpf(high[0]) * (1 + mpmath.mpf(theta[0]))
        ) / 2
        try:
            value = precise(tree, [*arguments, uncertain])
        except OverflowError:
            continue
        if np.isfinite(band.remainder):
            assert value is not None and abs(value - value_at(band.polynomial, tau, theta)) <= band.remainder
    return band.remainder


@pytest.fixture(autouse=True)
def forty_digits():
    with mpmath.workdps(40):
        yield


def test_a_basis_is_known_by_its_size_and_the_coarse_one_begins_the_fine():
    assert len(BASES) == len({*FINE, *COARSE})
    for fine, coarse in zip(FINE[1:], COARSE[1:], strict=True):
        assert (fine.orders[: len(coarse)] == coarse.orders).all()
        assert (fine.orders[1 : 1 + fine.dimensions] == np.eye(fine.dimensions)).all()


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_holds_its_values(name):
    remainders = [assert_held(single(name), seed, (FINE[1], FINE[2], COARSE[3])[seed % 3]) for seed in range(12)]
    assert np.nanmin(remainders) < 0.1


@examples(60)
@given(SEEDS, st.sampled_from([*FINE[1:], *COARSE[1:]]))
def test_random_expressions_hold_their_values(seed, basis):
    assert not assert_held(random_tree(np.random.default_rng(seed), 3), seed, basis) < 0


@examples(20)
@given(SEEDS, st.sampled_from(FINE[1:3]))
def test_coarser_bands_and_least_values_and_the_middle(seed, basis):
    random = np.random.default_rng(seed)
    band, (tau, *theta) = ChebModel.of(random_polynomials(random, basis, (1,))), somewhere(random, 1 + basis.dimensions)
    (value,), coarse, (low, high) = value_at(band.polynomial, tau, theta), band.coarse(), band.middle
    assert abs(value - value_at(coarse.polynomial, tau, theta)[0]) <= coarse.remainder[0]
    assert least_values(band.polynomial)[0] <= value
    assert low[0] <= value_at(band.polynomial, 0, [0] * len(theta))[0] <= high[0] < low[0] + 1e-12


@examples(10)
@given(SEEDS, st.sampled_from(COARSE[1:3]))
def test_a_product_of_matrices_is_within_its_error(seed, basis):
    random = np.random.default_rng(seed)
    first, second = (random_polynomials(random, basis, (2, 2)) for _ in range(2))
    (product,), (error,) = sheet_matrix_product(*(sheets(each).transpose(2, 3, 0, 1)[None] for each in (first, second)))
    tau, *theta = somewhere(random, 1 + basis.dimensions)
    found = product.transpose(2, 3, 0, 1).astype(object) @ chebyshev_values(mpmath.mpf(tau), product.shape[1])
    exact = value_at(first, tau, theta) @ value_at(second, tau, theta)
    assert (abs(found @ weights_at(basis, theta) - exact) <= error).all()


@pytest.mark.parametrize(("swing", "holds"), [(0.9, True), (1.1, False)])
def test_the_inequality_sees_a_pole_that_crosses_zero_within_the_box(swing, holds):
    """e' = (-1 + swing θ) e, with Q = 1."""
    matrix, shape = np.array([-1, swing]).reshape(2, 1, 1, 1), np.eye(TERMS, 1)[:, :, None]
    tolls = (-1.0, 0.0, 0.1, 0.9, 1.0, 1.1, 3.0)
    found = [contains(matrix, shape, np.array([1e-3, toll]), np.full(1, 1e-3)) for toll in tolls]
    assert any(found) == holds and not any(found[:2])


ARM = """
uncertain length in [0.5, 0.7]; uncertain friction in [0.9, 1.1]
state a; state w; input u = 0
der(a) = w
der(w) = u - 10 * sin(a) - friction * w
disturbance push { during length: u = 8 }
"""


@pytest.fixture(scope="module")
def arm():
    target = target_at(ARM, [0, 0])
    plant, dynamics = target.basin.plant, Dynamics(target.basin.plant.exact)
    held = tuple(np.append([0, 0], end) for end in plant.ends(plant.uncertain))
    schedule, none = Schedule(dynamics, plant.events[0].exact, held), np.zeros(0)
    rest = ChebModel.of(constants(np.zeros(2)))
    start = Section(rest, np.zeros(2), Root(constants(none), none, none), schedule.nominal.span)

    def checked(witness):
        with np.errstate(all="ignore"):
            return final_section(schedule, start, witness, lambda: None)

    goal = Goal(plant.events[0], target, rest, target.level)
    recorder = Recorder(next(iter(TubeFinder(plant, dynamics).witnesses(schedule, goal, 50, lambda: None))))
    return checked(recorder), list(map(Claim.of, recorder.periods)), checked


def test_the_end_of_a_tube_holds_the_trajectory_of_each_value(arm):
    end, random = arm[0], np.random.default_rng(0)
    assert end.box.max() < 1e-2 * np.ptp(end.states.span, axis=0).max()
    for theta in (somewhere(random, 2) for _ in range(12)):
        state, (length, friction) = [0, 0], (0.6, 1) + 0.1 * theta
        for push, seconds in ((8, length), (0, end.clock)):

            def rates(_, x, push=push, friction=friction):
                return x[1], push - 10 * np.sin(x[0]) - friction * x[1]

            state = solve_ivp(rates, (0, seconds), state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        assert (abs(state - value_at(end.centre.polynomial, 0, theta)) <= end.states.remainder).all()


def scaled(array, where, factor):
    array = array.copy()
    array[where] *= factor
    return array


CORRUPTIONS = {
    "the path of the middle alone": lambda tube: replace(tube, path=scaled(tube.path, np.s_[..., TERMS:], 0)),
    "a path with no sheets": lambda tube: replace(tube, path=tube.path[..., :TERMS]),
    "a wrong slope in θ": lambda tube: replace(tube, path=scaled(tube.path, np.s_[:, 3, TERMS : 2 * TERMS], 1.01)),
    "the Jacobian of the middle alone": lambda tube: replace(tube, slopes=tube.slopes[:, :1], rates=tube.rates[:, :1]),
    "no variation": lambda tube: replace(tube, slopes=scaled(tube.slopes, np.s_[:, 1:], 0)),
    "ε too small": lambda tube: replace(tube, rates=scaled(tube.rates, np.s_[:, 1:], 1e-3)),
    "ε negative": lambda tube: replace(tube, rates=scaled(tube.rates, np.s_[:, 1:], -1)),
    "ε missing": lambda tube: replace(tube, rates=tube.rates[:, :1]),
}


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_tube_is_rejected(arm, name):
    end, (first, last), checked = arm
    assert checked(Replay([first, last], [])).clock == end.clock
    with pytest.raises(NotProvedError):
        checked(Replay([first, CORRUPTIONS[name](last)], []))
