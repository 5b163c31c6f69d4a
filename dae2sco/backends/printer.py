"""Prints the trees of a model's data as Python expressions, from which the runtime's recorder rebuilds them exactly."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dae2sco.backends.data import Tree
from dae2sco.backends.names import RESERVED, Names, identifiers, quoted

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)  # how tightly Python binds each
_OPERATORS = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_INLINE = 12  # the longest list that is written where it is used


class Printer:
    """Prints expressions, and collects what they refer to.

    `lists` are those too long to stand in an expression, by their keys in `DATA`. `functions` has the Python name of
    each function that is called, and `words` the part of the recorder's vocabulary that is used.
    """

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._sizes, self.identifiers = sizes, identifiers(sizes)
        self.lists: dict[str, Sequence[Any]] = {}
        self.functions: dict[str, str] = {}
        self.words: set[str] = set()
        self.statement = ""  # the name of the statement being printed, after which its lists are named
        self._names, self._keys = Names([*RESERVED, *self.identifiers.values()]), Names(())
        self._key_of: dict[str, str] = {}

    def __call__(self, tree: Tree, rows: int) -> str:
        """An expression in a statement of so many rows."""
        return self._operand(tree, rows, _SUM)

    def word(self, name: str) -> str:
        self.words.add(name)
        return name

    def listed(self, entries: Sequence[Tree], name: str) -> str:
        """A list of numbers, in place or by its key in `DATA`."""
        if len(entries) <= _INLINE:
            return f"[{', '.join(self(entry, 1) for entry in entries)}]"
        if (content := repr(entries)) not in self._key_of:
            self._key_of[content] = self._keys.fresh(f"{name}_in_{self.statement}")
            self.lists[self._key_of[content]] = entries
        return f"DATA[{quoted(self._key_of[content])}]"

    def _operand(self, tree: Tree, rows: int, least: int) -> str:
        """In brackets, unless it binds at least so tightly."""
        text, strength = self._printed(tree, rows)
        return f"({text})" if strength < least else text

    def _first(self, operands: Sequence[Tree], rows: int, least: int) -> str:
        """An operator's first operand. If all are numbers, it is marked so that Python does not calculate with them."""
        if any(isinstance(operand, list) for operand in operands):
            return self._operand(operands[0], rows, least)
        return f"{self.word('exact')}({self(operands[0], rows)})"

    def _printed(self, tree: Tree, rows: int) -> tuple[str, int]:
        if not isinstance(tree, list):
            text = "-" * (tree < 0) + self.word("inf") if tree in (math.inf, -math.inf) else repr(tree)
            return text, _SIGN if text.startswith("-") else _ATOM
        name, *operands = tree
        if name in _OPERATORS:
            sign, strength = _OPERATORS[name]
            first, second = self._first(operands, rows, strength), self._operand(operands[1], rows, strength + 1)
            return f"{first} {sign} {second}", strength
        if name == "pow":
            return f"{self._first(operands, rows, _ATOM)} ** {self._operand(operands[1], rows, _ATOM)}", _POWER
        if name == "neg":
            return f"-{self._first(operands, rows, _POWER)}", _SIGN
        return self._atom(tree, rows), _ATOM

    def _atom(self, tree: Tree, rows: int) -> str:
        match tree:
            case ["ref", name, index]:
                return self._reference(name, index, rows)
            case ["der" | "steady" as kind, name, index]:
                return f"{self.word(kind)}({self._reference(name, index, rows)})"
            case ["time"]:
                return self.word("t")
            case ["pi"]:
                return self.word("pi")
            case ["table", entries]:
                return f"{self.word('table')}({self.listed(entries, 'numbers')})"
            case ["sum", body, owner, size]:
                return f"{self.word('total')}({self(body, len(owner))}, {self.listed(owner, 'sum')}, {size})"
        name, *operands = tree
        if name not in self.functions:
            self.functions[name] = self._names.fresh(name)
            self.word("function")
        return f"{self.functions[name]}({', '.join(self(operand, rows) for operand in operands)})"

    def _reference(self, name: str, index: list[int] | None, rows: int) -> str:
        """A bare name is the whole quantity, or its only element in every row."""
        word, whole = self.identifiers[name], list(range(self._sizes[name]))
        index = whole if index is None else index
        if index == (whole * rows if len(whole) == 1 else whole):
            return word
        if index and index == index[:1] * rows:
            return f"{word}[{index[0]}]"
        return f"{word}[{self.listed(index, name)}]"
