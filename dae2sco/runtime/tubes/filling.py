"""Finds the boxes and the sets that enclose the error from a path, for one window of steps after another.

The forcing of the error is bounded over a box, and the box must contain the resulting set. So a box is guessed, and the
steps on which it was too small are redone. The sets are ellipsoids that follow the motion, until a ball in a fixed
norm, which is far cheaper, is predicted to stay small for the rest of the period.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dae2sco.kernel.chebyshev import AT_END, AT_START
from dae2sco.kernel.ellipsoid import Ellipsoid, Quadric
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.fences import is_fenced
from dae2sco.kernel.metric import Sphere
from dae2sco.kernel.schedule import Schedule, gaps
from dae2sco.kernel.tube import (
    TOO_WIDE,
    UNBRANCHED,
    UNDEFINED,
    UNSLOPED,
    Corridor,
    ErrorBounds,
    NotProvedError,
    Tube,
    error_about,
)
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.balls import Forecast, forecast_for, growing_balls
from dae2sco.runtime.tubes.branches import least_box, widened
from dae2sco.runtime.tubes.ellipsoids import Front, Piece, ellipsoids
from dae2sco.runtime.tubes.fencing import Fencer
from dae2sco.runtime.tubes.goal import Goal, TubeOptions
from dae2sco.runtime.tubes.paths import MOST_STEPS, Mesh
from dae2sco.runtime.tubes.refinement import AT_ONCE, UNRESOLVED

WINDOW = 48  # the number of steps whose boxes and sets are fitted together
# With many states a window is shorter, since a wrong guess of its boxes is expensive.
_WINDOW_STATES, _LEAST_WINDOW = 1300, 4
_BALL_ROUNDS = 4  # after this many rounds of fitting a window's balls, ellipsoids take over
_SURPRISE = 30  # ellipsoids also take over if balls get this many times wider than predicted
_HARMLESS = 1e-6  # a width below this fraction of the scale never counts as wider than predicted
_PARTING = 4  # a step is halved if its two fences move apart by more than this factor
_FITTING = 0.5  # the largest predicted ball, as a fraction of the certified set, since a ball may never shrink
_STALLS = 6  # the most rounds in a row in which no set of a window is accepted
_FENCED_TOLERANCE = 1e-12  # fences need this tolerance, since the square root of a coarser error is too large
_NEAR_SHARE, _NEAR_ERRORS = 1e-5, 300  # the distance from a root's zero to fence within, in scales and in error bounds
_MOST_SPREAD = 24  # if a root's interval bound is too wide on more steps, the path rests at its zero
_BOX_ROOM = 1.25  # the ratio of a box to what it must contain
_BLUR = 0.02  # a step is halved if the linearisation's remainder exceeds this fraction of A e
_ROOMS, _STRAIN = (1.5, 6.0), 3e-3  # limits on a guessed box over the last sets, and the growth per step to aim at
_LEAST_FOR_BALLS = 8  # the fewest states for which balls are used


@dataclass(frozen=True)
class _Window:
    """A mesh, with the corridor of boxes about it and the error dynamics bounded over those boxes."""

    mesh: Mesh
    corridor: Corridor
    found: list[ErrorDynamics]

    def __len__(self) -> int:
        return len(self.found)

    @property
    def unfenced(self) -> int:
        """The steps before the next fence begins, which halving may have brought forward."""
        fences = self.corridor.fences
        begins = [] if fences is None else (np.diff(1 * is_fenced(fences)) > 0).any(axis=0).tolist()
        return 1 + begins.index(True) if any(begins) else 2 * MOST_STEPS

    def part(self, first: int, count: int, states: int) -> "_Window":
        mesh, steps = self.mesh.window(first, count, states), np.s_[:, first : first + count]
        box, gap, fences = self.corridor.box, self.corridor.gap, self.corridor.fences
        corridor = Corridor(mesh.knots, mesh.path, box[steps], gap[steps], None if fences is None else fences[steps])
        return _Window(mesh, corridor, self.found[first : first + count])


class Filler:
    """Encloses the error over one period. `guess` is the next window's box, `room_left` the fraction of the level that
    the error leaves for the path, and `widening` says how much each uncertain axis has widened the sets.
    """

    def __init__(
        self, schedule: Schedule, goal: Goal, options: TubeOptions, bounds: ErrorBounds, tick: Callable[[], None]
    ) -> None:
        self._schedule, self._goal, self._options, self._bounds, self._tick = schedule, goal, options, bounds, tick
        self._states, self._scale, self._period = schedule.model.states, goal.target.scale, bounds.period
        self._entry = entry = bounds.reached
        self._front: Front | Sphere = Front.about(entry.error or Quadric(np.diag(entry.box**2)))
        self._widest, self.widening = 0.1 * self._scale[: self._states], np.zeros(len(schedule.axes))
        self._unrounded: Front | None = None
        self._foreseen = self._widest
        self._forgone = False  # whether the error is already too large for a ball in this period
        self.room_left, self._span, self._behind = 1.0, entry.span, ((entry.clock > 0) * entry.algebraic.inner, np.inf)
        self._loose = self._near = entry.centre.remainder
        # In a box this small the remainder is well below a step's defect. With few states, fitting a box is cheap.
        share = 0.01 * np.sqrt(options.tolerance) * (options.wide_boxes and self._states >= _LEAST_FOR_BALLS)
        self._floor = share * np.minimum(self._scale, 10 * goal.target.resolution)
        if self._fencer:  # a root bends sharply near its zero
            self._floor[self._fencer.states] *= _NEAR_SHARE
        self.guess, self._room = np.maximum(np.append(2 * entry.box, entry.algebraic.inner), self._floor), _ROOMS[0]

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        """Yields the tubes along a mesh. A window ends where a fence begins, so that need only contain the set."""
        states, cuts = self._states, list[int]()
        if self._fencer:
            self._near = np.maximum(
                _NEAR_SHARE * self._scale[:states], np.minimum(_NEAR_ERRORS * self._loose, 0.1 * self._widest)
            )
            cuts = self._fencer.beginnings(mesh.steps(states), self._near)
        if cuts and self._options.tolerance > _FENCED_TOLERANCE:
            raise NotProvedError(TOO_WIDE, mesh.time(cuts[0]))
        cuts += range(0, len(mesh), max(_LEAST_WINDOW, min(2 * WINDOW, _WINDOW_STATES // states)))
        for first, last in pairwise(sorted({*cuts, len(mesh)})):
            yield from self._filled(mesh.window(first, last - first, states))

    def _filled(self, mesh: Mesh) -> Iterator[Tube]:
        states, stalls, exact, seen = self._states, 0, False, list[tuple[Piece, ErrorDynamics]]()
        self._widest = np.maximum(self._widest, 0.1 * np.abs(mesh.path[:states, :, 1:]).sum(axis=2).max(axis=1))
        if mesh.before is None:  # the error is measured from the start of the path, whose first step may yet be split
            least = 0.02 * least_box(mesh.path[:, :1], 1e-12 * self._scale)[:states, 0]
            self._front = Front.about(error_about(self._entry, mesh.path), least)
            self.guess[:states] = np.maximum(self.guess[:states], 2 * self._front.sizes)
        if isinstance(self._front, Front) and (sphere := self._sphere(mesh)):
            self._unrounded = self._front
            self._front, self.guess = sphere[0], np.maximum(self.guess, sphere[1])
        box = np.maximum(self.guess[:, None], least_box(mesh.path, self._scale))
        box[states:] = self._outer(mesh, box[states:])
        window, pieces, rounds = self._linearised(mesh, box, True), list[Piece](), 0
        while len(window):
            fresh, pieces = not pieces, pieces or self._pieces(window)
            if kept := self._count_kept(window, pieces[: (unfenced := window.unfenced)], exact):
                yield Tube(corridor := window.part(0, kept, states).corridor, [piece.claim for piece in pieces[:kept]])
                seen += zip(pieces[:kept], window.found, strict=False)
                self.widening += sum(_multipliers(piece, len(self.widening)) for piece in pieces[:kept])
                self._front, self._unrounded, stalls = pieces[kept - 1].front, None, 0
                self._passed(corridor, window.found[kept - 1])
                window, pieces, seen = window.part(kept, len(window), states), pieces[kept:], seen[-WINDOW:]
                if kept == unfenced and len(window):
                    window, pieces = self._analysed(window.mesh, window.corridor.box), []
            elif (stalls := stalls + fresh) > _STALLS:
                raise NotProvedError(TOO_WIDE, window.mesh.time(0))
            if fresh and pieces and isinstance(self._front, Sphere) and (rounds := rounds + 1) > _BALL_ROUNDS:
                self._leave_balls()  # the balls keep growing with their boxes
                pieces = []
            elif fresh and pieces:
                (window, pieces), exact = self._fitted(window, pieces, kept), True
            else:
                pieces = []
        self.room_left = self._goal.room_beside(self._front)
        self._guess_from(seen[-WINDOW // 4 :])

    def _passed(self, corridor: Corridor, last: ErrorDynamics) -> None:
        """Records the bounds at the end of an accepted corridor, which the next box and fence must contain."""
        self._behind = last.inner, corridor.knots[-1] - corridor.knots[-2]
        if self._fencer:
            box = corridor.box.copy()
            box[: self._states, -1] = np.minimum(box[: self._states, -1], 1.01 * self._front.quadric.radii)
            low, high = replace(corridor, box=box).ends(self._states)[0]
            self._span, self._loose = (low[:, -1], high[:, -1]), corridor.ends(self._states)[1][:, -1]

    def _pieces(self, window: _Window) -> list[Piece]:
        if isinstance(self._front, Sphere):
            pieces = growing_balls(window.found, window.corridor.box[: self._states], self._front, self._tick)
            if all((piece.reach < _SURPRISE * self._foreseen).all() for piece in pieces):
                return pieces
            self._leave_balls()
        assert isinstance(self._front, Front)
        # The gap at the end of a fence grows with the box, so it is treated as part of the remainder.
        jumps = window.corridor.gap[: self._states].T * bool(self._fencer)
        found = [
            replace(each, remainders=each.remainders + np.minimum(gap, each.forcing))
            for each, gap in zip(window.found, jumps, strict=True)
        ]
        try:
            return ellipsoids(window.mesh, found, self._front, self._options.slack, self._widest, self._tick)
        except NotProvedError as error:
            frozen = any(each.frozen for each in found) and not (self._fencer and self._fencer.complete)
            if frozen and self._options.tolerance <= _FENCED_TOLERANCE:  # no other operating point would do better
                raise NotProvedError(UNSLOPED, error.time) from None
            raise

    @property
    def _most(self) -> Array:
        """The largest width allowed for a ball. It is small before the recovery, when errors may yet be amplified. With
        few states balls save little time, so they are allowed less.
        """
        share = min(1, self._states / 100) ** 3
        recovering = (1e-2 if self._options.wide_boxes else 1e-4) * self._widest
        return np.asarray(share * (recovering if self._period.recovery else self._floor[: self._states]))

    def _leave_balls(self) -> None:
        """Switches back to ellipsoids, resuming from the last one if no ball has been accepted since."""
        self._front, self._forgone = self._unrounded or Front.about(self._front), not self._period.recovery

    def _count_kept(self, window: _Window, pieces: Sequence[Piece], exact: bool) -> int:
        """How many leading steps the kernel will accept. If the box is `exact`, a violated margin is left to it."""
        for step, (piece, errors) in enumerate(zip(pieces, window.found, strict=False)):
            whole, box = piece.part[1:] == (0, 1), window.corridor.box[:, step]
            needed = np.append(piece.reach, errors.inner)
            holds = whole and (needed <= box).all() and _allows(piece, errors) and errors.unique
            if not (holds and (exact or (errors.margins > 0).all())):
                return step
        return min(len(window), len(pieces))

    def _fitted(self, window: _Window, pieces: list[Piece], first: int) -> tuple[_Window, list[Piece]]:
        """Refits the window's boxes to its pieces. Returns it with the pieces that can be reused unchanged."""
        parts = [(piece.part[0] - first, *piece.part[1:]) for piece in pieces]
        balls = isinstance(self._front, Sphere)
        mesh, reach = (
            window.mesh.divided(parts),
            np.array([piece.reach for piece in pieces]).T * (1.2 if balls else 1.1),
        )
        inner = np.array([_departure(window.found[part[0]], box) for part, box in zip(parts, reach.T, strict=True)])
        finer = self._linearised(mesh, np.vstack([reach, self._outer(mesh, inner.T)]), False)
        unsplit = [*(mesh.knots[1:] == finer.mesh.knots[1 : len(mesh) + 1]), False].index(False) * (not balls)
        return finer, [replace(piece, part=(k, 0, 1)) for k, piece in enumerate(pieces[:unsplit])]

    def _guess_from(self, seen: Sequence[tuple[Piece, ErrorDynamics]]) -> None:
        reaches = np.array([piece.reach for piece, _ in seen])
        reach = np.minimum(reaches.max(axis=0), 10 * reaches[-2:].max(axis=0))  # an error may have died away
        strain = np.median([piece.strain for piece, _ in seen])  # it may grow as the square of the box
        self._room = (
            float(np.clip(self._room * np.sqrt(_STRAIN / strain), *_ROOMS)) if self._options.wide_boxes else _ROOMS[0]
        )
        box = np.maximum(
            (_BOX_ROOM if isinstance(self._front, Sphere) else self._room) * reach, self._floor[: self._states]
        )
        lengths = np.array([np.abs(errors.matrix).max(initial=0) for _, errors in seen])  # skips short steps at corners
        departures = np.array([_departure(errors, box) for _, errors in seen])[lengths >= 1e-4 * lengths.max()]
        self.guess = np.append(box, 1.2 * departures.max(axis=0))

    def _outer(self, mesh: Mesh, inner: Array) -> Array:
        """Boxes for algebraic variables that are within `inner` of the path. At each joint the shorter step's box
        contains the roots of both steps, so that the wide box at a corner does not widen its neighbours.
        """
        path, (last, length) = mesh.path[self._states :], self._behind
        apart, lengths = gaps(path, len(path), None), np.diff(mesh.knots)
        later = np.diff(lengths, prepend=np.inf if length > 1e-3 * lengths[0] else 0) < 0
        before = (np.column_stack([last, inner[:, :-1]]) + apart) * later
        after = np.pad(((inner + apart) * ~later)[:, 1:], ((0, 0), (0, 1)))
        least = widened(least_box(path, self._scale[self._states :]))
        return np.asarray(_BOX_ROOM * np.maximum.reduce([inner, before, after]) + least)

    def _analysed(self, mesh: Mesh, box: Array) -> _Window:
        corridor = Corridor(mesh.knots, mesh.path, box, 1.5 * gaps(mesh.path, self._states, mesh.before))
        if fencer := self._fencer:
            corridor.gap[: self._states, 0] += 1.01 * self._loose
            steps = corridor.steps(self._period)
            for _ in range(3):  # a fence must last until its state is many fence widths from the zero
                corridor = Corridor(mesh.knots, mesh.path, box, *fencer.fences(steps, self._span, self._near))
                needed = _NEAR_ERRORS * corridor.ends(self._states)[1].max(axis=1)
                if not (needed > self._near).any():
                    break
                self._near = np.fmax(self._near, np.minimum(2 * needed, 0.1 * self._widest))
        return _Window(mesh, corridor, self._bounds(corridor))

    @cached_property
    def _fencer(self) -> Fencer | None:
        equations = self._schedule.dynamics.flowing
        if self._schedule.axes or not equations.roots.powers:
            return None
        return fencer if len((fencer := Fencer(equations)).states) else None

    def _linearised(self, mesh: Mesh, box: Array, guessed: bool) -> _Window:
        """Bounds the error dynamics on each step. Steps with no bound are halved, and a `guessed` box is dropped. Steps
        on which the Jacobian varies much, as at a corner, are halved too.
        """
        failures, ranged = np.zeros(len(mesh)), bool(self._schedule.axes)  # halving cannot help with uncertain values
        while True:
            found = (window := self._analysed(mesh, box)).found
            bad = ~np.array([each.defined and np.isfinite([*each.forcing, *each.inner]).all() for each in found])
            patience = 3 if ranged else 40 if guessed else 6
            for step in np.flatnonzero(bad & (~mesh.divisible | (failures > patience)))[:1]:
                cause = UNDEFINED if not found[step].defined else UNBRANCHED if found[step].sloped else UNSLOPED
                raise NotProvedError(cause if guessed else TOO_WIDE, mesh.time(step))
            box = box.copy()
            box[: self._states, bad & (failures > 2) & guessed] = 0
            if not bad.any() and len(mesh) < 4 * WINDOW:
                bad = mesh.divisible & [_is_blurred(each, box[: self._states, k]) for k, each in enumerate(found)]
                if (spread := self._is_spread(window)).sum() > _MOST_SPREAD:
                    raise NotProvedError(UNSLOPED, mesh.time(int(spread.argmax())))
                bad |= mesh.divisible & spread
                bad &= (guessed & (failures < 1)) | (not ranged)
            if not bad.any():
                return window
            split = bad & (np.cumsum(bad) <= (AT_ONCE if failures.max() > 3 else len(bad)))
            mesh, parents = mesh.halved(split, trimmed=True)
            box, failures = box[:, parents], (failures + split)[parents]

    def _is_spread(self, window: _Window) -> np.ndarray:
        """Marks the steps on which a root's interval bound adds much to the error, or its fences move far apart."""
        mesh, box, fences = window.mesh, window.corridor.box[: self._states], window.corridor.fences
        forcing = np.array([each.forcing * each.frozen for each in window.found]).T
        spread = (forcing > _BLUR * box + UNRESOLVED * (mesh.errors + mesh.drifts)[: self._states]).any(axis=0)
        if fences is None:
            return np.asarray(spread)
        first, last = ((fences[:, :, 1] - fences[:, :, 0]) @ weights for weights in (AT_START, AT_END))
        parting = (last > _PARTING * first + _NEAR_SHARE * self._near[:, None]).any(axis=0)
        return np.asarray(np.where(is_fenced(fences).any(axis=0), parting, spread))

    @cached_property
    def _forecast(self) -> Forecast | None:
        worthwhile = not self._schedule.axes and self._states >= _LEAST_FOR_BALLS
        return forecast_for(self._goal, self._period, self._tick) if worthwhile else None

    def _sphere(self, mesh: Mesh) -> tuple[Sphere, Array] | None:
        """A ball to continue with and a box for it, if the remainder stays small even at its predicted widest."""
        if self._forgone or not (forecast := self._forecast):
            return None
        states, time = self._states, mesh.time(0)
        single = mesh.window(int(np.diff(mesh.knots).argmax()), 1, states)
        length = single.time(1) - single.time(0)

        def analysed(box: Array, inner: Array) -> _Window:
            return self._analysed(single, np.vstack([box[:, None], self._outer(single, inner[:, None])]))

        (near,) = analysed(self.guess[:states], self.guess[states:]).found
        if not (length > 0 and np.isfinite(near.forcing).all()):
            return None
        best = forecast.outlook(self._front, 2 * near.forcing / length, time)
        if not (best and (best.box < self._most).all()):
            self._forgone = bool(
                best and not self._period.recovery and (best.sphere.box(best.sphere.radius) > self._most).any()
            )
            return None
        peak = replace(best.sphere, radius=best.peak)
        if self._period.recovery and self._goal.extent(peak.quadric) > _FITTING * np.sqrt(self._goal.level):
            return None
        far = analysed(1.5 * best.box, 2 * _departure(near, 1.5 * best.box))
        if not (far.found[0].unique and np.isfinite(far.found[0].forcing).all()):
            return None
        remainders = replace(far.found[0], forcing=np.maximum(far.found[0].forcing - near.forcing, 0))
        (piece,) = growing_balls([remainders], far.corridor.box[:states], peak, self._tick)
        if 4 * piece.strain > forecast.tolerated(time) * length:
            return None
        box = best.sphere.box(1.5 * best.level)
        self._foreseen = np.maximum(best.box, np.minimum(self._most, _HARMLESS * self._scale[:states]))
        return best.sphere, np.append(box, 1.2 * _departure(near, box))


def _is_blurred(errors: ErrorDynamics, box: Array) -> bool:
    return bool(box.all() and (errors.remainders > _BLUR * (box + np.abs(errors.matrix[0]).sum(axis=0) @ box)).any())


def _departure(errors: ErrorDynamics, box: Array) -> Array:
    """About how far the algebraic variables are from the path, where the states are within a box."""
    return np.asarray(errors.departure + errors.gain @ box)


def _allows(piece: Piece, errors: ErrorDynamics) -> bool:
    """Whether an ellipsoid allows for a forcing other than the one it was fitted to. A ball is always refitted."""
    claim = piece.claim
    return not isinstance(claim, Ellipsoid) or claim.bears(errors.forcing_beside(claim.slopes, claim.radii))


def _multipliers(piece: Piece, axes: int) -> Array:
    return piece.claim.rates[1 : 1 + axes]
