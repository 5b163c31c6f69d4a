"""Arithmetic on the expressions that are being read.

SymPy simplifies as it builds, which can take very long or give a function that the language lacks. Each operation here
prevents that, and computes the exact value of a result that is constant.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from dae2sco.language import constants, limits
from dae2sco.language.constants import Numbers, Values
from dae2sco.language.corners import CORNERS
from dae2sco.language.expressions import CALLS, FUNCTIONS, Expr, Positions, Table, Total, gather

NUMERIC = {name: getattr(np, f"arc{name[1:]}" if name.startswith("a") else name) for name in FUNCTIONS | CORNERS}
NUMERIC |= {"defined": np.zeros_like, "pow": np.power}
_ALLOWED: Any = (sympy.Add, sympy.Mul, sympy.Pow, *(function for name, function in CALLS.items() if name != "sqrt"))
_LARGEST_ROOT = 64  # SymPy factorises under a root, at a cost that grows exponentially with the root's digits


class RefusalError(Exception):
    """An operation has no acceptable result, perhaps in one `row` only. The caller adds the place in the text."""

    def __init__(self, cause: str, hint: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.hint, self.row = cause, hint, row


class Use(NamedTuple):
    """One quantity that a term depends on, and the text through which it does."""

    name: str
    node: Any


@dataclass(frozen=True, eq=False)
class Lowered:
    """A piece of the model's text, translated ("lowered") to SymPy.

    `expr` refers to lets by name, and `full` has them written out. A constant also has its `numbers`, one for each row.
    """

    expr: Expr
    full: Expr
    numbers: Numbers | None = None
    uses: Mapping[str, Use] = field(default_factory=dict)  # by kind of declaration, "der", "steady" or "time"

    @property
    def values(self) -> Values | None:
        """The numbers, rounded to doubles."""
        return None if self.numbers is None else self.numbers.doubles

    def rows(self, picked: Positions) -> "Lowered":
        """The term whose row k is row `picked[k]` of this one."""
        full, numbers = gather(self.full, picked), None if self.numbers is None else self.numbers[picked]
        return Lowered(full if self.expr is self.full else gather(self.expr, picked), full, numbers, self.uses)


class Measure(NamedTuple):
    """The size of an expression. `degree` is the largest product of nested exponents."""

    operations: int
    depth: int
    degree: float


def number(value: Expr, size: int) -> Lowered:
    return Lowered(value, value, constants.value_of(value)[np.zeros(size, dtype=np.int64)])


def table(values: Numbers | Values) -> Lowered:
    """The term with these rational rows."""
    atom = Table(values)
    numbers = atom.numbers
    column = numbers.doubles if numbers.computed is None else numbers.computed
    expr = atom.rational(0) if len(column) and (column == column[0]).all() else atom
    return Lowered(expr, expr, numbers)


def assembled(parts: Sequence[tuple[Positions, Lowered]], size: int) -> Lowered:
    """The constant in which each part fills its own rows: a table of those that are rational, plus the others."""
    numbers = constants.placed([(rows, part.numbers) for rows, part in parts if part.numbers is not None], size)
    if numbers.rational.all():
        return table(numbers)
    known = np.flatnonzero(numbers.rational)
    terms = [table(constants.placed([(known, numbers[known])], size)).expr]
    for rows, part in parts:
        if len(others := np.flatnonzero(~numbers.rational[rows])):
            body = gather(part.full, others)
            terms.append(body if len(others) == size else Total(body, rows[others], size))
    expr = sympy.Add(*terms)
    return Lowered(expr, expr, numbers)


def evaluated(term: Lowered) -> Lowered:
    """A term whose rows are all rational as a table, and any other as it is."""
    if term.numbers is None or not term.numbers.rational.all():
        return term
    return replace(table(term.numbers), uses=term.uses)


def literal(text: str) -> Expr:
    """The exact value of a number as written."""
    if len(text) > limits.DIGITS:
        raise RefusalError(f"has more digits than the limit of {limits.DIGITS}", "round it")
    if not text.lower().partition("e")[0].strip("0."):
        return sympy.S.Zero
    if not 0 < float(text) < math.inf:
        raise RefusalError("is outside the range of numbers, 1e-323 to 1e308", "rescale the model")
    return sympy.Rational(Fraction(text))


def add(terms: Sequence[Lowered], size: int) -> Lowered:
    return _apply(sympy.Add, "add", terms, size)


def multiply(terms: Sequence[Lowered], size: int) -> Lowered:
    if sum(_bits(term.full.as_coeff_Mul()[0]) for term in terms) > 16 * limits.BITS:
        raise _long_number()
    return _apply(sympy.Mul, "multiply", terms, size)


def negate(term: Lowered) -> Lowered:
    numbers = None if term.numbers is None else constants.apply("negative", [term.numbers])
    return Lowered(-term.expr, -term.full, numbers, term.uses)


def power(base: Lowered, exponent: Lowered, size: int) -> Lowered:
    """`base ^ exponent`. A constant power that would be too long to work out stays as it is written."""
    if base.full is sympy.E:
        return replace(call("exp", [exponent], size), uses={**exponent.uses, **base.uses})
    if exponent.values is None:
        return _apply(sympy.Pow, "pow", (base, exponent), size)
    if base.numbers is not None and (exponent.values < 0).any():
        zero = np.flatnonzero((base.numbers.doubles == 0) & (exponent.values < 0))
        if row := next(([int(row)] for row in zero if base.numbers.exact[row] == 0), None):
            raise RefusalError("divides by zero", "change the divisor, or leave this case out with 'if'", *row)
    largest = abs(float(exponent.full)) if exponent.full.is_Rational else float(abs(exponent.values).max(initial=0))
    if base.values is not None and is_long_power(base.full, exponent.full, largest):
        return evaluated(call("pow", [base, exponent], size))
    if largest * measure(base.full).degree > limits.DEGREE or largest * _longest(base.full) > 64 * limits.BITS:
        raise _high_degree()
    coefficient = abs(base.full.as_coeff_Mul()[0])
    if exponent.full.is_Rational and exponent.full.q > _LARGEST_ROOT and coefficient not in (0, 1):
        rest = Lowered(base.full / coefficient, base.full / coefficient, None, base.uses)
        return multiply([power(number(coefficient, size), exponent, size), power(rest, exponent, size)], size)
    return _apply(sympy.Pow, "pow", (base, exponent), size)


def is_long_power(base: Expr, exponent: Expr, largest: float) -> bool:
    """Whether SymPy would take too long to work out a constant power, whose exponent is at most `largest` in size."""
    high_root = exponent.is_Rational and exponent.q > _LARGEST_ROOT
    return high_root or largest * measure(base).degree > limits.DEGREE or largest * _longest(base) > limits.BITS


def _longest(expr: Expr) -> int:
    return max(map(_bits, expr.atoms(sympy.Rational)), default=0)


def call(name: str, arguments: Sequence[Lowered], size: int) -> Lowered:
    if name == "exp":  # SymPy turns exp(c log a) into a^c
        for product in arguments[0].full.atoms(sympy.Mul):
            coefficient, rest = product.as_coeff_Mul()
            if isinstance(rest, sympy.log) and _hard_power(rest.args[0], coefficient):
                raise RefusalError("simplifies to a power that is too long to work out exactly", "write it with ^")
    result = _apply(CALLS[name], name, arguments, size)
    return evaluated(result) if name in CORNERS else result  # a constant has no corner that could stop a method


def rebuilt(expr: Expr, operands: Sequence[Lowered], size: int) -> Lowered:
    """The outermost operation of `expr`, applied to other operands."""
    if expr.is_Add or expr.is_Mul:
        return (add if expr.is_Add else multiply)(operands, size)
    return power(operands[0], operands[1], size) if expr.is_Pow else call(type(expr).__name__, operands, size)


def _hard_power(base: Expr, exponent: Expr) -> bool:
    coefficient = base.as_coeff_Mul()[0]
    return abs(coefficient) != 1 and (abs(exponent) * _bits(coefficient) > limits.BITS or exponent.q > 10_000)


def total(body: Lowered, owner: Positions, size: int) -> Lowered:
    """Row j of `body` added to row `owner[j]`."""
    if not len(owner):
        return replace(number(sympy.S.Zero, size), uses=body.uses)
    numbers = None if body.numbers is None else _finite(constants.combined("add", body.numbers, owner, size))
    expr = Total(body.expr, owner, size)
    return checked(Lowered(expr, expr if body.full is body.expr else Total(body.full, owner, size), numbers, body.uses))


def _apply(symbolic: Callable[..., Expr], name: str, terms: Sequence[Lowered], size: int) -> Lowered:
    known, numbers = [term.numbers for term in terms if term.numbers is not None], None
    if len(known) == len(terms):
        numbers = known[0] if len(known) == 1 and name not in CALLS else constants.apply(name, known)
        numbers = _finite(numbers, lambda row: NUMERIC.get(name, max)(*(each.doubles[row] for each in known)))
    check_length(sum(measure(term.full).operations for term in terms))
    full = symbolic(*(term.full for term in terms))
    plain = all(term.expr is term.full for term in terms)
    expr = full if plain else symbolic(*(term.expr for term in terms))
    uses = {kind: use for term in reversed(terms) for kind, use in term.uses.items()}
    return checked(Lowered(expr, full, numbers, uses), size)


def checked(term: Lowered, size: int = 0) -> Lowered:
    """`term`, if it is in the language and within the limits. A cotangent is rewritten, with the lets written out.

    If SymPy has simplified it to a rational, its `size` rows get that value.
    """
    try:
        extent = measure(term.full)
    except _CotangentError:
        full = term.full.replace(sympy.cot, lambda angle: sympy.cos(angle) / sympy.sin(angle))
        term, extent = replace(term, expr=full, full=full), measure(full)
    check_length(extent.operations)
    if extent.degree > limits.DEGREE:
        raise _high_degree()
    if extent.depth > limits.NESTING:
        cause = f"is nested deeper than the limit of {limits.NESTING} levels, with its lets written out"
        raise RefusalError(cause, "make some of the lets algebraic variables")
    if size and term.full.is_Rational and not (term.numbers and term.numbers.rational.all()):
        return replace(term, numbers=number(term.full, size).numbers)
    return term


def _finite(numbers: Numbers, in_doubles: Callable[[int], float] = lambda _: math.inf) -> Numbers:
    """The numbers, if each is finite. For one that is not, the same operation `in_doubles` tells the cause."""
    if (finite := np.isfinite(numbers.doubles)).all():
        return numbers
    row = int(finite.argmin())
    with np.errstate(all="ignore"):
        value = in_doubles(row) if np.isnan(numbers.doubles[row]) else math.inf
    if np.isnan(value):
        raise RefusalError("is not a number (NaN)", "an argument is outside the range of its function or power", row)
    if np.isfinite(value):
        cause = "has an argument that is too close to the edge of its range to tell whether it is defined"
        raise RefusalError(cause, "write the value that you mean", row)
    raise RefusalError("is infinite, or beyond the largest number, 1e308", "check its values, or rescale them", row)


class _CotangentError(RefusalError):
    """SymPy made tan(x + pi/2) into -cot(x)."""


@lru_cache(maxsize=1 << 16)
def measure(expr: Expr) -> Measure:
    """How large an expression is as a tree. Anything outside the language is refused."""
    if isinstance(expr, Total):
        body = measure(expr.body)
        return Measure(body.operations + 1, body.depth + 1, body.degree)
    if expr.is_Rational and _bits(expr) > limits.BITS:
        raise _long_number()
    if expr.is_Rational and abs(expr.p) >> 1023 >= 2 * expr.q:
        raise RefusalError("holds a number beyond the largest, 1e308", "rescale the model")
    if expr.is_Symbol or expr.is_Rational or expr in (sympy.pi, sympy.E):
        return Measure(1, 0, 1)
    if not isinstance(expr, _ALLOWED):
        kind = _CotangentError if isinstance(expr, sympy.cot) else RefusalError
        raise kind("has no finite real value", "look for a division by zero, or an argument out of range")
    parts = [measure(argument) for argument in expr.args]
    degree = max(part.degree for part in parts)
    if expr.is_Pow and expr.exp.is_Rational:
        degree *= max(1.0, abs(float(expr.exp)))
    return Measure(1 + sum(part.operations for part in parts), 1 + max(part.depth for part in parts), degree)


def _bits(rational: Expr) -> int:
    return max(rational.p.bit_length(), rational.q.bit_length()) - 1


def check_length(operations: int) -> None:
    if operations > limits.OPERATIONS:
        cause = f"has more operations than the limit of {limits.OPERATIONS:,}, with its lets written out"
        raise RefusalError(cause, "use sum( ) over a set, or make some of the lets algebraic variables")


def _long_number() -> RefusalError:
    return RefusalError(
        f"holds an exact number longer than the limit of {limits.BITS} bits", "declare its factors as consts"
    )


def _high_degree() -> RefusalError:
    return RefusalError(f"is too high a power: the limit is {limits.DEGREE:,}", "use a smaller exponent")
