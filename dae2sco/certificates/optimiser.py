"""Lets the search for a certificate solve the model's optimisation problem, to try a candidate out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.clock import SEARCH_SECONDS, WorkClock
from dae2sco.dynamics.system import System
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.runtime.model.arguments import param_vector, point_vector
from dae2sco.runtime.model.numeric import Array, Numeric
from dae2sco.runtime.model.plant import UNKNOWNS, Event
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.regions.basin import Basin, Target
from dae2sco.runtime.results import Solution, by_name
from dae2sco.runtime.simulation.contingency import FULL
from dae2sco.runtime.simulation.flow import FlowError, Setting

if TYPE_CHECKING:  # `dae2sco check` loads this file, and solves nothing
    from dae2sco.runtime.solver import Solver

_PER_SOLVE, _PER_TICK = 0.04, 2e-3  # estimated seconds for starting a solve, and for each of its steps


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one disturbance does at an operating point. Vectors are ordered as `Model.offsets`."""

    optimiser: "Optimiser"
    event: Event
    target: Target

    @property
    def rest(self) -> Array | None:
        """The equilibrium after the disturbance, if one was found."""
        return self.target.rest if self.target.settled else None

    @cached_property
    def deviation(self) -> Array | None:
        """The state at the end of the disturbance, less the equilibrium `rest`. Common shifts are taken out."""
        target, contingency = self.target, self.optimiser.solver.functions.contingencies[self.event]
        setting = Setting(target.point, target.params, target.rest, target.scale, 1e-8)
        try:
            *_, last = contingency.unfold(target.point[contingency.plant.decisions :], setting, FULL, 0.0, 0.0)
        except FlowError:
            return None
        return target.deviation(last.segments[-1].states[-1]) if target.settled else None

    def value(self, expr: Expr) -> float:
        """Evaluates a scalar expression at the equilibrium `rest`, with the inputs that hold after the disturbance."""
        return float(self.optimiser.kernel(expr)(*self.target.held)[0][0])


@dataclass(frozen=True, eq=False)
class Point:
    """A solve's result. `cost` is the objective, negated where it is maximised, and infinite without a point.

    It `recovers` if every disturbance was seen to end in its set, which is all that a search for a certificate needs.
    """

    status: str
    message: str = ""
    cost: float = math.inf
    outcomes: Mapping[str, Outcome] = field(default_factory=dict)
    vector: Array | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    recovers: bool = False


class Optimiser:
    """Finds operating points for a search. `make_solver` builds the model's solver, with no certificate yet."""

    def __init__(
        self,
        system: System,
        options: Options,
        make_solver: Callable[[], "Solver"],
        report: Callable[[str], None],
        deadline: float = math.inf,
    ) -> None:
        self.system, self.options, self.report = system, options, report
        self._make_solver, self.clock = make_solver, WorkClock(options.search_time or SEARCH_SECONDS, deadline)
        self._functions: dict[Expr, Numeric] = {}
        self.rejected: dict[str, str] = {}  # methods whose certificates the checker has rejected, with the cause

    @cached_property
    def solver(self) -> "Solver":
        solver = self._make_solver()
        solver.attach(interrupted=lambda: self.clock.spend(_PER_TICK))
        return solver

    @cached_property
    def regimes(self) -> list[list[str]]:
        """Groups the disturbances' names by the inputs that hold afterwards. Each group, or regime, gets its own V."""
        groups: dict[str, list[str]] = {}
        for event in self.solver.functions.plant.events:
            groups.setdefault("; ".join(map(str, event.after.nonzeros())), []).append(event.name)
        return list(groups.values())

    @property
    def _basin(self) -> Basin:
        return self.solver.functions.bare

    def kernel(self, expr: Expr) -> Numeric:
        if expr not in self._functions:
            frame = self._basin.region.frame
            value = frame.evaluate(encode(self.system.model.inline(expr)), frame.rest)
            self._functions[expr] = Numeric.of(self._basin.held, [value])
        return self._functions[expr]

    def _params(self, given: Mapping[str, Any]) -> Array:
        return param_vector(self.solver.functions.plant, given)

    def _point(self, vector: Array | None, given: Mapping[str, Any]) -> Point:
        if vector is None:
            return Point("infeasible", "no feasible operating point was found")
        steady, params = self.solver.functions.steady, self._params(given)
        scale = steady.box(params).scale
        with np.errstate(all="ignore"):
            outcomes = {
                event.name: Outcome(self, event, self._basin.at(event, vector, params, scale))
                for event in steady.plant.events
            }
        return Point("unchecked", "", steady.cost(vector, params), outcomes, vector, given)

    def plain(self, **params: Any) -> Point:
        """The optimum that ignores the disturbances."""
        try:
            return self._point(self.solver.functions.plain(self._params(params)), params)
        except UnsolvedError as error:
            return Point(error.status, error.message)

    def nearest_to_guess(self, **params: Any) -> Point:
        """The feasible operating point nearest to the model's guesses."""
        return self._point(self.solver.functions.steady.nearest_to_guess(self._params(params)), params)

    def between(self, first: Point, second: Point, share: float) -> Point:
        """The feasible operating point nearest to the one `share` of the way from `first` to `second`."""
        if first.vector is None or second.vector is None:
            return self._point(None, {})
        aim = first.vector + share * (second.vector - first.vector)
        return self._point(self.solver.functions.steady.nearest(aim, self._params(first.params)), first.params)

    def least(self, expr: Expr, **params: Any) -> Point:
        """The feasible operating point at which a scalar expression is least."""
        steady, frame = self.solver.functions.steady, self._basin.region.frame
        value = frame.evaluate(encode(self.system.model.inline(expr)), frame.state)
        return self._point(steady.least(value, self._params(params)), params)

    def solve(self, certificate: Certificate, start: Point | None = None, **params: Any) -> Point:
        """The best operating point under a candidate certificate, which has not been through the checker."""
        solver, first = self.solver, None
        self.clock.spend(_PER_SOLVE)
        if start is not None and start.vector is not None:
            first = Solution("", "", "", values=by_name(solver.functions.plant, UNKNOWNS, start.vector.tolist()))
        solution = solver.solve(params, first, basins=solver.functions.basins(certificate.to_dict()))
        if not solution.values:
            return Point(solution.status, solution.message)
        point = self._point(point_vector(solver.functions.plant, solution), params)
        recovers = solution.path is not None or solution.status == "relaxed"
        return replace(point, status=solution.status, message=solution.message, recovers=recovers)
