"""MATPOWER case files, of format 1 or 2."""

import cmath
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, isfinite, isnan, radians

from dae2sco.errors import InputError, Location
from dae2sco.grids import matlab
from dae2sco.grids.case import Branch, Bus, Case, Cost, Notes, Unit, unknown_bus
from dae2sco.language.text import counted, listed

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline"}
_DESCRIPTIVE = {"areas", "bus_name", "gentype", "genfuel", "gen_name", "branch_name"}
# MATPOWER's extensions of the optimal power flow: the user's constraints and costs, reserves, interfaces, soft limits.
_OPTIMISED = {"A", "N", "user_constraints", "reserves", "if", "softlims"}


@dataclass(frozen=True)
class _Row:
    """A row of a table, with columns counted from 1 as in MATPOWER's manual."""

    cells: list[float]
    place: Location

    def limit(self, column: int) -> float:
        """A number that may be infinite; 0 in a column that the table does not have."""
        value = self.cells[column - 1] if column <= len(self.cells) else 0.0
        if isnan(value):
            raise InputError(f"column {column} is not a number", self.place, "replace the NaN")
        return value

    def __getitem__(self, column: int) -> float:
        if not abs(value := self.limit(column)) < 1e30:
            raise InputError(f"column {column} cannot be {value:g}", self.place, "give a finite number")
        return value

    def whole(self, column: int) -> int:
        if not (value := self[column]).is_integer():
            raise InputError(f"column {column} must be a whole number, not {value:g}", self.place, "check the columns")
        return int(value)


def read_matpower(path: str, text: str, notes: Notes) -> Case:
    space = matlab.run(path, text)
    prefix = f"{space.result}." * bool(space.result)
    (size, *more) = _table(space, prefix + "baseMVA", 1)
    if more or len(size.cells) > 1 or not size[1] > 0:
        raise InputError("baseMVA must be one positive number", size.place, "it is usually 100")
    generators = _table(space, prefix + "gen", 10)
    lines = _table(space, prefix + "branch", 11)
    if _is_format_one(space, prefix, generators):
        # In format 1 the later columns hold results. In format 2 they hold capability curves and angle limits.
        generators = [replace(row, cells=row.cells[:10]) for row in generators]
        lines = [replace(row, cells=row.cells[:11]) if len(row.cells) >= 15 else row for row in lines]
    units = _priced(_units(generators, size[1], notes), _table(space, prefix + "gencost", 5, needed=False))
    buses = [_bus(row) for row in _table(space, prefix + "bus", 13)]
    buses = _with_dc_lines(buses, _table(space, prefix + "dcline", 7, needed=False), notes)
    branches = _branches(lines)
    if space.changes:
        notes.assumed.append(f"The code that changes the tables was applied: line {listed(map(str, space.changes))}.")
    fields = (name for name in space.origins if prefix and name.startswith(prefix))
    if others := [name for name in fields if name.removeprefix(prefix) not in _READ | _DESCRIPTIVE]:
        what = f"Other fields of the case, which may hold constraints or costs: {listed(others, 20)}"
        if any(name.split(".")[bool(prefix)] in _OPTIMISED for name in others):
            notes.lack("other-fields", what, space.place(space.origins[others[0]]))
        else:
            notes.left_out.append(f"Other fields of the case: {listed(others, 20)}.")
    return Case(path, size[1], tuple(buses), tuple(branches), tuple(units), named_units=False)


def _is_format_one(space: matlab.Workspace, prefix: str, generators: list[_Row]) -> bool:
    """By MATPOWER's rule: separate tables, a version of 1, or no version and a narrow table of units."""
    if line := space.origins.get(prefix + "version"):
        return bool(re.search(r"""version\s*=\s*['"]?1""", space.lines[line - 1]))
    return not prefix or len(generators[0].cells) < 21


def _table(space: matlab.Workspace, name: str, width: int, needed: bool = True) -> list[_Row]:
    place = space.place(space.origins[name]) if name in space.origins else Location(space.path)
    if name not in space.values or not space.values[name].size:
        if needed or (name in space.origins and name not in space.values):
            hint = "a MATPOWER case sets baseMVA and the tables bus, gen and branch"
            raise InputError(f"the file gives no numbers for {name}", place, hint)
        return []
    if (found := space.values[name].shape[1]) < width:
        raise InputError(f"{name} has {counted(found, 'column')}, but needs {width}", place, "add those it lacks")
    rows = zip(space.values[name].tolist(), space.rows[name], strict=True)
    return [_Row(cells, space.place(line)) for cells, line in rows]


