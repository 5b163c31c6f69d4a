"""Models that tempt a false certificate. Each true limit is from a closed form or from bisection with SciPy."""

import pytest
from support import solved

from benchmarks.paths import MODELS
from dae2sco import InputError


def claim(name):
    return (MODELS / "claims" / f"{name}.dae").read_text()


@pytest.mark.parametrize("limit", ["state current in [-inf, 1e-6]", "state current\nsubject to current <= 1e-6"])
@pytest.mark.parametrize("path", ["auto", "integrated"])
def test_a_limit_holds_however_far_a_fault_drives_its_variable(limit, path):
    solution = solved(claim("bias").replace("state current in [-inf, 1e-6]", limit), path=path)
    assert solution.status == ("certified" if path == "auto" else "simulated")
    assert 0.999 < solution.objective <= 1


def test_a_level_that_falls_for_some_uncertain_values_is_refused():
    with pytest.raises(InputError, match="level never comes to rest"):
        solved(claim("leak"))


def test_a_level_that_nothing_restores_ends_within_its_bounds():
    solution = solved(claim("overflow"))
    assert solution.status == "certified" and 0.0199 < solution.objective < 0.02
    assert solution.values["level"] + 100 * solution.objective < 2
    assert solution.disturbances["storm"]["moved"] == pytest.approx({"level": 100 * solution.objective}, rel=1e-4)
    assert "level by +1.99" in solution.message


def test_temperatures_may_not_rise_together_for_ever():
    solution = solved(claim("runaway"))
    assert solution.status == "certified" and 0 <= solution.objective < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit"), [("hoist", 2.607), ("detent", 6.127), ("pico", 0.25), ("flyby", 0.05)])
def test_what_an_integrator_misses_is_proved_up_to_its_limit_and_not_beyond(name, limit):
    solution = solved(claim(name))
    assert solution.status == "certified"
    assert 0 <= (solution.objective / limit - 1) * (1 if name == "flyby" else -1) < 0.02
