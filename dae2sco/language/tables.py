"""A table in a CSV file, as spreadsheets and people write it: its header, its rows and their numbers."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.language import limits
from dae2sco.language.rows import NUMBER, Row, is_number, split_rows, ungrouped
from dae2sco.language.text import counted, read_text

REMARKS = re.compile(r"(remark|note|comment|description)s?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234: a decimal, or thousands?
_SPLIT_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]+)?")
_SPLIT_DECIMAL = re.compile(r"[-+−]?[0-9]+,[0-9]+")
_NUMBER_SIGN = re.compile(r"#[0-9]")  # as in "#2 South"
_TITLE_ROWS = 20

IsHeader = Callable[[tuple[str, ...]], bool]


@dataclass(frozen=True)
class CsvTable:
    """A header, and rows that each have as many cells."""

    path: str
    header: Row
    rows: tuple[Row, ...]
    delimiter: str

    def location(self, row: Row, column: int) -> Location:
        start, (*before, own) = 0, row.written[: row.columns[column] + 1]
        for cell in before:
            start = row.text.find(self.delimiter, max(start, row.text.find(cell, start)) + len(cell)) + 1 or start
        start = max(start, row.text.find(own, start))
        return Location(self.path, row.line, start + 1, row.text, len(own))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell shows to be decimal."""
        cells = (ungrouped(cell) for row in self.rows for cell in row.cells)
        plain = (cell for cell in cells if NUMBER.fullmatch(cell.replace(",", ".")) and not _GROUPED.fullmatch(cell))
        return {mark for cell in plain for mark in ".," if mark in cell}

    def number(self, row: Row, column: int) -> float:
        """The finite number in a cell. One that could be read in two ways is refused."""
        cell = ungrouped(row.cells[column])
        if not NUMBER.fullmatch(plain := cell.replace(",", ".")) or abs(float(plain)) == float("inf"):
            name = self.header.cells[column]
            cause = f"'{cell[:40]}' in column '{name}' is not a finite number" if cell else f"'{name}' is empty here"
            hint = "write a plain number such as 1234.5, with no unit or thousands separator"
            raise InputError(cause, self.location(row, column), hint)
        if _GROUPED.fullmatch(cell) and not self._is_decimal(mark := cell[-4]):
            cause = f"'{cell}' could mean {plain} or {cell.replace(mark, '')}"
            hint = f"write {plain}0 or {cell.replace(mark, '')}, and use one decimal mark throughout"
            raise InputError(cause, self.location(row, column), hint)
        return float(plain)

    def is_numeric(self, row: Row, column: int) -> bool:
        return is_number(row.cells[column])

    def with_columns(self, columns: Sequence[int], names: Sequence[str]) -> "CsvTable":
        """These columns in this order, under new headings. Each cell keeps its place in the file."""
        rows = tuple(row.picked(columns) for row in self.rows)
        header = replace(self.header.picked(columns), cells=tuple(names[column] for column in columns))
        return replace(self, header=header, rows=rows)

    def refuse_split_numbers(self, values: Collection[int]) -> None:
        """Refuses a row in which the comma of a number such as 1,500 may have begun a new cell.

        `values` are the columns that are read as numbers. The cells after such a comma move to the right. So the row
        is longer than the others, or has a number in a column of remarks.
        """
        if self.delimiter != "," or not self.rows:
            return
        remarks = [
            column
            for column, name in enumerate(self.header.cells)
            if column not in values
            and (REMARKS.fullmatch(name) or not all(self.is_numeric(row, column) for row in self.rows))
        ]
        width = max(len(self.header.written), min(len(row.written) for row in self.rows))
        for row in self.rows:
            if len(row.written) > width:
                end, forms, remedy = len(row.cells), [_SPLIT_THOUSANDS], "remove the extra commas at the row's end"
            elif end := max((column for column in remarks if self.is_numeric(row, column)), default=0):
                forms = [_SPLIT_THOUSANDS] + [_SPLIT_DECIMAL] * ("." not in self._decimal_marks)
                remedy = f"add a word to the remark '{row.cells[end]}'"
            else:
                continue
            for column, pair in enumerate(map(",".join, pairwise(row.cells[: end + 1]))):
                if column in values and any(form.fullmatch(pair) for form in forms) and pair in row.text:
                    hint = "write numbers with no comma, as 1500.25; if these are two cells, " + remedy
                    place = replace(self.location(row, column), length=len(pair))
                    raise InputError(f"'{pair}' could be one number or two cells", place, hint)

    def _is_decimal(self, mark: str) -> bool:
        if self._decimal_marks:
            return self._decimal_marks == {mark} or (mark, self.delimiter) == (".", ",")
        return mark == "." and self.delimiter != ";"


def read_table(path: str | Path, is_header: IsHeader, most: int = limits.MEMBERS) -> CsvTable:
    """The table of at most `most` rows in a file, without its title lines, empty rows and columns, and comments.

    The header is the first row that `is_header` accepts, or else the first that is as full as most rows are.
    """
    name = str(path)
    rows, delimiter = split_rows(name, read_text(path, names_matter=True), most)
    header = _header(name, rows, is_header)
    body = _without_comments(name, [row for row in rows if row.line > header.line and row.cells != header.cells])
    for row in body:
        if any(row.cells[len(header.cells) :]):
            cause = f"this row has {counted(len(row.cells), 'cell')}, but the header has {len(header.cells)}"
            hint = "write numbers with no thousands separator; with decimal commas, separate the columns by semicolons"
            raise InputError(cause, row.location(name), hint)
    used = [column for column, cell in enumerate(header.cells) if cell or any(row.cell(column) for row in body)]
    return CsvTable(name, header.picked(used), tuple(row.picked(used) for row in body), delimiter)


def _header(path: str, rows: list[Row], is_header: IsHeader) -> Row:
    """A line that starts with # is the header only if the table has no other, as where a column is called #."""
    plain = [row for row in rows if not row.marked]
    if accepted := next((row for row in plain[:_TITLE_ROWS] if is_header(row.cells)), None):
        return accepted
    likely = _likely_header(plain) if plain else None
    if likely is None or any(map(is_number, likely.cells)):
        for row in reversed([row for row in rows if row.marked and (likely is None or row.line < likely.line)]):
            names = (row.cells[0].lstrip("# ") or "#", *row.cells[1:])
            if is_header(names):
                return replace(row, cells=names)
    if likely is None:
        raise InputError("the table is empty", Location(path), "start with a line of column names")
    return likely


def _without_comments(path: str, rows: list[Row]) -> list[Row]:
    """Of the lines that start with #, keeps those such as "#2 South,5", and refuses any that could be a row too."""
    plain = [row for row in rows if not row.marked]
    width = min((len(row.cells) for row in plain), default=1)
    numbered = any(row.cells[0][:1].isdigit() for row in plain)
    kept = []
    for row in rows:
        if row.marked:
            named = _NUMBER_SIGN.match(row.cells[0])
            full = len(row.cells) >= width and (named or any(map(is_number, row.cells[1:])))
            if not full or re.match(r"#[#\s]", row.text.lstrip()):
                continue
            if numbered or not named:
                hint = "to skip it, put a space after the #; to read it, put its first cell in quotation marks"
                raise InputError("this line could be a comment, or a row of the table", row.location(path), hint)
        kept.append(row)
    return kept


def _likely_header(rows: list[Row]) -> Row:
    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    usual = max(Counter(filled).items(), key=lambda item: (item[1], item[0]))[0]
    return next(row for row, count in zip(rows, filled, strict=False) if count >= min(usual, 2))
