"""Bounds on how far expressions depart from their linear parts near an equilibrium.

All rest on the mean value theorem: over a box, F(x) - F(x*) = J̄ (x - x*) with J̄ inside the interval Jacobian.
The true x*, inputs, point and params are within `doubt` of the numbers given, which for a search is zero.
"""

from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.definite import ROUNDING
from dae2sco.kernel.graph import Jacobian, Nodes
from dae2sco.kernel.intervals import Array, Interval, around
from dae2sco.kernel.model import Model
from dae2sco.kernel.tape import Tape, along, enclose, estimate


def box_about(rest: Array, held: Array, doubt: Array | float, box: Array) -> Interval:
    return around(np.concatenate([rest, held]), (np.append(box, 0 * held) + doubt) * (1 + ROUNDING))


class Slopes:
    """Expressions of the state, the inputs and what is held, with their Jacobian in the state."""

    def __init__(self, model: Model, outputs: Nodes) -> None:
        self.model, self.count, self._symbols = model, len(outputs), model.state + model.inputs + model.held
        self.rows, self.columns, self.entries = model.graph.jacobian(outputs, model.state)
        self._outputs, self._tape = outputs, Tape(model.graph, self._symbols, outputs + self.entries)
        self.is_linear = model.graph.is_linear(outputs, self.entries, model.state)

    def at(self, rest: Array, held: Array) -> Array:
        """The Jacobian's nonzeros in floating point."""
        return estimate(self._tape, np.append(rest, held))[self.count :]

    def across(self, given: ChebModel, held: Interval, axes: tuple[int, ...]) -> ChebModel:
        """The Jacobian's nonzeros as functions of θ, where the state and the inputs are `given`."""
        return along(self._tape, given[:, None], held, axes)[self.count :, 0]

    def dense(self, nonzeros: Array) -> Array:
        matrix = np.zeros((self.count, self.model.size))
        matrix[self.rows, self.columns] = nonzeros
        return matrix

    def over(self, arguments: Interval, nonzeros: Array, reach: Array) -> tuple[Array, Array, Array]:
        """Each row's least and greatest value on a box, and how far it departs from its linear part within `reach`."""
        (low, high), size = enclose(self._tape, *arguments), self.model.size
        apart = np.maximum(high[self.count :] - nonzeros, nonzeros - low[self.count :]) + ROUNDING * size * np.abs(
            nonzeros
        )
        bounds = np.bincount(self.rows, apart * reach[self.columns], self.count) * (1 + ROUNDING * size)
        defined = np.isfinite(low[: self.count] + high[: self.count]) & ~np.isnan(bounds)
        return low[: self.count], high[: self.count], np.where(defined, bounds, np.inf)

    @cached_property
    def _hessians(self) -> tuple[Jacobian, Tape]:
        second = self.model.graph.jacobian(self.entries, self.model.state)
        return second, Tape(self.model.graph, self._symbols, second.entries + self._outputs + self.entries)

    @cached_property
    def hessian_pattern(self) -> tuple[Any, Any, Any]:
        """The row and the two variables of each second derivative that is not always zero."""
        entries, columns, _ = self._hessians[0]
        return self.rows[entries], self.columns[entries], columns

    def bends(self, rest: Array, held: Array) -> Array:
        """Those second derivatives in floating point."""
        middle = estimate(self._hessians[1], np.append(rest, held))
        return np.asarray(np.nan_to_num(middle[: len(self.hessian_pattern[0])], posinf=0, neginf=0))

    def hessian_remainders(self, arguments: Interval, bends: Array) -> tuple[Array, Any]:
        """How far the second derivatives are from `bends` on a box, and which rows are smooth there."""
        low, high = enclose(self._hessians[1], *arguments, smooth=True)
        count, owners = len(bends), np.concatenate([self.hessian_pattern[0], np.arange(self.count), self.rows])
        rough = np.bincount(owners, ~np.isfinite(high - low), self.count)
        return np.maximum(high[:count] - bends, bends - low[:count]), rough == 0


