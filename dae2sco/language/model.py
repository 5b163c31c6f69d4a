"""What a `.dae` file and its data say, checked and resolved to positions.

Each expression is read over the rows of its statement's `domain`: see `expressions`. It holds only `Add`, `Mul`,
`Pow`, rationals, `pi`, `E`, the language's functions and the atoms; infinity stands only as a whole bound.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dae2sco.errors import Location
from dae2sco.language import limits
from dae2sco.language.expressions import Expr, Positions, Ref, gather, replace_references, unguarded

Member = tuple[int | str, ...]
Kind = Literal["const", "param", "decision", "state", "algebraic", "input", "let"]


@dataclass(frozen=True, eq=False)
class Domain:
    """The rows of a declaration or a statement. `name` is the set's, where the rows are exactly one set."""

    members: tuple[Member, ...]
    name: str = ""

    def __len__(self) -> int:
        return len(self.members)

    @property
    def indexed(self) -> bool:
        return self.members != ((),)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """Members as data files and results spell them: "3" or "1,2"; "" for a scalar."""
        return tuple(",".join(map(str, member)) for member in self.members)

    def label(self, name: str, row: int) -> str:
        """`name[1,2]`, or `name` for a scalar."""
        return f"{name}[{self.keys[row]}]" if self.indexed else name


@dataclass(frozen=True, eq=False)
class Declaration:
    """A named quantity.

    `definition` is a let's expression, an input's nominal value (of consts, params and decisions), or a const's exact
    value: a rational, a `Table`, or else an expression of earlier consts. `values` are a param's defaults, or a const's
    value rounded to doubles, which no proof may read.

    `lower`, `upper` and `guess` hold consts and params; a param's range, consts.
    An `uncertain` value counts as a param everywhere but in the solver. Its `values` are the middle of its range.
    """

    name: str
    kind: Kind
    domain: Domain
    location: Location
    description: str = ""
    values: NDArray[np.float64] | None = None
    definition: Expr | None = None
    lower: Expr | None = None
    upper: Expr | None = None
    guess: Expr | None = None
    uncertain: bool = False
    length: float = 0  # about how many operations a const takes, with the consts in it written out; 0 if it is rational

    @property
    def is_number(self) -> bool:
        """Whether exact algebra writes this const out. It treats a longer one as an unknown, like a param."""
        return self.kind == "const" and self.length <= limits.WRITTEN_OUT

    @property
    def keyword(self) -> str:
        return "uncertain" if self.uncertain else self.kind


@dataclass(frozen=True, eq=False)
class Equation:
    """`lhs = rhs`, linear in the derivatives. `label` is the user's, or "line N"."""

    label: str
    domain: Domain
    lhs: Expr
    rhs: Expr
    location: Location

    @property
    def residual(self) -> Expr:
        return self.lhs - self.rhs


@dataclass(frozen=True, eq=False)
class Constraint:
    """`sides[0] <= sides[1] <= …` with two or three finite sides, or two sides that are `equal`.

    A `timed` one holds `TIME`, in terms that are added to those with a state, an algebraic variable or an input.
    """

    label: str
    domain: Domain
    sides: tuple[Expr, ...]
    location: Location
    equal: bool = False
    timed: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    maximize: bool
    expression: Expr
    location: Location


@dataclass(frozen=True, eq=False)
class Assignment:
    """In member `member[k]` of its disturbance, element `position[k]` of `target` becomes row k of `value`."""

    target: str
    member: Positions
    position: Positions
    value: Expr
    location: Location


@dataclass(frozen=True, eq=False)
class StageLine:
    """One line of a disturbance.

    A `jump` assigns states, all at once, from the values just before it. `during` and `after` assign inputs, from
    consts, params, decisions and steady values; an input that the line leaves out is nominal. Only `during` has a
    `duration`, over the disturbance's members, and may use `TIME`, which counts from the disturbance's start.
    """

    kind: Literal["jump", "during", "after"]
    assignments: tuple[Assignment, ...]
    location: Location
    duration: Expr | None = None


@dataclass(frozen=True, eq=False)
class Disturbance:
    """A family of disturbances, one for each member. Stages are in order of time; at most the last is `after`."""

    name: str
    domain: Domain
    stages: tuple[StageLine, ...]
    location: Location
    description: str = ""


@dataclass(frozen=True, eq=False)
class Sources:
    """All that is needed to read the model again without its files; plain JSON values.

    `data` has each set and value that a data file or an override supplied, after those were merged.
    """

    filename: str
    text: str
    data: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Model:
    """`declarations` are in an order where each follows those it uses, and otherwise as written."""

    name: str
    sources: Sources
    sets: Mapping[str, Domain]
    declarations: Mapping[str, Declaration]
    equations: tuple[Equation, ...]
    objective: Objective | None
    constraints: tuple[Constraint, ...]
    always: tuple[Constraint, ...]  # the timed ones last
    disturbances: tuple[Disturbance, ...]
    settings: Mapping[str, Any]  # the certificate block's options
    region: tuple[Constraint, ...]
    lyapunov: Objective | None = None  # `lyapunov = EXPR`, with its place
    time_unit: str = "s"
    caveats: tuple[str, ...] = ()
    final: tuple[Constraint, ...] = ()  # the `finally` constraints
    relative: tuple[Ref, ...] = ()  # the states of which only the differences matter

    def of_kind(self, *kinds: Kind) -> list[Declaration]:
        """The declarations of these kinds, kind by kind."""
        return [item for kind in kinds for item in self.declarations.values() if item.kind == kind]

    @property
    def params(self) -> list[Declaration]:
        """The params that a caller can set, which excludes the uncertain values."""
        return [item for item in self.of_kind("param") if not item.uncertain]

    @property
    def uncertain(self) -> list[Declaration]:
        return [item for item in self.of_kind("param") if item.uncertain]

    @property
    def is_ranged(self) -> bool:
        """Whether some uncertain value still has a range, and has not been fixed with `--set`."""
        return any(item.lower != item.upper for item in self.uncertain)

    def size(self, *kinds: Kind) -> int:
        return sum(len(item.domain) for item in self.of_kind(*kinds))

    @cached_property
    def offsets(self) -> dict[str, int]:
        """Where each variable starts in the vector of all states followed by all algebraic variables."""
        moving = self.of_kind("state", "algebraic")
        starts = np.cumsum([0] + [len(item.domain) for item in moving])
        return {item.name: int(start) for item, start in zip(moving, starts, strict=False)}

    def inline(self, expr: Expr) -> Expr:
        """`expr` with every let written out. The result equals `expr` wherever `expr` is defined."""
        if expr not in self._written_out:
            self._written_out[expr] = unguarded(self.guarded(expr))
        return self._written_out[expr]

    def guarded(self, expr: Expr) -> Expr:
        """`expr` with every let written out, keeping the `defined` terms that stand for what has cancelled."""

        def expanded(ref: Ref) -> Expr:
            if (item := self.declarations[ref.target]).kind != "let":
                return ref
            if item.name not in self._written_out:
                self._written_out[item.name] = self.guarded(item.definition)
            return gather(self._written_out[item.name], ref.index)

        return replace_references(expr, expanded)

    @cached_property
    def _written_out(self) -> dict[Expr | str, Expr]:
        """The results so far of `inline` by expression, and of `guarded` by the name of a let."""
        return {}
