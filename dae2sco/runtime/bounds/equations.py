"""How the error of an approximate solution of x' = f(x, z), 0 = g(x, z) behaves, on many steps at once.

On a step, let (x, z) be polynomials of τ plus errors (e, η), within a box. By the mean value theorem,

    e' = f − x' + F_x e + F_z η + strays,        0 = g + G_x e + G_z η + strays,

where the matrices are the polynomial parts of the Jacobian's bands over the box, and the strays are at most their
remainders times the box. R is any approximate inverse of G_z, and C bounds |I − R G_z|. If Krawczyk's map
η − R g(x + e, z + η) takes the box strictly into itself, then for each e the algebraic equations have one solution in
it, with a regular Jacobian. With any K near −R G_x, that solution is η = K e + ζ, where |ζ| <= r + C |ζ|.
So e' = A e + w, with A near F_x + F_z K and a bound on w. Over a box of uncertain values all these are polynomials
of θ too.

Along a shift the equations do not change, so an error there does no harm, though it would widen every box. It is
counted apart, as the slip: the solution is the path plus (e, η) plus slip times shift, and e is still at an anchor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.basis import BASES, sheet_matrix_product, sheets
from dae2sco.runtime.bounds.chebyshev import TERMS, UP, least_values, mixed, transforms
from dae2sco.runtime.bounds.intervals import EPSILON, TINY, Interval, around, enclose, joined
from dae2sco.runtime.bounds.linearisation import ONE, unfolded_jacobian
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.model.kernels import SX, Array, Kernel, stacked, triplets
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.model.tape import Tape

_ENTRIES = 1e7  # of the largest array, which sets how many steps are taken at once


@dataclass(frozen=True)
class Steps:
    """Approximate solutions `path` [variable, step], each within its `box`, under what is `given` and `held`.

    `length` [step] is the time that passes in one unit of τ. Errors count from the path plus a line that falls from
    at most `gap` to zero, which joins it to the step before. θ stands for the `axes` of what is held.
    """

    path: Array
    box: Array
    given: Band
    length: Band
    held: Interval
    gap: Array
    axes: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.path.shape[1]

    def __getitem__(self, steps: Any) -> "Steps":
        path, box, gap = (part[:, steps] for part in (self.path, self.box, self.gap))
        return Steps(path, box, self.given[:, steps], self.length[steps], self.held, gap, self.axes)


@dataclass(frozen=True)
class Linearised:
    """On the box of each step, each row's error is that of the polynomial of its `slopes` [nonzero, step], within
    `pushes` [step, row]. The rates are per unit of τ. The rest is as in `ErrorDynamics`.
    """

    slopes: Band
    pushes: Array
    strays: Array
    margins: Array
    defined: Any
    sloped: Any


@dataclass(frozen=True)
class ErrorDynamics:
    """For each step on which the algebraic equations are `unique`: e' = `matrix` e + w with |w| <= `forcing`, and
    |η| <= `inner`. The matrix is [sheet, coefficient, row, column]. `margins` are lower bounds on the box. `defined`
    says that all rows are, and `sloped` that their Jacobian is bounded. `slip` bounds what is added along each shift.

    The rest only guides a search: `strays` is a part of the forcing, `departure` + `gain` |e| estimates |η|, and
    `room` is what Krawczyk's test would have the box of η wider by.
    """

    matrix: Array
    forcing: Array
    inner: Array
    margins: Array
    defined: Any
    sloped: Any
    unique: Any
    slip: Array
    strays: Array
    departure: Array
    gain: Array
    room: Array

    def __getitem__(self, step: int) -> "ErrorDynamics":
        return ErrorDynamics(*(part[step] for part in vars(self).values()))

    def forcing_beside(self, matrix: Array, box: Array) -> Array:
        """On one step, the bound on w where another `matrix` stands for this one and the states are within `box`."""
        return (self.forcing + _times(_sizes(_added(self.matrix[None], -matrix[None]))[0], box)) * UP


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0] * UP + TINY


def _sizes(polynomials: Array) -> Array:
    """Of [step, sheet, coefficient, row, column]."""
    return np.abs(polynomials).sum(axis=(1, 2)) * UP


def solved(matrices: Array, right: Array) -> Array:
    """NaN for each matrix that is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, right), dtype=float)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return right * np.nan
        right = np.broadcast_to(right, (*matrices.shape[:-2], *right.shape[-2:]))
        return np.array([solved(matrix, side) for matrix, side in zip(matrices, right, strict=True)])


def _added(first: Array, second: Array) -> Array:
    """Where one may end sooner along any axis."""
    total = np.zeros(np.maximum(first.shape, second.shape))
    for part in (first, second):
        total[tuple(map(slice, part.shape))] += part
    return total