class Tangent:
    """The linear dynamics that a Jacobian gives, in the deviations e of the `free` states, which are not anchors.

    The algebraic variables deviate by `gain` e, and e' = `matrix` e. Deviations are taken less the shifts, and so are
    their rates. Raises `numpy.linalg.LinAlgError` where the algebraic equations are singular.
    """

    def __init__(self, jacobian: Array, states: int, anchors: tuple[int, ...], shifts: Array) -> None:
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError("the equations have no derivative here")
        self.jacobian, self.states, self.free = jacobian, states, np.setdiff1d(np.arange(states), anchors)
        self.shifts, self.anchors = shifts[self.free], list(anchors)
        self.inverse = np.linalg.inv(jacobian[states:, states:])
        self.gain = -self.inverse @ jacobian[states:, self.free]
        whole = jacobian[:states, self.free] + jacobian[:states, states:] @ self.gain
        self.matrix: Array = whole[self.free] - self.shifts @ whole[self.anchors]

    @cached_property
    def reduction(self) -> Array:
        """The matrix from all rows to e'. It adds multiples of the algebraic equations to cancel their variables."""
        rates = np.eye(self.states)[self.free]
        rates[:, self.anchors] = -self.shifts
        return np.hstack([rates, -rates @ self.jacobian[: self.states, self.states :] @ self.inverse])


class Linearisation(Tangent):
    """The linear dynamics at one equilibrium, with bounds of what they leave out.

    Over a box of uncertain values, `ranged` has the Jacobian's nonzeros at the true equilibrium, and `swing` is
    by how much they differ from those here.
    """

    def __init__(
        self, slopes: Slopes, rest: Array, held: Array, doubt: Array | float = 0.0, ranged: ChebModel | None = None
    ) -> None:
        self.slopes, self.rest, self.held, self._doubt, self.nonzeros = slopes, rest, held, doubt, slopes.at(rest, held)
        self.swing = ranged and ranged - ChebModel.level((self.nonzeros,) * 2)
        super().__init__(slopes.dense(self.nonzeros), slopes.model.states, slopes.model.anchors, slopes.model.shifts)

    def around(self, box: Array) -> Interval:
        return box_about(self.rest, self.held, self._doubt, box)

    def remainders(self, box: Array, reach: Array) -> Array:
        """On a box, a bound of |J̄ - J| `reach`."""
        return self.slopes.over(self.around(box), self.nonzeros, reach)[2]

    @cached_property
    def _magnitudes(self) -> tuple[Array, Array]:
        block = self.jacobian[self.states :, self.states :]
        return np.abs(self.inverse), np.abs(np.eye(len(block)) - self.inverse @ block)

    def enclose(self, radii: Array, reach: Array, least: Array | float = 0.0) -> tuple[Array, Array] | None:
        """Given |e| <= `radii` and |gain e| <= `reach` on a set: a box that holds it, with its algebraic variables,
        and a bound of their departure from `gain` e, which shrinks with the set. None if there is no such box.

        The box is inflated until Krawczyk's operator maps it strictly into itself (Rump, Acta Numerica 19, 2010). The
        algebraic equations then have one solution in it for each e. Their half-widths are at least `least`.
        """
        states, size, (inverse, defect) = self.states, len(self.rest), self._magnitudes
        box, departure = np.zeros(size), np.zeros(size - states)
        box[self.free] = radii
        for _ in range(12):
            box[states:] = np.maximum((reach + departure) * 1.02 + 0.1 * departure + 1e-290, least)
            stray = self.remainders(box, box) if size > states else box
            departure = (inverse @ stray[states:] + defect @ box[states:]) * (1 + ROUNDING * size)
            if not (np.isfinite(departure).all() and np.isfinite(stray).all()):
                return None
            if (reach + departure < box[states:]).all():
                return box, departure
        return None
