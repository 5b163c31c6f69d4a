"""Proof of a sector: bounds on Q = (h(y; θ) − h(s; θ)) / (y − s) over a box, by branch and bound.

Q is the mean of h' between s and y. So Q lies in the range of h' on their hull, its slopes in y and s in half the
range of h'', and its slope in θ in the range of ∂h'/∂θ. Those forms serve near the diagonal y = s, and the quotient
as written serves away from it. With the slopes, a box shrinks to a face wherever Q is monotone, and the mean value
form bounds the rest. At a corner of h, h' is any slope between its two and h'' is undefined, so only those forms that
hold for a Lipschitz function are used there.
"""

import math

import sympy
from flint import arb

from dae2sco.language.corners import off_corners
from dae2sco.language.expressions import Expr
from dae2sco.proof.boxes import (
    LINE,
    Box,
    End,
    Interval,
    ball,
    branch_and_bound,
    centre_of,
    enclose,
    halves,
    point_of,
    proves_at_least,
)

_Part = dict[Expr, Interval]
_WORK = 20_000  # the most boxes to spend on one side of a sector


def proves_sector(function: Expr, argument: Expr, box: Box, rests: tuple[End, End], sector: tuple[End, End]) -> bool:
    """Whether h is shown to have a bounded slope in `argument` on the box, with Q in `sector` for every s in `rests`.

    `rests` must lie in the argument's range.
    """
    if not (ball(box[argument][0]) <= ball(rests[0]) and ball(rests[1]) <= ball(box[argument][1])):
        return False
    if not all(proves_at_least(expr, box, -math.inf) for expr in (function, function.diff(argument))):
        return False
    rest = sympy.Dummy("s")
    ranges = {symbol: ends for symbol, ends in box.items() if symbol == argument or function.has(symbol)}
    whole = {
        symbol: Interval(ball(lo).lower(), ball(hi).upper()) for symbol, (lo, hi) in (ranges | {rest: rests}).items()
    }
    return all(
        _Quotient(sign * function, argument, rest, list(whole)).at_least(whole, sign * ball(bound))
        for sign, bound in zip((1, -1), sector, strict=True)
    )


class _Quotient:
    """The difference quotient Q and its slopes, each as its formula and a derivative of h that bounds it."""

    def __init__(self, function: Expr, argument: Expr, rest: Expr, symbols: list[Expr]) -> None:
        self.argument, self.rest = argument, rest
        quotient = (function - function.xreplace({argument: rest})) / (argument - rest)
        slope, smooth = function.diff(argument), off_corners(function)
        self.value = (quotient, slope)
        self.third = slope.diff(argument, 2) / 3 + smooth
        self.slopes = {
            symbol: (
                quotient.diff(symbol),
                (slope.diff(argument) / 2 if symbol in (argument, rest) else slope.diff(symbol)) + smooth,
            )
            for symbol in symbols
        }

    def at_least(self, whole: _Part, bound: arb) -> bool:
        def split(part: _Part) -> list[_Part] | None:
            if self._enclosed(self.value, part).lo >= bound:
                return []
            part, losses = self._narrowed(part)
            value = self._enclosed(self.value, {symbol: point_of(x) for symbol, x in part.items()})
            if not value.lo >= bound:
                return None
            if value.lo - sum(losses.values()) >= bound:
                return []
            return halves(part, max(losses, key=lambda name: (float(losses[name]), _share(part[name], whole[name]))))

        return branch_and_bound(whole, split, _WORK)

    def _narrowed(self, part: _Part) -> tuple[_Part, dict[Expr, arb]]:
        """Shrinks the box to a face wherever Q is monotone, and bounds how far each other symbol can lower Q."""
        face, losses = dict(part), {}
        for symbol, x in reversed(part.items()):
            if x.lo == x.hi:
                continue
            slope = self._slope(symbol, face)
            if slope.lo >= 0 or slope.hi <= 0:
                end = x.lo if slope.lo >= 0 else x.hi
                face[symbol] = Interval(end, end)
            elif slope.lo.is_finite() and slope.hi.is_finite():
                losses[symbol] = (max(-slope.lo, slope.hi) * _radius(x)).upper()
            else:
                losses[symbol] = LINE.hi
        return face, losses

    def _slope(self, symbol: Expr, part: _Part) -> Interval:
        """Encloses a slope of Q. In y and s, it is that at their midpoints, to within |h'''| / 3 times the distance."""
        third = self._on_hull(self.third, part) if symbol in (self.argument, self.rest) else LINE
        if not (third.lo.is_finite() and third.hi.is_finite()):
            return self._enclosed(self.slopes[symbol], part)
        y, s = part[self.argument], part[self.rest]
        middle = self._enclosed(self.slopes[symbol], part | {self.argument: point_of(y), self.rest: point_of(s)})
        error = max(-third.lo, third.hi) * (_radius(y) + _radius(s))
        whole = self._enclosed(self.slopes[symbol], part)
        if not (middle.lo.is_finite() and middle.hi.is_finite()):
            return whole
        return Interval(max(whole.lo, (middle.lo - error).lower()), min(whole.hi, (middle.hi + error).upper()))

    def _enclosed(self, pair: tuple[Expr, Expr], part: _Part) -> Interval:
        y, s = part[self.argument], part[self.rest]
        near = self._on_hull(pair[1], part)
        far = (enclose(pair[0], part) if y.lo > s.hi or y.hi < s.lo else None) or LINE
        return Interval(max(near.lo, far.lo), min(near.hi, far.hi))

    def _on_hull(self, expr: Expr, part: _Part) -> Interval:
        y, s = part[self.argument], part[self.rest]
        return enclose(expr, part | {self.argument: Interval(min(y.lo, s.lo), max(y.hi, s.hi))}) or LINE


def _radius(x: Interval) -> arb:
    return max((x.hi - centre_of(x)).upper(), (centre_of(x) - x.lo).upper())


def _share(x: Interval, whole: Interval) -> float:
    return float(x.hi - x.lo) / float(whole.hi - whole.lo)
