"""Columns of constants, computed without rounding.

An entry is a rational number where the operations allow it. Otherwise it is a ball, a midpoint with an error bound,
which encloses the true value (F. Johansson, "Arb: efficient arbitrary-precision midpoint-radius interval arithmetic",
2017). A ball serves only to compare constants and to round them to doubles: proofs read the defining expression.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, TypeAlias

import numpy as np
from flint import arb, ctx, fmpq
from numpy.typing import NDArray

from dae2sco.language import limits

Values = NDArray[np.float64]
Positions = NDArray[np.int64]
Real: TypeAlias = fmpq | arb

_PRECISION = 256  # bits of a ball's midpoint
_MANY_ROWS = 200  # from which an operation is done only once for rows that repeat
_WHOLE = 2.0**53  # doubles add and multiply whole numbers exactly below this size
_LOCK = threading.RLock()  # python-flint has one precision for the whole process


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Sets the precision of balls, for one thread at a time, and then restores it."""
    with _LOCK, ctx.workprec(bits):
        yield


def _decimal(double: float) -> fmpq:
    return fmpq(*Decimal(repr(double)).as_integer_ratio())


def _are_whole(doubles: Values) -> bool:
    return bool(((doubles == np.rint(doubles)) & (np.abs(doubles) < _WHOLE)).all())


@dataclass(frozen=True, eq=False)
class Numbers:
    """A constant in each row. `doubles` are the `computed` values rounded once.

    Where nothing was computed, as for data, each value is the shortest decimal of its double: 0.1 is 1/10.
    """

    doubles: Values
    computed: NDArray[np.object_] | None = None

    @staticmethod
    def of(entries: Iterable[Real]) -> "Numbers":
        with precision(_PRECISION):
            computed = np.fromiter(map(_limited, entries), object)
        doubles = np.fromiter(map(_rounded, computed), float)
        whole = all(type(entry) is fmpq and entry.q == 1 for entry in computed) and _are_whole(doubles)
        return Numbers(doubles, None if whole else computed)

    def __len__(self) -> int:
        return len(self.doubles)

    def __getitem__(self, rows: Positions) -> "Numbers":
        return Numbers(self.doubles[rows], None if self.computed is None else self.computed[rows])

    @cached_property
    def exact(self) -> NDArray[np.object_]:
        """A rational or a ball in each row."""
        if self.computed is not None:
            return self.computed
        if len(self) < _MANY_ROWS:
            return np.fromiter(map(_decimal, self.doubles.tolist()), object)
        distinct, position = np.unique(self.doubles, return_inverse=True)
        return np.fromiter(map(_decimal, distinct.tolist()), object)[position]

    @cached_property
    def rational(self) -> NDArray[np.bool_]:
        """Which rows are known as rational numbers."""
        if self.computed is None:
            return np.ones(len(self), dtype=bool)
        return np.fromiter((type(entry) is fmpq for entry in self.computed), bool)

    @cached_property
    def are_whole(self) -> bool:
        return self.computed is None and _are_whole(self.doubles)

    @property
    def are_decimals(self) -> bool:
        """Whether the doubles alone give every value exactly."""
        if self.computed is None:
            return True
        return bool(self.rational.all()) and all(map(operator.eq, self.computed, map(_decimal, self.doubles.tolist())))

    def order(self, other: "Numbers") -> Values:
        """The sign of `self - other` in each row, or NaN where that is too close to call."""
        signs = (self.doubles > other.doubles).astype(float) - (self.doubles < other.doubles)
        if self.computed is None and other.computed is None:
            return signs
        rational = self.rational & other.rational
        for row in np.flatnonzero((signs == 0) | ~rational):
            a, b = self.exact[row], other.exact[row]
            if rational[row]:
                signs[row] = (a > b) - (a < b)
            elif not signs[row] or arb(a).overlaps(arb(b)):
                signs[row] = np.nan
        return signs


def _limited(entry: Real) -> Real:
    """A rational that is longer than the limit becomes a ball, and a ball of radius zero becomes a rational."""
    if type(entry) is fmpq:
        return entry if entry.height_bits() <= limits.BITS else arb(entry)
    is_short = entry.is_exact() and entry.is_finite() and (entry == 0 or 0 < abs(float(entry)) < math.inf)
    return entry.fmpq() if is_short else entry


def _rounded(entry: Real) -> float:
    if type(entry) is arb:
        return math.nan if not entry.is_finite() else 0.0 if entry.contains(0) else float(entry)
    try:
        return float(entry)
    except OverflowError:
        return math.inf if entry > 0 else -math.inf


