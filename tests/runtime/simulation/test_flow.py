"""The integrator, on algebraic equations that are hard for it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import compiled, passes, solved

TIED = """
state x
algebraic a
algebraic b
input u = 0
der(x) = u - b
{}
disturbance d {{ during 1: u = 1 }}
"""


@pytest.mark.parametrize("tie", [1e-2, 1e-7])
@pytest.mark.parametrize(
    "equations", ["x - a = (a - b) / {0}\n(a - b) / {0} = b", "(a - b) / {0} = x - a\nb = (a - b) / {0}"]
)
def test_two_nodes_on_a_short_tie_follow_the_closed_form(equations, tie):
    module = compiled(TIED.format(equations.format(tie)))
    solution = module.solve()
    assert solution.path == "enclosed", solution.message
    trajectory = module.simulate(solution, "d", 3)
    time, lag = trajectory["t"], 2 + tie
    exact = lag * (1 - np.exp(-np.minimum(time, 1) / lag)) * np.exp(-np.maximum(time - 1, 0) / lag)
    assert trajectory["x"] == pytest.approx(exact, abs=1e-6)


FLUTTER = """
set K = 1..125
param push = 1
state s[K]; state a; state b; algebraic lean
input u = 0
der(s[k]) = (u if k == 1 else 0) - s[k] for k in K
der(a) = 300 * b + 10 * lean * a
der(b) = -300 * (a - 1e-9 * s[1]) + 10 * lean * b
lean = s[1] - 1
always small: -0.1 <= a <= 0.1
disturbance d { during 4: u = push }
"""


@pytest.mark.slow
def test_a_fast_mode_that_grows_from_below_the_tolerance_is_not_damped_away():
    """At u = 2.5 it grows from 1e-9 by e^35. At 0.9 it never grows."""
    solver = compiled(FLUTTER, path="integrated")
    assert passes(solver.solve(push=0.9))
    assert "it breaks small" in solver.solve(push=2.5).message


@pytest.mark.parametrize("ratio", [20, pytest.param(100, marks=pytest.mark.slow)])
def test_a_corner_in_an_algebraic_equation_is_passed(ratio):
    """y has its corner at x = 0.5 and its limit at x = 1.5, which the step's overshoot reaches."""
    text = f"""
    decision push in [0, 10]
    state x; state v; algebraic y
    input u = 0
    der(x) = v
    der(v) = u - v - 4 * x
    y + {ratio} * max(y - 0.5, 0) = x
    always y <= 0.5 + 1 / ({ratio} + 1)
    maximize push
    disturbance step {{ during 3: u = push }}
    """
    solution, limit = solved(text, path="integrated"), 6 / (1 + np.exp(-np.pi / np.sqrt(15)))
    assert passes(solution) and 0.99 * limit < solution.objective < limit


@pytest.mark.slow
def test_a_corner_that_is_crossed_again_and_again_is_passed_by_both_runs():
    text = """
    param size = 0.5
    state i; state v; algebraic y
    input u = 0
    der(i) = u - 0.3 * i - v
    der(v) = 4 * (i - 0.05 * (v - y))
    y + 10 * max(y - 1, 0) = v
    always v <= 3
    disturbance ring { during 12: u = size * sin(2 * t) }
    """

    def peak(size):
        def rates(time, state):
            current, voltage = state
            clamped = min(voltage, (voltage + 10) / 11)
            drive = size * np.sin(2 * time) * (time < 12)
            return drive - 0.3 * current - voltage, 4 * (current - 0.05 * (voltage - clamped))

        return solve_ivp(rates, (0, 16), [0, 0], rtol=1e-8, max_step=0.01).y[1].max()

    solver = compiled(text, path="integrated")
    for size in (0.3, 0.45, 0.6, 0.62):
        assert (passes(solver.solve(size=size))) == (peak(size) < 3) == (size < 0.61)


def test_a_variable_at_rest_in_a_dead_band_is_not_scaled_by_its_rounding():
    """A mild upset leaves the relief valve shut. By SciPy, the pressure reaches its limit at a feed of 0.6395."""
    text = """
    decision feed in [0.1, 0.95]
    state pressure guess 1; state flow; algebraic relief
    input u = 0
    2 * der(pressure) = flow - 0.5 * pressure - relief
    der(flow) = feed + u - flow
    relief = 1.2 * max(pressure - 2, 0)
    always pressure <= 2.6
    maximize feed
    disturbance upset { during 5: u = 1.5 }
    """
    solution = solved(text)
    assert solution.status == "certified" and 0.638 < solution.objective < 0.6395
