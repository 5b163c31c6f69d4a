"""Tuning: alternate between fitting a proof to an operating point and moving the point, until the cost stops falling.

A proof over a wide envelope is cautious, and one over a narrow envelope pins the point. So each move is made under a
forecast, which says how a proof fitted afresh would fare anywhere in a trust region; and it is kept only if a real
proof, narrow about the new point, lets the solver certify it at a lower cost. At the end the envelope is widened for
as long as that is nearly free, and stretched to a certified point for each end of the params' ranges.

With a long horizon the set's size hardly matters. The answer is then found first, under `local`, and a wide envelope
is centred on it.
A fit's ratio is the largest V / level at the end of a disturbance. With no horizon it must be below 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser, Point
from dae2sco.certificates.structural import local
from dae2sco.certificates.tuning.designs import NARROW, Design, Designer, Family, Fit, hull
from dae2sco.certificates.tuning.envelope import OUTWARD
from dae2sco.errors import UncertifiedError
from dae2sco.language.scalars import scalars

_FIRST_TRUST, _LEAST_TRUST = 0.15, 1e-3
_PADDINGS = (0.4, 0.15, 0.05, 0.015, 0.004)
_PADDING_SHARE = 0.25  # A wider envelope may raise the cost by this fraction of the cost of stability.
_MOST_MOVES = 30
_DESCENT_SHARE = 0.85  # Lowering the cost may take this fraction of the budget. The rest is for widening the envelope.
_MOST_SHRINKING = 12.0  # Under a long horizon, V / level may grow by this factor in return for a wider envelope.
# Covering the params' ranges may raise the cost by this fraction of itself, or by the cost of stability if less.
_COVER_SHARE = 0.1


def tune(optimiser: Optimiser, method: str, family: Family, spent: Callable[[], float] = lambda: 0.0) -> Certificate:
    """The certificate of a family under which the model's cost is least.

    If no point can be certified, it is the one that comes nearest, and solving then says what is at fault.
    `spent` is the share that is used up of a budget of work, if the family keeps one.
    """
    optimiser.clock.restart()
    return _Tuner(optimiser, method, family, spent).run() if optimiser.regimes else Certificate(method)


class _Tuner(Designer):
    def __init__(self, optimiser: Optimiser, method: str, family: Family, spent: Callable[[], float]) -> None:
        super().__init__(optimiser, method, family)
        self.spent = spent
        self.answer = None if self.by_ratio else self._locally()

    def run(self) -> Certificate:
        best = self._centred() if self.optimiser.options.horizon == "auto" else None
        return self.certificate([fit.piece() for fit in (best or self._tuned()).fits])

    def _is_late(self, share: float = 1.0) -> bool:
        return self.spent() >= share or self.optimiser.clock.left() <= 0

    def _tuned(self) -> Design:
        best, certified = self._start()
        if not certified and np.any(self.spreads):
            self.spreads = [0 * spread for spread in self.spreads]
            best, certified = self._start()
        if best is None:
            raise self.family.failure
        if not certified:
            return best
        best = self._descended(best)
        is_long = self.answer and self.optimiser.options.horizon != "auto" and self._is_near(best.point, self.answer)
        return (self._centred() if is_long else None) or self._covering(self._widened(best))

    def _locally(self, start: Point | None = None, **params: Any) -> Point | None:
        """The optimum under the method `local`, which needs no envelope."""
        self.optimiser.report("looking for the answer, to centre the certificate on it")
        point = self.optimiser.solve(local.search(self.optimiser), start, **params)
        return point if point.recovers else None

    def _is_near(self, point: Point, other: Point) -> bool:
        return abs(point.cost - other.cost) <= 5 * self._gain_worth_having(other.cost)

    def _centred(self) -> Design | None:
        """Fits wide envelopes about the optimum under `local`. None if they do not admit that optimum.

        They also hold the optima at the ends of the params' ranges, or as much of the way there as can be proved.
        """
        if (answer := self.answer) is None:
            return None
        forced = self.spreads
        wanted = self.spread_to(answer, [self._locally(answer, **params) for params in self.extremes])
        self.optimiser.report("extending the certificate to nearby operating points")
        for share in (1.0, 0.4, 0.0) if np.any(wanted) else (0.0,):
            self.spreads = [hull(old, share * new) for old, new in zip(forced, wanted, strict=True)]
            if design := self.design(answer):
                fits = [self._widest(fit) for fit in design.fits]
                point = self.solved([fit.piece() for fit in fits], answer)
                if point and (point.cost < answer.cost or self._is_near(point, answer)):
                    found = Design(point, design.sites, fits)
                    return found if share == 1 else self._covering(found)
        return None

    def _widest(self, fit: Fit) -> Fit:
        wider = (
            fit.widened(np.full_like(self.narrow, size), _MOST_SHRINKING * max(fit.ratio, 1)) for size in _PADDINGS
        )
        return next(filter(None, wider), fit)

    def _covering(self, best: Design) -> Design:
        """Stretches a design to certify a point at more ends of the params' ranges, if that adds little to the cost."""
        missed, design = self.missed(best), best
        allowed = best.point.cost + min(_COVER_SHARE * abs(best.point.cost), self._stability_cost(best.point.cost))
        allowed = max(allowed, best.point.cost + 5 * self._gain_worth_having(best.point.cost))
        for ratio in (0.85, 0.6, 0.3):
            if not missed or self._is_late():
                break
            self.optimiser.report("extending the certificate to the ends of the params' ranges")
            guide = [fit.forecast(1.0, ratio) for fit in design.fits]
            wanted = self.spread_to(design.point, [self.solved(guide, design.point, **params) for params in missed])
            self.spreads = [hull(old, new) for old, new in zip(self.spreads, wanted, strict=True)]
            fitted = self.design(design.point, design) if np.any(wanted) else None
            if fitted is None:
                break
            design, certified = (found, True) if (found := self.certified(fitted)) else self._restored(fitted)
            design = self._descended(design) if certified else design
            if not certified or design.point.cost > allowed:
                break
            if len(still := self.missed(design)) < len(missed):
                best, missed = design, still
        return best

    def _candidates(self) -> Iterator[Point]:
        if self.answer:
            yield self.answer
            yield self.optimiser.between(self.answer, self.guess, 0.02)
        yield self.plain
        yield self.guess
        if math.isfinite(self.plain.cost + self.guess.cost):
            yield self.optimiser.between(self.plain, self.guess, 0.5)
        model = self.optimiser.system.model
        if model.objective and math.isfinite(self.guess.cost):
            (goal,) = scalars(model, model.objective.expression, 1)
            worst = self.optimiser.least(goal if model.objective.maximize else -goal)
            if math.isfinite(worst.cost):
                yield from (self.optimiser.between(self.guess, worst, share) for share in (0.5, 0.1, 0.9))

    def _start(self) -> tuple[Design | None, bool]:
        """Finds a first design, and says whether it is certified. If none is, it is the one that comes nearest."""
        self.optimiser.report("looking for a point that can be certified")
        nearest = None
        for point in self._candidates():
            design = self.design(point)
            if design and (certified := self.certified(design)):
                return certified, True
            if design and (nearest is None or design.ratio < nearest.ratio):
                nearest = design
            if nearest and self._is_late():
                break
        return self._restored(nearest) if nearest else (None, False)

    def _restored(self, design: Design) -> tuple[Design, bool]:
        """Moves the operating point to lower V / level step by step, until it is certified or no step helps."""
        trust, share = 2 * _FIRST_TRUST, 1.0
        for _ in range(_MOST_MOVES):
            if share < 0.03 or trust < _LEAST_TRUST or self._is_late():
                break
            point = self.moved(design, trust, design.ratio ** (1 - share) * 0.9**share)
            moved = point and self.design(point, design)
            if moved and (certified := self.certified(moved)):
                return certified, True
            if moved and moved.ratio < design.ratio:
                design = moved
            else:
                trust, share = trust / 2 if point else trust, share / 2
        return design, False

    def _stability_cost(self, cost: float) -> float:
        """What stability adds to the cost."""
        return cost - self.plain.cost if math.isfinite(self.plain.cost) else abs(cost)

    def _gain_worth_having(self, cost: float) -> float:
        stability_cost = self._stability_cost(cost)
        return max(min(2e-3 * stability_cost, 3e-4 * max(abs(cost), 0.01 * stability_cost)), 1e-7 * abs(cost), 1e-12)

    def _descended(self, best: Design) -> Design:
        trust = _FIRST_TRUST
        for _ in range(_MOST_MOVES):
            goal = best.point.cost - self._gain_worth_having(best.point.cost)
            if trust < _LEAST_TRUST or goal < self.plain.cost < math.inf or self._is_late(_DESCENT_SHARE):
                break
            self.optimiser.report(f"tuning the certificate: {abs(best.point.cost):.7g}")
            point = self.moved(best, trust, 0.999)
            if point and point.cost > goal:
                refitted = self._refitted(best)
                if refitted is None or refitted.point.cost > goal:
                    break
                best = refitted
                continue
            better = point and self._corrected(best, point, trust)
            if better and better.point.cost < best.point.cost:
                best, trust = better, min(2 * trust, 1.0)
            else:
                trust /= 4
        return best

    def _refitted(self, best: Design) -> Design | None:
        """Fits the certificate again at the design's own point, if it was made for a far milder one."""
        design = self.design(best.point, best) if best.ratio < 0.05 else None
        return design and self.certified(design)

    def _corrected(self, best: Design, point: Point, trust: float) -> Design | None:
        """A certified design at the point that a forecast proposed, or nearby if the forecast was too optimistic."""
        design = best
        for ratio in (0.998, 0.99, None):
            fitted = self.design(point, design)
            if fitted is None:
                return None
            design = fitted
            if certified := self.certified(design):
                return certified
            moved = ratio and self.moved(design, trust, ratio)
            if not moved or moved.cost >= best.point.cost:
                return None
            point = moved
        return None

    def _widened(self, best: Design) -> Design:
        """The design with the widest envelope that adds almost nothing to the cost."""
        self.optimiser.report("extending the certificate to nearby operating points")
        cost = best.point.cost
        allowed = cost + max(
            min(_PADDING_SHARE * self._stability_cost(cost), 3e-3 * abs(cost)), self._gain_worth_having(cost)
        )
        for design, most in () if self._is_late() else self._slack_designs(best, allowed):
            fits = [
                self._padded(fit, most, OUTWARD * (site.values - old.values) > NARROW * self.typical)
                for fit, site, old in zip(design.fits, design.sites, best.sites, strict=True)
            ]
            with suppress(UncertifiedError):  # A fit that put off its proof may turn out to have none.
                point = self.solved([fit.piece() for fit in fits], design.point)
                if point and point.cost <= allowed:
                    return Design(point, design.sites, fits)
            if self._is_late():
                break
        return best

    def _slack_designs(self, best: Design, allowed: float) -> Iterator[tuple[Design, float]]:
        """Designs to widen, each with the V / level that it may reach. Width may cost only if there are params."""
        design = self.design(best.point, best) or best
        if self.optimiser.system.model.of_kind("param"):
            if not self.by_ratio:
                yield from ((design, factor * design.ratio) for factor in (2.0, 1.05))
            for ratio in (0.85, 0.93, 0.98) if self.by_ratio else ():
                point = self.moved(design, _FIRST_TRUST, ratio) if design.ratio > ratio else None
                if point and point.cost < allowed and (retreat := self.design(point, design)):
                    yield retreat, 0.9999
        yield design, max(design.ratio * (1 + 1e-5), math.sqrt(design.ratio))

    def _padded(self, fit: Fit, most: float, safer: Any) -> Fit:
        """Widens the envelope's `safer` sides, then all sides, then each alone, while V / level stays below `most`."""
        movable = np.array([[item.movable for item in self.quantities.items]] * 2, dtype=bool)
        alone = [np.arange(movable.size).reshape(movable.shape) == k for k in np.flatnonzero(movable)]
        turns: list[tuple[Any, float, Sequence[float]]] = [(safer & movable, 0.6, _PADDINGS), (movable, 0.7, _PADDINGS)]
        turns += [(side, (len(alone) - k) ** -0.5, _PADDINGS[:3]) for k, side in enumerate(alone)]
        padding = self.narrow
        for sides, share, sizes in turns:
            for size in sizes:
                if size <= padding[sides].min(initial=1.0) or self._is_late():
                    break
                larger = np.where(sides, np.maximum(size, padding), padding)
                if wider := fit.widened(larger, fit.ratio + share * (most - fit.ratio)):
                    fit, padding = wider, larger
                    break
        return fit
