"""Builds a model's CasADi expressions from its data. Each indexed statement becomes one column of expressions."""

import math
import operator
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca

from dae2sco.kernel.operations import PARTIAL
from dae2sco.runtime.model.importing import NUDGE
from dae2sco.runtime.model.numeric import SX, flat, opaque_one, rows_of, stacked, take, total

_ARITHMETIC: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
_LIMITERS = ("fabs", "fmin", "fmax")
_LEAVES = ("ref", "der", "steady", "table", "time", "pi")


@dataclass(frozen=True)
class Statement:
    """What a group of rows is called, and where it was written. Without `keys`, its `size` rows share the name."""

    name: str
    keys: Sequence[str] | None
    line: int
    size: int = 1

    def __len__(self) -> int:
        return self.size if self.keys is None else len(self.keys)

    def label(self, row: int) -> str:
        return self.name if self.keys is None else f"{self.name}[{self.keys[row]}]"


@dataclass(frozen=True)
class Declared:
    """A declared name. `value` is a param's default, or an input's nominal value."""

    kind: str
    statement: Statement
    symbol: SX
    description: str = ""
    value: SX = None
    lower: SX = None
    upper: SX = None
    guess: SX = None


@dataclass(frozen=True)
class Comparison:
    """Rows of `sides[0] <= sides[1] <= …`, or of two sides that are equal."""

    statement: Statement
    sides: tuple[SX, ...]
    equal: bool = False


@dataclass(frozen=True)
class Change:
    """In disturbance `member[k]` of a family, element `position[k]` of `target` becomes `value[k]`."""

    target: str
    member: Sequence[int]
    position: Sequence[int]
    value: SX | float


@dataclass(frozen=True)
class Phase:
    """A line of a disturbance: "jump", "during" or "after"."""

    kind: str
    changes: Sequence[Change]
    line: int
    duration: SX | float


