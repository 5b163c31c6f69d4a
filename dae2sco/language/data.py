"""What data files and overrides supply, by name, before it is matched to the model's sets."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.language.arithmetic import Lowered
from dae2sco.language.lowering import Lowering
from dae2sco.language.relations import Bindings
from dae2sco.language.scope import CONST, Place, Scope, noun
from dae2sco.language.syntax import Node, parse_text
from dae2sco.language.tables import CsvTable, read_table
from dae2sco.language.text import MINUS_SIGNS, listed, locate, read_text, suggestion
from dae2sco.language.tidying import spelt, tidied

_STRING = r'"(?:[^"\\\n]|\\.)*"'
_VALUES = ("const", "param")
_OVERRIDDEN = (*_VALUES, "uncertain")  # a data file that is out of date must not narrow a range to one value
BLANK = object()  # an empty cell, which is an error unless its row is outside the set of its column


class Formula(float):
    """A number that no decimal gives exactly, such as 1/3 or pi/2. As a float, it is that number rounded."""

    term: Lowered
    text: str


def evaluated(lowering: Lowering, node: Node, place: Place) -> Any:
    """A constant as a float or a `Formula`, or a nested list of those."""
    if node.kind == "list":
        return [evaluated(lowering, item, place) for item in node.children]
    expr, numbers = lowering.constant(node, Bindings(), place)
    if numbers.are_decimals:
        return float(numbers.doubles[0])
    formula = Formula(numbers.doubles[0])
    formula.term, formula.text = Lowered(expr, expr, numbers), node.source.text[node.start : node.end]
    return formula


@dataclass(frozen=True)
class Supply:
    """A JSON-like value from one source. For messages, `locate` finds one key or position in it, or all for `None`."""

    value: Any
    locate: Callable[[Any], Location]

    @staticmethod
    def at(value: Any, place: Location) -> "Supply":
        return Supply(value, lambda _: place)

    def error(self, cause: str, hint: str, key: Any = None) -> InputError:
        return InputError(cause, self.locate(key), hint)


@dataclass
class Data:
    """The values that were supplied for each name. Later ones win.

    `implied` holds the index columns of tables, which give a set its members if nothing else does.
    """

    statements: Mapping[str, Node]
    supplies: dict[str, list[Supply]] = field(default_factory=dict)
    implied: dict[str, list[Supply]] = field(default_factory=dict)

    def kind(self, name: str) -> str:
        node = self.statements.get(name)
        return "" if node is None else "set" if node.kind == "set" else node[0].text

    @cached_property
    def _values(self) -> list[str]:
        return [name for name in self.statements if self.kind(name) in _VALUES]

    @cached_property
    def _labels(self) -> set[str]:
        """Every word in the definitions of the model's sets. These include the members that the model lists."""
        waiting = [node.part("definition") for node in self.statements.values() if node.kind == "set"]
        found = set()
        while waiting:
            if node := waiting.pop():
                found.add(node.text)
                waiting += node.children
        return found

    def add(self, name: str, supply: Supply, kinds: tuple[str, ...] = ("set", *_VALUES)) -> None:
        if self.kind(name) not in kinds:
            raise self._unexpected(name, supply.locate(None), kinds)
        self.supplies.setdefault(name, []).append(supply)

    def _unexpected(self, name: str, place: Location, kinds: tuple[str, ...]) -> InputError:
        known = [other for other in self.statements if self.kind(other) in kinds]
        takes = f"these can be given: {listed(known, 12)}" if known else "the model has nothing that can be given"
        if kind := self.kind(name):
            return InputError(f"the {noun(kind)} '{name}' cannot be given a value here", place, takes)
        what = "set, const or param" if "set" in kinds else "const or param"
        return InputError(f"the model has no {what} '{name[:60]}'", place, suggestion(name, known, takes))

    def add_mapping(self, values: Mapping[str, Any], origin: str) -> None:
        for name, value in values.items():
            self.add(str(name), Supply.at(_plain(value), Location(origin)), ("set", *_OVERRIDDEN))

    def add_file(self, path: Path) -> None:
        suffix = path.suffix.lower()
        if suffix in (".csv", ".tsv") or (suffix != ".json" and not read_text(path).lstrip().startswith(("{", "["))):
            self._add_table(tidied(read_table(path, self._is_header), self._values, self._axes, self._labels))
            return
        document = _Json(str(path), read_text(path))
        for name, value in document.read().items():
            self.add(name.strip(), Supply(value, partial(document.locate, name)))

    def add_override(self, target: str, value: Any) -> None:
        """`--set name=value` or `--set name[key]=value`."""
        shown = f"{target}={value}" if isinstance(value, str) else target
        place = Location(f"--set {shown[:80]}")
        parts = re.fullmatch(r"\s*([^\[\]]*?)\s*(?:\[(.*)\])?\s*", str(target), re.DOTALL)
        if parts is None:
            raise InputError(f"'{target}' is not a name or an element", place, "write name=1 or name[2]=1")
        value = typed(value, place) if isinstance(value, str) else _plain(value)
        self.add(parts[1], Supply.at(value if parts[2] is None else {parts[2]: value}, place), _OVERRIDDEN)

    def _is_header(self, cells: tuple[str, ...]) -> bool:
        """Whether a row names a const or param after its first cell. A row with one cell may be a title."""
        filled = [cell for cell in cells if cell]
        return len(filled) > 1 and any(spelt(cell, self._values) in self._values for cell in filled[1:])

    def _axes(self, name: str) -> list[str]:
        domain = self.statements[name].part("domain")
        return [axis[-1].written for axis in domain.children] if domain else []

    def _add_table(self, table: CsvTable) -> None:
        names = table.header.cells
        first = next((column for column, name in enumerate(names) if self.kind(name) in _VALUES), len(names))
        if first == len(names):
            self._add_valueless_table(table)
            return
        for column in range(first, len(names)):
            place = table.location(table.header, column)
            if self.kind(names[column]) not in _VALUES:
                error = self._unexpected(names[column], place, _VALUES)
                raise InputError(
                    error.cause, place, f"index columns come first, or bear their set's name; {error.hint}"
                )
            if names[column] in names[first:column]:
                raise InputError(f"there are two columns '{names[column]}'", place, "remove one")
        if first == 0 and self._axes(names[-1]) and self._axes(names[0]) != self._axes(names[-1]):
            first = 1  # an index column that happens to have the name of a const
        self._refuse_misspelt_values(table, first)
        keys = _row_keys(table, first) if first else []
        for column in range(first, len(names)):
            self._add_column(table, column, keys)

    def _refuse_misspelt_values(self, table: CsvTable, first: int) -> None:
        """A misspelt name just after the index columns would otherwise pass for one of them."""
        names = table.header.cells
        alike = [name for name in self._values if name not in names and self._axes(name) == self._axes(names[first])]
        for column in range(1, first):
            if len(names[column]) > 3 and get_close_matches(names[column], alike, 1, 0.75):
                raise self._unexpected(names[column], table.location(table.header, column), _VALUES)

    def _add_column(self, table: CsvTable, column: int, keys: list[str]) -> None:
        name = table.header.cells[column]
        axes = self._axes(name)
        if keys and not axes:
            raise self._unexpected(table.header.cells[0], table.location(table.header, 0), _VALUES)
        if not keys:
            numbers = [table.number(row, column) for row in table.rows]
            self.add(name, Supply(numbers[0] if len(numbers) == 1 and not axes else numbers, _cells(table, column, [])))
            if not numbers and len(axes) == 1:
                self.implied.setdefault(axes[0], []).append(Supply([], _cells(table, 0, [])))
            return
        given = zip(keys, table.rows, strict=True)
        values = {key: table.number(row, column) if row.cells[column] else BLANK for key, row in given}
        self.add(name, Supply(values, _cells(table, column, keys)))
        parts = [key.split(",") for key in keys]
        for position, axis in enumerate(axes):
            if len(axes) == 1 or all(len(part) == len(axes) for part in parts):
                members = keys if len(axes) == 1 else [part[position] for part in parts]
                self.implied.setdefault(axis, []).append(Supply(members, _cells(table, 0, [])))

    def _add_valueless_table(self, table: CsvTable) -> None:
        """The members of the set that the header or the file is named after, or lines of `name, value`."""
        names, stem = table.header.cells, Path(table.path).stem
        if len(names) == 2 and table.rows and self.kind(table.rows[0].cells[0]) in _VALUES:
            rows = [table.header, *table.rows] if self.kind(names[0]) else table.rows
            _row_keys(table, 1)
            for row in rows:
                place = table.location(row, 0)
                self.add(row.cells[0], Supply.at(table.number(row, 1), place), _VALUES)
            return
        name = names[0] if len(names) == 1 else stem
        if self.kind(name) != "set" or (len(names) > 1 and suggestion(names[-1], self._values, "")):
            raise self._unexpected(names[-1], table.location(table.header, len(names) - 1), _VALUES)
        self.add(name, Supply(_row_keys(table, len(names)), _cells(table, 0, [])))


