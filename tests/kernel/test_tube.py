"""Known trajectories lie inside their tubes, and the check rejects a tube that has been corrupted."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from mpmath import exp, mpf
from runtime.enclosing import Enclosed, Replay, schedule_of
from runtime.precise import polynomial_at

from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.ellipsoid import Ellipsoid, contains
from dae2sco.kernel.tube import TOO_WIDE, UNBRANCHED, UNKEPT, NotProvedError

SPRING = """
state x
state v
input u = 0
der(x) = v
der(v) = u - 2 * v - 101 * x
disturbance load {{ during 4: u = 101 * {size} }}
"""
LOGISTIC = "state x\nder(x) = x * (1 - x / {size})\ndisturbance cull {{ jump: x = x / 1000 }}"
STIFF = """
state x
state y
input u = 0
der(x) = u - x
der(y) = 1000000 * (x - y)
disturbance kick {
  jump: y = 1
  during 8: u = 1
}
"""
DAE = """
state x
algebraic z
input u = 1
der(x) = 2 - 2 * z
z^2 = x * u
disturbance surge { during 3: u = 4 }
"""
PAIR = """
state a
state b
input u = 0
der(a) = u + b - a
der(b) = a - b
disturbance push {
  during 2: u = 1
  jump: a = 3 * b
  during 2: u = t
}
"""
PENDULUM = """
state a
state w
input u = 0
der(a) = w
der(w) = u - 10 * sin(a) - w
disturbance push { during 0.5: u = 12 }
"""
SWEPT = "state x\ninput u = 0\nder(x) = u - x\ndisturbance sweep {\nduring 1: u = 0\nduring 6: u = sin(5 * t)\n}"


@cache
def enclosed(text, *rest, scale=1.0):
    return Enclosed(text, rest, scale)


def error_at(tube, step, tau, state, states):
    """From the path, with the line that joins it to the step before."""
    error = np.array(state, dtype=object) - polynomial_at(tube.path[:, step], tau)
    if step:
        gap = polynomial_at(tube.path[:states, step - 1], 1) - polynomial_at(tube.path[:states, step], -1)
        error[:states] -= gap * (1 - mpf(tau)) / 2
    return error


def assert_inside(case, solutions, durations, scale=1.0, samples=25):
    """`solutions` give all variables, from the time into each period."""
    random, states, plant, before = np.random.default_rng(0), case.plant.states, case.plant, None
    free = np.setdiff1d(np.arange(states), plant.anchors)
    for tube, solution, duration in zip(case.claims, solutions, [*durations, 1], strict=True):
        for step in (0, len(tube.rates) - 1, *random.integers(len(tube.rates), size=samples)):
            tau = random.choice([-1, 1, *random.uniform(-1, 1, 6)])
            clock = (mpf(tube.knots[step]) * (1 - mpf(tau)) + mpf(tube.knots[step + 1]) * (1 + mpf(tau))) / 2
            error = error_at(tube, step, tau, solution(clock * duration), states)
            if not step and before is not None and not plant.anchors:
                error[:states] -= (before - polynomial_at(tube.path[:states, 0], -1)) * (1 - mpf(tau)) / 2
            shape = polynomial_at(np.moveaxis(tube.shapes[step], 0, -1), tau).astype(float)
            widths = np.sqrt(np.diag(shape))
            assert (widths < 1e-5 * scale).all()
            if plant.anchors:
                assert (abs(error - plant.shifts @ error[list(plant.anchors)])[free] <= widths.sum()).all()
            else:
                share = error[:states].astype(float) / widths
                assert share @ np.linalg.solve(shape / np.outer(widths, widths), share) <= 1
                assert (abs(error[states:]) <= tube.outer[:, step]).all()
        before = polynomial_at(tube.path[:states, -1], 1)
    slipped = np.abs(plant.shifts) @ (case.end.slip + np.zeros(len(plant.anchors)))
    low, high = np.hstack([case.end.states.span, case.end.algebraic.bounds])
    final = np.array(solutions[-1](mpf(case.end.clock)), dtype=object)
    assert (low - slipped <= final).all() and (final <= high + slipped).all() and (slipped < 1e-6).all()


@pytest.fixture(autouse=True)
def forty_digits():
    with mpmath.workdps(40):
        yield


@pytest.mark.parametrize("size", ["1e-8", "1", "1e8"])
def test_a_spring_under_a_step_load(size):
    def loaded(t):
        wave = mpmath.expj(10 * t) * exp(-t)
        return mpf(size) * np.array([1 - wave.real - wave.imag / 10, 101 * wave.imag / 10])

    case = enclosed(SPRING.format(size=size), 0, 0, scale=float(size))
    assert_inside(case, [loaded, lambda t: loaded(t + 4) - loaded(t)], [4], float(size))


@pytest.mark.parametrize("size", ["1e-8", "1", "1e8"])
def test_logistic_growth_after_a_jump(size):
    case = enclosed(LOGISTIC.format(size=size), float(size), scale=float(size))
    assert case.end.clock > 6
    assert_inside(case, [lambda t: [mpf(size) / (1 + 999 * exp(-t))]], [], 10 * float(size))


def test_a_stiff_filter_takes_few_steps():
    def solution(start, u):
        slow = (start[0] - u) * mpf(10**6) / (10**6 - 1)
        return lambda t: [u + (start[0] - u) * exp(-t), u + slow * exp(-t) + (start[1] - u - slow) * exp(-(10**6) * t)]

    case, during = enclosed(STIFF, 0, 0), solution([mpf(0), mpf(1)], 1)
    assert len(case.claims[0].rates) < 200
    assert_inside(case, [during, solution(during(mpf(8)), 0)], [8])


def test_an_algebraic_variable_that_jumps_at_each_switch():
    """z' = u (1 − z) / z, so (z − 1) e^(z − 1) decays at the rate u."""

    def solution(x, u):
        start = mpmath.sqrt(x * u) - 1
        root = lambda t: 1 + mpmath.lambertw(start * exp(start - u * t)).real  # noqa: E731
        return lambda t: [root(t) ** 2 / u, root(t)]

    during = solution(1, 4)
    assert_inside(enclosed(DAE, 1, 1), [during, solution(during(3)[0], 1)], [3])


