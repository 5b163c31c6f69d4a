"""Decodes users' files, and words the parts of messages that quote them."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from dae2sco.errors import InputError, Location, warn
from dae2sco.language import limits

_CODE_PAGE = "cp1252"
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", _CODE_PAGE)
_END_OF_FILE = "\x1a"  # as DOS marked it
_PLAIN_ASCII = re.compile(rb"[\t\n\r -~]+")
MINUS_SIGNS = dict.fromkeys(map(ord, "−–‐‑－"), "-")


def read_text(path: str | Path, limit: int = limits.FILE_BYTES, *, names_matter: bool = False) -> str:
    """The text of a file of at most `limit` bytes, as `decoded` gives it."""
    place = Location(str(path))
    try:
        if Path(path).is_dir():
            raise InputError("this is a folder, not a file", place, "name a file inside it")
        with open(path, "rb") as file:
            raw = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("no such file", place, _similar_file(Path(path))) from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file: {cause}", place, "check its path and permissions") from None
    if len(raw) > limit:
        hint = "keep large tables in data files, and split those if need be"
        raise InputError(f"the file is larger than the limit of {limit / 1e6:g} MB", place, hint)
    return decoded(raw, str(path), names_matter=names_matter)


def decoded(raw: bytes, path: str, *, names_matter: bool = False) -> str:
    """The text of bytes in UTF-8, UTF-16 or Windows-1252, with `\\n` line ends and no byte-order mark.

    Windows-1252 is only a guess. Where `names_matter`, as the labels of a table do, it gets a warning.
    """
    content = raw.rstrip(_END_OF_FILE.encode())
    if _PLAIN_ASCII.fullmatch(content):
        return plain_lines(content.decode())
    import chardet  # slow to load

    found = chardet.detect(content, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, compat_names=False)
    encoding = found["encoding"]
    if encoding is None or "\0" in (text := plain_lines(raw.decode(encoding, errors="replace"))):
        hint = "save it as plain text in UTF-8; a spreadsheet, as CSV"
        raise InputError("this is not a text file", Location(path), hint)
    if names_matter and encoding == _CODE_PAGE and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)):
        cause = f"the file is not UTF-8, so Windows-1252 is a guess, which reads '{word[0]}' here; save it as UTF-8"
        warn(cause, locate(path, text, word.start()))
    return text


def plain_lines(text: str) -> str:
    """`text` with `\\n` line ends, and without a byte-order mark or the end-of-file mark of DOS."""
    return text.lstrip("\ufeff").rstrip(_END_OF_FILE).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _similar_file(path: Path) -> str:
    try:
        names = sorted(entry.name for entry in path.parent.iterdir())
    except OSError:
        names = []
    return suggestion(path.name, names, "check the path")


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """A "did you mean" hint, or `otherwise` if nothing is close."""
    names = list(known)
    close = [name for name in names if name.casefold() == word.casefold()] or get_close_matches(word[:80], names, 1)
    return f"did you mean '{close[0]}'?" if close else otherwise


def locate(path: str, text: str, start: int, length: int = 1) -> Location:
    """The place of character `start` of `text`."""
    first = text.rfind("\n", 0, start) + 1
    last = text.find("\n", start)
    line = text[first : last if last >= 0 else len(text)]
    return Location(path, text.count("\n", 0, start) + 1, start - first + 1, line, length)


def printable(text: str, keep: str = "") -> str:
    """`text` with a space in place of each control character, except those to `keep`."""
    return "".join(letter if letter.isprintable() or letter in keep else " " for letter in text)


def counted(count: int, noun: str, plural: str = "") -> str:
    """ "1 value", "2 values"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    every = list(names)
    return ", ".join(every[:most]) + (f" and {len(every) - most:,} more" if len(every) > most else "")
