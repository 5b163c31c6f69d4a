"""The statements of a model, as the generated code declares them one by one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import casadi as ca

from dae2sco.runtime.model.importing import NUDGE
from dae2sco.runtime.model.kernels import SX, opaque_one, rows_of, stacked, take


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


class Phase:
    """A line of a disturbance: "jump", "during" or "after"."""

    def __init__(self, kind: str, *changes: Change, line: int, duration: SX | float = 0.0) -> None:
        self.kind, self.changes, self.line, self.duration = kind, changes, line, duration


@dataclass
class Builder:
    """Collects a model's declarations, equations, constraints and disturbances."""

    sets: Mapping[str, Sequence[str]]
    quantities: dict[str, Declared] = field(default_factory=dict)
    equations: list[Comparison] = field(default_factory=list)
    constraints: list[Comparison] = field(default_factory=list)
    paths: list[Comparison] = field(default_factory=list)
    finals: list[Comparison] = field(default_factory=list)
    families: list[tuple[Statement, Sequence[Phase]]] = field(default_factory=list)
    goal: Comparison = field(default_factory=lambda: Comparison(Statement("objective", None, 0), (ca.SX(0),)))
    sense: float = 1.0
    time_unit: str = "s"
    caveats: list[str] = field(default_factory=list)
    time: SX = field(default_factory=lambda: ca.SX.sym("t"))
    rates: dict[str, SX] = field(default_factory=dict)
    resting: dict[str, SX] = field(default_factory=dict)

    def const(self, name: str, over: str | None, value: Any, description: str = "", *, line: int) -> SX:
        return self._define("const", name, over, value, description, line)

    def let(self, name: str, over: str | None, value: SX, description: str = "", *, line: int) -> SX:
        return self._define("let", name, over, value, description, line)

    def param(self, name: str, over: str | None, value: Any, description: str = "", *, line: int, **ends: Any) -> SX:
        return self._declare("param", name, over, description, line, value=value, **ends)

    def uncertain(
        self, name: str, over: str | None, value: Any, description: str = "", *, line: int, **ends: Any
    ) -> SX:
        """`value` is the middle of its range."""
        return self._declare("uncertain", name, over, description, line, value=value, **ends)

    def input(self, name: str, over: str | None, value: Any, description: str = "", *, line: int) -> SX:
        return self._declare("input", name, over, description, line, value=value)

    def decision(self, name: str, over: str | None, description: str = "", *, line: int, **ends: Any) -> SX:
        return self._declare("decision", name, over, description, line, **ends)

    def algebraic(self, name: str, over: str | None, description: str = "", *, line: int, **ends: Any) -> SX:
        symbol = self._declare("algebraic", name, over, description, line, **ends)
        self.resting[name] = ca.SX.sym(name, symbol.numel())
        return symbol

    def state(self, name: str, over: str | None, description: str = "", *, line: int, **ends: Any) -> SX:
        symbol = self._declare("state", name, over, description, line, **ends)
        self.resting[name] = ca.SX.sym(name, symbol.numel())
        self.rates[name] = ca.SX.sym(f"der_{name}", symbol.numel())
        return symbol

    def der(self, state: SX) -> SX:
        """The time derivative of a whole state."""
        return self.rates[self._name_of(state)]

    def steady(self, variable: SX) -> SX:
        """A whole state or algebraic variable at the operating point."""
        return self.resting[self._name_of(variable)]

    def defined(self, term: SX) -> SX:
        """Zero where a term that has cancelled is defined. No row that holds it passes for a linear one."""
        return (opaque_one(term) - 1) * term

    def partial(self, term: SX) -> SX:
        """A term that is not defined everywhere, in a form that CasADi does not cancel against its inverse."""
        return term * opaque_one(term)

    def root(self, radicand: SX) -> SX:
        """The root of a term that a limit may hold at zero."""
        return ca.sqrt(radicand + NUDGE)

    def magnitude(self, first: SX, *others: SX) -> SX:
        """The root of a sum of squares."""
        return reduce(ca.hypot, others, first + NUDGE)

    def time_in(self, unit: str) -> None:
        self.time_unit = unit

    def equation(self, label: str, over: str | None, lhs: SX, rhs: SX, *, line: int) -> None:
        self.equations.append(self._relation(label, over, line, (lhs, rhs), equal=True))

    def subject_to(self, label: str, over: str | None, *sides: SX, line: int, equal: bool = False) -> None:
        self.constraints.append(self._relation(label, over, line, sides, equal))

    def always(self, label: str, over: str | None, *sides: SX, line: int) -> None:
        self.paths.append(self._relation(label, over, line, sides))

    def finally_(self, label: str, over: str | None, *sides: SX, line: int) -> None:
        self.finals.append(self._relation(label, over, line, sides))

    def minimize(self, cost: SX, *, line: int) -> None:
        self.goal = self._relation("objective", None, line, (cost,))

    def maximize(self, gain: SX, *, line: int) -> None:
        self.minimize(gain, line=line)
        self.sense = -1.0

    def disturbance(self, name: str, over: str | None, *phases: Phase, line: int) -> None:
        self.families.append((self._statement(name, over, line), phases))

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

    def _name_of(self, symbol: SX) -> str:
        return next(name for name in self.resting if self.quantities[name].symbol is symbol)

    def _statement(self, name: str, over: str | None, line: int) -> Statement:
        return Statement(name, None if over is None else self.sets[over], line)

    def _relation(
        self, label: str, over: str | None, line: int, sides: Sequence[SX], equal: bool = False
    ) -> Comparison:
        statement = self._statement(label, over, line)
        return Comparison(statement, tuple(rows_of(side, len(statement)) for side in sides), equal)

    def _define(self, kind: str, name: str, over: str | None, value: Any, description: str, line: int) -> SX:
        statement = self._statement(name, over, line)
        self.quantities[name] = Declared(kind, statement, rows_of(value, len(statement)), description)
        return self.quantities[name].symbol

    def _declare(self, kind: str, name: str, over: str | None, description: str, line: int, **given: Any) -> SX:
        statement = self._statement(name, over, line)
        parts = {"lower": -ca.inf, "upper": ca.inf, "guess": float("nan")} | given
        columns = {part: rows_of(value, len(statement)) for part, value in parts.items()}
        self.quantities[name] = Declared(kind, statement, ca.SX.sym(name, len(statement)), description, **columns)
        return self.quantities[name].symbol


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
