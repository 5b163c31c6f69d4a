"""Rigorous enclosures of scalar expressions over boxes, and lower bounds by branch and bound.

An interval keeps its two ends, each rounded outwards by ball arithmetic, so a wide box stays tight. Ends may be
infinite. Where an expression may be undefined somewhere in the box, nothing is known of it.
Source: Moore, "Interval Analysis" (1966), for the natural and the mean value form.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple, TypeAlias, TypeVar

import sympy
from flint import arb, fmpq

from dae2sco.language.corners import fmax, fmin
from dae2sco.language.expressions import CALLS, Expr
from dae2sco.proof.functions import RULES, S
from dae2sco.proof.precision import own_precision

End: TypeAlias = int | float | Fraction | fmpq | arb  # A float stands for its exact binary value.
Box = Mapping[Expr, tuple[End, End]]


class Interval(NamedTuple):
    """All real numbers from `lo` to `hi`. The ends are exact numbers in python-flint's ball type."""

    lo: arb
    hi: arb


class _UndefinedError(Exception):
    """The expression may have no value somewhere in the box."""


_Part = TypeVar("_Part")
_ZERO, _ONE, _INFINITY = arb(0), arb(1), arb.pos_inf()
LINE = Interval(-_INFINITY, _INFINITY)


def ball(number: End) -> arb:
    """The number in ball arithmetic: a midpoint and a radius that together hold it."""
    return arb(fmpq(number.numerator, number.denominator)) if isinstance(number, Fraction) else arb(number)


def exactly(end: arb) -> fmpq:
    """The exact rational value of a finite ball whose radius is zero."""
    mantissa, exponent = end.man_exp()
    if abs(exponent) > 4000:
        raise OverflowError("a number is out of range")
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def _hull(*values: arb) -> Interval:
    if any(value.is_nan() or not value.rad().is_finite() for value in values):
        return LINE
    lows = (value.lower() if value.is_finite() else value.mid() for value in values)
    highs = (value.upper() if value.is_finite() else value.mid() for value in values)
    return Interval(min(lows), max(highs))


def _add(x: Interval, y: Interval) -> Interval:
    return _hull(x.lo + y.lo, x.hi + y.hi)


def _times(a: arb, b: arb) -> arb:
    if a.is_zero() or b.is_zero():
        return _ZERO
    if a.is_finite() and b.is_finite():
        return a * b
    return _INFINITY if (a > 0) == (b > 0) else -_INFINITY


def _multiply(x: Interval, y: Interval) -> Interval:
    return _hull(*(_times(a, b) for a in x for b in y))


def _monotone(function: Callable[[arb], arb], x: Interval, below: arb = LINE.lo, above: arb = LINE.hi) -> Interval:
    """The image under a monotone function whose limits at minus and plus infinity are `below` and `above`."""
    return _hull(*(function(end) if end.is_finite() else above if end > 0 else below for end in x))


def _within(x: Interval, lo: arb, hi: arb) -> Interval:
    return Interval(max(x.lo, lo), min(x.hi, hi))


def _magnitude(x: Interval) -> Interval:
    ends = _hull(abs(x.lo), abs(x.hi))
    return Interval(_ZERO, ends.hi) if x.lo < 0 < x.hi else ends


def _require(condition: bool) -> None:
    if not condition:
        raise _UndefinedError


def _power(x: Interval, exponent: Fraction) -> Interval:
    if exponent < 0:
        _require(x.lo > 0 or x.hi < 0)
        return _power(_monotone(lambda end: 1 / end, x, _ZERO, _ZERO), -exponent)
    if exponent.denominator > 1:
        _require(x.lo >= 0)
    elif exponent.numerator % 2 == 0:
        x = _magnitude(x)
    return _monotone(lambda end: end if end.is_zero() else end ** ball(exponent), x)


