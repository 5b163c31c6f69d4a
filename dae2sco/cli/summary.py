"""A solution as text and tables. Variables over the same set stand side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from textwrap import wrap
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from dae2sco.cli.terminal import counted, styled

if TYPE_CHECKING:
    from dae2sco.language.model import Declaration, Model
    from dae2sco.runtime.results import Solution

MOST_ROWS = 20
_MOST_COLUMNS = 5
_NOTE_WIDTH = 100
_ROUNDING = 1e-15  # a smaller value is shown as 0
_OUTCOMES = {"fails": "fails at every point tried", "binds": "binds", "undecided": "undecided", "passes": "passes"}
_COLOURS = {"certified": "green", "relaxed": "yellow", "simulated": "yellow", "unchecked": "yellow"}


def solution_blocks(solution: "Solution", model: "Model | None") -> Iterator[RenderableType]:
    message, chosen, reason = solution.message.partition("; auto chose ")
    yield _verdict(solution, message, model)
    if solution.caveats:
        yield styled("\n".join(solution.caveats), "yellow")
    if model and solution.values:
        yield from _values(solution.values, model)
    if solution.outcomes:
        yield _outcomes(solution.outcomes)
    if solution.disturbances:
        yield _disturbances(solution.disturbances, solution.time_unit)
    if ranged := {name: entry for name, entry in solution.disturbances.items() if "worst" in entry}:
        yield _over_ranges(ranged)
    times = ", ".join(f"{step} {seconds:.2f} s" for step, seconds in solution.seconds.items())
    footer = f"{f'model {model.name}, ' if model else ''}method {solution.method}; {times}"
    yield styled("\n".join([*wrap(f"auto chose {reason}" * bool(chosen), _NOTE_WIDTH), footer]), "dim")


def table_of(*headers: str | Text, numeric: Sequence[int] = ()) -> Table:
    """An empty table in the house style. A cell that does not fit is folded, so that no digit is lost."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="")
    for place, header in enumerate(headers):
        heading = styled(header, "bold") if isinstance(header, str) else header
        table.add_column(heading, justify="right" if place in numeric else "left", overflow="fold")
    return table


def number(value: float | None, digits: int = 6) -> Text:
    return Text("-" if value is None or math.isnan(value) else "0" if abs(value) < _ROUNDING else f"{value:.{digits}g}")


def _verdict(solution: "Solution", message: str, model: "Model | None") -> Text:
    """The status, and under it the objective, what stability costs and what limits it."""
    from dae2sco.runtime.nlp.steady import listed

    binding = listed([name for name, entry in solution.disturbances.items() if entry.get("binding")], 5)
    if binding:
        message = message.replace(f"; limited by {binding}", "", 1)
    facts = {}
    if solution.objective is not None and model and model.objective:
        facts["objective"] = f"{solution.objective:.7g} ({'maximized' if model.objective.maximize else 'minimized'})"
        if solution.plain_objective is not None and solution.stability_cost is not None:
            facts["without disturbances"] = f"{solution.plain_objective:.7g}"
            facts["cost of stability"] = _premium(solution.stability_cost, solution.plain_objective)
    if binding:
        facts["limited by"] = binding
    if other := solution.simulated:
        facts["better, not proved"] = f"{other['objective']:.7g}, in simulation; {other['cause']}"
    width = max(map(len, facts), default=0) + 2
    lines = [styled(f"{name}:".ljust(width), "bold") + styled(fact) for name, fact in facts.items()]
    colour = _COLOURS.get(solution.status, "red")
    status = styled(f"{solution.status}: ", f"bold {colour}")
    return Text("\n").join([status + styled(message), *lines])


def _premium(cost: float, plain: float) -> str:
    """A cost that the objective's seven digits do not show is none."""
    if abs(cost) <= 1e-7 * abs(plain) + _ROUNDING:
        return "none"
    return f"{cost:.5g}" + (f" ({100 * cost / abs(plain):.3g}%)" if abs(cost) < 10 * abs(plain) else "")


def _values(values: Mapping[str, Any], model: "Model") -> Iterator[RenderableType]:
    by_set: dict[tuple[str, tuple[str, ...]], list[Declaration]] = {}
    scalars = []
    for item in model.of_kind("decision", "state", "algebraic"):
        if not item.domain.indexed:
            scalars.append(item)
        elif len(item.domain):
            by_set.setdefault((item.domain.name, item.domain.keys), []).append(item)
    if scalars:
        yield _scalars(scalars, values)
    for items in by_set.values():
        for first in range(0, len(items), _MOST_COLUMNS):
            yield _indexed(items[first : first + _MOST_COLUMNS], values)


