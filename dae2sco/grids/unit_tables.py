"""CSV files with a row for each unit: its bus, perhaps its identifier, and some numbers."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import Case, Cost, Notes, identifier
from dae2sco.grids.headings import USUAL_UNITS, factor, quantity
from dae2sco.language.tables import REMARKS, CsvTable, read_table
from dae2sco.language.text import counted, listed


@dataclass(frozen=True)
class UnitRow:
    name: str | None
    numbers: Mapping[str, float]
    place: Location


def unit_rows(
    path: str | Path, case: Case, needed: Sequence[str], optional: Sequence[str], notes: Notes
) -> dict[int, UnitRow]:
    """The row of each unit that has one, by the unit's position in the case."""
    table = read_table(path, lambda cells: "bus" in map(quantity, cells))
    columns = _columns(table, ["bus", *needed], ["id", *optional], notes)
    factors = {name: _factor(table, name, column) for name, column in columns.items() if name != "id"}
    table.refuse_split_numbers([columns[name] for name in factors if name != "bus"])
    units: dict[float, list[int]] = defaultdict(list)
    for position, unit in enumerate(case.units):
        units[unit.bus].append(position)
    rows: dict[float, list[UnitRow]] = defaultdict(list)
    for row in table.rows:
        numbers = {name: table.number(row, columns[name]) * size for name, size in factors.items()}
        place = table.location(row, columns["bus"])
        if numbers["bus"] not in units:
            hint = f"its units are at buses {listed(map(str, units), 12)}"
            raise InputError(f"the case has no unit at bus {numbers['bus']:.15g}", place, hint)
        name = identifier(row.cells[columns["id"]]) if "id" in columns else None
        rows[numbers["bus"]].append(UnitRow(name, numbers, place))
    return {position: row for bus in rows for position, row in _matched(case, units[bus], rows[bus]).items()}


def _factor(table: CsvTable, name: str, column: int) -> float:
    heading = table.header.cells[column]
    size = 1.0 if name == "bus" else factor(name, heading)
    if size is None:
        hint = f"give {name} in {USUAL_UNITS[name]}, and call the column '{name}'"
        hint += ". It is the transient reactance X'd, never the subtransient one" * (name == "xd")
        hint += "; a base other than the unit's goes in a column 'mbase'" * (name in ("H", "xd", "D"))
        cause = f"the heading '{heading[:60]}' has a unit or a qualifier that cannot be converted"
        raise InputError(cause, table.location(table.header, column), hint)
    return size


def _columns(table: CsvTable, needed: list[str], optional: list[str], notes: Notes) -> dict[str, int]:
    keys = [quantity(cell) for cell in table.header.cells]
    if "xdp" in keys:  # beside it, a plain Xd is the synchronous reactance
        keys = [{"xdp": "xd", "xd": "xs"}.get(key, key) for key in keys]
    elif "xd" in needed and "xd" not in keys and "xdpp" in keys:
        cause = "this is the subtransient reactance X''d, but a classical machine needs the transient one"
        raise InputError(cause, table.location(table.header, keys.index("xdpp")), "add a column xd or X'd")
    hint = f"name the columns {', '.join(needed)}, and if you like {', '.join(optional)}"
    for name in needed + optional:
        count = keys.count(name.lower())
        if count > 1 or (not count and name in needed):
            cause = f"the table has {'more than one' if count else 'no'} column '{name}'"
            raise InputError(cause, table.location(table.header, 0), hint)
    if not table.rows:
        raise InputError("the table has no rows", table.location(table.header, 0), "add a row for each unit")
    columns = {name: keys.index(name.lower()) for name in needed + optional if name.lower() in keys}
    unused = [column for column, cell in enumerate(table.header.cells) if cell and column not in columns.values()]
    absent = [name for name in optional if name not in (*columns, "id")]
    _refuse_unknown_numbers(table, unused, absent)
    if unused:
        notes.idle.append(f"Columns of {Path(table.path).name}: {listed((table.header.cells[c] for c in unused), 20)}.")
    if zero := [name for name in absent if name != "mbase"]:
        notes.assumed.append(f"{Path(table.path).name} has no column {' or '.join(zero)}; 0 is used.")
    return columns


def _refuse_unknown_numbers(table: CsvTable, unused: list[int], absent: list[str]) -> None:
    """Refuses an unknown column of numbers while an optional one is absent, since it may be that one misnamed."""
    for column in unused:
        heading = table.header.cells[column]
        is_base = re.search("mva(?!r)|base", heading, re.IGNORECASE) and not re.search(r"kv\b", heading, re.IGNORECASE)
        names = [name for name in absent if name != "mbase" or is_base]
        is_label = heading == "#" or REMARKS.fullmatch(heading)
        if names and not is_label and all(table.is_numeric(row, column) for row in table.rows):
            cause = f"the column '{heading[:60]}' is not known, and could be the missing {' or '.join(names)}"
            hint = "rename it or remove it, or add the missing column"
            raise InputError(cause, table.location(table.header, column), hint)


def _matched(case: Case, positions: list[int], rows: list[UnitRow]) -> dict[int, UnitRow]:
    """Rows at one bus go to its units by identifier, or in order."""
    bus = case.units[positions[0]].bus
    if rows[0].name is None:
        running = [position for position in positions if case.units[position].in_service]
        for chosen in (positions, running):
            if len(rows) == len(chosen):
                return dict(zip(chosen, rows, strict=True))
        if not running:
            return {}
        cause = f"bus {bus} has {counted(len(positions), 'unit')}, but {counted(len(rows), 'row')}"
        raise InputError(cause, rows[-1].place, "give one row for each, or add a column 'id'")
    names = {case.units[position].name: position for position in positions}
    matched: dict[int, UnitRow] = {}
    for row in rows:
        if row.name not in names:
            raise InputError(f"bus {bus} has no unit {row.name}", row.place, f"its units are {listed(names)}")
        if matched.setdefault(names[row.name], row) is not row:
            raise InputError(f"unit {row.name} at bus {bus} has a row already", row.place, "remove one of them")
    return matched


def with_costs(case: Case, path: str | Path, notes: Notes) -> Case:
    """The case with the costs c2 P² + c1 P + c0 of a table, for P in MW."""
    rows = unit_rows(path, case, ["c1"], ["c2", "c0"], notes)
    units = list(case.units)
    for position, row in rows.items():
        units[position] = replace(units[position], cost=Cost(tuple(row.numbers.get(f"c{n}", 0.0) for n in range(3))))
    if missing := [str(unit) for unit in units if unit.in_service and unit.cost is None]:
        raise InputError(f"no cost is given for unit {listed(missing)}", Location(str(path)), "add a row for each")
    if kept := [str(unit) for position, unit in enumerate(units) if unit.in_service and position not in rows]:
        notes.assumed.append(f"Units with no row in {Path(path).name} keep the case's costs: {listed(kept)}.")
    return replace(case, units=tuple(units))
