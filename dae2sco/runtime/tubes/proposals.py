"""Tubes for each period of a disturbance: a path, the dynamics of its error, and ellipsoids that hold that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.branch import Continuation, Homotopy, Root
from dae2sco.runtime.bounds.chebyshev import AT_END, AT_START
from dae2sco.runtime.bounds.definite import diagonal_above
from dae2sco.runtime.bounds.equations import ErrorDynamics
from dae2sco.runtime.bounds.schedule import Dynamics, Period, Schedule, gaps
from dae2sco.runtime.bounds.tube import (
    TOO_WIDE,
    UNBRANCHED,
    UNDEFINED,
    UNKEPT,
    UNSLOPED,
    Section,
    Tube,
    TubeError,
    radii,
)
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.tubes.branches import BranchFinder, least_box, widened
from dae2sco.runtime.tubes.ellipsoids import ROUNDING_ROOM, Ellipsoid, Front, ellipsoids, step_rate
from dae2sco.runtime.tubes.paths import MOST_STEPS, TOO_LONG, Accuracy, Mesh, Rates, Stepper
from dae2sco.runtime.tubes.refinement import AT_ONCE, refined
from dae2sco.runtime.tubes.sampling import Sampling


@dataclass(frozen=True)
class Care:
    """A step's `tolerance`, the `slack` of its ellipsoid, and the share of the level below which the tube ends.

    A `hasty` tube is not looked at again where its forcing hardly depends on its width: the check will do that.
    """

    tolerance: float
    slack: float
    depth: float
    hasty: bool = False


_COARSE_CARE, _CARES = Care(1e-9, 1e-2, 0.8, hasty=True), (Care(1e-13, 1e-5, 0.8, hasty=True), Care(1e-15, 1e-7, 0.2))
_RANGED_CARE = Care(1e-10, 1e-3, 0.4)
_FEW_STATES = 20
_WINDOW = 48  # steps whose boxes and ellipsoids are made to agree at once
_STALLS = 6  # rounds in which none of a window's ellipsoids is kept
_BOX_ROOM = 1.25  # a box, over what it must hold
_BLUR = 0.02  # the strays, as a share of A e, past which a step is halved
_PLAIN = 1e-5  # that share, and the share of a typical move, below which a width changes no forcing much
_RETRACINGS = 12  # in a row, with little gained


@dataclass(frozen=True)
class Goal:
    """Where a tube must end: below `level` in the set of `target`, about the `rest` of each θ."""

    target: Target
    rest: Band
    level: float


class TubeFinder:
    """Keeps the functions of one plant."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.dynamics)

    @cached_property
    def switches(self) -> BranchFinder:
        return BranchFinder(self.dynamics.switching)

    def witnesses(
        self, schedule: Schedule, goal: Goal, horizon: float, tick: Callable[[], None]
    ) -> Iterator["TubeMaker"]:
        """Each with more care than the last. None helps where θ widens a tube.

        A small set tells of equations whose bounds bend so sharply that a coarse tube would burst.
        """
        roomy = bool((goal.target.resolution > 0.1 * goal.target.scale).all())
        for care in (_RANGED_CARE,) if schedule.axes else (_COARSE_CARE,) * roomy + _CARES:
            yield TubeMaker(self, schedule, goal, horizon, care, tick)


