"""One solve's circumstances, and the checks that stand between a point and the word "certified"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.runtime.adjoint import Adjoint
from dae2sco.runtime.algebra import Array
from dae2sco.runtime.basin import Basin, Target
from dae2sco.runtime.course import FULL, Courses, Severity
from dae2sco.runtime.damping import Damping
from dae2sco.runtime.enclosure import Surroundings
from dae2sco.runtime.equilibria import Equilibria
from dae2sco.runtime.oversight import Oversight
from dae2sco.runtime.plant import Event, Plant
from dae2sco.runtime.region import Anywhere
from dae2sco.runtime.single_level import TaylorMap
from dae2sco.runtime.steady import SteadyState, UnsolvedError
from dae2sco.runtime.trial import Horizon, Trial, Verdict, attempt, confirm


@dataclass(frozen=True)
class Settings:
    """The options that act at solve time."""

    method: str
    order: int | None
    steps: int | None
    horizon: Any  # seconds, or "auto"
    facets: str
    epsilon: float
    reason: str  # why the compiler chose the method


class Machinery:
    """The functions of a model that no certificate and no param changes. Each is built once, when first needed."""

    def __init__(self, plant: Plant, settings: Settings) -> None:
        self.plant, self.settings = plant, settings
        self.steady = SteadyState(plant)
        self.equilibria = Equilibria(plant)
        self.courses = Courses(plant)
        self.taylor = TaylorMap(plant, settings.order, settings.steps)
        self.surroundings = Surroundings(plant)
        self.damping = Damping(self.surroundings)
        self.adjoint = Adjoint()

    @cached_property
    def bare(self) -> Basin:
        """Places equilibria with no certificate."""
        return self.basin({"kind": Anywhere.kind})

    def plain(self, params: Array, start: Array | None = None) -> Array:
        """The optimum without the disturbances; or `UnsolvedError`, also where those are not defined."""
        point = self.steady.optimum(params, start).variables
        for event in self.plant.events[:20] if self.settings.method != "none" else ():
            course = self.courses[event]
            if (problem := course.undefined(point, params)) and course.undefined(self.steady.box(params).start, params):
                raise UnsolvedError("failed", problem)
        return point

    def basin(self, piece: Mapping[str, Any]) -> Basin:
        return Basin(self.equilibria, self.surroundings, piece, self.settings.facets)


class Basins:
    """The basin of each disturbance under one certificate, and the programs that were built on them."""

    def __init__(self, machinery: Machinery, certificate: Mapping[str, Any]) -> None:
        self._machinery, self._certificate = machinery, certificate
        self._built: dict[int, Basin] = {}
        self._piece_of = certificate["piece_of"]
        self.programs: dict[Any, Any] = {}

    def __getitem__(self, event: Event) -> Basin:
        piece = self.piece(event)
        if piece not in self._built:
            self._built[piece] = self._machinery.basin(self._certificate["pieces"][piece])
        return self._built[piece]

    @cached_property
    def fallback(self) -> "Basins | None":
        """Those of the second certificate that `auto` may give a module."""
        second = self._certificate.get("fallback")
        return Basins(self._machinery, second) if second else None

    @property
    def method(self) -> str:
        return str(self._certificate["method"])

    def piece(self, event: Event) -> int:
        return int(self._piece_of.get(event.name, 0))

    def remembered(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self.programs:
            if len(self.programs) > 16:
                del self.programs[next(iter(self.programs))]
            self.programs[key] = build()
        return self.programs[key]


@dataclass(frozen=True)
class Finding:
    """A point that has passed every check, with what was seen of each disturbance."""

    point: Array
    verdicts: Mapping[str, Verdict]
    binding: frozenset[str] = frozenset()
    note: str = ""
    enveloped: bool = False  # whether the certificate's envelope is what binds


class Study:
    """A model, a certificate and the values of the params."""

    def __init__(self, machinery: Machinery, basins: Basins, params: Array, oversight: Oversight) -> None:
        self.machinery, self.basins, self.params = machinery, basins, params
        self.oversight, self.report = oversight, oversight.report
        self.plant, self.steady, self.settings = machinery.plant, machinery.steady, machinery.settings
        self.box = self.steady.box(params)
        self._targets: dict[tuple[Any, ...], Target] = {}
        self._placed = b""
        self.events = {event.name: event for event in self.plant.events}

    def rescaled(self, scale: Array) -> "Study":
        self.steady.scale = scale
        return Study(self.machinery, self.basins, self.params, self.oversight)

    def with_fallback(self, cause: str) -> "Study":
        assert self.basins.fallback
        other = Study(self.machinery, self.basins.fallback, self.params, self.oversight)
        other.settings = replace(
            self.settings, method=other.basins.method, reason=f"auto chose {other.basins.method}, since {cause}"
        )
        return other

    def place(self, event: Event) -> str:
        """Names the equilibrium after a disturbance, with the piece of the certificate that is used there."""
        return event.name if event.permanent else f"piece {self.basins.piece(event)}"

    def distance(self, first: Array, second: Array) -> float:
        """The largest difference of two points, in typical moves."""
        return float(np.max(np.abs(first - second) / self.box.scale))

    def cost_size(self, point: Array) -> float:
        """The most that one typical move changes the cost."""
        return self.steady.cost_size(point, self.params, self.box.scale)

    def objective(self, cost: float) -> float:
        return self.plant.model.sense * cost

    def target(self, event: Event, point: Array, exact: bool = False) -> Target:
        """Disturbances that end at the operating point share their target."""
        if point.tobytes() != self._placed:
            self._targets, self._placed = {}, point.tobytes()
        basin = self.basins[event]
        key = (self.place(event), exact or event.permanent or basin.region.needs_damping)
        if key not in self._targets:
            self._targets[key] = basin.at(event, point, self.params, self.box.scale, exact)
        return self._targets[key]

    def attempt(
        self, event: Event, point: Array, horizon: Horizon, severity: Severity = FULL, probe: bool = False
    ) -> Trial:
        course = self.machinery.courses[event]
        return attempt(course, self.target(event, point), horizon, severity, probe, self.oversight.tick)

    def check(self, point: Array, horizon: Horizon) -> Finding | str:
        """The point with its evidence, or what is wrong with it.

        The constraints are evaluated afresh; each equilibrium is refined and must lie in the envelope; and each
        disturbance is integrated into the set. Nothing that the optimiser reported is believed.
        """
        if problem := self.steady.objection(point, self.params):
            return problem
        verdicts = {}
        for event in self.plant.events:
            target = self.target(event, point, exact=True)
            verdicts[event.name] = verdict = confirm(self.attempt(event, point, horizon), target)
            if verdict.problem:
                return f"{event.name}: {verdict.problem}"
        return Finding(point, verdicts)
