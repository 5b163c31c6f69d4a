"""Bounds on the inverse of a positive definite matrix, and on its quadratic forms, rounding included."""

import numpy as np

from dae2sco.kernel.definite import ROUNDING, is_definite
from dae2sco.kernel.intervals import Array


def inverse_bound(matrix: Array, error: Array | float = 0.0) -> Array | None:
    """An S ≥ P⁻¹ for every P within `error` of the matrix, shown by [[P, I], [I, S]] being definite; or None."""
    if not is_definite(matrix, error):
        return None
    size, sizes = len(matrix), np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    inverse, unit, none = np.linalg.inv(matrix / sizes) / sizes, np.eye(size), np.zeros((size, size))
    for spare in (1e-10, 1e-7, 1e-4, 1e-1):
        bound = (inverse + inverse.T) / 2 * (1 + spare) + 1e-3 * spare * np.diag(np.diag(inverse))
        if is_definite(np.block([[matrix, unit], [unit, bound]]), np.block([[error + none, none], [none, none]])):
            return bound
    return None


def quadratic_forms(matrix: Array, rows: Array) -> Array:
    """An upper bound of d'Sd for each row d, which also covers a rounding error in the row."""
    sizes = ((np.abs(rows) @ np.abs(matrix)) * np.abs(rows)).sum(axis=1)
    return ((rows @ matrix) * rows).sum(axis=1) + ROUNDING * (len(matrix) + 4) * sizes
