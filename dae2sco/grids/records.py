"""The free-format records of PSS/E files: fields between commas or blanks, quoted text, and comments after / or !."""

import re
from dataclasses import dataclass

from dae2sco.errors import InputError, Location
from dae2sco.language.text import MINUS_SIGNS

_FIELD = re.compile(r"""'[^']*'(?=[\s,/]|$)|'[^,]*'(?=\s*,)|'[^']*'|"[^"]*"|[,/'"]|[^\s,/'"]+""")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Record:
    """One line's fields, counted from 0, and where each starts. `comment` is None where there is no slash."""

    path: str
    line: int
    source: str
    fields: tuple[str, ...]
    starts: tuple[int, ...]
    comment: str | None

    @property
    def place(self) -> Location:
        return Location(self.path, self.line, len(self.source) - len(self.source.lstrip()) + 1, self.source)

    def error(self, index: int, cause: str, hint: str) -> InputError:
        if index >= len(self.fields):
            return InputError(cause, self.place, hint)
        place = Location(self.path, self.line, self.starts[index] + 1, self.source, len(self.fields[index]))
        return InputError(cause, place, hint)

    def text(self, index: int) -> str:
        field = self.fields[index] if index < len(self.fields) else ""
        return field[1:-1].strip() if field[:1] in ("'", '"') else field

    def number(self, index: int, name: str, default: float | None = None) -> float:
        """The number in a field, or `default` if the field is empty or the record ends before it."""
        field = self.fields[index].translate(MINUS_SIGNS) if index < len(self.fields) else ""
        if not field and default is not None:
            return default
        if not _NUMBER.fullmatch(field) or not abs(value := float(field.lower().replace("d", "e"))) < 1e30:
            cause = f"{name} must be a number, not {field[:40]}" if field else f"this record has no {name}"
            raise self.error(index, cause, "check the record's fields against the file's version")
        return value

    def whole(self, index: int, name: str, default: int | None = None, allowed: range | None = None) -> int:
        value = float(self.number(index, name, default))
        if not value.is_integer() or (allowed and int(value) not in allowed):
            expected = f"from {allowed[0]} to {allowed[-1]}" if allowed else "a whole number"
            hint = "check the record's fields against the file's version"
            raise self.error(index, f"{name} must be {expected}, not {value:g}", hint)
        return int(value)

    def pair(self, index: int, real: str, imaginary: str) -> complex:
        return complex(self.number(index, real, 0.0), self.number(index + 1, imaginary, 0.0))

    def is_on(self, index: int, name: str = "the status") -> bool:
        return self.whole(index, name, 1, range(2)) == 1


def record(path: str, line: int, source: str) -> Record:
    fields, starts, comment, awaited = [], [], None, True
    for found in _FIELD.finditer(source):
        if found[0] == "/":
            comment = source[found.end() :]
            break
        if found[0].startswith(("!", "@!")):
            break
        if found[0] in ("'", '"'):
            raise InputError(
                "this quotation mark is never closed", Location(path, line, found.end(), source), "close it"
            )
        if found[0] != "," or awaited:
            fields.append("" if found[0] == "," else found[0])
            starts.append(found.start())
        awaited = found[0] == ","
    return Record(path, line, source, tuple(fields), tuple(starts), comment)
