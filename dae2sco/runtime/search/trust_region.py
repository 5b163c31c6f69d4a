"""Optimises against any number of disturbances by simulation and cutting planes, within a trust region.

First a safe point is found, by following the cuts from the plain optimum, and if need be from other seeds. Where they
lead back to a point that has failed, half that step is taken. Then each round solves the plain problem with the cuts,
within a radius of the best safe point:

- A proposal that gains more than the tolerance is tried. If it passes, it is the best point. If it fails it gives cuts,
  and after repeated failures the radius shrinks to half the step. If recovery fails, the decisions that cost
  nothing are then moved, a few times at most, to where the best point recovers faster.
- A cut that was made elsewhere never ends the search, since it may exclude too much. It is made again at the best
  point; if it has been already, it is dropped, and the radius shrinks to half the way to where it was made.

So within a few rounds either the cost falls by the tolerance or the radius halves, however poor the cuts are. The
search ends where cuts made at the best point leave nothing to gain, or where a step of next to no gain has failed.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dae2sco.kernel.final_set import NO_ROOM
from dae2sco.runtime.check.final import Rejection
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.nlp.steady import UnsolvedError, listed
from dae2sco.runtime.regions.basin import RELATIVE
from dae2sco.runtime.search.boundary import Boundary, Subject
from dae2sco.runtime.search.centring import better_centred, restart_points
from dae2sco.runtime.search.cuts import DAMPING, ENTRY, Cut
from dae2sco.runtime.search.exemptions import Exemptions, Grounds
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.master import Proposal
from dae2sco.runtime.search.retreat import Retreat
from dae2sco.runtime.search.screening import Request, Screener, Screening
from dae2sco.runtime.search.seeds import seeds
from dae2sco.runtime.search.submissions import Incumbent, Submissions
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.search.worst_case import WorstCase
from dae2sco.runtime.simulation.trial import Horizon

_STEPS_A_SEED, _HALVINGS, _SEARCH_ROUNDS = 30, 5, 150
_TRUSTED_MISSES = 2  # how many failures in a row are answered with cuts alone, before the radius shrinks
_LEAST_RADIUS, FRESH_RADIUS = 1e-11, 0.1
_CENTRINGS = 6  # the budget for re-centring; a failure costs three, and as much again is allowed at the end
_RESTARTS, _RESTART_GAIN = 3, 0.05  # a restart must save this fraction of the cost of stability
_EXPENSIVE_CUTS = 500, 3000  # between these counts of segments integrated for cuts, the tolerance is relaxed
_CAUTION = 8.0  # the factor on the back-off from the cuts after the final check has rejected a point


@dataclass
class Stall:
    """What has happened since the best point last moved. `blockers` are the disturbances that shrank the radius."""

    misses: int = 0
    refusals: int = 0  # master problems that IPOPT did not solve
    renewed: set[Subject] = field(default_factory=set)
    own: set[Cut] = field(default_factory=set)
    blockers: frozenset[str] = frozenset()


class Search:
    """One search. `time_bound` means that a longer horizon might help, and `longest` is a trial's most segments.

    The disturbances in `without` are not simulated, though the final check still includes them.
    """

    def __init__(self, instance: Instance, plain: Array, without: Collection[str] = ()) -> None:
        self.instance, self.plain = instance, plain
        self._names = [name for name, event in instance.events.items() if event.name not in without]
        self._survived: set[str] = set()  # disturbances that have passed at some point
        self._plain_cost, self._cost_size = instance.cost(plain), instance.cost_size(plain)
        self._screener, self._boundary = Screener(instance), Boundary(instance, self._cost_size)
        self.time_bound, self.longest, self._probed, self._centrings = False, 0, 0, _CENTRINGS
        self._horizon, self._radius, self._caution = Horizon(-1.0), np.inf, 1.0
        self._incumbents: list[Incumbent] = []
        self._suspects: dict[str, str] = {}  # disturbances that have failed, with the latest cause
        self._failed: list[Array] = []  # the points that have failed in this run
        self._final = Submissions(instance, plain, self._incumbents, self._suspects.keys())
        screened = partial(self._screened, self._names)
        self._retreat = Retreat(instance, plain, self._final, self._failed, screened, self.tolerance)
        self._tries, self._exempt = 0, Exemptions(instance, checked=not without)
        self._lost = False  # whether the last failure was a loss of stability, rather than a broken margin
        self._stale: set[Cut] = set()  # cuts made for other params, whose multipliers cannot be trusted

    @property
    def best(self) -> Incumbent | None:
        return self._final.best

    @property
    def hopeless(self) -> dict[str, str]:
        """The disturbances that have failed at every point that was tried, each with its latest cause."""
        events, failed = self.instance.events, self._suspects.keys() - self._survived
        return {events[name].name: cause for name, cause in self._suspects.items() if name in failed}

    def tolerance(self, cost: float) -> float:
        """The smallest gain worth another round: a small fraction of the cost of stability, or of the cost if less.

        If cuts prove expensive, it grows to five times that, or to a ten-thousandth of the cost.
        """
        least = self._least_gain(cost)
        most = max(5 * least, 1e-4 * min(abs(cost), self._cost_size))
        return least + (most - least) * float(np.interp(self._probed, _EXPENSIVE_CUTS, (0, 1))) ** 2

    def _least_gain(self, cost: float) -> float:
        premium, size = abs(cost - self._plain_cost), self._cost_size
        noise = max(min(1e-7 * size, 0.01 * premium, 1e-3 * abs(cost)), 1e-10 * size)
        return max((2e-3 if self._horizon.patient else 3e-4) * min(premium, 0.5 * abs(cost)), noise)

    def run(self, horizon: Horizon, first: Sequence[Array] = ()) -> None:
        """Improves `best` under one horizon, trying the points `first` before any that cuts suggest."""
        if not self.best and horizon != self._horizon:  # a longer horizon may allow what a shorter one ruled out
            self._boundary.forget([cut for cut in self._boundary.cuts if cut.subject < 0])
        self._horizon, self._failed[:] = horizon, []
        for point in first:
            if not self.best or self.instance.cost(point) < self.best.cost:
                self._tried(point)
        if self.best and self.best.cost <= self._plain_cost + 1e-9 * self._cost_size:
            return
        if not self.best and self._followed(first[-1] if first else self.plain):
            return
        for seed in () if self.best else seeds(self.instance, self.plain, self._failed):
            self._tried(seed)
            if not self.best and self._followed(seed):
                return
            if self.best:
                break
        if self.best:
            self._improve()

    @property
    def warm_start(self) -> WarmStart:
        instance, boundary = self.instance, self._boundary
        numbers = self.plain, instance.scale, self._horizon, list(boundary.priced), boundary.total_price
        return WarmStart(instance.basins.method, instance.params, *numbers, list(instance.cases.values()), self._tries)

    def resume(self, warm_start: WarmStart, start: Array) -> None:
        """Follows the cuts of an earlier search from its answer. There is no `best` if they lead nowhere."""
        self._horizon = warm_start.horizon
        self._suspects |= {cut.event: "it was binding" for cut in warm_start.cuts}
        self._boundary.recall(start, warm_start.cuts, warm_start.total_price)
        self._stale = set() if np.array_equal(warm_start.params, self.instance.params) else set(self._boundary.cuts)
        if not self._followed(start) and self.best:
            self._improve()

    def offer(self, point: Array) -> None:
        """Tries a point that is cheaper than the best one, and continues the search from it if it passes."""
        best = self.best
        if (
            best
            and self.instance.cost(point) < best.cost - self.tolerance(best.cost)
            and not self._has_failed(point, 1e-6)
        ):
            time_bound = self.time_bound
            if self._moved_to(point):
                self._improve()
            else:
                self.time_bound = time_bound

    def _moved_to(self, point: Array) -> bool:
        """Tries a distant point. If it passes, the search starts again there with no cuts."""
        best = self.best
        self._tried(point)
        if moved := self.best is not best:
            self._boundary.forget(self._boundary.cuts)
            self._radius = FRESH_RADIUS
        return moved

    def restart(self) -> None:
        """Restarts from distant cheaper points, since an optimum on the stability boundary is often only local."""
        for _ in range(_RESTARTS):
            if not ((best := self.best) and self._lost and self._horizon.length):
                return
            gain = max(_RESTART_GAIN * (best.cost - self._plain_cost), 2 * self.tolerance(best.cost))
            safe = (
                each
                for each in restart_points(self.instance, best.point, best.cost - gain)
                if self._slowness(each) < np.inf
            )
            if (point := next(safe, None)) is not None:
                self.offer(point)
            if self.best is best:
                return

    def _followed(self, point: Array) -> bool:
        """Follows the cuts from a point that failed until one passes, and says whether that is the optimum."""
        instance, boundary, violating, halvings = self.instance, self._boundary, False, 0
        for step in range(_STEPS_A_SEED):
            if self.best or self._final.exhausted:
                break
            starts, spare = (point, instance.box.start), self._spare(point, step + 1)
            proposal = boundary.proposal(starts, spare, None, first=True)
            if proposal and proposal.violating and violating:  # old cuts can contradict new ones
                boundary.forget([cut for cut in boundary.cuts if (cut.origin != point).any()])
                proposal = boundary.proposal(starts, spare, None, first=True)
            if proposal is None:
                break
            violating = proposal.violating
            if not self._has_failed(proposal.point, 1e-4 if violating else 1e-9):
                if self._is_optimal(proposal, self._tried(point := proposal.point)):
                    return True
                continue
            middle = instance.steady.nearest((point + proposal.point) / 2, instance.params)
            if (halvings := halvings + 1) > _HALVINGS or middle is None or self._has_failed(middle, 1e-4):
                break
            self._tried(point := middle)
        return False

    def _has_failed(self, point: Array, within: float) -> bool:
        return any(self.instance.distance(point, other) < within for other in self._failed)

    def _improve(self) -> None:
        instance, stall = self.instance, Stall()
        for _ in range(_SEARCH_ROUNDS):
            best = self._incumbents[-1]
            if self._final.exhausted or stall.refusals > 5:
                return self._end(stall, None, "" if self._final.exhausted else "IPOPT failed on each of its next steps")
            trust = (best.point, self._radius) if self._radius < np.inf else None
            starts, goal = (best.point, self.plain), best.cost - self.tolerance(best.cost)
            proposal = self._boundary.proposal(starts, self._spare(best.point, stall.misses), trust, goal=goal)
            if proposal is None:  # IPOPT may succeed within a smaller radius
                stall.refusals += 1
                self._radius = min(self._radius, instance.distance(self.plain, best.point)) / 2
            elif proposal.violating and self._renewed_cuts(stall, best.point):  # the cuts exclude the best point
                continue
            elif proposal.cost < goal and self._radius > _LEAST_RADIUS:
                step = instance.distance(proposal.point, best.point)
                repeated, reports = self._has_failed(proposal.point, 1e-3 * step), self._tried(proposal.point)
                if self.best is best:
                    stall.misses += 1
                    informed = all(report.cuts or report.unplaced for report in reports) and not repeated
                    if stall.blockers or stall.misses > _TRUSTED_MISSES or not informed:
                        self._shrink(stall, step, {report.event for report in reports})
                    if stall.blockers and self._lost and self._recentred():
                        stall = Stall()
                elif self._is_optimal(proposal, reports):
                    return None
                else:
                    self._radius *= (0.5 if stall.blockers else 2.0) if proposal.confined else 1.0
                    stall = Stall()
            elif self._renewed_cuts(stall, best.point):
                continue
            elif stall.blockers and proposal.confined and self._lost and self._recentred(last=True):
                stall = Stall()
            elif stall.blockers or not proposal.confined:
                return self._end(stall, proposal)
            else:
                self._radius *= 4
        return self._end(stall, None, f"it had used its {_SEARCH_ROUNDS} rounds")

    def _recentred(self, last: bool = False) -> bool:
        """Continues from a point of no higher cost that recovers faster, and says whether there was one."""
        best = self._incumbents[-1]
        if self._centrings <= (-_CENTRINGS if last else 0) or not self._horizon.length:
            return False
        point = better_centred(self.instance, best.point, self._slowness)
        moved = point is not None and self._moved_to(point)
        self._centrings -= 1 if moved else 3
        return moved

    def _slowness(self, point: Array) -> float:
        events = (self.instance.events[name] for name in self._names)
        trials = (self.instance.trial(event, point, self._horizon) for event in events)
        total = 0.0
        for trial in trials:
            if trial.problem:
                return np.inf
            total += trial.elapsed
        return total

    def _shrink(self, stall: Stall, distance: float, names: set[str]) -> None:
        """Shrinks the trust region, and faster after many failures, when the boundary may be very much nearer."""
        self._radius, stall.blockers = min(self._radius, distance / (2 if stall.misses < 5 else 8)), frozenset(names)

    def _renewed_cuts(self, stall: Stall, point: Array) -> bool:
        """Regenerates at this point the active cuts that were made elsewhere, and says whether there were any."""
        boundary = self._boundary
        doubted = [cut for cut in boundary.priced if cut not in stall.own]
        if not doubted:
            return False
        if subjects := {(cut.event, cut.subject) for cut in doubted} - stall.renewed:
            reports = self._screened(sorted({name for name, _ in subjects}), point, renew=True)
            fresh = {(cut.event, cut.subject): cut for report in reports for cut in report.cuts}
            boundary.forget([cut for cut in boundary.cuts if (cut.event, cut.subject) in {*subjects, *fresh}])
            boundary.learn(point, reports)
            stall.renewed |= {*subjects, *fresh}
            stall.own |= {cut for report in reports for cut in report.cuts}
            doubted = [cut for cut in doubted if (cut.event, cut.subject) in subjects - fresh.keys()]
        boundary.forget(doubted)
        if distances := [distance for cut in doubted if (distance := self.instance.distance(cut.origin, point))]:
            self._shrink(stall, min(distances), {cut.event for cut in doubted})
        return True

    def _is_optimal(self, proposal: Proposal, reports: Sequence[Screening]) -> bool:
        """Ends the search at a proposal that has passed, if using up its remaining margins would gain too little."""
        lows = {(report.event, row): low for report in reports for row, low in report.lows.items()}
        subjects, passed = self._boundary.subjects, not any(report.problem for report in reports)
        if not passed or proposal.confined or proposal.violating or not (subjects and lows.keys() >= subjects):
            return False
        if not self._stale.isdisjoint(self._boundary.priced):
            return False
        worth = sum(price * lows[cut.event, cut.subject] for cut, price in self._boundary.priced.items())
        if optimal := worth < self.tolerance(proposal.cost):
            self._end(Stall(), proposal)
        return bool(optimal)

    def _end(self, stall: Stall, proposal: Proposal | None, short: str = "") -> None:
        """Records which disturbances limit the best point, judging by the last proposal."""
        best, subjects = self._incumbents.pop(), self._boundary.subjects
        blocked, enveloped = not proposal or proposal.confined, bool(proposal and proposal.enveloped)
        blockers = stall.blockers if blocked or not subjects else ()
        binding = {name for name, _ in subjects}.union(blockers, self._suspects if enveloped else ())
        kinds = {kind for _, kind in subjects}
        self.time_bound = DAMPING in kinds or (best.slowly and (blocked or ENTRY in kinds))
        self._incumbents.append(
            replace(best, binding=self._disturbances(binding), enveloped=enveloped or blocked, short=short)
        )

    def _disturbances(self, cases: Collection[str]) -> frozenset[str]:
        return frozenset(self.instance.events[name].name for name in cases)

    def _spare(self, point: Array, misses: int) -> float:
        return 0.3 * self.tolerance(self.instance.cost(point)) * self._caution * 2.0 ** max(0, misses - 5)

    def _screened(
        self, names: Sequence[str], point: Array, renew: bool = False, first_swing: bool = False
    ) -> list[Screening]:
        requests = [
            Request(name, point, self._horizon, self._boundary.watched(name), renew, first_swing) for name in names
        ]
        reports = self.instance.workers.results(self._screener.job, requests)
        self.longest = max([self.longest, *(report.segments for report in reports)])
        self._survived |= {report.event for report in reports if not report.problem}
        self._probed += max((report.probed for report in reports), default=0)
        return reports

    def _learn(self, point: Array, failed: list[Screening]) -> None:
        self._suspects |= {report.event: report.problem for report in failed}
        self._failed.append(point)
        self._lost = any(report.lost for report in failed)
        self.time_bound |= any(each.settling or DAMPING in {cut.subject for cut in each.cuts} for each in failed)
        self._boundary.learn(point, failed)

    def _further(self, point: Array) -> tuple[dict[str, WorstCase], list[Screening]]:
        """Further tests of a point. `RangedSearch` scans the uncertain values here."""
        return {}, []

    def _tried(self, point: Array) -> list[Screening]:
        """Simulates the disturbances that have failed before, then the others. Keeps the point, or adds its cuts.

        If any fails, only the failures are returned.
        """
        instance, cost, self._tries = self.instance, self.instance.cost(point), self._tries + 1
        best = f", best so far {instance.objective(self.best.cost):.8g}" if self.best else ""
        instance.report(instance.step("trying", cost) + best)
        reports = self._screened(list(self._suspects), point)
        if not any(report.problem for report in reports):
            others = [name for name in self._names if name not in self._suspects and name not in self._exempt.names]
            reports += self._screened(others, point, first_swing=self._exempt.grounds is Grounds.FIRST_SWING)
        self._exempt.grant(reports, self._suspects)
        failed, scans = [report for report in reports if report.problem], dict[str, WorstCase]()
        if not failed:
            scans, failed = self._further(point)
        if failed:
            self._learn(point, failed)
        else:
            slowly = any(self._horizon.is_slow(report.elapsed) for report in reports)
            binding = self._disturbances([name for name, _ in self._boundary.subjects])
            elapsed = {report.event: report.elapsed for report in reports}
            self._incumbents.append(
                Incumbent(point, cost, self._horizon, slowly, binding, scans=scans, elapsed=elapsed)
            )
            self.time_bound = False
            self._final.publish()
            self._boundary.refit(point)
        self._retreat.check_early()
        return failed or reports

    def salvaged(self, cause: str) -> Finding | None:
        return self._retreat.salvaged(cause)

    def misjudged(self) -> Array | None:
        """Withdraws and returns the best point, if the final check fails it for a disturbance that was skipped."""
        if not (self._exempt.untried and (best := self.best)):
            return None
        found, instance = self._final.evidence(best.point, best.horizon, self._exempt.near), self.instance
        if not (isinstance(found, Rejection) and found.event in self._exempt.untried):
            return None
        if not (problem := instance.trial(instance.events[found.event], best.point, best.horizon).problem):
            return None
        self._incumbents[:], self._radius, self._suspects[found.event] = [], np.inf, problem
        self._exempt.revoke(Grounds.TRIAL)
        return best.point

    def finding(self) -> Finding:
        """The best point that passes the final check; or else one that is only simulated, if no proof was found."""
        if not (found := self._retreat.finding(self._cautious)):
            raise self._failure()
        drifts = (f"at better points, under {name} {cause}" for name, cause in self._blamed if RELATIVE in cause)
        return replace(found, advice=next(drifts, ""))

    def _cautious(self) -> None:
        """Gives up the best point, and searches again farther from the cuts."""
        horizon = self._incumbents.pop().horizon
        self._exempt.revoke(Grounds.NONE)
        self._caution, self._radius = _CAUTION, np.inf
        self.run(horizon)

    @property
    def _blamed(self) -> list[tuple[str, str]]:
        """The failures with their causes. The undisturbed point is named only if no disturbance explains them."""
        own = self._suspects.get(UNDISTURBED)
        named = [(name, cause) for name, cause in self._suspects.items() if name != UNDISTURBED]
        if own in dict(named).values() or not own:
            return named
        if all(name in self._survived for name, _ in named):
            return list(self._suspects.items())
        name, cause = named[-1]  # a failure that occurs at every point must be reported too
        return named if UNDISTURBED in self._survived else [*named[:-1], (name, f"{cause}; besides, {own}")]

    def _failure(self) -> UnsolvedError:
        instance, causes = self.instance, listed([f"{name}: {cause}" for name, cause in self._blamed], 4)
        status = "uncertified" if instance.basins[instance.plant.events[0]].region.invariant else "failed"
        if self._final.rejections:
            return UnsolvedError(status, f"no point passed the final check ({self._final.rejections[-1]})")
        error = UnsolvedError(status, f"no operating point was found that can be shown to ride through ({causes})")
        try:
            if NO_ROOM not in causes:
                self._boundary.explain(f" ({causes})", self._horizon.length)
        except UnsolvedError as conflict:
            error = conflict
        error.hopeless = self.hopeless
        return error