def _may_meet(x: Interval, phase: float) -> bool:
    """Whether the interval x may hold (phase + 2k)·π for some whole number k."""
    if not (x.lo.is_finite() and x.hi.is_finite()):
        return True
    first, last = ((end / arb.pi() - phase) / 2 for end in x)
    return not last.upper() < first.lower().ceil()


@cache
def _limit(value: Expr | None, side: int) -> arb:
    """A function's lower or upper limit from `RULES`, rounded outwards; infinite if it has none."""
    if value is None or value.is_infinite:
        return LINE[side]
    return _enclose(value, {})[side]


def _call(name: str, x: Interval) -> Interval:
    if name == "fabs":
        return _magnitude(x)
    if name == "step":
        return Interval(_ONE if x.lo > 0 else _ZERO, _ZERO if x.hi < 0 else _ONE)
    if name == "impulse":
        _require(x.lo > 0 or x.hi < 0)
        return Interval(_ZERO, _ZERO)
    _require(name in RULES)
    rule, function = RULES[name], getattr(arb, name)
    if rule.edge is not None:
        for end, limit in zip(x, rule.limits, strict=True):
            _require(function(end).is_finite() if end.is_finite() else limit is not None)
        edge = _enclose(rule.edge, {S: x})
        _require(not rule.pole or edge.lo > 0 or edge.hi < 0)
    least, most = map(_limit, rule.limits, (0, 1))
    ends = _within(_monotone(function, _magnitude(x) if rule.even else x, least, most), least, most)
    if rule.peak is None:
        return ends
    return Interval(least if _may_meet(x, rule.peak + 1) else ends.lo, most if _may_meet(x, rule.peak) else ends.hi)


def _enclose(expr: Expr, known: dict[Expr, Interval]) -> Interval:
    if expr in known:
        return known[expr]
    parts = [_enclose(part, known) for part in expr.args]
    if expr.is_Rational:
        result = _hull(arb(fmpq(int(expr.p), int(expr.q))))
    elif expr in (sympy.pi, sympy.E):
        result = _hull(arb.pi() if expr is sympy.pi else _ONE.exp())
    elif not parts:
        raise ValueError(f"{expr} has no range")
    elif expr.is_Add or expr.is_Mul:
        result = reduce(_add if expr.is_Add else _multiply, parts)
    elif expr.func in (sympy.Pow, CALLS["pow"]) and (exponent := expr.args[1]).is_Rational:
        result = _power(parts[0], Fraction(int(exponent.p), int(exponent.q)))
    elif expr.func in (sympy.Pow, CALLS["pow"]):
        result = _call("exp", _multiply(parts[1], _call("log", parts[0])))
    elif expr.func in (fmin, fmax):
        result = Interval(*map(min if expr.func is fmin else max, *parts))
    else:
        result = _call(type(expr).__name__, parts[0])
    known[expr] = result
    return result


def _intervals(box: Box) -> dict[Expr, Interval]:
    if any(ball(lo) > ball(hi) for lo, hi in box.values()):
        raise ValueError("a range ends before it starts")
    return {symbol: _hull(ball(lo), ball(hi)) for symbol, (lo, hi) in box.items()}


def enclose(expr: Expr, box: Box) -> Interval | None:
    """An interval that holds every value of `expr` on the box; None if it may be undefined somewhere there."""
    try:
        return _enclose(expr, _intervals(box))
    except _UndefinedError:
        return None


def centre_of(x: Interval) -> arb:
    """A point that splits an interval; an infinite end is approached by doubling."""
    if x.lo.is_finite() and x.hi.is_finite():
        return min(max(((x.lo + x.hi) / 2).mid(), x.lo), x.hi)
    if x.lo.is_finite() or x.hi.is_finite():
        return (x.lo + abs(x.lo) + 1 if x.lo.is_finite() else x.hi - abs(x.hi) - 1).mid()
    return _ZERO


