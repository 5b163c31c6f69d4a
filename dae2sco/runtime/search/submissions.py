"""The points that a search has submitted to the final check, and the outcome for each."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from dae2sco.runtime.check.final import Evidence, Integrated, Rejection
from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.worst_case import WorstCase
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.tubes.paths import TOO_LONG
from dae2sco.runtime.work.monitor import TIMED_OUT

_REJECTIONS, _UNDECIDED_REJECTIONS, _LONG_REJECTIONS = 24, 6, 3  # how many are allowed before the search gives up


@dataclass(frozen=True)
class Incumbent:
    """A point at which every disturbance passed its trial, perhaps `slowly`. `short` says why it is no optimum.

    `elapsed` is each disturbance's time from clearing until it reached its set.
    """

    point: Array
    cost: float
    horizon: Horizon
    slowly: bool
    binding: frozenset[str] = frozenset()
    enveloped: bool = False
    short: str = ""
    scans: Mapping[str, WorstCase] = field(default_factory=dict)
    elapsed: Mapping[str, float] = field(default_factory=dict)

    def finding(self, evidence: Evidence) -> Finding:
        note = self.short and f"the search stopped short, since {self.short}"
        return Finding(evidence, self.binding - {UNDISTURBED}, note, self.enveloped, self.scans)

    def unchecked(self, instance: Instance, cause: str) -> Finding:
        """A finding that rests on the trials alone, without the final check."""
        verdicts = {
            event.name: Verdict(
                "", elapsed=self.elapsed.get(event.name, self.horizon.length), unenclosed=cause, share=0
            )
            for event in instance.plant.events
        }
        kind = Integrated if instance.check.has_sets and not instance.ranged else Evidence
        return replace(self.finding(kind(self.point, verdicts)), unproved=cause)


def held_back(finding: Finding, last: Rejection, noted: bool = True) -> Finding:
    """The finding, marked as limited by the final check's rejection of better points."""
    note = f"the final check rejects better points ({last})" if noted else finding.note
    return replace(finding, binding=finding.binding | ({last.event} - {"", UNDISTURBED}), note=note)


class Submissions:
    """Runs the final check and records the outcomes. `passed` is the cheapest point so far, with `confirmed`.

    The search keeps its `incumbents` up to date, and its `suspects`: the disturbances that have failed a trial.
    """

    def __init__(
        self, instance: Instance, plain: Array, incumbents: Sequence[Incumbent], suspects: Collection[str]
    ) -> None:
        self._instance, self._plain, self.incumbents, self._suspects = instance, plain, incumbents, suspects
        self.proving = False  # whether the search has ended, so that its best point is final
        self._checked: dict[bytes, Evidence | Rejection] = {}
        self._undecided: list[tuple[Incumbent, Rejection]] = []
        self.passed: Incumbent | None = None
        self.confirmed: Finding | None = None

    @property
    def best(self) -> Incumbent | None:
        return self.incumbents[-1] if self.incumbents else None

    def evidence(self, point: Array, horizon: Horizon, near: Collection[str] = ()) -> Evidence | Rejection:
        """The cached outcome of the final check. The suspects and the disturbances `near` failing are checked first."""
        if point.tobytes() not in self._checked:
            doubted = {found.event for found in self.rejections} or {*self._suspects, *near}
            self._checked[point.tobytes()] = self._instance.evidence(point, horizon, doubted)
        return self._checked[point.tobytes()]

    @property
    def rejections(self) -> list[Rejection]:
        return [found for found in self._checked.values() if isinstance(found, Rejection)]

    @property
    def exhausted(self) -> bool:
        rejections = self.rejections
        undecided = 0 if self.passed else sum(found.undecided for found in rejections)
        long = sum(found.cause.startswith(TOO_LONG) for found in rejections)
        return len(rejections) >= _REJECTIONS or undecided >= _UNDECIDED_REJECTIONS or long >= _LONG_REJECTIONS

    @property
    def _trusts_trials(self) -> bool:
        """Whether a point may be reported on its trials alone. It may not once the check has refuted such a point."""
        wanted = self.passed or self._instance.settings.path != "enclosed"
        return bool(wanted) and all(found.undecided for found in self.rejections)

    def submit(self, incumbent: Incumbent) -> Rejection | None:
        """Checks a point, and returns the rejection if there is one."""
        if isinstance(found := self.evidence(incumbent.point, incumbent.horizon), Rejection):
            self._undecided += [(incumbent, found)] * found.undecided
        elif not self.passed or incumbent.cost <= self.passed.cost:
            self.passed, self.confirmed = incumbent, incumbent.finding(found)
        self.publish()
        return found if isinstance(found, Rejection) else None

    def publish(self) -> None:
        if self._instance.monitor.limited:
            self._instance.monitor.keep(self._instance, self._plain, self.standing(TIMED_OUT))

    def standing(self, cause: str) -> Finding | None:
        """The answer if the search stops now. With uncertain values, it is the best point that has passed a scan."""
        if self._instance.ranged:
            best = next((each for each in reversed(self.incumbents) if each.scans), None)
            return best.unchecked(self._instance, "no time was left for a proof").stopped(cause) if best else None
        found = self._at_hand(f"its final check was {'stopped' if self.proving else 'not made'} {cause}")
        return found and (found if found.unproved and self.proving else found.stopped(cause))

    def _at_hand(self, cause: str) -> Finding | None:
        """The best answer that needs no more work. `cause` says why the best point has not been checked."""
        others = [(each, f"its proof failed ({found})") for each, found in self._undecided]
        others += [(self.best, cause)] if self.best else []
        if not (others and self._trusts_trials):
            return self.confirmed
        best, cause = min(others, key=lambda pair: pair[0].cost)
        if self.passed and self.passed.cost <= best.cost:
            return self.confirmed
        return self._with(best.unchecked(self._instance, cause))

    def concluded(self) -> Finding | None:
        """The confirmed point, together with the best one whose proof failed but which passes on an integrated path."""
        for each, found in sorted(self._undecided, key=lambda pair: pair[0].cost) if self._trusts_trials else ():
            if self.passed and self.passed.cost <= each.cost:
                break
            cause = f"its proof failed ({found})"
            if isinstance(seen := self._instance.evidence(each.point, each.horizon, unenclosed=cause), Evidence):
                return self._with(replace(each.finding(seen), unproved=cause))
        return self.confirmed

    def _with(self, simulated: Finding) -> Finding:
        return replace(self.confirmed, simulated=simulated) if self.confirmed else simulated
