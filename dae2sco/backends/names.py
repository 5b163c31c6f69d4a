"""Python identifiers and literals for users' names and text, which must stay data whatever they hold."""

import json
import keyword
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

# The recorder's functions, which a generated `define` imports as it needs them.
VOCABULARY = (
    "after",
    "change",
    "der",
    "during",
    "exact",
    "function",
    "inf",
    "jump",
    "pi",
    "steady",
    "t",
    "table",
    "total",
)
RESERVED = (*VOCABULARY, "model", "DATA", "start", "others", "time_limit", "executor", "_solver", "_given")


class Names:
    """Hands out distinct identifiers, as close to the wanted ones as Python allows."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = set(reserved)

    def fresh(self, wanted: str) -> str:
        # Python compares identifiers in this normal form.
        normal = unicodedata.normalize("NFKC", wanted)
        name = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in normal)
        name = name if name.isidentifier() and not name.startswith("__") else f"n_{name}"
        while keyword.iskeyword(name) or name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """The Python name of each of a model's quantities."""
    # Names that Python takes as they are come first, so that no other is renamed to one of them.
    order, taken = sorted(names, key=lambda name: Names(RESERVED).fresh(name) != name), Names(RESERVED)
    return {name: taken.fresh(name) for name in order}


def quoted(text: str) -> str:
    """A string literal."""
    literal = repr(text)
    return f'"{literal[1:-1]}"' if literal[0] == "'" and '"' not in text else literal


def inert(text: str) -> str:
    """Text on one line that can end neither a comment nor a docstring, nor declare an encoding."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"coding(?=[:=])", "coding ", printable.replace("\\", "/").replace('"', "'"))


def packed(value: Any, width: int = 110) -> str:
    """A call that reads `value` from JSON. Long text is written as adjacent string literals, a line each."""
    text = json.dumps(value, separators=(",", ":"))
    if len(text) < width - 30:
        return f"json.loads({text!r})"
    lines = (f"    {text[start : start + width]!r}\n" for start in range(0, len(text), width))
    return f"json.loads(\n{''.join(lines)})"