def test_a_pair_that_shifts_together_and_a_jump_that_reads_where_it_is():
    def solution(start, level, slope):
        def at(t):
            total, steady = start[0] + start[1] + level * t + slope * t**2 / 2, mpf(level) / 2 - mpf(slope) / 4
            apart = steady + slope * t / 2 + (start[0] - start[1] - steady) * exp(-2 * t)
            return [(total + apart) / 2, (total - apart) / 2]

        return at

    case, first = enclosed(PAIR, 0, 0), solution([0, 0], 1, 0)
    second = solution([3 * first(mpf(2))[1], first(mpf(2))[1]], 2, 1)
    assert case.plant.anchors
    assert_inside(case, [first, second, solution(second(mpf(2)), 0, 0)], [2, 2])


def test_an_input_reads_the_time_since_the_disturbance_began():
    def swept(t):
        steady = [(mpmath.sin(5 * time) - 5 * mpmath.cos(5 * time)) / 26 for time in (1, 1 + t)]
        return [steady[1] - steady[0] * exp(-t)]

    assert_inside(enclosed(SWEPT, 0), [lambda t: [0], swept, lambda t: [swept(mpf(6))[0] * exp(-t)]], [1, 6])


def test_a_pendulum_against_a_taylor_series_of_25_digits():
    def solution(start, u):
        return mpmath.odefun(lambda t, x: [x[1], u - 10 * mpmath.sin(x[0]) - x[1]], 0, start)

    case = enclosed(PENDULUM, 0, 0)
    assert case.end.clock > 1
    with mpmath.workdps(25):
        during = solution([0, 0], 12)
        assert_inside(case, [during, solution(during(0.5), 0)], [0.5])


def changed(field, where, change):
    def corrupt(tube):
        array = getattr(tube, field).copy()
        array[where] = change(array[where])
        return replace(tube, **{field: array})

    return corrupt


def without(tube, step, knot):
    axes = {"path": 1, "box": 1, "outer": 1, "slopes": 0, "shapes": 0, "rates": 0, "spreads": 0}
    parts = {name: np.delete(getattr(tube, name), step, axis) for name, axis in axes.items()}
    return replace(tube, knots=np.delete(tube.knots, knot), **parts)


def scaled(tube, factor):
    return replace(tube, box=max(factor, 1) * tube.box, shapes=factor * tube.shapes, spreads=factor * tube.spreads)


