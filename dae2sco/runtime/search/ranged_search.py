"""The search for a model with uncertain values. The first and the last safe point are scanned for their worst values,
which become further cases of their disturbances.

The nearer a point is to failing, the more pieces its proof needs, so the answer backs off at a small cost.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from dae2sco.runtime.check.cover import TOO_FINE
from dae2sco.runtime.check.final import Evidence, Rejection
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.screening import Screening
from dae2sco.runtime.search.submissions import Incumbent, held_back
from dae2sco.runtime.search.trust_region import FRESH_RADIUS, Search
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.search.worst_case import Scan, WorstCase, scanning
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import TimeUpError

_BACK_OFFS = 8, 24, 100  # the back-offs that are tried in turn, as multiples of the search's tolerance
_TOO_NEAR = re.compile("tube|certified set|breaks")  # the failures of a proof that a back-off may cure
_RESCANS, _REFUTATIONS = 30, 8


def new_search(instance: Instance, plain: Array, without: Collection[str] = ()) -> Search:
    return (RangedSearch if instance.ranged else Search)(instance, plain, without)


class RangedSearch(Search):
    @property
    def _ranged(self) -> list[str]:
        return [name for name in self.instance.ranged if name in self._names]

    def run(self, horizon: Horizon, first: Sequence[Array] = ()) -> None:
        super().run(horizon, first)
        self._rescan()

    def offer(self, point: Array) -> None:
        super().offer(point)
        self._rescan()

    def resume(self, warm_start: WarmStart, start: Array) -> None:
        for name, values in warm_start.cases:
            self._added(name, values)
        super().resume(warm_start, start)
        self._rescan()

    def _further(self, point: Array) -> tuple[dict[str, WorstCase], list[Screening]]:
        return self._scanned(point) if not self.best or self.instance.monitor.limited else ({}, [])

    def _rescan(self) -> None:
        """Scans the best point and resumes the search, until a best point passes its scan."""
        for _ in range(_RESCANS):
            if not (best := self.best) or best.scans or not self._ranged:
                return
            scans, failed = self._scanned(best.point)
            if failed:
                self._reopened(best.point, failed)
            else:
                self._incumbents[-1] = replace(best, scans=scans)
        self._incumbents[:] = [each for each in self._incumbents if each.scans]

    def _reopened(self, point: Array, failed: list[Screening]) -> None:
        """Resumes from the latest point that passes the newly added cases too."""
        self._learn(point, failed)
        earlier, self._incumbents[:], self._radius = self._incumbents[-2::-1], [], np.inf
        tested = (each for each in earlier if not any(one.problem for one in self._screened(self._names, each.point)))
        self._incumbents[:] = [replace(each, scans={}) for each in islice(tested, 1)]
        super().run(self._horizon, [] if self.best else [point])

    def _scanned(self, point: Array) -> tuple[dict[str, WorstCase], list[Screening]]:
        """Adds each disturbance's worst values as a case. Returns those values, and the cases that fail."""
        instance, names = self.instance, self._ranged
        known = {name: tuple(values for own, values in instance.cases.values() if own == name) for name in names}
        found = instance.workers.results(scanning(instance), [Scan(n, point, self._horizon, known[n]) for n in names])
        scans = dict(zip(names, found, strict=True))
        added = {self._added(name, scan.values): scan.fails for name, scan in scans.items()}
        return scans, self._failures([label for label, fails in added.items() if fails], point)

    def _failures(self, cases: Sequence[str], point: Array) -> list[Screening]:
        """Reports on cases that are known to fail, even if only a finer integration shows it."""
        return [replace(each, problem=each.problem or "it fails") for each in self._screened(cases, point)]

    def _added(self, name: str, values: Sequence[float]) -> str:
        if (label := self.instance.case(name, values)) not in self._names:
            self._names.append(label)
        return label

    def _kept_back(self, rise: float) -> Incumbent:
        """A safe point that backs off from the active cuts at a cost of about `rise`; failing that, the best point."""
        best = self._incumbents[-1]
        if best.cost <= self._plain_cost + 1e-9 * self._cost_size:
            return best
        along = self._boundary.proposal((best.point, self.plain), rise, (best.point, FRESH_RADIUS))
        points = [along.point] if along and 0.3 * rise < along.cost - best.cost < 2 * rise else []
        for point in [*points, self._retreat.costlier(best, rise)]:
            if point is None or any(report.problem for report in self._screened(self._names, point)):
                continue
            scans, failed = self._scanned(point)
            if not failed:
                scans = {name: replace(scan, values=best.scans[name].values) for name, scan in scans.items()}
                return replace(best, point=point, cost=self.instance.cost(point), scans=scans)
        return best

    def finding(self) -> Finding:
        """The best point, certified if possible and otherwise simulated. Raises `UnsolvedError` if none passes."""
        instance, back_offs, partial, last, tried = self.instance, list(_BACK_OFFS), None, None, set[bytes]()
        for _ in range(_REFUTATIONS + len(back_offs)):
            if not (self.best and back_offs):
                break
            rise = back_offs[0] * self._least_gain(self.best.cost)
            if self.best.cost + 2 * rise > instance.ceiling:
                raise UnsolvedError("uncertified", "this certificate gives no better point")
            try:
                chosen = self._kept_back(rise) if instance.check.encloses else self.best
                if chosen.point.tobytes() in tried:
                    break
                tried.add(chosen.point.tobytes())
                instance.require_unmoved(chosen.point)
                worst = {name: scan.values for name, scan in chosen.scans.items()}
                found = instance.evidence(chosen.point, chosen.horizon, chosen.binding, worst)
            except TimeUpError:
                if partial:
                    break
                raise
            if isinstance(found, Evidence):
                causes = [each.unenclosed for each in found.verdicts.values() if each.unenclosed.startswith(TOO_FINE)]
                if not any(_TOO_NEAR.search(cause) for cause in causes):
                    return held_back(chosen.finding(found), last) if last else chosen.finding(found)
                partial, found = partial or chosen.finding(found), Rejection(causes[0])
                instance.rejected = chosen.cost, found
            if found.values:
                self._reopened(chosen.point, self._failures([self._added(found.event, found.values)], chosen.point))
                self._rescan()
            else:
                last, back_offs = found, back_offs[1:]
        if partial:
            return partial
        raise UnsolvedError("uncertified", f"no point passed the final check ({last})") if last else self._failure()
