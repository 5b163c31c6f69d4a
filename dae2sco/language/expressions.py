"""Indexed expressions: one SymPy expression stands for every row of a statement.

An expression is read over `size` rows. Its leaves are exact numbers, `TIME` and the atoms below, each of which
holds one entry a row. A scalar statement has one row. The atoms are opaque to SymPy, so a substitution never
crosses into the rows of a sum by accident.
"""

import hashlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray

from dae2sco.kernel import operations
from dae2sco.language.constants import Numbers
from dae2sco.language.corners import CORNERS

Expr = Any  # a SymPy expression
Positions = NDArray[np.int64]

TIME = sympy.Symbol("t")
FUNCTIONS = {name: getattr(sympy, name) for name in operations.FUNCTIONS}


class defined(sympy.Function):
    """Zero where its argument is defined, and undefined elsewhere. It keeps the domain of a term that has cancelled."""


class pow(sympy.Function):
    """A power of constants that SymPy must not work out, since it would take too long: 1.0001^10000, or 24^0.777."""

    def _eval_evalf(self, prec: int) -> Expr:
        base, exponent = (part._eval_evalf(prec + 64) for part in self.args)
        return None if base is None or exponent is None else base**exponent


CALLS = FUNCTIONS | CORNERS | {"defined": defined, "pow": pow}  # all that an expression may call


def exact(number: float) -> Fraction:
    """The rational that a stored number stands for: its shortest decimal, so 0.1 is 1/10."""
    return Fraction(repr(float(number)))


def _frozen(values: ArrayLike, dtype: type) -> NDArray[Any]:
    array: NDArray[Any] = np.array(values, dtype=dtype).reshape(-1)
    array.flags.writeable = False
    return array


def _digest(array: NDArray[Any], text: str = "") -> str:
    if len(array) == 1 and not text:
        return str(array[0])
    return hashlib.sha256(array.astype(array.dtype.newbyteorder("<")).tobytes() + text.encode()).hexdigest()[:24]


class Ref(sympy.Symbol):
    """Row k is element `index[k]` of the declaration `target`."""

    target: str
    index: Positions

    def __new__(cls, target: str, index: ArrayLike = (0,)) -> Self:
        positions = _frozen(index, np.int64)
        prefix = "" if cls is Ref else f"{cls.__name__.lower()}:"
        atom = sympy.Symbol.__xnew__(cls, f"{prefix}{target}@{_digest(positions)}")
        atom.target, atom.index = target, positions
        return atom

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.target, self.index), {}


class Der(Ref):
    """The time derivative of a state."""


class Steady(Ref):
    """A state or an algebraic variable at the operating point."""


class Table(sympy.Symbol):
    """Row k is the rational `numbers.exact[k]`, as in the data of a const, or an index that is used in arithmetic."""

    numbers: Numbers

    def __new__(cls, values: Numbers | ArrayLike) -> Self:
        doubles = _frozen(values.doubles if isinstance(values, Numbers) else values, np.float64)
        computed = values.exact if isinstance(values, Numbers) and not values.are_decimals else None
        text = "" if computed is None else " ".join(map(str, computed))
        atom = sympy.Symbol.__xnew__(cls, f"table:{_digest(doubles, text)}")
        atom.numbers = Numbers(doubles, computed)
        return atom

    @property
    def values(self) -> NDArray[np.float64]:
        """The rows, rounded to doubles."""
        return self.numbers.doubles

    def rational(self, row: int) -> Expr:
        return sympy.Rational(int(self.numbers.exact[row].p), int(self.numbers.exact[row].q))

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.numbers,), {}


class Total(sympy.Symbol):
    """A sum: `body` has `len(owner)` rows of its own, and its row j is added to row `owner[j]` of `size`."""

    body: Expr
    owner: Positions
    size: int

    def __new__(cls, body: Expr, owner: ArrayLike, size: int) -> Self:
        positions = _frozen(owner, np.int64)
        atom = sympy.Symbol.__xnew__(cls, f"sum:{_digest(positions, f'{size} {sympy.srepr(body)}')}")
        atom.body, atom.owner, atom.size = sympy.sympify(body, strict=True), positions, size
        return atom

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.body, self.owner, self.size), {}


def atoms(expr: Expr) -> list[Expr]:
    """The symbols of `expr` itself, in an order that is the same in every run."""
    return sorted(expr.free_symbols, key=lambda atom: atom.name)


def leaves(expr: Expr) -> Iterator[Expr]:
    """The symbols of `expr`, with those inside each sum in place of that sum."""
    for atom in atoms(expr):
        yield from leaves(atom.body) if isinstance(atom, Total) else (atom,)


def references(expr: Expr) -> Iterator[Ref]:
    """Every `Ref`, `Der` and `Steady` in `expr`, those inside sums too."""
    return (atom for atom in leaves(expr) if isinstance(atom, Ref))


def replace_references(expr: Expr, replacement: Callable[[Ref], Expr]) -> Expr:
    """`expr` with each reference, inside sums too, replaced by an expression over the same rows."""
    new = {}
    for atom in atoms(expr):
        if isinstance(atom, Ref):
            new[atom] = replacement(atom)
        elif isinstance(atom, Total):
            new[atom] = Total(replace_references(atom.body, replacement), atom.owner, atom.size)
    return _substituted(expr, new)


def _substituted(expr: Expr, new: dict[Expr, Expr]) -> Expr:
    """`xreplace` without the replacements that change nothing, for which SymPy would still rebuild the expression."""
    changed = {old: value for old, value in new.items() if value != old}
    return expr.xreplace(changed) if changed else expr


def unguarded(expr: Expr) -> Expr:
    """`expr` without its `defined` terms, those inside sums too."""
    sums = {atom: unguarded(atom.body) for atom in expr.free_symbols if isinstance(atom, Total)}
    new = {atom: Total(body, atom.owner, atom.size) for atom, body in sums.items() if body != atom.body}
    return _substituted(expr, new | dict.fromkeys(expr.atoms(defined), sympy.S.Zero))


def join(owner: Positions, size: int, rows: Positions) -> tuple[Positions, Positions]:
    """All pairs (j, k) with `owner[j] == rows[k]`, as two arrays ordered by k."""
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner, minlength=size)
    outer = np.repeat(np.arange(len(rows)), counts[rows])
    within = np.arange(len(outer)) - (np.cumsum(counts[rows]) - counts[rows])[outer]
    return order[(np.cumsum(counts) - counts)[rows][outer] + within], outer


def gather(expr: Expr, rows: ArrayLike) -> Expr:
    """The expression whose row k is row `rows[k]` of `expr`."""
    picked = np.asarray(rows, dtype=np.int64)
    new: dict[Expr, Expr] = {}
    for atom in atoms(expr):
        if isinstance(atom, Ref):
            new[atom] = type(atom)(atom.target, atom.index[picked])
        elif isinstance(atom, Table):
            new[atom] = Table(atom.numbers[picked])
        elif isinstance(atom, Total):
            inner, outer = join(atom.owner, atom.size, picked)
            new[atom] = Total(gather(atom.body, inner), outer, len(picked)) if len(inner) else sympy.S.Zero
    return _substituted(expr, new)