CORRUPTIONS = {
    "the whole path moved": changed("path", np.s_[0, :, 0], lambda x: x + 1e-6),
    "one step moved": changed("path", np.s_[0, 1, 0], lambda x: x + 1e-6),
    "the last step moved": changed("path", np.s_[0, -1, 0], lambda x: x + 1e-6),
    "a wiggle that leaves the ends in place": changed("path", np.s_[0, 1, [1, 13]], lambda x: x + np.r_[1e-6, -1e-6]),
    "NaN in the path": changed("path", np.s_[0, 1, 5], lambda x: np.nan),
    "infinity in the path": changed("path", np.s_[0, -1, 0], lambda x: np.inf),
    "Q shrunk": changed("shapes", np.s_[:], lambda x: x / 1e4),
    "Q and W shrunk": lambda tube: scaled(tube, 1e-4),
    "Q shrunk on the last step": changed("shapes", np.s_[-1], lambda x: x / 4),
    "Q swollen on one step, and not on the next": changed("shapes", np.s_[0], lambda x: x * 4),
    "a box that does not hold Q": changed("box", np.s_[:, -1], lambda x: x * 1e-9),
    "NaN for the states' box": changed("box", np.s_[:, -1], lambda x: np.nan),
    "Q negative": changed("shapes", np.s_[:], np.negative),
    "Q zero": changed("shapes", np.s_[:], np.zeros_like),
    "NaN in Q": changed("shapes", np.s_[-1, 3], lambda x: np.nan),
    "β zero": changed("rates", -1, lambda x: 0),
    "β negative": changed("rates", -1, np.negative),
    "β tiny": changed("rates", -1, lambda x: 1e-30),
    "β huge": changed("rates", -1, lambda x: 1e30),
    "β infinite": changed("rates", -1, lambda x: np.inf),
    "β NaN": changed("rates", -1, lambda x: np.nan),
    "W zero": changed("spreads", -1, np.zeros_like),
    "W negative": changed("spreads", -1, np.negative),
    "W tiny": changed("spreads", -1, lambda x: x / 1e12),
    "W huge": changed("spreads", -1, lambda x: 1.0),
    "W NaN": changed("spreads", -1, lambda x: np.nan),
    "a step dropped": lambda tube: without(tube, 1, 1),
    "knots that start late": lambda tube: without(tube, 0, 0),
    "knots that stop short": lambda tube: without(tube, -1, -1),
    "a knot moved": changed("knots", 1, lambda x: x * 1.001),
    "a knot that runs backwards": changed("knots", 1, np.negative),
    "NaN for a knot": changed("knots", 1, lambda x: np.nan),
}
OF_TWO_STATES = {"Q not symmetric": changed("shapes", np.s_[-1, 0, 0, 1], lambda x: x * (1 + 1e-9))}
OF_ALGEBRAIC = {
    "z moved": changed("path", np.s_[1, 1, 0], lambda x: x + 1e-6),
    "z on the other branch": changed("path", 1, np.negative),
    "no box for z": changed("outer", np.s_[:, 1], np.zeros_like),
    "a negative box for z": changed("outer", np.s_[:, 1], np.negative),
    "a box that holds both branches": changed("outer", np.s_[:, 1], lambda x: 5),
    "NaN for a box": changed("outer", np.s_[:, 1], lambda x: np.nan),
}


def rejection(case, claims, branches=None, schedule=None):
    case.checked(Replay(case.claims, case.branches))
    with pytest.raises(NotProvedError) as caught:
        case.checked(Replay(claims, case.branches if branches is None else branches), schedule)
    return caught.value


@pytest.mark.parametrize("name", CORRUPTIONS | OF_TWO_STATES)
def test_a_corrupted_tube_is_rejected(name):
    case = enclosed(SPRING.format(size="1"), 0, 0, scale=1.0)
    corrupted = (CORRUPTIONS | OF_TWO_STATES)[name](case.claims[0])
    assert not rejection(case, [corrupted]).time >= 4


@pytest.mark.parametrize("name", CORRUPTIONS | OF_ALGEBRAIC)
def test_a_corrupted_tube_of_a_dae_is_rejected(name):
    case = enclosed(DAE, 1, 1)
    corrupted = (CORRUPTIONS | OF_ALGEBRAIC)[name](case.claims[0])
    assert not rejection(case, [corrupted], case.branches[:1]).time >= 3


