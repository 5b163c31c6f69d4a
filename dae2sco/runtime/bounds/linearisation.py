"""Bounds on how far the equations and the `always` margins stray from their linear parts near an equilibrium.

All rest on the mean value theorem: over a box, F(x) - F(x*) = J̄ (x - x*) with J̄ inside the interval Jacobian.
The true x*, inputs, point and params are within `doubt` of the numbers given, which for a search is zero.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.definite import ROUNDING
from dae2sco.runtime.bounds.intervals import Interval, around, centred, enclose, joined, node_bounds
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.bounds.roots import flattened
from dae2sco.runtime.model.kernels import SX, Array, Kernel, as_array, stacked, triplets
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.model.tape import Tape

_LINEAR: dict[str, tuple[Any, Any]] = {"add": (1, 1), "sub": (1, -1), "neg": (-1, 0), "twice": (2, 0)}

ONE = np.ones(1), np.ones(1)  # the value of the symbol `unit`


def unfolded_jacobian(rows: SX, variables: SX, unit: SX) -> SX:
    """The Jacobian, where the symbol `unit` is 1.

    CasADi adds up the constants of a derivative in floating point, and what cancels there is lost to intervals. Here
    each term has the factor `unit`, whether it is found from the variables forwards or from the rows backwards.
    """
    step = ca.SX.sym("step", variables.numel())
    moved = unit * ca.substitute(rows, variables, variables + unit * step)
    return ca.substitute(ca.jacobian(moved, step), step, ca.SX.zeros(variables.numel()))


def _nonzeros(matrix: SX) -> SX:
    return stacked([ca.vec(matrix.nz[:])]) if matrix.nnz() else ca.SX(0, 1)


def _around(rest: Array, held: Array, doubt: Array | float, box: Array) -> Interval:
    return around(np.concatenate([rest, held]), (np.append(box, 0 * held) + doubt) * (1 + ROUNDING))


class Slopes:
    """Expressions of `Plant.arguments`, with their Jacobian in the state."""

    def __init__(self, plant: Plant, expressions: SX) -> None:
        self.plant, self.expressions = plant, expressions
        self.jacobian = plant.jacobian if expressions is plant.rates else ca.jacobian(expressions, plant.state)
        self.rows, self.columns = triplets(self.jacobian)
        self.count = expressions.numel()
        nonzeros, self._unit = _nonzeros(self.jacobian), ca.SX.sym("unit")
        self._symbols = stacked([*plant.arguments, self._unit])
        self._at = Kernel.of([stacked(plant.arguments)], [nonzeros])
        self.linear = not ca.depends_on(nonzeros, plant.state)

    @cached_property
    def _unfolded(self) -> SX:
        jacobian = unfolded_jacobian(flattened(self.expressions, self._symbols), self.plant.state, self._unit)
        return _nonzeros(ca.project(jacobian, self.jacobian.sparsity()))

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._symbols, ca.cse(stacked([self.expressions, self._unfolded])))

    @cached_property
    def _values(self) -> Tape:
        return Tape(stacked(self.plant.arguments), self.expressions)

    def at(self, rest: Array, held: Array) -> Array:
        """The Jacobian's nonzeros."""
        return self._at(np.concatenate([rest, held]))[0]

    def across(self, given: Band, held: Interval, axes: tuple[int, ...]) -> Band:
        """The same as functions of θ, where the state and the inputs are `given`."""
        return along(self._tape, given[:, None], joined(held, ONE), axes)[self.count :, 0]

    def dense(self, nonzeros: Array) -> Array:
        matrix = np.zeros((self.count, self.plant.size))
        matrix[self.rows, self.columns] = nonzeros
        return matrix

    def over(self, arguments: Interval, nonzeros: Array, reach: Array) -> tuple[Array, Array, Array]:
        """On a box: each row's least and greatest value, and a bound of |J̄ - J| `reach`."""
        low, high = enclose(self._tape, *joined(arguments, ONE))
        stray = np.maximum(high[self.count :] - nonzeros, nonzeros - low[self.count :])
        stray += ROUNDING * self.plant.size * np.abs(nonzeros)
        bounds = np.bincount(self.rows, stray * reach[self.columns], self.count) * (1 + ROUNDING * self.plant.size)
        defined = np.isfinite(low[: self.count] + high[: self.count]) & ~np.isnan(bounds)
        return low[: self.count], high[: self.count], np.where(defined, bounds, np.inf)

    @cached_property
    def _hessians(self) -> tuple[tuple[Any, Any, Any], Kernel, Tape]:
        matrix = unfolded_jacobian(self._unfolded, self.plant.state, self._unit)
        (entries, columns), bends = triplets(matrix), _nonzeros(matrix)
        tape = Tape(self._symbols, ca.cse(stacked([bends, self.expressions, self._unfolded])))
        return (self.rows[entries], self.columns[entries], columns), Kernel.of([self._symbols], [bends]), tape

    @property
    def bend_pattern(self) -> tuple[Any, Any, Any]:
        """The row and the two variables of each second derivative that is not always zero."""
        return self._hessians[0]

    def bends(self, rest: Array, held: Array) -> Array:
        return np.nan_to_num(self._hessians[1](np.concatenate([rest, held, [1]]))[0], posinf=0, neginf=0)

    def bend_strays(self, arguments: Interval, bends: Array) -> tuple[Array, Any]:
        """How far the second derivatives are from `bends` on a box, and which rows are smooth there."""
        low, high = enclose(self._hessians[2], *joined(arguments, ONE), smooth=True)
        count, owners = len(bends), np.concatenate([self.bend_pattern[0], np.arange(self.count), self.rows])
        rough = np.bincount(owners, ~np.isfinite(high - low), self.count)
        return np.maximum(high[:count] - bends, bends - low[:count]), rough == 0

    def shifted_rows(self, rest: Array, held: Array) -> Any:
        """The rows that are not shown, from their expressions, to stay the same along every shift.

        A node's change along a shift is a known multiple of it as long as only sums and constant factors act on it, or
        it is the least or the greatest of two that change alike. Any other operation needs operands that do not change.
        Coefficients cancel if they do so to their rounding.
        """
        tape, plant, arguments = self._values, self.plant, np.concatenate([rest, held])
        values, varies = centred(node_bounds(tape, arguments, arguments))[0][:, None], np.zeros((tape.nodes, 1), bool)
        slopes, sizes = np.zeros((2, tape.nodes, len(plant.anchors)))
        slopes[: plant.size], sizes[: plant.size] = plant.shifts, np.abs(plant.shifts)
        varies[: plant.size + plant.inputs.numel()] = True
        varies[len(arguments) - len(plant.uncertain) : len(arguments)] = True
        for batch in tape.batches:
            a, b = batch.first, batch.second
            unknown = np.where(varies[a] | varies[b], np.nan, 0)
            factors = _LINEAR.get(batch.operation, (unknown, unknown))
            if batch.operation == "mul":
                factors = np.where(varies[b], np.nan, values[b]), np.where(varies[a], np.nan, values[a])
            elif batch.operation == "div":
                factors = np.where(varies[b], np.nan, 1 / values[b]), unknown
            elif batch.operation in ("fmin", "fmax"):
                factors = (np.where(slopes[a] == slopes[b], 0.5, np.nan),) * 2
            slope, size = np.zeros((2, *slopes[a].shape))
            for factor, operand in zip(factors, (a, b), strict=True):
                counts = (slopes[operand] != 0) & np.not_equal(factor, 0)
                slope += np.where(counts, factor * slopes[operand], 0)
                size += np.where(counts, np.abs(factor) * sizes[operand], 0)
            slopes[batch.results] = np.where(np.abs(slope) <= 16 * ROUNDING * size, 0, slope)
            sizes[batch.results], varies[batch.results] = size, varies[a] | varies[b]
        return np.flatnonzero((slopes[tape.outputs] != 0).any(axis=1))