class Builder:
    """A model's quantities, equations, constraints and disturbances as CasADi expressions.

    `rates` has the symbol of each state's time derivative, and `resting` that of each variable's steady value.
    """

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._sets, self.time_unit, self.caveats = data["sets"], data["time_unit"], data["caveats"]
        self.time, self._one = ca.SX.sym("t"), 1
        self._irrational = [q for q in data["quantities"] if q["kind"] == "const" and not _is_rational(q["value"])]
        self.quantities: dict[str, Declared] = {}
        self.rates: dict[str, SX] = {}
        self.resting: dict[str, SX] = {}
        self._dividing_lets, self._limited_lets = set[str](), set[str]()
        for item in data["quantities"]:
            self._declare(item)
        self.equations, self.constraints, self.paths, self.finals = (
            [self._comparison(item) for item in data[part]]
            for part in ("equations", "constraints", "always", "finally")
        )
        goal = data["objective"] or {"maximize": False, "value": 0, "line": 0}
        self.goal = Comparison(Statement("objective", None, goal["line"]), (rows_of(self._value(goal["value"]), 1),))
        self.sense = -1.0 if goal["maximize"] else 1.0
        self.families = [
            (self._statement(item), list(map(self._phase, item["stages"]))) for item in data["disturbances"]
        ]

    def of_kind(self, *kinds: str) -> list[Declared]:
        return [item for kind in kinds for item in self.quantities.values() if item.kind == kind]

    def column(self, *kinds: str, part: str = "symbol") -> SX:
        """One attribute of all quantities of these kinds, as one column."""
        return stacked([getattr(item, part) for item in self.of_kind(*kinds)])

    def slices(self, *kinds: str) -> dict[str, slice]:
        """Where each name lies in `column(*kinds)`."""
        places, start = {}, 0
        for item in self.of_kind(*kinds):
            places[item.statement.name] = slice(start, start + len(item.statement))
            start += len(item.statement)
        return places

    def unfolded_consts(self, one: SX) -> dict[str, SX]:
        """Each const that is not rational, with every number in it times `one`, an expression that is 1.

        CasADi then does no arithmetic among them in floating point, so intervals see whatever cancels.
        """
        twin = copy(self)
        twin.quantities, twin._one = dict(self.quantities), one
        for item in self._irrational:
            twin._declare(item)
        return {item["name"]: twin.quantities[item["name"]].symbol for item in self._irrational}

    def _statement(self, item: Mapping[str, Any]) -> Statement:
        return Statement(item["name"], None if item["over"] is None else self._sets[item["over"]], item["line"])

    def _declare(self, item: Mapping[str, Any]) -> None:
        name, kind, statement = item["name"], item["kind"], self._statement(item)
        given = {part: self._value(item[part]) for part in ("value", "lower", "upper", "guess") if part in item}
        size = len(statement)
        if kind in ("const", "let"):
            symbol, parts = rows_of(given["value"], size), {}
        else:
            symbol, parts = ca.SX.sym(name, size), {"lower": -math.inf, "upper": math.inf, "guess": math.nan} | given
        columns = {part: rows_of(value, size) for part, value in parts.items()}
        self.quantities[name] = Declared(kind, statement, symbol, item["description"], **columns)
        if kind in ("state", "algebraic"):
            self.resting[name] = ca.SX.sym(name, size)
        if kind == "state":
            self.rates[name] = ca.SX.sym(f"der_{name}", size)
        if kind == "let" and self._divides(item["value"]):
            self._dividing_lets.add(name)
        if kind == "let" and self._is_limited(item["value"]):
            self._limited_lets.add(name)

    def _comparison(self, item: Mapping[str, Any]) -> Comparison:
        statement = self._statement(item)
        sides = tuple(rows_of(self._value(side), len(statement)) for side in item["sides"])
        return Comparison(statement, sides, item["equal"])

    def _phase(self, stage: Mapping[str, Any]) -> Phase:
        changes = [Change(**change | {"value": self._value(change["value"])}) for change in stage["changes"]]
        return Phase(stage["kind"], changes, stage["line"], self._value(stage.get("duration", 0.0)))

    def _value(self, tree: Any) -> SX:
        """A column with an entry for each row of the statement, or one entry that stands for all rows."""
        if not isinstance(tree, list):
            return tree * self._one
        match tree:
            case ["ref", name, index]:
                return _picked(self.quantities[name].symbol, index)
            case ["neg", ["mul" | "div" as name, first, second]]:  # a numeric factor takes the sign at no cost
                return self._value([name, ["neg", first], second])
            case [name, *operands] if name in _ARITHMETIC:
                return _ARITHMETIC[name](*map(self._value, operands))
            case ["der" | "steady" as kind, name, index]:
                return _picked((self.rates if kind == "der" else self.resting)[name], index)
            case ["time"]:
                return self.time
            case ["pi"]:
                return math.pi * self._one
            case ["table", entries]:
                return (
                    ca.DM([each[1] / each[2] if isinstance(each, list) else float(each) for each in entries])
                    * self._one
                )
            case ["sum", body, owner, size]:
                return total(self._value(body), owner, size)
            case ["div", above, below]:
                return self._value(above) / self._base(below)
            case ["defined", cancelled]:  # zero where the term is defined, in a form that is not taken for linear
                term = self._value(cancelled)
                return (opaque_one(term) - 1) * term
            case ["pow", base, exponent]:
                is_partial, below = not self._is_whole(exponent), self._base(base)
                below = below + NUDGE if is_partial and self._is_limited(base) else below
                value = ca.power(below, self._value(exponent) if isinstance(exponent, list) else exponent)
            case ["hypot", *_]:
                value, is_partial = magnitude(*map(self._value, _legs(tree))), True
            case ["sqrt", radicand] if self._is_limited(radicand):  # a limiter may hold it at zero
                value, is_partial = ca.sqrt(self._value(radicand) + NUDGE), True
            case [name, *operands]:
                value, is_partial = getattr(ca, name)(*map(self._value, operands)), name in PARTIAL
        return _uncancellable(value) if is_partial and self._varies(tree[1] if tree[0] == "pow" else tree) else value

    def _base(self, tree: Any) -> SX:
        """A divisor, or the base of a power. CasADi would simplify 1 / (1 / x) to x, which hides the pole at zero."""
        return _uncancellable(self._value(tree)) if self._divides(tree) else self._value(tree)

    def _is_whole(self, exponent: Any) -> bool:
        match exponent:
            case ["ref", name, _] if self.quantities[name].kind == "const":
                return (const := self.quantities[name].symbol).is_constant() and not (flat(ca.evalf(const)) % 1).any()
        return not isinstance(exponent, list) and exponent % 1 == 0

    def _varies(self, tree: Any) -> bool:
        match tree:
            case ["ref", name, _]:
                return self.quantities[name].kind != "const"
            case ["der" | "steady" | "time" | "sum", *_]:
                return True
        return any(map(self._varies, _operands(tree)))

    def _divides(self, tree: Any) -> bool:
        """Whether it may divide by something that varies, other than in the argument of a function."""
        match tree:
            case ["ref", name, _]:
                return name in self._dividing_lets
            case ["div", _, below] if self._varies(below):
                return True
            case ["pow", base, exponent] if not _is_plainly_positive(exponent) and self._varies(base):
                return True
            case [name, *_] if name in (*_ARITHMETIC, "div", "pow", "sqrt", "hypot", "sum"):
                return any(map(self._divides, _operands(tree)))
        return False

    def _is_limited(self, tree: Any) -> bool:
        """Whether it holds an `abs`, a `min` or a `max`."""
        match tree:
            case ["ref", name, _]:
                return name in self._limited_lets
            case [name, *_] if name != "defined":
                return name in _LIMITERS or any(map(self._is_limited, _operands(tree)))
        return False


