"""One disturbance in pictures: the trajectories of both optima, V against its level, and a phase portrait."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dae2sco.margin.finder import MarginFinder
from dae2sco.report.drawing import INK, MEMBERS, PLAIN, PROVED, STABLE, Chart, Line, Range, padded
from dae2sco.report.ranges import family, ribbons, severity_charts
from dae2sco.report.slices import Slice
from dae2sco.report.traces import (
    MOST_CURVES,
    Trace,
    lets_along,
    named_in_goals,
    plane,
    ranked_by_motion,
    traced,
    turning_points,
)
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target

_COLOURS = {"plain": PLAIN, "stable": STABLE}
_MOST_FAMILIES, _MOST_NAMED = 3, 6
_MOST_TURNS, _CLOSE_TURNS = 50, 6  # half swings: in a chart, and on each side of the entry in a close view


@dataclass(frozen=True)
class Panel:
    """`side` is "plain" or "stable" where the chart shows that optimum alone."""

    chart: Chart
    title: str = ""
    side: str = ""


@dataclass(frozen=True)
class ChartRow:
    """Charts that stand side by side. `legend` has a label, a colour and a shape for each entry."""

    title: str
    panels: Sequence[Panel]
    note: str = ""
    legend: Sequence[tuple[str, str, str]] = ()


class Scene:
    """The charts of one disturbance, for the "plain" optimum and perhaps the "stable" one.

    `entry` is the time from clearing until the stable optimum's trajectory enters the certified set.
    """

    def __init__(self, finders: Mapping[str, MarginFinder], event: Event, entry: float) -> None:
        *_, self._finder = finders.values()
        self._plant, self._event, self._entry = self._finder.case.plant, event, entry
        self._finders, self._time = finders, f"time, {self._finder.case.model.time_unit}"
        self._scale = self._finder.rest(event).scale
        found = self._finder.certified_set(event) if "stable" in finders else ""
        self._set = None if isinstance(found, str) else found
        seconds = max(self._finder.watched, 1.3 * entry * bool(self._set))
        self._traces = {side: traced(finder, event, seconds) for side, finder in finders.items()}
        *_, self._main = self._traces.values()
        self._turns = turning_points(self._main, self._scale)
        self._end = self._window(seconds)
        self._others = family(self._finder, event, self._end)

    def _window(self, seconds: float) -> float:
        """The time by which a trajectory that recovers has nearly settled, and one that fails has diverged."""
        ends = []
        for trace in self._traces.values():
            size = np.abs((trace.relative - trace.relative[-1]) / self._scale).max(axis=1)
            last = trace.times[np.flatnonzero(size >= 0.03 * size.max())[-1]]
            ends.append(1.15 * last if not trace.problem or trace is self._main else min(last, _divergence_time(trace)))
        cleared = max(trace.cleared for trace in self._traces.values())
        end = min([max(ends), *self._main.times[self._turns[_MOST_TURNS:][:1]]])
        return float(min(max(end, 2 * cleared), cleared + seconds)) or seconds or 1.0

    def rows(self) -> Iterator[ChartRow]:
        for label, chart in severity_charts(self._finder, self._event):
            note = "By simulation: how many times as strong, or for a fault as long, it can be. The dot is the worst."
            yield ChartRow(f"Margin over the range of {label}", [Panel(chart)], note)
        named = [name for name in named_in_goals(self._finder.case.model) if self._moves(name)][:_MOST_NAMED]
        others = [name for name in ranked_by_motion(self._plant, self._main, self._scale) if name not in named]
        yield from map(self._family, named + others[: max(1, _MOST_FAMILIES - len(named))])
        if self._plant.margins.numel() and len(self._main.times) > 1:
            yield self._room()
        if rows := plane(self._plant, self._main, self._scale):
            yield self._portrait(rows)
        if self._set and self._main.recovery < len(self._main.times):
            yield self._descent(self._set)

    def _label(self, row: int) -> str:
        return self._plant.label(self._plant.decisions + row)

    def _shifted(self, rows: Sequence[int]) -> str:
        """A note on the reference state, if these states can shift together as rotor angles do."""
        columns = np.flatnonzero(self._plant.shifts[list(rows)].any(axis=0))
        anchors = ", ".join(self._label(self._plant.anchors[column]) for column in columns[:3])
        return f"The common shift is taken out, so that {anchors} stands still. " if anchors else ""

    def _range(self, values: Mapping[str, Array]) -> Range:
        """An axis range that shows all of a trajectory that recovers, and the start of one that diverges."""
        everything = np.concatenate([each.ravel() for each in values.values()])
        kept = [each.ravel() for side, each in values.items() if not self._traces[side].problem]
        least, most = padded(np.concatenate(kept) if kept else everything, 0.6)
        low, high = padded(everything)
        return (low, high) if high - low < 1.5 * (most - least) else padded(np.clip(everything, least, most), 0.04)

    def _against_time(
        self, read: Callable[[MarginFinder, Trace], Array], label: str, limit: float | None = None
    ) -> list[Panel]:
        """A chart for each optimum on the same axes, with a curve for each column of what is `read` from its trace."""
        shown = {side: read(self._finders[side], t)[t.until(self._end)] for side, t in self._traces.items()}
        others, (*_, main) = [read(self._finder, trace) for trace in self._others], shown
        low, high = self._range(shown | {main: np.vstack([shown[main], *others])})
        span = (low, high) if limit is None else (min(low, limit - 0.05 * (high - limit)), high)
        panels = []
        for side, each in shown.items():
            trace, colours = self._traces[side], MEMBERS if each.shape[1] > 1 else [_COLOURS[side]]
            curves = [Line(trace.times[: len(each)], y, colour) for y, colour in zip(each.T, colours, strict=False)]
            chart = Chart(curves, self._time, label, (0, self._end), span, trace.cleared, limit)
            if others and side == main:
                chart = replace(
                    chart,
                    ribbons=ribbons([trace, *self._others], [read(self._finder, trace), *others], self._end, colours),
                )
            panels.append(Panel(chart, side=side))
        return panels

    def _read(self, name: str, finder: MarginFinder, trace: Trace) -> Array:
        """A variable or a let, with a column for each member."""
        if name in self._plant.slices:
            return trace.relative[:, self._plant.slices[name]]
        return lets_along(finder, trace, [name])[name]

    def _values(self, name: str) -> dict[str, Array]:
        return {side: self._read(name, self._finders[side], trace) for side, trace in self._traces.items()}

    def _moves(self, name: str) -> bool:
        return any((np.ptp(each, axis=0) > 1e-9 * np.abs(each[0])).any() for each in self._values(name).values())

    def _family(self, name: str) -> ChartRow:
        quantity, values = self._plant.model.quantities[name], self._values(name)
        *_, main = values.values()
        count, members = main.shape[1], sorted(np.argsort(-np.ptp(main, axis=0), kind="stable")[:MOST_CURVES].tolist())
        legend = [
            (quantity.statement.label(row), colour, "line") for row, colour in zip(members, MEMBERS, strict=False)
        ]
        place = self._plant.slices.get(name)
        shifted = self._shifted([place.start + row for row in members]) if place else ""
        banded = f"The band holds {len(self._others)} trajectories from all over the range." * bool(self._others)
        return ChartRow(
            f"{name} ({quantity.description})" if quantity.description else name,
            self._against_time(lambda finder, trace: self._read(name, finder, trace)[:, members], name),
            shifted + f"The {MOST_CURVES} of {count:,} that move most. " * (count > MOST_CURVES) + banded,
            legend * (len(members) > 1),
        )

    def _room(self) -> ChartRow:
        """The margin of the `always` constraint that comes nearest to its limit."""
        rest = self._finder.rest(self._event).margins
        shares = self._main.margins[1:] / np.maximum(np.abs(rest), 1e-12)
        row = int(shares.min(axis=0).argmin())
        panels = self._against_time(lambda _, trace: trace.margins[:, [row]], "room", 0.0)
        note = "Of the `always` constraints, this one comes nearest to its limit. Below the dashed line it is broken."
        return ChartRow(f"Room left in {self._plant.path_label(row)}", panels, note)

    def _inside(self, target: Target) -> tuple[Array, int | None]:
        """V over the recovery, and the first sample of the trace that is in the set."""
        values, inside, _ = target.measure(self._main.states[self._main.recovery :])
        return values, self._main.recovery + int(inside.argmax()) if inside.any() else None

    def _descent(self, target: Target) -> ChartRow:
        trace, (values, first) = self._main, self._inside(target)
        times, bounded = trace.times[trace.recovery :], target.level < 1e12
        end = max(self._end, trace.cleared + 1.3 * self._entry)
        shown = values[times <= end]
        high = max(shown.max(), target.level * bounded)
        low = min(shown.min(), target.level)
        logarithmic = bounded and high > 5 * target.level
        span = (max(low, 1e-3 * target.level) / 2, 2 * high) if logarithmic else (0.0, 1.15 * high or 1.0)
        curves = [Line(times[: len(shown)], shown, STABLE)]
        legend = [("V at the stable optimum", STABLE, "line")]
        if first is not None:
            curves.append(Line(trace.times[[first]], values[[first - trace.recovery]], PROVED, "o"))
            legend.append(("enters the certified set", PROVED, "dot"))
        chart = Chart(curves, self._time, "V", (0, end), span, trace.cleared, logarithmic=logarithmic, height=3.4)
        if not bounded:
            return ChartRow("The Lyapunov function", [Panel(chart)], "The proved level is infinite.", legend)
        note = (
            "Once the state is in the certified set, V is proved never to rise again. The curve itself is simulated. "
            "The set is where V is below its level and the state within the certificate's facets."
        )
        chart = replace(chart, limit=target.level, proved=(span[0], target.level))
        legend.append((f"below the proved level, {target.level:.4g}", PROVED, "area"))
        return ChartRow("V against its level", [Panel(chart)], note, legend)

    def _portrait(self, rows: Sequence[int]) -> ChartRow:
        """A phase portrait. If there is only one state, the other axis is the time."""
        main, turns = self._main, self._turns
        first = self._inside(self._set)[1] if self._set and main.recovery < len(main.times) else None
        entered = 0 if first is None else int(np.searchsorted(turns, first))
        end = max(self._end, main.times[first]) if first is not None and entered <= _MOST_TURNS else self._end
        whole = {side: np.column_stack([t.times, t.relative[:, rows]])[:, -2:] for side, t in self._traces.items()}
        paths = {side: whole[side][trace.until(end)] for side, trace in self._traces.items()}
        curves = [_through(path, _COLOURS[side], "--" if side == "plain" else "-") for side, path in paths.items()]
        legend = [(f"{side} optimum", _COLOURS[side], "dash" if side == "plain" else "line") for side in paths]
        *_, path = whole.values()
        marks, names = _marks(path, main.recovery, first, main.rest[list(rows)])
        x_range = self._range({side: each[:, 0] for side, each in paths.items()})
        seen = {side: each[(x_range[0] <= each[:, 0]) & (each[:, 0] <= x_range[1])] for side, each in paths.items()}
        y_range = self._range({side: each[:, 1] for side, each in seen.items()})
        labels = [self._time, *map(self._label, rows)][-2:]
        chart = Chart(curves + marks, labels[0], labels[1], x_range, y_range, height=3.4)
        note = self._shifted(rows) + self._view(rows, bool(self._set))
        if not self._set:
            return ChartRow("Phase portrait", [Panel(chart)], note, legend + names)
        outline = Slice(self._set, self._finder.case.functions.contingencies.flow, rows).outline()
        edges = [0, *turns.tolist(), len(path)]
        approach = path[edges[max(0, entered - _CLOSE_TURNS)] : edges[min(entered + _CLOSE_TURNS, len(edges) - 1)]]
        names.append(("certified set" + ", a slice" * self._is_cut(rows), PROVED, "area"))
        panels = _with_set(chart, outline, [_through(approach, STABLE, "-"), *marks])
        return ChartRow("Phase portrait", panels, note, legend + names)

    def _is_cut(self, rows: Sequence[int]) -> bool:
        return self._plant.states - len(self._plant.anchors) > len(rows)

    def _view(self, rows: Sequence[int], with_set: bool) -> str:
        if not self._is_cut(rows):
            return f"{'These are all the states' if len(rows) > 1 else 'This is the only state'}, so nothing is hidden."
        return "The curves are projections on two of the states. " + with_set * (
            "The set is a slice, with every other state at its equilibrium, so a curve may cross it before it enters."
        )


def _through(points: Array, colour: str, style: str) -> Line:
    return Line(points[:, 0], points[:, 1], colour, style)


def _marks(path: Array, cleared: int, entry: int | None, rest: Array) -> tuple[list[Line], list[tuple[str, str, str]]]:
    """The points of note in a phase portrait, and their legend."""
    curves, legend = [], []
    for label, sample, colour, style, shape in [
        ("cleared", cleared, INK, "s", "square"),
        ("enters the set", entry, PROVED, "o", "dot"),
    ]:
        if sample is not None and sample < len(path):
            curves.append(_through(path[[sample]], colour, style))
            legend.append((label, colour, shape))
    if len(rest) == 2:
        curves.append(_through(rest[None, :], INK, "+"))
        legend.append(("equilibrium", INK, "cross"))
    return curves, legend


def _divergence_time(trace: Trace) -> float:
    """1.5 times the time at which a failing trajectory has covered half of its whole excursion."""
    size = np.abs(trace.relative - trace.relative[0]) / (np.ptp(trace.relative, axis=0) + 1e-300)
    return float(1.5 * trace.times[np.argmax(size.mean(axis=1) >= 0.5 * size.mean(axis=1).max())])


def _widened(view: Range, values: Array) -> Range:
    """A view that takes in the values too, unless they are far beyond it."""
    width, (low, high) = view[1] - view[0], padded(values)
    return max(min(view[0], low), view[0] - width), min(max(view[1], high), view[1] + width)


def _with_set(chart: Chart, outline: Array, approach: Sequence[Line]) -> list[Panel]:
    """The chart with the set in it, and a close view of the `approach` where the set is too small to see."""
    if outline.shape[1] == 1:
        band = (float(outline.min()), float(outline.max()))
        whole = replace(chart, proved=band, y_range=_widened(chart.y_range, outline))
        close, shares = replace(whole, y_range=padded(outline, 1.0)), np.ptp(outline) / np.ptp(whole.y_range)
    else:
        x, y = outline.T
        whole = replace(chart, region=outline, x_range=_widened(chart.x_range, x), y_range=_widened(chart.y_range, y))
        close = replace(whole, x_range=padded(x, 0.6), y_range=padded(y, 0.6))
        shares = max(np.ptp(x) / np.ptp(whole.x_range), np.ptp(y) / np.ptp(whole.y_range))
    if shares > 0.2 or not shares:
        return [Panel(whole)]
    return [
        Panel(whole, "The whole motion"),
        Panel(replace(close, curves=approach), "Near the equilibrium, enlarged"),
    ]
