"""Rows of totals and averages in a data table, which must not pass for members of a set."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from dae2sco.errors import InputError, warn
from dae2sco.language.rows import Row
from dae2sco.language.tables import CsvTable

_TOTAL = re.compile(
    r"\b(grand |sub-? ?)?(totals?|totale|totaal|sum|summe?|suma|somme|gesamt|итого|合计|合計)\b\W*", re.IGNORECASE
)
_SUMMARY = re.compile(r"(all|overall|system|average|avg|mean)\b", re.IGNORECASE)
_ROUNDING = 5e-3  # the relative difference allowed between a total and the sum of the rounded figures


def without_totals(table: CsvTable, keys: int, labels: Collection[str]) -> CsvTable:
    """Leaves out each row that is plainly one of totals, and refuses any that may be one.

    A row is plainly one if its name is no more than a word for a total, and it holds the sum of some column: of all
    rows, or of those since the last total. The first `keys` columns are the index. A row whose name is among `labels`
    is a member, since the model lists it.
    """

    def names(row: Row) -> list[str]:
        return [cell for cell in row.cells[:keys] if cell not in labels]

    members = [row for row in table.rows if not any(map(_TOTAL.search, names(row)))]
    lines, seen, since = {row.line for row in members}, 0, 0
    for row in table.rows:
        if row.line in lines:
            seen += 1
            continue
        summed = any(
            "sum" in kinds for parts in (members, members[since:seen]) for kinds in _kinds(table, row, parts, keys)
        )
        if not (summed and any(map(_TOTAL.fullmatch, names(row)))):
            raise _unclear(table, row, "has the name of a total" + ", but not the sum of the others" * (not summed))
        warn("this row holds totals, and is left out", table.location(row, 0))
        since = seen
    if len(members) > 2 and (last := [name for name in names(members[-1]) if not name[:1].isdigit()]):
        kinds = _kinds(table, members[-1], members[:-1], keys)
        unlikely = len(kinds) > 1 and any("sum" in kind for kind in kinds)  # to be a coincidence
        if kinds and all(kinds) and (unlikely or any(map(_SUMMARY.match, last))):
            raise _unclear(table, members[-1], "holds the sum or the mean of the others")
    return replace(table, rows=tuple(members))


def _kinds(table: CsvTable, total: Row, parts: Sequence[Row], first: int) -> list[set[str]]:
    """For each nonzero number in `total`, from column `first` on: is it the "sum" or the "mean" of `parts`?"""
    found = []
    for column in range(first, len(total.cells)):
        if table.is_numeric(total, column) and (value := table.number(total, column)):
            numbers = [table.number(row, column) for row in parts if table.is_numeric(row, column)]
            figures = {"sum": sum(numbers), "mean": sum(numbers) / (len(numbers) or 1)}
            found.append({kind for kind, figure in figures.items() if abs(figure - value) <= _ROUNDING * abs(value)})
    return found


def _unclear(table: CsvTable, row: Row, cause: str) -> InputError:
    hint = "delete the row; if it is a member, rename it or list the members of its set in the model"
    return InputError(f"this row {cause}, so it may not be a member", table.location(row, 0), hint)
