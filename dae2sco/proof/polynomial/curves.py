"""Bounds for a function of one argument on a range: of its values, and of the error of a polynomial fitted to it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import add, mul
from typing import Any

import sympy
from flint import arb, arb_series, fmpq

from dae2sco.language.expressions import Expr
from dae2sco.proof.boxes import branch_and_bound, enclose, exactly
from dae2sco.proof.functions import RULES, S
from dae2sco.proof.matrices import Range
from dae2sco.proof.precision import own_precision

_TERMS = 7
_MOST_PARTS = 600
BITS = 128


def span(expr: Expr, box: dict[Expr, Range]) -> Range | None:
    """A finite range that holds `expr` on the box, if it is shown to be defined there."""
    with own_precision(BITS):
        values = enclose(expr, box)
    if values is None or not (values.lo.is_finite() and values.hi.is_finite()):
        return None
    return exactly(values.lo), exactly(values.hi)


def image(function: Expr, ends: Range, parts: int = 32) -> Range | None:
    """A range that holds a function of `S` between two ends. It is found part by part, which is tighter than `span`."""
    low, high = ends
    cuts = [low + (high - low) * k / parts for k in range(parts + 1)]
    found = [span(function, {S: (cuts[k], cuts[k + 1])}) for k in range(parts)]
    known = [part for part in found if part is not None]
    return (min(part[0] for part in known), max(part[1] for part in known)) if len(known) == parts else None


def follows_slope(function: Expr, ends: Range, polynomial: Sequence[fmpq], error: fmpq) -> bool:
    """Whether h(centre + half·t) − polynomial(t) is smooth for |t| ≤ 1, with a slope of at most `error` in size.

    On each part of the range, the slope is bounded by Taylor's theorem about the middle, with Lagrange's remainder.
    """
    centre, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2

    def coefficients(at: arb) -> list[arb]:
        t = arb_series([at, 1], prec=_TERMS)
        fitted = reduce(lambda total, number: total * t + arb(number), reversed(polynomial), t * 0)
        gap = _series(function, t * arb(half) + arb(centre)) - fitted
        if gap.prec < _TERMS:  # The terms past the end of a shortened series are unknown, and not zero.
            raise ArithmeticError
        return [gap[power] for power in range(_TERMS)]

    def split(part: tuple[float, float]) -> list[tuple[float, float]] | None:
        middle, radius = part
        with suppress(ArithmeticError):
            terms = [*coefficients(arb(middle))[:-1], coefficients(arb(middle, radius))[-1]]
            if abs(terms[1]) > arb(error):
                return None
            if sum(k * abs(terms[k]) * arb(radius) ** (k - 1) for k in range(1, _TERMS)) <= arb(error):
                return []
        return None if radius < 1e-9 else [(middle - radius / 2, radius / 2), (middle + radius / 2, radius / 2)]

    with own_precision(BITS):
        return branch_and_bound((0.0, 1.0), split, _MOST_PARTS)


def _series(expr: Expr, argument: Any) -> Any:
    """The Taylor series of an expression, or `ArithmeticError` where it may not be analytic."""
    parts = [_series(part, argument) for part in expr.args]
    if expr == S:
        result = argument
    elif expr.is_Rational:
        result = arb_series([arb(fmpq(int(expr.p), int(expr.q)))], prec=_TERMS)
    elif expr in (sympy.pi, sympy.E):
        result = arb_series([arb.pi() if expr is sympy.pi else arb(1).exp()], prec=_TERMS)
    elif expr.is_Add or expr.is_Mul:
        result = reduce(add if expr.is_Add else mul, parts)
    elif expr.is_Pow and expr.exp.is_Integer and 0 < abs(expr.exp) <= 64:
        result = reduce(mul, [parts[0] if expr.exp > 0 else 1 / _nonzero(parts[0])] * abs(int(expr.exp)))
    elif expr.is_Pow:
        result = (parts[1] * _called("log", parts[0])).exp()
    else:
        result = _called(type(expr).__name__, *parts)
    if not all(term.is_finite() for term in result.coeffs()):
        raise ArithmeticError
    return result


def _nonzero(x: Any) -> Any:
    if not (x[0] > 0 or x[0] < 0):
        raise ArithmeticError
    return x


def _called(name: str, x: Any) -> Any:
    if name not in RULES:
        raise ValueError(f"the checker has no Taylor series for {name}")
    rule = RULES[name]
    if rule.series is not None:
        return _series(rule.series, x)
    if rule.edge is not None and not _series(rule.edge, x)[0] > 0:
        raise ArithmeticError
    return getattr(x, name)()
