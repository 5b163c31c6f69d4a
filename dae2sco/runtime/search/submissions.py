"""The points that a search has put to the final check, and what came of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from dae2sco.runtime.check.final import Evidence, Integrated, Rejection
from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.worst_case import WorstCase
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.tubes.paths import TOO_LONG
from dae2sco.runtime.work.monitor import TIMED_OUT

_REJECTIONS, _UNDECIDED_REJECTIONS, _LONG_REJECTIONS = 24, 6, 3  # the most before giving up


@dataclass(frozen=True)
class Incumbent:
    """A point at which every disturbance passed its trial, perhaps `slowly`. `short` is why it is no optimum.

    `elapsed` is how long after clearing each was in its set.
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
        """On the strength of its trials alone."""
        verdicts = {
            event.name: Verdict(
                "", elapsed=self.elapsed.get(event.name, self.horizon.length), unenclosed=cause, share=0
            )
            for event in instance.plant.events
        }
        kind = Integrated if instance.check.has_sets and not instance.ranged else Evidence
        return replace(self.finding(kind(self.point, verdicts)), unproved=cause)


def held_back(finding: Finding, last: Rejection, noted: bool = True) -> Finding:
    """A finding that the final check has kept from being better."""
    note = f"the final check rejects better points ({last})" if noted else finding.note
    return replace(finding, binding=finding.binding | ({last.event} - {"", UNDISTURBED}), note=note)


class Submissions:
    """`passed` is the cheapest point that has passed, and `confirmed` its finding.

    The search keeps its `incumbents` up to date, and its `suspects`: the disturbances that have failed a trial.
    """

    def __init__(
        self, instance: Instance, plain: Array, incumbents: Sequence[Incumbent], suspects: Collection[str]
    ) -> None:
        self._instance, self._plain, self.incumbents, self._suspects = instance, plain, incumbents, suspects
        self.proving = False  # whether the best point is the last that the cuts will give
        self._checked: dict[bytes, Evidence | Rejection] = {}
        self._undecided: list[tuple[Incumbent, Rejection]] = []
        self.passed: Incumbent | None = None
        self.confirmed: Finding | None = None

    @property
    def best(self) -> Incumbent | None:
        return self.incumbents[-1] if self.incumbents else None

    def evidence(self, point: Array, horizon: Horizon, near: Collection[str] = ()) -> Evidence | Rejection:
        """The disturbances that are `near` to failing are checked early, as the suspects are."""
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
        """Not once the check has found fault with a point that they passed: they may have missed that at any other."""
        wanted = self.passed or self._instance.settings.path != "enclosed"
        return bool(wanted) and all(found.undecided for found in self.rejections)

    def submit(self, incumbent: Incumbent) -> Rejection | None:
        """What the final check has against a point, if anything."""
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
        """What is given if the search is stopped now. Over ranges, that is the best point that a scan has passed."""
        if self._instance.ranged:
            best = next((each for each in reversed(self.incumbents) if each.scans), None)
            return best.unchecked(self._instance, "no time was left for it").stopped(cause) if best else None
        found = self._at_hand(f"its final check was {'stopped' if self.proving else 'not made'} {cause}")
        return found and (found if found.unproved and self.proving else found.stopped(cause))

    def _at_hand(self, cause: str) -> Finding | None:
        """What can be given with no more work. `cause` is why the best point, if it is new, has had no check."""
        others = [(each, f"its proof failed ({found})") for each, found in self._undecided]
        others += [(self.best, cause)] if self.best else []
        if not (others and self._trusts_trials):
            return self.confirmed
        best, cause = min(others, key=lambda pair: pair[0].cost)
        if self.passed and self.passed.cost <= best.cost:
            return self.confirmed
        return self._with(best.unchecked(self._instance, cause))

    def concluded(self) -> Finding | None:
        """The confirmed point with the best one beside it whose proof failed, if that passes on an integrated path."""
        for each, found in sorted(self._undecided, key=lambda pair: pair[0].cost) if self._trusts_trials else ():
            if self.passed and self.passed.cost <= each.cost:
                break
            cause = f"its proof failed ({found})"
            if isinstance(seen := self._instance.evidence(each.point, each.horizon, unenclosed=cause), Evidence):
                return self._with(replace(each.finding(seen), unproved=cause))
        return self.confirmed

    def _with(self, simulated: Finding) -> Finding:
        return replace(self.confirmed, simulated=simulated) if self.confirmed else simulated
