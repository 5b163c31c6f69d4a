"""Turns the Python statements of a generated module back into the model's data. It calculates nothing."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partialmethod
from typing import Any


class Term:
    """An expression. Its operators build a tree, so that constants stay exact."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def __getitem__(self, index: int | Sequence[int]) -> "Term":
        """Of a quantity: its element `index[k]` in row k, or the one element `index` in every row."""
        return Term([*self.tree[:2], index])

    def __neg__(self) -> "Term":
        return Term(["neg", self.tree])

    def _before(self, operation: str, other: "Term | float") -> "Term":
        return function(operation)(self, other)

    def _behind(self, operation: str, other: float) -> "Term":
        return function(operation)(other, self)

    __add__, __radd__ = partialmethod(_before, "add"), partialmethod(_behind, "add")
    __sub__, __rsub__ = partialmethod(_before, "sub"), partialmethod(_behind, "sub")
    __mul__, __rmul__ = partialmethod(_before, "mul"), partialmethod(_behind, "mul")
    __truediv__, __rtruediv__ = partialmethod(_before, "div"), partialmethod(_behind, "div")
    __pow__, __rpow__ = partialmethod(_before, "pow"), partialmethod(_behind, "pow")


Operand = Term | float
pi, t = Term(["pi"]), Term(["time"])
inf = math.inf


def _tree(operand: Any) -> Any:
    return operand.tree if isinstance(operand, Term) else operand


def function(name: str) -> Callable[..., Term]:
    """The operation of this name."""
    return lambda *operands: Term([name, *map(_tree, operands)])


def exact(number: float) -> Term:
    """A number that Python does not calculate with: `exact(1) / 3` is one third, and not its nearest float."""
    return Term(number)


def table(entries: Sequence[Any]) -> Term:
    """A number for each row."""
    return Term(["table", list(map(_tree, entries))])


def total(body: Operand, owner: Sequence[int], size: int) -> Term:
    """A column of `size` sums, where row j of `body` is added to row `owner[j]`."""
    return Term(["sum", _tree(body), list(owner), size])


def der(state: Term) -> Term:
    """The time derivative of a state."""
    return Term(["der", *state.tree[1:]])


def steady(variable: Term) -> Term:
    """A state or an algebraic variable at the operating point."""
    return Term(["steady", *variable.tree[1:]])


def change(target: Term, value: Operand, member: Sequence[int] = (0,), position: Sequence[int] = (0,)) -> Any:
    """In disturbance `member[k]` of a family, element `position[k]` of `target` becomes row k of `value`."""
    return {"target": target.tree[1], "member": list(member), "position": list(position), "value": value}


def jump(*changes: Any, line: int) -> dict[str, Any]:
    """A stage of a disturbance that sets states, all at once."""
    return {"kind": "jump", "line": line, "changes": changes}


def during(duration: Operand, *changes: Any, line: int) -> dict[str, Any]:
    """A stage that sets inputs for some time."""
    return {"kind": "during", "line": line, "changes": changes, "duration": duration}


def after(*changes: Any, line: int) -> dict[str, Any]:
    """A last stage that sets inputs for good."""
    return {"kind": "after", "line": line, "changes": changes}


class Recorder:
    """Collects statements in `data`. Each has a row for each member of the set `over`, and its `line` in the source."""

    def __init__(self, sets: Mapping[str, Sequence[str]]) -> None:
        lists = ("quantities", "equations", "constraints", "always", "finally", "disturbances")
        self.data: dict[str, Any] = {"sets": sets, "objective": None} | {part: [] for part in lists}
        self._sizes: dict[str, int] = {}

    def about(self, name: str, *caveats: str, time_unit: str = "s") -> None:
        self.data |= {"name": name, "caveats": list(caveats), "time_unit": time_unit}

    def _quantity(
        self, kind: str, name: str, *value: Operand, line: int, over: str | None = None, about: str = "", **parts: Any
    ) -> Term:
        """The `parts` are `lower`, `upper` and `guess`."""
        rows = self._sizes[name] = self._rows(over)
        trees = {
            part: self._indexed(each, rows) for part, each in (*zip(["value"], value, strict=False), *parts.items())
        }
        head = {"name": name, "over": over, "line": line, "kind": kind, "description": about}
        self.data["quantities"].append(head | trees)
        return Term(["ref", name, None])

    const = partialmethod(_quantity, "const")
    param = partialmethod(_quantity, "param")
    uncertain = partialmethod(_quantity, "uncertain")
    decision = partialmethod(_quantity, "decision")
    state = partialmethod(_quantity, "state")
    algebraic = partialmethod(_quantity, "algebraic")
    input = partialmethod(_quantity, "input")
    let = partialmethod(_quantity, "let")

    def _relation(
        self, part: str, *sides: Operand, line: int, name: str = "", over: str | None = None, equal: bool = False
    ) -> None:
        """`sides[0] <= sides[1] <= …`, or two sides that are `equal`."""
        trees = [self._indexed(side, self._rows(over)) for side in sides]
        head = {"name": name or f"line {line}", "over": over, "line": line}
        self.data[part].append(head | {"sides": trees, "equal": equal})

    equation = partialmethod(_relation, "equations", equal=True)
    subject_to = partialmethod(_relation, "constraints")
    always = partialmethod(_relation, "always")
    finally_ = partialmethod(_relation, "finally")

    def _objective(self, maximize: bool, value: Operand, *, line: int) -> None:
        self.data["objective"] = {"maximize": maximize, "value": self._indexed(value, 1), "line": line}

    minimize, maximize = partialmethod(_objective, False), partialmethod(_objective, True)

    def disturbance(self, name: str, *stages: dict[str, Any], line: int, over: str | None = None) -> None:
        for stage in stages:
            stage["changes"] = [
                each | {"value": self._indexed(each["value"], len(each["member"]))} for each in stage["changes"]
            ]
            if "duration" in stage:
                stage["duration"] = self._indexed(stage["duration"], self._rows(over))
        self.data["disturbances"].append({"name": name, "over": over, "line": line, "stages": list(stages)})

    def _rows(self, over: str | None) -> int:
        return 1 if over is None else len(self.data["sets"][over])

    def _indexed(self, operand: Any, rows: int) -> Any:
        """The tree with an index for each row in each reference, or None where that is the whole quantity in order."""
        match tree := _tree(operand):
            case ["ref" | "der" | "steady" as kind, name, index]:
                whole = list(range(self._sizes[name]))
                if index is None:
                    index = 0 if len(whole) == 1 else whole
                index = [index] * rows if isinstance(index, int) else list(index)
                return [kind, name, None if index == whole else index]
            case ["sum", body, owner, size]:
                return ["sum", self._indexed(body, len(owner)), owner, size]
            case [operation, *operands] if operation != "table":
                return [operation, *[self._indexed(each, rows) for each in operands]]
        return tree


def recorded(
    define: Callable[[Recorder], None], sets: Mapping[str, Sequence[str]], structure: Mapping[str, Any]
) -> dict[str, Any]:
    """The data of the model that `define` states. `structure` is what the compiler has derived from its equations."""
    define(recorder := Recorder(sets))
    return recorder.data | dict(structure)
