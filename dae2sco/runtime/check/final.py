"""The final check of an operating point. Nothing that an optimiser reported is believed.

It has each disturbance proved, on the workers, and takes `certified` from the kernel's theorem. Where a path is only
integrated, the point is at best `simulated`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from dae2sco.kernel.theorem import OUTSIDE, Outcome, Theorem
from dae2sco.kernel.tube import TOO_WIDE, UNSLOPED, NotProvedError
from dae2sco.runtime.check.capacity import why_unenclosed
from dae2sco.runtime.check.cover import Cover, Portion
from dae2sco.runtime.check.encloser import Encloser, Task
from dae2sco.runtime.check.integrated import confirm
from dae2sco.runtime.check.recording import Recorder
from dae2sco.runtime.check.verdict import ENCLOSED, INTEGRATED, Verdict
from dae2sco.runtime.model.constraints import FEASIBLE
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED, Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.simulation.contingency import Contingency
from dae2sco.runtime.simulation.lasting import lasting_changes
from dae2sco.runtime.simulation.simulator import Simulator
from dae2sco.runtime.simulation.trial import Horizon, Trial, attempt
from dae2sco.runtime.tubes.paths import TOO_LONG
from dae2sco.runtime.work.workers import Job, Workers

_NO_MEMORY = "there is not enough memory for its tube"
_UNDECIDED = TOO_WIDE, TOO_LONG, UNSLOPED, OUTSIDE, _NO_MEMORY  # failures that say nothing against the point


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
    """It holds the kernel's theorem about that very point."""

    theorem: Theorem
    horizon: Horizon

    def __post_init__(self) -> None:
        if not (isinstance(self.theorem, Theorem) and self.point is self.theorem.point):
            raise TypeError("only the kernel certifies a point")

    @property
    def status(self) -> str:
        return self.theorem.status

    @property
    def path(self) -> str:
        return ENCLOSED


@dataclass(frozen=True)
class Rejection:
    """What is wrong with a point: under one `event`, perhaps at uncertain `values`; or without any.

    One that is `undecided` says only that no proof was found.
    """

    cause: str
    event: str = ""
    values: tuple[float, ...] = ()
    undecided: bool = False

    def __str__(self) -> str:
        return f"{self.event}: {self.cause}" if self.event else self.cause


@dataclass(frozen=True)
class Claim:
    """That the system, at `point`, is in its set within `horizon` of the end of one disturbance.

    It is made for its uncertain values from `low` to `high`. If it is `constrained`, it is also that the true
    equilibrium keeps the bounds and the `subject to` constraints. `unenclosed` is a reason to try no tube.
    """

    event: str
    point: Array
    horizon: Horizon
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    constrained: bool = True
    unenclosed: str = ""


