"""Variables in large or small units, for which the model gives no size."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import flow, solved

from dae2sco import language
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options

PULLED = """
decision p in [0, 3]
state x in [-4e5, 4e5]
input u = 0
der(x) = 1e6 * (u - sin(x / 1e6))
maximize p
disturbance load { after: u = p }
"""
GEARED = """
decision p in [0, 3]
state x
algebraic z in [-1e6, 1e6]
der(x) = -z / 3e6
z / 3e6 - (z / 3e6)^2 / 4 = x
maximize p
disturbance kick { jump: x = p }
"""
DOSED = """
decision dose in [0, 500] guess 100
state G guess 90; state X; state I guess 10
input meal = 0
der(G) = -0.02 * (G - 90) - X * G + meal
der(X) = -0.025 * X + 1.3e-5 * (I - 10)
der(I) = -0.09 * (I - 10)
minimize dose
always 60 <= G <= 180
disturbance lunch {
  jump: I = I + dose
  during 300: meal = 0.3 * t * exp(-t / 30)
}
"""


@pytest.mark.parametrize(("text", "limit"), [(PULLED, 1), (GEARED, 1), (DOSED, 29.5215)], ids=["after", "gain", "dose"])
def test_the_limit_is_reached(text, limit):
    """The first two end at a fold. The last, Bergman's minimal model, is from bisection on SciPy."""
    solution = solved(text)
    assert solution.path == "enclosed" and solution.objective == pytest.approx(limit, rel=0.005)


@pytest.mark.parametrize("stage", ["after", "during 30"])
def test_a_battery_that_wakes_past_a_dead_band_is_sized_in_watts(stage):
    """Neither a mild step nor the new equilibrium moves it, and at the plain optimum its rating holds it back."""
    text = f"""
    decision rating in [1e4, 6e5]
    state f; state diesel; state trim; state battery
    algebraic order
    input load = 0
    order = clip(-1e6 * (f - clip(f, -0.05, 0.05)), -rating, rating)
    1.6e5 * der(f) = diesel + battery - load - 2e4 * f
    0.6 * der(diesel) = -4e5 * f + trim - diesel
    der(trim) = -1.5e5 * f
    0.05 * der(battery) = order - battery
    minimize rating
    always f >= -0.5
    disturbance step {{ {stage}: load = 3e5 }}
    """

    def nadir(rating):  # powers in units of 100 kW
        def rates(_, x):
            order = np.clip(-10 * (x[0] - np.clip(x[0], -0.05, 0.05)), -rating, rating)
            swing = (x[1] + x[3] - 3 - 0.2 * x[0]) / 1.6
            return swing, (x[2] - x[1] - 4 * x[0]) / 0.6, -1.5 * x[0], (order - x[3]) / 0.05

        return flow(rates, np.zeros(4), 2).sol(np.linspace(0, 2, 4001))[0].min()

    least, solution = 1e5 * brentq(lambda rating: nadir(rating) + 0.5, 0.1, 6, xtol=1e-6), solved(text)
    assert solution.status == "certified" and least <= solution.objective < 1.002 * least


def test_what_runs_away_past_a_dead_band_tells_no_size():
    """Past 0.5, x' = 14 x - 7.5 + w for a push w, so x must end short of 7.5 / 14."""
    text = """
    decision d in [0, 10]
    state x; state slow in [-1, 1]
    input u = 0
    der(slow) = -0.1 * slow
    der(x) = -x + 15 * (x - clip(x, -0.5, 0.5)) + u * d - clip(u * d, -1, 1)
    maximize d
    disturbance push { during 2: u = 1 }
    """

    def seconds_to_edge(w):
        return -np.log(1 - 0.5 / w) + np.log(w / (w - 0.5)) / 14

    most, solution = 1 + brentq(lambda w: seconds_to_edge(w) - 2, 0.51, 1), solved(text)
    assert solution.status == "certified" and 0.998 * most < solution.objective <= most


def test_a_plain_optimum_at_infinity_tells_no_size():
    """The rest is at x = 2u / (1 - u), and creeps back to it from below; so the limit on x allows u = 20 / 22."""
    solution = solved("""
    decision u in [0, 1.2]
    state x guess 0.5; state v
    input w = 0
    der(x) = v
    der(v) = u + w - x / (2 + x) - 0.5 * v
    maximize u
    always x >= 0
    always x <= 20
    disturbance dip { during 1: w = -4 }
    """)
    assert solution.status == "certified" and 0.998 * 20 / 22 < solution.objective <= 20 / 22


@pytest.mark.parametrize("most", [2, 0.1])
def test_rounding_inside_a_dead_band_is_not_taken_for_a_size(most):
    text = f"""
    decision p in [0, {most}]
    state v; state y
    input u = 0
    der(v) = 3.5 * u - v
    der(y) = 2 * clip((v / 3.5 - clip(v / 3.5, -0.103, 0.103) - y / 2) / 0.335, -0.141, 0.141)
    maximize p
    always v <= 3.5
    disturbance push {{ during 2: u = p }}
    """
    solution, limit = solved(text), min(most, 1 / (1 - np.exp(-2)))
    assert solution.status == "certified" and solution.objective == pytest.approx(limit, rel=5e-3)


def test_the_far_end_of_a_chain_is_measured_once_the_wave_has_reached_it():
    """An impulse gives the last of n equal lags a peak of about 1 / √(2π(n - 1))."""
    states = "".join(f"state x{k}\nder(x{k}) = x{k - 1} - x{k}\n" for k in range(1, 14))
    case = Prepared(
        language.parse(f"state x0\nder(x0) = -x0\n{states}disturbance d {{ jump: x0 = 1 }}"), Options.of({})
    )
    assert case.instance(case.basins, np.zeros(14)).scale.min() > 0.1


def test_where_ipopt_finds_no_steady_state_the_dynamics_lead_to_it():
    text = """
    state a; state b; state c
    der(a) = 770 * (1 - sqrt(max(a / 770, 0)))
    der(b) = 2e7 * (sqrt(max(a / 770, 0)) - sqrt(max(b / 2e7, 0)))
    der(c) = 4e-7 * (sqrt(max(b / 2e7, 0)) - sqrt(max(c / 4e-7, 0)))
    """
    assert solved(text, method="none").values == pytest.approx({"a": 770, "b": 2e7, "c": 4e-7}, rel=1e-5)
