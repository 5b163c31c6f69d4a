"""One disturbance as a table of samples, for `dae2sco simulate`."""

import csv
import io
from dataclasses import dataclass

import numpy as np

from dae2sco.errors import Dae2scoError, InputError
from dae2sco.language.text import listed, suggestion
from dae2sco.margin.finder import MarginFinder
from dae2sco.margin.operating_points import OperatingPoint, chosen_point
from dae2sco.margin.prepared import Prepared
from dae2sco.report import FIRST_TIME
from dae2sco.report.traces import Trace, lets_along, traced
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.results import Solution

_MOST_LEGS = 4000


@dataclass(frozen=True)
class Samples:
    """If no stable optimum was found, the plain one is simulated, and `refusal` says why."""

    disturbance: str
    point: OperatingPoint
    refusal: str
    header: list[str]
    rows: Array
    problem: str

    def text(self) -> str:
        text = io.StringIO()
        (first, *others), writer = self.rows.tolist(), csv.writer(text, lineterminator="\n")
        writer.writerows([self.header, [FIRST_TIME, *first[1:]], *others])
        return text.getvalue()


def sampled(case: Prepared, at: str, name: str | None, duration: float | None) -> Samples:
    """Simulates until `duration` after clearing. With no `name`, it picks a disturbance that binds or fails."""
    events = {event.name: event for event in case.plant.events if event.phases}
    if name is not None and name not in events:
        raise InputError(f"unknown disturbance '{name}'", hint=suggestion(name, events, f"there are {listed(events)}"))
    with np.errstate(all="ignore"):
        point, solution, refusal = _point(case, at)
        finder = MarginFinder(case, point.vector, solution)
        event = finder.worst(_most_relevant(finder, solution) if name is None else events[name])
        if problem := case.functions.contingencies[event].undefined(point.vector, finder.params(event)):
            raise Dae2scoError(problem)
        trace = traced(finder, event, finder.watched if duration is None else duration, _MOST_LEGS)
        header, rows = _table(finder, trace)
    return Samples(event.label, point, refusal, header, rows, trace.problem)


def _point(case: Prepared, at: str) -> tuple[OperatingPoint, Solution | None, str]:
    try:
        return *chosen_point(case, at), ""
    except Dae2scoError as error:
        if at != "optimum" or (plain := case.plain()) is None:
            raise
        return OperatingPoint(plain), None, error.cause.partition("\n")[0]


def _most_relevant(finder: MarginFinder, solution: Solution | None) -> Event:
    entries = solution.disturbances if solution else {}
    binding = (event for event in finder.events if entries.get(event.name, {}).get("binding"))
    return next(binding if entries else filter(finder.simulated, map(finder.worst, finder.events)), finder.events[0])


def _table(finder: MarginFinder, trace: Trace) -> tuple[list[str], Array]:
    """Of two samples at one time, both are kept only where something jumps."""
    model = finder.case.plant.model
    lets = lets_along(finder, trace, [item.statement.name for item in model.of_kind("let")])
    statements = [item.statement for item in model.of_kind("state", "algebraic", "let")]
    labels = [statement.label(row) for statement in statements for row in range(len(statement))]
    rows = np.column_stack([trace.times, trace.states, *lets.values()])
    same = np.isclose(rows[1:], rows[:-1], 1e-7, 0, equal_nan=True) | (
        np.abs(np.diff(rows, axis=0)) < 1e-7 * np.ptp(rows, axis=0)
    )
    repeated = same[:, 1:].all(axis=1) & np.isclose(rows[1:, 0], rows[:-1, 0], 1e-14, 0)
    rows[:, 0] = np.maximum.accumulate(rows[:, 0])
    header = ["t", *(f"{label} (model)" if label == "t" else label for label in labels)]
    return header, rows[~np.append(False, repeated)]
