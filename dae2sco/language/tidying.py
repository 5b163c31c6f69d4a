"""A data table as people lay it out, brought to the form that is read: index columns, then values."""

import re
from collections.abc import Callable, Collection, Sequence
from difflib import get_close_matches

from dae2sco.errors import InputError
from dae2sco.language.tables import REMARKS, CsvTable
from dae2sco.language.totals import without_totals


def spelt(heading: str, names: Collection[str]) -> str:
    """The one name that a heading stands for in another case, or else the heading."""
    alike = [name for name in names if name.casefold() == heading.casefold()]
    return alike[0] if len(alike) == 1 and heading not in names else heading


def tidied(
    table: CsvTable, values: Collection[str], axes: Callable[[str], Sequence[str]], labels: Collection[str]
) -> CsvTable:
    """The table with its index columns first, then its values, and without remarks or totals.

    `values` are the model's consts and params, `axes` gives the sets of each, and `labels` the members that it lists.
    """
    written = table.header.cells
    sets = {axis.casefold() for name in values for axis in axes(name)}
    names = [spelt(cell, values) for cell in written]
    names = [
        cell if name != cell and (name in written or cell.casefold() in sets) else name
        for cell, name in zip(written, names, strict=True)
    ]
    if len(names) > 1 and names[0] != written[0] and not axes(names[0]) and any(map(axes, set(names) & set(values))):
        names[0] = written[0]  # an index column called N is not the const n
    given = [column for column, name in enumerate(names) if name in values]
    if not given:
        return table
    _refuse_units(table, values, given)
    table.refuse_split_numbers(given)
    others = [column for column in range(len(names)) if column not in given and not REMARKS.fullmatch(names[column])]
    index, late = [c for c in others if c < given[0]], [c for c in others if c > given[0]]
    if not others and axes(names[given[-1]]):
        index = [0] * (given[0] > 0)  # the only other column is the index, even if it is called "note"
    own = {axis.casefold() for column in given for axis in axes(names[column])}
    worded = [column for column in late if not any(table.is_numeric(row, column) for row in table.rows)]
    worded = [column for column in worded if not get_close_matches(names[column], values, 1, 0.75)]
    if len(index) < len(axes(names[given[-1]])):
        index += [column for column in late if names[column].casefold() in own]
    if own and not index and axes(names[given[0]]):
        index = [column for column in worded if _is_key(table, column)][:1]
    unknown = [column for column in late if column not in (*index, *worded)]
    table = table.with_columns([*index, *sorted(given + unknown)], names)
    return without_totals(table, len(index), labels)


def _is_key(table: CsvTable, column: int) -> bool:
    return len({row.cells[column] for row in table.rows} - {""}) == len(table.rows)


def _refuse_units(table: CsvTable, values: Collection[str], given: Collection[int]) -> None:
    """Refuses a heading such as "load (MW)", whose column would otherwise be taken for an index or a remark."""
    for column, heading in enumerate(table.header.cells):
        name = spelt(re.split(r"\s*[(\[]", heading)[0], values)
        if (
            column not in given
            and name != heading
            and name in values
            and any(table.is_numeric(row, column) for row in table.rows)
        ):
            hint = f"call the column '{name}', and give its numbers in the model's own units"
            cause = f"the heading '{heading[:60]}' has more than a name, and units are not converted"
            raise InputError(cause, table.location(table.header, column), hint)