def test_a_path_that_stops_short_of_its_knots_is_rejected():
    case = enclosed(LOGISTIC.format(size="1"), 1.0, scale=1.0)
    rejection(case, [replace(without(case.claims[0], -1, -1), knots=case.claims[0].knots)])


def test_a_leap_that_the_gap_does_not_own_to_is_rejected():
    case = enclosed(LOGISTIC.format(size="1"), 1.0, scale=1.0)
    honest = list(case.claims[0].tubes(case.start))
    leapt = [replace(tube, corridor=replace(tube.corridor, path=tube.corridor.path * (1 + 1e-4))) for tube in honest]
    assert len(honest) > 1 and rejection(case, [honest[:1] + leapt[1:]]).cause == TOO_WIDE


SATURATED = "state x\nder(x) = -clip(x, -1, 1)\nalways x >= -0.01\ndisturbance d { jump: x = 4 }"


def test_a_corner_is_crossed_in_one_short_step():
    case = enclosed(SATURATED, 0)
    knots = case.claims[0].knots
    assert np.sum(np.abs(knots - 3) < 0.01) == 2 and np.abs(knots - 3).min() < 1e-4
    assert_inside(case, [lambda t: [4 - t if t < 3 else exp(3 - t)]], [], 10.0)


def errors_at_rest(text, box):
    """On one step of 2 s, whose path stays at the origin."""
    schedule, box = schedule_of(text, np.zeros(len(box))), np.array(box)[:, None]
    steps = schedule.recovery.steps(np.array([0.0, 2.0]), np.zeros((len(box), 1, TERMS)), box, 0 * box)
    with np.errstate(all="ignore"):
        return schedule.dynamics.flowing.errors(steps)[0]


def test_a_drift_along_a_shift_that_the_path_misses_is_counted_as_slip():
    errors = errors_at_rest("state a\nstate b\nder(a) = 1e-9 + b - a\nder(b) = 1e-9 + a - b", [1e-30, 1e-30])
    assert 2e-9 <= errors.slip[0] < 2.1e-9


def test_what_the_path_misses_of_an_algebraic_equation_pushes_the_states():
    errors = errors_at_rest("state x\nalgebraic z\nder(x) = 3 * z - x\n2 * z = 1e-6 - x", [1e-30, 1e-3])
    assert errors.unique and 0.5e-6 <= errors.inner[0] < 0.6e-6 and 1.5e-6 <= errors.forcing[0] < 1.6e-6


def test_a_jump_reads_the_slip_too():
    """From a = b = 0.001, it leaves them 0.002 apart."""
    case, entries = Enclosed(PAIR.replace("  during 2: u = 1\n", ""), [0, 0]), []
    case.start = replace(case.start, slip=np.array([1e-3]))

    def tubes(period, settled, entry, bounds):
        entries.append(entry)
        raise NotProvedError(TOO_WIDE, 0.0)

    with pytest.raises(NotProvedError):
        case.checked(SimpleNamespace(tubes=tubes))
    low, high = entries[0].states.span
    assert high[0] - low[1] >= 2e-3


@pytest.mark.parametrize(("period", "first"), [(0, 0), (0, 1), (1, 0)])
def test_a_path_may_not_leap_to_another_true_solution(period, first):
    text = "state x\ninput u = 0\nder(x) = u - x\ndisturbance d {\njump: x = 1\nduring 4: u = 0\nduring 4: u = 0\n}"
    case, leap = enclosed(text, 0), lambda x: x * (1 + 1e-5)
    claims = [*case.claims[:period], changed("path", np.s_[:, first:], leap)(case.claims[period])]
    assert first < len(case.claims[period].rates)
    rejection(case, claims + [changed("path", np.s_[:], leap)(tube) for tube in case.claims[period + 1 :]])


def test_a_tube_must_start_where_the_last_ended():
    case = enclosed(PENDULUM, 0, 0)
    assert rejection(case, [case.claims[0], scaled(case.claims[1], 0.5)]).time == pytest.approx(0.5)


MIRRORED = DAE.replace("2 - 2 * z", "2 - 2 * z^2")


