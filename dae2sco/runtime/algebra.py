"""Gathers, sums and conversions between CasADi and NumPy."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

SX = Any  # a column of CasADi expressions
Array = NDArray[np.float64]


def take(column: SX, rows: Sequence[int]) -> SX:
    """The given rows of a column."""
    return column[list(rows), 0] if len(rows) else ca.SX(0, 1)


def rows_of(value: SX | float, size: int) -> SX:
    """`value` as a dense column of `size` rows; a single number is repeated."""
    column = ca.densify(ca.SX(value))
    return column if column.shape == (size, 1) else ca.repmat(column, size, 1) if size else ca.SX(0, 1)


def total(terms: SX | float, owner: Sequence[int], size: int) -> SX:
    """A column of `size` sums, where term j is added to row `owner[j]`."""
    count = len(owner)
    adder = ca.DM(ca.Sparsity.triplet(size, count, list(owner), list(range(count))), 1.0)
    return ca.densify(ca.mtimes(adder, rows_of(terms, count)))


def stacked(parts: Sequence[SX]) -> SX:
    """Columns one under the other, dense."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def flat(value: Any) -> Array:
    """A CasADi matrix of numbers as a NumPy vector."""
    return np.asarray(value.full(), dtype=float).reshape(-1, order="F")