class Equations:
    """`rows` are residuals; or the rates of a `plant`, whose margins are then bounded too."""

    def __init__(self, rows: SX, variables: SX, given: SX, held: SX, plant: Plant | None = None) -> None:
        self.size, self.states = variables.numel(), plant.states if plant else 0
        self._anchors = list(plant.anchors) if plant else []
        self._shifts = plant.shifts[: plant.states] if plant else np.zeros((0, 0))
        self.rows, self.variables, self.symbols = rows, variables, stacked([variables, given, held])
        self._outputs = stacked([rows, plant.timed_margins]) if plant else rows
        self.jacobian = plant.jacobian if plant else ca.jacobian(rows, variables)
        self.pattern = first, second = triplets(self.jacobian)
        # The states that the algebraic equations read, and those whose rates read an algebraic variable.
        self._read = np.unique(second[(first >= self.states) & (second < self.states)])
        self._driven = np.unique(first[(first < self.states) & (second >= self.states)])

    @cached_property
    def _values(self) -> Tape:
        return Tape(self.symbols, self._outputs)

    @cached_property
    def _slopes(self) -> Tape:
        unit = ca.SX.sym("unit")
        jacobian = ca.project(unfolded_jacobian(self.rows, self.variables, unit), self.jacobian.sparsity())
        nonzeros = [ca.vec(jacobian.nz[:])] if jacobian.nnz() else []
        return Tape(stacked([self.symbols, unit]), ca.cse(stacked([self._outputs, *nonzeros])))

    def chunks(self, count: int, path: Array) -> list[slice]:
        """Of so many steps of a path, those to take at once."""
        size = max(1, int(_ENTRIES / path.shape[2] / max(self._slopes.nodes, self.size**2)))
        return [slice(first, first + size) for first in range(0, count, size)]

    @cached_property
    def _dense_jacobian(self) -> Kernel:
        return Kernel.of([self.symbols], [self.jacobian.T])

    def jacobian_at(self, symbols: Array) -> Array:
        """In floating point, at these values of the variables and all else."""
        return self._dense_jacobian(symbols)[0].reshape(self.size, -1)

    def over(self, symbols: Interval) -> Interval:
        """Bounds of the rows on a box."""
        low, high = enclose(self._values, *symbols)
        return low[: self.size], high[: self.size]

    def noise(self, symbols: Array, share: float = 0.0) -> Array:
        """About how much rounding there is in each row, at values that are each known to a `share` of their size."""
        low, high = self.over(around(symbols, share * np.abs(symbols)))
        return np.nan_to_num(high - low, posinf=0)

    def defects(self, steps: Steps) -> Band:
        """By how much the path misses each equation [row, step]; and below those, the margins on it."""
        path, states = Band(steps.path, steps.gap), self.states
        values = along(self._values, stacked_bands(path, steps.given), steps.held, steps.axes)
        slope = path[:states].slope()
        slope = Band(slope.polynomial, slope.remainder + steps.gap[:states])
        return stacked_bands(values[:states] * steps.length - slope, values[states:])

    def linearised(self, steps: Steps) -> Linearised:
        size, states, (rows, columns) = self.size, self.states, self.pattern
        boxes = stacked_bands(Band(steps.path, (steps.box + steps.gap) * UP), steps.given).coarse()
        wide = along(self._slopes, boxes, joined(steps.held, ONE), steps.axes)
        values, slopes = wide[: self._outputs.numel()], wide[self._outputs.numel() :]
        defined, sloped = (np.isfinite(band.magnitude).all(axis=0) for band in (values, slopes))
        scaled = slopes[rows < states] * steps.length.coarse()
        slopes.polynomial[rows < states], slopes.remainder[rows < states] = scaled.polynomial, scaled.remainder
        strays = np.zeros(steps.box.shape)
        np.add.at(strays, rows, slopes.remainder * steps.box[columns])
        pushes, margins = (self.defects(steps)[:size].magnitude + strays).T * UP, values[size:]
        least = least_values(margins.polynomial.reshape(-1, wide.polynomial.shape[2])).reshape(margins.remainder.shape)
        least = np.fmax(least - margins.remainder * UP, margins.span[0]).T
        return Linearised(slopes, pushes, strays.T, least, defined, sloped)

    def errors(self, steps: Steps) -> ErrorDynamics:
        size, states, (rows, columns), box = self.size, self.states, self.pattern, steps.box.T
        slopes, pushes, strays, least, defined, sloped = vars(self.linearised(steps)).values()

        def block(across: Any, down: Any) -> Array:
            """These rows and columns, as [step, sheet, coefficient, row, column], less what is zero at the ends."""
            inside = np.isin(rows, across) & np.isin(columns, down)
            entries = sheets(slopes.polynomial[inside])
            used = np.asarray(entries.any(axis=(0, 1)))
            count, terms = len(used) if used[1:].any() else 1, 1 + np.flatnonzero(used.any(axis=0)).max(initial=0)
            dense = np.zeros((len(steps), count, terms, len(across), len(down)))
            places = np.searchsorted(across, rows[inside]), np.searchsorted(down, columns[inside])
            dense[..., places[0], places[1]] = entries[..., :count, :terms].transpose(1, 2, 3, 0)
            return dense

        (moving, algebraic), read, driven = np.split(np.arange(size), [states]), self._read, self._driven
        matrix, forcing = block(moving, moving), pushes[:, :states]
        inner = departure = box[:, states:]
        unique, gain = defined & sloped, np.zeros((len(steps), size - states, 1 + states))
        if size > states:
            blocks = block(algebraic, read), block(algebraic, algebraic), block(driven, algebraic)
            through, pushed, departure, inner, gain[..., np.append(0, 1 + read)], proved = _eliminated(
                *blocks, pushes[:, states:], box[:, read], box[:, states:]
            )
            matrix = _added(matrix, np.zeros((1, *through.shape[1:3], 0, 0)))
            matrix[:, : through.shape[1], : through.shape[2], driven[:, None], read] += through
            forcing[:, driven] += pushed
            forcing = (forcing + 1e-15 * _times(_sizes(matrix), box[:, :states])) * UP
            unique = unique & proved
        slip = forcing[:, self._anchors] + _times(_sizes(matrix[:, :, :, self._anchors]), box[:, :states])
        if self._anchors:
            rounding = (
                4
                * EPSILON
                * len(self._anchors)
                * (_times(_sizes(matrix), box[:, :states]) + slip @ np.abs(self._shifts.T))
            )
            forcing = (forcing + forcing[:, self._anchors] @ np.abs(self._shifts.T) + rounding) * UP
            shifted = np.flatnonzero(self._shifts.any(axis=1))
            matrix[:, :, :, shifted] -= self._shifts[shifted] @ matrix[:, :, :, self._anchors]
            forcing[:, self._anchors] = 0
        bounds = matrix, forcing, inner, least, defined, sloped, unique, 2 * UP * slip
        return ErrorDynamics(*bounds, strays[:, :states], departure, gain[..., 1:], gain[..., 0])


