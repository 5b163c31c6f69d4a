"""Algorithm 1: a system of elementary functions as a polynomial system with more variables.

`Substitution` makes each part of an equation that is not a polynomial an auxiliary variable, innermost first. Its
`Grain` says how much one auxiliary stands for. The polynomial certificates stop there: their V is a function of the
states alone, so they enclose each auxiliary and never need its rate.
`recast` goes on to those rates. The chain rule may call for further auxiliaries; that ends, because the language's
functions are closed under differentiation.
Source: Li and Turitsyn, section "Quasi-polynomial Systems".
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import sympy

from dae2sco.dynamics.explicit import Explicit
from dae2sco.language.expressions import Expr, atoms
from dae2sco.proof.functions import S

_HIGHEST_ROOT = 12  # The polynomial identity of a higher root has too high a degree to be of use.


class Grain(Enum):
    """How much of an expression one auxiliary variable stands for."""

    OPERATION = auto()
    """One elementary function or power, as in the paper. Only then are the auxiliaries' rates polynomials too."""

    FUNCTION = auto()
    """All the factors of a term that depend on one variable alone, however deeply they are nested.

    One enclosure of them is tighter than a chain of enclosures, and keeps the equations' degree low.
    """


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """An auxiliary variable: `symbol` is `function` at `argument`, which is a polynomial of earlier variables."""

    symbol: Expr
    function: Expr
    argument: Expr

    @property
    def is_elementary(self) -> bool:
        """Whether the function is a single operation on its argument."""
        first, *others = self.function.args
        return bool(first == S and not any(other.has(S) for other in others))

    @property
    def definition(self) -> Expr:
        """The expression that the variable stands for. SymPy is kept from rewriting a single operation."""
        if self.is_elementary:
            return self.function.func(self.argument, *self.function.args[1:], evaluate=False)
        return self.function.xreplace({S: self.argument})

    @cached_property
    def numeric(self) -> Callable[[Any], Any]:
        """Evaluates the function and its slope on arrays. The function must hold no symbol but its argument."""
        return sympy.lambdify(S, [self.function, self.function.diff(S)], [np])  # type: ignore[no-any-return]


class Substitution:
    """Makes expressions polynomial, with one auxiliary for each distinct part that is not.

    The auxiliaries take their `names` in turn. Every symbol is a variable, except the `coefficients`.
    """

    def __init__(self, names: Iterable[str], coefficients: Container[Expr] = ()) -> None:
        self.auxiliaries: list[Auxiliary] = []
        self._names, self._coefficients = iter(names), coefficients
        self._symbols: dict[tuple[Expr, Expr], Expr] = {}

    def variables(self, expr: Expr) -> tuple[Expr, ...]:
        """The symbols of `expr` that are not coefficients."""
        return tuple(atom for atom in atoms(expr) if atom not in self._coefficients)

    def polynomial(self, expr: Expr, grain: Grain) -> Expr:
        """`expr` as a polynomial of its variables and the auxiliaries."""
        variables = self.variables(expr)
        if not variables or expr.is_polynomial(*variables):
            return expr
        if expr.is_Add:
            return sympy.Add(*(self.polynomial(term, grain) for term in expr.args))
        if grain is Grain.FUNCTION and len(variables) == 1:
            factor, function = expr.as_independent(*variables, as_Add=False)
            return factor * self.auxiliary(function.xreplace({variables[0]: S}), variables[0])
        if expr.is_Mul:
            factors = self._gathered(expr.args) if grain is Grain.FUNCTION else expr.args
            return sympy.Mul(*(self.polynomial(factor, grain) for factor in factors))
        if expr.is_Pow and self.variables(expr.exp):
            return self.auxiliary(sympy.exp(S), self.polynomial(expr.exp * sympy.log(expr.base), grain))
        inner = self.polynomial(expr.args[0], grain)
        if expr.is_Pow and (grain is Grain.OPERATION or is_polynomial_step(expr)):
            return self.power(inner, expr.exp)
        return self.auxiliary(expr.func(S, *expr.args[1:]), inner)

    def _gathered(self, factors: Sequence[Expr]) -> list[Expr]:
        """Multiplies together the factors that depend on the same single variable."""
        groups: dict[tuple[Expr, ...], list[Expr]] = {}
        for factor in factors:
            variables = self.variables(factor)
            groups.setdefault(variables if len(variables) == 1 else (factor, factor), []).append(factor)
        return [sympy.Mul(*group) for group in groups.values()]

    def power(self, base: Expr, exponent: Expr) -> Expr:
        """A constant power of a polynomial. A rational exponent is split into a whole part and one between 0 and 1."""
        if not self.variables(base):
            return base**exponent
        if not exponent.is_Rational:
            return self.auxiliary(S**exponent, base)
        whole = sympy.floor(exponent)
        root = 1 if whole == exponent else self.auxiliary(S ** (exponent - whole), base)
        return root * (base**whole if whole >= 0 else self.auxiliary(1 / S, base) ** -whole)

    def auxiliary(self, function: Expr, argument: Expr) -> Expr:
        """The symbol for a function of `S` at a polynomial, which is added if it is new."""
        if (function, argument) not in self._symbols:
            symbol = self._symbols[function, argument] = sympy.Symbol(next(self._names))
            self.auxiliaries.append(Auxiliary(symbol, function, argument))
        return self._symbols[function, argument]


def is_polynomial_step(expr: Expr) -> bool:
    """Whether the outermost operation takes polynomials to a polynomial."""
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer and expr.exp > 0))


