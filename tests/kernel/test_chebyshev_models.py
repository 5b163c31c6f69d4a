"""Bands hold the values that mpmath finds, at every τ and for every function within their operands' remainders."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from runtime.precise import (
    DIGITS,
    OPERATIONS,
    SCALES,
    SEEDS,
    STEPS,
    examples,
    polynomial_at,
    precise,
    random_tree,
    single,
    taped,
)

from dae2sco.kernel.chebyshev import AT_END, AT_MIDDLE, AT_START, TERMS
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.tape import along

# Enough to hold a polynomial of doubles at a double exactly. An operation such as fmax passes a remainder on as it is,
# so its value may lie on the very edge of the band, where any rounding by the referee would put it outside.
EXACT_BITS = 53 * TERMS + 500


def random_bands(random, scale, steps):
    """Two rows, from nearly level to swinging through zero, and from smooth to as rough as the degree allows."""
    shape = (2, steps)
    centre = random.uniform(-1, 2, shape) * random.choice([scale, 1], shape)
    swing = random.choice([0, 1e-9, 1e-2, 0.3, 1.5], shape) * np.where(random.random(shape) < 0.7, centre, 1)
    decay = random.choice([0, 0.05, 0.3, 0.8], (*shape, 1)) ** np.arange(TERMS - 1)
    polynomial = np.dstack([centre, swing[..., None] * decay * random.uniform(-1, 1, decay.shape)])
    return ChebModel(polynomial, random.choice([0, 0, 1e-10, 1e-3, 0.1], shape) * np.abs(swing))


def compared(tree, moving, held, random):
    """Yields each precise value, with the distance from the band's polynomial, its remainder and its span."""
    with np.errstate(all="ignore"):
        band = along(taped(tree), moving, (np.array([held]),) * 2)[0]
        low, high = band.span
    for step in range(len(low)):
        for tau in (-1, 1, *random.uniform(-1, 1, 2)):
            offsets = random.choice([-1, 1], 2) * moving.remainder[:, step]
            try:
                value = precise(tree, [*(polynomial_at(moving.polynomial[:, step], tau) + offsets), held])
            except OverflowError:
                continue
            distance = None if value is None else abs(value - polynomial_at(band.polynomial[step], tau))
            yield value, distance, band.remainder[step], low[step], high[step]


@pytest.mark.parametrize("name", OPERATIONS)
@examples(12)
@given(SEEDS, SCALES)
@example(seed=200_000, scale=1e-8)
def test_an_operation_holds_its_values_and_has_no_bound_if_one_is_undefined(name, seed, scale):
    random = np.random.default_rng(seed)
    with mpmath.workprec(EXACT_BITS):
        for value, distance, remainder, low, high in compared(single(name), random_bands(random, scale, 8), 0, random):
            if value is None or np.isnan(remainder):
                assert np.isnan([remainder, low, high]).all()
            else:
                assert distance <= remainder and low <= value <= high


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name not in (*STEPS, "fmin", "fmax")])
def test_a_smooth_operation_on_a_short_step_leaves_little_more_than_rounding(name):
    lines = ChebModel.line((np.array([[0.5], [1.2]]),) * 2, (np.array([[0.51], [1.3]]),) * 2)
    band = along(taped(single(name)), lines, (np.zeros(1),) * 2)
    assert band.remainder < 1e-9 * band.magnitude


@examples(200)
@given(SEEDS, SCALES)
def test_a_random_expression_holds_its_values(seed, scale):
    random = np.random.default_rng(seed)
    tree, moving = random_tree(random, 4), random_bands(random, scale, 4)
    with mpmath.workdps(DIGITS):
        for value, distance, remainder, low, high in compared(tree, moving, scale * random.random(), random):
            if value is not None and not np.isnan(remainder):
                slop = 1e-60 * (1 + abs(value))  # of mpmath, where the graph has cancelled terms
                assert distance <= remainder + slop and low - slop <= value <= high + slop


@pytest.mark.parametrize("power", [101, 102, -101])
def test_a_whole_power_of_a_negative_base_has_its_sign(power):
    tape, line = (
        taped(("pow", 0, Fraction(power)), 1),
        ChebModel.line((np.array([[-1.01]]),) * 2, (np.array([[-1.0]]),) * 2),
    )
    low, high = along(tape, line, (np.zeros(0),) * 2).at(AT_END).span
    assert low <= (-1) ** power <= high < low + 1e-9


def test_a_pulse_between_the_points_of_interpolation_is_not_lost():
    pulse = "exp", ("neg", ("sq", ("mul", ("sub", 0, Fraction("0.1")), Fraction(10_000))))
    tape, line = taped(pulse, 1), ChebModel.of(np.eye(TERMS)[None, 1:2])
    band = along(tape, line, (np.zeros(0),) * 2)
    assert band.magnitude >= 1 and band.span[1] >= 1


def test_a_row_that_is_level_on_each_step_still_differs_between_steps():
    levels = ChebModel.level((np.array([[1.0, 3.0]]),) * 2)
    low, high = along(taped(("sq", 0), 1), levels, (np.zeros(0),) * 2).span
    assert (low <= [1, 9]).all() and (high >= [1, 9]).all() and (high - low < 1e-12).all()


@examples(60)
@given(SEEDS, SCALES, st.sampled_from([0, 1e-3]))
def test_lines_ends_and_slopes_allow_for_their_rounding(seed, scale, width):
    random = np.random.default_rng(seed)
    band, (first, last) = random_bands(random, scale, 1)[:1, 0], random.normal(size=(2, 1)) * [[scale], [1]]
    line, slope = ChebModel.line((first, first + width), (last - width, last)), band.slope()
    with mpmath.workdps(DIGITS):
        for tau, weights in ((-1, AT_START), (0, AT_MIDDLE), (1, AT_END)):
            (low,), (high,), value = *band.at(weights).span, polynomial_at(band.polynomial[0], tau)
            assert low <= value - band.remainder[0] and value + band.remainder[0] <= high
            exact = (mpmath.mpf(first[0]) * (1 - tau) + mpmath.mpf(last[0]) * (1 + tau)) / 2
            assert abs(polynomial_at(line.polynomial[0], tau) - exact) <= line.remainder[0]
        values = [polynomial_at(band.polynomial[0], 1 + step) for step in (mpmath.mpf(1e-30), mpmath.mpf(-1e-30))]
        assert abs((values[0] - values[1]) / 2e-30 - polynomial_at(slope.polynomial[0], 1)) <= slope.remainder[0]
