"""Roots at zero: a tank that runs dry stays between its fences, and the check rejects fences that do not hold."""

from dataclasses import replace
from functools import cache

import mpmath
import numpy as np
import pytest
from mpmath import exp, mpf
from runtime.enclosing import Enclosed, Replay
from runtime.precise import polynomial_at
from scipy.integrate import solve_ivp

from dae2sco.kernel.fences import is_fenced
from dae2sco.kernel.tube import TOO_WIDE, NotProvedError

TANK = """
state h
state y
input u = 2
let flow = 2 * sqrt(max(h, 0))
der(h) = u - flow
der(y) = flow - y
disturbance stop { during 3: u = 0 }
"""
VALVE = """
state n
state p
input run = 1
der(n) = run - n
der(p) = max(2 * n - p, 0)^0.6 - p
disturbance trip { during 1: run = -2 }
"""


@cache
def tank():
    return Enclosed(TANK, (1, 2), care=-2, transfers=False)


def draining(t):
    """√h = 1 − t until the tank is dry."""
    wet = min(t, 1)
    return (1 - wet) ** 2, (4 - 2 * wet - 2 * exp(-wet)) * exp(wet - t)


def test_a_tank_that_runs_dry_is_within_its_fences_and_what_it_feeds_within_its_box():
    fenced = 0
    with mpmath.workdps(40):
        for corridor in (tube.corridor for tube in tank().periods[0]):
            for step, tau in ((step, tau) for step in range(len(corridor.knots) - 1) for tau in (-1, 0.3, 1)):
                first, last = map(mpf, corridor.knots[step : step + 2])
                h, y = draining(3 * (first * (1 - mpf(tau)) + last * (1 + mpf(tau))) / 2)
                widths = corridor.box[:, step] + corridor.gap[:, step]
                errors = abs(np.array([h, y]) - polynomial_at(corridor.path[:, step], tau))
                assert errors[1] <= widths[1] < 1e-6
                if corridor.fences is not None and is_fenced(corridor.fences)[0, step]:
                    low, high = polynomial_at(corridor.fences[0, step], tau)
                    assert low <= h <= high < low + 1e-7
                    fenced += 1
                else:
                    assert errors[0] <= widths[0]
    assert fenced and high < 1e-15


def test_a_dry_tank_fills_again_as_its_closed_form_says():
    """t = −√h − log(1 − √h)."""
    end = tank().end
    root = 1 + mpmath.lambertw(-exp(-1 - mpf(end.clock))).real
    low, high = end.states.span
    assert low[0] <= root**2 <= high[0] < low[0] + 1e-6


def corrupted(change, period=0, stretch=-1):
    case = tank()
    periods = [list(tubes) for tubes in case.periods]
    tube = periods[period][stretch]
    corridor = replace(tube.corridor, fences=tube.corridor.fences.copy(), gap=tube.corridor.gap.copy())
    change(corridor)
    periods[period][stretch] = replace(tube, corridor=corridor)
    return case.checked(Replay(periods, case.branches))


def test_the_true_fences_pass_again():
    assert corrupted(lambda _: None).clock == tank().end.clock


def begins_inside(corridor):
    corridor.fences[0, -1, 0, 0] = corridor.fences[0, -1, 1, 0]


def rises_with_no_inflow(corridor):
    corridor.fences[0, -1, 0, :2] += 1e-22 + 1e-3 * abs(corridor.fences[0, -1, 0, 0])


def falls_below_the_zero(corridor):
    corridor.fences[0, -1, 1, :2] -= corridor.fences[0, -1, 1, 0] + 1e-20


def has_one_side(corridor):
    corridor.fences[0, -1, 1] = np.nan


@pytest.mark.parametrize("change", [begins_inside, rises_with_no_inflow, falls_below_the_zero, has_one_side])
def test_a_fence_that_does_not_hold_is_rejected(change):
    with pytest.raises(NotProvedError) as caught:
        corrupted(change)
    assert caught.value.cause == TOO_WIDE


def test_the_step_after_a_fence_must_allow_for_its_width():
    def forgets(corridor):
        corridor.gap[0, int(is_fenced(corridor.fences)[0].argmin())] = 1e-15

    with pytest.raises(NotProvedError) as caught:
        corrupted(forgets, 1, 0)
    assert caught.value.cause == TOO_WIDE


def test_a_check_valve_that_closes_and_opens_is_enclosed():
    end, state = Enclosed(VALVE, (1, 1), care=-2).end, [1, 1]
    for run, length in ((-2, 1), (1, end.clock)):

        def rates(_, x, run=run):
            return run - x[0], max(2 * x[0] - x[1], 0) ** 0.6 - x[1]

        state = solve_ivp(rates, (0, length), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    low, high = end.states.span
    assert (low - 1e-11 <= state).all() and (state <= high + 1e-11).all() and (high - low < 1e-6).all()
