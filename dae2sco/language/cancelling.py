"""Keeps the domain that simplification would forget: sqrt(h)^2 is h only where the root is defined.

An operation that cancels such a term adds `defined(term)` to its result. That is zero, or undefined where the term is.
"""

from collections.abc import Sequence
from functools import lru_cache

import sympy

from dae2sco.kernel import operations
from dae2sco.language import arithmetic
from dae2sco.language.arithmetic import Lowered
from dae2sco.language.expressions import Expr, Total, defined

PARTIAL = tuple(getattr(sympy, name) for name in operations.PARTIAL if name != "sqrt")  # a root is a power


def with_domain(result: Lowered, operands: Sequence[Lowered]) -> Lowered:
    """`result`, defined only where all its `operands` are."""
    before = {
        condition: term
        for operand in operands
        if operand.numbers is None
        for condition, term in _conditions(operand.full)
    }
    after = {condition for condition, _ in _conditions(result.full)} if before else set()
    if not (lost := [term for condition, term in before.items() if condition not in after]):
        return result
    guard = sympy.Add(*map(defined, dict.fromkeys(lost)))
    return arithmetic.checked(Lowered(result.expr + guard, result.full + guard, None, result.uses))


@lru_cache(maxsize=1 << 16)
def _conditions(expr: Expr) -> tuple[tuple[tuple[object, Expr], Expr], ...]:
    """Each condition under which `expr` is defined, with a term that needs it."""
    if isinstance(expr, Total):
        return (((Total, expr), expr),) if _conditions(expr.body) else ()
    found = dict(pair for part in expr.args for pair in _conditions(part))
    if isinstance(expr, PARTIAL) and not expr.is_number:
        found[expr.func, expr.args[0]] = expr
    elif expr.is_Pow and not expr.base.is_number:
        exponent = None if expr.exp.is_Rational else expr.exp  # its value decides which bases are allowed
        if not (expr.exp.is_Integer or _is_square(expr.base)):
            found[("negative", exponent), expr.base] = expr
        if not expr.exp.is_nonnegative:
            found[("zero", exponent), expr.base] = expr
    return tuple(found.items())


def _is_square(expr: Expr) -> bool:
    """Whether it is made of squares and positive numbers, and so is never negative."""
    if expr.is_Add or expr.is_Mul:
        return all(map(_is_square, expr.args))
    return bool(expr.is_positive if expr.is_number else expr.is_Pow and expr.exp.is_even)
