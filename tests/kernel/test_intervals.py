"""Intervals hold the values that mpmath finds, and are no wider than rounding makes them."""

from fractions import Fraction

import casadi as ca
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime.precise import (
    DIGITS,
    OPERATIONS,
    SCALES,
    SEEDS,
    examples,
    precise,
    random_tree,
    single,
    taped,
)

from dae2sco.kernel.intervals import around, centred
from dae2sco.kernel.tape import enclose
from dae2sco.runtime.model.importing import tape_of

WHOLE_LINE = (-np.inf, np.inf)
NUMBERS = st.builds(lambda size, scale: size * scale, st.floats(-4, 4) | st.integers(-3, 3), SCALES)
WIDTHS = st.sampled_from([0, 1e-12, 1e-3, 0.5, 2, 7])


def bounds(tree, low, high, smooth=False):
    ends = (np.resize(np.array(end, dtype=float), 3) for end in (low, high))
    (least,), (most,) = enclose(taped(tree), *ends, smooth)
    return least, most


@pytest.mark.parametrize("name", OPERATIONS)
@examples(40)
@given(st.tuples(NUMBERS, NUMBERS), st.tuples(WIDTHS, WIDTHS))
def test_an_operation_holds_its_values_and_is_the_whole_line_if_one_is_undefined(name, low, widths):
    high = [end + width * (abs(end) or 1) for end, width in zip(low, widths, strict=True)]
    least, most = bounds(single(name), low, high)
    xs, ys = ({*np.linspace(a, b, 5).clip(a, b), np.clip(0, a, b)} for a, b in zip(low, high, strict=True))
    with mpmath.workdps(DIGITS):
        for value in (precise(single(name), (x, y)) for x in xs for y in list(ys)[: 6 * len(single(name)) - 11]):
            assert (least, most) == WHOLE_LINE if value is None else least <= value <= most


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_on_numbers_loses_only_its_rounding(name):
    random = np.random.default_rng(0)
    points = random.uniform(0.1, 1, (3, 150)) * 10.0 ** random.integers(-8, 9, (3, 150))
    lows, highs = enclose(taped(single(name)), points, points)
    with mpmath.workdps(DIGITS):
        found = [(precise(single(name), point), *ends) for point, *ends in zip(points.T, *lows, *highs, strict=True)]
        found = [row for row in found if row[0] is not None]
        assert len(found) > 50
        for value, low, high in found:
            assert low <= value <= high
            assert high - low <= 1e-13 * abs(value) + 1e-298 or abs(value) > 1e298


@examples(300)
@given(SEEDS, SCALES, WIDTHS)
def test_a_random_expression_holds_its_values(seed, scale, width):
    random = np.random.default_rng(seed)
    tree, low = random_tree(random, 4), random.uniform(-0.5, 2, 3) * random.choice([scale, 1], 3)
    high = low + width * np.abs(low)
    least, most = bounds(tree, low, high)
    with mpmath.workdps(DIGITS):
        for point in (low, high, *random.uniform(low, high, (3, 3))) if np.isfinite(most - least) else ():
            try:
                value = precise(tree, point)
            except OverflowError:
                continue
            # The graph cancels some terms, undefined ones too, and the result may then be exact where mpmath's is not.
            assert value is None or least - 1e-60 * (1 + abs(value)) <= value <= most + 1e-60 * (1 + abs(value))


@pytest.mark.parametrize("turns", [0, 1, -7, 10**4, 10**8])
def test_a_crest_or_a_pole_between_the_ends_is_seen(turns):
    with mpmath.workdps(DIGITS):
        crest, trough = (float(mpmath.pi * (2 * turns + share)) for share in (0.5, 1))
    assert bounds(("sin", 0), crest - 0.01, crest + 0.01)[1] >= 1
    assert bounds(("cos", 0), trough - 0.01, trough + 0.01)[0] <= -1
    assert bounds(("tan", 0), np.nextafter(crest, -np.inf), np.nextafter(crest, np.inf)) == WHOLE_LINE


@pytest.mark.parametrize("decimal", ["0.1", "1e-8", "123456.789", "1e23", "9007199254740993"])
def test_a_constant_from_casadi_holds_its_decimal(decimal):
    (low,), (high,) = enclose(tape_of(ca.SX(0, 1), ca.SX(float(decimal))), np.zeros(0), np.zeros(0))
    assert Fraction(low) < Fraction(decimal) < Fraction(high)


def test_underflow_and_overflow_are_allowed_for():
    assert bounds(("mul", 0, 1), [1e-200, 1e-200], [1e-200, 1e-200])[1] > 0
    assert bounds(("exp", 0), -1e4, -1e4)[1] > 0
    low, high = bounds(("mul", 0, 1), [1e200, 1e200], [1e200, 1e200])
    assert 1e300 < low < high == np.inf


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name != "if_else_zero"])
def test_no_operation_hides_that_its_operand_is_undefined(name):
    assert bounds((name, ("log", 0), *single(name)[2:]), [-1, 0], [1, 0]) == WHOLE_LINE


@pytest.mark.parametrize("operation", ["mul", "div", "pow", "sin", "lt"])
@pytest.mark.parametrize("ends", [(1, np.nan), (np.nan, 1), (2, 1)])
def test_an_interval_that_lacks_an_end_or_runs_backwards_is_undefined(operation, ends):
    for tree in ((operation, 0, 1), (operation, 1, 0)) if len(single(operation)) == 3 else [(operation, 0)]:
        assert bounds(tree, [ends[0], 2], [ends[1], 2]) == WHOLE_LINE


def test_a_step_inside_the_box_is_not_smooth():
    assert bounds(("step", 0, Fraction(0)), -1, 1, smooth=True) == WHOLE_LINE
    assert bounds(("step", 0, Fraction(0)), 1, 2, smooth=True) == (1, 1)


@examples(200)
@given(NUMBERS, NUMBERS)
def test_centres_and_radii_lose_nothing(first, second):
    low, high = (Fraction(float(end)) for end in around(np.array(first), abs(second)))
    assert low <= Fraction(first) - abs(Fraction(second)) and Fraction(first) + abs(Fraction(second)) <= high
    centre, radius = (Fraction(float(part)) for part in centred(tuple(np.sort([first, second]))))
    assert abs(Fraction(first) - centre) <= radius >= abs(Fraction(second) - centre)
