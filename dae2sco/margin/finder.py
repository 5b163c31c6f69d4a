"""Tries disturbances of any size at one operating point, by simulation and against the certificate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dae2sco.certificates.bracket import narrowed
from dae2sco.margin.bisection import Limit, first_failure
from dae2sco.margin.prepared import Prepared
from dae2sco.margin.resized import measure_of, resized
from dae2sco.runtime.check.final import Claim, Evidence, FinalCheck, Rejection
from dae2sco.runtime.check.verdict import ENCLOSED, INTEGRATED, Verdict
from dae2sco.runtime.model.arguments import worst_values
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED, Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.results import Solution
from dae2sco.runtime.search.horizon import first_horizon, guess_points
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.worst_case import Scan, scaled, scanning
from dae2sco.runtime.simulation.contingency import FULL, Contingency
from dae2sco.runtime.simulation.trial import Horizon, attempt

_RESOLUTION = 1e-4  # seconds
_SLOWEST = 100  # The settling time is at most this multiple of that at the guesses. Near a fold it would be infinite.
_REFINED = 1e-7  # A stored point may be changed by this fraction of each value, to meet its equations.
# A limit is lowered by these fractions in turn, until its trajectory is proved.
_RETREATS = (0.0, 1e-3, 1e-2, 0.1, 0.5, 1.0)


@dataclass(frozen=True)
class Margin:
    """One disturbance's limits: in seconds where `measure` is "duration", and as a factor where it is "jump".

    One with neither has the size 1 alone, which passes or fails. `certified` is None where `uncertified` says why.
    That is so too where its `path` is "integrated" and not "enclosed", and `unenclosed` then says why.
    All this is at the `uncertain` values alone, which are the worst that were found.
    """

    name: str
    measure: str
    present: float
    simulated: Limit
    certified: Limit | None
    uncertified: str = ""
    path: str | None = None
    unenclosed: str = ""
    uncertain: dict[str, float] = field(default_factory=dict)


class MarginFinder:
    """Finds margins at `point`. If a `solution` chose that point, its method and its horizons are used again."""

    def __init__(self, case: Prepared, point: Array, solution: Solution | None = None) -> None:
        self.case, self.point, self._solution = case, point, solution
        self.events = [event for event in case.plant.events if event.name != UNDISTURBED]
        stated = case.options.horizon if case.options.method in ("simulate", "discretize", "none") else "auto"
        nearby = {"method": "simulate", "pieces": [{"kind": "nearby", "horizon": stated}], "piece_of": {}}
        self._simulation, self._stated = case.instance(case.functions.basins(nearby), point), stated
        self._worst: dict[str, Event] = {}

    @cached_property
    def _refined(self) -> Array:
        """The point, refined to meet its equations as closely as a proof needs. It may break its limits."""
        return self._proofs[0].polished(self.point, limited=False)

    def worst(self, event: Event) -> Event:
        """A disturbance at the uncertain values that are worst in a simulation. The solution's are tried too."""
        if event.axes and event.name not in self._worst:
            stated = worst_values(event, self._solution) if self._solution else ()
            scan = Scan(event.name, self.point, Horizon(self.watched), (stated,) if stated else ())
            self._worst[event.name] = event.at(scanning(self._simulation).perform(scan).values)
        return self._worst.get(event.name, event)

    def params(self, event: Event) -> Array:
        return np.asarray(event.laid_over(self.case.params))

    def reserve(self, event: Event, most: float) -> float:
        """Estimates by simulation the factor by which a disturbance could be more severe, up to `most`."""

        def passes(size: float) -> bool:
            return not self._simulation.attempt(event, self.point, Horizon(self.watched), scaled(event, size)).problem

        return most if passes(most) else narrowed(passes, 0.0, most, steps=10)[0]

    @cached_property
    def _proofs(self) -> list[Instance]:
        """The problem under each certificate, starting with the one that the solve used."""
        basins, simulation = self.case.basins, self._simulation
        if self.case.unproved or not basins:
            return []
        both = [basins, basins.fallback] if basins.fallback else [basins]
        if self._solution and self._solution.method != basins.method:
            both.reverse()
        simulation.steady.scale = simulation.scale
        return [Instance(simulation.functions, each, simulation.params, simulation.monitor) for each in both]

    def rest(self, event: Event) -> Target:
        """The equilibrium after a disturbance, with no certificate."""
        return self.case.functions.bare.at(event, self.point, self.params(event), self._simulation.box.scale)

    @cached_property
    def settling(self) -> tuple[float, bool]:
        """A time in which the system settles, and whether anything damps it."""
        instance, event = self._simulation, min(self.case.plant.events, key=lambda event: event.permanent)
        functions, points = instance.functions, [self.point, *guess_points(instance)]
        targets = [functions.bare.at(event, point, instance.params, instance.box.scale) for point in points]
        (own, damped), (calm, _) = (functions.damping.settling([targets[k]]) for k in (0, -1))
        return min(own, _SLOWEST * calm), damped

    @cached_property
    def _longest_entry(self) -> float:
        entries = self._solution.disturbances.values() if self._solution else ()
        return max((entry["horizon"] for entry in entries), default=0.0)

    @cached_property
    def watched(self) -> float:
        """How long a simulation goes on after the disturbance ends. That may be far longer than a certificate needs."""
        return max(self.settling[0], self._longest_entry) if self._stated == "auto" else float(self._stated)

    @cached_property
    def _horizon(self) -> Horizon:
        if self.case.options.horizon != "auto":
            return Horizon(float(self.case.options.horizon))
        length = first_horizon(self._proofs[0], self.point)[0] if self._proofs else 0.0
        return Horizon(max(length, self.settling[0] * self.settling[1], 1.5 * self._longest_entry), patient=True)

    def _proof(self, event: Event) -> Instance | str:
        """The first certificate that has a set about the equilibrium after a disturbance, or why none has."""
        problems = []
        for instance in self._proofs:
            if not (problem := instance.target(event, self.point, exact=True).problem):
                return instance
            problems.append(problem)
        return problems[0] if problems else self.case.unproved

    def certified_set(self, event: Event) -> Target | str:
        """The set about the refined equilibrium after a disturbance, or why there is none."""
        proof = self._proof(event)
        return proof if isinstance(proof, str) else proof.target(event, self.point, exact=True)

    def _contingency(self, event: Event, size: float | None) -> Contingency:
        contingency = self.case.functions.contingencies[event]
        return contingency if size is None else resized(contingency, size, self.point, self.params(event))

    def simulated(self, event: Event, size: float | None = None) -> str:
        """What goes wrong in a simulation; nothing if the system rides through."""
        target = self._simulation.target(event, self.point)
        return attempt(self._contingency(event, size), target, Horizon(self.watched)).problem

    def evidence(self) -> tuple[Instance, Evidence | Rejection]:
        """The whole final check of the point, under the first certificate that passes it, or else under the first.

        A point that an optimiser has left within its own tolerance of the equations is first refined by that much.
        """
        tried, worst = [], {event.name: self.worst(event).values for event in self.events}
        refined, sizes = self._proofs[0].polished(self.point), self.case.plant.limits(self.case.params)[3]
        near = np.isclose(refined, self.point, _REFINED, 1e-3 * _REFINED * sizes).all()
        for instance in self._proofs:
            tried.append((instance, instance.check.evidence(refined if near else self.point, self._horizon, (), worst)))
            if not isinstance(tried[-1][1], Rejection):
                return tried[-1]
        return tried[0]

    def duration(self, event: Event) -> float:
        return float(self._contingency(event, None).times(self.point, FULL, self.params(event))[-1][0])

    def margin(self, event: Event, certify: bool = True) -> Margin:
        """Finds a disturbance's simulated limit, and then its certified one, which is sought only below that."""
        self.case.report(f"finding the limit of {event.name}")
        measure = measure_of(event, self.case.gains)
        values = dict(zip(map(self.case.plant.param_label, event.axes), event.values, strict=True))
        present = self.duration(event) if measure == "duration" else 1.0
        unit = present if present > 1e-4 * self.settling[0] else max(present, self.settling[0] / 50)
        resolution = _RESOLUTION if measure == "duration" else np.inf
        proof = self._proof(event) if certify else "it was not asked for"
        if measure:
            simulated = first_failure(lambda size: self.simulated(event, size), unit, resolution)
        else:
            simulated = _outcome(self.simulated(event))
        if isinstance(proof, str):
            return Margin(event.name, measure, present, simulated, None, proof, uncertain=values)

        def verdict(check: FinalCheck, size: float | None) -> Verdict:
            claim = Claim(event.name, self._refined, self._horizon, event.values, event.values, constrained=False)
            return check.verdict(claim, self._contingency(event, size))

        if proof.check.unenclosed:
            certified, last = None, Verdict("", unenclosed=proof.check.unenclosed)
        elif measure:
            quick = FinalCheck(proof, proof.workers, proof.functions.encloser, INTEGRATED)
            found = first_failure(lambda size: verdict(quick, size).problem, unit, resolution, simulated)
            certified, last = _confirmed(lambda size: verdict(proof.check, size), found, present)
        else:
            last = Verdict(simulated.cause) if simulated.cause else verdict(proof.check, None)
            certified = _outcome(last.problem)
        if last.problem or last.path == ENCLOSED:
            path = None if last.problem else ENCLOSED
            return Margin(event.name, measure, present, simulated, certified, path=path, uncertain=values)
        why = f"the path is integrated numerically, which is no proof, since {last.unenclosed}"
        return Margin(event.name, measure, present, simulated, None, why, INTEGRATED, last.unenclosed, values)


def _confirmed(verdict: Callable[[float], Verdict], limit: Limit, present: float) -> tuple[Limit, Verdict]:
    """Lowers the limit that integration gave until the final check passes it, and gives the last verdict."""
    last, passes = Verdict(limit.cause), limit.passes
    if passes is None:
        return limit, last
    for size in sorted({passes * (1 - share) for share in _RETREATS} | {min(present, passes)}, reverse=True):
        if not (last := verdict(size)).problem:
            return replace(limit, passes=size), last
        limit = Limit(None, size, last.problem)
    return limit, last


def _outcome(problem: str) -> Limit:
    return Limit(None, 1.0, problem) if problem else Limit(1.0, None)
