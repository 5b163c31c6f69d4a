"""The statements of a model's data as calls of the runtime's `Recorder`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dae2sco.backends.data import Tree
from dae2sco.backends.names import quoted
from dae2sco.backends.printer import Printer

_CONSTRAINTS = {"constraints": "subject_to", "always": "always", "finally": "finally_"}
_STATED = (
    "name",
    "time_unit",
    "caveats",
    "sets",
    "quantities",
    "equations",
    "objective",
    *_CONSTRAINTS,
    "disturbances",
)
_WIDTH = 120


@dataclass(frozen=True)
class Call:
    """`head(arguments)`, on one line if it fits."""

    head: str
    arguments: Sequence["str | Call"]

    def __str__(self) -> str:
        return f"{self.head}({', '.join(map(str, self.arguments))})"

    def lines(self, indent: str = "    ", end: str = "") -> list[str]:
        if len(whole := f"{indent}{self}{end}") <= _WIDTH:
            return [whole]
        inner, lines = indent + "    ", [f"{indent}{self.head}("]
        for argument in self.arguments:
            lines += argument.lines(inner, ",") if isinstance(argument, Call) else [f"{inner}{argument},"]
        return [*lines, f"{indent}){end}"]


class Statements:
    """`sections` holds the calls under their headings, and `structure` the parts of the data that no call states.

    Each statement's fields are passed on as arguments, so a field that is not printed raises an error.
    """

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._sets = data["sets"]
        self.structure = {part: value for part, value in data.items() if part not in _STATED}
        self.printer = Printer({item["name"]: self._rows(item["over"]) for item in data["quantities"]})
        unit = [f"time_unit={quoted(data['time_unit'])}"] * (data["time_unit"] != "s")
        self.sections = {
            "Quantities": [
                Call("model.about", [*map(quoted, [data["name"], *data["caveats"]]), *unit]),
                *(self._quantity(**item) for item in data["quantities"]),
            ],
            "Equations": [self._relation("equation", **item) for item in data["equations"]],
            "Objective and constraints": [
                *([self._objective(**data["objective"])] if data["objective"] else []),
                *(self._relation(method, **item) for part, method in _CONSTRAINTS.items() for item in data[part]),
            ],
            "Disturbances": [self._disturbance(**item) for item in data["disturbances"]],
        }

    def _rows(self, over: str | None) -> int:
        return 1 if over is None else len(self._sets[over])

    def _quantity(self, name: str, over: str | None, line: int, kind: str, description: str, **trees: Tree) -> Call:
        self.printer.statement = name
        printed = {part: self.printer(tree, self._rows(over)) for part, tree in trees.items()}
        value = [printed.pop("value")] if "value" in printed else []
        bounds = [f"{part}={text}" for part, text in printed.items()]
        arguments = [quoted(name), *value, *bounds, *_texts(over=over, about=description), f"line={line}"]
        return Call(f"{self.printer.identifiers[name]} = model.{kind}", arguments)

    def _objective(self, maximize: bool, value: Tree, line: int) -> Call:
        self.printer.statement = "objective"
        return Call("model.maximize" if maximize else "model.minimize", [self.printer(value, 1), f"line={line}"])

    def _relation(self, method: str, name: str, over: str | None, line: int, sides: list[Tree], equal: bool) -> Call:
        self.printer.statement = name
        arguments = [self.printer(side, self._rows(over)) for side in sides]
        arguments += [f"equal={equal}"] * (equal != (method == "equation"))
        label = None if name == f"line {line}" else name
        return Call(f"model.{method}", [*arguments, *_texts(over=over, name=label), f"line={line}"])

    def _disturbance(self, name: str, over: str | None, line: int, stages: list[dict[str, Any]]) -> Call:
        self.printer.statement = name
        calls = [self._stage(self._rows(over), **stage) for stage in stages]
        return Call("model.disturbance", [quoted(name), *calls, *_texts(over=over), f"line={line}"])

    def _stage(self, rows: int, kind: str, line: int, changes: list[dict[str, Any]], duration: Tree = None) -> Call:
        lasting = [] if duration is None else [self.printer(duration, rows)]
        return Call(self.printer.word(kind), [*lasting, *(self._change(**each) for each in changes), f"line={line}"])

    def _change(self, target: str, member: list[int], position: list[int], value: Tree) -> Call:
        arguments = [self.printer.identifiers[target], self.printer(value, len(member))]
        if (member, position) != ([0], [0]):
            arguments.append(f"member={self.printer.listed(member, 'members')}")
            arguments.append(f"position={self.printer.listed(position, target)}")
        return Call(self.printer.word("change"), arguments)


def _texts(**arguments: str | None) -> list[str]:
    """Keyword arguments, without the empty ones."""
    return [f"{keyword}={quoted(text)}" for keyword, text in arguments.items() if text]
