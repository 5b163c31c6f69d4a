"""Terms that some methods cannot take: corners, and functions for which the checker has no rule."""

from collections.abc import Callable, Iterator

from dae2sco.dynamics.terms import Reader
from dae2sco.errors import Location, UncertifiedError
from dae2sco.language.corners import CORNERS
from dae2sco.language.expressions import Expr, Total
from dae2sco.language.model import Model
from dae2sco.language.scalars import spelled
from dae2sco.proof.functions import has_no_rule


def require_smooth(model: Model) -> None:
    """Raises `UncertifiedError` with the first term that has a corner. For methods that differentiate the equations."""
    require_rules(model)
    moves = Reader(model).moves
    for corner, location in _terms(model, lambda part: part.func in CORNERS.values() and moves(part)):
        shown = spelled(model, corner)
        shown = shown if len(shown) < 25 else f"a limiter or table that line {location.line} uses"
        raise UncertifiedError(f"{shown} has a corner", location, "the methods lure, popov and local take limiters")


def require_rules(model: Model) -> None:
    """Raises `UncertifiedError` with the first term whose function is missing from `proof.functions.RULES`."""
    for term, location in _terms(model, has_no_rule):
        raise UncertifiedError(f"this method cannot bound {spelled(model, term)}", location, "try --method local")


def _terms(model: Model, test: Callable[[Expr], bool]) -> Iterator[tuple[Expr, Location]]:
    """The parts of the equations, and of a given V, that pass a test."""

    def parts(expr: Expr) -> Iterator[Expr]:
        if test(expr):
            yield expr
        for part in [expr.body] if isinstance(expr, Total) else expr.args:
            yield from parts(part)

    places = [(item.residual, item.location) for item in model.equations]
    places += [(model.lyapunov.expression, model.lyapunov.location)] if model.lyapunov else []
    return ((part, location) for expr, location in places for part in parts(model.inline(expr)))
