"""Proposes a tube for each period of a disturbance: computes the path, and then the error sets about it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev import AT_END, TERMS
from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.final_set import UNRESTED
from dae2sco.kernel.metric import Ball
from dae2sco.kernel.schedule import Dynamics, Period, Schedule
from dae2sco.kernel.theorem import OUTSIDE
from dae2sco.kernel.tube import TOO_WIDE, UNDEFINED, UNKEPT, UNSLOPED, ErrorBounds, NotProvedError, Section, Tube
from dae2sco.runtime.model.numeric import Array, stacked
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.tubes.branches import BranchFinder
from dae2sco.runtime.tubes.crossings import Rates
from dae2sco.runtime.tubes.filling import WINDOW, Filler
from dae2sco.runtime.tubes.goal import Goal, TubeOptions
from dae2sco.runtime.tubes.paths import MOST_STEPS, TOO_LONG, Accuracy, Mesh, Stepper
from dae2sco.runtime.tubes.refinement import refined
from dae2sco.runtime.tubes.sampling import Sampling
from dae2sco.runtime.tubes.weighting import Alternation, TransferFiller, restoring_roots

_COARSE_TUBE = TubeOptions(1e-9, 1e-2, 0.8, wide_boxes=True)
_FINE_TUBES = TubeOptions(1e-13, 1e-4, 0.8, wide_boxes=True), TubeOptions(1e-15, 1e-7, 0.2)
_RANGED_TUBE = TubeOptions(1e-10, 1e-3, 0.4)
PATH_OUTSIDE = "its precise path is outside the certified set"
_FEW_STATES = 20
WINDOW_ENTRIES = 1e7  # the most matrix entries of the steps that are processed at once
_RETRACINGS = 12  # the most times in a row that a path is recomputed with little progress


class TubeFinder:
    """Proposes tubes for one plant, and caches its functions."""

    def __init__(self, plant: Plant, dynamics: Dynamics) -> None:
        self.plant, self.dynamics = plant, dynamics

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.plant, self.dynamics)

    @cached_property
    def restoring(self) -> np.ndarray:
        return restoring_roots(self.dynamics.flowing) if self.dynamics.transfers else np.zeros(0, dtype=bool)

    @cached_property
    def switches(self) -> BranchFinder:
        plant, states = self.plant, self.plant.states
        others = stacked([plant.state[:states, 0], *plant.arguments[1:]])
        return BranchFinder(plant.rates[states:, 0], plant.state[states:, 0], others)

    def witnesses(
        self, schedule: Schedule, goal: Goal, horizon: float, tick: Callable[[], None]
    ) -> Iterator["TubeMaker"]:
        """Yields tube makers with ever tighter tolerances; only one with uncertain values, where that is no help.

        The coarse one is skipped if the certified set is small, which signals strong nonlinearity. It is also skipped
        in a large model with corners, since they set the step length and it would save little.
        """
        roomy = bool((goal.target.resolution > 0.1 * goal.target.scale).all())
        roomy &= schedule.model.states <= _FEW_STATES or not self.rates.sided
        for options in (_RANGED_TUBE,) if schedule.axes else (_COARSE_TUBE,) * roomy + _FINE_TUBES:
            if self.restoring.any() and options is not _FINE_TUBES[-1]:
                yield (maker := TransferTubeMaker(self, schedule, goal, horizon, options, tick))
                if options is _COARSE_TUBE or not maker.transferred:
                    continue
            yield TubeMaker(self, schedule, goal, horizon, options, tick)


class TubeMaker:
    """The kernel's `Witness`: it supplies the tubes and branches of one disturbance, under one set of options."""

    def __init__(
        self,
        finder: TubeFinder,
        schedule: Schedule,
        goal: Goal,
        horizon: float,
        options: TubeOptions,
        tick: Callable[[], None],
    ) -> None:
        self._finder, self._schedule, self._target, self._level = finder, schedule, goal.target, goal.level
        self._horizon, self._options, self._tick, target = horizon, options, tick, goal.target
        self._goal, self._states = goal, schedule.model.states
        self._accuracy = Accuracy(options.tolerance, target.rest, np.minimum(target.scale, 10 * target.resolution))
        self._sampling = Sampling(schedule.held, schedule.axes)
        self._offsets = self._sampling.of(goal.rest.polynomial) - target.rest
        self._steppers, self._widening = list[Stepper](), np.zeros(len(schedule.axes))
        self._overgrown = self._loosened = False
        self.failure = ""

    def rejected(self, error: NotProvedError) -> None:
        self.failure = error.cause

    def may_retry_finer(self, cause: str) -> bool:
        """Whether tighter tolerances may cure this failure. With many states, rounding limits what they can gain."""
        if self._options is _COARSE_TUBE:
            return cause not in (UNSLOPED, TOO_LONG, PATH_OUTSIDE)
        if cause == OUTSIDE or cause.startswith(UNRESTED):
            return True
        return (cause == TOO_WIDE or cause.startswith(UNKEPT)) and not (self._overgrown and self._states > _FEW_STATES)

    @property
    def blame(self) -> Array:
        """How much each axis of θ has made the tubes harder to find."""
        tails = sum((stepper.blame for stepper in self._steppers), 0 * self._widening)
        return np.asarray(tails / (tails.sum() + 1e-9) + self._widening / (self._widening.sum() + 1), dtype=float)

    def tubes(self, period: Period, settled: Section, entry: Section, bounds: ErrorBounds) -> Iterator[Tube]:
        """Yields the tubes of a period window by window, so that a failure is found as early as possible."""
        state = self._entry(settled, entry, stacked_models(entry.states, period.inputs_at(0.0)), period.time_at(0))
        before, filler = entry.centre if entry.error else None, self._filler(bounds)
        try:
            for mesh in self._meshes(period, state, before, filler):
                for tube in filler.tubes(replace(mesh, before=before)):
                    before = ChebModel.of(tube.corridor.path[: self._states, -1]).at(AT_END)
                    self._loosened |= tube.corridor.fences is not None or isinstance(tube.sets[0], Ball)
                    yield tube
                    self._goal.proved(period.time_at(tube.corridor.knots[-1]))
        except NotProvedError as error:
            self._overgrown = error.cause == TOO_WIDE and not self._loosened
            raise
        finally:
            self._widening += filler.widening

    def branch(self, switch: Homotopy, start: Root, end: Root | None) -> Continuation | None:
        return self._finder.switches.branch(switch, start, end, self._target.scale[self._states :], self._tick)

    @property
    def _rates(self) -> Rates:
        return self._finder.rates

    def _filler(self, bounds: ErrorBounds) -> Any:
        return Filler(self._schedule, self._goal, self._options, bounds, self._tick)

    @property
    def _window(self) -> int:
        return int(np.clip(WINDOW_ENTRIES / TERMS / self._states**2, 4, WINDOW))

    def _refined(self, mesh: Mesh) -> tuple[Mesh, np.ndarray]:
        return refined(self._schedule.dynamics, mesh, self._tick)

    def _entry(self, settled: Section, now: Section, given: ChebModel, time: float) -> Array:
        """The consistent state with which a period starts, at each sample."""
        states, root = self._sampling.of(now.centre.polynomial), settled.algebraic.centre[:, 0]
        if not np.isfinite(given.span).all():
            raise NotProvedError(UNDEFINED, time)
        if not len(root):
            return states
        switches, scale = self._finder.switches, self._target.scale[self._states :]
        if (found := switches.followed(self._schedule.switch(settled.given, given.span), root, scale)) is None:
            raise NotProvedError("the algebraic equations have no solution on their branch", time)
        return np.hstack([states, switches.sampled(self._sampling, given, found, scale)])

    def _arrived(self, filler: Any, state: Array) -> bool:
        """Whether the path is deep enough in the set for the error so far to fit beside it."""
        value, inside, _ = self._target.measure(state - self._offsets)
        return bool(inside.all() and value.max() < min(self._options.depth, filler.room_left) * self._level)

    def _meshes(self, period: Period, state: Array, before: ChebModel | None, filler: Any) -> Iterator[Mesh]:
        """Yields the path in windows. It is recomputed from any step that has missed a feature, such as a pulse."""
        event = self._goal.event
        inputs = event.after if period.recovery else event.stages[period.stage].inputs
        self._steppers.append(stepper := Stepper(self._rates, period, inputs, self._accuracy, self._tick))
        end, arrived = (self._horizon, partial(self._arrived, filler)) if period.recovery else (1.0, lambda _: False)
        window, stops, count, clock, retraced = self._window, np.zeros(0), 0, 0.0, 0
        while not count or (clock < end and not arrived(state)):
            traced = replace(stepper.mesh(state, clock, end, stops, arrived, window, filler.guess), before=before)
            mesh, missed = self._refined(traced)
            kept = int(np.argmax(missed)) if missed.any() and retraced < _RETRACINGS else len(mesh)
            retraced = 0 if kept == len(mesh) or kept > WINDOW // 2 else retraced + 1
            stops = np.union1d(stops[stops > clock], np.append(mesh.knots[:-1][missed], mesh.knots[1:][missed]))
            for first in range(0, kept, 2 * window):
                yield mesh.window(first, min(2 * window, kept - first), self._states)
            if kept:
                last = ChebModel.of(mesh.path[:, kept - 1]).at(AT_END)
                state, clock, before = self._sampling.of(last.polynomial), float(mesh.knots[kept]), last[: self._states]
            if (count := count + kept) > MOST_STEPS:
                raise NotProvedError(TOO_LONG, period.time_at(clock))
        if period.recovery and not self._target.measure(state - self._offsets)[1].any():
            raise NotProvedError(PATH_OUTSIDE, period.time_at(clock))


class TransferTubeMaker(TubeMaker):
    """Bounds the error in a weighted 1-norm near a root's zero. Under feedback that may grow where fences do not."""

    transferred = False

    @cached_property
    def _rates(self) -> Rates:
        errors = self._options.tolerance * self._accuracy.least
        return (
            self._finder.rates
            if self._options is _COARSE_TUBE
            else Rates(self._finder.plant, self._finder.dynamics, errors)
        )

    def may_retry_finer(self, cause: str) -> bool:
        return super().may_retry_finer(cause) or (self.transferred and cause not in (TOO_LONG, PATH_OUTSIDE))

    def _filler(self, bounds: ErrorBounds) -> Alternation:
        def filler(near: bool) -> Filler | TransferFiller:
            if near and self._options is _COARSE_TUBE:  # the square root of so coarse an error is too large
                raise NotProvedError(TOO_WIDE, bounds.period.time_at(bounds.reached.clock))
            self.transferred |= near
            return TransferFiller(self._goal, bounds) if near else TubeMaker._filler(self, bounds)

        return Alternation(bounds, self._schedule.dynamics.flowing, self._finder.restoring, self._target.scale, filler)
