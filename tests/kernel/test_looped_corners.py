"""Corners in algebraic loops are crossed, and a loop that folds at its corner is not."""

import numpy as np
import pytest
from runtime.enclosing import Enclosed, schedule_of
from scipy.integrate import solve_ivp

from dae2sco.kernel.branch import Continuation
from dae2sco.kernel.chebyshev_models import ChebModel, constants

DIODE = """
state a
state b
algebraic p
algebraic q
input u = 0
let current = {conductance} * max(p - q - 0.5, 0)
0 = a - p - current
0 = b - q + current
der(a) = u - a + (p - a)
der(b) = q - 2 * b
disturbance surge {{ during 1: u = 4 }}
"""


@pytest.mark.parametrize("conductance", [5, 1000])
def test_a_diode_between_two_nodes_is_enclosed_as_it_opens_and_closes(conductance):
    end, state = Enclosed(DIODE.format(conductance=conductance), (0, 0, 0, 0), care=-2).end, [0, 0]
    for u, length in ((4, 1), (0, end.clock)):

        def rates(_, x, u=u):
            current = max(x[0] - x[1] - 0.5, 0) / (2 + 1 / conductance)
            return u - x[0] - current, current - x[1]

        state = solve_ivp(rates, (0, length), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    low, high = end.states.span
    assert (low - 1e-11 <= state).all() and (state <= high + 1e-11).all() and (high - low < 1e-6).all()


@pytest.mark.parametrize(("conductance", "alone"), [(1000, True), (-0.4, True), (-0.6, False), (-1000, False)])
def test_the_root_on_a_corner_is_alone_only_if_the_loop_does_not_fold(conductance, alone):
    """Past the corner the determinant is 1 + 2 conductance."""
    schedule, given = schedule_of(DIODE.format(conductance=conductance), np.zeros(4)), (np.array([0.5, 0, 0]),) * 2
    path = ChebModel.of(constants(np.array([[0.5], [0]]))).polynomial
    with np.errstate(all="ignore"):
        ends = schedule.switch(given, given).ends(Continuation(np.array([0.0, 1]), path, np.full((2, 1), 1e-3)))
    assert (ends is not None) == alone
