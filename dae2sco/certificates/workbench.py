"""The model's own solver, lent to a search."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.certificates.method import Certificate
from dae2sco.dynamics.system import System
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.runtime.algebra import Array, Kernel
from dae2sco.runtime.arguments import param_vector, point_vector
from dae2sco.runtime.basin import Basin, Target
from dae2sco.runtime.course import FULL
from dae2sco.runtime.flow import FlowError, Setting
from dae2sco.runtime.plant import UNKNOWNS, Event
from dae2sco.runtime.results import Solution, by_name
from dae2sco.runtime.solver import Solver
from dae2sco.runtime.steady import UnsolvedError
from dae2sco.runtime.study import Basins

SEARCH_SECONDS = 45.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """See `method.Outcome`."""

    bench: "Bench"
    event: Event
    target: Target

    @property
    def rest(self) -> Array | None:
        return self.target.rest if self.target.settled else None

    @cached_property
    def deviation(self) -> Array | None:
        target, course = self.target, self.bench.solver.machinery.courses[self.event]
        setting = Setting(target.point, target.params, target.rest, target.scale, 1e-8)
        try:
            *_, last = course.unfold(target.point[course.plant.decisions :], setting, FULL, 0.0, 0.0)
        except FlowError:
            return None
        return target.deviation(last.legs[-1].states[-1]) if target.settled else None

    def value(self, expr: Expr) -> float:
        return float(self.bench.kernel(expr)(*self.target.held)[0][0])


@dataclass(frozen=True, eq=False)
class Point:
    """See `method.Point`."""

    status: str
    message: str = ""
    cost: float = math.inf
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    vector: Array | None = None
    params: Mapping[str, Any] = field(default_factory=dict)


class Bench:
    """See `method.Workbench`. `make_solver` gives a solver of the model that has no certificate yet."""

    def __init__(
        self, system: System, options: Options, make_solver: Callable[[], Solver], report: Callable[[str], None]
    ) -> None:
        self.system, self.options, self.report = system, options, report
        self._make_solver, self._deadline = make_solver, time.monotonic() + (options.search_time or SEARCH_SECONDS)
        self._kernels: dict[Expr, Kernel] = {}

    @cached_property
    def solver(self) -> Solver:
        return self._make_solver()

    @cached_property
    def regimes(self) -> list[list[str]]:
        groups: dict[str, list[str]] = {}
        for event in self.solver.machinery.plant.events:
            groups.setdefault("; ".join(map(str, event.after.nonzeros())), []).append(event.name)
        return list(groups.values())

    @property
    def _basin(self) -> Basin:
        return self.solver.machinery.bare

    def kernel(self, expr: Expr) -> Kernel:
        if expr not in self._kernels:
            frame = self._basin.region.frame
            value = frame.evaluate(encode(self.system.model.inline(expr)), frame.rest)
            self._kernels[expr] = Kernel.of(self._basin.held, [value])
        return self._kernels[expr]

    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    def _params(self, given: Mapping[str, Any]) -> Array:
        return param_vector(self.solver.machinery.plant, given)

    def _point(self, vector: Array | None, given: Mapping[str, Any]) -> Point:
        if vector is None:
            return Point("infeasible", "no feasible operating point was found")
        steady, params = self.solver.machinery.steady, self._params(given)
        scale = steady.box(params).scale
        with np.errstate(all="ignore"):
            outcomes = {
                event.name: Outcome(self, event, self._basin.at(event, vector, params, scale))
                for event in steady.plant.events
            }
        return Point("unchecked", "", steady.cost(vector, params), outcomes, vector, given)

    def plain(self, **params: Any) -> Point:
        try:
            return self._point(self.solver.machinery.plain(self._params(params)), params)
        except UnsolvedError as error:
            return Point(error.status, error.message)

    def nearest_to_guess(self, **params: Any) -> Point:
        return self._point(self.solver.machinery.steady.nearest_to_guess(self._params(params)), params)

    def between(self, first: Any, second: Any, share: float) -> Point:
        if first.vector is None or second.vector is None:
            return self._point(None, {})
        aim = first.vector + share * (second.vector - first.vector)
        return self._point(self.solver.machinery.steady.nearest(aim, self._params(first.params)), first.params)

    def least(self, expr: Expr, **params: Any) -> Point:
        steady, frame = self.solver.machinery.steady, self._basin.region.frame
        value = frame.evaluate(encode(self.system.model.inline(expr)), frame.state)
        return self._point(steady.least(value, self._params(params)), params)

    def solve(self, certificate: Certificate, start: Any = None, **params: Any) -> Point:
        solver, first = self.solver, None
        if start is not None and start.vector is not None:
            first = Solution("", "", "", values=by_name(solver.machinery.plant, UNKNOWNS, start.vector.tolist()))
        solution = solver.solve(params, first, basins=Basins(solver.machinery, certificate.to_dict()))
        if not solution.values:
            return Point(solution.status, solution.message)
        point = self._point(point_vector(solver.machinery.plant, solution), params)
        return replace(point, status=solution.status, message=solution.message)
