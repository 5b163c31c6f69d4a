"""The points that a search has put to the final check, and what came of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from dae2sco.runtime.bounds.tube import TOO_WIDE
from dae2sco.runtime.check.final import Evidence, Rejection
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.worst_case import WorstCase
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.tubes.paths import TOO_LONG

_STEPS_BACK = 4, 16, 64, 256  # from a tube that is too wide, in gains that are not worth a round
_REJECTIONS, _LONG_REJECTIONS = 24, 3  # before giving up: in all, and of paths that are too long


@dataclass(frozen=True)
class Incumbent:
    """A point at which every disturbance passed its trial, perhaps `slowly`. `short` is why it is no optimum."""

    point: Array
    cost: float
    horizon: Horizon
    slowly: bool
    binding: frozenset[str] = frozenset()
    enveloped: bool = False
    short: str = ""
    scans: Mapping[str, WorstCase] = field(default_factory=dict)

    def finding(self, evidence: Evidence) -> Finding:
        note = self.short and f"the search stopped short, since {self.short}"
        return Finding(evidence, self.binding - {UNDISTURBED}, note, self.enveloped, self.scans)


def held_back(finding: Finding, last: Rejection, noted: bool = True) -> Finding:
    """A finding that the final check has kept from being better."""
    note = f"the final check rejects better points ({last})" if noted else finding.note
    return replace(finding, binding=finding.binding | ({last.event} - {"", UNDISTURBED}), note=note)


class Submissions:
    """`confirmed` is the latest point that has passed. `suspects` are the disturbances that have failed a trial."""

    def __init__(self, instance: Instance, plain: Array, suspects: Collection[str]) -> None:
        self._instance, self._plain, self._suspects = instance, plain, suspects
        self._checked: dict[bytes, Evidence | Rejection] = {}
        self.confirmed: Finding | None = None

    def evidence(self, point: Array, horizon: Horizon, near: Collection[str] = ()) -> Evidence | Rejection:
        """The disturbances that are `near` to failing are checked early, as the suspects are."""
        if point.tobytes() not in self._checked:
            self._instance.report("making the final check")
            doubted = {found.event for found in self.rejections} or {*self._suspects, *near}
            self._checked[point.tobytes()] = self._instance.evidence(point, horizon, doubted)
        return self._checked[point.tobytes()]

    @property
    def rejections(self) -> list[Rejection]:
        return [found for found in self._checked.values() if isinstance(found, Rejection)]

    @property
    def exhausted(self) -> bool:
        long = sum(found.cause.startswith(TOO_LONG) for found in self.rejections)
        return len(self.rejections) >= _REJECTIONS or long >= _LONG_REJECTIONS

    def submit(self, incumbent: Incumbent) -> bool:
        """Makes a point the confirmed one if it passes the final check."""
        if isinstance(found := self.evidence(incumbent.point, incumbent.horizon), Evidence):
            self.confirmed = incumbent.finding(found)
        return isinstance(found, Evidence)

    def stepped_back(self, best: Incumbent, gain: float) -> Finding | None:
        """Where the tube of `best` grew too wide: a confirmed point farther from the plain optimum.

        A path that lingers by a saddle amplifies every rounding, and no cut shows that.
        """
        point = best.point
        for gains in _STEPS_BACK:
            if not (isinstance(last := self.evidence(point, best.horizon), Rejection) and TOO_WIDE in last.cause):
                break
            if (dearer := self.dearer(best, gains * gain)) is None:
                break
            if self.submit(replace(best, point=(point := dearer))) and self.confirmed:
                return held_back(self.confirmed, last, noted=gains > _STEPS_BACK[0])
        return None

    def dearer(self, best: Incumbent, rise: float) -> Array | None:
        """A feasible point that costs about `rise` more, on from the plain optimum through `best`."""
        instance, point = self._instance, None
        if (premium := best.cost - instance.cost(self._plain)) <= 0:
            return None
        share = rise / premium
        for _ in range(2):
            point = instance.steady.nearest(best.point + share * (best.point - self._plain), instance.params)
            if point is None or instance.cost(point) <= best.cost:
                return None
            share *= rise / (instance.cost(point) - best.cost)
        return point
