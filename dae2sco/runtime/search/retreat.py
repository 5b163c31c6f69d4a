"""Points that give up some of the cost, so that the final check can pass them.

Every share here is of what is at stake: the cost of stability, or the cost itself if that is less.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.screening import Screening
from dae2sco.runtime.search.submissions import Incumbent

SLIGHT = 0.019  # the most that is given up before a check has asked for it
_BEARABLE = 2e4  # the amplification that a tube is expected to bear
_GRAZED = 0.02  # of a margin at rest: where less is left, it is that margin that binds, and no saddle
_STEPS_BACK = 0.005, 0.02, 0.08
_NUDGES = 1.0, 0.9, 0.8, 0.7  # of a step: by a feature that its samples barely resolve, a trial may fail by chance
_BISECTIONS, _HALVED_MISSES = 20, 4  # in all; and failures in a row, after which the limit is sought far nearer


class Retreat:
    """`screened` tries every disturbance at a point."""

    def __init__(self, instance: Instance, plain: Array, screened: Callable[[Array], list[Screening]]) -> None:
        self._instance, self._plain, self._screened = instance, plain, screened
        self._plain_cost = instance.cost(plain)

    def stake(self, best: Incumbent) -> float:
        return min(best.cost - self._plain_cost, abs(best.cost))

    def moved(self, best: Incumbent, point: Array | None) -> Incumbent | None:
        """`best` at another point, if that passes its trials."""
        reports = [] if point is None else self._screened(point)
        if point is None or any(report.problem for report in reports):
            return None
        elapsed = {report.event: report.elapsed for report in reports}
        return replace(best, point=point, cost=self._instance.cost(point), elapsed=elapsed)

    def dearer(self, best: Incumbent, rise: float) -> Array | None:
        """A feasible point that costs about `rise` more, on from the plain optimum through `best`."""
        instance, point = self._instance, None
        if (premium := best.cost - self._plain_cost) <= 0:
            return None
        share = rise / premium
        for _ in range(2):
            point = instance.steady.nearest(best.point + share * (best.point - self._plain), instance.params)
            if point is None or instance.cost(point) <= best.cost:
                return None
            share *= rise / (instance.cost(point) - best.cost)
        return point

    def clear_of_saddles(self, best: Incumbent) -> Incumbent:
        """The nearest point whose paths a tube can bear. One over their amplification is linear in the cost."""
        if not self._instance.check.encloses or (near := self._amplification(best, best.point)) <= _BEARABLE:
            return best
        most = SLIGHT * self.stake(best)
        if (point := self.dearer(best, most)) is None or not (far := self._amplification(best, point)) < near / 2:
            return best
        share = (1 / _BEARABLE - 1 / near) / (1 / far - 1 / near)
        return self.moved(best, self.dearer(best, share * most) if share < 1 else point) or best

    def _amplification(self, best: Incumbent, point: Array) -> float:
        """The most, at `point`, of the disturbances that hold `best` at the edge of recovery."""
        instance, most = self._instance, 1.0
        for name in sorted(best.binding):
            trial = instance.trial(instance.events[name], point, best.horizon)
            if not trial.problem and (trial.lows > _GRAZED * trial.target.margins).all():
                most = max(most, instance.functions.amplification.of(trial, instance.monitor.tick))
        return most

    def steps_back(self, best: Incumbent) -> Iterator[Incumbent]:
        return filter(None, (self.moved(best, self.dearer(best, share * self.stake(best))) for share in _STEPS_BACK))

    def bisect(
        self, good: Incumbent, bad: Incumbent, passes: Callable[[Incumbent], bool], fine: Callable[[Incumbent], float]
    ) -> None:
        """Offers points between these two to `passes`, until their costs differ by no more than is `fine`."""
        instance, far, misses = self._instance, bad.point, 0
        for _ in range(_BISECTIONS):
            if good.cost - instance.cost(far) <= fine(good):
                return
            step = (far - good.point) / (2 if misses < _HALVED_MISSES else 8)
            nudged = (instance.steady.nearest(good.point + share * step, instance.params) for share in _NUDGES)
            middle, far_before = None, far
            for point in (each for each in nudged if each is not None):
                far = point
                if middle := self.moved(bad, point):
                    break
            if middle and middle.cost < good.cost and passes(middle):
                good, far, misses = middle, far_before, -_BISECTIONS
            else:
                misses += 1
