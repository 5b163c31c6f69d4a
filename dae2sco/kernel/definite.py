"""A test of positive definiteness that allows for rounding."""

import numpy as np

from dae2sco.kernel.intervals import EPSILON, TINY, Array

ROUNDING = 4 * EPSILON  # a sum of n products errs by less than this, times n and the sum of their magnitudes


def is_definite(matrix: Array, error: Array | float = 0.0) -> bool:
    """Whether every symmetric matrix within the symmetric `error` of this one is positive definite.

    The error is at most the diagonal matrix of its scaled row sums. A floating-point Cholesky factorisation that ends
    is exact for a matrix within (n + 1) ε trace in norm (Rump, Verification of positive definiteness, 2006).
    So more than both is taken off first.
    """
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix + error).all() and (diagonal > 1e-290).all()):
        return False
    roots = 2.0 ** np.round(np.log2(diagonal) / 2)
    scale = np.outer(roots, roots)
    error = error + np.abs(matrix - matrix.T)  # the factorisation reads one triangle
    shift = ROUNDING * (len(matrix) + 2) * np.sum(diagonal / roots**2) + 1.0001 * (error / scale).sum(axis=1)
    try:
        factor = np.linalg.cholesky(matrix / scale - np.diag(shift))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all())  # LAPACK may take a pivot that is NaN for a positive one


def diagonal_above(error: Array) -> Array:
    """A diagonal matrix above every symmetric matrix within `error`, by its row sums in the units of its diagonal."""
    sizes = np.sqrt(np.diag(error) + TINY)
    return np.diag(1.0001 * sizes * (np.maximum(error, error.T) / sizes).sum(axis=1))