def _is_rational(tree: Any) -> bool:
    """Whether it is written as a number, a quotient of two, or a table of those."""
    return not isinstance(tree, list) or tree[0] == "table" or (tree[0] == "div" and list not in map(type, tree))


def _operands(tree: Any) -> list[Any]:
    if not isinstance(tree, list) or tree[0] in _LEAVES:
        return []
    return tree[1:2] if tree[0] == "sum" else tree[1:]


def _is_plainly_positive(tree: Any) -> bool:
    if isinstance(tree, list):
        return tree[0] in ("div", "mul", "pi", "sqrt") and all(map(_is_plainly_positive, tree[1:]))
    return bool(tree > 0)


def _legs(tree: Any) -> list[Any]:
    """a, b and c of hypot(hypot(a, b), c)."""
    return [*_legs(tree[1]), tree[2]] if isinstance(tree, list) and tree[0] == "hypot" else [tree]


def _picked(column: SX, index: Sequence[int] | None) -> SX:
    if index is None:
        return column
    return column[index[0]] if len(set(index)) == 1 else take(column, index)


def _uncancellable(term: SX) -> SX:
    """A term that is not defined everywhere, in a form that CasADi does not cancel against its inverse."""
    return term * opaque_one(term)


def magnitude(first: SX, *others: SX) -> SX:
    """The root of a sum of squares, in a form whose slopes are numbers even at zero."""
    return reduce(ca.hypot, others, first + NUDGE)


def changed(column: SX, slices: Mapping[str, slice], changes: Sequence[Change], member: int) -> SX:
    """`column` with one disturbance's changes made."""
    result = ca.SX(column)
    for change in changes:
        rows = [row for row, owner in enumerate(change.member) if owner == member]
        if rows:
            places = [slices[change.target].start + change.position[row] for row in rows]
            result[places] = take(rows_of(change.value, len(change.member)), rows)
    return result


def label_in(statements: Sequence[Statement], row: int) -> str:
    """The name of a row among the rows of several statements."""
    for statement in statements:
        if row < len(statement):
            return statement.label(row)
        row -= len(statement)
    raise IndexError(row)
