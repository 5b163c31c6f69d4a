"""Roots that stay at their zeros: the 1-norm holds the closed form's error, and the check rejects what is not so."""

from dataclasses import replace
from functools import cache

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mpf
from numpy.polynomial.chebyshev import chebval
from runtime.enclosing import Enclosed, Replay
from runtime.precise import polynomial_at
from scipy.integrate import solve_ivp
from support import solved

from dae2sco.kernel.transfers import TransferClaim, TransferErrors
from dae2sco.kernel.tube import TOO_WIDE, NotProvedError

LEVELS = """
state a
state b
input on = 1
let flow = sqrt(max(a - b, 0))
der(a) = on - flow
3 * der(b) = flow - on * b
disturbance stop { during 5: on = 0 }
"""
CASCADE = """
set Tank = 1..6
decision q in [0.1, 1.4] guess 0.8
state h[Tank] in [0, 3] guess 1
{flows}
input pump = 1
der(h[i]) = (q * pump if i == 1 else out[i - 1]) - out[i] for i in Tank
maximize q
always brim: h[1] <= 2
disturbance trip {{
  during 12: pump = 0
  during 6: pump = 1.5
}}
"""
LAW = "2 * sqrt(max(h[i] - h[i + 1], 0)) if i in {1, 3, 5} else sqrt(max(h[i], 0))"


@cache
def levels():
    return Enclosed(LEVELS, (2, 1), care=-2)


def equalising(t):
    """√(a − b) = 1 − 2t/3 until the levels meet, and a + 3b stays 5."""
    apart = max(1 - 2 * t / 3, 0) ** 2
    return (5 + 3 * apart) / 4, (5 - apart) / 4


def test_levels_that_become_equal_and_stay_so_are_within_their_boxes():
    corridors = [tube.corridor for tube in levels().periods[0]]
    assert corridors[-1].transfers
    with mpmath.workdps(40):
        for corridor in corridors:
            for step, tau in ((step, tau) for step in range(len(corridor.knots) - 1) for tau in (-1, 0.3, 1)):
                first, last = map(mpf, corridor.knots[step : step + 2])
                true = equalising(5 * (first * (1 - mpf(tau)) + last * (1 + mpf(tau))) / 2)
                errors = abs(np.array(true) - polynomial_at(corridor.path[:, step], tau))
                assert (errors <= corridor.box[:, step] + corridor.gap[:, step]).all()
                assert corridor.box[:, step].max() < 1e-5


def corrupted(change):
    case = levels()
    periods = [list(tubes) for tubes in case.periods]
    periods[0][-1] = change(periods[0][-1])
    return case.checked(Replay(periods, case.branches))


def test_the_true_claims_pass_again():
    assert corrupted(lambda tube: tube).clock == levels().end.clock


def weighted(*weights):
    return lambda tube: replace(tube, sets=[TransferClaim(np.array(weights))] * len(tube.sets))


def in_a_smaller_box(tube):
    return replace(tube, corridor=replace(tube.corridor, box=tube.corridor.box * 1e-3))


def off_the_path(tube):
    path = tube.corridor.path.copy()
    path[0, -1, :2] -= 1e-5
    return replace(tube, corridor=replace(tube.corridor, path=path))


@pytest.mark.parametrize(
    "change", [weighted(1.0, 1.0), weighted(1.0, 4.0), weighted(-1.0, -3.0), in_a_smaller_box, off_the_path]
)
def test_a_claim_that_does_not_hold_is_rejected(change):
    with pytest.raises(NotProvedError) as caught:
        corrupted(change)
    assert caught.value.cause == TOO_WIDE


@given(st.integers(0, 10**6))
def test_each_sum_is_above_its_value_at_every_instant(seed):
    random = np.random.default_rng(seed)
    columns, weights = random.normal(size=(4, 3, 5)) * random.random((4, 3, 5)) ** 4, random.random(3) + 0.1
    errors = TransferErrors(columns, np.ones((2, 3, 5), dtype=bool), *[None] * 7)
    for sigma, state, column, bound in zip(*errors.cases, errors.sums(weights), strict=True):
        entries = chebval(np.linspace(-1, 1, 101), columns[:, :, column])
        terms = np.abs(entries)
        terms[state] = sigma * entries[state]
        assert (weights @ terms).max() <= bound


@pytest.mark.parametrize(
    "flows", [f"let out[i in Tank] = {LAW}", f"algebraic out[Tank] guess 1\nout[i] = ({LAW}) for i in Tank"]
)
def test_a_cascade_with_check_valves_is_proved_though_its_tanks_run_dry(flows):
    def peak(q):
        def rates(_, h, pump):
            out = np.sqrt(np.maximum(h, 0))
            out[::2] = 2 * np.sqrt(np.maximum(h[::2] - h[1::2], 0))
            return np.append(q * pump, out[:-1]) - out

        h = np.tile([1.25 * q**2, q**2], 3)
        for pump, length in ((0, 12), (1.5, 6)):
            h = solve_ivp(rates, (0, length), h, args=(pump,), rtol=1e-7, atol=1e-7).y[:, -1]
        return h[0]

    answer = solved(CASCADE.format(flows=flows))
    assert answer.status == "certified"
    assert peak(answer.objective) < 2 < peak(1.01 * answer.objective)
