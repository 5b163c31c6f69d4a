"""The object behind a generated module's `solve`, `simulate` and `nlp`."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.arguments import param_vector, point_vector, seconds_given, unknown_name, worst_values
from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.numeric import Numeric
from dae2sco.runtime.model.plant import UNDISTURBED, Plant
from dae2sco.runtime.nlp.program import Program
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.outcome import Standing, described
from dae2sco.runtime.proof_writing import ProofWriter
from dae2sco.runtime.regions.basins import Basins
from dae2sco.runtime.results import Nlp, Solution, Trajectory, by_name, unanswered
from dae2sco.runtime.search.direct import RESERVE, single_level
from dae2sco.runtime.search.instance import Functions, Instance, SolveOptions
from dae2sco.runtime.search.screening import Screener
from dae2sco.runtime.search.strategy import best_point
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.search.worst_case import scanning
from dae2sco.runtime.simulation.contingency import FULL
from dae2sco.runtime.simulation.flow import FlowError, Setting
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import Monitor, TimeUpError
from dae2sco.runtime.work.overrun import within

_KEPT_WARM_STARTS = 8
_GRACE = 0.5  # seconds past a time limit in which a solve may yet come to a tick


class Solver:
    """A model's data, and a record of its options and certificate.

    Nothing is built until it is used, and calls from threads take turns.
    """

    def __init__(self, data: Mapping[str, Any], record: Mapping[str, Any], **hooks: Callable[..., Any]) -> None:
        self.data, self._record = data, record
        options = record["options"] | {"method": record["certificate"]["method"], "reason": ""}
        self.settings = SolveOptions(**{name: options[name] for name in SolveOptions.__annotations__})
        self.monitor = Monitor()
        self._keep: Callable[[Solution], Any] = bool
        self.attach(**hooks)
        self._lock, self._working = threading.RLock(), threading.Lock()
        self._instances: dict[tuple[bytes, bytes, str], Instance] = {}
        self._warm_starts: dict[bytes, WarmStart] = {}  # by the point of a recent answer

    def attach(self, keep: Callable[[Solution], Any] | None = None, **hooks: Callable[..., Any]) -> None:
        """Sets a monitor's `report`, `interrupted`, `worker` or `advance` for all later solves.

        Under a time limit, `keep` is given the result as it would be if the time were up, each time that this changes.
        """
        self._keep = keep or self._keep
        self.monitor = replace(self.monitor, **hooks)  # type: ignore[arg-type]

    @cached_property
    def functions(self) -> Functions:
        return Functions(Plant(self.data, self._record["source"]["filename"]), self.settings)

    @cached_property
    def basins(self) -> Basins:
        return self.functions.basins(self._record["certificate"])

    def solve(
        self,
        given: Mapping[str, Any],
        start: Solution | None = None,
        time_limit: float | None = None,
        executor: Executor | None = None,
        basins: Basins | None = None,
    ) -> Solution:
        """`basins` stands in for the module's own certificate while the compiler searches for one.

        A `BreakdownError` is then raised, so that the search does not take it for a fault of that certificate.
        """
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise ValueError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        deadline = math.inf if time_limit is None else time.monotonic() + seconds_given("time_limit", time_limit)
        with self._lock, np.errstate(all="ignore"):
            began, kept = time.perf_counter(), [unanswered(self.settings.method)]

            def timed(solution: Solution) -> Solution:
                return replace(solution, seconds={"compile": 0.0, "solve": time.perf_counter() - began})

            def keep(solution: Solution) -> None:
                kept[0] = solution
                self._keep(timed(solution))

            monitor = replace(self.monitor, deadline=deadline, executor=executor)
            solved = partial(self._solved, given, start, monitor, keep, basins)
            return timed(within(max(monitor.time_left(), 0) + _GRACE, solved) or kept[0])

    def _solved(
        self,
        given: Mapping[str, Any],
        start: Solution | None,
        monitor: Monitor,
        keep: Callable[[Solution], None],
        basins: Basins | None,
    ) -> Solution:
        plant, method = self.functions.plant, self.settings.method
        params = param_vector(plant, given)
        self.functions.steady.scale = None
        first = None if start is None or getattr(start, "values", None) == {} else point_vector(plant, start)
        named, model = by_name(plant, ("param",), params.tolist()), plant.model
        completed = partial(replace, params=named, time_unit=model.time_unit, caveats=list(model.caveats))
        keep(completed(unanswered(method)))
        writers = partial(ProofWriter, self.data, self._record, self.settings, self.monitor)
        monitor.keep = Standing(method, lambda solution: keep(completed(solution)), writers).update
        try:
            warm_start = None if first is None or basins else self._warm_starts.get(first.tobytes())
            warm_start = warm_start if warm_start and warm_start.suits(params) else None
            instance = Instance(self.functions, basins or self.basins, params, monitor)
            instance, optimum, finding = best_point(instance, first, warm_start)
            solution = described(instance, optimum, finding, None if basins else writers)
            if finding and finding.warm_start and not (basins or finding.note):
                kept = list(self._warm_starts.items())[-_KEPT_WARM_STARTS:]
                self._warm_starts = dict([*kept, (finding.evidence.point.tobytes(), finding.warm_start)])
        except UnsolvedError as error:
            solution = Solution(error.status, error.message, method, outcomes=error.outcomes)
        except BreakdownError as error:
            if basins is not None:
                raise
            solution = Solution("failed", str(error), method)
        except TimeUpError:
            solution = unanswered(method, monitor.time_left() <= 0)
        return completed(solution)

    def work(self, context: tuple[Any, ...], job: str, requests: Sequence[dict[str, Any]]) -> list[Any]:
        """Does a part of another solve, for its `Workers`. `context` is its params, scale, method and cases."""
        params, scale, method, cases = context
        with self._working, np.errstate(all="ignore"):
            key = (params.tobytes(), scale.tobytes(), method)
            if key not in self._instances:
                twin = self._twin
                twin.functions.steady.scale = scale
                instance = Instance(twin.functions, twin.basins, params, Monitor(advance=self.monitor.advance))
                self._instances = {key: instance if method == twin.basins.method else instance.with_fallback("")}
            instance = self._instances[key]
            instance.events |= {label: instance.events[name].at(values) for label, (name, values) in cases.items()}
            (known,) = (
                each for each in (instance.check.job, Screener(instance).job, scanning(instance)) if each.name == job
            )
            restored = (known.request(**fields | {"horizon": Horizon(**fields["horizon"])}) for fields in requests)
            return [asdict(known.perform(request)) for request in restored]

    @cached_property
    def _twin(self) -> "Solver":
        """Work has functions of its own, since it may run in a thread or a fork of the solve that waits for it."""
        return Solver(self.data, self._record)

    def simulate(
        self, solution: Solution, disturbance: str, duration: float | None = None, uncertain: Any = None
    ) -> Trajectory:
        with self._lock, np.errstate(all="ignore"):
            functions, plant = self.functions, self.functions.plant
            point, params = point_vector(plant, solution), param_vector(plant, solution.params)
            events = {event.name: event for event in plant.events if event.name != UNDISTURBED}
            if not isinstance(disturbance, str) or disturbance not in events:
                raise unknown_name("disturbance", disturbance, events)
            if not isinstance(uncertain, Mapping | None):
                raise ValueError(f"uncertain must be a dict of values by name, not {type(uncertain).__name__}")
            params = events[disturbance].at(worst_values(events[disturbance], solution, uncertain)).laid_over(params)
            duration = None if duration is None else seconds_given("duration", duration)
            contingency, steady = functions.contingencies[events[disturbance]], point[plant.decisions :]
            setting = Setting(point, params, steady, plant.limits(params)[3][plant.decisions :], 1e-9)
            cleared = float(contingency.times(point, FULL, params)[-1][0])
            if duration is None:
                target = functions.bare.at(contingency.event, point, params, plant.limits(params)[3])
                duration = functions.damping.settling([target])[0]
            times, states, problem = [np.zeros(1)], [steady[None, :]], ""
            try:
                for arc in contingency.unfold(steady, setting, FULL, duration, duration / 4):
                    if arc.segments and (arc.segments[-1].span or not duration):
                        times.append(arc.segments[-1].times)
                        states.append(arc.segments[-1].states)
            except FlowError as error:
                problem = str(error)
            variables = by_name(plant, ("state", "algebraic"), np.vstack(states).T)
            return Trajectory(np.concatenate(times), variables, cleared, problem)

    def nlp(self, given: Mapping[str, Any], start: Solution | None = None) -> Nlp:
        with self._lock, np.errstate(all="ignore"):
            plant, steady = self.functions.plant, self.functions.steady
            params = param_vector(plant, given)
            if self.settings.method == "none":
                box = steady.box(params, None if start is None else point_vector(plant, start))
                program = Program(plant.feasibility, plant.cost)
                rows = program.constraints.body
            elif any(event.axes for event in plant.events):
                raise ValueError("no one NLP holds for every uncertain value: compile with each fixed, as by --set")
            else:
                start = self.solve(given) if start is None else start
                instance = Instance(self.functions, self.basins, params, Monitor())
                horizon = max((item["horizon"] for item in start.disturbances.values()), default=0.0)
                problem, box = single_level(
                    instance, point_vector(plant, start) if start.values else instance.box.start, horizon
                )
                program = problem.program
                rows = ca.substitute(program.constraints.body, program.params[-1], ca.SX(RESERVE))
            lower, upper = Numeric.of([plant.params], [program.constraints.lower, program.constraints.upper])(params)
            arguments = {"x0": box.start, "p": params, "lbx": box.lower, "ubx": box.upper, "lbg": lower, "ubg": upper}
            symbols = {item.statement.name: item.symbol for item in plant.model.of_kind("decision", "param")}
            labels = [
                group.statement.label(row) for group in program.constraints.rows for row in range(group.body.numel())
            ]
            return Nlp(
                program.variables, plant.params, program.cost, rows, arguments, symbols | plant.model.resting, labels
            )