class FinalCheck:
    def __init__(self, simulator: Simulator, workers: Workers, encloser: Encloser, path: str) -> None:
        self._simulator, self._workers = simulator, workers
        plant, self._encloser, self._falls_back = simulator.plant, encloser, path == "auto"
        path = INTEGRATED if simulator.basins.facets == "hull" else path
        self.unenclosed = why_unenclosed(path, simulator.basins.method, plant.states, plant.size - plant.states)
        self.recorder = Recorder()
        self.job = Job("checked", Claim, self.verdict, lambda fields: Verdict(**fields))

    @property
    def has_sets(self) -> bool:
        """Whether every disturbance is to end in a set that cannot be left."""
        return all(self._simulator.basins[event].region.invariant for event in self._simulator.plant.events)

    @property
    def encloses(self) -> bool:
        """Whether it sets out to."""
        return not self.unenclosed and self.has_sets

    def evidence(
        self,
        point: Array,
        horizon: Horizon,
        doubted: Collection[str] = (),
        worst: Mapping[str, Sequence[float]] | None = None,
        unenclosed: str = "",
        progress: Callable[[float, str], None] = lambda *_: None,
    ) -> Evidence | Rejection:
        """The point with all that was shown of it, or what is wrong with it.

        The `doubted` events come first, and of the uncertain values of each, the `worst`. `unenclosed` is a reason to
        try no tube. `progress` is told the share of the disturbances that is done, and perhaps more in words.
        """
        simulator, point, events = self._simulator, point.copy(), self._simulator.plant.events
        if problem := self._objection(point):
            return Rejection(problem)
        found: dict[str, Verdict] = {}

        def told(count: float, detail: str = "") -> None:
            progress((len(found.keys() - {UNDISTURBED}) + count) / total, detail)

        def turn(event: Event) -> tuple[bool, bool, str]:
            return event.name not in doubted, event.name == UNDISTURBED, event.name * bool(event.axes)

        total = max(1, sum(event.name != UNDISTURBED for event in events))
        for _, group in groupby(sorted(events, key=turn), turn):
            if (chosen := list(group))[0].axes:
                seen = [self._covered(chosen[0], point, horizon, (worst or {}).get(chosen[0].name), told)]
            else:
                claims = [Claim(event.name, point, horizon, unenclosed=unenclosed) for event in chosen]
                seen = self._workers.results(self.job, claims, told, lambda verdict: verdict.problem)
            for event, verdict in zip(chosen, seen, strict=True):  # they end early only with a problem
                if verdict.problem:
                    where = f"at {event.at(verdict.refuted).values_text()}, " * bool(verdict.refuted)
                    return Rejection(where + verdict.problem, event.name, verdict.refuted, verdict.undecided)
                found[event.name] = verdict
        verdicts = {event.name: found[event.name] for event in events}
        if any(event.axes and verdicts[event.name].path != ENCLOSED for event in events):
            return Evidence(point, verdicts)
        if not self.has_sets:
            return Evidence(point, verdicts)
        if simulator.basins.facets == "hull":
            return Relaxed(point, verdicts)
        if any(verdict.path != ENCLOSED for verdict in verdicts.values()):
            return Integrated(point, verdicts)
        outcomes = [Outcome(**fields) for verdict in verdicts.values() for fields in verdict.outcomes]
        ranges = simulator.plant.ends(simulator.plant.uncertain)
        try:
            theorem = Theorem(self._encloser.checker, point, simulator.params, ranges, outcomes)
        except NotProvedError as error:
            return Rejection(str(error))
        return Certified(theorem.point, verdicts, theorem, horizon)

    def _covered(
        self,
        event: Event,
        point: Array,
        horizon: Horizon,
        worst: Sequence[float] | None,
        told: Callable[[float, str], None],
    ) -> Verdict:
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
            return self._workers.results(self.job, claims, lambda _: None)

        return Cover(event, prove, simulator.monitor, told).verdict(case.values, simulated)

    def _objection(self, point: Array) -> str:
        """The first bound or constraint that a point misses."""
        plant, params = self._simulator.plant, self._simulator.params
        lower, upper = plant.limits(params)[:2]
        outside = ~((lower <= point) & (point <= upper))
        if outside.any():
            return f"{plant.label(int(np.argmax(outside)))} is outside its bounds"
        if self.encloses:
            missed = (feasibility := self._encloser.checker.feasibility).missed(point, params)
            return f"{feasibility.labels[missed.argmax()]} is not met" if missed.any() else ""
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
        unenclosed = self.unenclosed or claim.unenclosed
        if not unenclosed and target.basin.region.invariant:
            verdict = self._enclosed(claim, resized.event if resized else event, target, trial)
            if not (verdict.unsloped and self._falls_back and claim.low == claim.high):
                return replace(verdict, moved=lasting_changes(trial))
            unenclosed = verdict.problem
        return replace(confirm(trial, target), unenclosed=unenclosed, moved=lasting_changes(trial))

    def _enclosed(self, claim: Claim, event: Event, target: Target, trial: Trial) -> Verdict:
        """The trial only spares a tube that would fail, says how long one need be, and measures how far it has come."""
        simulator, samples = self._simulator, trial.samples()
        limit = max(claim.horizon.length, 1.5 * trial.history[-1][0] * claim.horizon.patient)
        low, high = (
            simulator.events[claim.event].at(end).laid_over(simulator.params) for end in (claim.low, claim.high)
        )

        def proved(time: float) -> None:
            simulator.monitor.advance(float(np.mean(samples[0] < time)))

        try:
            given = simulator.monitor.tick, (low, high), claim.constrained, samples, proved, self.recorder
            verdict = self._encloser.verdict(Task(event, target, limit, *given))
        except MemoryError:
            verdict = Verdict(_NO_MEMORY)
        return replace(verdict, undecided=verdict.problem.startswith(_UNDECIDED))
