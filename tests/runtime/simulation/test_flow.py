"""The integrator, on algebraic equations that are hard for it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import compiled, functions, passes, solved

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


def test_a_sample_is_rejected_that_stayed_behind_when_a_tie_opened():
    """The tie holds a = b while x < 0.5, and then a goes to 1."""
    text = TIED.format("exp(100 - 200 * x) * (a - b) + a = 1\nb = 0")
    flow, held = functions(text).contingencies.flow, [np.zeros(1), np.zeros(3), np.zeros(0)]
    right = [np.array([x, 1 / (1 + np.exp(100 - 200 * x)), 0, 0]) for x in np.linspace(0, 1, 30)]
    assert flow._consistency.holds(right, np.full(2, 1e-6), held)
    for late in (16, 22, 29):
        wrong = [*right[:late], right[late] * [1, 0.99, 1, 1], *right[late + 1 :]]
        assert not flow._consistency.holds(wrong, np.full(2, 1e-6), held)


FLUTTER = """
set K = 1..{0}
state s[K]; state a; state b; {1}
input u = 0
der(s[k]) = (u if k == 1 else 0) - s[k] for k in K
der(a) = turning + 10 * (s[1] - 1) * a
der(b) = -300 * (a - 1e-9 * s[1]) + 10 * (s[1] - 1) * b
always small: -0.1 <= a <= 0.1
disturbance d {{ during 4: u = {2} }}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "turning", "most"),
    [
        (125, "let turning = 300 * b", 3000),
        (210, "algebraic turning; turning = 300 * b", 3000),
        (125, "let turning = 300 * b", 120),
    ],
)
def test_a_fast_mode_that_grows_unseen_is_found_in_a_large_model(count, turning, most):
    """At u = 2.5 it grows from 1e-9 by e^35. At 0.9 it never grows."""
    for push, certified in ((2.5, False), (0.9, True)):
        solver = compiled(FLUTTER.format(count, turning, push), path="integrated")
        solver._module._MOST_FOR_MODES = most
        solution = solver.solve()
        assert (passes(solution)) == certified, solution.message
        assert certified or "small" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 125])
def test_a_mode_is_found_that_grows_for_a_short_spell_only(count):
    """s[2] = 2.8 t exp(-t) is above 1 for half a second, in which the swing grows by e^29."""
    text = f"""
    set K = 1..{count}
    state s[K]; state a; state b
    let growth = -1 + 3000 * max(s[2] - 1, 0)
    der(s[k]) = (s[k - 1] if k == 2 else 0) - s[k] for k in K
    der(a) = 2000 * b + growth * (a - 1e-9 * s[2])
    der(b) = -2000 * (a - 1e-9 * s[2]) + growth * b
    always small: -0.1 <= a <= 0.1
    disturbance d {{ jump: s[1] = 2.8 }}
    """
    assert not passes(solved(text, path="integrated"))
    assert passes(solved(text.replace("= 2.8", "= 2.7"), path="integrated"))


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "count"), [(1, 1), (12, 1), (1, 125)])
def test_a_mode_is_found_that_grows_too_little_in_each_segment(stages, count):
    """The hum keeps segments short. The swing starts at 1e-13 g and gains exp(1.2 (g - 1)): e^36 at g = 31."""
    text = f"""
    set K = 1..{count}
    state x in [-1, 1]; state y in [-1, 1]; state z[K]
    input u = 0; input hum = 0
    param g = 31
    der(x) = (u - 1) * x - 1e7 * y
    der(y) = (u - 1) * y + 1e7 * x + 1e-6 * u
    der(z[k]) = hum - z[k] for k in K
    always -1 <= x <= 1
    disturbance storm {{
    {f"during {1.2 / stages}: u = g, hum = 100 * sin(5000 * t); " * stages}
    }}
    """
    solver = compiled(text, path="integrated")
    assert passes(solver.solve(g=2))
    assert not passes(solver.solve())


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
