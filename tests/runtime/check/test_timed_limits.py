"""`t` in `always`: on the path at each instant, and on the set at its narrowest. Each limit has a closed form."""

import numpy as np
import pytest
from support import functions, passes, solved

from dae2sco.kernel.limits import Margins

KICKED = "decision kick in [0, 10]\nstate x\nder(x) = -x\nmaximize kick\n{}\ndisturbance hit {{ jump: x = x + kick }}"


@pytest.mark.parametrize("path", ["enclosed", "integrated"])
@pytest.mark.parametrize(
    ("limit", "true"),
    [
        ("abs(x) <= 0.1 + 5 * exp(-2 * t)", 2**0.5),
        ("x <= interp(t, [3, 3.001], [20, 0.1])", 0.1 * np.exp(3.001)),
        ("x <= interp(t, [1, 1.0001, 1.0002], [20, 0.5, 20])", 0.5 * np.exp(1.0001)),
    ],
)
def test_a_band_that_narrows_holds_at_every_instant(limit, true, path):
    solution = solved(KICKED.format(f"always {limit}"), path=path)
    assert passes(solution, path) and 0.99 * true < solution.objective < true


@pytest.mark.parametrize("method", ["energy", "lure", "sos", "local"])
def test_with_no_horizon_the_cleared_state_must_be_within_the_narrowest_band(method):
    solution = solved(KICKED.format("always x <= 0.5 + 5 * exp(-t)"), method=method, horizon=0)
    assert solution.status == "certified" and 0.4 < solution.objective < 0.5


@pytest.mark.parametrize("method", ["auto", "simulate", "discretize"])
def test_a_step_response_settles_in_time_though_it_starts_outside_its_last_band(method):
    text = """
    decision gain in [0.1, 10] guess 5
    state x
    input target = 0
    der(x) = gain * (target - x)
    minimize gain
    always settled: x >= interp(t, [1, 2], [-1, 0.95])
    disturbance step { after: target = 1 }
    """
    assert 1 < solved(text, method=method).objective / (np.log(20) / 2) < 1.01


@pytest.mark.parametrize("limit", ["x <= 1 - 1e-9 * t", "x <= interp(t, [1e6, 2e6], [1, -0.1])"])
def test_a_limit_that_is_broken_long_after_recovery_is_not_certified(limit):
    solution = solved(KICKED.format(f"always late: {limit}"))
    assert solution.status != "certified" and "late" in solution.message


def test_the_drop_of_a_margin_is_bounded_closely():
    margins = Margins(functions(KICKED.format("always x <= 3 + exp(-t) - 2 * exp(-(t - 5)^2)")).plant.exact)
    (first,), (least,) = (margins.least((np.zeros(3),) * 2, disturbed) for disturbed in (False, True))
    times = np.linspace(0, 20, 200_001)
    assert 0 <= first - least - np.max(1 - np.exp(-times) + 2 * np.exp(-((times - 5) ** 2))) < 0.01
