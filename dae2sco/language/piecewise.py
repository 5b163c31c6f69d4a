"""`min`, `max`, `clip`, `interp` and `atan2`, written in the two-sided `fmin` and `fmax` and in smooth functions."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy
from flint import fmpq

from dae2sco.language import arithmetic, constants
from dae2sco.language.arithmetic import Lowered, RefusalError, add, call, multiply, negate, power
from dae2sco.language.constants import Numbers
from dae2sco.language.expressions import Positions, defined

_STEEP = 1e-4  # a piece of a table is steep if its width is below this fraction of the largest x


def extreme(name: str, terms: Sequence[Lowered], size: int) -> Lowered:
    """The `fmin` or `fmax` of one term or more, in pairs so that it is not deep."""
    if len(terms) == 1:
        return terms[0]
    halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
    return call(name, [extreme(name, half, size) for half in halves], size)


def extreme_over(name: str, body: Lowered, owner: Positions, size: int) -> Lowered:
    """Row k is the `fmin` or `fmax` of the rows j of `body` with `owner[j] == k`."""
    counts = np.bincount(owner, minlength=size)
    if not counts.all():
        raise RefusalError("has no term", "change the set or its filter", int(counts.argmin()))
    order, first = np.argsort(owner, kind="stable"), np.cumsum(counts) - counts
    if body.numbers is not None and size:
        extremes = constants.combined(name, body.numbers, owner, size)
        if extremes.rational.all():
            return replace(arithmetic.table(extremes), uses=body.uses)
    most = int(counts.max(initial=1))
    arithmetic.check_length(most * arithmetic.measure(body.full).operations)
    return extreme(name, [body.rows(order[first + np.minimum(k, counts - 1)]) for k in range(most)], size)


def clip(value: Lowered, low: Lowered, high: Lowered, size: int) -> Lowered:
    if low.values is not None and high.values is not None and (crossed := low.values > high.values).any():
        raise RefusalError("has its lower limit above its upper", "write clip(x, low, high)", int(crossed.argmax()))
    return call("fmin", [call("fmax", [value, low], size), high], size)


def interp(value: Lowered, xs: Sequence[Lowered], ys: Sequence[Lowered], size: int) -> Lowered:
    """Linear interpolation, in the one of three equivalent forms that suits its argument.

    For a rational argument it is a weighted mean of the two nearest ys. For a variable it is a sum of hinges, one for
    each change of slope, which gives tight bounds on the slope. For the time, or for a table with a steep step, it is a
    sum of ramps, one for each piece, which gives tight bounds on the value.
    """
    if len(xs) != len(ys) or not xs:
        raise RefusalError(f"has {len(xs)} values of x and {len(ys)} of y", "give one y for each x")
    points = np.array([x.values for x in xs], dtype=float)
    if (unordered := (np.diff(points, axis=0) <= 0).any(axis=0)).any():
        hint = "sort the table; for a step, make two values of x differ a little"
        raise RefusalError("has values of x that do not increase", hint, int(unordered.argmax()))
    known = [term.numbers for term in (value, *xs) if term.numbers is not None and term.numbers.rational.all()]
    if len(known) > len(xs):
        at, knots = known[0].exact, np.array([column.exact for column in known[1:]])
        passed = np.clip((at - knots[:-1]) / np.diff(knots, axis=0), fmpq(0), fmpq(1))
        weights = map(Numbers.of, -np.diff(passed, axis=0, prepend=fmpq(1), append=fmpq(0)))
        return add([multiply([arithmetic.table(weight), y], size) for weight, y in zip(weights, ys, strict=True)], size)
    widths, rises = ([_difference(end, start, size) for start, end in pairwise(column)] for column in (xs, ys))
    if "time" in value.uses or len(xs) < 3 or (np.diff(points, axis=0) < _STEEP * np.abs(points).max(axis=0)).any():
        ends = [arithmetic.number(sympy.Integer(end), size) for end in (0, 1)]
        shares = (_quotient(_difference(value, x, size), width, size) for x, width in zip(xs, widths, strict=False))
        factors, parts = rises, [clip(share, ends[0], ends[1], size) for share in shares]
    else:
        slopes = [_quotient(rise, width, size) for rise, width in zip(rises, widths, strict=True)]
        factors = [slopes[0], *(_difference(after, before, size) for before, after in pairwise(slopes))]
        within = clip(value, xs[0], xs[-1], size)
        parts = [_difference(call("fmax", [within, x], size) if k else within, x, size) for k, x in enumerate(xs[:-1])]
    return add([ys[0], *(multiply(pair, size) for pair in zip(factors, parts, strict=True))], size)


def atan2(y: Lowered, x: Lowered, size: int) -> Lowered:
    """2 atan(y / (r + x)), the half-angle formula. It is undefined where the angle jumps: on the negative x axis."""
    if x.numbers is not None and y.numbers is not None:
        return _constant_angle(y, x, y.numbers, x.numbers)
    two = arithmetic.number(sympy.Integer(2), size)
    radius = call("sqrt", [add([power(x, two, size), power(y, two, size)], size)], size)
    inverse = power(add([radius, x], size), arithmetic.number(sympy.S.NegativeOne, size), size)
    # A y that is always zero would remove the quotient, and its pole with it.
    guard = Lowered(defined(inverse.expr), defined(inverse.full), None, inverse.uses)
    return add([multiply([two, call("atan", [multiply([y, inverse], size)], size)], size), guard], size)


def _constant_angle(y: Lowered, x: Lowered, ys: Numbers, xs: Numbers) -> Lowered:
    """Whole quarter turns to the nearest axis, plus an arctangent for the rest. At the origin it is zero."""
    size, zero = len(xs), Numbers(np.zeros(len(xs)))
    steep, up, right = np.abs(ys.doubles) > np.abs(xs.doubles), ys.order(zero), xs.order(zero)
    if (unclear := np.isnan(np.where(steep, up, np.where(right < 0, up, right)))).any():
        cause = "is too close to the negative x axis, where the angle jumps, to tell which side it is on"
        raise RefusalError(cause, "write the angle that you mean", int(unclear.argmax()))
    quarters = np.where(steep, up, np.where(right < 0, np.where(up < 0, -2, 2), 0))
    near_x, near_y, origin = (arithmetic.table(mask.astype(float)) for mask in (~steep, steep, ~steep & (right == 0)))
    across = _difference(multiply([near_x, y], size), multiply([near_y, x], size), size)
    along = add([multiply([near_x, x], size), multiply([near_y, y], size), origin], size)
    turn = multiply([arithmetic.table(quarters / 2), arithmetic.number(sympy.pi, size)], size)
    return add([turn, call("atan", [_quotient(across, along, size)], size)], size)


def _difference(a: Lowered, b: Lowered, size: int) -> Lowered:
    return add([a, negate(b)], size)


def _quotient(a: Lowered, b: Lowered, size: int) -> Lowered:
    return multiply([a, power(b, arithmetic.number(sympy.S.NegativeOne, size), size)], size)