class Linearisation:
    """The dynamics near one equilibrium, in the deviations e of the states that are not anchors.

    The algebraic variables deviate by `gain` e and a rest that `enclose` bounds; then e' = `matrix` e and a
    remainder. Raises `numpy.linalg.LinAlgError` where the algebraic equations are singular.

    Over a box of uncertain values, `ranged` has the Jacobian's nonzeros at the true equilibrium, and `swing` is
    by how much they differ from those here.
    """

    def __init__(
        self, slopes: Slopes, rest: Array, held: Array, doubt: Array | float = 0.0, ranged: Band | None = None
    ) -> None:
        plant, states = slopes.plant, slopes.plant.states
        self.slopes, self.rest, self.held, self.states, self._doubt = slopes, rest, held, states, doubt
        self.free = np.setdiff1d(np.arange(states), plant.anchors)
        self._nonzeros = slopes.at(rest, held)
        self.swing = ranged and ranged - Band.level((self._nonzeros,) * 2)
        jacobian = slopes.dense(self._nonzeros)
        if not np.isfinite(jacobian).all():
            raise np.linalg.LinAlgError("the equations have no derivative here")
        # Deviations are taken less the shifts, and so are their rates.
        self._shifts, self._anchors = plant.shifts[self.free], list(plant.anchors)
        self.inverse = np.linalg.inv(jacobian[states:, states:])
        self.jacobian = jacobian
        self.gain = -self.inverse @ jacobian[states:, self.free]
        whole = jacobian[:states, self.free] + jacobian[:states, states:] @ self.gain
        self.matrix = whole[self.free] - self._shifts @ whole[self._anchors]

    @cached_property
    def reduction(self) -> Array:
        """From all rows to e'. It adds those multiples of the algebraic equations that cancel their variables."""
        states = self.states
        rates = np.eye(states)[self.free]
        rates[:, self._anchors] = -self._shifts
        return np.hstack([rates, -rates @ self.jacobian[:states, states:] @ self.inverse])

    def around(self, box: Array) -> Interval:
        return _around(self.rest, self.held, self._doubt, box)

    def strays(self, box: Array, reach: Array) -> Array:
        """On a box, a bound of |J̄ - J| `reach`."""
        return self.slopes.over(self.around(box), self._nonzeros, reach)[2]

    def lifted(self, left: Any, right: Any) -> tuple[Any, Any]:
        """Vectors over all equations and all variables, with l' dJ r equal to `left`' d`matrix` `right`."""
        columns = np.zeros(len(self.rest), dtype=complex)
        columns[self.free], columns[self.states :] = right, self.gain @ right
        return left @ self.reduction, columns

    @cached_property
    def _magnitudes(self) -> tuple[Array, Array]:
        block = self.jacobian[self.states :, self.states :]
        return np.abs(self.inverse), np.abs(np.eye(len(block)) - self.inverse @ block)

    def is_pinned_down(self, scale: Array) -> bool:
        """Whether the rounding of the rates leaves the equilibrium in place, as it does unless a force is flat."""
        low, high, _ = self.slopes.over(self.around(0 * self.rest), self._nonzeros, 0 * self.rest)
        doubt = np.abs(self.reduction) @ (high - low)
        matrix = self.matrix * scale[self.free]
        sizes = np.abs(matrix).max(axis=1, initial=1e-100)
        inverse = np.linalg.pinv(matrix / sizes[:, None], 1e-13)
        # Along a shift that nothing damps, the speed is free too.
        unresolved = np.abs(np.eye(len(sizes)) - (matrix / sizes[:, None]) @ inverse) > 1e-6
        free = bool(self._anchors) or not (unresolved @ (doubt > 1e-200)).any()
        return free and bool((np.abs(inverse) @ (doubt / sizes) < 1e-5).all())

    def enclose(self, radii: Array, reach: Array, least: Array | float = 0.0) -> tuple[Array, Array] | None:
        """Given |e| <= `radii` and |gain e| <= `reach` on a set: a box that holds it, with its algebraic variables,
        and a bound of their departure from `gain` e, which shrinks with the set. None if no box is found.

        The box is accepted when Krawczyk's operator maps it strictly into itself. The algebraic equations then have
        one solution in it for each e, and a regular Jacobian throughout. Their half-widths are at least `least`.
        """
        states, size, (inverse, defect) = self.states, len(self.rest), self._magnitudes
        box, departure = np.zeros(size), np.zeros(size - states)
        box[self.free] = radii
        for _ in range(12):
            box[states:] = np.maximum((reach + departure) * 1.02 + 0.1 * departure + 1e-290, least)
            stray = self.strays(box, box) if size > states else box
            departure = (inverse @ stray[states:] + defect @ box[states:]) * (1 + ROUNDING * size)
            if not (np.isfinite(departure).all() and np.isfinite(stray).all()):
                return None
            if (reach + departure < box[states:]).all():
                return box, departure
        return None


