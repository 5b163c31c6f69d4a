"""Takes equations apart into terms. SymPy handles each indexed statement once, and plain Python reads its rows."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import sympy
from flint import fmpq

from dae2sco.language.expressions import Der, Expr, Positions, Ref, Steady, Table, Total, gather
from dae2sco.language.model import Model
from dae2sco.proof.algebra import ONE, ZERO, Form, Monomial, sums

# the coefficient of each variable by its position, of each derivative by `rate`, and of `CONSTANT`
Affine = dict[int, Form]

CONSTANT = -1


def rate(position: int) -> int:
    """The key in an `Affine` of the derivative of the state at a position. It is its own inverse."""
    return -2 - position


def quotient(first: Form, second: Form) -> Form | None:
    """`first / second`, where the divisor or the result is a single monomial."""
    if not first or not second:
        return ZERO if second else None
    divisor = min(second.terms)
    inverse = Form({tuple((factor, -power) for factor, power in divisor): 1 / second.terms[divisor]})
    if len(second.terms) == 1:
        return first * inverse
    candidates = (Form({key: number}) * inverse for key, number in first.terms.items())
    return next((candidate for candidate in candidates if candidate * second == first), None)


def accumulate(row: dict[Any, Form], key: Any, coefficient: Form) -> None:
    """Adds to one coefficient of `row`, which keeps no zeros."""
    if total := row.get(key, ZERO) + coefficient:
        row[key] = total
    else:
        row.pop(key, None)


def degree(expr: Expr, of_symbol: Callable[[Expr], int]) -> float:
    """The degree of `expr` as a polynomial, given that of each symbol; infinite if it is no polynomial in them."""
    if isinstance(expr, Total):
        return degree(expr.body, of_symbol)
    if not expr.args:
        return of_symbol(expr)
    parts = [degree(part, of_symbol) for part in expr.args]
    if expr.is_Add or expr.is_Mul or not any(parts):
        return sum(parts) if expr.is_Mul else max(parts)
    return parts[0] * int(expr.exp) if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0 else math.inf


@dataclass(frozen=True, eq=False)
class Term:
    """A term of a sum: row j of the constant `coefficient` times `factor` is added to row `owner[j]`."""

    owner: Positions
    coefficient: Expr
    factor: Expr


class Reader:
    """Reads the expressions of one model, once their lets are inlined.

    Consts are read exactly. `factors[k]` is the expression and the row that a polynomial's factor k stands for: an
    element of a param, decision, input or steady value, pi, or a function of those and of numbers.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.factors: list[tuple[Expr, int]] = []
        self._known: dict[Hashable, Form] = {}
        self._elements: dict[tuple[type, str], list[Form]] = {}

    def moves(self, expr: Expr) -> bool:
        """Whether `expr` holds a state, an algebraic variable or a derivative."""
        return any(
            self.moves(atom.body) if isinstance(atom, Total) else self._is_variable(atom) for atom in expr.free_symbols
        )

    def _is_variable(self, atom: Expr) -> bool:
        return type(atom) in (Ref, Der) and atom.target in self.model.offsets

    def terms(self, expr: Expr, size: int) -> list[Term]:
        """Splits `expr` into terms, in each of which the factor is 1, one variable, one derivative, or nonlinear."""
        return list(self._terms(expr, np.arange(size), sympy.S.One))

    def _terms(self, expr: Expr, owner: Positions, coefficient: Expr) -> Iterator[Term]:
        if not self.moves(expr):
            yield Term(owner, coefficient * expr, sympy.S.One)
        elif expr.is_Add:
            for part in expr.args:
                yield from self._terms(part, owner, coefficient)
        elif isinstance(expr, Total):
            yield from self._terms(expr.body, owner[expr.owner], gather(coefficient, expr.owner))
        elif expr.is_Mul and (still := [part for part in expr.args if not self.moves(part)]):
            moving = sympy.Mul(*(part for part in expr.args if part not in still))
            yield from self._terms(moving, owner, sympy.Mul(coefficient, *still))
        else:
            yield Term(owner, coefficient, expr)

    def is_affine(self, expr: Expr) -> bool:
        if not self.moves(expr) or self._is_variable(expr):
            return True
        if isinstance(expr, Total):
            return self.is_affine(expr.body)
        linear = expr.is_Add or (expr.is_Mul and sum(map(self.moves, expr.args)) == 1)
        return linear and all(map(self.is_affine, expr.args))

    def split(self, expr: Expr, size: int) -> tuple[list[Affine], list[Term]]:
        """The affine part of each row, and the terms that are left."""
        rows: list[Affine] = [{} for _ in range(size)]
        others = []
        for term in self.terms(expr, size):
            if term.factor == 1:
                keys = np.full(len(term.owner), CONSTANT)
            elif self._is_variable(term.factor):
                keys = self.model.offsets[term.factor.target] + term.factor.index
                keys = rate(0) - keys if isinstance(term.factor, Der) else keys
            else:
                others.append(term)
                continue
            coefficients = self.polynomials(term.coefficient, len(keys))
            for row, key, coefficient in zip(term.owner.tolist(), keys.tolist(), coefficients, strict=True):
                accumulate(rows[row], key, coefficient)
        return rows, others

    def polynomials(self, expr: Expr, size: int) -> list[Form]:
        """Each row of an expression that holds no state or algebraic variable, as a polynomial of `factors`."""
        if expr.is_Rational:
            return [ONE if expr == 1 else Form.of(fmpq(int(expr.p), int(expr.q)))] * size
        if isinstance(expr, Table):
            return list(map(Form.of, expr.numbers.exact))
        if isinstance(expr, Ref):
            elements = self._declared(expr)
            return [elements[position] for position in expr.index.tolist()]
        if isinstance(expr, Total):
            return sums(self.polynomials(expr.body, len(expr.owner)), expr.owner.tolist(), size)
        parts = list(zip(*(self.polynomials(part, size) for part in expr.args), strict=True)) or [()] * size
        if expr.is_Add or expr.is_Mul:
            return [reduce(add if expr.is_Add else mul, row) for row in parts]
        if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= 16:
            return [self._power(expr, row, arguments[0]) for row, arguments in enumerate(parts)]
        return [self._factor((expr.func, *arguments), expr, row) for row, arguments in enumerate(parts)]

    def _power(self, expr: Expr, row: int, base: Form) -> Form:
        power = int(expr.exp)
        if len(base.terms) > 1 and (power < 0 or len(base.terms) ** power > 4096):
            base = self._factor(base, expr.base, row)
        if power < 0:
            base = quotient(ONE, base) or self._factor("undefined", expr, row)
        return reduce(mul, [base] * abs(power))

    def _declared(self, ref: Ref) -> list[Form]:
        kind, item = Steady if isinstance(ref, Steady) else Ref, self.model.declarations[ref.target]
        if (kind, item.name) not in self._elements:
            whole = kind(item.name, range(len(item.domain)))
            self._elements[kind, item.name] = (
                self.polynomials(item.definition, len(item.domain))
                if item.is_number
                else [self._factor((kind, item.name, row), whole, row) for row in range(len(item.domain))]
            )
        return self._elements[kind, item.name]

    def _factor(self, key: Hashable, expr: Expr, row: int) -> Form:
        if key not in self._known:
            self._known[key] = Form({((len(self.factors), 1),): fmpq(1)})
            self.factors.append((expr, row))
        return self._known[key]

    def indexed(self, column: Sequence[Form]) -> list[tuple[list[int], list[fmpq], Expr]]:
        """Packs a list of polynomials into a few indexed expressions, as (rows, numbers, expression).

        Entry `rows[j]` of the list gets `numbers[j]` times row j of the expression added to it.
        """
        groups: dict[tuple[tuple[Expr, int], ...], list[tuple[int, fmpq, Monomial]]] = {}
        for row, polynomial in enumerate(column):
            for monomial, number in polynomial.terms.items():
                pattern = tuple((self.factors[factor][0], power) for factor, power in monomial)
                groups.setdefault(pattern, []).append((row, number, monomial))
        parts = []
        for pattern, members in groups.items():
            rows, numbers, monomials = zip(*members, strict=True)
            factors = (
                gather(expr, [self.factors[monomial[place][0]][1] for monomial in monomials]) ** power
                for place, (expr, power) in enumerate(pattern)
            )
            parts.append((list(rows), list(numbers), sympy.Mul(*factors)))
        return parts

    def element(self, position: int) -> str:
        """The user's name for a state or an algebraic variable."""
        items = self.model.of_kind("state", "algebraic")
        item = [item for item in items if self.model.offsets[item.name] <= position][-1]
        return item.domain.label(item.name, position - self.model.offsets[item.name])