class TubeMaker:
    """See `Witness`."""

    def __init__(
        self, finder: TubeFinder, schedule: Schedule, goal: Goal, horizon: float, care: Care, tick: Callable[[], None]
    ) -> None:
        self._finder, self._schedule, self._target, self._level = finder, schedule, goal.target, goal.level
        self._horizon, self._care, self._tick, target = horizon, care, tick, goal.target
        self._equations, self._states = schedule.dynamics.flowing, schedule.plant.states
        self._accuracy = Accuracy(care.tolerance, target.rest, np.minimum(target.scale, 10 * target.resolution))
        self._sampling = Sampling(schedule.held, schedule.axes)
        self._offsets = self._sampling.of(goal.rest.polynomial) - target.rest
        self._steppers, self._sways = list[Stepper](), np.zeros(len(schedule.axes))
        self._overgrown = False

    def invites_more_care(self, cause: str) -> bool:
        """After a failure. With many states it is rounding that widens a careful tube, and no care helps."""
        if self._care is _COARSE_CARE:
            return cause not in (UNSLOPED, TOO_LONG)
        return (cause == TOO_WIDE or cause.startswith(UNKEPT)) and not (self._overgrown and self._states > _FEW_STATES)

    @property
    def blame(self) -> Array:
        """How much each axis of θ has made the tubes harder to find."""
        tails = sum((stepper.blame for stepper in self._steppers), 0 * self._sways)
        return np.asarray(tails / (tails.sum() + 1e-9) + self._sways / (self._sways.sum() + 1), dtype=float)

    def tube(self, period: Period, settled: Section, entry: Section) -> Tube:
        state = self._entry(settled, entry, stacked_bands(entry.states, period.inputs_at(0.0)), period.time_at(0))
        try:
            return self._about(self._mesh(period, state, None if entry.shape is None else entry.centre), entry)
        except TubeError as error:
            self._overgrown = error.cause == TOO_WIDE
            raise

    def branch(self, switch: Homotopy, start: Root, end: Root | None) -> Continuation | None:
        return self._finder.switches.branch(switch, start, end, self._target.scale[self._states :], self._tick)

    def _entry(self, settled: Section, now: Section, given: Band, time: float) -> Array:
        """The consistent state with which a period starts, at each sample."""
        states, root = self._sampling.of(now.centre.polynomial), settled.algebraic.centre[:, 0]
        if not np.isfinite(given.span).all():
            raise TubeError(UNDEFINED, time)
        if not len(root):
            return states
        switches, scale = self._finder.switches, self._target.scale[self._states :]
        if (found := switches.followed(self._schedule.switch(settled.given, given.span), root, scale)) is None:
            raise TubeError("the algebraic equations have no solution on their branch", time)
        return np.hstack([states, switches.sampled(self._sampling, given, found, scale)])

    def _arrived(self, state: Array) -> bool:
        value, inside, _ = self._target.measure(state - self._offsets)
        return bool(inside.all() and value.max() < self._care.depth * self._level)

    def _mesh(self, period: Period, state: Array, before: Band | None) -> Mesh:
        """A path is traced again from where bands show that it has missed something, such as a narrow pulse."""
        self._steppers.append(stepper := Stepper(self._finder.rates, period, self._accuracy, self._tick))
        end, arrived = (self._horizon, self._arrived) if period.recovery else (1.0, lambda _: False)
        stops, parts, clock, retraced = np.zeros(0), list[Mesh](), 0.0, 0
        while not parts or (clock < end and not arrived(state)):
            traced = replace(stepper.mesh(state, clock, end, stops, arrived), before=before)
            mesh, missed = refined(self._schedule.dynamics, traced, self._tick)
            kept = int(np.argmax(missed)) if missed.any() and retraced < _RETRACINGS else len(mesh)
            retraced = 0 if kept == len(mesh) or kept > _WINDOW else retraced + 1
            stops = np.union1d(stops[stops > clock], np.append(mesh.knots[:-1][missed], mesh.knots[1:][missed]))
            if kept:
                parts.append(mesh.window(0, kept, self._states))
                last = Band.of(mesh.path[:, kept - 1]).at(AT_END)
                state, clock, before = self._sampling.of(last.polynomial), float(mesh.knots[kept]), last[: self._states]
            if sum(map(len, parts)) > MOST_STEPS:
                raise TubeError(TOO_LONG, mesh.time(0))
        return Mesh.chained(parts)

    def _linearised(self, mesh: Mesh, box: Array, guessed: bool) -> tuple[Mesh, list[ErrorDynamics]]:
        """The error's dynamics on each step. Those with no bound are halved, and lose a box that was `guessed`.

        So are those on which the Jacobian strays far, as at a corner.
        """
        found: dict[int, ErrorDynamics] = {}
        failures, ranged = np.zeros(len(mesh)), self._sampling.ranged  # no halving helps where θ is the cause
        while numbers := [step for step in range(len(mesh)) if step not in found]:
            steps, bad = mesh.steps(self._states, box), np.zeros(len(mesh), dtype=bool)
            for chunk in (numbers[part] for part in self._equations.chunks(len(numbers), mesh.path)):
                self._tick()
                errors = self._equations.errors(steps[chunk])
                bad[chunk] = ~(errors.defined & np.isfinite(np.hstack([errors.forcing, errors.inner])).all(axis=1))
                found |= {step: errors[place] for place, step in enumerate(chunk)}
            for step in np.flatnonzero(bad & (~mesh.divisible | (failures > (3 if ranged else 40 if guessed else 6))))[
                :1
            ]:
                cause = UNDEFINED if not found[step].defined else UNBRANCHED if found[step].sloped else UNSLOPED
                raise TubeError(cause if guessed else TOO_WIDE, mesh.time(step))
            box[: self._states, bad & (failures > 2) & guessed] = 0
            if not bad.any() and len(mesh) < 4 * _WINDOW:
                bad = mesh.divisible & [_is_blurred(found[k], box[: self._states, k]) for k in range(len(mesh))]
                bad &= (guessed & (failures < 1)) | (not ranged)
            if bad.any():
                split = bad & (np.cumsum(bad) <= (AT_ONCE if failures.max() > 3 else len(bad)))
                mesh, parents = mesh.halved(split)
                found = {step: found[parent] for step, parent in enumerate(parents) if not bad[parent]}
                box, failures = box[:, parents], (failures + split)[parents]
        return mesh, [found[step] for step in range(len(mesh))]

    def _about(self, mesh: Mesh, entry: Section) -> Tube:
        """Window by window, so that a tube that cannot be had fails where it first grows too wide."""
        states, scale = self._states, self._target.scale
        if entry.shape is None:
            reach = (entry.states - Band.of(mesh.path[:states, 0]).at(AT_START)).magnitude
            reach += 0.02 * least_box(mesh.path[:states, :1], 1e-12 * scale[:states])[:, 0]  # the step may be divided
            start = np.diag(1.01 * states * reach**2)
        else:
            start = entry.shape + ROUNDING_ROOM * diagonal_above(entry.doubt + 0 * entry.shape)
        front, rate = Front(start, np.sqrt(np.diag(start))), step_rate(len(mesh))
        widest = 0.1 * np.maximum(scale[:states], np.abs(mesh.path[:states, :, 1:]).sum(axis=2).max(axis=1))
        guess, meshes, parts, inner = np.append(front.sizes, 0 * scale[states:]), [], list[Ellipsoid](), []
        for first in range(0, len(mesh), _WINDOW):
            window = mesh.window(first, _WINDOW, states)
            for piece, more, departures in self._pieces(window, 2 * guess, front, rate, widest):
                meshes.append(piece)
                parts += more
                inner.append(departures)
            front, guess = parts[-1].front, np.append(parts[-1].front.sizes, inner[-1][:, -1])
            if len(parts) > MOST_STEPS:
                raise TubeError(TOO_LONG, mesh.time(first))
        whole = Mesh.chained(meshes)
        claims = zip(*((part.slopes, part.shape, part.rates, part.spread) for part in parts), strict=True)
        slopes, shapes, rates, spreads = map(np.array, claims)
        return Tube(whole.knots, whole.path, slopes, shapes, rates, spreads, self._outer(whole.path, np.hstack(inner)))

    def _outer(self, path: Array, inner: Array) -> Array:
        """Boxes for algebraic variables that depart from the path by `inner`."""
        path = path[self._states :]
        apart = gaps(path, len(path), None)
        return widened(inner + 3 * (least_box(path, self._target.scale[self._states :]) + apart), _BOX_ROOM)

    def _pieces(
        self, mesh: Mesh, guess: Array, front: Front, rate: float, widest: Array
    ) -> Iterator[tuple[Mesh, list[Ellipsoid], Array]]:
        """A window's ellipsoids, with their mesh and how far the algebraic variables depart.

        The forcing depends on the box about them. Those are kept that allow for it, and the rest are made again.
        """
        box = np.maximum(guess[:, None], least_box(mesh.path, self._target.scale))
        (mesh, found), sizes = self._linearised(mesh, box, True), box[: self._states].max(axis=1)
        plain = self._care.hasty and not any(_is_blurred(each, sizes, _PLAIN) for each in found)
        stalls = 0
        while len(mesh):
            parts = ellipsoids(mesh, found, front, rate, self._care.slack, widest, self._tick)
            self._sways += sum(each.rates[1 : 1 + len(self._sways)] for each in parts)
            parents, reach = np.array([each.part[0] for each in parts]), radii(np.array([each.shape for each in parts]))
            mesh, inner = mesh.divided([each.part for each in parts]), _departures(found, parents, reach)
            if plain and (reach < _PLAIN * self._target.scale[: self._states, None]).all():
                yield mesh, parts, inner
                return
            finer, found = self._linearised(mesh, np.vstack([reach, self._outer(mesh.path, inner)]), False)
            unsplit = mesh.knots[1:] == finer.knots[1 : len(mesh) + 1]
            if kept := [*(unsplit & list(map(_allows, parts, found, reach.T))), False].index(False):
                departures = _departures(found, np.arange(kept), reach[:, :kept])
                yield mesh.window(0, kept, self._states), parts[:kept], departures
                front = parts[kept - 1].front
            elif (stalls := stalls + 1) > _STALLS:
                raise TubeError(TOO_WIDE, mesh.time(0))
            mesh, found = finer.window(kept, len(finer), self._states), found[kept:]


def _is_blurred(errors: ErrorDynamics, box: Array, share: float = _BLUR) -> bool:
    return bool(box.all() and (errors.strays > share * (box + np.abs(errors.matrix[0]).sum(axis=0) @ box)).any())


def _departures(found: list[ErrorDynamics], steps: np.ndarray, boxes: Array) -> Array:
    """About how far the algebraic variables are from the path on these steps, where the states are within `boxes`."""
    return np.array([found[k].departure + found[k].gain @ box for k, box in zip(steps, boxes.T, strict=True)]).T


def _allows(ellipsoid: Ellipsoid, errors: ErrorDynamics, box: Array) -> bool:
    return bool(np.sum(errors.forcing_beside(ellipsoid.slopes, box) ** 2 / ellipsoid.spread) < 0.9 * ellipsoid.rates[0])
