"""How the error of an approximate solution of x' = f(x, z), 0 = g(x, z) behaves, on many steps at once.

On a step, let (x, z) be polynomials of τ plus errors (e, η), within a box. By the mean value theorem,

    e' = f − x' + F_x e + F_z η + r,        0 = g + G_x e + G_z η + s,

where the matrices are the polynomials of the Jacobian's Chebyshev models over the box, and r and s are at most their
remainders times the errors. `kernel.elimination` solves the second for η, so that e' = A e + w with a bound on w.
Over a box of uncertain values all these are polynomials of θ too.

Along a shift the equations do not change, so an error there does no harm, though it would widen every box. It is
counted apart, as the slip: the solution is the path plus (e, η) plus slip times shift, and e is still at an anchor.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.kernel.basis import sheets
from dae2sco.kernel.chebyshev import TERMS, UP, least_values
from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.corners import LoopedCorners
from dae2sco.kernel.elimination import MatrixModel, applied_to, eliminated, magnitudes, padded_sum
from dae2sco.kernel.graph import Graph, Jacobian, Nodes
from dae2sco.kernel.intervals import EPSILON, Array, Interval
from dae2sco.kernel.roots import Roots
from dae2sco.kernel.tape import Tape, along, enclose, estimate, perturbed

_DROPPED = 0.1  # the share of a row's forcing that may come from dropping the Jacobian's higher terms
_REMEMBERED = 2_000_000  # coefficients of defects that are kept for later calls
_ENTRIES = 1e7  # of the largest array, which sets how many steps are taken at once


@dataclass(frozen=True)
class Steps:
    """Approximate solutions `path` [variable, step], each within its `box`, under what is `given` and `held`.

    `length` [step] is the time that passes in one unit of τ. Errors count from the path plus a line that falls from
    at most `gap` to zero, which joins it to the step before. θ stands for the `axes` of what is held.
    A state that is `fenced` on a step is within its gap of the path, by a proof of its own.
    """

    path: Array
    box: Array
    given: ChebModel
    length: ChebModel
    held: Interval
    gap: Array
    axes: tuple[int, ...] = ()
    fenced: np.ndarray | None = None

    def __len__(self) -> int:
        return self.path.shape[1]

    @property
    def exact(self) -> ChebModel:
        return stacked_models(ChebModel.of(self.path), self.given)

    @cached_property
    def boxes(self) -> ChebModel:
        return stacked_models(ChebModel(self.path, (self.box + self.gap) * UP), self.given).coarse()

    @property
    def unjoined(self) -> "Steps":
        return replace(self, gap=np.zeros(self.gap.shape))

    def extended(self, path: Array, box: Array) -> "Steps":
        """The same steps with further algebraic variables."""
        more = (0, len(box)), (0, 0)
        fenced = None if self.fenced is None else np.pad(self.fenced, more)
        path, box = np.concatenate([self.path, path]), np.vstack([self.box, box])
        return replace(self, path=path, box=box, gap=np.pad(self.gap, more), fenced=fenced)

    def __getitem__(self, steps: Any) -> "Steps":
        path, box, gap = (part[:, steps] for part in (self.path, self.box, self.gap))
        fenced = None if self.fenced is None else self.fenced[:, steps]
        return Steps(path, box, self.given[:, steps], self.length[steps], self.held, gap, self.axes, fenced)


@dataclass(frozen=True)
class _Linearised:
    """On the box of each step, each row misses by at most its `defects` [step, row], plus its `slopes` [nonzero, step]
    times the errors. The rates are per unit of τ. The rest is as in `ErrorDynamics`.
    """

    slopes: ChebModel
    defects: Array
    margins: Array
    defined: Any
    sloped: Any


@dataclass(frozen=True)
class ErrorDynamics:
    """For each step on which the algebraic equations are `unique`: e' = `matrix` e + w with |w| <= `forcing`, and
    |η| <= `inner`. The matrix is [sheet, coefficient, row, column]. `margins` are lower bounds on the box. `defined`
    says that all rows are, and `sloped` that their Jacobian is bounded. `slip` bounds what is added along each shift.

    The rest only guides a search: `remainders` is a part of the forcing, `departure` + `gain` |e| estimates |η|, and
    `frozen` says that some root was frozen, as `roots.py` describes, and is not zero.
    """

    matrix: Array
    forcing: Array
    inner: Array
    margins: Array
    defined: Any
    sloped: Any
    unique: Any
    slip: Array
    remainders: Array
    departure: Array
    gain: Array
    frozen: Any

    def __getitem__(self, step: int) -> "ErrorDynamics":
        return ErrorDynamics(*(part[step] for part in vars(self).values()))

    def forcing_beside(self, matrix: Array, box: Array) -> Array:
        """On one step, the bound on w where another `matrix` stands for this one and the states are within `box`."""
        return (self.forcing + applied_to(magnitudes(padded_sum(self.matrix[None], -matrix[None]))[0], box)) * UP


@dataclass(eq=False)
class Equations:
    """The first `states` of the `rows` are rates, and the others residuals. Any `margins` are bounded beside them.

    `shifts` has a column over the states for each of the `anchors`. Each bound is enlarged by the share `reserve`, so
    that a proof which is written down still holds where the rounding is different.
    """

    graph: Graph
    rows: Nodes
    variables: Nodes
    given: Nodes
    held: Nodes
    states: int = 0
    margins: Nodes = field(default_factory=list)
    anchors: list[int] = field(default_factory=list)
    shifts: Array = field(default_factory=lambda: np.zeros((0, 0)))
    reserve: float = 0.0

    def __post_init__(self) -> None:
        self.size, self.symbols = len(self.variables), self.variables + self.given + self.held
        self._defects: dict[bytes, ChebModel] = {}

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.graph.jacobian(self.rows, self.variables)

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.graph, self.symbols, self.rows + self.margins)

    @cached_property
    def _slopes(self) -> Tape:
        return Tape(self.graph, self.symbols, self.rows + self.margins + self.jacobian.entries)

    @cached_property
    def roots(self) -> Roots:
        return Roots(self.graph, self.rows, self.variables, self.symbols, self.states)

    @cached_property
    def _frozen(self) -> "Equations":
        return replace(self, rows=self.roots.frozen, given=self.given + self.roots.given)

    @cached_property
    def _corners(self) -> LoopedCorners:
        return LoopedCorners(self.graph, self.rows, self.variables, self.symbols, self.states)

    @cached_property
    def _lifted(self) -> "Equations":
        return replace(self, rows=self._corners.rows, variables=self.variables + self._corners.variables)

    def chunks(self, count: int, path: Array) -> list[slice]:
        """Groups of a path's steps, each small enough to be worked on at once."""
        size = max(1, int(_ENTRIES / path.shape[2] / max(self._slopes.nodes, self.size**2)))
        return [slice(first, first + size) for first in range(0, count, size)]

    def jacobian_at(self, symbols: Array) -> Array:
        """The Jacobian in floating point, at these values of the variables and all else."""
        matrix, first = np.zeros((self.size, self.size)), self.size + len(self.margins)
        matrix[self.jacobian[:2]] = estimate(self._slopes, symbols)[first:]
        return matrix

    def over(self, symbols: Interval) -> Interval:
        """Bounds of the rows on a box."""
        low, high = enclose(self.tape, *symbols)
        return low[: self.size], high[: self.size]

    def noise(self, symbols: Array, share: float = 0.0) -> Array:
        """How much each row changes through rounding, and when each symbol moves by a `share` of its size."""
        low, high = perturbed(self.tape, symbols, share) if share else self.over((symbols, symbols))
        return np.nan_to_num(high - low, posinf=0)[: self.size]

    def values(self, variables: ChebModel, steps: Steps) -> ChebModel:
        """The values of the rows on these steps, and below them those of the margins."""
        return along(self.tape, stacked_models(variables, steps.given), steps.held, steps.axes)

    def defects(self, steps: Steps) -> ChebModel:
        """By how much the path misses each equation [row, step]; and below those, the margins on it.

        The latest are remembered, since a path is examined once before it has a box, and again in each box.
        """
        parts = [steps.path, steps.gap, steps.given.polynomial, steps.given.remainder, *steps.given.span]
        parts += [steps.length.polynomial[None], steps.length.remainder[None]]
        held = b"".join([*(each.tobytes() for each in steps.held), repr(steps.axes).encode()])
        keys = [b"".join([held, *(part[:, step].tobytes() for part in parts)]) for step in range(len(steps))]
        if missing := [step for step, key in enumerate(keys) if key not in self._defects]:
            fresh, states = steps[missing], self.states
            values = self.values(path := ChebModel(fresh.path, fresh.gap), fresh)
            slope = path[:states].slope().widened(fresh.gap[:states])
            found = stacked_models(values[:states] * fresh.length - slope, values[states:])
            self._defects |= {keys[step]: found[:, [place]] for place, step in enumerate(missing)}
        columns = [self._defects[key] for key in keys]
        self._defects = dict(list(self._defects.items())[-_REMEMBERED // steps.path[:, 0].size :])
        polynomial, remainder, low, high = (
            np.concatenate(each, axis=1)
            for each in zip(*((c.polynomial, c.remainder, *c.span) for c in columns), strict=True)
        )
        return ChebModel(polynomial, remainder, (low, high))

    def _linearised(self, steps: Steps) -> _Linearised:
        size, states, (rows, columns, _) = self.size, self.states, self.jacobian
        wide = along(self._slopes, steps.boxes, steps.held, steps.axes)
        values, slopes = wide[: size + len(self.margins)], wide[size + len(self.margins) :]
        defined, sloped = (np.isfinite(enclosure.magnitude).all(axis=0) for enclosure in (values, slopes))
        scaled = slopes[rows < states] * steps.length.coarse()
        slopes.polynomial[rows < states], slopes.remainder[rows < states] = scaled.polynomial, scaled.remainder
        defects, margins = self.defects(steps.unjoined)[:size].magnitude, values[size:]
        np.add.at(defects, rows, slopes.magnitude * steps.gap[columns])  # for the line that closes the gap
        defects, slopes.remainder[:] = (
            each * (UP + abs(self.reserve)) for each in (defects + steps.gap, slopes.remainder)
        )
        if steps.fenced is not None:
            given = steps.fenced[rows] | steps.fenced[columns]
            slopes.polynomial[given] = slopes.remainder[given] = defects[steps.fenced] = 0
        least = least_values(margins.polynomial.reshape(-1, wide.polynomial.shape[2])).reshape(margins.remainder.shape)
        least = np.fmax(least - margins.remainder * UP, margins.span[0]).T
        return _Linearised(slopes, defects.T, least, defined, sloped)

    def _with_roots(self, steps: Steps) -> ErrorDynamics:
        found = self._linearised(steps)
        if found.sloped.all() or not self.roots.powers:
            return self._errors(steps, found)
        roots = self.roots.values(steps.boxes, steps.held, steps.axes)
        steps = replace(steps, given=stacked_models(steps.given, roots))
        errors = self._frozen._errors(steps, replace(self._frozen._linearised(steps), defined=found.defined))
        return replace(errors, frozen=roots.remainder.any(axis=0))

    def errors(self, steps: Steps) -> ErrorDynamics:
        found = self._with_roots(steps)
        if np.isfinite(found.inner[found.sloped]).all() or not self._corners.variables:
            return found
        corners = self._corners.along(steps.exact, steps.boxes, steps.held, steps.axes)
        lifted = self._lifted._with_roots(steps.extended(*corners))
        count = self.size - self.states
        return replace(lifted, **{name: getattr(lifted, name)[:, :count] for name in ("inner", "departure", "gain")})

    def _terms_worth_keeping(self, found: _Linearised, steps: Steps) -> int:
        """How many of the Jacobian's terms in τ to keep. The others add little forcing, and go into the remainder."""
        rows, columns, _ = self.jacobian
        terms, pushes = np.zeros((*steps.box.shape, TERMS)), found.defects.T.copy()
        np.add.at(pushes, rows, found.slopes.remainder * steps.box[columns])
        np.add.at(terms, rows, np.abs(sheets(found.slopes.polynomial)).sum(axis=2) * steps.box[columns, :, None])
        tails = np.cumsum(terms[..., :0:-1], axis=2)
        return 1 + int((~(tails <= _DROPPED * pushes[..., None])).any(axis=(0, 1)).sum())

    def _errors(self, steps: Steps, found: _Linearised) -> ErrorDynamics:
        size, states, (rows, columns, _), box = self.size, self.states, self.jacobian, steps.box.T
        slopes, most = found.slopes, self._terms_worth_keeping(found, steps)
        moving, algebraic = np.split(np.arange(size), [states])
        # The states that the algebraic equations read, and those whose rates read an algebraic variable.
        read, driven = (np.unique(a[(a < states) & (b >= states)]) for a, b in ((columns, rows), (rows, columns)))

        def block(across: Any, down: Any) -> MatrixModel:
            """These rows and columns, less the sheets and the terms that are zero at the ends."""
            inside = np.isin(rows, across) & np.isin(columns, down)
            entries, dropped = np.split(sheets(slopes.polynomial[inside]), [most], axis=3)
            used = np.asarray(entries.any(axis=(0, 1)))
            count, terms = len(used) if used[1:].any() else 1, 1 + np.flatnonzero(used.any(axis=0)).max(initial=0)
            shape = len(across), len(down)
            dense, remainder = np.zeros((len(steps), count, terms, *shape)), np.zeros((len(steps), *shape))
            places = np.searchsorted(across, rows[inside]), np.searchsorted(down, columns[inside])
            dense[..., places[0], places[1]] = entries[..., :count, :terms].transpose(1, 2, 3, 0)
            remainder[:, places[0], places[1]] = (slopes.remainder[inside] + np.abs(dropped).sum(axis=(2, 3))).T * UP
            return MatrixModel(dense, remainder)

        matrix, remainders = block(moving, moving)
        remainders = applied_to(remainders, box[:, :states])
        forcing, unique = (found.defects[:, :states] + remainders) * UP, found.defined & found.sloped
        inner = departure = box[:, states:]
        gain = np.zeros((len(steps), size - states, states))
        if size > states:
            blocks = block(algebraic, read), block(algebraic, algebraic), block(driven, algebraic)
            through, pushed, departure, inner, gain[..., read] = eliminated(
                *blocks, found.defects[:, states:], box[:, read], box[:, states:]
            )
            matrix = padded_sum(matrix, np.zeros((1, *through.shape[1:3], 0, 0)))
            matrix[:, : through.shape[1], : through.shape[2], driven[:, None], read] += through
            forcing[:, driven] += pushed
            remainders[:, driven] += np.maximum(pushed - applied_to(magnitudes(blocks[2].polynomial), departure), 0)
            forcing = (forcing + 1e-15 * applied_to(magnitudes(matrix), box[:, :states])) * UP
            unique = unique & (inner < box[:, states:]).all(axis=1)
        slip = forcing[:, self.anchors] + applied_to(magnitudes(matrix[:, :, :, self.anchors]), box[:, :states])
        if self.anchors:
            sizes = applied_to(magnitudes(matrix), box[:, :states]) + slip @ np.abs(self.shifts.T)
            rounding = 4 * EPSILON * len(self.anchors) * sizes
            forcing = (forcing + forcing[:, self.anchors] @ np.abs(self.shifts.T) + rounding) * UP
            shifted = np.flatnonzero(self.shifts.any(axis=1))
            matrix[:, :, :, shifted] -= self.shifts[shifted] @ matrix[:, :, :, self.anchors]
            forcing[:, self.anchors] = 0
        bounds = matrix, forcing, inner, found.margins, found.defined, found.sloped, unique, 2 * UP * slip
        return ErrorDynamics(*bounds, remainders, departure, gain, np.zeros_like(unique))
