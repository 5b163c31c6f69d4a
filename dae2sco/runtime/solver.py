"""The object behind a generated module's `solve`, `simulate` and `nlp`."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import Array, Kernel
from dae2sco.runtime.arguments import param_vector, point_vector, unknown_name
from dae2sco.runtime.builder import Builder
from dae2sco.runtime.course import FULL
from dae2sco.runtime.direct import RESERVE, single_level, solve_directly, suits_single_level
from dae2sco.runtime.flow import FlowError, Setting
from dae2sco.runtime.horizon import solve_by_cuts
from dae2sco.runtime.outcome import described, unchecked
from dae2sco.runtime.plant import UNDISTURBED, Plant
from dae2sco.runtime.program import Program
from dae2sco.runtime.results import Nlp, Solution, Trajectory, by_name
from dae2sco.runtime.scales import observed_scale
from dae2sco.runtime.steady import UnsolvedError
from dae2sco.runtime.study import Basins, Finding, Machinery, Settings, Study


def _silent(_: str) -> None:
    """Shows no progress."""


def _solve_certified(study: Study, plain: Array, start: Array | None) -> Finding:
    """By s-SCO where that suits; by cuts where it does not, or has failed."""
    if study.settings.horizon != 0 or not suits_single_level(study):
        return solve_by_cuts(study, plain, start)
    try:
        return solve_directly(study, plain, start)
    except UnsolvedError as error:
        if study.settings.order or study.settings.steps:
            raise
        try:
            return solve_by_cuts(study, plain, start)
        except UnsolvedError:
            raise error from None


def _better_of_two(study: Study, plain: Array, start: Array | None) -> Solution:
    """For `auto`: the second certificate is tried where the first fails, or where its envelope is what binds."""
    first, failure = None, None
    try:
        finding = _solve_certified(study, plain, start)
        first = described(study, plain, finding)
        if not finding.enveloped:
            return first
    except UnsolvedError as error:
        failure = error
    cause = "certifies no point" if failure else "does not cover the best points"
    other = study.with_fallback(f"{study.settings.method} {cause}")
    try:
        second = described(other, plain, _solve_certified(other, plain, start))
    except UnsolvedError:
        if first:
            return first
        raise failure from None  # type: ignore[misc]
    return second if not first or (second.stability_cost or 0) < (first.stability_cost or 0) else first


class Solver:
    """A model with its certificate. Nothing is built until it is used, and calls from threads take turns."""

    # The methods that bring their own way of solving, which only their modules hold.
    strategies: ClassVar[dict[str, Callable[[Study, Array, Array | None], Finding]]] = {}

    def __init__(
        self,
        define: Callable[[Builder], None],
        sets: Mapping[str, Sequence[str]],
        record: Mapping[str, Any],
    ) -> None:
        self._define, self._sets, self._record = define, sets, record
        options = record["options"] | {name: record["certificate"][name] for name in ("method", "reason")}
        self.settings = Settings(**{name: options[name] for name in Settings.__annotations__})
        self.report: Callable[[str], None] = _silent
        self._lock = threading.RLock()

    @cached_property
    def machinery(self) -> Machinery:
        model = Builder(self._sets)
        self._define(model)
        return Machinery(Plant(model, self._record["shifts"], self._record["source"]["filename"]), self.settings)

    @cached_property
    def basins(self) -> Basins:
        return Basins(self.machinery, self._record["certificate"])

    def solve(self, given: Mapping[str, Any], start: Solution | None = None, basins: Basins | None = None) -> Solution:
        """`basins` stands in for the module's own certificate while the compiler searches for one."""
        with self._lock:
            began, plant = time.perf_counter(), self.machinery.plant
            params = param_vector(plant, given)
            self.machinery.steady.scale = None
            unsolved = isinstance(getattr(start, "values", None), dict) and not start.values  # type: ignore[union-attr]
            first = None if start is None or unsolved else point_vector(plant, start)
            try:
                with np.errstate(all="ignore"):
                    solution = self._solved(Study(self.machinery, basins or self.basins, params, self.report), first)
            except UnsolvedError as error:
                solution = Solution(error.status, error.message, self.settings.method)
            seconds = {"compile": 0.0, "solve": time.perf_counter() - began}
            return replace(solution, seconds=seconds, params=by_name(plant, ("param",), params.tolist()))

    def _solved(self, study: Study, start: Array | None) -> Solution:
        self.report("solving without the disturbances")
        plain = self.machinery.plain(study.params, start)
        if self.settings.method == "none":
            return unchecked(study, plain)
        if (scale := observed_scale(study, plain)) is not None:
            study = study.rescaled(scale)
            plain = study.steady.optimum(study.params, plain).variables
        strategy = self.strategies.get(self.settings.method, _solve_certified)
        if study.basins.fallback is None:
            return described(study, plain, strategy(study, plain, start))
        return _better_of_two(study, plain, start)

    def simulate(self, solution: Solution, disturbance: str, duration: float | None = None) -> Trajectory:
        with self._lock, np.errstate(all="ignore"):
            machinery, plant = self.machinery, self.machinery.plant
            point, params = point_vector(plant, solution), param_vector(plant, solution.params)
            events = {event.name: event for event in plant.events if event.name != UNDISTURBED}
            if not isinstance(disturbance, str) or disturbance not in events:
                raise unknown_name("disturbance", disturbance, events)
            if duration is not None and not (isinstance(duration, int | float) and 0 <= duration < math.inf):
                raise ValueError(f"duration must be a number of seconds, 0 or more, not {duration!r}")
            course, steady = machinery.courses[events[disturbance]], point[plant.decisions :]
            setting = Setting(point, params, steady, plant.limits(params)[3][plant.decisions :], 1e-9)
            cleared = float(course.times(point, FULL, params)[-1][0])
            if duration is None:
                target = machinery.bare.at(course.event, point, params, plant.limits(params)[3])
                duration = machinery.damping.settling([target])[0]
            times, states, problem = [np.zeros(1)], [steady[None, :]], ""
            try:
                for passage in course.unfold(steady, setting, FULL, duration, duration / 4):
                    if passage.legs:
                        times.append(passage.legs[-1].times)
                        states.append(passage.legs[-1].states)
            except FlowError as error:
                problem = str(error)
            variables = by_name(plant, ("state", "algebraic"), np.vstack(states).T)
            return Trajectory(np.concatenate(times), variables, cleared, problem)

    def nlp(self, given: Mapping[str, Any], start: Solution | None = None) -> Nlp:
        with self._lock:
            plant, steady = self.machinery.plant, self.machinery.steady
            params = param_vector(plant, given)
            if self.settings.method == "none":
                box = steady.box(params, None if start is None else point_vector(plant, start))
                program = Program(plant.point, plant.params, plant.cost, steady.rows)
                rows = program.body
            else:
                start = self.solve(given) if start is None else start
                study = Study(self.machinery, self.basins, params, _silent)
                horizon = max((item["horizon"] for item in start.disturbances.values()), default=0.0)
                problem, box = single_level(
                    study, point_vector(plant, start) if start.values else study.box.start, horizon
                )
                program = problem.program
                rows = ca.substitute(program.body, program.params[-1], ca.SX(RESERVE))
            lower, upper = Kernel.of([plant.params], [program.lower, program.upper])(params)
            arguments = {"x0": box.start, "p": params, "lbx": box.lower, "ubx": box.upper, "lbg": lower, "ubg": upper}
            symbols = {item.statement.name: item.symbol for item in plant.model.of_kind("decision", "param")}
            labels = [group.statement.label(row) for group in program.rows for row in range(group.body.numel())]
            return Nlp(
                program.variables, plant.params, program.cost, rows, arguments, symbols | plant.model.resting, labels
            )
