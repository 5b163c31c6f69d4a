"""A sweep's CSV file, which is also its memory.

A row is one line, appended as soon as its point is done. Its last cell is the fingerprint of what was solved, which
shows both that the row is whole and that it belongs here.
"""

import csv
import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dae2sco import __version__
from dae2sco.errors import InputError, Location
from dae2sco.files import write_atomically
from dae2sco.language.model import Model
from dae2sco.options import Options
from dae2sco.sweep.points import Plan, Point
from dae2sco.sweep.running import LOST

_RESULTS = ("status", "objective", "plain_objective", "stability_cost", "claim", "binding", "message", "seconds")
_FINGERPRINT = "fingerprint"


def fingerprint(model: Model, options: Options, time_limit: float | None) -> str:
    """Of all that a point's result depends on, but for the point. The letters keep it from being read as a number."""
    facts = [__version__, model.sources.text, model.sources.data, asdict(options), time_limit]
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


def _cells(line: str) -> list[str]:
    try:
        return next(csv.reader([line]), [])
    except csv.Error:
        return []


class Ledger:
    """Reads what is there already, and raises `InputError` unless that is an earlier run of this sweep."""

    def __init__(self, path: Path, model: Model, plan: Plan, mark: str) -> None:
        self._path, self._plan, self._mark = path, plan, mark
        unknowns = model.of_kind("decision", "state", "algebraic")
        self._places = [
            (item.name, key if item.domain.indexed else None) for item in unknowns for key in item.domain.keys
        ]
        values = [name if key is None else f"{name}[{key}]" for name, key in self._places]

        def column(label: str) -> str:
            return _cell(f"{label} (model)" if label in (*_RESULTS, _FINGERPRINT) else label)

        self._header = [*(column(axis.label) for axis in plan.axes), *_RESULTS, *map(column, values), _FINGERPRINT]
        self._rows = self._read()

    def status(self, point: Point) -> str | None:
        return self._rows[point][len(point)] if point in self._rows else None

    def missing(self) -> list[Point]:
        return [point for point in self._plan.points if self.status(point) in (None, LOST)]

    def add(self, point: Point, result: Mapping[str, Any]) -> None:
        """`result` has the fields of a solution's `to_dict`. The row is on the disk when this returns."""
        binding = [name for name, entry in result.get("disturbances", {}).items() if entry["binding"]]
        seconds = round(result["seconds"]["solve"], 3) if "seconds" in result else None
        fields = {**result, "binding": " ".join(binding), "seconds": seconds}
        found = result.get("values")
        values = [(found[name] if key is None else found[name][key]) if found else None for name, key in self._places]
        self._rows[point] = [_cell(value) for value in (*point, *map(fields.get, _RESULTS), *values, self._mark)]
        try:
            with self._path.open("ab") as file:
                file.write(_line(self._rows[point]).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write this file: {error.strerror}", Location(str(self._path))) from error

    def tidy(self) -> None:
        """Writes the rows in the order of the points. Those of other points, from an earlier run, follow."""
        self._rows = self._read() | self._rows
        order = dict.fromkeys([*self._plan.points, *self._rows])
        rows = [self._rows[point] for point in order if point in self._rows]
        write_atomically(self._path, "".join(map(_line, [self._header, *rows])))

    def _read(self) -> dict[Point, list[str]]:
        try:
            if not self._path.exists():
                return {}
            if not self._path.is_file():
                raise InputError("this is not a file", Location(str(self._path)), "give the name of a file to write")
            lines = self._path.read_bytes().decode("utf-8-sig", "replace").split("\n")
        except OSError as error:
            raise InputError(f"cannot read this file: {error.strerror}", Location(str(self._path))) from error
        if lines != [""] and (header := _cells(lines[0])) != self._header:
            ours = header[-1:] == [_FINGERPRINT]
            raise self._refusal("this sweep has other columns" if ours else "this file is not a sweep of dae2sco", 0)
        rows = {}
        for number, line in enumerate(lines[1:], 2):
            cells = _cells(line)
            if any(cells) and not (number == len(lines) and self._is_torn(cells)):
                rows[self._point(cells, number)] = cells
        return rows

    def _is_torn(self, cells: Sequence[str]) -> bool:
        return len(cells) < len(self._header) or (cells[-1] != self._mark and self._mark.startswith(cells[-1]))

    def _point(self, cells: Sequence[str], line: int) -> Point:
        if len(cells) != len(self._header):
            raise self._refusal("this row has been edited", line)
        if cells[-1] != self._mark:
            raise self._refusal("this row is from another model, data, options or release", line)
        try:
            return tuple(map(float, cells[: len(self._plan.axes)]))
        except ValueError:
            raise self._refusal("this row has been edited", line) from None

    def _refusal(self, cause: str, line: int) -> InputError:
        hint = "choose another name, or delete the file first"
        return InputError(f"{cause}, so the file is left as it is", Location(str(self._path), line), hint)
