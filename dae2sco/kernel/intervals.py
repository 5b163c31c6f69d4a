"""Interval arithmetic in floating point (Moore, Interval Analysis, 1966), on arrays of intervals.

The result of + − × ÷ is moved outward by one unit in the last place, since IEEE arithmetic errs by half of one. That
of an elementary function is moved by 8, since NumPy tests them to 4.

NaN means "may be undefined", and spreads. An infinite end means a real number that is too large to hold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

EPSILON = 2.0**-52
TINY = 1e-300  # more than an underflow can lose
_HUGE = 1e308
Array = NDArray[np.float64]
Interval = tuple[Array, Array]
Rule = Callable[[Interval, Interval], Interval]  # an operation with one operand is given it twice


def around(centre: Array, radius: Array | float) -> Interval:
    """An interval that holds `centre` ± `radius`, and is exact where the radius is zero."""
    reach = np.where(np.equal(radius, 0), 0, radius + 2 * EPSILON * (radius + np.abs(centre)))
    return centre - reach, centre + reach


def centred(interval: Interval) -> tuple[Array, Array]:
    """A centre and a radius that hold the interval."""
    low, high = interval
    middle = np.where(low == high, low, np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0))
    return middle, np.maximum(high - middle, middle - low) * (1 + 2 * EPSILON)


def joined(*intervals: Interval) -> Interval:
    return np.concatenate([low for low, _ in intervals]), np.concatenate([high for _, high in intervals])


def is_zero(a: Interval) -> Any:
    return (a[0] == 0) & (a[1] == 0)


def has_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _hull(*values: Array) -> Interval:
    """A value that is NaN, as 0 · ∞ is, lies between the others."""
    return np.fmin.reduce(values), np.fmax.reduce(values)


def unless(undefined: Any, result: Interval) -> Interval:
    return np.where(undefined, np.nan, result[0]), np.where(undefined, np.nan, result[1])


def exact(rule: Rule) -> Rule:
    """Completes a rule that has no rounding error: its result is undefined where an operand is."""
    return lambda a, b: unless(~((a[0] <= a[1]) & (b[0] <= b[1])), rule(a, b))


def rounded(rule: Rule, units: int = 8, least: float = -np.inf, underflows: bool = True) -> Rule:
    """Moves a rule's result outward by so many units in the last place, but not below `least`."""

    def outward(a: Interval, b: Interval) -> Interval:
        low, high = rule(a, b)
        low, high = np.minimum(low, _HUGE), np.maximum(high, -_HUGE)
        lost = TINY * ~(is_zero(a) | is_zero(b)) if underflows else 0.0
        low, high = low - (units * EPSILON * np.abs(low) + lost), high + (units * EPSILON * np.abs(high) + lost)
        return unless(~((a[0] <= a[1]) & (b[0] <= b[1]) & (low <= high)), (np.maximum(low, least), high))

    return outward


def monotone(function: Callable[[Array], Array], least: float = -np.inf) -> Rule:
    def rule(a: Interval, _: Interval) -> Interval:
        ends = function(a[0]), function(a[1])
        return np.minimum(*ends), np.maximum(*ends)

    return rounded(rule, least=least)


def even(function: Callable[[Array], Array]) -> Rule:
    """The rule of a function that rises with |a|."""
    return lambda a, _: (function(np.maximum(np.maximum(a[0], -a[1]), 0)), function(np.maximum(-a[0], a[1])))


def _meets(a: Interval, phase: float, period: float) -> np.ndarray:
    """Whether `a` may hold `phase` plus a multiple of `period`."""
    error = 1e-12 * (1 + np.abs(a[0]) + np.abs(a[1]))
    return np.ceil((a[0] - error - phase) / period) <= np.floor((a[1] + error - phase) / period)


def _wave(function: Callable[[Array], Array], crest: float) -> Rule:
    def rule(a: Interval, _: Interval) -> Interval:
        low, high = _hull(function(a[0]), function(a[1]))
        return np.where(_meets(a, crest + np.pi, 2 * np.pi), -1, low), np.where(_meets(a, crest, 2 * np.pi), 1, high)

    return rounded(rule)


absolute = exact(even(np.abs))
add = rounded(lambda a, b: (a[0] + b[0], a[1] + b[1]), 1, underflows=False)
subtract = rounded(lambda a, b: (a[0] - b[1], a[1] - b[0]), 1, underflows=False)
square = rounded(even(np.square), 1, least=0)
reciprocal = rounded(lambda a, _: unless(has_zero(a), (1 / a[1], 1 / a[0])), 1)
exponential, sine, cosine = monotone(np.exp, least=0), _wave(np.sin, np.pi / 2), _wave(np.cos, 0.0)
logarithm = rounded(lambda a, _: unless(a[0] <= 0, (np.log(a[0]), np.log(a[1]))))
tangent = rounded(lambda a, _: unless(_meets(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1]))))
hypot = rounded(lambda a, b: _hull(*map(np.hypot, absolute(a, a), absolute(b, b))), least=0)
step = exact(lambda a, b: (np.float64(1) * (a[0] > b[1]), np.float64(1) * (a[1] >= b[0])))  # whether a > b
_product = rounded(lambda a, b: _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]), 1)


def multiply(a: Interval, b: Interval) -> Interval:
    """A known sign is kept in spite of underflow, so that √(a t) is defined from t = 0 on."""
    (low, high), sign = _product(a, b), (1.0 * (a[0] >= 0) - (a[1] <= 0)) * (1.0 * (b[0] >= 0) - (b[1] <= 0))
    return np.where(sign > 0, np.maximum(low, 0), low), np.where(sign < 0, np.minimum(high, 0), high)


def chain(a: Interval, b: Interval) -> Interval:
    """A product in the chain rule. It is zero where one factor is, even if the other has no bound."""
    (low, high), flat = multiply(a, b), is_zero(a) | is_zero(b)
    return np.where(flat, 0, low), np.where(flat, 0, high)


@rounded
def power(a: Interval, b: Interval) -> Interval:
    """It is monotone in each argument where the base is positive, or negative under a whole exponent."""
    whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))
    low, high = _hull(a[0] ** b[0], a[0] ** b[1], a[1] ** b[0], a[1] ** b[1])
    undefined = ((a[0] < 0) & ~whole) | (has_zero(a) & (b[0] < 0))
    return unless(undefined, (np.where(has_zero(a), np.minimum(low, 0), low), high))


@rounded
def direction(a: Interval, b: Interval) -> Interval:
    """a / hypot(a, b), which rises with a and moves toward zero as |b| grows. At the origin it is from -1 to 1."""
    near, far = absolute(b, b)
    low = a[0] / np.hypot(a[0], np.where(a[0] < 0, near, far))
    high = a[1] / np.hypot(a[1], np.where(a[1] > 0, near, far))
    unknown = (has_zero(a) & (near == 0)) | ~np.isfinite(np.hypot(absolute(a, a)[1], far))
    return np.where(unknown, -1, low), np.where(unknown, 1, high)
