"""The horizon, and the search by cuts, on problems whose optimum is known."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import compiled, example, flow, functions, passes, solved

from dae2sco import language
from dae2sco.compiler import compile_model
from dae2sco.runtime.simulation.contingency import Severity
from dae2sco.runtime.simulation.trial import Horizon, SampleIndex, attempt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "horizons"),
    [
        ("three_bus", "energy", [0, 0.2, 0.4, 0.7, 1.5]),
        ("pendulum", "energy", [0, 0.5, 1, 2]),
        ("cubic", "local", [0, 0.3, 1, 2]),
    ],
)
def test_the_cost_never_rises_as_the_horizon_grows(name, method, horizons):
    solutions = [solved(example(name), method=method, horizon=horizon) for horizon in horizons]
    assert {solution.status for solution in solutions} == {"certified"}
    assert all(later.stability_cost < earlier.stability_cost for earlier, later in pairwise(solutions))
    assert [item["horizon"] for solution in solutions for item in solution.disturbances.values()] == horizons


def test_a_fixed_horizon_gives_the_closed_form():
    """With e' = -e + e³, 1/e² - 1 grows as exp(2t); the `always` puts the set's edge where it is known."""
    solution = solved(example("cubic") + "always x <= 2.99", method="energy", horizon=0.5)
    assert solution.objective == pytest.approx(0.99, abs=1e-3)
    start, edge = (solved(example("cubic"), method="local", horizon=horizon).objective for horizon in (1, 0))
    assert start == pytest.approx((1 + (edge**-2 - 1) * np.exp(-2)) ** -0.5, rel=2e-3)


def test_results_say_what_binds_and_what_stability_costs():
    solution = solved(example("three_bus") + "disturbance blip {\n during 0.05: closed[2, 3] = 0\n}")
    assert {name: item["binding"] for name, item in solution.disturbances.items()} == {"outage": True, "blip": False}
    assert solution.plain_objective == pytest.approx(2500.446, abs=1e-3)
    assert solution.stability_cost == pytest.approx(0.402, abs=3e-3)
    assert "limited by outage" in solution.message and "auto chose" not in solution.message


@pytest.mark.slow
def test_it_starts_from_an_unstable_optimum_and_nears_a_hopf_point():
    text = """
    decision mu in [-2, 1] guess 0.5
    state x
    state y
    der(x) = mu * x - 3 * y - x * (x^2 + y^2)
    der(y) = 3 * x + mu * y - y * (x^2 + y^2)
    maximize mu
    disturbance kick { jump: x = x + 0.5 }
    """
    assert -0.02 < solved(text).objective < 0


def test_it_needs_no_help_where_no_horizon_is_infeasible():
    text = example("pendulum") + "subject to heavy: torque >= 8"
    assert solved(text, method="energy", horizon=0).status == "infeasible"
    assert 9.25 < solved(text).objective < 9.2989


def test_a_boundary_that_bends_away_is_followed_to_its_optimum():
    text = """
    decision a in [0.1, 5] guess 4
    decision b in [0.1, 5] guess 4
    state x in [-0.1, 0.1]
    der(x) = -(a^2 + b^2) * x + x^2
    minimize (a - 0.2)^2 + 3 * (b - 0.3)^2
    disturbance kick { jump: x = 4 }
    """
    true = minimize_scalar(lambda r: (2 * np.cos(r) - 0.2) ** 2 + 3 * (2 * np.sin(r) - 0.3) ** 2, bounds=(0, 1.5)).fun
    solution = solved(text)
    assert true < solution.objective < 1.005 * true
    assert solution.method == "local" and "since energy" in solution.message


@pytest.mark.slow
def test_a_boundary_that_bends_inward_is_followed_to_its_optimum():
    text = example("van_der_pol").replace(
        "decision kick in [0, 4] guess 0.5", "decision a in [-3, 3]\ndecision b in [-3, 3]"
    )
    text = (
        text.replace("maximize kick", "maximize a + 0.5 * b")
        .replace("kick * cos(angle)", "a")
        .replace("kick * sin(angle)", "b")
    )
    cycle = flow(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [2.0, 0.0], 60).sol(np.linspace(50, 60, 20000))
    true = (cycle[0] + 0.5 * cycle[1]).max()
    assert 0.995 * true < solved(text).objective < true


def test_a_redundant_constraint_does_not_stop_the_optimiser():
    text = "decision g in [0, 5] guess 3\nstate x\nder(x) = x - g * tanh(x)\nsubject to x = 0\nminimize g\n"
    assert solved(text + "disturbance kick { jump: x = 1.5 }").objective == pytest.approx(1.5 / np.tanh(1.5), rel=2e-3)


def test_a_stiff_system_reaches_its_boundary():
    text = "decision k in [0, 3]\nstate x\nstate y\nder(x) = y^3 - x\n1e-7 * der(y) = x - y\nmaximize k\n"
    assert 0.99 < solved(text + "disturbance kick { jump: x = k }").objective < 1


def test_a_warm_start_and_new_params_give_the_cold_answer():
    module = compiled(example("three_bus"))
    cold, warm = module.solve(reclose=0.9), module.solve(reclose=0.9, start=module.solve())
    assert warm.stability_cost == pytest.approx(cold.stability_cost, rel=5e-3)


def test_the_adjoint_matches_finite_differences_through_jumps_timed_inputs_and_algebraic_variables():
    parts = functions("""
    decision a in [0, 1]
    decision b in [0, 1]
    state x
    state y
    algebraic z
    input u = 0
    der(x) = y
    der(y) = -sin(x) - (0.3 + a) * y + z
    z^3 + z = u + 0.2 * x * b
    always y + z * b + u <= 9
    disturbance shake {
      jump: x = x + a * b
      during 0.3 + a: u = b
      jump: y = y * (1 + b)
      during b: u = a * cos(3 * t)
    }
    """)
    event, point = parts.plant.events[0], np.array([0.4, 0.7, 0, 0, 0])
    basin = parts.basins({"method": "simulate", "pieces": [{"kind": "nearby"}], "piece_of": {}})[event]

    def trial(shift):
        target = basin.at(event, point + np.append(shift[:4], 0), np.zeros(0), np.ones(5))
        return attempt(parts.contingencies[event], target, Horizon(2.0), Severity(*(0.9 + shift[4:])))

    base = trial(np.zeros(6))
    for arc in (3, 4):
        spot = SampleIndex(arc, len(base.arcs[arc].segments) - 1, 128)
        gradient = parts.adjoint.gradients(base, [parts.adjoint.margin_seed(base, spot, 0)])[0]
        ends = [
            [trial(sign * 1e-3 * step).arcs[arc].segments[-1].margins[-1, 0] for sign in (1, -1)] for step in np.eye(6)
        ]
        assert np.delete(gradient, 4) == pytest.approx(-np.diff(ends).ravel() / 2e-3, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("simulate", {}), ("discretize", {}), ("discretize", {"order": 5})])
def test_finite_horizon_methods_find_the_true_optimum_and_claim_nothing(method, options):
    solution = solved(example("three_bus"), method=method, horizon=3, **options)
    assert (solution.status, solution.claim, solution.method) == ("simulated", None, method)
    assert solution.objective == pytest.approx(2500.847, abs=0.01)


@pytest.mark.parametrize(("order", "steps"), [(2, 32), (3, 16)])
def test_discretization_converges_at_its_order(order, steps):
    """x' = -x + u from 0: the margin at the end of the stage gives size (1 - 1/e) = 1 exactly."""
    text = "decision size in [0, 9]\nstate x\ninput u = 0\nder(x) = u - x\nalways x <= 1\nmaximize size\n"
    text += "disturbance step {\n during 1: u = size\n}"
    options = {"method": "discretize", "order": order, "horizon": 1}
    sizes = [solved(text, steps=count, **options).objective for count in (steps // 8, steps // 4)]
    errors = np.abs(np.array(sizes) - 1 / (1 - np.exp(-1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_an_undamped_system_is_simulated_up_to_its_critical_time():
    assert solved(example("smib"), method="simulate", horizon=3).objective == pytest.approx(0.08683, abs=1e-4)


def test_a_permanent_change_is_followed_up_to_the_fold_that_it_makes():
    text = (
        "decision q in [0, 3]\nstate h in [0, 9] guess 1\ninput u = 0\nder(h) = q + u - h * exp(-h / 2)\nmaximize q\n"
    )
    true = 2 / np.e - 0.2
    assert 0.98 * true < solved(text + "disturbance more { after: u = 0.2 }").objective < true


def test_a_common_drift_is_reported_with_its_rate():
    text = (
        "state a\nstate b\ninput leak = 0\nder(a) = b - a - leak\nder(b) = a - b\ndisturbance hole { after: leak = 1 }"
    )
    assert "falling by up to 0.5 a second" in solved(text + "\nrelative a, b").message


def test_a_slipping_trajectory_ends_early_and_the_edge_is_found_in_few_rounds():
    text = example("pendulum").replace("x2 - u", "x2").replace("u = -3", "u = 3")
    lines = []
    solution = compile_model(language.parse(text), {}, lines.append).solve()
    assert solution.objective == pytest.approx(9.233, abs=3e-3)
    assert sum(line.startswith("trying") for line in lines) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulate", "discretize"])
def test_a_method_with_no_proof_finds_the_best_of_two_decisions(method):
    assert solved(example("chemostat"), method=method).objective == pytest.approx(1.1047, rel=5e-3)


def test_simulate_waits_for_a_slow_decay_and_takes_no_unstable_point():
    """The guess decays a hundred times as fast as the answer, and past k = 1 there is only a small limit cycle."""
    text = """
    decision k in [0, 2] guess 0
    state x; state y
    der(x) = (k - 1) * x - y - x * (x^2 + y^2)
    der(y) = (k - 1) * y + x - y * (x^2 + y^2)
    maximize k
    disturbance hit { jump: x = x + 1 }
    """
    assert 0.99 < solved(text, method="simulate").objective <= 1 + 1e-6


def test_the_horizon_is_taken_again_if_neither_the_guess_nor_the_plain_optimum_settles():
    """The fast swing is stable below 3. The slow state returns from any jump below 2, after 10⁵ s or more."""
    text = """
    decision load in [0, 10]
    state x; state y; state heat
    der(x) = 1e3 * ((load - 3) * x - y)
    der(y) = 1e3 * ((load - 3) * y + x)
    1e5 * der(heat) = -heat * (1 - heat / 2)
    maximize load
    disturbance surge { jump: heat = load }
    """
    solution = solved(text, method="local", path="integrated")
    assert passes(solution) and 1.99 < solution.objective < 2
