"""The cuts that approximate the boundary of the safe operating points, and the best point that they allow."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.nlp.steady import explain_conflict
from dae2sco.runtime.search.cuts import DAMPING, Cut
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.master import HeldEquilibrium, Proposal, Proposer
from dae2sco.runtime.search.screening import Screening

_CUTS_A_SUBJECT = 12
_MANY_CUTS = 96
_FIRST_RETREAT = 1e-5  # the back-off from a cut in scaled units, while its multiplier is unknown
Subject = tuple[str, int]  # a disturbance, and the condition on it that a cut approximates


class Boundary:
    """Holds the cuts and the NLP's equilibria. `priced` has the multipliers of the cuts active at the last proposal."""

    def __init__(self, instance: Instance, cost_size: float) -> None:
        self._instance, self._proposer, self._cost_size = instance, Proposer(instance), cost_size
        self.cuts: list[Cut] = []
        self.priced: dict[Cut, float] = {}
        self._places: dict[str, HeldEquilibrium] = {}
        self.total_price = 0.0  # what it costs to tighten every cut by one scaled unit

    @property
    def subjects(self) -> set[Subject]:
        return {(cut.event, cut.subject) for cut in self.priced}

    def watched(self, name: str) -> frozenset[int]:
        return frozenset(cut.subject for cut in self.cuts if cut.event == name)

    def learn(self, point: Array, reports: Sequence[Screening]) -> None:
        """Adds the cuts of these reports, and the equilibria that they refer to or that the certificate missed."""
        for report in reports:
            event = self._instance.events[report.event]
            held = self._instance.place(event) in self._places
            if held or report.unplaced or any(len(cut.rest_slope) for cut in report.cuts):
                self._hold(event, point)
            self.cuts += report.cuts
            for subject in {cut.subject for cut in report.cuts}:
                alike = [cut for cut in self.cuts if (cut.event, cut.subject) == (report.event, subject)]
                self.forget(alike[:-_CUTS_A_SUBJECT])

    def recall(self, point: Array, cuts: Sequence[Cut], total_price: float) -> None:
        """Adds the cuts of an earlier search."""
        self.learn(point, [Screening(cut.event, "", [cut]) for cut in cuts])
        self.total_price = total_price

    def forget(self, cuts: Collection[Cut]) -> None:
        self.cuts = [cut for cut in self.cuts if cut not in cuts]

    def refit(self, point: Array) -> None:
        for place in list(self._places.values()):
            self._hold(place.event, point)

    def _hold(self, event: Event, point: Array) -> None:
        """Adds an equilibrium to the NLP, with the certificate's numbers as last fitted there."""
        place, target = self._instance.place(event), self._instance.target(event, point)
        known = self._places.get(place)
        in_envelope = bool(target.problem or self._instance.plant.size <= 40 or (known and known.in_envelope))
        self._places[place] = HeldEquilibrium(event, known.target if known and target.problem else target, in_envelope)

    def proposal(
        self,
        starts: Sequence[Array],
        spare: float,
        trust: tuple[Array, float] | None,
        first: bool = False,
        goal: float = np.inf,
    ) -> Proposal | None:
        """The optimum of the NLP, with the cuts tightened at a cost of about `spare` so that it is likely to pass.

        They are tightened more for the `first` safe point, which matters most under a time limit. A saturated limiter
        flattens the cost, so if the optimum misses `goal`, the limiter states of the last start are tried too.
        """
        sizes = np.array([self._proposer.size(cut) for cut in self.cuts])
        total_price = max(self.total_price or self._cost_size, 0.01 * self._cost_size)
        retreat = sizes * np.clip(spare / total_price, _FIRST_RETREAT if first and not self.total_price else 0, 1e-2)
        if first and self._instance.monitor.limited:
            retreat += 0.2 * np.maximum(0, [-cut.slack for cut in self.cuts])
        tries = (self._proposer.propose(start, self._places, self.cuts, retreat, trust) for start in starts)
        if (found := next(filter(None, tries), None)) is None:
            return None
        if found.cost >= goal and self._instance.steady.corners:
            other = self._proposer.propose(starts[-1], self._places, self.cuts, retreat, trust, sided=True)
            found = other if other and other.cost < goal and not other.violating else found
        self.priced = {cut: price for cut, price in zip(self.cuts, found.prices, strict=True) if price}
        if not found.violating:
            self.total_price = float(found.prices @ sizes)
        # Dense rows slow IPOPT, so old inactive cuts are dropped. One that is needed will be generated again.
        self.forget({cut for cut in self.cuts[:-_MANY_CUTS] if cut not in self.priced})
        return found

    def explain(self, advice: str, horizon: float) -> None:
        """Raises `UnsolvedError` if the constraints of the last NLP conflict.

        The certificate's own constraints count only if the horizon is 0 and the certificate is not fitted to a point.
        """
        if self._proposer.last:
            program, box, params = self._proposer.last
            # Cuts on the damping show only that this certificate fails, so they alone cannot make the model infeasible.
            upper = np.append(box.upper[:-1], 0.0 if any(cut.subject != DAMPING for cut in self.cuts) else np.inf)
            fitted = any(place.target.basin.region.fitted.numel() for place in self._places.values())
            doubted = ("the facets", "the certificate") if horizon or fitted else ()
            explain_conflict(self._instance.plant, program, replace(box, upper=upper), params, advice, doubted)