@pytest.mark.parametrize("flipped", [[0], [1], [0, 1]])
def test_a_true_solution_on_the_other_branch_is_rejected(flipped):
    """The rates read only z², so nothing but the switch tells the branches apart."""
    case, flip = enclosed(MIRRORED, 1, 1), changed("path", 1, np.negative)
    claims = [flip(tube) if period in flipped else tube for period, tube in enumerate(case.claims)]
    mirrored = [replace(b, path=-b.path) if period in flipped else b for period, b in enumerate(case.branches)]
    assert rejection(case, claims).cause == rejection(case, claims, mirrored).cause == UNBRANCHED


def test_one_step_on_the_other_branch_is_rejected_and_so_is_a_switch_with_no_branch():
    case = enclosed(MIRRORED, 1, 1)
    assert rejection(case, [changed("path", np.s_[1, 1], np.negative)(case.claims[0])]).cause == UNBRANCHED
    assert rejection(case, case.claims, [None]).cause == UNBRANCHED


def rescheduled(case, text):
    """Of another model with the same equilibrium."""
    return schedule_of(text, case.schedule.held[0])


@pytest.mark.parametrize("excess", [-1e-4, 1e-9])
def test_a_margin_is_kept_between_the_knots_too(excess):
    text, peak = SPRING.format(size="1"), 1 + np.exp(-np.pi / 10)
    case = enclosed(text, 0, 0, scale=1.0)
    schedule = rescheduled(case, f"{text}always roof: x <= {peak - excess:.15f}")
    if excess < 0:
        case.checked(Replay(case.claims, []), schedule)
    else:
        error = rejection(case, case.claims, schedule=schedule)
        assert error.cause == f"{UNKEPT} roof" and error.time <= np.pi / 10


@pytest.mark.parametrize(
    "term",
    [
        "1e-3 * exp(-((x - 0.7) * 1e6)^2)",  # a spike that no sample meets
        "1e-40 / (x - 0.7)",  # a pole
        "1e-40 * sqrt(1.5 - x)",
    ],
)
def test_a_tube_does_not_pass_for_a_model_that_differs_on_its_path(term):
    text = SPRING.format(size="1")
    case = enclosed(text, 0, 0, scale=1.0)
    rejection(case, case.claims, schedule=rescheduled(case, text.replace("101 * x", f"101 * x + {term}")))


def test_a_growing_mode_is_not_lost_where_the_terms_of_a_slope_cancel():
    """The slope in x is 1e-8, which floating point rounds to zero."""
    text = """
    const big = 200000000
    const small = 1e-8
    state x
    state y
    der(x) = big * (x - y) + small * (x - 3 * y) - big * (x - 2 * y)
    der(y) = -y
    """
    errors = errors_at_rest(text, [1.0, 1e-30])
    assert errors.matrix[0, 0, 0, 0] + errors.forcing[0] >= 1e-8


@pytest.mark.parametrize(("forcing", "holds"), [(0.999, True), (1.001, False)])
def test_the_matrix_inequality_is_sharp_for_one_state(forcing, holds):
    """e' = −e + w stays within 1 just if |w| does."""
    shape = np.eye(TERMS, 1)[:, :, None]
    claim = Ellipsoid(-np.ones((1, 1, 1, 1)), shape, np.ones(1), np.array([0.9999]))
    assert claim.holds and claim.bears(np.array([forcing])) == holds


def test_the_matrix_inequality_sees_forcings_that_add_up_and_a_late_growth():
    shape, calm = np.eye(TERMS, 1)[:, :, None] * np.eye(2), -np.eye(2)[None, None]
    spread = np.full(2, 0.9999)
    claim = Ellipsoid(calm, shape, np.ones(1), spread)
    assert claim.holds and claim.bears(np.full(2, 0.70)) and not claim.bears(np.full(2, 0.71))
    assert not contains(np.array([-1, 1.01])[None, :, None, None] * np.eye(2), shape, np.full(1, 1e-6), 1e-6 * spread)


def test_a_claim_that_has_been_found_to_hold_cannot_be_changed():
    slopes = -np.ones((1, 1, 1, 1))
    claim = Ellipsoid(slopes, np.eye(TERMS, 1)[:, :, None], np.ones(1), np.array([0.5]))
    assert claim.holds
    slopes *= -1
    assert claim.slopes.item() == -1 and not replace(claim, slopes=slopes).holds
    with pytest.raises(ValueError, match="read-only"):
        claim.slopes[:] = 1
