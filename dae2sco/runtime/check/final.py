"""The one way to `certified`. Nothing that an optimiser reported is believed.

A point is certified if it meets its equations to rounding, if its true equilibrium keeps the bounds and constraints,
and if a tube carries every disturbance from there into its certified set, for every value that is uncertain. Where a
path is only integrated, the point is at best `simulated`. A further check of the point goes into `_objection`, and one
of a disturbance into `verdict`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import InitVar, dataclass, replace

import numpy as np

from dae2sco.runtime.check.capacity import why_unenclosed
from dae2sco.runtime.check.cover import Cover, Portion
from dae2sco.runtime.check.encloser import Encloser
from dae2sco.runtime.check.integrated import confirm
from dae2sco.runtime.check.verdict import ENCLOSED, INTEGRATED, Verdict
from dae2sco.runtime.model.constraints import FEASIBLE
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.simulation.contingency import Contingency
from dae2sco.runtime.simulation.lasting import lasting_changes
from dae2sco.runtime.simulation.simulator import Simulator
from dae2sco.runtime.simulation.trial import Horizon, attempt
from dae2sco.runtime.work.workers import Job, Workers

_SEAL = object()


@dataclass(frozen=True)
class Evidence:
    """What was seen of each disturbance at a point. By itself it proves nothing."""

    point: Array
    verdicts: Mapping[str, Verdict]

    @property
    def status(self) -> str:
        return "simulated"

    @property
    def path(self) -> str | None:
        return None


class Integrated(Evidence):
    """Each disturbance was seen to end in a certified set, but the way there is not proved for all of them."""

    @property
    def path(self) -> str:
        return INTEGRATED


class Relaxed(Evidence):
    """The point passed, but with facets that only bound the certified set from outside."""

    @property
    def status(self) -> str:
        return "relaxed"


@dataclass(frozen=True)
class Certified(Evidence):
    """Only `FinalCheck` can make one, and `dataclasses.replace` cannot move it to another point."""

    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _SEAL:
            raise TypeError("only the final check certifies a point")
        self.point.setflags(write=False)

    @property
    def status(self) -> str:
        return "certified"

    @property
    def path(self) -> str:
        return ENCLOSED


@dataclass(frozen=True)
class Rejection:
    """What is wrong with a point: under one `event`, perhaps at uncertain `values`; or without any."""

    cause: str
    event: str = ""
    values: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.event}: {self.cause}" if self.event else self.cause


@dataclass(frozen=True)
class Claim:
    """That the system, at `point`, is in its set within `horizon` of the end of one disturbance.

    It is made for its uncertain values from `low` to `high`. If it is `constrained`, it is also that the true
    equilibrium keeps the bounds and the `subject to` constraints.
    """

    event: str
    point: Array
    horizon: Horizon
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    constrained: bool = True


class FinalCheck:
    def __init__(self, simulator: Simulator, workers: Workers, encloser: Encloser, path: str) -> None:
        self._simulator, self._workers = simulator, workers
        plant, self._encloser, self._falls_back = simulator.plant, encloser, path == "auto"
        path = INTEGRATED if simulator.basins.facets == "hull" else path
        self.unenclosed = why_unenclosed(path, simulator.basins.method, plant.states, plant.size - plant.states)
        self.job = Job("checked", Claim, self.verdict, lambda fields: Verdict(**fields))

    @property
    def encloses(self) -> bool:
        """Whether it sets out to."""
        basins = self._simulator.basins
        return not self.unenclosed and all(basins[event].region.invariant for event in self._simulator.plant.events)

    def evidence(
        self,
        point: Array,
        horizon: Horizon,
        doubted: Collection[str] = (),
        worst: Mapping[str, Sequence[float]] | None = None,
    ) -> Evidence | Rejection:
        """The point with all that was shown of it, or what is wrong with it.

        The `doubted` events come first, and of the uncertain values of each, the `worst`.
        """
        simulator, point, events = self._simulator, point.copy(), self._simulator.plant.events
        if problem := self._objection(point):
            return Rejection(problem)
        found: dict[str, Verdict] = {}
        for early in (True, False):
            chosen = [event for event in events if (event.name in doubted) == early]
            claims = [Claim(event.name, point, horizon) for event in chosen if not event.axes]
            found |= zip((claim.event for claim in claims), self._workers.results(self.job, claims), strict=True)
            for event in sorted(chosen, key=lambda event: bool(event.axes)):
                if event.axes:
                    found[event.name] = self._covered(event, point, horizon, (worst or {}).get(event.name))
                if (verdict := found[event.name]).problem:
                    where = f"at {event.at(verdict.refuted).values_text()}, " * bool(verdict.refuted)
                    return Rejection(where + verdict.problem, event.name, verdict.refuted)
        verdicts = {event.name: found[event.name] for event in events}
        if any(event.axes and verdicts[event.name].path != ENCLOSED for event in events):
            return Evidence(point, verdicts)
        if not all(simulator.basins[event].region.invariant for event in simulator.plant.events):
            return Evidence(point, verdicts)
        if simulator.basins.facets == "hull":
            return Relaxed(point, verdicts)
        if all(verdict.path == ENCLOSED for verdict in verdicts.values()):
            return Certified(point, verdicts, _SEAL)
        return Integrated(point, verdicts)

    def _covered(self, event: Event, point: Array, horizon: Horizon, worst: Sequence[float] | None) -> Verdict:
        """A disturbance over the whole box of its uncertain values."""
        simulator, ends = self._simulator, self._simulator.plant.ends(event.axes)
        case = event.at(np.clip(worst or ends[0] / 2 + ends[1] / 2, *ends))
        target = simulator.target(case, point, exact=True)
        trial = attempt(simulator.contingencies[case], target, horizon)
        if (simulated := confirm(trial, target)).problem:
            return replace(simulated, refuted=case.values)
        simulated = replace(simulated, share=0.0, moved=lasting_changes(trial))
        if not self.encloses:
            why = f"its path is only integrated: {self.unenclosed}" if self.unenclosed else "the method has no proof"
            return replace(simulated, unenclosed=why)

        def prove(pieces: list[Portion]) -> list[Verdict]:
            claims = [Claim(event.name, point, horizon, tuple(piece.low), tuple(piece.high)) for piece in pieces]
            return self._workers.results(self.job, claims, quiet=True)

        return Cover(event, prove, simulator.monitor).verdict(case.values, simulated)

    def _objection(self, point: Array) -> str:
        """The first bound or constraint that a point misses."""
        plant, params = self._simulator.plant, self._simulator.params
        lower, upper = plant.limits(params)[:2]
        outside = ~((lower <= point) & (point <= upper))
        if outside.any():
            return f"{plant.label(int(np.argmax(outside)))} is outside its bounds"
        if self.encloses:
            missed = self._encloser.feasibility.missed(point, params)
            return f"{self._encloser.feasibility.label(missed)} is not met" if missed.any() else ""
        missed = plant.feasibility.violations(point, params, self._simulator.scale) > FEASIBLE
        return f"{plant.feasibility.label(int(np.argmax(missed)))} is not met" if missed.any() else ""

    def verdict(self, claim: Claim, resized: Contingency | None = None) -> Verdict:
        """One disturbance, or that one `resized`, against the set about its refined equilibrium."""
        simulator, whole = self._simulator, self._simulator.events[claim.event]
        event = whole.at(np.add(claim.low, claim.high) / 2) if claim.low else whole
        target = simulator.target(event, claim.point, exact=True)
        trial = (
            attempt(resized, target, claim.horizon) if resized else simulator.trial(event, claim.point, claim.horizon)
        )
        if trial.problem or target.problem:
            return Verdict(trial.problem or target.problem, refuted=event.values)
        unenclosed = self.unenclosed
        if not unenclosed and target.basin.region.invariant:
            # The trial only spares a tube that would fail, and says how long one need be.
            limit = max(claim.horizon.length, 1.5 * trial.history[-1][0] * claim.horizon.patient)
            low, high = (whole.at(end).laid_over(simulator.params) for end in (claim.low, claim.high))
            checked, tick = resized.event if resized else event, simulator.monitor.tick
            verdict = self._encloser.verdict(
                checked, target, limit, tick, (low, high), claim.constrained, trial.samples()
            )
            if not (verdict.unsloped and self._falls_back and claim.low == claim.high):
                return replace(verdict, moved=lasting_changes(trial))
            unenclosed = verdict.problem
        return replace(confirm(trial, target), unenclosed=unenclosed, moved=lasting_changes(trial))
