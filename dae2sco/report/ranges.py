"""A disturbance over the ranges of its uncertain values: the band of its trajectories, and its margin."""

from collections.abc import Iterator, Sequence

import numpy as np

from dae2sco.margin.finder import MarginFinder
from dae2sco.report.drawing import STABLE, Chart, Line, Ribbon
from dae2sco.report.traces import Trace, traced
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.search.worst_case import spread_over

_MOST_AXES, _ALONG_AXIS, _MOST_RESERVE = 4, 25, 3.0


def family(finder: MarginFinder, event: Event, seconds: float) -> list[Trace]:
    """Trajectories at values all over the box."""
    low, high = finder.case.plant.ends(event.axes)
    places = spread_over(len(low)) if event.axes else ()
    return [traced(finder, event.at(low + place * (high - low)), seconds) for place in places]


def ribbons(traces: Sequence[Trace], values: Sequence[Array], end: float, colours: Sequence[str]) -> list[Ribbon]:
    """For each column of the values, from their least to their greatest at each time."""
    times, found = np.linspace(0, end, 600), []
    for column, colour in zip(range(values[0].shape[1]), colours, strict=False):
        curves = [np.interp(times, t.times, v[:, column], right=np.nan) for t, v in zip(traces, values, strict=True)]
        found.append(Ribbon(times, np.fmin.reduce(curves), np.fmax.reduce(curves), colour))
    return found


def severity_charts(finder: MarginFinder, worst: Event) -> Iterator[tuple[str, Chart]]:
    """For each uncertain value, how much more severe the disturbance could be, with the others at their worst."""
    plant = finder.case.plant
    for place, (axis, low, high) in enumerate(zip(worst.axes[:_MOST_AXES], *plant.ends(worst.axes), strict=False)):
        values = np.union1d(np.linspace(low, high, _ALONG_AXIS), worst.values[place])
        cases = (worst.at([*worst.values[:place], value, *worst.values[place + 1 :]]) for value in values)
        sizes = np.array([finder.reserve(case, _MOST_RESERVE) for case in cases])
        at_worst = values == worst.values[place]
        curves = [Line(values, sizes, STABLE), Line(values[at_worst], sizes[at_worst], STABLE, "o")]
        label, span = plant.param_label(axis), (min(0.9, 0.9 * sizes.min()), 1.05 * max(1.0, sizes.max()))
        yield label, Chart(curves, label, "times as severe", (low, high), span, limit=1.0)
