"""Models of working size, and chains of roots, end proved and near their limits from bisection with SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import solved

from benchmarks.paths import MODELS

TANKS = """
set T = 1..5
decision feed in [0.1, 3] guess 1
state h[T] in [0, 10] guess 1
input on = 1
let out[i in T] = (0.8 + 0.1 * i) * sqrt(max(h[i], 0))
der(h[i]) = (on * feed if i == 1 else out[i - 1]) - out[i] for i in T
maximize feed
always brim: h[i] <= 4 for i in T
disturbance stop {
  during 30: on = 0
  during 3: on = 1.5
}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limit", "sense"), [("dc_string", 0.63775, 1), ("check_valve", 3.7503, -1)])
def test_an_answer_is_proved_within_half_a_percent(name, limit, sense):
    solution = solved((MODELS / "size" / f"{name}.dae").read_text())
    assert solution.status == "certified" and 0 <= sense * (1 - solution.objective / limit) < 5e-3


@pytest.mark.slow
def test_five_tanks_in_a_row_run_dry_and_fill_again():
    solution, outlets = solved(TANKS), 0.8 + 0.1 * np.arange(1, 6)

    def highest(feed):
        levels, peak = (feed / outlets) ** 2, 0.0
        for share, length in ((0, 30), (1.5, 3), (1, 30)):

            def rates(_, h, share=share):
                return -np.diff(outlets * np.sqrt(np.maximum(h, 0)), prepend=share * feed)

            path = solve_ivp(rates, (0, length), levels, rtol=1e-10, atol=1e-12).y
            levels, peak = path[:, -1], max(peak, path.max())
        return peak

    assert solution.status == "certified" and highest(solution.objective) <= 4 < highest(1.002 * solution.objective)