def _bus(row: _Row) -> Bus:
    voltage, limits = cmath.rect(row[8], radians(row[9])), (max(row.limit(13), 0.0), min(row.limit(12), 10.0))
    load, shunt = complex(row[3], row[4]), complex(row[5], row[6])
    return Bus(row.whole(1), row.whole(2), voltage, limits, row.place, load, shunt=shunt)


def _units(rows: list[_Row], base: float, notes: Notes) -> list[Unit]:
    units, seen = [], Counter[int]()
    for row in rows:
        seen[bus := row.whole(1)] += 1
        active, reactive = (row.limit(10), row.limit(9)), (row.limit(5), row.limit(4))
        power, own_base = complex(row[2], row[3]), row.limit(7) if 0 < row.limit(7) < inf else base
        unit = Unit(bus, str(seen[bus]), power, active, reactive, row[6], own_base, row[8] > 0, row.place)
        # A dispatchable load keeps the power factor that its limits imply.
        if active[0] < 0 == active[1] and 0 in reactive and any(reactive) and isfinite(sum(reactive) + active[0]):
            unit = replace(unit, ratio=sum(reactive) / active[0])
        units.append(unit)
    if baseless := sum(row[8] > 0 and not 0 < row.limit(7) < inf for row in rows):
        notes.premises.append(f"{counted(baseless, 'unit')} with no mBase: the case's {base:g} MVA is used.")
    if curves := [row for row in rows if row[8] > 0 and row.limit(11) != row.limit(12)]:
        what = f"The sloped capability curves of {counted(len(curves), 'unit')}; the box limits hold"
        notes.lack("capability-curves", what, curves[0].place)
    return units


def _priced(units: list[Unit], rows: list[_Row]) -> list[Unit]:
    if not rows:
        return units
    if len(rows) not in (len(units), 2 * len(units)):
        cause = f"gencost has {counted(len(rows), 'row')} for {counted(len(units), 'unit')}"
        raise InputError(cause, rows[0].place, "give one row a unit, or two with reactive costs")
    costs = [*map(_cost, rows), *[None] * len(units)]
    return [replace(unit, cost=costs[n], reactive_cost=costs[n + len(units)]) for n, unit in enumerate(units)]


def _cost(row: _Row) -> Cost:
    model, count = row.whole(1), row.whole(4)
    if model not in (1, 2):
        raise InputError(f"{model} is not a cost model", row.place, "1 is piecewise linear and 2 a polynomial")
    if not 0 <= (needed := count * (3 - model)) <= len(row.cells) - 4:
        cause = f"this cost needs {needed} numbers after column 4, but has {len(row.cells) - 4}"
        raise InputError(cause, row.place, "check the count in column 4")
    numbers = [row[5 + offset] for offset in range(needed)]
    if model == 2:
        return Cost(tuple(reversed(numbers)))
    corners = tuple(dict.fromkeys(zip(numbers[::2], numbers[1::2], strict=True)))
    if any(left[0] >= right[0] for left, right in pairwise(corners)):
        raise InputError("the outputs of this piecewise cost do not rise", row.place, "list its corners in order")
    return Cost(corners=corners) if len(corners) > 1 else Cost(tuple(cost for _, cost in corners))


def _branches(rows: list[_Row]) -> list[Branch]:
    branches, seen = [], Counter[frozenset[int]]()
    for row in rows:
        start, end = row.whole(1), row.whole(2)
        seen[pair := frozenset((start, end))] += 1
        low, high = row.limit(12), row.limit(13)
        rating, emergency = (value if 0 < value < 1e10 else 0.0 for value in (row.limit(6), row.limit(7)))
        branches.append(
            Branch(
                start,
                end,
                str(seen[pair]),
                complex(row[3], row[4]),
                row[11] != 0,
                row.place,
                charging=row[5],
                tap=row[9] or 1.0,
                shift=radians(row[10]),
                rating=rating,
                emergency_rating=emergency,
                angles=(radians(low), radians(high)) if low or high else (-inf, inf),
            )
        )
    return branches


def _with_dc_lines(buses: list[Bus], rows: list[_Row], notes: Notes) -> list[Bus]:
    drawn = dict.fromkeys((bus.number for bus in buses), 0j)
    for row in (live := [row for row in rows if row[3] > 0]):
        arriving = row[4] - row[16] - row[17] * row[4] if len(row.cells) >= 17 else row[5]  # as MATPOWER has it
        for number, power in (row.whole(1), complex(row[4], -row[6])), (row.whole(2), -complex(arriving, row[7])):
            if number not in drawn:
                raise unknown_bus(number, row.place)
            drawn[number] += power
    if live:
        notes.caveats.append(
            f"{counted(len(live), 'DC line')}: each end is a load, fixed at the file's PF, less its losses."
        )
    return [replace(bus, load=bus.load + drawn[bus.number]) for bus in buses]