class Jacobians:
    """The Jacobians of a plant's rates and margins, built when first needed."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    @cached_property
    def rates(self) -> Slopes:
        return Slopes(self.plant, self.plant.rates)

    @cached_property
    def margins(self) -> Slopes:
        return Slopes(self.plant, self.plant.margins)

    def losses(
        self, rest: Array, held: Array, margins: Array, extent: Callable[[Any, float], Array], doubt: Array | None
    ) -> Callable[[float], Array]:
        """A function from a level to the most that each margin can fall on the set below it."""
        slopes, plant, states = self.margins, self.plant, self.plant.states
        nonzeros = slopes.at(rest, held)
        gradient = ca.DM(slopes.jacobian.sparsity(), np.nan_to_num(nonzeros, posinf=0, neginf=0))
        straight = slopes.linear and doubt is None  # a proof allows for the rounding of the coefficients too
        identity, cache = ca.DM.eye(plant.size), {}

        def through_states(level: float) -> tuple[Array, Array]:
            """The box and the linear loss, where the region does not bound the algebraic variables itself."""
            if "linear" not in cache:
                cache["linear"] = Linearisation(self.rates, rest, held, 0.0 if doubt is None else doubt)
            linear = cache["linear"]
            gain = np.zeros((plant.size - states, plant.size))
            gain[:, linear.free] = linear.gain
            found = linear.enclose(extent(identity, level)[linear.free], extent(ca.DM(gain), level))
            if found is None:
                return np.zeros(plant.size), np.full(slopes.count, np.inf)
            dense = as_array(gradient)
            reduced = np.hstack([dense[:, :states], np.zeros((slopes.count, plant.size - states))])
            loss = extent(ca.DM(reduced + dense[:, states:] @ gain), level) + np.abs(dense[:, states:]) @ found[1]
            sizes = np.abs(reduced) + np.abs(dense[:, states:]) @ np.abs(gain)
            return found[0], loss + ROUNDING * plant.size * sizes @ found[0]

        def lost(level: float) -> Array:
            loss = extent(gradient, level)
            box = np.zeros(plant.size) if straight else extent(identity, level)
            if states < plant.size and not (np.isfinite(loss).all() and np.isfinite(box).all()):
                box, loss = through_states(level)
            if not straight and np.isfinite(loss).any():
                low, _, stray = slopes.over(_around(rest, held, 0.0 if doubt is None else doubt, box), nonzeros, box)
                loss = np.where(np.isfinite(loss), np.minimum(loss + stray, margins - low), np.inf)
            return np.where(np.isnan(loss), np.inf, loss)

        return lost


def largest_level(ratio: Callable[[float], float], start: float, most: float, spare: float = 1e-5) -> float:
    """Nearly the largest level, up to `most`, at which `ratio` is below 1; or 0.

    The ratio should grow like a power of the level: the one that its last two values show, or else a root.
    """
    good, bad, level, before = 0.0, np.inf, min(start, most), (0.0, 0.0)
    for attempt in range(80):
        value = ratio(level)
        good, bad = (level, bad) if value < 1 else (good, level)
        if good == most or 1 - spare < value < 1 or bad < good * (1 + spare) or level < 1e-200:
            break
        known = 0 < before[1] < np.inf and 0 < value < np.inf and level != before[0]
        power = float(np.clip(np.log(value / before[1]) / np.log(level / before[0]), 0.25, 2)) if known else 0.5
        before, bracketed = (level, value), good > 0 and bad < np.inf
        level *= float(np.clip(((1 - spare / 2) / max(value, 1e-30)) ** (1 / power), 1e-4, 1e4))
        if attempt > 2 and not bracketed:  # beyond a corner, the ratio may be level
            level = max(level, 16 * good) if good else min(level, bad / 16)
        if not good < level < bad or (bracketed and attempt > 3 and attempt % 2):
            level = np.sqrt(good * bad) if bracketed else bad / 4 if bad < np.inf else good * 4
        level = min(level, most)
    return good
