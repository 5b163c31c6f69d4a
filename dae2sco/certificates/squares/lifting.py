"""The recast system that a proof is built on: polynomials of coordinates, quantities and auxiliaries.

The equations lose their constant terms and are written in the certificate's coordinates and quantities. Algorithm 1
then makes them polynomial, at the grain of whole functions. A quantity is a variable to it, since the proof covers a
range of each.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import sympy

from dae2sco.certificates.tuning.envelope import Box, Quantities
from dae2sco.certificates.tuning.polytope import facets_of
from dae2sco.dynamics.explicit import explicit
from dae2sco.dynamics.recast import Grain, Substitution, is_polynomial_step, restored
from dae2sco.dynamics.smoothness import require_smooth
from dae2sco.dynamics.system import System
from dae2sco.dynamics.terms import degree
from dae2sco.errors import InputError, UncertifiedError
from dae2sco.language.expressions import Expr
from dae2sco.language.scalars import moving_symbols, spelled
from dae2sco.language.trees import encode
from dae2sco.proof.boxes import proves_at_least
from dae2sco.proof.functions import with_exponentials
from dae2sco.proof.polynomial.identities import margins_of
from dae2sco.runtime.model.numeric import Array

_MOST_LIMITS = 12


@dataclass(frozen=True, eq=False)
class AlwaysRow:
    """One `always` constraint: its `row` among them all, its `margin`, and that as a `polynomial` less a constant."""

    row: int
    margin: Expr
    polynomial: Expr


class Lifting:
    """The recast system of a model. `coordinates` name linear combinations of the `variables`, starting with those.

    `rests` gives the quantity that holds a coordinate's value at the equilibrium, where the proof depends on that.
    `bounded` lists the coordinates that the polytope must bound. `limits` are the first few `always` constraints that
    are curved; the solver meets any others by lowering the level.
    """

    def __init__(self, system: System, most_limits: int = _MOST_LIMITS) -> None:
        self.system, self.model = system, system.model
        require_smooth(system.model)
        self.form = form = explicit(system)
        self.states, self.variables = len(form.states), [*form.states, *form.algebraic]
        self.quantities = Quantities(self.model)
        self.facets = [facet for facet in facets_of(form) if facet.given or not facet.distance.has(*form.solved)]
        self.coordinates = {sympy.Symbol(f"a{k}"): variable for k, variable in enumerate(self.variables)}
        self._substitution = Substitution(f"y{k}" for k in count())
        self.auxiliaries = self._substitution.auxiliaries
        self.rates = [self._lifted(rate) for rate in form.rates]
        self.constraints = [self._lifted(constraint) for constraint in form.constraints]
        solved = form.solved.values()
        self.outputs = [self._lifted(value) for value in solved if not value.is_polynomial(*self.variables)]
        self.pivots = [self._named(step.pivot.xreplace(form.solved)) for step in form.eliminations]
        curved = [(row, margin) for row, margin in enumerate(margins_of(self.model)) if self._is_limit(margin)]
        self.limits = [
            AlwaysRow(row, margin, self._lifted(form.reduced(margin))) for row, margin in curved[:most_limits]
        ]
        self.polynomials = [*self.rates, *self.constraints, *(limit.polynomial for limit in self.limits)]
        self.rows = np.array([self._row(linear) for linear in self.coordinates.values()], dtype=float)
        self.bounded, self.rests = self._needs()

    def _row(self, linear: Expr) -> list[Expr]:
        return [linear.diff(variable) for variable in self.variables]

    def _is_limit(self, margin: Expr) -> bool:
        form, reduced = self.form, self.form.reduced(margin)
        if self._capped(margin) or any(facet.distance == margin for facet in self.facets):
            return False
        try:
            Quantities(self.model).abstracted(self._moving_part(reduced), self.variables)
        except InputError:  # The constraint holds a param that has no range.
            return False
        unmoved = (
            not form.anchors or sympy.expand(form.lifted(margin.xreplace(dict.fromkeys(form.anchors, 0))) - margin) == 0
        )
        return bool(unmoved and reduced.has(*self.variables))

    def _capped(self, margin: Expr) -> tuple[int, Expr] | None:
        """If a constraint bounds one algebraic variable that was not eliminated: its number and its factor."""
        slopes = [(k, slope) for k, slope in enumerate(self._row(margin)) if slope != 0]
        alone = len(slopes) == 1 and not margin.has(*self.form.solved, *self.form.anchors)
        return slopes[0] if alone and slopes[0][0] >= self.states and slopes[0][1].is_number else None

    def _lifted(self, expr: Expr) -> Expr:
        return self._substitution.polynomial(self._named(self._moving_part(expr)), Grain.FUNCTION)

    def _moving_part(self, expr: Expr) -> Expr:
        """`expr` less its constant terms, which drop out of the deviations."""
        moving = [part for part in expr.args if part.has(*self.variables)]
        if expr.is_Add:
            return sympy.Add(*map(self._moving_part, moving))
        if expr.is_Mul and len(moving) == 1:
            return sympy.Mul(*(self._moving_part(part) if part in moving else part for part in expr.args))
        return expr if expr.has(*self.variables) else sympy.S.Zero

    def _named(self, expr: Expr) -> Expr:
        """Rewrites `expr` in the symbols of the certificate: its coordinates, and the quantities of its envelope."""
        return self._in_coordinates(self.quantities.abstracted(with_exponentials(expr), self.variables), False)

    def _in_coordinates(self, expr: Expr, inside: bool) -> Expr:
        """Rewrites `expr` in coordinates. `inside` a function, the linear part of a sum becomes one coordinate."""
        if expr.is_Atom:
            return self._coordinate(expr) if expr in self.variables else expr
        inside = inside or not is_polynomial_step(expr)
        linear = [part for part in expr.args if expr.is_Add and part.as_coeff_Mul()[1] in self.variables]
        if inside and len(linear) > 1:
            first = next(entry for entry in self._row(sympy.Add(*linear)) if entry)
            others = (self._in_coordinates(part, inside) for part in expr.args if part not in linear)
            return first * self._coordinate(sympy.Add(*(part / first for part in linear))) + sympy.Add(*others)
        return expr.func(*(self._in_coordinates(part, inside) for part in expr.args))

    def _coordinate(self, linear: Expr) -> Expr:
        if linear not in self.coordinates.values():
            self.coordinates[sympy.Symbol(f"a{len(self.coordinates)}")] = linear
        return next(symbol for symbol, known in self.coordinates.items() if known == linear)

    def restored(self, expr: Expr) -> Expr:
        """Replaces each auxiliary variable in `expr` by the function that it stands for."""
        return restored(expr, self.auxiliaries)

    def moves(self, expr: Expr) -> bool:
        """Whether `expr` depends on the state."""
        return bool(self.restored(expr).has(*self.coordinates))

    def require_defined(self, values: Box, reaches: Box) -> None:
        """Raises `UncertifiedError` if a term can be undefined in the model's `region`."""
        box = {item.symbol: tuple(values[:, k]) for k, item in enumerate(self.quantities.items)}
        for k, (symbol, row) in enumerate(zip(self.coordinates, self.rows, strict=True)):
            if k in self.rests:
                known = np.isfinite(reaches[:, k]) & ~row[self.states :].any()
                box[symbol] = tuple(values[:, self.rests[k]] + np.where(known, reaches[:, k], 0) * [-1, 1])
        for term in (*(self.restored(y.symbol) for y in self.auxiliaries), *(1 / pivot for pivot in self.pivots)):
            if self.moves(term) and not proves_at_least(sympy.atan(term, evaluate=False), box, -2, 300):
                raise UncertifiedError(
                    f"{self.spelled(term)} can be undefined in the region",
                    self.model.region[0].location,
                    "make the region smaller, or leave it out so that it is tuned",
                )

    def spelled(self, expr: Expr) -> str:
        names = {symbol: self.form.lifted(linear) for symbol, linear in self.coordinates.items()}
        names |= {item.symbol: item.expr for item in self.quantities.items}
        return spelled(self.model, self.restored(expr).xreplace(names))

    @cached_property
    def labels(self) -> dict[Expr, str]:
        """What each auxiliary variable stands for, in the user's names."""
        return {y.symbol: self.spelled(y.symbol) for y in self.auxiliaries}

    def _needs(self) -> tuple[list[int], dict[int, int]]:
        symbols = list(self.coordinates)
        slopes = [self.restored(row).diff(a) for row in self.constraints for a in self._algebraic_symbols]
        enclosed = [*(y.argument for y in self.auxiliaries), *self.pivots, *slopes]
        inside = [k for k, a in enumerate(symbols) if any(expr.has(a) for expr in enclosed)]
        moving = [*symbols, *(y.symbol for y in self.auxiliaries if self.moves(y.symbol))]
        products = [
            part
            for row in self.polynomials
            for part in sympy.preorder_traversal(row)
            if part.is_Pow or (part.is_Mul and sum(factor.has(*moving) for factor in part.args) > 1)
        ]
        rests = {
            k: self.quantities.number(self.form.lifted(self.coordinates[a]))
            for k, a in enumerate(symbols)
            if k in inside or any(part.has(a) for part in products)
        }
        return sorted({*inside, *range(self.states, len(self.variables))}), rests

    @cached_property
    def caps(self) -> list[tuple[int, Expr]]:
        """The `always` constraints that bound one algebraic variable: each one's facet, and its distance from rest."""
        found = [(margin, *cap) for margin in margins_of(self.model) if (cap := self._capped(margin))]
        return [(2 * self.bounded.index(k) + bool(slope < 0), margin / abs(slope)) for margin, k, slope in found]

    @property
    def _algebraic_symbols(self) -> list[Expr]:
        return [a for a, row in zip(self.coordinates, self.rows, strict=True) if row[self.states :].any()]

    @cached_property
    def _jacobian(self) -> Callable[..., Any]:
        rows = sympy.Matrix([self.restored(row) for row in (*self.rates, *self.constraints)])
        symbols = [list(self.coordinates), [item.symbol for item in self.quantities.items]]
        return sympy.lambdify(symbols, rows.jacobian(symbols[0]), [np])  # type: ignore[no-any-return]

    def linearised(self, values: Array) -> tuple[Array, Array]:
        """Linearises at an equilibrium. Returns A in e' = A e, and the map from e to the algebraic deviations."""
        rests = [values[self.rests[k]] if k in self.rests else np.float64(0) for k in range(len(self.rows))]
        jacobian, n = np.array(self._jacobian(rests, values), dtype=float) @ self.rows, self.states
        response = -np.linalg.solve(jacobian[n:, n:], jacobian[n:, :n])
        return jacobian[:n, :n] + jacobian[:n, n:] @ response, response

    def degree(self, order: int) -> int:
        """The degree of the equations, if each auxiliary variable were a polynomial of this order in its argument."""
        degrees = Counter(self.coordinates.keys())
        for y in self.auxiliaries:
            degrees[y.symbol] = order * int(degree(y.argument, degrees.__getitem__))
        return int(max(1, *(degree(row, degrees.__getitem__) for row in self.polynomials)))

    @cached_property
    def data(self) -> dict[str, Any]:
        """The part of the stored certificate that does not depend on the operating point."""
        symbols = moving_symbols(self.model)
        coordinates = [
            {"name": a.name, "label": self.spelled(a), "row": list(map(str, self._row(linear)))}
            | ({"rest": self.quantities.items[self.rests[k]].symbol.name} if k in self.rests else {})
            for k, (a, linear) in enumerate(self.coordinates.items())
        ]
        return {
            "kind": "polynomial",
            "states": list(self.form.positions),
            "algebraic": [symbols.index(variable) for variable in self.form.algebraic],
            "coordinates": coordinates,
            "eliminations": [
                {
                    "unknown": step.position,
                    "equation": step.equation,
                    "pivot": encode(pivot),
                    "label": self.spelled(pivot),
                }
                for step, pivot in zip(self.form.eliminations, self.pivots, strict=True)
            ],
            "rates": list(map(encode, self.rates)),
            "constraints": list(map(encode, self.constraints)),
            "outputs": list(map(encode, self.outputs)),
        }
