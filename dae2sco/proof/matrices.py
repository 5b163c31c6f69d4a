"""A certificate's numbers and matrices as exact rationals, and the tests that a matrix is positive definite."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from dae2sco.errors import ProofError
from dae2sco.language.expressions import exact

Data = Mapping[str, Any]  # a part of a certificate, as JSON gives it
Range = tuple[fmpq, fmpq]
Stored = str | int | float  # a rational as text, or a number that stands for its shortest decimal
_MOST_ELIMINATED = 60  # the most rows for which exact elimination is tried, which is the size of the largest LMI


def stored_number(value: Stored) -> fmpq:
    """The rational that a certificate's number stands for."""
    if isinstance(value, str):
        numerator, _, denominator = value.partition("/")
        return fmpq(int(numerator), int(denominator or 1))
    number: Fraction = exact(value)
    return fmpq(number.numerator, number.denominator)


def stored_range(ends: Sequence[Stored]) -> Range:
    """A certificate's range, whose ends must be in order."""
    low, high = map(stored_number, ends)
    if low > high:
        raise ProofError(f"the range {list(ends)} ends before it starts")
    return low, high


def stored_matrix(rows: Sequence[Sequence[Stored]], height: int, width: int) -> fmpq_mat:
    """A certificate's matrix, which must have the given shape."""
    if len(rows) != height or any(len(row) != width for row in rows):
        raise ValueError(f"a matrix is not {height} by {width}")
    return fmpq_mat(height, width, [stored_number(entry) for row in rows for entry in row])


def diagonal(entries: Sequence[fmpq]) -> fmpq_mat:
    """The square matrix with these entries on its diagonal."""
    matrix = fmpq_mat(len(entries), len(entries))
    for k, entry in enumerate(entries):
        matrix[k, k] = entry
    return matrix


def symmetric_blocks(first: fmpq_mat, coupling: fmpq_mat, second: fmpq_mat) -> fmpq_mat:
    """The matrix [[first, coupling], [coupling', second]]."""
    upper = zip(first.tolist(), coupling.tolist(), strict=True)
    lower = zip(coupling.transpose().tolist(), second.tolist(), strict=True)
    return fmpq_mat([left + right for left, right in (*upper, *lower)])


def has_positive_pivots(entries: Sequence[Any], size: int) -> bool:
    """Sylvester's criterion for a symmetric matrix that is given row by row, in rationals or in balls.

    With balls, it shows every symmetric matrix within them to be positive definite.
    """
    rows = [list(entries[k * size : (k + 1) * size]) for k in range(size)]
    while rows:
        (pivot, *top), *rest = rows
        if not pivot > 0:
            return False
        rows = [[entry - first / pivot * above for entry, above in zip(row, top, strict=True)] for first, *row in rest]
    return True


def is_positive_definite(matrix: fmpq_mat) -> bool:
    """Whether a matrix Q is symmetric and positive definite.

    Elimination lengthens the rationals, so a quicker test comes first: CQC' is strictly diagonally dominant
    (Gershgorin's theorem). That holds for any C, so floating point may suggest one.
    """
    size = matrix.nrows()
    if matrix != matrix.transpose():
        return False
    with suppress(np.linalg.LinAlgError, OverflowError, ValueError):
        hint = np.linalg.inv(np.linalg.cholesky(np.array([float(x) for x in matrix.entries()]).reshape(size, size)))
        change = fmpq_mat(size, size, [fmpq(*float(entry).as_integer_ratio()) for entry in hint.ravel()])
        rows = (change * matrix * change.transpose()).tolist()
        if all(2 * row[k] > sum(map(abs, row)) for k, row in enumerate(rows)):
            return True
    return size <= _MOST_ELIMINATED and has_positive_pivots(matrix.entries(), size)
