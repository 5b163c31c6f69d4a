"""The object behind a generated module's `solve`, `simulate` and `nlp`."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import Array, Kernel
from dae2sco.runtime.arguments import param_vector, point_vector, seconds_given, unknown_name
from dae2sco.runtime.builder import Builder
from dae2sco.runtime.course import FULL
from dae2sco.runtime.direct import RESERVE, single_level
from dae2sco.runtime.dispatch import perform
from dae2sco.runtime.flow import FlowError, Setting
from dae2sco.runtime.inspection import Inspector
from dae2sco.runtime.oversight import Oversight, TimeUpError
from dae2sco.runtime.plant import UNDISTURBED, Plant
from dae2sco.runtime.program import Program
from dae2sco.runtime.results import Nlp, Solution, Trajectory, by_name
from dae2sco.runtime.steady import UnsolvedError
from dae2sco.runtime.strategy import solve_study
from dae2sco.runtime.study import Basins, Machinery, Settings, Study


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
        self.oversight = Oversight()
        self._lock, self._working = threading.RLock(), threading.Lock()
        self._inspectors: dict[tuple[bytes, bytes, str], Inspector] = {}

    @cached_property
    def machinery(self) -> Machinery:
        model = Builder(self._sets)
        self._define(model)
        return Machinery(Plant(model, self._record["shifts"], self._record["source"]["filename"]), self.settings)

    @cached_property
    def basins(self) -> Basins:
        return Basins(self.machinery, self._record["certificate"])

    def solve(
        self,
        given: Mapping[str, Any],
        start: Solution | None = None,
        time_limit: float | None = None,
        executor: Executor | None = None,
        basins: Basins | None = None,
    ) -> Solution:
        """`basins` stands in for the module's own certificate while the compiler searches for one."""
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ValueError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        deadline = math.inf if time_limit is None else time.monotonic() + seconds_given("time_limit", time_limit)
        with self._lock, np.errstate(all="ignore"):
            began, plant = time.perf_counter(), self.machinery.plant
            params = param_vector(plant, given)
            self.machinery.steady.scale = None
            first = None if start is None or getattr(start, "values", None) == {} else point_vector(plant, start)
            oversight = replace(self.oversight, deadline=deadline, executor=executor)
            try:
                solution = solve_study(Study(self.machinery, basins or self.basins, params, oversight), first)
            except UnsolvedError as error:
                solution = Solution(error.status, error.message, self.settings.method)
            except TimeUpError:
                cause = "the time limit was reached" if oversight.time_left() <= 0 else "the search was stopped"
                solution = Solution("failed", f"{cause} before any point had passed the checks", self.settings.method)
            seconds = {"compile": 0.0, "solve": time.perf_counter() - began}
            return replace(solution, seconds=seconds, params=by_name(plant, ("param",), params.tolist()))

    def work(self, context: tuple[Array, Array, str], action: str, requests: Sequence[dict[str, Any]]) -> list[Any]:
        """Does a part of another solve: see `dispatch`. `context` is its params, its scale and its method."""
        params, scale, method = context
        with self._working, np.errstate(all="ignore"):
            key = (params.tobytes(), scale.tobytes(), method)
            if key not in self._inspectors:
                twin = self._twin
                twin.machinery.steady.scale = scale
                study = Study(twin.machinery, twin.basins, params, Oversight())
                self._inspectors = {key: Inspector(study if method == twin.basins.method else study.with_fallback(""))}
            return perform(self._inspectors[key], action, requests)

    @cached_property
    def _twin(self) -> "Solver":
        """Work has functions of its own, since it may run in a thread or a fork of the solve that waits for it."""
        return Solver(self._define, self._sets, self._record)

    def simulate(self, solution: Solution, disturbance: str, duration: float | None = None) -> Trajectory:
        with self._lock, np.errstate(all="ignore"):
            machinery, plant = self.machinery, self.machinery.plant
            point, params = point_vector(plant, solution), param_vector(plant, solution.params)
            events = {event.name: event for event in plant.events if event.name != UNDISTURBED}
            if not isinstance(disturbance, str) or disturbance not in events:
                raise unknown_name("disturbance", disturbance, events)
            duration = None if duration is None else seconds_given("duration", duration)
            course, steady = machinery.courses[events[disturbance]], point[plant.decisions :]
            setting = Setting(point, params, steady, plant.limits(params)[3][plant.decisions :], 1e-9)
            cleared = float(course.times(point, FULL, params)[-1][0])
            if duration is None:
                target = machinery.bare.at(course.event, point, params, plant.limits(params)[3])
                duration = machinery.damping.settling([target])[0]
            times, states, problem = [np.zeros(1)], [steady[None, :]], ""
            try:
                for passage in course.unfold(steady, setting, FULL, duration, duration / 4):
                    if passage.legs and (passage.legs[-1].span or not duration):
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
                study = Study(self.machinery, self.basins, params, Oversight())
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