def _scalars(items: Sequence["Declaration"], values: Mapping[str, Any]) -> RenderableType:
    table = table_of("variable", "value", "kind", *["description"] * any(x.description for x in items), numeric=[1])
    for item in items[: 2 * MOST_ROWS]:
        described = [styled(item.description, "dim")] if item.description else []
        table.add_row(styled(item.name), number(values[item.name]), item.kind, *described)
    return _cut(table, len(items) - 2 * MOST_ROWS, "variable")


def _indexed(items: Sequence["Declaration"], values: Mapping[str, Any]) -> RenderableType:
    domain, described = items[0].domain, any(item.description for item in items)
    headers = [styled(item.name, "bold") + styled(f"\n{item.description}" * described, "dim") for item in items]
    corner = styled((domain.name or "member") + "\n" * described, "bold")
    table = table_of(corner, *headers, numeric=range(1, len(items) + 1))
    for column in table.columns:
        column.max_width = 32
    for key in domain.keys[:MOST_ROWS]:
        table.add_row(styled(key), *(number(values[item.name][key]) for item in items))
    if len(domain) > MOST_ROWS:
        for label, extreme in (("least of all", min), ("greatest of all", max)):
            table.add_row(label, *(number(extreme(values[item.name].values())) for item in items), style="italic")
    return _cut(table, len(domain) - MOST_ROWS, "member")


def _disturbances(disturbances: Mapping[str, Mapping[str, Any]], unit: str) -> RenderableType:
    """Of a long list, those nearest to their limit."""
    names = list(disturbances)
    if len(names) > MOST_ROWS:
        names.sort(key=lambda name: (not disturbances[name].get("binding"), -(_share(disturbances[name]) or 0)))
    after = f"{'seconds' if unit == 's' else unit} after clearing"
    table = table_of("disturbance", "V", "level", "used", after, "binding", numeric=range(1, 5))
    for name in names[:MOST_ROWS]:
        entry = disturbances[name]
        share = _share(entry)
        table.add_row(
            styled(name),
            number(entry.get("value")),
            number(entry.get("level")),
            "-" if share is None else f"{share:.1%}",
            number(entry.get("horizon"), 4),
            styled("yes", "bold") if entry.get("binding") else "no",
        )
    return _cut(table, len(names) - MOST_ROWS, "disturbance")


def _over_ranges(disturbances: Mapping[str, Mapping[str, Any]]) -> RenderableType:
    from dae2sco.margin.wording import values_text

    table = table_of("disturbance", "worst values", "range proved", "pieces", numeric=(2, 3))
    for name in sorted(disturbances, key=lambda name: not disturbances[name]["binding"])[:MOST_ROWS]:
        entry = disturbances[name]
        proved = f"{math.floor(1e4 * entry['proved']) / 100:g}%"
        table.add_row(styled(name), styled(values_text(entry["worst"])), proved, f"{entry['pieces']:,}")
    return _cut(table, len(disturbances) - MOST_ROWS, "disturbance")


def _outcomes(disturbances: Mapping[str, Mapping[str, Any]]) -> RenderableType:
    """Where no point rides through them all: those that fail, then those that bind without them."""
    names = sorted(disturbances, key=lambda name: list(_OUTCOMES).index(disturbances[name]["outcome"]))
    table = table_of("disturbance", "in simulation", "latest cause")
    for name in names[:MOST_ROWS]:
        table.add_row(styled(name), _OUTCOMES[disturbances[name]["outcome"]], styled(disturbances[name]["cause"]))
    return _cut(table, len(names) - MOST_ROWS, "disturbance")


def _share(entry: Mapping[str, Any]) -> float | None:
    value, level = entry.get("value"), entry.get("level")
    return None if value is None or not level or not math.isfinite(value) else max(0.0, value / level)


def _cut(table: Table, hidden: int, noun: str) -> RenderableType:
    if hidden <= 0:
        return table
    return Group(table, styled(f"{counted(hidden, f'more {noun}')} not shown; --json has them all", "dim"))
