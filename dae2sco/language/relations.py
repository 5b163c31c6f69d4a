"""Sets and loop rows as arrays, and the joins between them.

Each part of a member is coded as one float: an integer as itself, a label as a number above all integers, and any
other rational as a number below them. Filters can then compare members with consts, and join on either, in the
same way.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dae2sco.language import limits
from dae2sco.language.constants import Numbers
from dae2sco.language.expressions import Positions, join
from dae2sco.language.model import Domain, Member
from dae2sco.language.syntax import Node

Codes = NDArray[np.float64]  # one row a member, one column a part
FIRST_LABEL = 2**52
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def canonical(label: str) -> int | str:
    """The label "3" is the integer 3, as the two have the same key."""
    return int(label) if _INTEGER.fullmatch(label) else label


class Labels:
    """The codes of a model's quoted labels, and of the numbers that cannot be members."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._numbers: dict[str, int] = {}
        self._texts: dict[float, str] = {}

    def code(self, part: int | str) -> int:
        if isinstance(part, int):
            return part
        if part not in self._codes:
            self._codes[part] = FIRST_LABEL + len(self._codes)
            self._texts[self._codes[part]] = part
        return self._codes[part]

    def of_numbers(self, numbers: Numbers) -> Codes:
        """A column of codes that are equal exactly where these rationals are."""
        codes = numbers.doubles.copy()
        others = (codes != np.rint(codes)) | (np.abs(codes) > limits.INDEX)
        if numbers.computed is not None:
            others |= np.fromiter((entry.q != 1 for entry in numbers.computed), bool)
        for row in np.flatnonzero(others):
            code = self._numbers.setdefault(str(numbers.exact[row]), -FIRST_LABEL - len(self._numbers))
            self._texts[code], codes[row] = f"{codes[row]:.15g}", code
        return codes[:, None]

    def encode(self, members: Iterable[Member]) -> Codes:
        rows = [[self.code(part) for part in member] for member in members]
        return np.array(rows, dtype=float) if rows else np.empty((0, 0))

    def decode(self, codes: Codes) -> tuple[Member, ...]:
        if not codes.shape[1]:
            return ((),) * len(codes)
        columns = [[self._texts.get(code, code) for code in column] for column in codes.T.astype(np.int64).tolist()]
        return tuple(zip(*columns, strict=True))

    def key(self, member: Codes) -> str:
        """One row of codes, for a message. It need not be a valid member."""
        return ",".join(self._texts.get(code, f"{code:.15g}") for code in member.tolist())


@dataclass(frozen=True, eq=False)
class Relation:
    """An ordered set. An empty one may have no columns, if nothing says how many parts its members would have."""

    codes: Codes
    labels: Labels
    name: str = ""
    shape: tuple[int, ...] = ()  # the sizes of the factors, for a product

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def arity(self) -> int:
        return self.codes.shape[1]

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.labels.decode(self.codes), self.name)

    @cached_property
    def _positions(self) -> dict[tuple[float, ...], int]:
        return {tuple(member): row for row, member in enumerate(self.codes.tolist())}

    def find(self, members: Codes) -> Positions:
        """The position of each member, or -1."""
        if not len(self) or not len(members):
            return np.full(len(members), -1)
        if len(members) < 16 and len(self) < 100_000:
            return np.array([self._positions.get(tuple(member), -1) for member in members.tolist()])
        wanted, own, count = _numbered(members, self.codes)
        positions = np.full(count, -1)
        positions[own] = np.arange(len(self))
        return positions[wanted]


@dataclass(frozen=True, eq=False)
class Bindings:
    """What each index is in each row. Row k came from row `parent[k]` of the rows around the loops."""

    parent: Positions = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    indices: Mapping[str, Codes] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.parent)

    def take(self, rows: Positions) -> "Bindings":
        return Bindings(self.parent[rows], {name: codes[rows] for name, codes in self.indices.items()})

    def restart(self) -> "Bindings":
        """The same rows, as their own parents."""
        return Bindings(np.arange(len(self)), self.indices)

    @property
    def codes(self) -> Codes:
        return np.hstack([np.empty((len(self), 0)), *self.indices.values()])


def _numbered(left: Codes, right: Codes) -> tuple[Positions, Positions, int]:
    """A number for each row of both arrays, such that equal rows have equal numbers; and how many numbers there are."""
    numbers = np.zeros(len(left) + len(right), dtype=np.int64)
    for position, column in enumerate(np.vstack([left, right]).T):
        distinct, inverse = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + inverse, return_inverse=True)[1] if position else inverse
    return numbers[: len(left)], numbers[len(left) :], int(numbers.max(initial=0)) + 1


def matches(left: Codes, right: Codes, node: Node) -> tuple[Positions, Positions]:
    """All pairs of equal rows, ordered by the left one. With no columns, that is every pair."""
    if not len(left) or not len(right):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    outer, inner, count = _numbered(left, right)
    check_rows(int(np.bincount(inner, minlength=count)[outer].sum()), node)
    second, first = join(inner, count, outer)
    return first, second


def first_occurrences(codes: Codes) -> Positions:
    """The rows that repeat no earlier one."""
    return np.sort(np.unique(_numbered(codes, codes[:0])[0], return_index=True)[1])


def first_repeat(codes: Codes) -> int | None:
    """The first row that repeats an earlier one."""
    repeated = np.ones(len(codes), dtype=bool)
    repeated[first_occurrences(codes)] = False
    return int(repeated.argmax()) if repeated.any() else None


def check_rows(count: float, node: Node) -> None:
    if count > limits.ROWS:
        cause = f"this runs through {count:,.0f} combinations, more than the limit of {limits.ROWS:,}"
        raise node.error(cause, "loop over a set of the pairs that matter, or filter with ==")


def check_members(count: float, node: Node) -> None:
    if count > limits.MEMBERS:
        cause = f"this has {count:,.0f} members, more than the limit of {limits.MEMBERS:,}"
        raise node.error(cause, "use a smaller set, or one of just the pairs that matter")
