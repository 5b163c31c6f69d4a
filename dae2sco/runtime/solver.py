"""The object behind a generated module's `solve`, `simulate` and `nlp`."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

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
from dae2sco.runtime.steady import UnsolvedError
from dae2sco.runtime.study import Basins, Machinery, Settings, Study


def _silent(_: str) -> None:
    """Shows no progress."""


class Solver:
    """A model with its certificate. Nothing is built until it is used, and calls from threads take turns."""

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
        plain = study.steady.optimum(study.params, start).variables
        if self.settings.method == "none":
            return unchecked(study, plain)
        if self.settings.horizon != 0 or not suits_single_level(study):
            return described(study, plain, solve_by_cuts(study, plain, start))
        try:
            return described(study, plain, solve_directly(study, plain, start))
        except UnsolvedError as error:
            if self.settings.order or self.settings.steps:
                raise
            try:
                return described(study, plain, solve_by_cuts(study, plain, start))
            except UnsolvedError:
                raise error from None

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
                duration = 10.0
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