def _power(base: Real, exponent: Real) -> Real:
    if type(exponent) is fmpq and type(base) is fmpq and (base or exponent >= 0):
        if 1 < exponent.q <= limits.BITS and base >= 0:
            root = fmpq(base.p.root(int(exponent.q)), base.q.root(int(exponent.q)))
            if root ** int(exponent.q) == base:
                base, exponent = root, fmpq(exponent.p)
        if exponent.q == 1 and abs(exponent) * max(1, base.height_bits() - 1) <= limits.BITS:
            return base ** int(exponent.p)
    if type(base) is arb and type(exponent) is fmpq and exponent >= 1 and exponent.q == 1 and base.contains(0):
        return base * abs(base).upper() ** (exponent - 1) * arb(0, 1)  # Arb gives NaN for a power of such a ball
    return arb(base) ** arb(exponent)


def _extreme(name: str, a: Real, b: Real) -> Real:
    if a <= b or b <= a:  # balls that overlap are in neither order
        return a if (a <= b) == (name == "min") else b
    return getattr(arb(a), name)(arb(b))


_OPERATIONS: dict[str, Callable[..., Real]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "negative": operator.neg,
    "fabs": abs,
    "fmin": partial(_extreme, "min"),
    "fmax": partial(_extreme, "max"),
    "pow": _power,
    "sqrt": lambda entry: _power(entry, fmpq(1, 2)),
    "defined": lambda _: fmpq(0),
}
_KEEP_WHOLE = ("add", "multiply", "negative", "fabs", "fmin", "fmax")


def apply(name: str, operands: Sequence[Numbers]) -> Numbers:
    """One operation, row by row. A row in which it is undefined has NaN as its double."""
    if len(operands) > 2:
        return reduce(lambda first, second: apply(name, (first, second)), operands)
    if len(operands[0]) > 1 and name in (*_KEEP_WHOLE, "pow") and all(operand.are_whole for operand in operands):
        with np.errstate(all="ignore"):
            doubles = getattr(np, name)(*(operand.doubles for operand in operands))
        if _are_whole(doubles) and (name != "pow" or (operands[1].doubles == 2).all()):
            return Numbers(doubles + 0.0)  # no negative zero
    operation = _OPERATIONS.get(name) or (lambda entry: getattr(arb(entry), name)())
    if len(operands[0]) < _MANY_ROWS:
        return Numbers.of(map(operation, *(operand.exact for operand in operands)))
    pairs = _keys(operands[0]) + 1j * _keys(operands[-1])
    _, first, position = np.unique(pairs, return_index=True, return_inverse=True)
    return Numbers.of(map(operation, *(operand[first].exact for operand in operands)))[position]


def _keys(column: Numbers) -> Values:
    """Rows with the same key have the same value."""
    return column.doubles if column.computed is None else np.fromiter(map(id, column.computed), float)


def combined(name: str, terms: Numbers, owner: Positions, size: int) -> Numbers:
    """Row k is the "add", "fmin" or "fmax" of the terms j with `owner[j] == k`. It is zero if there are none."""
    if name == "add" and terms.are_whole and np.abs(terms.doubles).sum() < _WHOLE:
        return Numbers(np.bincount(owner, terms.doubles, size).astype(float))
    rows: dict[int, Real] = {}
    with precision(_PRECISION):
        for row, term in zip(owner.tolist(), terms.exact, strict=True):
            rows[row] = _limited(_OPERATIONS[name](rows[row], term)) if row in rows else term
    return Numbers.of(rows.get(row, fmpq(0)) for row in range(size))


def placed(parts: Sequence[tuple[Positions, Numbers]], size: int) -> Numbers:
    """A column in which each part fills its own rows."""
    doubles, computed = np.zeros(size), np.full(size, fmpq(0), dtype=object)
    is_computed = any(part.computed is not None for _, part in parts)
    for rows, part in parts:
        doubles[rows] = part.doubles
        if is_computed:
            computed[rows] = part.exact
    return Numbers(doubles, computed if is_computed else None)


@lru_cache(maxsize=1 << 12)
def value_of(number: Any) -> Numbers:
    """One row that holds a SymPy number."""
    if number.is_Rational:
        return Numbers.of([fmpq(number.p, number.q)])
    if not number.args:
        with precision(_PRECISION):
            return Numbers.of([{"pi": arb.pi, "E": arb.const_e}.get(str(number), arb.nan)()])
    name = "add" if number.is_Add else "multiply" if number.is_Mul else type(number).__name__.lower()
    return apply(name, [value_of(part) for part in number.args])
