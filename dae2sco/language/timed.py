"""`always` constraints that use the time t. A limit may vary with t, but t may not multiply what is limited."""

from dataclasses import replace
from itertools import pairwise

from dae2sco.errors import InputError
from dae2sco.language.expressions import TIME, Expr, Ref, Total, leaves, references
from dae2sco.language.model import Model

_APART = "add the two, as in -band <= x - target <= band, where only the band and the target use t"


def with_timed_limits(model: Model) -> Model:
    """Marks the `always` constraints that hold the time, and puts them last."""
    found = []
    for item in model.always:
        margins = [model.guarded(high - low) for low, high in pairwise(item.sides)]
        if not all(_is_separable(model, margin) for margin in margins):
            cause = "here the time multiplies a variable or an input, or shares a function with one"
            raise InputError(cause, item.location, _APART)
        found.append(replace(item, timed=any(map(_has_time, margins))))
    return replace(model, always=tuple(sorted(found, key=lambda item: item.timed)))


def _has_time(expr: Expr) -> bool:
    return TIME in leaves(expr)


def _moves(model: Model, expr: Expr) -> bool:
    kinds = (model.declarations[ref.target].kind for ref in references(expr) if type(ref) is Ref)
    return any(kind in ("state", "algebraic", "input") for kind in kinds)


def _is_separable(model: Model, expr: Expr) -> bool:
    """Whether it is a sum of terms that each depend on the time or on the variables, but not on both."""
    if not (_has_time(expr) and _moves(model, expr)):
        return True
    if isinstance(expr, Total):
        return _is_separable(model, expr.body)
    varying = [part for part in expr.args if _has_time(part) or _moves(model, part)]
    return bool(expr.is_Add or (expr.is_Mul and len(varying) == 1)) and all(
        _is_separable(model, part) for part in varying
    )