def _row_keys(table: CsvTable, count: int) -> list[str]:
    lines: dict[str, int] = {}
    for row in table.rows:
        if "" in row.cells[:count]:
            place = table.location(row, row.cells.index(""))
            raise InputError("this row has no index", place, "fill it in, or remove the row")
        key = ",".join(row.cells[:count])
        if "\n" in key:
            raise InputError(
                "this index goes on over several lines", table.location(row, 0), "check its quotation marks"
            )
        if lines.setdefault(key, row.line) != row.line:
            raise InputError(f"'{key}' already has a row, on line {lines[key]}", table.location(row, 0), "remove one")
    return list(lines)


def _cells(table: CsvTable, column: int, keys: list[str]) -> Callable[[Any], Location]:
    def place(key: Any) -> Location:
        row = keys.index(key) if key in keys else key
        return table.location(table.rows[row], 0) if isinstance(row, int) else table.location(table.header, column)

    return place


def _plain(value: Any) -> Any:
    """NumPy arrays and numbers as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def typed(text: str, place: Location) -> Any:
    """The value of text from a command line: arithmetic on numbers, a list of such, or a JSON object."""
    try:
        if text.lstrip().startswith("{"):
            return _Json(place.path, text).read()
        return evaluated(Lowering(Scope()), parse_text(text.strip(), place.path, "value")[0], CONST)
    except InputError as error:
        hint = "give a number such as 0.1 or pi/2, or a list such as [0, 1.1]"
        raise InputError(error.cause if text.strip() else "the value is missing", place, hint) from None


@dataclass(frozen=True)
class _Json:
    path: str
    text: str

    def read(self) -> dict[str, Any]:
        text = self.text
        if not text.isascii():
            pasted = MINUS_SIGNS | {0xA0: " "}
            text = re.sub(rf"({_STRING})|[^\x00-\x7f]", lambda match: match[1] or match[0].translate(pasted), text)
        try:
            document = json.loads(text, object_pairs_hook=self._unique, parse_int=_integer)
        except json.JSONDecodeError as error:
            hint = 'JSON has names in "double quotes", decimal points, no comments, and no comma before ] or }'
            cause = f"this is not valid JSON: {error.msg[0].lower()}{error.msg[1:].removesuffix(' at')}"
            raise InputError(cause, locate(self.path, self.text, error.pos), hint) from None
        except RecursionError:
            raise InputError("the data is nested too deeply", Location(self.path), "use flat lists") from None
        if not isinstance(document, dict):
            place = locate(self.path, self.text, len(text) - len(text.lstrip()))
            raise InputError("the data is not a JSON object", place, 'write {"name": value, …}')
        return document

    def _unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(result := dict(pairs)) == len(pairs):
            return result
        seen = set()
        for path, token in self._tokens():
            if token[2] and path in seen:
                raise InputError(f"the key {token[1]} appears twice", self._place(token), "remove one")
            seen.add(path)
        raise InputError("a key appears twice", Location(self.path), "remove one")

    def locate(self, name: str, key: Any) -> Location:
        """The place of one key or position in the value of `name`, or else of that name."""
        found = Location(self.path)
        for path, token in islice(self._tokens(), 250_000):  # beyond that, the place is not worth the wait
            if path == (name, key) or (path == (name,) and token[2]):
                found = self._place(token)
                if key is None or len(path) == 2:
                    break
        return found

    def _place(self, token: re.Match[str]) -> Location:
        return locate(self.path, self.text, token.start(), len(token[1] or token[0]))

    def _tokens(self) -> Iterator[tuple[tuple[Any, ...], re.Match[str]]]:
        """Each key and the start of each value, with the keys and list positions that lead to it."""
        path: list[Any] = []
        for token in re.finditer(rf"({_STRING})(\s*:)?|[][{{}},]|[^][{{}},\s]+", self.text):
            if token[0] in "]}":
                path.pop()
            elif token[0] == ",":
                path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
            else:
                if token[2]:
                    path[-1] = json.loads(token[1])
                yield tuple(path), token
                if token[0] in "[{":
                    path.append(0 if token[0] == "[" else None)


def _integer(text: str) -> int | float:
    return int(text) if len(text) < 19 else float(text)
