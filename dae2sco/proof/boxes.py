"""Rigorous enclosures of scalar expressions over boxes, and lower bounds by branch and bound.

An interval keeps its two ends, each rounded outwards by ball arithmetic, so a wide box stays tight. Ends may be
infinite. Where an expression may be undefined somewhere in the box, nothing is known of it.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, TypeAlias

import sympy
from flint import arb, fmpq

from dae2sco.language.corners import fmax, fmin
from dae2sco.language.expressions import CALLS, Expr
from dae2sco.proof.precision import own_precision

End: TypeAlias = int | float | Fraction | fmpq | arb  # a float stands for its binary value
Box = Mapping[Expr, tuple[End, End]]


class Interval(NamedTuple):
    """All real numbers from `lo` to `hi`, which are balls of radius zero."""

    lo: arb
    hi: arb


class _UndefinedError(Exception):
    """The expression may have no value somewhere in the box."""


_ZERO, _ONE, _INFINITY = arb(0), arb(1), arb.pos_inf()
_LINE = Interval(-_INFINITY, _INFINITY)


def ball(number: End) -> arb:
    """A ball that holds the number."""
    return arb(fmpq(number.numerator, number.denominator)) if isinstance(number, Fraction) else arb(number)


def _hull(*values: arb) -> Interval:
    if any(value.is_nan() or not value.rad().is_finite() for value in values):
        return _LINE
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


def _monotone(function: Callable[[arb], arb], x: Interval, below: arb = _LINE.lo, above: arb = _LINE.hi) -> Interval:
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


def _may_meet(x: Interval, phase: float, period: int) -> bool:
    """Whether x may hold (phase + k·period)·π for a whole k."""
    if not (x.lo.is_finite() and x.hi.is_finite()):
        return True
    first, last = ((end / arb.pi() - phase) / period for end in x)
    return not last.upper() < first.lower().ceil()


def _wave(function: Callable[[arb], arb], x: Interval, crest: float) -> Interval:
    ends = _within(_monotone(function, x), -_ONE, _ONE)
    return Interval(-_ONE if _may_meet(x, crest + 1, 2) else ends.lo, _ONE if _may_meet(x, crest, 2) else ends.hi)


def _call(name: str, x: Interval) -> Interval:
    match name:
        case "sin" | "cos":
            return _wave(getattr(arb, name), x, 0.5 if name == "sin" else 0)
        case "tanh":
            return _within(_monotone(arb.tanh, x, -_ONE, _ONE), -_ONE, _ONE)
        case "atan":
            return _monotone(arb.atan, x, -arb.pi() / 2, arb.pi() / 2)
        case "exp":
            return _within(_monotone(arb.exp, x, _ZERO), _ZERO, _INFINITY)
        case "cosh":
            return _within(_monotone(arb.cosh, _magnitude(x)), _ONE, _INFINITY)
        case "fabs":
            return _magnitude(x)
        case "step":
            return Interval(_ONE if x.lo > 0 else _ZERO, _ZERO if x.hi < 0 else _ONE)
        case "impulse":
            _require(x.lo > 0 or x.hi < 0)
            return Interval(_ZERO, _ZERO)
        case "tan":
            _require(not _may_meet(x, 0.5, 1))
        case "log":
            _require(x.lo > 0)
        case "asin" | "acos":
            _require(x.lo >= -1 and x.hi <= 1)
        case _ if name != "sinh":
            raise ValueError(f"{name} is not a function of the language")
    return _monotone(getattr(arb, name), x)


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


def _centre(x: Interval) -> arb:
    """A point that splits an interval; an infinite end is approached by doubling."""
    if x.lo.is_finite() and x.hi.is_finite():
        return min(max(((x.lo + x.hi) / 2).mid(), x.lo), x.hi)
    if x.lo.is_finite() or x.hi.is_finite():
        return (x.lo + abs(x.lo) + 1 if x.lo.is_finite() else x.hi - abs(x.hi) - 1).mid()
    return _ZERO


def _mean_value(expr: Expr, slopes: Mapping[Expr, Expr], box: Mapping[Expr, Interval]) -> tuple[arb, Expr]:
    """A lower bound f(c) + f'(box)·(box - c), and the symbol that costs it the most.

    Along a symbol in which f is monotone, c is at the lower end of f.
    """
    point, losses = {}, {}
    for symbol, x in box.items():
        slope = enclose(slopes[symbol], box) or _LINE
        end = x.lo if slope.lo >= 0 else x.hi if slope.hi <= 0 else _INFINITY
        centre = end if end.is_finite() else _centre(x)
        point[symbol] = (centre, centre)
        losses[symbol] = _ZERO if end.is_finite() else _multiply(slope, _hull(x.lo - centre, x.hi - centre)).lo
    total = _hull(sum(losses.values(), (enclose(expr, point) or _LINE).lo)).lo
    return total, min(box, key=lambda symbol: (float(losses[symbol]), float(box[symbol].lo - box[symbol].hi)))


@own_precision()
def proves_at_least(expr: Expr, box: Box, bound: End, work: int = 2000) -> bool:
    """Whether `expr` is shown to be defined and at least `bound` on all of the box, within `work` boxes."""
    target = ball(bound)
    whole = {symbol: x for symbol, x in _intervals(box).items() if symbol in expr.free_symbols}
    slopes: dict[Expr, Expr] = {}
    waiting = deque([whole])
    for _ in range(work):
        part = waiting.popleft()
        values = enclose(expr, part)
        if values is None or not values.lo >= target:
            middle = enclose(expr, {symbol: (_centre(x), _centre(x)) for symbol, x in part.items()})
            if not part or middle is None or middle.hi < target:
                return False
            slopes = slopes or {symbol: expr.diff(symbol) for symbol in whole}
            least, symbol = _mean_value(expr, slopes, part)
            if values is None or not least >= target:
                if values is None:
                    symbol = max(part, key=lambda name: float(part[name].hi - part[name].lo))
                x, cut = part[symbol], _centre(part[symbol])
                waiting += (part | {symbol: Interval(x.lo, cut)}, part | {symbol: Interval(cut, x.hi)})
        if not waiting:
            return True
    return False


def proves_joined_at_least(expr: Expr, box: Box, bound: End, work: int) -> bool:
    """As `proves_at_least`, but first over one denominator, which takes out terms that cancel.

    Intervals show the slope 1/(1 + x) - x/(1 + x)² to be positive only on small boxes, and 1/(1 + x)² on all at once.
    """
    joined = sympy.together(expr)
    if joined != expr and proves_at_least(joined, box, bound, work):
        bound = -math.inf  # the two agree wherever `expr` is defined
    return proves_at_least(expr, box, bound, work)
