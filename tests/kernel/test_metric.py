"""Balls in a fixed metric hold a known trajectory, and the check rejects one that has been corrupted."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel.proofs import MODELS
from numpy.polynomial import chebyshev
from runtime.enclosing import Enclosed, Replay
from scipy.integrate import solve_ivp
from scipy.special import comb

from dae2sco.kernel.chebyshev import TERMS, bernstein
from dae2sco.kernel.ellipsoid import Quadric
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.metric import Ball, Metric, Sphere
from dae2sco.kernel.tube import TOO_WIDE, NotProvedError
from dae2sco.runtime.tubes.balls import growing_balls

# Each state is a Bernoulli equation, with a closed form. Their sum drives an angle, which nothing reads.
LOGISTIC = MODELS["balls"]


def exact(t):
    return np.array([i / (1 + (i / mpmath.mpf("0.7") - 1) * mpmath.exp(i * t)) for i in range(1, 9)])


@cache
def case():
    times = np.linspace(0, 8, 200)
    return Enclosed(LOGISTIC, np.zeros(9), samples=(times, np.array([[0, *exact(t)] for t in times], dtype=float)))


def test_the_balls_hold_the_true_solution_at_the_end():
    assert all(isinstance(each, Ball) for tube in case().periods[0] for each in tube.sets)
    low, high = case().end.states.span
    with mpmath.workdps(40):
        final = exact(mpmath.mpf(case().end.clock))
    assert (low[1:] <= final).all() and (final <= high[1:]).all() and (high - low).max() < 1e-5


CORRUPTIONS = {
    "a smaller radius": lambda ball: replace(ball, radius=ball.radius / 2),
    "no radius": lambda ball: replace(ball, radius=np.nan),
    "less growth": lambda ball: replace(ball, rates=ball.rates - 0.01),
    "less growth at one end": lambda ball: replace(ball, rates=ball.rates - 0.01 * np.eye(len(ball.rates))[-1]),
    "NaN for the growth": lambda ball: replace(ball, rates=ball.rates * np.nan),
    "growth past the box": lambda ball: replace(ball, rates=ball.rates + 10),
    "too few terms": lambda ball: replace(ball, rates=ball.rates[:0]),
    "more damping": lambda ball: replace(ball, damping=ball.damping + 0.01),
    "negative damping": lambda ball: replace(ball, damping=-ball.damping),
    "next to no damping": lambda ball: replace(ball, damping=1e-30 * ball.damping),
    "a singular metric": lambda ball: replace(ball, metric=Metric(1 + 1e-15 * np.eye(8), ball.metric.free)),
    "a moving state left out": lambda ball: replace(
        ball, metric=Metric(np.eye(7), np.arange(9) > 1), damping=ball.damping[1:]
    ),
}


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_ball_is_rejected(name):
    first, *others = case().periods[0]
    case().checked(Replay(case().periods, []))
    with np.errstate(all="ignore"):
        forged = replace(first, sets=[CORRUPTIONS[name](first.sets[0]), *first.sets[1:]])
    with pytest.raises(NotProvedError, match=TOO_WIDE):
        case().checked(Replay([[forged, *others]], []))


@given(st.integers(0, 2**32 - 1), st.integers(1, TERMS))
def test_bernsteins_coefficients_give_the_same_polynomial(seed, terms):
    coefficients, share = np.random.default_rng(seed).normal(size=terms), np.linspace(0, 1, 7)[:, None]
    orders = np.arange(terms)
    basis = comb(terms - 1, orders) * share**orders * (1 - share) ** orders[::-1]
    assert basis @ bernstein(terms) @ coefficients == pytest.approx(
        chebyshev.chebval(2 * share[:, 0] - 1, coefficients)
    )


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 0.01, 1.0]), st.sampled_from([-20.0, -1.0, 0.5]))
def test_a_ball_holds_an_error_that_is_forced_in_the_worst_way(seed, forcing, rate):
    """SciPy integrates e' = A e + w from the edge of the ball, with the w that raises |u| fastest."""
    random = np.random.default_rng(seed)
    transform, forcing = np.eye(3) + 0.15 * random.normal(size=(3, 3)), forcing * random.uniform(size=3) + 1e-12
    matrix = 0.3 * random.normal(size=(4, 3, 3))
    matrix[0] += np.diag([rate, rate - 1, rate - 30])
    errors = ErrorDynamics(matrix[None], forcing, *[np.zeros(0)] * 10)
    metric, box = Metric(transform, np.ones(3, dtype=bool)), np.full(3, 1e30)
    start = Sphere(metric, 1.0, np.zeros(3))
    with np.errstate(all="ignore"):
        (piece,) = growing_balls([errors], box[:, None], start, lambda: None)
    end = piece.claim.carried(start, errors, box)

    def rates(tau, e):
        worst = forcing * np.tanh(1e3 * transform.T @ transform @ e)
        return chebyshev.chebval(tau, matrix) @ e + worst

    for direction in (*np.eye(3), random.normal(size=3)):
        edge = metric.basis @ direction / np.linalg.norm(direction)
        path = solve_ivp(rates, (-1, 1), edge, "LSODA", rtol=1e-8, atol=1e-20).y
        assert np.linalg.norm(transform @ path[:, -1]) <= end.radius
        assert (np.abs(path.T) <= piece.reach * 1.000001).all()


