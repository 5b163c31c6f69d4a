"""The way into the certified set, proved: from the true equilibrium, in a tube, to a set that holds its end."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.branch import Root
from dae2sco.runtime.bounds.energy_tube import EnergyDynamics
from dae2sco.runtime.bounds.feasibility import Feasibility
from dae2sco.runtime.bounds.intervals import Interval
from dae2sco.runtime.bounds.schedule import Dynamics, Schedule
from dae2sco.runtime.bounds.tube import UNKEPT, UNSLOPED, Section, TubeError, final_section
from dae2sco.runtime.check.capacity import why_not_dense
from dae2sco.runtime.check.proved_set import ProvedSet
from dae2sco.runtime.check.resting import NO_SPARSE_REST, EnergyRestProver, RestProver, Rests
from dae2sco.runtime.check.verdict import ENCLOSED, Verdict
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Basin, Target
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.proposals import EnergyTubeFinder, TubeFinder

_KEPT_SETS = 64
_QUICK_DENSE = 300  # variables, up to which a dense tube takes seconds
OUTSIDE = "the end of its tube is not inside the certified set"


class Encloser:
    """Tries the sparse proof where the equations are in gradient form, and then the dense one if it fits."""

    def __init__(self, equilibria: Equilibria) -> None:
        self._equilibria, self._plant, self.feasibility = equilibria, equilibria.plant, Feasibility(equilibria.plant)
        self._sparse: dict[Basin, Prover | None] = {}

    @cached_property
    def _dense(self) -> "Prover":
        return Prover(self.feasibility, RestProver(self._equilibria), TubeFinder(Dynamics(self._plant)))

    def _sparse_for(self, basin: Basin) -> "Prover | None":
        if basin not in self._sparse:
            self._sparse[basin] = None
            if not self._plant.unrestored and (form := basin.exact.region.gradient(self._plant.inputs)):
                dynamics = EnergyDynamics(self._plant, form)
                rests = EnergyRestProver(self._equilibria, dynamics.flowing)
                self._sparse[basin] = Prover(self.feasibility, rests, EnergyTubeFinder(dynamics))
        return self._sparse[basin]

    def verdict(self, event: Event, target: Target, *more: Any, **named: Any) -> Verdict:
        """See `Prover.verdict`. Over a box of uncertain values the dense proof is much the tighter."""
        plant = self._plant
        too_large = why_not_dense(plant.states, plant.size - plant.states)
        verdict = Verdict(NO_SPARSE_REST)
        if (too_large or not event.axes) and (sparse := self._sparse_for(target.basin)):
            verdict = sparse.verdict(event, target, *more, **named)
        # Where a margin is missed, a large model is served sooner by a point a little further from the limit.
        if not verdict.problem or (plant.size > _QUICK_DENSE and verdict.problem.startswith((UNKEPT, "it breaks"))):
            return verdict
        if not too_large:
            return self._dense.verdict(event, target, *more, **named)
        unfit = verdict.problem == NO_SPARSE_REST
        return Verdict(f"{NO_SPARSE_REST}, and {too_large}", unsloped=True) if unfit else verdict


class Prover:
    """Keeps the functions of one plant, and the latest sets that were proved. Those with one target share a set."""

    def __init__(self, feasibility: Feasibility, rests: RestProver | EnergyRestProver, tubes: TubeFinder) -> None:
        self._plant, self._dynamics, self.feasibility = feasibility.plant, tubes.dynamics, feasibility
        self._rests, self._tubes = rests, tubes
        self._placings: dict[tuple[object, ...], tuple[Rests, ProvedSet] | str] = {}

    def _placed(self, schedule: Schedule, event: Event, target: Target) -> tuple[Rests, ProvedSet] | str:
        rests = self._rests.rests(schedule, target.scale, event.permanent, target.basin.region.allows_undamped)
        if isinstance(rests, str):
            return rests
        rest, inputs = rests.after.band[: self._plant.size], schedule.recovery.inputs_at(0)
        try:
            proved = ProvedSet(event, target, rest, inputs, schedule.held, schedule.axes)
        except np.linalg.LinAlgError:
            return "the equations are singular at the equilibrium"
        return proved.problem or proved.final_objection(rests.final, rests.undamped) or (rests, proved)

    def verdict(
        self,
        event: Event,
        target: Target,
        horizon: float,
        tick: Callable[[], None],
        params: Interval | None = None,
        constrained: bool = False,
        samples: tuple[Array, Array] | tuple[None, None] = (None, None),
        proved: Callable[[float], None] = lambda _: None,
    ) -> Verdict:
        """Whether the system is proved to be in the set within `horizon` of the end of a disturbance.

        That is for all `params` within these ends, or else for the target's own. If it is `constrained`, the true
        equilibrium must keep the bounds and the `subject to` constraints too. The times and the states of a
        simulation's `samples` guide the search for a tube. `proved` is told each time that a tube has come to.
        """
        low, high = (np.append(target.point, end) for end in params or (target.params, target.params))
        axes = tuple(np.flatnonzero(low < high).tolist())
        schedule = Schedule(self._dynamics, event, (low, high), axes)
        resting = np.isin(np.array(axes) - len(target.point), event.resting_axes)
        read = np.ones(len(low), dtype=bool)
        read[len(target.point) :][list(set(event.axes) - set(event.resting_axes))] = False
        numbers = np.concatenate(
            [low[read], high[read], target.rest, target.scale, target.unknowns, target.fitted, [target.level]]
        )
        # Only with phases can time narrow a limit.
        key = (
            target.basin,
            event.name if event.permanent else bool(event.phases),
            axes,
            read.tobytes(),
            numbers.tobytes(),
        )
        if key not in self._placings:
            self._placings = dict(list(self._placings.items())[-_KEPT_SETS:] if axes else [])
            self._placings[key] = self._placed(schedule, event, target)
        if isinstance(placed := self._placings[key], str):
            return Verdict(placed, blame=tuple(resting * 1.0))
        if constrained and (rows := self.feasibility.unproved(target.point, target.params, placed[0].operating)).any():
            cause = f"{self.feasibility.label(rows)} cannot be shown to hold at the true equilibrium"
            return Verdict(cause, blame=tuple(resting * 1.0))
        rest = placed[0].after.band[: self._plant.size]
        goal = Goal(target, rest, placed[1].level, placed[1].extent, samples[0], samples[1], proved)
        verdicts = [self._reached(schedule, goal, *placed, horizon, tick)]
        for count in range(len(schedule.doubtful)):
            for skipped in combinations(schedule.doubtful, count + 1) if not verdicts[-1].problem else ():
                other = Schedule(self._dynamics, event, (low, high), axes, skipped)
                verdicts.append(self._reached(other, goal, *placed, horizon, tick))
        return max(verdicts, key=lambda verdict: (bool(verdict.problem), verdict.elapsed))

    def _reached(
        self,
        schedule: Schedule,
        goal: Goal,
        rests: Rests,
        proved: ProvedSet,
        horizon: float,
        tick: Callable[[], None],
    ) -> Verdict:
        plant, root = self._plant, rests.before
        states, algebraic = slice(plant.states), slice(plant.states, plant.size)
        # The equilibrium's box is one of the algebraic equations' own only for its centre, so none is claimed.
        resting = Root(root.centre[algebraic], root.inner[algebraic], 0 * root.outer[algebraic])
        start = Section(Band.of(root.centre[states]), root.inner[states], resting, schedule.nominal.span)
        speeds = slice(plant.size, plant.size + len(plant.anchors))
        drift = np.ravel(Band.of(rests.after.centre[speeds]).span)
        noise = np.tile((root.band.magnitude + rests.after.inner)[speeds], 2)
        drift = np.where(np.abs(drift) > 100 * noise, drift, 0)  # the operating point's own is within its tolerance
        passed = Verdict(
            "", np.nan, proved.level, np.nan, proved.claim, float(max(drift, key=abs, default=0)), path=ENCLOSED
        )
        failure = TubeError(OUTSIDE, np.nan)
        for witness in self._tubes.witnesses(schedule, goal, horizon, tick):
            try:
                end = final_section(schedule, start, witness, tick)
            except TubeError as error:
                failure = error
                if witness.invites_more_care(error.cause):
                    continue
                break
            if (value := proved.value(end)) < proved.level and end.clock <= horizon:
                if not (problem := proved.end_objection(schedule.event, end)):
                    return replace(passed, value=value, elapsed=end.clock)
                failure = TubeError(problem, np.nan)
            else:
                failure = TubeError(OUTSIDE, schedule.recovery.time_at(end.clock))
        when = f", at t = {failure.time:.6g}" if np.isfinite(failure.time) else ""
        return Verdict(failure.cause + when, unsloped=failure.cause == UNSLOPED, blame=tuple(witness.blame))
