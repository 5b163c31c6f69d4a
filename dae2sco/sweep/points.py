"""The points of a sweep, from `--over` and `--points`."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.language.model import Model
from dae2sco.language.tables import REMARKS, read_table
from dae2sco.language.text import MINUS_SIGNS, listed, suggestion
from dae2sco.language.tidying import spelt

Point = tuple[float, ...]
MOST_POINTS = 100_000
_FORMS = "write NAME=0.1,0.2,0.5 or NAME=START:STOP:COUNT, as in --over 'load[2]=1:1.2:5'"


@dataclass(frozen=True)
class Axis:
    """A param that is swept: one `member` of it, or else all together."""

    name: str
    member: str | None
    location: Location

    @property
    def label(self) -> str:
        return self.name if self.member is None else f"{self.name}[{self.member}]"


@dataclass(frozen=True)
class Plan:
    """Distinct points, in order, each with a value for each axis."""

    axes: tuple[Axis, ...]
    points: tuple[Point, ...]

    def params(self, point: Point) -> dict[str, Any]:
        """The point as a module takes it."""
        given: dict[str, Any] = {}
        for axis, value in zip(self.axes, point, strict=True):
            given[axis.name] = value if axis.member is None else given.get(axis.name, {}) | {axis.member: value}
        return given

    def label(self, point: Point) -> str:
        return ", ".join(f"{axis.label}={value:.10g}" for axis, value in zip(self.axes, point, strict=True))


def planned(model: Model, table: Path | None, over: Sequence[str]) -> Plan:
    """The product of the table's rows and each list of values. The last varies fastest."""
    factors = ([_tabled(model, table)] if table else []) + [_listed(model, text) for text in over]
    axes = tuple(axis for factor in factors for axis in factor.axes)
    for earlier, axis in itertools.combinations(axes, 2):
        if axis.name == earlier.name and (axis.member == earlier.member or None in (axis.member, earlier.member)):
            raise InputError(f"{axis.label} is swept twice", axis.location, f"remove this or {earlier.label}")
    if (count := math.prod(len(factor.points) for factor in factors)) > MOST_POINTS:
        raise InputError(f"this sweep has {count:,} points", hint=f"the limit is {MOST_POINTS:,}: use fewer values")
    products = itertools.product(*(factor.points for factor in factors))
    return Plan(axes, tuple(dict.fromkeys(sum(parts, ()) for parts in products)))


def _axis(model: Model, text: str, place: Location) -> Axis:
    parts = re.fullmatch(r"([^\[\]]*)\[(.*)\]", text.strip())
    name = (parts[1] if parts else text).strip()
    item, params = model.declarations.get(name), [item.name for item in model.params]
    known = f"the params are {listed(params, 12)}" if params else "declare one with `param`"
    if item is None:
        raise InputError(f"the model has no param '{name[:60]}'", place, suggestion(name, params, known))
    if item.kind == "const":
        hint = f"declare it as `param {name}`, so that it can change without compiling again"
        raise InputError(f"'{name}' is a const, and only params can be swept", place, hint)
    if item.keyword != "param":
        raise InputError(
            f"the {'uncertain value' if item.uncertain else item.kind} '{name}' is not a param", place, known
        )
    if not parts:
        return Axis(name, None, place)
    member = ",".join(part.strip().strip("\"'") for part in parts[2].split(","))
    if not item.domain.indexed or member not in item.domain.keys:
        labels = (item.domain.label(name, row) for row in range(len(item.domain)))
        raise InputError(f"there is no {name}[{member[:60]}]", place, f"there is {listed(labels) or 'no member'}")
    return Axis(name, member, place)


def _listed(model: Model, text: str) -> Plan:
    place = Location(f"--over {text[:80]}")
    target, _, values = text.rpartition("=")
    if not target.strip() or not values.strip():
        raise InputError("a name and its values are needed", place, _FORMS)
    axis = _axis(model, target, place)
    if ":" in values:
        numbers = _spaced([_number(part, place) for part in values.split(":")], place)
    else:
        numbers = [_number(part, place) for part in values.strip().removeprefix("[").removesuffix("]").split(",")]
    return Plan((axis,), tuple((number,) for number in numbers))


def _number(text: str, place: Location) -> float:
    try:
        if math.isfinite(number := float(text.translate(MINUS_SIGNS))):
            return number
    except ValueError:
        pass
    raise InputError(f"'{text.strip()[:40]}' is not a finite number", place, _FORMS)


def _spaced(numbers: Sequence[float], place: Location) -> list[float]:
    """Both ends are included. The steps are exact in decimal, so 0:0.3:4 holds 0.1 and not 0.0999…."""
    if len(numbers) != 3:
        raise InputError("a range has three parts", place, _FORMS)
    start, stop, count = (Fraction(repr(number)) for number in numbers)
    if count.denominator != 1 or not (1 if start == stop else 2) <= count <= MOST_POINTS:
        hint = f"the third part is the number of values, from 2 to {MOST_POINTS:,}, and not the step"
        raise InputError(f"the count cannot be {numbers[2]:g}", place, hint)
    return [float(start + (stop - start) * step / (count - 1 or 1)) for step in range(int(count))]


def _tabled(model: Model, path: Path) -> Plan:
    def label(heading: str) -> str:
        name, bracket, member = heading.partition("[")
        return spelt(name.strip(), model.declarations) + bracket + member

    def is_declared(heading: str) -> bool:
        return label(heading).partition("[")[0] in model.declarations

    table = read_table(path, lambda cells: any(map(is_declared, cells)), MOST_POINTS)
    header = table.header
    swept = {
        column: _axis(model, label(cell), table.location(header, column))
        for column, cell in enumerate(header.cells)
        if is_declared(cell) or not REMARKS.fullmatch(cell)
    }
    if not (swept and table.rows):
        raise InputError("the table has no points", Location(str(path)), "add a row of values for each point")
    table.refuse_split_numbers(swept)
    return Plan(
        tuple(swept.values()), tuple(tuple(table.number(row, column) for column in swept) for row in table.rows)
    )
