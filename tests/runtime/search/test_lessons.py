"""A solve that starts from an answer tries fewer points, and finds what a fresh one does."""

import numpy as np
import pytest
from support import flow

from dae2sco import language
from dae2sco.compiler import compile_model

ARM = """
param gust = 6
decision torque in [0, 9.9]
state angle in [0, pi/2]; state speed
input wind = 0
der(angle) = speed
der(speed) = torque + wind - 10 * sin(angle) - 0.5 * speed
maximize torque
disturbance storm { during 0.7: wind = gust }
"""


def recovers(torque, gust):
    def rates(wind):
        return lambda _, x: (x[1], torque + wind - 10 * np.sin(x[0]) - 0.5 * x[1])

    rest = np.arcsin(torque / 10)
    return abs(flow(rates(0), flow(rates(gust), [rest, 0], 0.7).y[:, -1], 60).y[0, -1] - rest) < 1e-3


@pytest.mark.parametrize("gust", [6.06, 5.94, 7.1, 4.9, 0.01])
def test_old_cuts_mislead_no_answer(gust):
    lines = []
    solver = compile_model(language.parse(ARM), {}, lines.append)
    first, counts, found = solver.solve(), [], []
    for start in (first, None):
        lines.clear()
        found.append(solver.solve(gust=gust, start=start))
        counts.append(sum(line.startswith("trying") for line in lines))
    assert found[0].status == "certified" and found[0].objective == pytest.approx(found[1].objective, rel=3e-3)
    assert recovers(found[0].objective, gust)
    assert counts[0] < counts[1] or abs(gust - 6) > 0.1