def _interpolated_gain(left: Array, right: Array) -> Array:
    """About −G_z⁻¹ G_x, by interpolation."""
    (forth, back), (across, home) = transforms(TERMS), BASES[max(left.shape[1], right.shape[1])].grid

    def sheetwise(weights: Array, matrices: Array) -> Array:
        return np.moveaxis(np.tensordot(weights[:, : matrices.shape[1]], matrices, (1, 1)), 0, 1)

    right, left = (sheetwise(across, mixed(forth[:, : each.shape[2]], each)) for each in (right, left))
    return -mixed(back, sheetwise(home, solved(right, left)))


def _eliminated(
    left: Array, right: Array, coupling: Array, pushes: Array, radii: Array, outer: Array
) -> tuple[Array, Array, Array, Array, Array, Any]:
    """From G_x, G_z, F_z and the boxes: F_z K and what it adds to the forcing, bounds of ζ and η, a box's room and
    gain, and whether Krawczyk's test is passed.
    """
    states, unit = left.shape[4], np.eye(right.shape[4])
    inverse = solved(right[:, 0, 0], unit)
    slaved = (
        -inverse[:, None, None] @ left if right.shape[1:3] == (1, 1) or not states else _interpolated_gain(left, right)
    )
    product, contraction = sheet_matrix_product(inverse[:, None, None], right)
    product[:, 0, 0] -= unit
    contraction += _sizes(product)
    product, residual = sheet_matrix_product(right, slaved)
    residual += _sizes(_added(product, left))
    reach = _sizes(slaved)
    pushed = _times(np.abs(inverse), pushes + _times(residual, radii))
    pushed += 1e-6 * outer * np.clip((pushed / outer).max(axis=1, keepdims=True), 1e-6, 1)  # none far below the others
    linear = _times(reach, radii)
    wanted = np.concatenate(
        [1.01 * pushed[..., None], contraction @ outer[..., None], reach + contraction @ reach], axis=2
    )
    found = solved(unit - 1.01 * contraction, wanted)
    departure = np.maximum(found[..., 0], pushed)
    bounded = (pushed + _times(contraction, departure)) * UP <= departure
    inside = (pushed + linear + _times(contraction, linear + outer)) * UP < outer
    departure = np.where(bounded.all(axis=1, keepdims=True), departure, np.inf)
    through, error = sheet_matrix_product(coupling, slaved)
    added = _times(error + _sizes(through[:, :, TERMS:]), radii) + _times(_sizes(coupling), departure)
    proved = (bounded & inside).all(axis=1)
    return through[:, :, :TERMS], added, departure, (linear + departure) * UP, found[..., 1:], proved
