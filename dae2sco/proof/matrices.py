"""Matrices of exact rationals, and proof that one is positive definite."""

from collections.abc import Sequence
from fractions import Fraction

from flint import fmpq, fmpq_mat

from dae2sco.language.expressions import exact

Stored = str | int | float  # a rational as text, or a number that stands for its shortest decimal


def stored_number(value: Stored) -> fmpq:
    """The rational that a certificate's number stands for."""
    if isinstance(value, str):
        numerator, _, denominator = value.partition("/")
        return fmpq(int(numerator), int(denominator or 1))
    number: Fraction = exact(value)
    return fmpq(number.numerator, number.denominator)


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


def is_positive_definite(matrix: fmpq_mat) -> bool:
    """Whether a matrix is symmetric with positive pivots in Gaussian elimination (Sylvester's criterion)."""
    if matrix != matrix.transpose():
        return False
    rows = matrix.tolist()
    while rows:
        (pivot, *top), *rest = rows
        if pivot <= 0:
            return False
        rows = [[entry - first / pivot * above for entry, above in zip(row, top, strict=True)] for first, *row in rest]
    return True
