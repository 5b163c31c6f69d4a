"""Finds the potential of a force function g, and the ranges on which g rises and then falls."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import sympy

from dae2sco.certificates.bracket import narrowed
from dae2sco.certificates.rounding import short
from dae2sco.language.expressions import Expr
from dae2sco.proof.boxes import proves_at_least, proves_joined_at_least
from dae2sco.proof.functions import RULES, S
from dae2sco.runtime.model.numeric import Array

_MOST_OPERATIONS = 60
_DISTANCES = np.geomspace(1e-15, 1e6, 8400)
_rounded = partial(short, digits=10)
_GAP = 1e-7  # The proved ranges stop this far short of a turning point of g, relative to their size.


def antiderivative(function: Expr) -> Expr | None:
    """An antiderivative in closed form, or None. It knows polynomials, h(u)·u' and partial fractions."""
    if function.is_Add:
        parts = [antiderivative(part) for part in function.args]
        return None if None in parts else sympy.Add(*parts)
    if not function.has(S):
        return function * S
    if sympy.count_ops(function) > _MOST_OPERATIONS:
        return None
    for factor in sympy.Mul.make_args(function):
        for inner, primitive in _substitutions(factor):
            share = sympy.cancel(function / factor / inner.diff(S)) if inner.has(S) else S
            if not share.has(S):
                return share * primitive
    rational = function.is_rational_function(S) and not function.is_polynomial(S)
    spread = sympy.apart(function, S) if rational else sympy.expand_mul(sympy.expand_multinomial(function))
    return antiderivative(spread) if spread.is_Add else None


def _substitutions(factor: Expr) -> list[tuple[Expr, Expr]]:
    """Ways to read a factor as h(u): pairs of u and an antiderivative of h at u."""
    base, exponent = factor.as_base_exp()
    ways = []
    if (rule := RULES.get(type(factor).__name__)) and rule.antiderivative is not None:
        ways.append((factor.args[0], rule.antiderivative.xreplace({S: factor.args[0]})))
    if not exponent.has(S):
        ways.append((base, sympy.log(base**2) / 2 if exponent == -1 else base ** (exponent + 1) / (exponent + 1)))
    return ways


@dataclass(frozen=True)
class Side:
    """One side of a range: going outwards, g is monotone up to `edge`, and may turn back from `turn` to `end`."""

    edge: float
    turn: float | None = None
    end: float | None = None


class Branches:
    """The ranges on which one function rises, found by sampling and cut back until they can be proved.

    A `strict` branch has a positive slope throughout and does not reach past its turning points.
    """

    def __init__(self, function: Expr, potential: Expr, strict: bool) -> None:
        self.function, self.potential, self.strict = function, potential, strict
        self.slope = function.diff(S)
        self._found: list[tuple[Side, Side]] = []
        self._near: dict[float, tuple[Side, Side] | None] = {}

    def near(self, point: float) -> tuple[Side, Side] | None:
        """Both sides of the range on which g rises that holds `point`, or else of the nearest such range."""
        if point not in self._near:
            start = self._rising_near(point)
            branch = next((b for b in self._found if start is not None and b[0].edge < start < b[1].edge), None)
            if branch is None and start is not None:
                lower, upper = self._side(start, -1), self._side(start, 1)
                if lower and upper:
                    branch = (lower, upper)
                    self._found.append(branch)
            self._near[point] = branch
        return self._near[point]

    @cached_property
    def _numeric(self) -> Callable[[Array], list[Array]]:
        return sympy.lambdify(S, [self.slope, self.function, self.potential], [np])  # type: ignore[no-any-return]

    def _slopes(self, points: Array) -> Array:
        """The slope at each point, and NaN outside the function's domain."""
        with np.errstate(all="ignore"):
            slopes, values, _ = self._numeric(points)
            return np.where(np.isnan(values + points), np.nan, slopes + 0 * points)

    def _rising_near(self, point: float) -> float | None:
        steps = np.concatenate([[0.0], _DISTANCES[_DISTANCES > 1e-3]])
        points = point + np.stack([steps, -steps], axis=1).reshape(-1)
        slopes = self._slopes(points)
        rising = np.flatnonzero((slopes > 0) & np.isfinite(slopes))
        return float(points[rising[0]]) if len(rising) else None

    def _last(self, start: float, outward: int, sign: int) -> float:
        """The last point from `start` at which the slope still has this sign; infinite if no sample changes it."""
        points = np.concatenate([[start], start + outward * _DISTANCES])
        least = 1e-6 * float(self._slopes(points[:1])[0]) if self.strict else 0.0
        for _ in range(6):
            wrong = np.flatnonzero(~(sign * self._slopes(points[1:]) >= least))
            if not len(wrong):
                return outward * math.inf
            points = np.linspace(points[wrong[0]], points[wrong[0] + 1], 200)
        return float(points[0])

    def _proves(self, expr: Expr, first: float, second: float, bound: float = 0.0) -> bool:
        with np.errstate(all="ignore"):
            if math.isfinite(second) and not np.isfinite(self._numeric(np.array([second]))[2]).all():
                return False  # The potential overflows at this end.
        box = {S: (min(first, second), max(first, second))}
        defined = all(proves_at_least(part, box, -math.inf, 200) for part in (self.function, self.potential))
        return defined and proves_joined_at_least(expr, box, bound, 1000)

    def _rises(self, start: float, edge: float) -> bool:
        return self._proves(self.slope, start, edge, 1e-200 if self.strict else 0.0)

    def _side(self, start: float, outward: int) -> Side | None:
        last = self._last(start, outward, 1)
        gap = outward * _GAP * max(abs(last - start), abs(last), 1e-12) if math.isfinite(last) else 0.0
        edge = _rounded(last - gap)
        if outward * (edge - start) > 0 and self._rises(start, edge):
            turns = gap and not self.strict
            return (turns and self._falling(edge, _rounded(last + gap), outward)) or Side(edge)
        # A proof that fails is slow, so a binary search first finds the order of magnitude of the range.
        reach = outward * min(abs(last - start), 2048 * max(1.0, abs(start)))
        ends = [_rounded(start + reach / 2**halvings) for halvings in range(41)]
        first = bisect_left(ends, True, lo=1, key=lambda end: self._rises(start, end))
        if first == len(ends):
            return None
        rises, bracket = partial(self._rises, start), (ends[first], ends[first - 1])
        proved, _ = narrowed(rises, *bracket, steps=7, middle=lambda good, bad: _rounded((good + bad) / 2))
        return Side(proved) if outward * (proved - start) > 0 else None

    def _falling(self, edge: float, turn: float, outward: int) -> Side | None:
        if not self._proves(-outward * self.slope.diff(S), edge, turn):
            return None
        reach = min(abs(self._last(turn, outward, -1) - turn), 64 * max(1.0, abs(turn)))
        for share in (1 - 1e-6, 0.9, 0.5, 0.25, 0.1, 0.01):
            end = _rounded(turn + outward * reach * share)
            if outward * (end - turn) > 0 and self._proves(-self.slope, turn, end):
                return Side(edge, turn, end)
        return None
