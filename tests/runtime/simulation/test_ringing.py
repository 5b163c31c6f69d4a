"""Modes that ring too fast for an integrated path's samples, and start below its tolerance."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import compiled, passes, solved

from dae2sco.runtime.simulation.modes import Modes, left_shapes
from dae2sco.runtime.simulation.ringing import matrix_exponential

BEATING = """
set K = 1..{0}
param a = 20
state x1 in [-1, 1]; state y1 in [-1, 1]; state x2 in [-1, 1]; state y2 in [-1, 1]; state idle[K]
input u = 0
der(idle[k]) = -idle[k] for k in K
der(x1) = -x1 - 1e5 * y1 + u * x2
der(y1) = -y1 + 1e5 * x1 + u * y2 + 1e-4 * u
der(x2) = -x2 - (1e5 + 50) * y2 + u * x1
der(y2) = -y2 + (1e5 + 50) * x2 + u * y1
always size: -0.5 <= x1 <= 0.5
disturbance shake {{ during 5: u = a * cos(50 * t) }}
"""


@pytest.mark.parametrize("count", [1, pytest.param(200, marks=pytest.mark.slow)])
def test_fast_modes_are_found_that_a_coupling_pumps_at_their_beat(count):
    """Every eigenvalue decays at every instant, yet the pair grows at the rate a / 2 - 1, from about 1e-9 a."""
    solver = compiled(BEATING.format(count), path="integrated")
    assert passes(solver.solve(a=1))
    assert "too fast" in solver.solve().message


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-9, 1e9, 1, 1e3), (1e9, 1, 1e-3, 1e-9)])
@pytest.mark.parametrize("idle", [0, 150])
def test_pumping_through_algebraic_variables_has_its_closed_form_at_any_size_and_in_any_units(idle, units):
    """Two modes that decay at the rate 1 and are coupled by c gain at most |c| - 1. Here c = 20 t, by way of z."""
    x, z, rest, time = ca.SX.sym("x", 4), ca.SX.sym("z", 4), ca.SX.sym("rest", idle), ca.SX.sym("t")
    turning = ca.vertcat(-1e5 * x[1], 1e5 * x[0], -(1e5 + 50) * x[3], (1e5 + 50) * x[2])
    mixed = np.diag(units) @ (np.eye(4) + np.cos(np.arange(16.0) ** 2).reshape(4, 4))
    rows = ca.vertcat(turning - x + z, -rest, ca.mtimes(mixed, z - 20 * time * x[[2, 3, 0, 1]]))
    variables, times = ca.vertcat(x, rest, z), np.linspace(0, 1, 129)
    modes = Modes(ca.jacobian(rows, variables), [variables, time], 4 + idle)
    assert modes.pumped(np.zeros((129, 8 + idle)), times, 0, ()) == pytest.approx(20 * times[1:].mean() - 1)


@pytest.mark.parametrize("gap", [1, 1e-6, 1e-17, 0])
def test_left_shapes_are_the_pseudo_inverse_even_of_too_few_eigenvectors(gap):
    shapes = np.array([[1, 1], [0, gap]], dtype=float)
    assert left_shapes(shapes) == pytest.approx(np.linalg.pinv(shapes), abs=1e-8)


def test_spells_of_growth_do_not_add_up_across_pauses_that_undo_them():
    """Each of 30 bursts gains e^0.2, and its pause loses e^1. A slow state beside them takes nothing from that."""
    text = f"""
    state x in [-1, 1]; state y in [-1, 1]
    state heat
    input u = 0
    der(heat) = -heat / 100
    der(x) = (u - 1) * x - 1e4 * y
    der(y) = (u - 1) * y + 1e4 * x + 1e-8 * u
    always -0.5 <= x <= 0.5
    disturbance bursts {{ {"during 0.1: u = 3; during 1: u = 0; " * 30} }}
    """
    assert passes(solved(text, path="integrated"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pause", "holds"),
    [
        ([[-1, 20], [0, -1.2]], False),  # every eigenvalue decays, at all times
        ([[-1, 30], [0, -1]], False),  # and there are too few eigenvectors
        ([[3, 0], [0, -1]], False),  # it grows only while the samples resolve it
        ([[-1, 1], [0, -1.2]], True),
    ],
)
def test_what_a_ringing_mode_gains_between_its_spells_is_counted(pause, holds):
    """The damped swing beside it must not be taken for the mode that has rung."""
    bursts, state, peak = np.random.default_rng(1).uniform(0.1, 0.11, 30).round(5), np.array([0, 0, 1.0]), 0
    for burst in bursts:
        state = expm(np.array([[-0.5, -1e5, 0], [1e5, -0.5, 1e-6], [0, 0, 0]]) * burst) @ state
        state = expm(np.pad(pause, (0, 1)) * 0.5) @ state
        peak = max(peak, abs(state[0]))
    (a, b), (_, d) = pause
    text = f"""
    state x in [-1, 1]; state y in [-1, 1]; state p; state q
    input u = 0; input still = 0
    der(x) = u * (-0.5 * x - 1e5 * y) + still * ({a} * x + {b} * y) - (1 - u - still) * x
    der(y) = u * (-0.5 * y + 1e5 * x + 1e-6) + still * {d} * y - (1 - u - still) * y
    der(p) = -20 * p - 1000 * q
    der(q) = -20 * q + 1000 * p
    always -0.5 <= x <= 0.5
    disturbance bursts {{ {"".join(f"during {burst}: u = 1; during 0.5: still = 1; " for burst in bursts)} }}
    """
    assert (peak < 0.5) == holds == (passes(solved(text, path="integrated")))


def test_what_has_rung_unseen_is_followed_to_the_end():
    """It rings about (c, c) with a radius of 1.3 c, which then grows by exp(3 length): to 2.8 in 6.4 s."""
    text = """
    param length = 6.4
    state x in [-1, 1]; state y in [-1, 1]
    input w = 0; input g = -1; input c = 0
    der(x) = g * (x - c) - w * (y - c)
    der(y) = g * (y - c) + w * (x - c)
    always x^2 + y^2 <= 0.25
    disturbance ring_then_grow { during 1: c = 1e-8, w = 1e5, g = -0.1; during length: c = 1e-8, g = 3 }
    """
    solver = compiled(text, path="integrated")
    assert passes(solver.solve(length=2))
    assert "too fast" in solver.solve().message


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(-3, 6))
def test_a_matrix_exponential_is_that_of_scipy(seed, power):
    slow, fast = np.random.default_rng(seed).normal(size=(2, 5, 5))
    matrix = slow + 10.0**power * (fast - fast.T)
    assert matrix_exponential(matrix) == pytest.approx(expm(matrix), abs=1e-7 * np.abs(expm(matrix)).max())
