"""The files that describe devices. docs/devices.md gives their form."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dae2sco.errors import Location
from dae2sco.language.syntax import Node, parse_text
from dae2sco.language.text import read_text
from dae2sco.resources import resource

# The signals between the devices of a unit, in per unit on its own base.
SIGNALS = ("Ir", "Ii", "Te", "Ifd", "V", "Pe", "Qe", "Efd", "Pm", "Vs", "Ipcmd", "Iqcmd", "Pref", "Qext")
_DEEPEST = 8  # files within files
_STATEMENTS = ("declaration", "equation", "constraint", "caveat")


@dataclass(frozen=True, eq=False)
class Diagram:
    """A device or a block."""

    name: str
    path: Path
    summary: str
    statements: tuple[Node, ...]

    def of_kind(self, kind: str) -> list[Node]:
        return [statement for statement in self.statements if statement.kind == kind]

    @cached_property
    def declarations(self) -> Mapping[str, Node]:
        found: dict[str, Node] = {}
        for statement in self.of_kind("declaration"):
            if found.setdefault(statement[1].text, statement) is not statement:
                raise statement[1].error(f"'{statement[1].text}' is declared twice", "rename one of the two")
            if extra := statement.part("domain") or statement.part("parameters") or statement.part("bounds"):
                raise extra.error("a device has no sets, functions or bounds", "use a block, or limit(x, low, high)")
        return found

    @cached_property
    def rates(self) -> Mapping[str, tuple[Node | None, Node]]:
        """For each state, the factor of its derivative and the right side."""
        found = {}
        for statement in self.of_kind("equation"):
            chain = statement[0]
            left = chain[0] if chain.kind == "chain" and len(chain.children) == 3 else chain
            scaled = left.kind == "product" and len(left.children) == 3 and left[1].text == "*"
            factor, rate = (left[0], left[2]) if scaled else (None, left)
            if rate.kind != "call" or rate[0].text != "der" or left is chain or rate[1].text in found:
                raise statement.error("a device has one equation for each state", "write T * der(x) = …, or der(x) = …")
            found[rate[1].text] = factor, chain[2]
        return found

    def given(self, kind: str) -> list[str]:
        """The consts of a device's record, or the inputs of a block, in order."""
        items = self.declarations.items()
        return [name for name, node in items if node[0].text == kind and not node.part("definition")]

    @cached_property
    def identifiers(self) -> list[str]:
        """The fields of the record that hold a name, which nothing reads."""
        return [name for name, node in self.declarations.items() if node.description == "identifier"]

    @cached_property
    def signals(self) -> list[str]:
        """The signals that this device provides."""
        items = self.declarations.items()
        return [name for name, node in items if name in SIGNALS and node[0].text in ("let", "state")]


@dataclass(frozen=True, eq=False)
class Instance:
    """A device with the constants of one record."""

    diagram: Diagram
    constants: Mapping[str, float]
    place: Location


class Library:
    """The files that ship with dae2sco. Those in the user's `folder` come first."""

    def __init__(self, folder: Path | None = None) -> None:
        self.own = resource("devices")
        self._folders = [*([folder] if folder and folder.is_dir() else []), self.own]
        self._read: dict[str, Diagram | None] = {}

    def device(self, name: str) -> Diagram | None:
        return self._diagram(f"{name}.dae") if re.fullmatch(r"[A-Z][A-Z0-9_]{0,30}", name) else None

    def block(self, name: str) -> Diagram | None:
        return self._diagram(f"blocks/{name}.dae")

    @cached_property
    def defaults(self) -> Mapping[str, Diagram]:
        """For each signal, the device that provides it if none of a unit's own does."""
        found = (self._diagram(f"defaults/{path.name}") for path in sorted((self.own / "defaults").glob("*.dae")))
        return {signal: diagram for diagram in filter(None, found) for signal in diagram.signals}

    def _path(self, name: str) -> Path | None:
        return next((path for folder in self._folders if (path := folder / name).is_file()), None)

    def _diagram(self, name: str) -> Diagram | None:
        if name not in self._read:
            path = self._path(name)
            summary = read_text(path).partition("\n")[0].partition("#")[2].strip() if path else ""
            self._read[name] = Diagram(path.stem, path, summary, tuple(self._statements(path, 0))) if path else None
        return self._read[name]

    def _statements(self, path: Path, depth: int) -> Iterator[Node]:
        for statement in parse_text(read_text(path), str(path)).children:
            if statement.kind in _STATEMENTS:
                yield statement
            elif statement.kind != "data":
                raise statement.error("a device cannot hold this statement", "see docs/devices.md")
            elif depth < _DEEPEST and (part := self._path(statement[0].text)):
                yield from self._statements(part, depth + 1)
            else:
                cause = "this file includes itself" if depth >= _DEEPEST else "there is no such file of devices"
                raise statement[0].error(cause, 'name one such as "parts/stator.dae"')
