"""One solve: a model with its functions, a certificate, and the values of the params."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from textwrap import shorten
from typing import Any, Self

import numpy as np

from dae2sco.runtime.check.encloser import Encloser
from dae2sco.runtime.check.final import Evidence, FinalCheck, Rejection
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.model.unmoved import moved_by
from dae2sco.runtime.nlp.polish import polished
from dae2sco.runtime.nlp.single_level import TaylorMap
from dae2sco.runtime.nlp.steady import SteadyState, UnsolvedError
from dae2sco.runtime.regions.basin import Basin
from dae2sco.runtime.regions.basins import Basins
from dae2sco.runtime.regions.jacobians import Jacobians
from dae2sco.runtime.regions.region import Anywhere
from dae2sco.runtime.search.amplification import Amplification
from dae2sco.runtime.search.damping import Damping
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.search.worst_case import WorstCase
from dae2sco.runtime.simulation.adjoint import Adjoint
from dae2sco.runtime.simulation.contingency import Contingencies
from dae2sco.runtime.simulation.simulator import Simulator
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import Monitor
from dae2sco.runtime.work.pace import Progress
from dae2sco.runtime.work.workers import Workers

_KEPT_PROGRAMS, _POLISHED_SIZE = 16, 60
_REFINED = 1e-3  # the most that refinement may move a point, in scaled units


@dataclass(frozen=True)
class SolveOptions:
    """The options that act at solve time."""

    method: str
    order: int | None
    steps: int | None
    horizon: Any  # seconds, or "auto"
    facets: str
    epsilon: float
    path: str
    reason: str  # why the solve fell back on this method, if it did


class Functions:
    """The functions of a model that depend on no certificate and no param. Each is built when first needed."""

    def __init__(self, plant: Plant, settings: SolveOptions) -> None:
        self.plant, self.settings = plant, settings
        self.steady = SteadyState(plant)
        self.equilibria = Equilibria(plant)
        self.contingencies = Contingencies(plant)
        self.taylor = TaylorMap(plant, settings.order, settings.steps)
        self.jacobians = Jacobians(plant)
        self.damping = Damping(self.jacobians)
        self.adjoint, self.amplification = Adjoint(), Amplification()
        self.encloser = Encloser(self.equilibria, self.jacobians)

    @cached_property
    def bare(self) -> Basin:
        """A region with no conditions, which serves to find equilibria without a certificate."""
        return Basin(self.equilibria, self.jacobians, {"kind": Anywhere.kind}, self.settings.facets)

    def plain(self, params: Array, start: Array | None = None) -> Array:
        """The optimum without disturbances. Raises `UnsolvedError` if there is none, or a disturbance is undefined."""
        answer = self.steady.optimum(params, start)
        final = start is None and self.settings.method == "none"
        point = (self.steady.restarted(answer, params) if final else answer).variables
        for event in self.plant.events[:20] if self.settings.method != "none" else ():
            contingency = self.contingencies[event]
            if (problem := contingency.undefined(point, params)) and contingency.undefined(
                self.steady.box(params).start, params
            ):
                raise UnsolvedError("failed", problem)
        return point

    def basins(self, certificate: Mapping[str, Any]) -> Basins:
        return Basins(self.equilibria, self.jacobians, certificate, self.settings.facets)


@dataclass(frozen=True)
class Finding:
    """The result of a search, with the disturbances that are active there. `note` says why it is not an optimum."""

    evidence: Evidence
    binding: frozenset[str] = frozenset()
    note: str = ""
    enveloped: bool = False  # whether the certificate's envelope is what binds
    scans: Mapping[str, WorstCase] = field(default_factory=dict)  # the worst case of each uncertain disturbance
    warm_start: WarmStart | None = None
    advice: str = ""  # a change to the model that would allow a better point
    unproved: str = ""  # why the point has no proof, if it has only been simulated
    simulated: Self | None = None  # a better point that is `unproved`

    def stopped(self, cause: str) -> Self:
        return replace(self, note=f"the search was stopped {cause}, so better points may exist", enveloped=False)


class Instance(Simulator):
    """A simulator, together with the steady-state problem and the final check that a search needs.

    `cases` are the events that the search has added, each a disturbance with fixed uncertain values.
    A point that costs more than the `ceiling` is not worth a proof over their ranges.
    """

    def __init__(self, functions: Functions, basins: Basins, params: Array, monitor: Monitor) -> None:
        self.functions, self.steady, self.settings = functions, functions.steady, functions.settings
        self.box, self.report = self.steady.box(params), monitor.report
        super().__init__(functions.contingencies, basins, params, self.box.scale, monitor)
        self.cases, self.ceiling = dict[str, tuple[str, tuple[float, ...]]](), np.inf
        self.rejected: tuple[float, Rejection] | None = None  # the cost of the last rejected point, and the reason
        self.ranged = [event.name for event in self.plant.events if event.axes]
        self.workers = Workers(monitor, (params, self.scale, basins.method, self.cases))
        self.check = FinalCheck(self, self.workers, functions.encloser, self.settings.path)

    @cached_property
    def nearest_to_guess(self) -> Array | None:
        return self.steady.nearest_to_guess(self.params)

    def polished(self, point: Array, limited: bool = True) -> Array:
        """Refines the point to the precision of a proof, unless the model is large and only simulated."""
        if not (self.check.encloses or len(point) <= _POLISHED_SIZE):
            return point
        return polished(
            self.plant, self.functions.encloser.checker.feasibility, point, self.params, self.scale, limited
        )

    def step(self, action: str, cost: float) -> str:
        """A progress message. If the point costs more than one that was rejected, it gives the reason."""
        if not (self.rejected and cost > self.rejected[0]):
            return f"{action} a point at {self.objective(cost):.7g}"
        check, cause = "proof" if self.check.encloses else "final check", shorten(str(self.rejected[1]), 80)
        return f"the {check} failed ({cause}), so {action} a safer point at {self.objective(cost):.7g}"

    def evidence(
        self,
        point: Array,
        horizon: Horizon,
        doubted: Collection[str] = (),
        worst: Mapping[str, Sequence[float]] | None = None,
        unenclosed: str = "",
    ) -> Evidence | Rejection:
        """Refines the point and runs the final check. A refinement that moves the point far is discarded."""
        title = self.step("making the final check of", cost := self.cost(point))
        progress = Progress(self.report, title + ", not yet proved" * (self.check.encloses and not unenclosed))
        refined = self.polished(point)
        point = refined if self.distance(refined, point) < _REFINED else point
        found = self.check.evidence(point, horizon, doubted, worst, unenclosed, progress)
        self.rejected = (cost, found) if isinstance(found, Rejection) else self.rejected
        return found

    def better(self, first: Finding, second: Finding) -> Finding:
        """The better of two findings: a proof ranks above cost. A cheaper unproved point is kept as `simulated`."""

        def cost(finding: Finding) -> float:
            return self.cost(finding.evidence.point)

        best = min(first, second, key=lambda each: (each.evidence.status == "simulated", cost(each)))
        others = [each for each in (first, first.simulated, second, second.simulated) if each and each.unproved]
        return replace(
            best, simulated=min((each for each in others if cost(each) < cost(best)), key=cost, default=None)
        )

    def case(self, name: str, values: Sequence[float]) -> str:
        """Adds a disturbance at these uncertain values, and gives it a name."""
        case = self.events[name].at(values)
        labels = (f"{name} at {case.values_text(digits)}" for digits in range(5, 18))
        label = next(label for label in labels if self.events.get(label, case).values == case.values)
        self.events[label], self.cases[label] = case, (name, case.values)
        return label

    def require_unmoved(self, point: Array) -> None:
        if fault := moved_by(self.functions.equilibria, point, self.params, self.scale):
            line = self.plant.model.quantities[self.plant.param_label(fault[0]).partition("[")[0]].statement.line
            advice = ": make it a param, and solve for each value" * ("moves" in fault[1])
            raise UnsolvedError("failed", f"{self.plant.filename}:{line}: {fault[1]}{advice}")

    def remembered(self, key: Any, build: Callable[[], Any]) -> Any:
        """Builds an NLP, or takes it from the cache that all solves with this certificate share."""
        programs = self.basins.programs
        if key not in programs:
            if len(programs) > _KEPT_PROGRAMS:
                del programs[next(iter(programs))]
            programs[key] = build()
        return programs[key]

    def rescaled(self, scale: Array) -> "Instance":
        self.steady.scale = scale
        return Instance(self.functions, self.basins, self.params, self.monitor)

    def with_fallback(self, cause: str, ceiling: float = np.inf) -> "Instance":
        assert self.basins.fallback
        other = Instance(self.functions, self.basins.fallback, self.params, self.monitor)
        other.settings = replace(
            self.settings, method=other.basins.method, reason=f"auto chose {other.basins.method}, since {cause}"
        )
        other.ceiling = ceiling
        for name, values in self.cases.values():
            other.case(name, values)
        return other

    def distance(self, first: Array, second: Array) -> float:
        """The largest difference between two points, in scaled units."""
        return float(np.max(np.abs(first - second) / self.box.scale))

    def cost(self, point: Array) -> float:
        return self.steady.cost(point, self.params)

    def cost_size(self, point: Array) -> float:
        """The largest change of the cost when one variable moves by its scale."""
        return self.steady.cost_size(point, self.params, self.box.scale)

    def objective(self, cost: float) -> float:
        return self.plant.model.sense * cost
