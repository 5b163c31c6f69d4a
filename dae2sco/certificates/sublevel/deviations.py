"""A small model in deviations from its equilibrium, evaluated in floating point for `ball` and `given`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy

from dae2sco.certificates.tuning.envelope import Box, Quantities, Site
from dae2sco.certificates.tuning.polytope import facets_of
from dae2sco.dynamics.explicit import Explicit, explicit
from dae2sco.dynamics.smoothness import require_smooth
from dae2sco.dynamics.system import System, shift_records
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.expressions import Expr, Ref, Steady
from dae2sco.language.model import Model
from dae2sco.language.scalars import scalars, spelled
from dae2sco.language.trees import encode
from dae2sco.proof.algebra import Atom, Form
from dae2sco.proof.domains import expression
from dae2sco.proof.motion import Motion
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED

Inputs = tuple[tuple[Ref, Expr], ...]
# Evaluates expressions at deviations and quantities. Each lies along the last axis, and the other axes broadcast.
Sampled = Callable[[Array, Array], Array]

_MOST_CORNERS = 32


def ordinary(system: System, method: str, most_states: int) -> Explicit:
    """The model as an ODE, or an `UncertifiedError` if it is too large or keeps an algebraic variable."""
    states = system.model.size("state") - len(system.shifts)
    if states > most_states:
        raise UncertifiedError(
            f"{states} states are too many for {method}, which proves cell by cell (the limit is {most_states})",
            hint="try --method auto, or reduce the model",
        )
    require_smooth(system.model)
    form = explicit(system)
    form.require_ode(f"{method} needs an ODE, and")
    return form


def final_inputs(model: Model) -> dict[str, Inputs]:
    """For each disturbance, the value of every input once it is over."""
    nominal = {
        Ref(item.name, [row]): value
        for item in model.of_kind("input")
        for row, value in enumerate(scalars(model, item.definition, len(item.domain)))
    }
    found = {UNDISTURBED: tuple(nominal.items())}
    for event in model.disturbances:
        values = [dict(nominal) for _ in event.domain.members]
        for change in (change for stage in event.stages if stage.kind == "after" for change in stage.assignments):
            rows = scalars(model, change.value, len(change.member))
            for member, position, value in zip(change.member, change.position, rows, strict=True):
                values[member][Ref(change.target, [position])] = value
        found |= {event.domain.label(event.name, k): tuple(inputs.items()) for k, inputs in enumerate(values)}
    return found


class Deviations:
    """The model about its equilibrium, under one set of inputs. `data` is the part of a certificate that `proof.motion`
    reads.

    The model's `region` is `rows` · e ≤ `distances`.
    """

    def __init__(
        self, system: System, form: Explicit, inputs: Inputs, quantities: Quantities, centre: Sequence[Expr] = ()
    ) -> None:
        self.model, self.form, self.quantities = system.model, form, quantities
        self.shifts, self.size = shift_records(system), len(form.states)
        self.data: dict[str, Any] = {
            "states": list(form.positions),
            "eliminations": [{"unknown": step.position, "equation": step.equation} for step in form.eliminations],
            "inputs": [
                {"label": spelled(self.model, name), "input": encode(name), "value": encode(value)}
                for name, value in inputs
            ],
        }
        if centre:
            self.data["centre"] = [
                {"state": encode(form.lifted(state)), "value": encode(value)}
                for state, value in zip(form.states, centre, strict=True)
            ]
        try:
            self.motion = Motion(self.model, self.data, self.shifts)
        except (ProofError, ZeroDivisionError) as error:
            cause = error.cause if isinstance(error, ProofError) else "an equation is singular after a disturbance"
            raise UncertifiedError(cause, hint="try --method auto") from error
        facets = [facet for facet in facets_of(form) if facet.given]
        self.rows = np.array([facet.row for facet in facets]).reshape(-1, self.size)
        self._distances = [self.motion.at_rest(self.motion.read(facet.distance)) for facet in facets]
        self._seen = np.zeros((0, self.size))
        self._symbols: dict[Atom, Expr] = {atom: sympy.Symbol(atom[1]) for atom in self.motion.deviations}

    def cleared(self, site: Site) -> Array:
        """The deviations at the ends of the disturbances, a row each. They are remembered for `useful_radius`."""
        cleared = site.deviations[:, self.form.positions]
        self._seen = np.vstack([self._seen, cleared])
        return cleared

    def useful_radius(self, basis: Array, cleared: Array) -> float:
        """The length of basis · e beyond which a larger set would not help, at any operating point tried so far."""
        now, ever = (np.linalg.norm(states @ basis.T, axis=1).max() for states in (cleared, self._seen))
        return float(max(30 * now, 2 * ever) or 30 * abs(basis).max())

    def confine(self, forms: Sequence[Form] = ()) -> None:
        """Adds to the envelope each quantity that the equations, the model's `region` or these forms depend on."""
        for leaf in self.motion.quantities([*self.motion.rates, *self.motion.pivots, *self._distances, *forms]):
            place = self.quantities.number(self._meaning(leaf))
            self._symbols[leaf] = self.quantities.items[place].symbol

    def _meaning(self, leaf: Atom) -> Expr:
        return self.form.lifted((Steady if leaf[0] == "steady" else Ref)(leaf[1], [leaf[2]]))

    def expression(self, form: Form, symbols: Mapping[Atom, Expr] | None = None) -> Expr:
        """A form as a SymPy expression, in the certificate's symbols or else in `symbols` and the model's."""
        leaves = {leaf: self._meaning(leaf) for leaf in self.motion.quantities([form])}
        return expression(self.motion.algebra, form, leaves | dict(self._symbols if symbols is None else symbols))

    @cached_property
    def pivots(self) -> Sampled:
        """Evaluates the divisors in the equations, and whatever else must not be zero."""
        return self.sampled(self.motion.pivots)

    @cached_property
    def _sampled_distances(self) -> Sampled:
        return self.sampled(self._distances)

    def distances(self, points: Array) -> Array:
        """The least distance of each facet of the region, among these values of the quantities."""
        return self._sampled_distances(np.zeros(self.size), points).min(axis=0)

    def sampled(self, forms: Sequence[Form]) -> Sampled:
        """Compiles forms to a floating-point function. Call it only once the envelope has all of its quantities."""
        symbols = [self._symbols[atom] for atom in self.motion.deviations]
        symbols += [item.symbol for item in self.quantities.items]
        function = sympy.lambdify(symbols, list(map(self.expression, forms)), [np], cse=True)

        def values(deviations: Array, quantities: Array) -> Array:
            result = np.empty((*np.broadcast_shapes(deviations.shape[:-1], quantities.shape[:-1]), len(forms)))
            with np.errstate(all="ignore"):
                for k, value in enumerate(function(*np.moveaxis(deviations, -1, 0), *np.moveaxis(quantities, -1, 0))):
                    result[..., k] = value
            return result

        return values


def corners(box: Box) -> Array:
    """The centre of a box and then its corners, or a fixed sample of them, a row each."""
    wide = np.flatnonzero(box[1] - box[0] > 1e-8 * abs(box).max(axis=0))
    if not len(wide):
        return box.mean(axis=0)[None]
    if 2 ** len(wide) <= _MOST_CORNERS:
        sides = np.array(list(product((0, 1), repeat=len(wide))))
    else:
        sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(wide)))
    points = np.tile(box.mean(axis=0), (1 + len(sides), 1))
    points[1:, wide] = box[sides, wide]
    return points


def rays(size: int, count: int) -> Array:
    """Unit vectors spread over all directions, with the axes among them."""
    if size == 2:
        angles = np.arange(count) * 2 * np.pi / count
        return np.column_stack([np.cos(angles), np.sin(angles)]).round(14)
    others = np.random.default_rng(0).normal(size=(count * (size > 1), size))
    return np.vstack([np.eye(size), -np.eye(size), others / np.linalg.norm(others, axis=1, keepdims=True)])
