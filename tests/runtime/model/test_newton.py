"""Roots that are followed along their branch, across corners and up to folds."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dae2sco.runtime.model.newton import Newton


def followed(residual, count, end):
    unknown, push = ca.SX.sym("unknown", count), ca.SX.sym("push")
    newton = Newton(residual(unknown, push), unknown, [push])
    return newton.followed(np.zeros(count), np.ones(count), [np.zeros(1)], [np.array([end])])


@pytest.mark.parametrize("gain", [1, 1e3, 1e9])
def test_a_root_is_followed_out_of_dead_bands_in_any_units(gain):
    """Two reserves, counted in units of 1 / gain, answer past 0.1 and 0.3: at a push of 3, 7 x = 4.4."""

    def residual(x, push):
        reserves = gain * ca.vertcat(2 * ca.fmax(x[0] - 0.1, 0), 4 * ca.fmax(x[0] - 0.3, 0))
        return ca.vertcat(x[0] + (x[1] + x[2]) / gain - push, x[1:] - reserves)

    assert followed(residual, 3, 3.0)[0] == pytest.approx(4.4 / 7)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(0, 2), st.floats(-1, 2), st.floats(1.01, 5))
def test_a_root_does_not_leap_a_deep_fold_that_is_made_of_corners(width, falling, rising, end):
    """The curve rises to 1, falls to 0 or less, and rises again."""
    width, falling, rising = 10.0 ** np.array([width, falling, rising])

    def residual(x, push):
        return ca.fmin(x, 1) - falling * ca.fmin(ca.fmax(x - 1, 0), width) + rising * ca.fmax(x - 1 - width, 0) - push

    assert followed(residual, 1, 0.99) == pytest.approx([0.99])
    assert followed(residual, 1, end) is None
