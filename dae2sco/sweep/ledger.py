"""A sweep's CSV file, which is also its memory.

A row is one line, appended as soon as its point is done. Its last cell is the fingerprint of what was solved, which
shows both that the row is whole and that it belongs here.
"""

import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context
from pathlib import Path
from typing import Any

from dae2sco.errors import InputError, Location
from dae2sco.files import write_atomically, writing
from dae2sco.language.model import Model
from dae2sco.language.rows import NUMBER
from dae2sco.language.text import decoded
from dae2sco.options import Options
from dae2sco.runtime.check.verdict import ENCLOSED, INTEGRATED
from dae2sco.sweep.points import Plan, Point
from dae2sco.sweep.running import LOST

_RESULTS = ("status", "objective", "plain_objective", "stability_cost", "claim", "binding", "message", "seconds")
_PATH, _FINGERPRINT = "path", "fingerprint"
_DELIMITERS = ",;\t"  # ours, and those that a spreadsheet may put in its place
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_SPREADSHEET_DIGITS = 15
_FIRST_OPTIONS = ("method", "degree", "order", "steps", "horizon", "facets", "epsilon", "search_time")  # of 0.1.0


def fingerprints(model: Model, options: Options, time_limit: float | None) -> list[str]:
    """Of all that a point's result depends on, but for the point: the one that is written, then any that is accepted.

    Neither the release nor an option at its default counts, so that a later release can go on with the file. In 0.1.0
    both did. Its paths were integrated, so its rows do not serve where an enclosed one is required.
    """
    chosen = {name: value for name, value in asdict(options).items() if value != getattr(Options, name)}
    marks = [_hashed(model.sources.text, model.sources.data, chosen, time_limit)]
    if options.path != ENCLOSED:
        known = {name: getattr(options, name) for name in _FIRST_OPTIONS}
        marks.append(_hashed("0.1.0", model.sources.text, model.sources.data, known, time_limit))
    return marks


def _hashed(*facts: Any) -> str:
    """The letters keep it from being read as a number."""
    return "sweep-" + hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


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

    def __init__(self, path: Path, model: Model, plan: Plan, marks: Sequence[str]) -> None:
        self._path, self._plan, self._marks = path, plan, marks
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
        self._rows[point] += [_cell(result.get(_PATH)), self._marks[0]]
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
            if cells and not (number == len(lines) and self._is_torn(cells, len(header))):
                point = self._point(cells, len(header), number)
                status, message = (len(point) + _RESULTS.index(name) for name in ("status", "message"))
                if header == self._pathless:  # it is from before any path was enclosed
                    cells.insert(-1, INTEGRATED * (cells[status] == "certified"))
                if (cells[status], cells[-2]) == ("certified", INTEGRATED):  # releases up to 0.2.0 called this so
                    cells[status], cells[message] = "simulated", re.sub("^proved ", "found ", cells[message])
                rows[point] = cells
        return rows

    def _lines(self) -> list[str]:
        try:
            raw = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"cannot read this file: {error.strerror}", Location(str(self._path))) from error
        if raw.endswith(b"\0\0"):  # a power cut can leave zeros in the place of the last row
            raw = raw.rstrip(b"\0") or raw
        return decoded(raw, str(self._path)).split("\n")

    def _is_torn(self, cells: Sequence[str], width: int) -> bool:
        return len(cells) < width or any(mark != cells[-1] and mark.startswith(cells[-1]) for mark in self._marks)

    def _point(self, cells: Sequence[str], width: int, line: int) -> Point:
        if len(cells) != width:
            raise self._refusal("this row has been edited", line)
        if cells[-1] not in self._marks:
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
