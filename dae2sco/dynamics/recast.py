"""Algorithm 1: a system of elementary functions as a polynomial system with more variables.

Each part of an equation that is not a polynomial becomes an auxiliary variable, innermost first. The chain rule gives
its rate, which may call for further auxiliaries; that ends, because the language's functions are closed under
differentiation. What is constant in time stays as a coefficient.
Source: Li and Turitsyn, section "Quasi-polynomial Systems".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy

from dae2sco.dynamics.explicit import Explicit
from dae2sco.language.expressions import Expr, atoms

_HIGHEST_ROOT = 12  # beyond it, the identity of a root has too high a degree to be of use
_HALF = sympy.Rational(1, 2)


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """`symbol` stands for `definition`: one function of polynomials in the states and earlier auxiliaries."""

    symbol: Expr
    definition: Expr
    rate: Expr


@dataclass(frozen=True, eq=False)
class Recast:
    """`rates` are those of `Explicit.states`. They, `constraints` and `identities` are polynomials.

    `constraints` are the algebraic equations that could not be eliminated, and `identities` follow from the
    auxiliaries' definitions. Both are zero along every trajectory.
    """

    auxiliaries: tuple[Auxiliary, ...]
    rates: tuple[Expr, ...]
    constraints: tuple[Expr, ...]
    identities: tuple[Expr, ...]

    def restored(self, expr: Expr) -> Expr:
        """`expr` with each auxiliary replaced by what it stands for."""
        for auxiliary in reversed(self.auxiliaries):
            expr = expr.xreplace({auxiliary.symbol: auxiliary.definition})
        return expr


def recast(explicit: Explicit) -> Recast:
    """The polynomial form of a system, with one auxiliary for each distinct part that is not a polynomial."""
    lifting = _Lifting(explicit)
    while waiting := [symbol for symbol in lifting.definitions if symbol not in lifting.rates]:
        lifting.rate(waiting[0])
    return Recast(
        tuple(Auxiliary(symbol, part, lifting.rates[symbol]) for symbol, part in lifting.definitions.items()),
        tuple(lifting.rates[state] for state in explicit.states),
        lifting.constraints,
        tuple(lifting.identities()),
    )


class _Lifting:
    def __init__(self, explicit: Explicit) -> None:
        self.explicit = explicit
        self.moving = {*explicit.states, *explicit.algebraic}
        self.symbols: dict[Expr, Expr] = {}
        self.definitions: dict[Expr, Expr] = {}
        self.rates = dict(zip(explicit.states, map(self.polynomial, explicit.rates), strict=True))
        self.constraints = tuple(map(self.polynomial, explicit.constraints))

    def polynomial(self, expr: Expr) -> Expr:
        if expr.is_Atom or not expr.free_symbols & self.moving:
            return expr
        parts = [self.polynomial(part) for part in expr.args]
        if expr.is_Add or expr.is_Mul:
            return expr.func(*parts)
        return self._power(*parts) if expr.is_Pow else self._named(expr.func(*parts, evaluate=False))

    def _named(self, definition: Expr) -> Expr:
        if definition not in self.symbols:
            name = f"y{len(self.symbols) + 1}"
            while name in self.explicit.model.declarations:
                name += "_"
            symbol = self.symbols[definition] = sympy.Symbol(name)
            self.definitions[symbol] = definition
            self.moving.add(symbol)
        return self.symbols[definition]

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        """A rational exponent is split into a whole part and one between 0 and 1."""
        if not base.free_symbols & self.moving and not exponent.free_symbols & self.moving:
            return base**exponent
        if not exponent.is_Rational:
            return self._named(sympy.Pow(base, exponent, evaluate=False))
        whole = sympy.floor(exponent)
        root = 1 if whole == exponent else self._named(sympy.Pow(base, exponent - whole, evaluate=False))
        return root * (base**whole if whole >= 0 else self._named(sympy.Pow(base, -1, evaluate=False)) ** -whole)

    def rate(self, symbol: Expr) -> Expr:
        if symbol not in self.rates:
            known = symbol in self.definitions
            self.rates[symbol] = self._chain(symbol) if known else self._algebraic_rates[symbol]
        return self.rates[symbol]

    def _derivative(self, polynomial: Expr) -> Expr:
        moving = (atom for atom in atoms(polynomial) if atom in self.moving)
        return sympy.Add(*(polynomial.diff(atom) * self.rate(atom) for atom in moving))

    def _chain(self, y: Expr) -> Expr:
        definition = self.definitions[y]
        if not definition.is_Pow:
            return self._slope(y, definition.func, definition.args[0]) * self._derivative(definition.args[0])
        base, exponent = definition.args
        if exponent == -1:
            return -(y**2) * self._derivative(base)
        of_base, of_exponent = self._derivative(base), self._derivative(exponent)
        first = 0 if of_base == 0 else exponent * self._power(base, sympy.S.NegativeOne) * of_base
        second = 0 if of_exponent == 0 else self.polynomial(sympy.log(base, evaluate=False)) * of_exponent
        return y * (first + second)

    def _slope(self, y: Expr, function: Expr, x: Expr) -> Expr:
        """The derivative of y = function(x), as a polynomial."""
        name = function.__name__
        if name in ("exp", "tan", "tanh"):
            return {"exp": y, "tan": 1 + y**2, "tanh": 1 - y**2}[name]
        if name in ("log", "atan"):
            return self._power(x if name == "log" else 1 + x**2, sympy.S.NegativeOne)
        if name in ("asin", "acos"):
            return self._named(sympy.Pow(1 - x**2, -_HALF, evaluate=False)) * (1 if name == "asin" else -1)
        partner = {"sin": sympy.cos, "cos": sympy.sin, "sinh": sympy.cosh, "cosh": sympy.sinh}[name]
        return self._named(partner(x, evaluate=False)) * (-1 if name == "cos" else 1)

    @cached_property
    def _algebraic_rates(self) -> dict[Expr, Expr]:
        """From 0 = g(x, z): z' = −adj(J) g_x x' / det J, where J = g_z."""
        explicit = self.explicit
        constraints = sympy.Matrix(explicit.constraints)
        jacobian = constraints.jacobian(explicit.algebraic).applyfunc(self.polynomial)
        drive = constraints.jacobian(explicit.states).applyfunc(self.polynomial)
        drive *= sympy.Matrix([self.rates[state] for state in explicit.states])
        inverse = self._power(jacobian.det(method="berkowitz"), sympy.S.NegativeOne)
        return dict(zip(explicit.algebraic, -inverse * jacobian.adjugate(method="berkowitz") * drive, strict=True))

    def identities(self) -> Iterator[Expr]:
        for y, definition in self.definitions.items():
            x = definition.args[0]
            if definition.func is sympy.sin:
                yield y**2 + self.symbols[sympy.cos(x, evaluate=False)] ** 2 - 1
            elif definition.func is sympy.sinh:
                yield self.symbols[sympy.cosh(x, evaluate=False)] ** 2 - y**2 - 1
            elif definition.is_Pow and definition.exp.is_Rational and definition.exp.q <= _HIGHEST_ROOT:
                p, q = definition.exp.p, definition.exp.q
                yield y**q - x**p if p > 0 else y**q * x**-p - 1
