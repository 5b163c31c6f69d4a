"""Envelopes: boxes over the quantities that a proof depends on.

A quantity is a scalar expression of params, decisions, inputs, steady values and the equilibrium. A proof holds for
every value in its envelope, and the solver keeps the operating point inside.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from dae2sco.certificates.optimiser import Outcome, Point
from dae2sco.certificates.rounding import decimal, rounded_down, rounded_up
from dae2sco.errors import InputError
from dae2sco.language.expressions import Expr, Ref, references
from dae2sco.language.model import Declaration, Model
from dae2sco.language.scalars import scalars, spelled
from dae2sco.language.trees import encode
from dae2sco.runtime.model.numeric import Array

Box = Array  # a row of lower bounds over a row of upper bounds

OUTWARD = np.array([[-1.0], [1.0]])
# A quantity that the solver cannot move gets this relative width, so that rounding does not put it outside.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Quantity:
    """`symbol` stands for `expr`. `span` is a param's declared range. The solver can change a `movable` one."""

    symbol: Expr
    expr: Expr
    label: str
    movable: bool
    span: tuple[float, float] | None


class Quantities:
    """The quantities that one certificate depends on, in the order in which they were added."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.items: list[Quantity] = []

    def number(self, expr: Expr) -> int:
        """The index of a quantity, which is added if it is new. Each param that it depends on must have a range."""
        known = [item.expr for item in self.items]
        if expr in known:
            return known.index(expr)
        sources = list(self._sources(expr))
        for item in sources:
            if item.kind == "param" and declared_range(self.model, item) is None:
                raise InputError(
                    f"the certificate depends on the param '{item.name}', which has no range",
                    item.location,
                    f"add 'in [low, high]' for the values it may take, or declare '{item.name}' as a const",
                )
        span = None
        if self._is_param(expr):
            bounds = declared_range(self.model, sources[0])
            span = None if bounds is None else (bounds[0, expr.index[0]], bounds[1, expr.index[0]])
        movable = any(item.kind in ("decision", "state", "algebraic") for item in sources)
        self.items.append(Quantity(sympy.Symbol(f"q{len(known)}"), expr, spelled(self.model, expr), movable, span))
        return len(known)

    def abstracted(self, expr: Expr, variables: Sequence[Expr]) -> Expr:
        """Rewrites `expr` in `variables` and quantities, of which each param and each constant part is one."""

        def whole(part: Expr) -> bool:
            return not any(atom in variables or self._is_param(atom) for atom in part.free_symbols)

        def walk(part: Expr) -> Expr:
            if not part.free_symbols or part in variables:
                return part
            if whole(part) or part.is_Atom:
                number, rest = part.as_coeff_Mul()
                place = self.number(rest)
                return number * self.items[place].symbol
            if part.is_Add or part.is_Mul:
                together = part.func(*filter(whole, part.args))
                return part.func(walk(together), *(walk(other) for other in part.args if not whole(other)))
            return part.func(*map(walk, part.args))

        return walk(expr)

    def values(self, outcomes: Sequence[Outcome]) -> Box:
        """The least box that holds the quantities of these outcomes."""
        table = np.array([[outcome.value(item.expr) for item in self.items] for outcome in outcomes], dtype=float)
        return np.array([table.min(axis=0), table.max(axis=0)])

    def box(self, core: Box, padding: Box, scales: Array) -> Box:
        """The envelope: `core`, widened by `padding * scales` where the solver can move, and rounded outwards."""
        box = np.empty_like(core)
        for k, item in enumerate(self.items):
            low, high = item.span or core[:, k]
            pads = (
                padding[:, k] * scales[k] if item.movable else np.full(2, _ROUNDING * (max(abs(low), abs(high)) or 1.0))
            )
            box[:, k] = rounded_down(low - pads[0], pads[0] / 10), rounded_up(high + pads[1], pads[1] / 10)
        return box

    def change(self, slopes: Array, centre: Array) -> Expr:
        """The linear function of the quantities that has these slopes, and is zero at `centre`."""
        terms = zip(self.items, slopes, centre, strict=True)
        return sympy.Add(*(decimal(slope, 9) * (item.expr - decimal(value)) for item, slope, value in terms))

    def advice(self, otherwise: str) -> str:
        """What to try where no proof was found: narrower ranges, if any param has one."""
        ranged = ", ".join(item.label for item in self.items if item.span)
        return f"narrow the range of {ranged}" if ranged else otherwise

    def data(self, box: Box) -> list[dict[str, Any]]:
        """An envelope as a certificate stores it."""
        return [
            {"name": item.symbol.name, "label": item.label, "quantity": encode(item.expr), "range": box[:, k].tolist()}
            for k, item in enumerate(self.items)
        ]

    def _is_param(self, expr: Expr) -> bool:
        return isinstance(expr, Ref) and self.model.declarations[expr.target].kind == "param"

    def _sources(self, expr: Expr) -> Iterator[Declaration]:
        """The declarations that `expr` reads, with those that set its inputs."""
        for ref in references(self.model.inline(expr)):
            item = self.model.declarations[ref.target]
            yield item
            if item.kind == "input":
                yield from self._sources(item.definition)
                stages = (stage for event in self.model.disturbances for stage in event.stages if stage.kind == "after")
                for change in (change for stage in stages for change in stage.assignments):
                    if change.target == item.name:
                        yield from self._sources(change.value)


@dataclass(frozen=True, eq=False)
class Site:
    """What a certificate is fitted to: an operating point, and those disturbances that leave the same inputs in force.

    `deviations` has the state at the end of each, less its equilibrium. `values` is the box of the envelope's
    quantities there, and `core` also holds those to which the params' ranges would force the point. `typical` is each
    quantity's order of magnitude.
    """

    point: Point
    outcomes: Sequence[Outcome]
    deviations: Array
    values: Box
    core: Box
    typical: Array

    @property
    def scales(self) -> Array:
        """The size against which a change of each quantity is measured."""
        return np.maximum(self.typical, abs(self.values).max(axis=0))

    def least(self, expressions: Iterable[Expr]) -> Array:
        """The least value of each expression, among the equilibria after the disturbances."""
        return np.array([min(outcome.value(expr) for outcome in self.outcomes) for expr in expressions])


def declared_range(model: Model, param: Declaration) -> Box | None:
    """The bounds of each element of a param, if all are finite."""
    if param.lower is None or param.upper is None:
        return None
    size = len(param.domain)
    bounds = np.array([[float(value) for value in scalars(model, side, size)] for side in (param.lower, param.upper)])
    return bounds if np.isfinite(bounds).all() else None
