"""The Taylor map against closed forms and SciPy."""

import casadi as ca
import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import compiled, example, flow, functions, solved

from dae2sco.language.expressions import FUNCTIONS
from dae2sco.runtime.model.importing import tape_of
from dae2sco.runtime.simulation.series import Series

UNARY = sorted(FUNCTIONS)
nested = st.recursive(
    st.just("x"),
    lambda inner: st.one_of(
        st.builds("{}(0.4 + 0.2*sin({}))".format, st.sampled_from(UNARY), inner),
        st.builds("({}) {} (2 + cos({}))".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("(2 + sin({}))**({})".format, inner, st.sampled_from(["2", "-1", "3", "1.7", "x"])),
    ),
    max_leaves=3,
)


def coefficients(text, path, count):
    x = ca.SX.sym("x")
    series = Series(tape_of(x, eval(text, {name: getattr(ca, name) for name in UNARY}, {"x": x})))
    return [float(series.coefficient(k, ca.SX(path[k] if k < len(path) else 0))) for k in range(count)]


def reference(text, path, count):
    function = sympy.lambdify("x", sympy.sympify(text), "mpmath")
    with mpmath.workdps(40):
        return [float(c) for c in mpmath.taylor(lambda t: function(mpmath.polyval(path[::-1], t)), 0, count - 1)]


@pytest.mark.parametrize("text", [*(f"{name}(x)" for name in UNARY), "1/x", "x**2.5", "x**x", "2**x", "x**7", "-x"])
def test_each_recurrence_matches_high_precision_derivatives(text):
    path = [0.4, 0.7, -0.3, 0.2]
    assert coefficients(text, path, 9) == pytest.approx(reference(text, path, 9), rel=1e-10, abs=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(nested)
def test_recurrences_compose(text):
    path = [0.3, 1.0, 0.5]
    assert coefficients(text, path, 6) == pytest.approx(reference(text, path, 6), rel=1e-8, abs=1e-10)


def mapped(parts, order, steps, state, seconds, inputs, point=None, params=()):
    stage = parts.plant.events[0].stages[0]
    step = parts.taylor.taylor.step(order, stage)
    point = np.zeros(parts.plant.point.numel()) if point is None else point
    for k in range(steps):
        state = step(state, k * seconds / steps, seconds / steps, inputs, point, params)[0]
    return state.full().ravel()


FORCED = """
state x
state y
algebraic z guess 1
input u = 0
der(x) = y
der(y) = -sin(x) - 0.3 * z * y + u
z^3 + z = 2 + x + u
disturbance shake {
  during 1: u = cos(3 * t)
}
"""


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_observed_order_is_the_claimed_one_for_a_forced_dae(order):
    def root(x, t):
        return np.roots([1, 0, 1, -2 - x - np.cos(3 * t)])[-1].real

    exact = flow(lambda t, s: [s[1], -np.sin(s[0]) - 0.3 * root(s[0], t) * s[1] + np.cos(3 * t)], [0.5, 0.0], 1).y[
        :, -1
    ]
    parts = functions(FORCED)
    counts = np.array([6, 12]) if order > 4 else np.array([32, 64])
    errors = [np.linalg.norm(mapped(parts, order, n, [0.5, 0, root(0.5, 0)], 1, 0)[:2] - exact) for n in counts]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


def test_third_order_swing_terms_have_the_corrected_sign_inertia_damping_and_speed():
    text = "state a\nstate w\ninput line = 1\nder(a) = w\n0.02 * der(w) = 0.5 - line * sin(a) - 0.1 * w\n"
    parts = functions(text + "disturbance cut {\n during 1: line = 0\n}")
    angle, t, push = np.arcsin(0.5), 0.05, 0.5 / 0.02
    expected = [angle + push * (t**2 / 2 - 5 * t**3 / 6), push * (t - 5 * t**2 / 2 + 25 * t**3 / 6)]
    assert mapped(parts, 3, 1, [angle, 0], t, 0) == pytest.approx(expected, rel=1e-12)


def test_the_papers_single_step_misleads_and_never_yields_a_false_certificate():
    fine = solved(example("three_bus"), method="energy", horizon=0)
    coarse = solved(example("three_bus"), method="energy", horizon=0, order=3, steps=1)
    assert fine.status == "certified"
    assert coarse.status != "certified" or coarse.objective > fine.objective + 0.1


def test_jumps_stages_and_timed_inputs_reach_the_state_that_scipy_reaches():
    text = """
    decision size in [0, 20] guess 0.1
    param pause = 0.3
    state a in [-1, 1]
    state w
    input u = 0
    der(a) = w
    der(w) = u - 4 * sin(a) - 0.5 * w
    maximize size
    disturbance shove {
      jump: w = w + 0.2 * size
      during pause: u = size * sin(2 * t)
      during 0.1 * size: u = 1 - t
      jump: a = 0.9 * a
    }
    """
    solution = compiled(text, method="energy", horizon=0).solve(pause=0.5)
    size = solution.values["size"]

    def rates(u):
        return lambda t, x: [x[1], u(t) - 4 * np.sin(x[0]) - 0.5 * x[1]]

    state = flow(rates(lambda t: size * np.sin(2 * t)), [0, 0.2 * size], 0.5).y[:, -1]
    angle, speed = flow(rates(lambda t: 0.5 - t), state, 0.1 * size).y[:, -1] * [0.9, 1]
    assert solution.status == "certified"
    assert 0.999 * 8 < speed**2 / 2 + 4 * (1 - np.cos(angle)) < 8  # the saddle's energy
