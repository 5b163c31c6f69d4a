"""Expressions in the user's names, row by row, with long sums and long lists cut short."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
import sympy

from dae2sco.explain.document import Formula, Line
from dae2sco.language.expressions import Der, Expr, Ref, Steady, Table, Total, atoms, exact
from dae2sco.language.model import Domain, Model
from dae2sco.language.trees import decode

MOST_ROWS = 6  # of one statement; of a longer one, only the first is shown
MOST_LINES = 30
_MOST_TERMS = 4


class Name(sympy.Symbol):
    """Element `key` of the user's `target`. Its `role` is "", "der", "steady", "rest" or "deviation"."""

    target: str
    key: str
    role: str

    def __new__(cls, target: str, key: str = "", role: str = "") -> Self:
        label = f"{target}[{key}]" if key else target
        atom = sympy.Symbol.__xnew__(cls, f"{'dev' if role == 'deviation' else role}({label})" if role else label)
        atom.target, atom.key, atom.role = target, key, role
        return atom

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.target, self.key, self.role), {}


class Omitted(sympy.Symbol):
    """The terms of a sum that are not shown."""


class Notation:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._starts = np.array(list(model.offsets.values()))

    def row(self, expr: Expr, row: int = 0, role: str = "") -> Expr:
        """One row of an expression. States and algebraic variables take the `role`, if they have none."""
        return expr.xreplace({atom: self._atom(atom, row, role) for atom in atoms(expr)})

    def _atom(self, atom: Expr, row: int, role: str) -> Expr:
        if isinstance(atom, Table):
            return atom.rational(row)
        if isinstance(atom, Total):
            terms = np.flatnonzero(atom.owner == row).tolist()
            if len(terms) <= MOST_ROWS:
                return sympy.Add(*(self.row(atom.body, k, role) for k in terms))
            shown = (self.row(atom.body, k, role) for k in terms[: _MOST_TERMS // 2])
            return sympy.Add(*shown, Omitted(f"{len(terms) - _MOST_TERMS // 2:,} more terms"))
        if not isinstance(atom, Ref):
            return atom
        item = self.model.declarations[atom.target]
        own = "der" if isinstance(atom, Der) else "steady" if isinstance(atom, Steady) else ""
        moves = item.kind in ("state", "algebraic", "let")
        return Name(item.name, item.domain.keys[atom.index[row]], own or (role if moves else ""))

    def variable(self, position: int, role: str = "") -> Expr:
        """The state or algebraic variable at a position of `Model.offsets`."""
        number = int(np.searchsorted(self._starts, position, side="right")) - 1
        return self.row(Ref(list(self.model.offsets)[number], [position - self._starts[number]]), 0, role)

    def deviations(self, positions: Sequence[int]) -> list[Expr]:
        return [self.variable(position, "deviation") for position in positions]

    def stored(self, tree: list[Any], role: str = "rest") -> Expr:
        """A certificate's scalar expression."""
        return self.row(decode(tree), 0, role)


def shown_rows(domain: Domain) -> Iterator[tuple[int, str]]:
    """The rows of a statement to write out, each with a note on those left out."""
    if len(domain) <= MOST_ROWS:
        yield from ((row, "") for row in range(len(domain)))
    else:
        yield 0, f"and {len(domain) - 1:,} more like it"


def at_most(lines: Iterable[Line], count: int, most: int = MOST_LINES) -> Iterator[Line]:
    """The first of `count` lines, and how many are left out. Those are never computed."""
    shown = count if count <= most else min(most, MOST_ROWS)
    yield from islice(lines, shown)
    if count > shown:
        yield Formula((), note=f"and {count - shown:,} more")


def number(value: Any) -> Expr:
    """A certificate's number."""
    return sympy.Rational(value if isinstance(value, str) else exact(value))


def combination(row: Sequence[Any], terms: Sequence[Expr]) -> Expr:
    return sympy.Add(*(number(entry) * term for entry, term in zip(row, terms, strict=True)))
