"""A model's data, in the form that docs/proofs.md specifies, as vectors of expressions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dae2sco.kernel.graph import ZERO, Graph, Nodes
from dae2sco.kernel.mass import solved_for
from dae2sco.kernel.operations import WRITTEN

UNDISTURBED = "(undisturbed)"
Statement = Mapping[str, Any]
_KINDS = {"const", "let", "param", "uncertain", "decision", "state", "algebraic", "input"}


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


@dataclass(frozen=True)
class Stage:
    """A jump of the states to `values`; or, if it has a `duration`, inputs that have those values for so long."""

    values: Nodes
    duration: int | None = None


@dataclass(frozen=True)
class Disturbance:
    """One disturbance, and the inputs that hold `after` it. Time does not begin for one that is not `disturbed`."""

    name: str
    stages: Sequence[Stage]
    after: Nodes
    disturbed: bool = True


class Model:
    """`state` has the states and then the algebraic variables, and `steady` their values at the operating point.

    `point` has the decisions and then `steady`. The last of the `params` are `uncertain`. Both together are `held`.
    `shifts` has a column for each direction in which the variables are said to move without changing an equation. It
    is 1 at its own entry of `anchors`, and 0 at the others. Those that are `unrestored` must come to rest.
    """

    def __init__(self, data: Mapping[str, Any]) -> None:
        self.data, self.graph, self._decimals = data, Graph(), dict[float, int]()
        _require(all(item["kind"] in _KINDS for item in data["quantities"]), "a quantity is of an unknown kind")
        self._columns: dict[tuple[str, str], Nodes] = {}
        (self.time,), self._pi = self.graph.symbols(1), self.graph.between(math.pi, math.nextafter(math.pi, 4))
        self.state, self.steady = (self._declared(word, "state", "algebraic") for word in ("ref", "steady"))
        self.derivatives, self.inputs = self._declared("der", "state"), self._declared("ref", "input")
        self.point, params = self._declared("ref", "decision") + self.steady, self._declared("ref", "param")
        self.uncertain = self._declared("ref", "uncertain")
        self.params, self.held = params + self.uncertain, self.point + params + self.uncertain
        self.size, self.states, self.decisions = (
            len(self.state),
            len(self.derivatives),
            len(self.point) - len(self.state),
        )
        for item in (item for item in data["quantities"] if item["kind"] in ("const", "let")):
            self._define("ref", item, self.column(item["value"], self.count(item)))
        self.nominal = [node for item in self.of_kind("input") for node in self.column(item["value"], self.count(item))]
        amounts = ([Fraction(*map(int, text.split("/"))) for text in each["amounts"]] for each in data["shifts"])
        self.directions = [dict(zip(each["positions"], next(amounts), strict=True)) for each in data["shifts"]]
        self.anchors = tuple(shift["anchor"] for shift in data["shifts"])
        self.unrestored = [number for number, shift in enumerate(data["shifts"]) if not shift["relative"]]
        self.shifts = np.zeros((self.size, len(self.anchors)))
        for number, direction in enumerate(self.directions):
            self.shifts[self.positions(list(direction), self.size), number] = list(map(float, direction.values()))
        anchored = [[each.get(k, 0) for k in self.positions(self.anchors, self.states)] for each in self.directions]
        _require(anchored == np.eye(len(anchored)).tolist(), "a shift must be 1 at its anchor, and 0 at the others")

    def of_kind(self, *kinds: str) -> list[Statement]:
        return [item for kind in kinds for item in self.data["quantities"] if item["kind"] == kind]

    def count(self, item: Statement) -> int:
        return 1 if item["over"] is None else len(self.data["sets"][item["over"]])

    def labels(self, items: Iterable[Statement]) -> list[str]:
        """The name of each row of these statements."""
        sets = self.data["sets"]
        return [
            item["name"] + key
            for item in items
            for key in ([""] if item["over"] is None else (f"[{each}]" for each in sets[item["over"]]))
        ]

    def state_label(self, position: int) -> str:
        return self.labels(self.of_kind("state", "algebraic"))[position]

    @staticmethod
    def positions(numbers: Sequence[int], size: int) -> list[int]:
        _require(all(type(number) is int and 0 <= number < size for number in numbers), "a position is out of range")
        return list(numbers)

    def _define(self, word: str, item: Statement, column: Nodes) -> Nodes:
        _require(self._columns.setdefault((word, item["name"]), column) is column, f"{item['name']} is declared twice")
        return column

    def _declared(self, word: str, *kinds: str) -> Nodes:
        return [
            node
            for item in self.of_kind(*kinds)
            for node in self._define(word, item, self.graph.symbols(self.count(item)))
        ]

    def column(self, tree: Any, size: int) -> Nodes:
        """The rows of an expression."""
        match tree:
            case int() | float():
                if tree not in self._decimals or abs(tree) > 2**53:
                    self._decimals[tree] = self.graph.number(Fraction(repr(tree)))
                nodes = [self._decimals[tree]] * size
            case ["pi" | "time" as name]:
                nodes = [self._pi if name == "pi" else self.time] * size
            case ["table", list(entries)]:
                nodes = [self.column(entry, 1)[0] for entry in entries]
            case ["ref" | "steady" | "der" as word, str(name), index]:
                whole = self._columns[word, name]
                nodes = whole if index is None else [whole[row] for row in self.positions(index, len(whole))]
            case ["sum", body, list(owners), int(count)] if count in (1, size):
                terms: list[Nodes] = [[] for _ in range(count)]
                for owner, term in zip(self.positions(owners, count), self.column(body, len(owners)), strict=True):
                    terms[owner].append(term)
                nodes = list(map(self.graph.total, terms))
            case [str(name), *operands] if len(operands) == len(WRITTEN["mul" if name == "div" else name].slopes):
                nodes = [
                    self.graph(name, *row) for row in zip(*(self.column(each, size) for each in operands), strict=True)
                ]
            case _:
                raise ValueError("an expression is malformed")
        _require(len(nodes) in (1, size), "an expression has the wrong number of rows")
        return nodes * size if len(nodes) == 1 else nodes

    def sides(self, item: Statement) -> list[Nodes]:
        _require(2 <= len(item["sides"]) <= (2 if item.get("equal") else 3), "a relation has too many or too few sides")
        return [self.column(side, self.count(item)) for side in item["sides"]]

    def bounds(self, part: str, *kinds: str) -> list[int | None]:
        """The "lower" or "upper" bound, or the "guess", of each variable that has one."""
        return [
            node
            for item in self.of_kind(*kinds)
            for node in (self.column(item[part], self.count(item)) if part in item else [None] * self.count(item))
        ]

    def inequalities(self, items: Iterable[Statement]) -> tuple[Nodes, Nodes, list[str]]:
        """The lesser side of each, the greater side, and its name."""
        pairs = [(item, *pair) for item in items for pair in pairwise(self.sides(item))]
        lows, highs = [node for _, low, _ in pairs for node in low], [node for *_, high in pairs for node in high]
        return lows, highs, self.labels(item for item, *_ in pairs)

    @cached_property
    def always(self) -> tuple[Nodes, list[str]]:
        """The margins of the `always` constraints, and their names."""
        lows, highs, labels = self.inequalities(self.data["always"])
        return [self.graph("sub", high, low) for low, high in zip(lows, highs, strict=True)], labels

    @cached_property
    def rates(self) -> Nodes:
        """The states' derivatives, from the equations that are `solved` for them, and the residuals of the others."""
        graph, sides = self.graph, (self.sides(item) for item in self.data["equations"])
        residuals = [graph("sub", *row) for lhs, rhs in sides for row in zip(lhs, rhs, strict=True)]
        _require(len(residuals) == self.size, "there must be as many equations as states and algebraic variables")
        solved = np.isin(np.arange(self.size), self.data["solved"])
        rates = solved_for(graph, [residuals[row] for row in np.flatnonzero(solved)], self.derivatives)
        return rates + graph.rebuilt(
            [residuals[row] for row in np.flatnonzero(~solved)], dict(zip(self.derivatives, rates, strict=True))
        )

    @cached_property
    def members(self) -> dict[str, tuple[Statement, int]]:
        """Each disturbance's family and row. The operating point itself must be stable too, if none ends there."""
        families = self.data["disturbances"]
        found = {name: (item, row) for item in families for row, name in enumerate(self.labels([item]))}
        _require(len({*found, UNDISTURBED}) > sum(map(self.count, families)), "two disturbances have one name")
        endings = ([stage for stage in item["stages"] if stage["kind"] == "after"] for item in families)
        lasting = [{row for stage in end for each in stage["changes"] for row in each["member"]} for end in endings]
        returns = any(not rows >= set(range(self.count(item))) for item, rows in zip(families, lasting, strict=True))
        return found if returns else found | {UNDISTURBED: ({"stages": []}, 0)}

    def event(self, name: str) -> Disturbance:
        (family, member), stages, after = self.members[name], list[Stage](), self.nominal
        for stage in family["stages"]:
            symbols, kind = self.state[: self.states] if stage["kind"] == "jump" else self.inputs, stage["kind"]
            values, last = list(symbols if kind == "jump" else self.nominal), stage is family["stages"][-1]
            _require(kind in ("jump", "during") or (kind == "after" and last), "a stage is unknown or out of order")
            for change in stage["changes"]:
                target = self._columns["ref", change["target"]]
                owners = self.positions(change["member"], self.count(family))
                rows = self.positions(change["position"], len(target))
                for owner, row, value in zip(owners, rows, self._cached(change["value"], len(owners)), strict=True):
                    if owner == member:
                        values[symbols.index(target[row])] = value
            if kind == "after":
                after = values
            else:
                duration = None if kind == "jump" else self._cached(stage["duration"], self.count(family))[member]
                stages.append(Stage(values, duration))
        return Disturbance(name, stages, after, name != UNDISTURBED)

    def _cached(self, tree: Any, size: int) -> Nodes:
        """A family's expressions serve for each of its members."""
        if (key := (str(id(tree)), str(size))) not in self._columns:
            self._columns[key] = self.column(tree, size)
        return self._columns[key]

    def resized(self, event: Disturbance, durations: Sequence[float] | None, reach: float) -> Disturbance:
        """Another disturbance, whose stages last for `durations` and whose jumps `reach` so many times as far."""
        graph, stages, factor = self.graph, list(event.stages), self.graph.number(Fraction(reach))
        for number, stage in enumerate(stages):
            if stage.duration is None and reach != 1:
                moves = (graph("sub", new, old) for new, old in zip(stage.values, self.state, strict=False))
                stages[number] = Stage(
                    [
                        graph("add", old, graph("mul", factor, move))
                        for move, old in zip(moves, self.state, strict=False)
                    ]
                )
            elif stage.duration is not None and durations is not None:
                stages[number] = Stage(stage.values, graph.number(Fraction(durations[number])))
        return replace(event, name=f"{event.name}, resized", stages=stages)

    def at_rest(self, outputs: Nodes) -> Nodes:
        """Expressions at the operating point, under nominal inputs."""
        values = self.steady + self.nominal + [ZERO] * self.states
        return self.graph.rebuilt(outputs, dict(zip(self.state + self.inputs + self.derivatives, values, strict=True)))
