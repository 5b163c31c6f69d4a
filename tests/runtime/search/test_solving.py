"""s-SCO from model to answer, and what is said when there is none."""

import casadi as ca
import numpy as np
import pytest
from support import compiled, example, functions, pendulum_error, solved, three_bus_angle_error

from dae2sco import UncertifiedError
from dae2sco.runtime.simulation.flow import troughs

SWING = """
decision torque in [0, 9.9]
state a in [0, 1.5]
state w
input u = 0
der(a) = w
der(w) = torque + u - 10 * sin(a) - w
maximize torque
"""


def test_plain_optimum_is_the_papers_table_and_loses_step():
    solution = solved(example("three_bus"), method="none")
    assert (solution.status, solution.claim) == ("unchecked", None)
    assert solution.objective == pytest.approx(2500.446, abs=1e-3)
    assert list(solution.values["p"].values()) == pytest.approx([0.6691, 0.1673, 0.4014], abs=1e-4)
    assert three_bus_angle_error(solution.values) > 6


def test_energy_answer_recovers_and_follows_new_params():
    module = compiled(example("three_bus"), method="energy", horizon=0)
    first = module.solve()
    assert (first.status, first.claim) == ("certified", "converges")
    assert 2500.847 < first.objective <= 2508
    assert three_bus_angle_error(first.values) < 1e-6
    second = module.solve(load=[0, 1.1, 0.04], reclose=0.7, start=first)
    assert second.status == "certified"
    assert sum(second.values["p"].values()) == pytest.approx(1.14)
    assert three_bus_angle_error(second.values, (0, 1.1, 0.04), 0.7) < 1e-6
    short = module.solve(reclose=0.1)
    assert short.objective == pytest.approx(2500.446, abs=1e-3)
    assert not short.disturbances["outage"]["binding"]


def test_undamped_machine_is_bounded_up_to_the_equal_area_time():
    solution = solved(example("smib"), method="energy", horizon=0)
    start, saddle = np.arcsin(0.9 / 1.35101), np.pi - np.arcsin(0.9 / 1.10239)
    angle = np.arccos(0.9 * (saddle - start) / 1.10239 + np.cos(saddle))
    critical = np.sqrt(4 * 3.5 * (angle - start) / (120 * np.pi * 0.9))
    assert (solution.status, solution.claim) == ("certified", "bounded")
    assert 0.0864 <= solution.objective < critical


@pytest.mark.slow
def test_epsilon_moves_the_point_but_the_true_cost_is_reported():
    plain = solved(example("three_bus"), method="energy", horizon=0)
    pulled = solved(example("three_bus"), method="energy", horizon=0, epsilon=100)
    p = 100 * np.array(list(pulled.values["p"].values()))
    assert pulled.objective == pytest.approx(20 * p.sum() + np.dot([0.003, 0.012, 0.005], p**2))
    assert pulled.objective > plain.objective + 1
    assert pulled.disturbances["outage"]["level"] > plain.disturbances["outage"]["level"]


def test_the_worst_of_several_disturbances_binds():
    family = "set K = 1..3\nconst push[K] = [2, 5, -3]\ndisturbance hit[k in K] {\n during 0.4: u = push[k]\n}\n"
    together = solved(SWING + family, method="energy", horizon=0)
    alone = solved(SWING + "disturbance hit {\n during 0.4: u = 5\n}", method="energy", horizon=0)
    assert together.objective == pytest.approx(alone.objective, rel=1e-5)
    assert [name for name, item in together.disturbances.items() if item["binding"]] == ["hit[2]"]


def test_pendulum_answer_recovers():
    assert pendulum_error(solved(example("pendulum"), method="energy", horizon=0).objective) < 1e-6


def test_an_operating_point_on_the_unstable_branch_is_not_certified_for_its_recovery_elsewhere():
    text = """
    state a in [2, 3] guess 2.6
    state w
    input p = 5
    der(a) = w
    der(w) = p - 10 * sin(a) - w
    disturbance reset {
      jump: a = 0
      after: p = 0
    }
    """
    assert solved(text, method="energy", horizon=0).status != "certified"


def test_conflicting_constraints_are_named_and_others_are_not():
    text = SWING + "subject to heavy: torque >= 8\nsubject to low: a <= 0.5\nsubject to idle: w <= 3\n"
    solution = solved(text, method="none")
    assert solution.status == "infeasible"
    assert "heavy" in solution.message and "low" in solution.message and "idle" not in solution.message


def test_a_disturbance_that_cannot_be_certified_is_named_with_the_constraint_in_its_way():
    text = SWING + "subject to heavy: torque >= 9\ndisturbance hit {\n during 0.5: u = 5\n}"
    solution = solved(text, method="energy", horizon=0)
    assert solution.status == "infeasible"
    assert "heavy" in solution.message and "hit" in solution.message


def test_a_nan_names_its_line():
    text = "decision k in [1, 2]\nstate x in [-2, -1]\nlet r = sqrt(x)\nder(x) = k - r\nminimize k\n"
    solution = solved(text, method="none")
    assert solution.status == "failed"
    assert "model.dae:3: r is not a number" in solution.message


def test_a_free_shift_is_pinned_and_redundant_equations_do_no_harm():
    text = """
    state a
    state b
    der(a) = 0.5 - sin(a - b)
    der(b) = -0.5 + sin(a - b)
    """
    values = solved(text, method="energy", horizon=0).values
    assert values["a"] - values["b"] == pytest.approx(np.pi / 6)
    assert min(abs(values["a"]), abs(values["b"])) < 1e-9


def test_a_full_mass_matrix_is_solved_for_the_rates():
    plant = functions("state x\nstate y\n2 * der(x) + der(y) = -x\nder(x) + (3 + x^2) * der(y) = -y\n").plant
    rates = ca.Function("rates", [plant.state], [plant.rates])([1, 2]).full().ravel()
    assert rates == pytest.approx(np.linalg.solve([[2, 1], [1, 4]], [-1, -2]))


@pytest.mark.parametrize("phase", np.linspace(0, 1, 7))
def test_a_trough_between_samples_is_never_overestimated(phase):
    samples = np.cos(0.3 * (np.arange(20) + phase))[:, None]
    assert -1.002 < troughs(samples)[0][0] <= -1


@pytest.mark.slow
def test_an_elimination_that_grows_without_end_is_refused_at_once():
    text = """
    set N = 1..14
    state x
    algebraic z[N]
    param g[N, N] = 1 in [0.5, 2]
    der(x) = -x - sin(z[1])
    20 * z[i] = x + sum(g[i, j] * z[j] for j in N) for i in N
    """
    with pytest.raises(UncertifiedError, match="longer than 3000 operations"):
        compiled(text, method="lure")
