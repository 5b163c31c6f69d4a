"""The numbers of a report: both optima, and what each disturbance does to them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dae2sco.margin.finder import MarginFinder
from dae2sco.margin.prepared import Prepared
from dae2sco.margin.resized import measure_of
from dae2sco.margin.wording import limit_text, present_text
from dae2sco.runtime.model.arguments import point_vector
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNKNOWNS, Event
from dae2sco.runtime.nlp.steady import UnsolvedError

MOST_DISTURBANCES = 12
_MOST_TRIED = 50  # disturbances that are simulated at the plain optimum
_MOST_VARIABLES = 16
_MOST_MEASURED = 60  # variables, past which critical durations would take longer than the solve


@dataclass(frozen=True)
class Value:
    label: str
    description: str
    decision: bool
    plain: str
    stable: str
    change: str


@dataclass(frozen=True)
class DisturbanceSummary:
    """`failure` is what goes wrong at the plain optimum. `entry` is the time from clearing to the certified set."""

    name: str
    duration: float
    measure: str
    binding: bool
    failure: str
    entry: float | None


class Findings:
    """`finders` has the "plain" optimum, which ignores the disturbances, and the "stable" one, if they exist."""

    def __init__(self, case: Prepared) -> None:
        self.case, self.solution = case, case.optimum()
        self.finders: dict[str, MarginFinder] = {}
        case.functions.steady.scale = None
        with suppress(UnsolvedError):  # the solution's message has the cause
            self.finders["plain"] = MarginFinder(case, case.functions.plain(case.params))
        if self.solution.values and self.solution.status != "unchecked":
            self.finders["stable"] = MarginFinder(case, point_vector(case.plant, self.solution), self.solution)
        self.total = sum(len(family.domain) for family in case.model.disturbances)

    def objective(self, side: str) -> float | None:
        case = self.case
        if side not in self.finders or not case.model.objective:
            return None
        return case.plant.model.sense * case.functions.steady.cost(self.finders[side].point, case.params)

    def _priority(self, event: Event) -> tuple[bool, float, float]:
        entry = self.solution.disturbances.get(event.name)
        if not entry:
            return True, 0.0, 0.0
        return not entry["binding"], -entry["horizon"], -entry["value"] / (entry["level"] or 1.0)

    @cached_property
    def failures(self) -> dict[str, str]:
        """For the disturbances that were tried at the plain optimum, what goes wrong."""
        plain = self.finders.get("plain")
        if not plain or not self.case.plant.states:
            return {}
        self.case.report("simulating the plain optimum")
        events = sorted(plain.events, key=self._priority)
        most = _MOST_TRIED if self.case.plant.size <= _MOST_MEASURED else MOST_DISTURBANCES
        return {event.name: plain.simulated(plain.worst(event)) for event in events[:most]}

    @cached_property
    def worst(self) -> list[Event]:
        """The disturbances that bind, then those that the plain optimum fails, then the slowest to recover."""
        events = [event for event in self.case.plant.events if event.name in self.failures]
        events.sort(key=lambda event: (self._priority(event)[0], not self.failures[event.name], self._priority(event)))
        return [list(self.finders.values())[-1].worst(event) for event in events[:MOST_DISTURBANCES]]

    def outcome(self, event: Event) -> DisturbanceSummary:
        *_, finder = self.finders.values()
        entry = self.solution.disturbances.get(event.name, {})
        seconds = entry.get("horizon") if self.solution.status == "certified" else None
        return DisturbanceSummary(
            event.label,
            finder.duration(event),
            measure_of(event, self.case.gains),
            bool(entry.get("binding")),
            self.failures[event.name],
            seconds,
        )

    def limits(self, event: Event) -> list[tuple[str, str]]:
        """The critical size of a disturbance at each optimum, beside its present one. Empty if it has ranges."""
        if self.case.plant.size > _MOST_MEASURED or not event.stages or event.axes:
            return []
        found, unit = [], self.case.model.time_unit
        for side, finder in self.finders.items():
            margin = finder.margin(event, certify=side == "stable")
            found.append((f"simulated limit, {side}", limit_text(margin, margin.simulated, unit)))
            if margin.certified:
                found.append((f"certified limit, {side}", limit_text(margin, margin.certified, unit)))
        return [("as given", present_text(margin, unit)), *found]

    def values(self) -> list[Value]:
        """The variables at both optima. Of a large model, those that differ most are chosen, decisions first."""
        if not self.finders:
            return []
        plant, points = self.case.plant, {side: finder.point for side, finder in self.finders.items()}
        scale, first, last = plant.limits(self.case.params)[3], *(list(points.values())[k] for k in (0, -1))
        change = np.where(np.abs(last - first) > 1e-6 * scale, last - first, 0.0)
        moved = np.abs(change) / scale
        rank = np.zeros(len(scale))
        for place in plant.model.slices(*UNKNOWNS).values():
            rank[place] = np.argsort(np.argsort(-np.abs(change[place]), kind="stable"))
        order = np.lexsort((-moved, rank, np.arange(len(scale)) >= plant.decisions, moved == 0))
        texts = [item.description for item in plant.model.of_kind(*UNKNOWNS) for _ in range(len(item.statement))]
        return [
            Value(
                plant.label(entry),
                texts[entry],
                entry < plant.decisions,
                _figure(points.get("plain"), entry, scale),
                _figure(points.get("stable"), entry, scale),
                f"{change[entry]:+.4g}" if change[entry] else "",
            )
            for entry in sorted(order[:_MOST_VARIABLES].tolist())
        ]


def _figure(point: Array | None, entry: int, scale: Array) -> str:
    return "" if point is None else "0" if abs(point[entry]) < 1e-10 * scale[entry] else f"{point[entry]:.6g}"
