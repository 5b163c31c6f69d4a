"""Charts as inline SVG. Matplotlib is used here alone, with none of the user's settings, and reads no text as math."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from dae2sco.runtime.model.numeric import Array

STABLE, PLAIN, PROVED, INK = "#1660a8", "#c8481f", "#1d8a5b", "#46505c"
MEMBERS = ("#1660a8", "#d08a00", "#1d8a5b", "#a3459b", "#3aa6c9", "#6b7280")
_MOST_POINTS = 1500
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab2bc",
    "axes.labelcolor": INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e9ecf0",
    "xtick.color": "#aab2bc",
    "ytick.color": "#aab2bc",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.5,
    "path.simplify_threshold": 0.2,
}
Range = tuple[float, float]


@dataclass(frozen=True)
class Line:
    """`style` is a Matplotlib format: a line, a dashed line or a marker."""

    x: Array
    y: Array
    colour: str
    style: str = "-"


@dataclass(frozen=True)
class Ribbon:
    x: Array
    low: Array
    high: Array
    colour: str


@dataclass(frozen=True)
class Chart:
    """A certified set is drawn as the outline `region`, or as the range `proved` of y. `limit` is a dashed level.

    The time up to `cleared` is shaded.
    """

    curves: Sequence[Line]
    x_label: str
    y_label: str
    x_range: Range
    y_range: Range
    cleared: float = 0.0
    limit: float | None = None
    proved: Range | None = None
    region: Array | None = None
    logarithmic: bool = False
    height: float = 2.35
    ribbons: Sequence[Ribbon] = ()


def padded(values: Array, share: float = 0.07) -> Range:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    room = share * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1.0
    return low - room, high + room


def _thinned(curve: Line) -> tuple[Array, Array]:
    """Thins a long time series to the least and the greatest y of each group of samples, so that no peak is lost."""
    run = len(curve.x) // _MOST_POINTS + 1
    if run < 3 or (np.diff(curve.x) < -1e-9 * np.ptp(curve.x)).any():
        return curve.x, curve.y
    starts = np.arange(0, len(curve.x) - run + 1, run)
    runs = curve.y[: len(starts) * run].reshape(-1, run)
    kept = np.unique(
        np.concatenate([[0, len(curve.x) - 1], starts + runs.argmin(axis=1), starts + runs.argmax(axis=1)])
    )
    return curve.x[kept], curve.y[kept]


@contextmanager
def _own_style(name: str) -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE | {"svg.hashsalt": name}]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that Matplotlib lacks: the browser sets the text
        yield


def _draw(axes: Any, chart: Chart) -> None:
    if chart.logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    narrow = np.ptp(chart.x_range) < 0.02 * np.abs(chart.x_range).max()  # its numbers are long
    axes.xaxis.set_major_locator(MaxNLocator(3 if narrow else 6, steps=[1, 2, 5, 10]))
    axes.set(xlim=chart.x_range, ylim=chart.y_range, xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.cleared:
        axes.axvspan(0, chart.cleared, color="#f2c14e", alpha=0.3, linewidth=0)
    if chart.proved:
        axes.axhspan(*chart.proved, color=PROVED, alpha=0.15, linewidth=0)
    if chart.limit is not None:
        axes.axhline(chart.limit, color=PROVED if chart.proved else INK, linewidth=1, linestyle="--")
    if chart.region is not None:
        axes.fill(*chart.region.T, facecolor=(PROVED, 0.17), edgecolor=PROVED, linewidth=1.1)
    for ribbon in chart.ribbons:
        axes.fill_between(ribbon.x, ribbon.low, ribbon.high, color=ribbon.colour, alpha=0.2, linewidth=0)
    for curve in chart.curves:
        axes.plot(*_thinned(curve), curve.style, color=curve.colour, markersize=5.5, markeredgewidth=1.2)


def svg(chart: Chart, name: str) -> str:
    """An `<svg>` element that fills its parent. `name` keeps its ids apart from those of the page's other charts."""
    with _own_style(name):
        figure, text = Figure((4.5, chart.height), layout="constrained"), io.StringIO()
        _draw(figure.subplots(), chart)
        figure.savefig(
            text, format="svg", transparent=True, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    box, body = re.findall(r'(?s)<svg[^>]*(viewBox="[^"]*")[^>]*>(.*)', text.getvalue())[0]
    body = re.sub(r"(?s)<style.*?</style>", "", re.sub(r'<g id="[^"]*"', "<g", body))
    body = re.sub(r'(?<=\s)d="[^"<>]*"', lambda path: re.sub(r"(\.\d\d)\d+", r"\1", " ".join(path[0].split())), body)
    return f'<svg {box} aria-hidden="true">' + re.sub(r">\s+<", "><", body).strip()
