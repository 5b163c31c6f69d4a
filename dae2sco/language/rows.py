"""The text of a CSV file, split into rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from dae2sco.errors import InputError, Location
from dae2sco.language.text import MINUS_SIGNS, locate

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}([,. '\xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?!\1)[.,][0-9]+")  # 1,234.5
_MARKED = re.compile(r"\s*#(?!(N/A|[A-Z/0]+[!?])\s*([\t;,|]|$))")  # but not a spreadsheet's #N/A or #DIV/0!
_FILLED_LINE = re.compile(r"^(?![ \t]*#[#\s])[^\w\n]*\w.*", re.MULTILINE)
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # around a table that was copied from Markdown
_DELIMITERS = "\t;,|"
_OTHER_LINES = 100  # that a table may have beside its rows: titles, headers and totals


@dataclass(frozen=True)
class Row:
    """One record, which starts on `line`. `written` are all its cells, and `cells` those in the chosen `columns`."""

    line: int
    cells: tuple[str, ...]
    text: str
    written: tuple[str, ...]
    columns: tuple[int, ...]

    @property
    def marked(self) -> bool:
        """Whether it starts with #, and so may be a comment."""
        return bool(_MARKED.match(self.text))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def location(self, path: str) -> Location:
        return Location(path, self.line, 1, self.text, len(self.text))

    def picked(self, columns: Sequence[int]) -> "Row":
        places = tuple(self.columns[min(column, len(self.columns) - 1)] for column in columns)
        return Row(self.line, tuple(map(self.cell, columns)), self.text, self.written, places)


def ungrouped(cell: str) -> str:
    """The cell with a plain minus, and without thousands separators where a decimal mark leaves no doubt of them."""
    cell = cell.translate(MINUS_SIGNS)
    grouped = _THOUSANDS.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(ungrouped(cell).replace(",", ".")))


def split_rows(path: str, text: str, most: int) -> tuple[list[Row], str]:
    """The rows that are not empty, and their delimiter. A text with far more than `most` is refused at once."""
    if beyond := next(islice(_FILLED_LINE.finditer(text), most + _OTHER_LINES, None), None):
        place = locate(path, text, beyond.start())
        raise InputError(f"the table has more rows than the limit of {most:,}", place, "use a smaller table")
    lines = _CODE_FENCE.sub("", text).split("\n")
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    if declared := re.match(r'"?sep=(.)', lines[first], re.IGNORECASE):
        delimiter, lines[first] = declared[1], ""
    else:
        delimiter = _delimiter(lines)
    return list(_rows(path, lines, delimiter)), delimiter


def _delimiter(lines: list[str]) -> str:
    """The delimiter that most lines have. In a tie a tab or a semicolon wins, since a comma may be a decimal mark."""
    plain = list(islice((line for line in lines if line.strip() and not _MARKED.match(line)), 200))
    sample = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in plain or lines[:200]]
    split = {mark: sum(mark in line.strip() for line in sample) for mark in _DELIMITERS}
    best = max(_DELIMITERS, key=split.__getitem__)
    filled = [line for line in sample if line.strip()]
    if best == "," and filled and all(NUMBER.fullmatch(line.replace(",", ".")) for line in filled[1:]):
        return "," if "," in filled[0] or len(filled) > split[best] + 1 else ";"  # one column of decimal commas
    return best if split[best] else ","


def _rows(path: str, lines: list[str], delimiter: str) -> Iterator[Row]:
    """A cell in quotation marks may go on over later lines, unless its line may be a comment."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        later = () if _MARKED.match(line) else (text + "\n" for _, text in numbered)
        try:
            record = next(csv.reader(chain([line + "\n"], later), delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            place = Location(path, number, 1, line)
            raise InputError(f"cannot read this row: {error}", place, "check its quotation marks") from None
        for cell in record:
            if "\n" in cell and later and _holds_rows(cell, delimiter):
                place = Location(path, number, line.rfind('"') + 1, line)
                cause = "this quotation mark is not closed on its line, so later rows would be read as part of one cell"
                raise InputError(cause, place, "close it or remove it; write a ditto mark out in words")
        cells = tuple(cell.strip().strip("\ufeff\u200b") for cell in record)
        if any(cells):
            yield Row(number, cells, line, cells, tuple(range(len(cells))))


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines seems to have swallowed a row: it has a number between delimiters."""
    return any(
        is_number(part.strip()) for line in cell.split("\n") if delimiter in line for part in line.split(delimiter)
    )
