"""Equations taken apart: SymPy sorts an indexed expression into terms, and plain Python reads their rows."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy
from flint import fmpq

from dae2sco.language.expressions import Der, Expr, Positions, Ref, Steady, Table, Total, gather
from dae2sco.language.model import Model

Monomial = tuple[tuple[int, int], ...]  # pairs of a factor's number in `Reader.factors` and its power, in order
Polynomial = dict[Monomial, fmpq]  # of quantities that do not move; never changed in place
Affine = dict[int, Polynomial]  # coefficients by position (see `Model.offsets`), `rate(position)` or `CONSTANT`

CONSTANT = -1
ONE: Polynomial = {(): fmpq(1)}


def rate(position: int) -> int:
    """The key of a state's derivative in an `Affine`, and the other way round."""
    return -2 - position


def plus(first: Polynomial, second: Polynomial) -> Polynomial:
    if not first or not second:
        return first or second
    both = first | {key: first[key] + number if key in first else number for key, number in second.items()}
    return {key: number for key, number in both.items() if number}


def scaled(polynomial: Polynomial, factor: fmpq | int) -> Polynomial:
    return {key: number * factor for key, number in polynomial.items()} if factor else {}


def _merged(first: Monomial, second: Monomial) -> Monomial:
    if not first or not second:
        return first or second
    powers = dict(first)
    powers.update([(factor, powers.get(factor, 0) + power) for factor, power in second])
    return tuple(sorted(item for item in powers.items() if item[1]))


def times(first: Polynomial, second: Polynomial) -> Polynomial:
    if first is ONE or second is ONE:
        return second if first is ONE else first
    parts = ({_merged(left, right): a * b for right, b in second.items()} for left, a in first.items())
    return reduce(plus, parts, {})


def quotient(first: Polynomial, second: Polynomial) -> Polynomial | None:
    """`first / second`, where the divisor or the result is a single monomial."""
    if not first or not second:
        return {} if second else None
    divisor = min(second)
    inverse = {tuple((factor, -power) for factor, power in divisor): 1 / second[divisor]}
    if len(second) == 1:
        return times(first, inverse)
    candidates = (times({key: number}, inverse) for key, number in first.items())
    return next((candidate for candidate in candidates if times(candidate, second) == first), None)


def frozen(polynomial: Polynomial) -> Hashable:
    """A key that equal polynomials share."""
    return tuple(sorted((key, int(number.p), int(number.q)) for key, number in polynomial.items()))


def accumulate(row: Affine, key: int, polynomial: Polynomial) -> None:
    """Add to one coefficient of `row`, which keeps no zeros."""
    if total := plus(row.get(key, {}), polynomial):
        row[key] = total
    else:
        row.pop(key, None)


@dataclass(frozen=True, eq=False)
class Term:
    """Row j of `coefficient * factor` is added to row `owner[j]` of a sum. The coefficient does not move."""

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
        self._known: dict[Hashable, Polynomial] = {}
        self._elements: dict[tuple[type, str], list[Polynomial]] = {}

    def moves(self, expr: Expr) -> bool:
        """Whether `expr` holds a state, an algebraic variable or a derivative."""
        return any(
            self.moves(atom.body) if isinstance(atom, Total) else self._is_variable(atom) for atom in expr.free_symbols
        )

    def _is_variable(self, atom: Expr) -> bool:
        return type(atom) in (Ref, Der) and atom.target in self.model.offsets

    def terms(self, expr: Expr, size: int) -> list[Term]:
        """`expr` as a sum of terms whose factors are 1, one variable, one derivative, or not affine."""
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

    def polynomials(self, expr: Expr, size: int) -> list[Polynomial]:
        """The rows of an expression that does not move."""
        if expr.is_Rational:
            return [ONE if expr == 1 else scaled(ONE, fmpq(int(expr.p), int(expr.q)))] * size
        if isinstance(expr, Table):
            return [{(): entry} if entry else {} for entry in expr.numbers.exact]
        if isinstance(expr, Ref):
            elements = self._declared(expr)
            return [elements[position] for position in expr.index.tolist()]
        if isinstance(expr, Total):
            rows: list[Polynomial] = [{} for _ in range(size)]
            for row, part in zip(expr.owner.tolist(), self.polynomials(expr.body, len(expr.owner)), strict=True):
                for key, number in part.items():
                    rows[row][key] = rows[row].get(key, 0) + number
            return [{key: number for key, number in row.items() if number} for row in rows]
        parts = list(zip(*(self.polynomials(part, size) for part in expr.args), strict=True)) or [()] * size
        if expr.is_Add or expr.is_Mul:
            return [reduce(plus if expr.is_Add else times, row) for row in parts]
        if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= 16:
            return [self._power(expr, row, arguments[0]) for row, arguments in enumerate(parts)]
        return [self._factor((expr.func, *map(frozen, arguments)), expr, row) for row, arguments in enumerate(parts)]

    def _power(self, expr: Expr, row: int, base: Polynomial) -> Polynomial:
        power = int(expr.exp)
        if len(base) > 1 and (power < 0 or len(base) ** power > 4096):
            base = self._factor(frozen(base), expr.base, row)
        if power < 0:
            base = quotient(ONE, base) or self._factor("undefined", expr, row)
        return reduce(times, [base] * abs(power))

    def _declared(self, ref: Ref) -> list[Polynomial]:
        kind, item = Steady if isinstance(ref, Steady) else Ref, self.model.declarations[ref.target]
        if (kind, item.name) not in self._elements:
            whole = kind(item.name, range(len(item.domain)))
            self._elements[kind, item.name] = (
                self.polynomials(item.definition, len(item.domain))
                if item.is_number
                else [self._factor((kind, item.name, row), whole, row) for row in range(len(item.domain))]
            )
        return self._elements[kind, item.name]

    def _factor(self, key: Hashable, expr: Expr, row: int) -> Polynomial:
        if key not in self._known:
            self._known[key] = {((len(self.factors), 1),): fmpq(1)}
            self.factors.append((expr, row))
        return self._known[key]

    def indexed(self, column: Sequence[Polynomial]) -> list[tuple[list[int], list[fmpq], Expr]]:
        """A column as a few indexed parts: row j of a part's numbers times its expression adds to its `rows[j]`."""
        groups: dict[tuple[tuple[Expr, int], ...], list[tuple[int, fmpq, Monomial]]] = {}
        for row, polynomial in enumerate(column):
            for monomial, number in polynomial.items():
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
