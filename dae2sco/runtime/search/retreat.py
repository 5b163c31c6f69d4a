"""Takes the best point of a search through the final check, and backs off to safer points if that is needed.

The fractions here are of the stake: the cost of stability, or the cost itself if that is less.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dae2sco.runtime.check.final import Rejection
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.screening import Screening
from dae2sco.runtime.search.seeds import seeds
from dae2sco.runtime.search.submissions import Incumbent, Submissions, held_back
from dae2sco.runtime.work.monitor import TimeUpError

_SLIGHT = 0.019  # the largest back-off that is made before any check has failed
_CLOSE = 0.005  # how close the bisection gets to a point that the final check refutes
_SAME_POINT = 1e-10  # in scaled units
_MOST_AMPLIFICATION = 2e4  # the largest amplification of errors for which a tube is expected to succeed
_GRAZED = 0.02  # if less than this fraction of a margin is left, that margin binds rather than a saddle
_STEPS_BACK = 0.005, 0.02, 0.08
_NUDGES = 1.0, 0.9, 0.8, 0.7  # fractions of a step to try, since a coarsely sampled trial may fail by chance
_BISECTIONS, _HALVED_MISSES = 20, 4  # the most steps, and the failures in a row after which steps shrink faster


class Retreat:
    """Chooses the points for the final check. `failed` have failed a trial, and `screened` simulates at a point.

    `tolerance` gives, for a cost, the smallest gain that is worth more work.
    """

    def __init__(
        self,
        instance: Instance,
        plain: Array,
        final: Submissions,
        failed: Sequence[Array],
        screened: Callable[[Array], list[Screening]],
        tolerance: Callable[[float], float],
    ) -> None:
        self._instance, self._plain, self._final, self._failed = instance, plain, final, failed
        self._screened, self._tolerance, self._plain_cost = screened, tolerance, instance.cost(plain)
        # The time left at which the best point is next checked. A proof over ranges takes too long to make twice.
        self._due = -np.inf if instance.ranged else instance.monitor.time_left() / 2

    def check_early(self) -> None:
        """Under a time limit, checks the best point so far whenever the time left has halved, if a check still fits."""
        monitor, final = self._instance.monitor, self._final
        if monitor.limited and final.best and not final.proving and (left := monitor.time_left()) < self._due:
            final.submit(self._clear_of_saddles(final.best))
            now = monitor.time_left()
            self._due = max(now / 2, min(now, 1.5 * (left - now))) if now > 2 * (left - now) else -np.inf

    def salvaged(self, cause: str) -> Finding | None:
        """The best answer that is available when the search has been stopped."""
        monitor, final = self._instance.monitor, self._final
        if self._instance.ranged:
            return final.standing(cause)
        monitor.finishing = True
        with contextlib.suppress(TimeUpError):
            for incumbent in final.incumbents[:-3:-1] if monitor.time_left() > 0 else ():
                if not final.submit(self._clear_of_saddles(incumbent)):
                    break
        return final.standing(cause) if monitor.time_left() <= 0 else final.confirmed and final.confirmed.stopped(cause)

    def finding(self, search_again: Callable[[], None]) -> Finding | None:
        """The best point that passes the final check; or else one that is only simulated, if no proof was found."""
        if not (final := self._final).best:
            return None
        final.proving = True
        final.publish()
        chosen = self._clear_of_saddles(final.best)
        if final.passed and 0 < final.passed.cost - chosen.cost < self._tolerance(chosen.cost):
            chosen = replace(chosen, point=final.passed.point, cost=final.passed.cost)  # not worth a second proof
        rejection = final.submit(chosen)
        return self._after(chosen, rejection, search_again) if rejection else final.confirmed

    def _after(self, best: Incumbent, last: Rejection, search_again: Callable[[], None]) -> Finding | None:
        """Handles the rejection of the best point. The final check is stricter and slower than a trial, so this looks
        for any point that it accepts, and then bisects between the two.
        """
        final, bad = self._final, best
        for each in self._safer(best, last, search_again):
            if final.exhausted or (final.passed and final.passed.cost <= each.cost):
                break
            if each.cost >= bad.cost and self._instance.distance(each.point, bad.point) > _SAME_POINT:
                if not (rejection := final.submit(each)):
                    break
                bad, last = each, rejection
        if not final.passed:
            return final.concluded()
        self._bisect(final.passed, bad, _SLIGHT if last.undecided else _CLOSE)
        noted = final.passed.cost - best.cost > self._allowed(_SLIGHT, final.passed)
        found = final.concluded() if noted else final.confirmed
        return found and held_back(found, final.rejections[-1], noted)

    def _safer(self, best: Incumbent, rejection: Rejection, search_again: Callable[[], None]) -> Iterator[Incumbent]:
        """Yields points that pass their trials, starting near the rejected one and moving farther away."""
        first = self._final.incumbents[0]
        if rejection.undecided or best is not self._final.best:  # the latter has backed off from a saddle
            steps = (self.costlier(best, share * self._stake(best)) for share in _STEPS_BACK)
            yield from filter(None, (self._moved(best, point) for point in steps))
        else:  # usually the point is too near the stability boundary
            search_again()
            yield from self._final.incumbents[-1:]
        yield replace(first, binding=best.binding)
        others = seeds(self._instance, self._plain, [*self._failed, first.point, best.point])
        yield from filter(None, (self._moved(best, point) for point in others))

    def _allowed(self, share: float, good: Incumbent) -> float:
        return max(share * self._stake(good), 3 * self._tolerance(good.cost))

    def _stake(self, best: Incumbent) -> float:
        return min(best.cost - self._plain_cost, abs(best.cost))

    def _moved(self, best: Incumbent, point: Array | None) -> Incumbent | None:
        """A copy of `best` moved to another point, or None if that fails a trial."""
        reports = [] if point is None else self._screened(point)
        if point is None or any(report.problem for report in reports):
            return None
        elapsed = {report.event: report.elapsed for report in reports}
        return replace(best, point=point, cost=self._instance.cost(point), elapsed=elapsed)

    def costlier(self, best: Incumbent, rise: float) -> Array | None:
        """A feasible point that costs about `rise` more than `best`, on the line from the plain optimum through it."""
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

    def _clear_of_saddles(self, best: Incumbent) -> Incumbent:
        """Backs off until the amplification is small enough for a tube. Its reciprocal is taken as linear in cost."""
        if not self._instance.check.encloses or (near := self._amplification(best, best.point)) <= _MOST_AMPLIFICATION:
            return best
        most = _SLIGHT * self._stake(best)
        if (point := self.costlier(best, most)) is None or not (far := self._amplification(best, point)) < near / 2:
            return best
        share = (1 / _MOST_AMPLIFICATION - 1 / near) / (1 / far - 1 / near)
        return self._moved(best, self.costlier(best, share * most) if share < 1 else point) or best

    def _amplification(self, best: Incumbent, point: Array) -> float:
        """The largest amplification at `point`, over the disturbances that put `best` on the stability boundary."""
        instance, most = self._instance, 1.0
        for name in sorted(best.binding):
            trial = instance.trial(instance.events[name], point, best.horizon)
            if not trial.problem and (trial.lows > _GRAZED * trial.target.margins).all():
                most = max(most, instance.functions.amplification.of(trial, instance.monitor.tick))
        return most

    def _bisect(self, good: Incumbent, bad: Incumbent, closeness: float) -> None:
        """Bisects with the final check, until the two costs differ by at most the fraction `closeness` of the stake."""
        instance, final, far, misses = self._instance, self._final, bad.point, 0
        for _ in range(_BISECTIONS):
            if good.cost - instance.cost(far) <= self._allowed(closeness, good):
                return
            step = (far - good.point) / (2 if misses < _HALVED_MISSES else 8)
            nudged = (instance.steady.nearest(good.point + share * step, instance.params) for share in _NUDGES)
            middle, far_before = None, far
            for point in (each for each in nudged if each is not None):
                far = point
                if middle := self._moved(bad, point):
                    break
            if middle and middle.cost < good.cost and not (final.exhausted or final.submit(middle)):
                good, far, misses = middle, far_before, -_BISECTIONS
            else:
                misses += 1
