"""Models that are built to fool an integrator: each is certified near its true limit, and never beyond it."""

import pytest
from support import compiled, passes, solved

from benchmarks.paths import MODELS, TRAPS


def trap(name):
    return (MODELS / "traps" / f"{name}.dae").read_text()


def assert_near_the_limit(solution, name, path="enclosed"):
    assert passes(solution, path), solution.message
    assert not TRAPS[name].is_beyond(solution.objective)
    assert solution.objective == pytest.approx(TRAPS[name].limit, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, each in TRAPS.items() if not each.may_refuse])
def test_a_trap_is_proved_up_to_its_limit(name):
    solution = solved(trap(name))
    assert_near_the_limit(solution, name)
    assert solution.message.startswith("proved to")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spring", "inrush", "slip", "ramp", "jump", "gust"])
def test_an_integrated_path_finds_the_limit_too_and_says_that_it_is_no_proof(name):
    solution = solved(trap(name), path="integrated")
    assert_near_the_limit(solution, name, "integrated")
    assert "proved" not in solution.message and "no proof" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize("path", ["enclosed", "integrated"])
def test_a_storm_that_makes_the_damping_negative_is_not_damped_away(path):
    solution = solved(trap("gallop"), path=path)
    assert passes(solution, path) and 10 < solution.objective < 20


@pytest.mark.slow
def test_a_chaotic_spell_is_refused_with_a_cause():
    """The decision has no effect, so it is fixed and only one point is tried."""
    solution = solved(trap("lorenz").replace("c in [0, 1]", "c in [1, 1]"), path="enclosed")
    assert solution.status == "uncertified" and solution.path is None and "heat: " in solution.message


def test_a_limit_that_changes_along_a_drift_is_refused_by_name():
    solution = solved(trap("zone"))
    assert solution.status == "uncertified" and "limit changes when the states shift together" in solution.message


@pytest.mark.parametrize("drop", [6, 7, 10, 11])
def test_the_equilibrium_after_a_change_is_not_a_pole_away(drop):
    assert_near_the_limit(solved(trap("unload").replace("drop = 8", f"drop = {drop}")), "unload")


def test_gusts_that_slip_no_pole_all_pass():
    assert solved(trap("slip").replace("[0, 22]", "[0, 20]")).objective == pytest.approx(20)


def test_a_time_limit_does_not_move_the_answer_to_another_branch():
    assert_near_the_limit(compiled(trap("branch")).solve(time_limit=600), "branch")


ROOT = """
decision a in [0, 1]
state x
input u = 0
der(x) = a * sqrt(u) - x
maximize a
always x <= 0.1
disturbance d { during 1: u = 0.3 * t }
"""
DRAIN = """
decision a in [0.1, 1]
state x
state y
input u = 1
der(x) = u - 1 - x
der(y) = sqrt((x + 0.01)^2) + ((x + 0.01)^2)^(1/3) - y
maximize a
disturbance d { during 1: u = 1 - a }
"""


def test_a_path_on_which_a_root_reaches_zero_is_proved():
    solution = solved(DRAIN)
    assert passes(solution, "enclosed") and solution.objective == pytest.approx(1)


def test_an_input_with_no_bounded_slope_in_time_is_enclosed():
    """x(1) = a √0.3 times the integral of e^(s - 1) √s, which is 0.46192."""
    solution = solved(ROOT)
    assert solution.path == "enclosed" and 0.99 < solution.objective / (0.1 / 0.46192 / 0.3**0.5) < 1.0001


@pytest.mark.parametrize(("states", "path"), [(3, "enclosed"), (1001, "integrated")])
def test_auto_integrates_past_the_stated_size(states, path):
    text = f"set S = 1..{states}\nstate x[S]\nder(x[i]) = -x[i] for i in S\ndisturbance d {{ jump: x[1] = 1 }}"
    solution = solved(text, method="local")
    assert passes(solution, path)
    assert ("more than 1,000 states" in solution.message) == (path == "integrated")