def test_a_rate_for_each_coordinate_is_no_claim():
    """Their mean is negative, though the first coordinate grows by e², out of the box."""
    errors = ErrorDynamics(np.diag([1.0, -3.0])[None, None], np.zeros(2), *[np.zeros(0)] * 10)
    start = Sphere(Metric(np.eye(2), np.ones(2, dtype=bool)), 1.0, np.zeros(2))
    assert (
        Ball(start.metric, 1.0, np.array([[1.01, -2.99]]), np.full(2, 1e-3)).carried(start, errors, np.full(2, 3.0))
        is None
    )


@pytest.mark.parametrize("target", ["forcing", "box", "transform", "inputs"])
def test_a_search_cannot_change_what_the_proof_rests_on(target):
    def tubes(period, settled, entry, bounds):
        first = case().periods[0][0]
        holder = {"forcing": bounds(first.corridor)[0], "transform": first.sets[0].metric}.get(target, entry)
        (entry.inputs[0] if target == "inputs" else getattr(holder, target))[:] = 0

    with pytest.raises(ValueError, match="read-only"):
        case().checked(SimpleNamespace(tubes=tubes))


def test_one_state_is_held_to_its_closed_form():
    """e' = −e + w with |w| <= 1, from e = 0, reaches 1 − e⁻² as τ grows by 2."""
    errors = ErrorDynamics(-np.ones((1, 1, 1, 1)), np.ones(1), *[np.zeros(0)] * 10)
    start = Sphere(Metric(np.eye(1), np.ones(1, dtype=bool)), 1e-9, np.zeros(1))
    end = Ball(start.metric, 1e-9, np.array([-0.4999]), np.array([0.5])).carried(start, errors, np.ones(1))
    assert 1 - np.exp(-2) < end.radius < 1.1 * (1 - np.exp(-2))


def test_a_ball_and_an_ellipsoid_hold_each_other_only_when_they_do():
    metric, free = Metric(np.array([[2.0, 1.0], [0.0, 1.0]]), np.arange(3) > 0), np.s_[1:, 1:]
    shape = np.diag([1e-6, 1.0, 4.0])
    radius = np.sqrt(np.linalg.eigvalsh(metric.transform @ shape[free] @ metric.transform.T)[-1])
    assert Sphere.about(Quadric(shape), metric, 0.999 * radius) is None
    sphere = Sphere.about(Quadric(shape), metric, 1.001 * radius)
    corners = np.column_stack([np.full(50, 1e-3), np.cos(np.arange(50)), np.sin(np.arange(50))])
    corners[:, 1:] = sphere.radius * corners[:, 1:] @ metric.basis.T
    assert (
        sphere.offsets[0] >= 1e-3
        and (np.sum(corners * np.linalg.solve(sphere.quadric.shape, corners.T).T, 1) <= 1).all()
    )