def _mean_value(expr: Expr, slopes: Mapping[Expr, Expr], box: Mapping[Expr, Interval]) -> tuple[arb, Expr]:
    """A lower bound of f by the mean value theorem, f(c) + f'(box)·(box - c), and the symbol that lowers it most.

    Along a symbol in which f is monotone, c is at the end where f is least.
    """
    point, losses = {}, {}
    for symbol, x in box.items():
        slope = enclose(slopes[symbol], box) or LINE
        end = x.lo if slope.lo >= 0 else x.hi if slope.hi <= 0 else _INFINITY
        centre = end if end.is_finite() else centre_of(x)
        point[symbol] = (centre, centre)
        losses[symbol] = _ZERO if end.is_finite() else _multiply(slope, _hull(x.lo - centre, x.hi - centre)).lo
    total = _hull(sum(losses.values(), (enclose(expr, point) or LINE).lo)).lo
    return total, min(box, key=lambda symbol: (float(losses[symbol]), float(box[symbol].lo - box[symbol].hi)))


def branch_and_bound(
    whole: _Part, split: Callable[[_Part], Sequence[_Part] | None], most: int, largest_first: bool = False
) -> bool:
    """Whether a claim is proved on `whole` within `most` parts.

    `split` returns no parts where it has proved the claim, the parts to try where it cannot tell, and None to give up.
    """
    waiting = deque([whole])
    for _ in range(most):
        if (parts := split(waiting.popleft() if largest_first else waiting.pop())) is None:
            return False
        waiting += parts
        if not waiting:
            return True
    return False


def halves(box: dict[Expr, Interval], symbol: Expr) -> list[dict[Expr, Interval]]:
    """The box, cut in two across one symbol."""
    x, cut = box[symbol], centre_of(box[symbol])
    return [box | {symbol: Interval(x.lo, cut)}, box | {symbol: Interval(cut, x.hi)}]


def point_of(x: Interval) -> Interval:
    """The interval that holds only the centre of `x`."""
    return Interval(centre_of(x), centre_of(x))


@own_precision()
def proves_at_least(expr: Expr, box: Box, bound: End, work: int = 2000) -> bool:
    """Whether `expr` is shown to be defined and at least `bound` on all of the box, within `work` boxes."""
    target = ball(bound)
    whole = {symbol: x for symbol, x in _intervals(box).items() if symbol in expr.free_symbols}
    slopes = cache(lambda: {symbol: expr.diff(symbol) for symbol in whole})

    def split(part: dict[Expr, Interval]) -> list[dict[Expr, Interval]] | None:
        values = enclose(expr, part)
        if values is not None and values.lo >= target:
            return []
        middle = enclose(expr, {symbol: point_of(x) for symbol, x in part.items()})
        if not part or middle is None or middle.hi < target:
            return None
        if values is None:
            return halves(part, max(part, key=lambda name: float(part[name].hi - part[name].lo)))
        least, symbol = _mean_value(expr, slopes(), part)
        return [] if least >= target else halves(part, symbol)

    return branch_and_bound(whole, split, work, largest_first=True)


def keeps_its_sign(function: Expr, box: Box, work: int = 2000, bits: int = 53) -> bool:
    """Whether a function is shown not to be zero on the box: it exceeds a small share of its value at one corner."""
    with own_precision(bits):
        corner = enclose(function, {symbol: (low, low) for symbol, (low, _) in box.items()})
    if corner is None or not (corner.lo > 0 or corner.hi < 0):
        return False
    sign, size = (1, corner.lo) if corner.lo > 0 else (-1, -corner.hi)
    return proves_at_least(sign * function, box, size / 2**60, work)


def proves_joined_at_least(expr: Expr, box: Box, bound: End, work: int) -> bool:
    """As `proves_at_least`, but first over one denominator, which takes out terms that cancel.

    Intervals show the slope 1/(1 + x) - x/(1 + x)² to be positive only on small boxes, and 1/(1 + x)² on all at once.
    """
    joined = sympy.together(expr)
    if joined != expr and proves_at_least(joined, box, bound, work):
        bound = -math.inf  # The two forms agree wherever `expr` is defined, so only that is left to show.
    return proves_at_least(expr, box, bound, work)
