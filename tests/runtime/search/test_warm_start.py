"""A solve that starts from an answer tries fewer points, and finds what a fresh one does."""

import numpy as np
import pytest
from support import flow, passes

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


def test_the_price_of_an_old_cut_does_not_end_the_search():
    """A phase-locked loop's angle is so steep in the current near the edge that its margin seems worth nothing."""
    text = """
    param sag = 0.4
    decision current in [0, 1.8]
    state angle in [0, pi/2]; state integral
    algebraic error
    input grid = 1
    let slip = 40 * error + integral
    error = -grid * sin(angle) + 0.5 * (1 + slip / 314) * current
    der(angle) = clip(slip, -20, 20)
    der(integral) = 900 * error
    maximize current
    always abs(angle) <= 3
    disturbance dip { during 0.1: grid = sag }
    """
    solver = compile_model(language.parse(text), {"path": "integrated"}, lambda _: None)
    first = solver.solve()
    warm, cold = solver.solve(sag=0.44, start=first), solver.solve(sag=0.44)
    assert cold.objective > 1.05 * first.objective
    assert passes(warm) and warm.objective == pytest.approx(cold.objective, rel=2e-3)