def restored(expr: Expr, auxiliaries: Sequence[Auxiliary]) -> Expr:
    """`expr` with each auxiliary replaced by what it stands for."""
    for item in reversed(auxiliaries):
        expr = expr.xreplace({item.symbol: item.function.xreplace({S: item.argument})})
    return expr


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores as set it apart."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True, eq=False)
class AuxiliaryState(Auxiliary):
    """An auxiliary variable with a differential equation of its own."""

    rate: Expr


@dataclass(frozen=True, eq=False)
class Recast:
    """`rates` are those of `Explicit.states`. They, `constraints` and `identities` are polynomials.

    `constraints` are the algebraic equations that could not be eliminated, and `identities` follow from the
    auxiliaries' definitions. Both are zero along every trajectory.
    """

    auxiliaries: tuple[AuxiliaryState, ...]
    rates: tuple[Expr, ...]
    constraints: tuple[Expr, ...]
    identities: tuple[Expr, ...]

    def restored(self, expr: Expr) -> Expr:
        """`expr` with each auxiliary replaced by what it stands for."""
        return restored(expr, self.auxiliaries)


def recast(explicit: Explicit, grain: Grain = Grain.OPERATION) -> Recast:
    """The closed polynomial form of a system. What is constant in time stays as a coefficient.

    The equations are substituted at the `grain`, and whatever the chain rule adds operation by operation.
    """
    symbols = {atom for row in (*explicit.rates, *explicit.constraints) for atom in atoms(row)}
    names = (unused_name(f"y{k}", explicit.model.declarations) for k in count(1))
    substitution = Substitution(names, symbols - {*explicit.states, *explicit.algebraic})
    rates = tuple(substitution.polynomial(rate, grain) for rate in explicit.rates)
    constraints = tuple(substitution.polynomial(constraint, grain) for constraint in explicit.constraints)
    chain = _ChainRule(explicit, substitution, rates)
    states: list[AuxiliaryState] = []
    while len(states) < len(substitution.auxiliaries):
        item = substitution.auxiliaries[len(states)]
        states.append(AuxiliaryState(item.symbol, item.function, item.argument, chain.rate(item.symbol)))
    return Recast(tuple(states), rates, constraints, tuple(_identities(states)))


class _ChainRule:
    """The rate of each variable as a polynomial, from the `rates` of the states."""

    def __init__(self, explicit: Explicit, substitution: Substitution, rates: Sequence[Expr]) -> None:
        self.explicit, self.substitution = explicit, substitution
        self.rates = dict(zip(explicit.states, rates, strict=True))

    def rate(self, symbol: Expr) -> Expr:
        if symbol in self.explicit.algebraic:
            return self._algebraic_rates[symbol]
        if symbol not in self.rates:
            item = next(item for item in self.substitution.auxiliaries if item.symbol == symbol)
            self.rates[symbol] = self._slope(item) * self._derivative(item.argument)
        return self.rates[symbol]

    def _derivative(self, polynomial: Expr) -> Expr:
        return sympy.Add(*(polynomial.diff(x) * self.rate(x) for x in self.substitution.variables(polynomial)))

    def _polynomial(self, expr: Expr) -> Expr:
        return self.substitution.polynomial(expr, Grain.OPERATION)

    def _inverse(self, polynomial: Expr) -> Expr:
        return self.substitution.power(polynomial, sympy.S.NegativeOne)

    def _slope(self, item: Auxiliary) -> Expr:
        """The derivative of y = function(x), as a polynomial."""
        y, function, x = item.symbol, item.function, item.argument
        if not item.is_elementary:
            return self._polynomial(function.diff(S).xreplace({S: x}))
        if function.is_Pow:
            return -(y**2) if function.exp == -1 else function.exp * y * self._inverse(x)

        def in_auxiliaries(part: Expr) -> Expr:
            """Rewrites a part of the derivative as a polynomial, with an auxiliary variable for each function in it."""
            if part == S or not part.has(S):
                return part.xreplace({S: x})
            if is_polynomial_step(part):
                return part.func(*map(in_auxiliaries, part.args))
            return self.substitution.auxiliary(part.func(S, *part.args[1:]), in_auxiliaries(part.args[0]))

        return in_auxiliaries(function.diff(S))

    @cached_property
    def _algebraic_rates(self) -> dict[Expr, Expr]:
        """From 0 = g(x, z): z' = −adj(J) g_x x' / det J, where J = g_z."""
        explicit = self.explicit
        constraints = sympy.Matrix(explicit.constraints)
        jacobian = constraints.jacobian(explicit.algebraic).applyfunc(self._polynomial)
        drive = constraints.jacobian(explicit.states).applyfunc(self._polynomial)
        drive *= sympy.Matrix([self.rates[state] for state in explicit.states])
        inverse = self._inverse(jacobian.det(method="berkowitz"))
        return dict(zip(explicit.algebraic, -inverse * jacobian.adjugate(method="berkowitz") * drive, strict=True))


def _identities(auxiliaries: Sequence[Auxiliary]) -> Iterator[Expr]:
    symbols = {(item.function, item.argument): item.symbol for item in auxiliaries if item.is_elementary}
    for (function, x), y in symbols.items():
        if function.func is sympy.sin:
            yield y**2 + symbols[sympy.cos(S), x] ** 2 - 1
        elif function.func is sympy.sinh:
            yield symbols[sympy.cosh(S), x] ** 2 - y**2 - 1
        elif function.is_Pow and function.exp.is_Rational and function.exp.q <= _HIGHEST_ROOT:
            p, q = function.exp.p, function.exp.q
            yield y**q - x**p if p > 0 else y**q * x**-p - 1
