"""Polynomials of τ in [-1, 1], as Chebyshev coefficients. None exceeds the sum of its coefficients' magnitudes."""

from functools import cache
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from dae2sco.kernel.intervals import EPSILON, Array

DEGREE = 14
TERMS = DEGREE + 1
UP = 1 + 1e-11  # this factor makes up for the rounding of any sum of up to 10,000 terms that are not negative
SUM_ERROR = 2 * TERMS * EPSILON  # of a sum over the coefficients, as a share of their magnitudes
AT_START, AT_END, AT_MIDDLE = (np.rint(chebyshev.chebvander(tau, DEGREE)[0]) for tau in (-1, 1, 0))
# Row k is the derivative of T_k, in whole numbers.
DERIVATIVE = np.rint(np.pad(chebyshev.chebder(np.eye(TERMS)).T, ((0, 0), (0, 1))))
SLOPE_ERROR = SUM_ERROR * DERIVATIVE.sum(axis=1)  # of a derivative, for each unit of each coefficient


def cosines(multiples: np.ndarray, parts: int) -> Array:
    """cos(π · multiples / parts) for whole numbers, each within 16 ε."""
    return np.cos(np.pi * (multiples % (2 * parts)) / parts)


@cache
def transforms(points: int) -> tuple[Array, Array]:
    """The matrix from coefficients to the values at so many Chebyshev points, and its inverse."""
    forth = cosines(np.outer(2 * np.arange(points) + 1, np.arange(points)), 2 * points)
    return forth, forth.T * np.where(np.arange(points) > 0, 2, 1)[:, None] / points


@cache
def bernstein(terms: int) -> Array:
    """The matrix from Chebyshev coefficients to those in Bernstein's basis, with each entry correctly rounded.

    A polynomial is everywhere a weighted mean of the latter, and at each end it is one of them.
    """
    n = terms - 1

    def entry(j: int, k: int) -> float:
        shares = range(max(0, j + k - n), min(j, k) + 1)
        return sum((-1) ** (k - i) * comb(2 * k, 2 * i) * comb(n - k, j - i) for i in shares) / comb(n, j)

    return np.array([[entry(j, k) for k in range(terms)] for j in range(terms)])


def matrix_product(first: Array, second: Array) -> tuple[Array, Array]:
    """The product of matrix polynomials […, coefficient, row, column], and a bound of its error at any τ.

    It is taken at P points. Each value there errs by (inner + 2P + 32) ε of the product of the sums of magnitudes,
    and each of the P coefficients by twice that and 2 (P + 16) ε more.
    """
    sizes, terms = np.abs(first).sum(axis=-3) @ np.abs(second).sum(axis=-3), (first.shape[-3], second.shape[-3])
    points, inner = sum(terms) - 1, first.shape[-1]
    if 1 in terms:
        return first @ second, 2 * inner * EPSILON * sizes
    forth, back = transforms(points)
    values = mixed(forth[:, : terms[0]], first) @ mixed(forth[:, : terms[1]], second)
    return mixed(back, values), 2 * points * (inner + 3 * points + 50) * EPSILON * sizes


def mixed(weights: Array, matrices: Array) -> Array:
    """Linear combinations of the coefficients in […, coefficient, row, column]."""
    *outer, count, rows, columns = matrices.shape
    return (weights @ matrices.reshape(*outer, count, rows * columns)).reshape(*outer, len(weights), rows, columns)


def least_values(coefficients: Array) -> Array:
    """Lower bounds of polynomials, a row each. Where one is not positive at first, a finer grid is tried.

    With τ = cos φ, between two samples a polynomial is below both by at most Δφ² / 8 times Σ k² |c_k|.
    A row may go on with further polynomials, each times any number within ±1.
    """
    parts = coefficients.reshape(len(coefficients), coefficients.shape[1] // TERMS, TERMS)
    sizes, orders = np.abs(parts).sum(axis=1), np.arange(TERMS)
    rounding = 4 * SUM_ERROR * parts.shape[1] * sizes.sum(axis=1)
    least = coefficients[:, 0] - np.abs(coefficients[:, 1:]).sum(axis=1) - rounding
    unsettled = np.flatnonzero(least < 0.99 * coefficients[:, 0])
    for count in (64, 1024, 16384):
        if len(unsettled):
            values = np.tensordot(parts[unsettled], cosines(np.outer(orders, np.arange(count + 1)), count), 1)
            samples = (values[:, 0] - np.abs(values[:, 1:]).sum(axis=1)).min(axis=1)
            dip = (np.pi / count) ** 2 / 8 * UP * (sizes[unsettled] @ orders**2)
            least[unsettled] = samples - dip - rounding[unsettled]
            unsettled = unsettled[(samples > 0) & (dip > 0.1 * samples)]
    return least
