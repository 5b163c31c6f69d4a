"""A sweep's CSV file, from which an interrupted sweep is resumed.

A row is one line, appended as soon as its point is done. Its last cell is the fingerprint of what was solved, which
shows both that the row is whole and that it belongs here.
"""

import csv
import io
import os
import re
from collections.abc import Collection, Mapping, Sequence
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.files import write_atomically, writing
from dae2sco.language.model import Model
from dae2sco.language.rows import NUMBER
from dae2sco.language.text import decoded
from dae2sco.options import Options
from dae2sco.runtime.check.verdict import INTEGRATED
from dae2sco.sweep.fingerprint import fingerprint
from dae2sco.sweep.migration import Migration
from dae2sco.sweep.points import Plan, Point
from dae2sco.sweep.running import LOST

_RESULTS = ("status", "objective", "plain_objective", "stability_cost", "claim", "binding", "message", "seconds")
_PATH, _FINGERPRINT = "path", "fingerprint"
_DELIMITERS = ",;\t"  # ours, and those that a spreadsheet may put in its place
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_SPREADSHEET_DIGITS = 15


def _cell(value: float | str | None) -> str:
    """Text stays on its line, and an apostrophe keeps a spreadsheet from taking it for a formula."""
    if not isinstance(value, str):
        return "" if value is None else repr(float(value))
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in value).split())
    return "'" * text.startswith(("=", "+", "-", "@")) + text


def _line(cells: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _cells(line: str, delimiter: str) -> list[str]:
    """The cells as they were written, before any spreadsheet put in decimal commas or an empty column."""
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]


def _originals(values: Collection[float]) -> dict[float, float]:
    """Each of `values`, under itself and under what a spreadsheet makes of it by rounding or cutting off digits."""
    contexts = [Context(_SPREADSHEET_DIGITS, rounding, traps=[]) for rounding in (ROUND_DOWN, ROUND_HALF_UP)]
    shortened = {
        float(context.create_decimal(form)): value
        for value in values
        for context in contexts
        for form in (repr(value), value)
    }
    return shortened | {value: value for value in values}


class Ledger:
    """Reads what is there already, and raises `InputError` unless that is an earlier run of this sweep."""

    def __init__(self, path: Path, model: Model, plan: Plan, options: Options, time_limit: float | None) -> None:
        self._path, self._plan = path, plan
        self._mark, self._migration = fingerprint(model, options, time_limit), Migration(model, options, time_limit)
        unknowns = model.of_kind("decision", "state", "algebraic")
        self._places = [
            (item.name, key if item.domain.indexed else None) for item in unknowns for key in item.domain.keys
        ]
        values = [name if key is None else f"{name}[{key}]" for name, key in self._places]

        def header(*last: str) -> list[str]:
            def column(label: str) -> str:
                return _cell(f"{label} (model)" if label in (*_RESULTS, *last) else label)

            return [*(column(axis.label) for axis in plan.axes), *_RESULTS, *map(column, values), *last]

        self._header, self._pathless = header(_PATH, _FINGERPRINT), header(_FINGERPRINT)
        self._originals = [_originals(dict.fromkeys(values)) for values in zip(*plan.points, strict=True)]
        self._rows = self._read()

    def status(self, point: Point) -> str | None:
        return self._rows[point][len(point)] if point in self._rows else None

    def is_integrated(self, point: Point) -> bool:
        return point in self._rows and self._rows[point][-2] == INTEGRATED

    def missing(self) -> list[Point]:
        return [point for point in self._plan.points if self.status(point) in (None, LOST)]

    def add(self, point: Point, result: Mapping[str, Any]) -> None:
        """`result` has the fields of a solution's `to_dict`. The row is on the disk when this returns."""
        binding = [name for name, entry in result.get("disturbances", {}).items() if entry["binding"]]
        seconds = round(result["seconds"]["solve"], 3) if "seconds" in result else None
        fields = {**result, "binding": " ".join(binding), "seconds": seconds}
        found = result.get("values")
        values = [(found[name] if key is None else found[name][key]) if found else None for name, key in self._places]
        self._rows[point] = [_cell(value) for value in (*point, *map(fields.get, _RESULTS), *values)]
        self._rows[point] += [_cell(result.get(_PATH)), self._mark]
        with writing(self._path), self._path.open("ab") as file:
            file.write(_line(self._rows[point]).encode())
            file.flush()
            os.fsync(file.fileno())

    def tidy(self) -> None:
        """Writes the rows in the order of the points. Those of other points, from an earlier run, follow."""
        self._rows = self._read() | self._rows
        order = dict.fromkeys([*self._plan.points, *self._rows])
        rows = [self._rows[point] for point in order if point in self._rows]
        write_atomically({self._path: "".join(map(_line, [self._header, *rows]))})

    def _read(self) -> dict[Point, list[str]]:
        lines = self._lines()
        if lines == [""]:
            return {}
        delimiter = next((mark for mark in _DELIMITERS if _FINGERPRINT in _cells(lines[0], mark)), None)
        if delimiter is None:
            raise self._refusal("this file does not start with the header of a sweep of dae2sco", 1)
        header = _cells(lines[0], delimiter)
        if header not in (self._header, self._pathless):
            raise self._refusal("this sweep has other columns", 1)
        rows = {}
        for number, line in enumerate(lines[1:], 2):
            cells = _cells(line, delimiter)
            if len(cells) == len(header):
                cells = self._migrated(cells, header)
            elif cells and (number < len(lines) or len(cells) > len(header)):
                raise self._refusal("this row has been edited", number)
            else:  # an empty line, or a last row that was cut short
                continue
            if not (number == len(lines) and cells[-1] != self._mark and self._mark.startswith(cells[-1])):
                rows[self._point(cells, number)] = cells
        return rows

    def _migrated(self, cells: Sequence[str], header: Sequence[str]) -> list[str]:
        first, has_path = len(self._plan.axes), header == self._header
        last, ending = first + len(_RESULTS), (_PATH, _FINGERPRINT)[not has_path :]
        named = zip((*_RESULTS, *ending), (*cells[first:last], *cells[-len(ending) :]), strict=True)
        row = self._migration.row(dict(named))
        values = cells[last : -len(ending)]
        return [*cells[:first], *(row[name] for name in _RESULTS), *values, row[_PATH], row[_FINGERPRINT]]

    def _lines(self) -> list[str]:
        try:
            raw = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"cannot read this file: {error.strerror}", Location(str(self._path))) from error
        if raw.endswith(b"\0\0"):  # a power cut can leave zeros in the place of the last row
            raw = raw.rstrip(b"\0") or raw
        return decoded(raw, str(self._path)).split("\n")

    def _point(self, cells: Sequence[str], line: int) -> Point:
        if cells[-1] != self._mark:
            raise self._refusal("this row is from another model, data or options", line)
        stored = cells[: len(self._plan.axes)]
        if not all(map(NUMBER.fullmatch, stored)):
            raise self._refusal("this row has been edited", line)
        return tuple(
            originals.get(value, value) for originals, value in zip(self._originals, map(float, stored), strict=True)
        )

    def _refusal(self, cause: str, line: int) -> InputError:
        hint = "choose another name, or delete the file first"
        return InputError(f"{cause}, so the file is left as it is", Location(str(self._path), line), hint)
