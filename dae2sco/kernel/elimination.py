"""Solves linearised algebraic equations 0 = g + G_x e + G_z η for η, on many steps at once.

R is any approximate inverse of G_z, K is any matrix near −R G_x, and C bounds |I − R G_z| on the box. A solution there
is η = K e + ζ, with |ζ| <= r + C |ζ|. If a positive vector is at least r plus C times itself, it bounds ζ, and every
G_z is regular, so that there is at most one solution. The same bound holds while g and e grow from zero, where η = 0 is
the solution. So if it is strictly within the box, no solution crosses the boundary, and one is inside.
"""

from typing import NamedTuple

import numpy as np

from dae2sco.kernel.basis import BASES, sheet_matrix_product
from dae2sco.kernel.chebyshev import TERMS, UP, mixed, transforms
from dae2sco.kernel.intervals import TINY, Array


class MatrixModel(NamedTuple):
    """A matrix within `remainder` [step, row, column] of a `polynomial` [step, sheet, coefficient, row, column]."""

    polynomial: Array
    remainder: Array


def applied_to(matrices: Array, vectors: Array) -> Array:
    """Upper bounds of the products of matrices and vectors that have no negative entry."""
    return (matrices @ vectors[..., None])[..., 0] * UP + TINY


def magnitudes(polynomials: Array) -> Array:
    """Bounds of the entries of matrix polynomials [step, sheet, coefficient, row, column]."""
    return np.abs(polynomials).sum(axis=(1, 2)) * UP


def solved(matrices: Array, right: Array) -> Array:
    """The solutions of linear systems in floating point, with NaN for each matrix that is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, right), dtype=float)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return right * np.nan
        right = np.broadcast_to(right, (*matrices.shape[:-2], *right.shape[-2:]))
        return np.array([solved(matrix, side) for matrix, side in zip(matrices, right, strict=True)])


def _solved_in_units(matrices: Array, right: Array, units: Array) -> Array:
    """The same, with the rows first scaled for unknowns of these sizes, since pivots are chosen by size."""
    levels = np.abs(matrices * units[:, None]).max(axis=2, keepdims=True)
    return solved(matrices / levels, right / levels)


def padded_sum(first: Array, second: Array) -> Array:
    """The sum of two arrays, of which the shorter along any axis is padded with zeros."""
    total = np.zeros(np.maximum(first.shape, second.shape))
    for part in (first, second):
        total[tuple(map(slice, part.shape))] += part
    return total


def _interpolated_gain(left: Array, right: Array) -> Array:
    """An approximation of −G_z⁻¹ G_x, by interpolation."""
    terms = min(TERMS, 1 + max(left.shape[2], right.shape[2]))
    (forth, back), (across, home) = transforms(terms), BASES[max(left.shape[1], right.shape[1])].grid

    def sheetwise(weights: Array, matrices: Array) -> Array:
        return np.moveaxis(np.tensordot(weights[:, : matrices.shape[1]], matrices, (1, 1)), 0, 1)

    right, left = (sheetwise(across, mixed(forth[:, : each.shape[2]], each)) for each in (right, left))
    return -mixed(back, sheetwise(home, solved(right, left)))


def eliminated(
    read: MatrixModel, own: MatrixModel, coupling: MatrixModel, defects: Array, radii: Array, outer: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """It takes G_x, G_z, F_z, g, and the boxes of e and η.

    It returns F_z K; a bound of the rest of F_z η; a vector a; a bound of η, which is infinite where there is none; and
    a matrix B. A search may take a + B |e| for that bound in another box.
    """
    left, right, unit = read.polynomial, own.polynomial, np.eye(outer.shape[1])
    inverse = _solved_in_units(right[:, 0, 0], unit, outer)
    constant = right.shape[1:3] == (1, 1) or not left.shape[4]
    slaved, sizes = -inverse[:, None, None] @ left if constant else _interpolated_gain(left, right), np.abs(inverse)
    product, contraction = sheet_matrix_product(inverse[:, None, None], right)
    product[:, 0, 0] -= unit
    contraction += magnitudes(product) + sizes @ own.remainder * UP
    product, residual = sheet_matrix_product(right, slaved)
    reach = magnitudes(slaved)
    residual = sizes @ (residual + magnitudes(padded_sum(product, left)) + read.remainder + own.remainder @ reach) * UP
    resting = applied_to(sizes, defects)
    pushed = resting + applied_to(residual, radii)
    floor = 1e-6 * outer * np.clip((pushed / outer).max(axis=1, keepdims=True), 1e-6, 1)  # none far below the others
    wanted = 1.01 * np.concatenate([(resting + floor)[..., None], residual], axis=2)
    found = _solved_in_units(unit - (1 + 1e-6) * contraction, wanted, outer)
    departure = np.maximum(found[..., 0] + applied_to(found[..., 1:], radii), pushed + floor)
    bounded = (pushed + floor + applied_to(contraction, departure)) * UP <= departure
    departure = np.where(bounded.all(axis=1, keepdims=True), departure, np.inf)
    inner = (applied_to(reach, radii) + departure) * UP
    through, error = sheet_matrix_product(coupling.polynomial, slaved)
    terms = min(TERMS, 1 + max(slaved.shape[2], coupling.polynomial.shape[2]))
    added = applied_to(error + magnitudes(through[:, :, terms:]), radii) + applied_to(coupling.remainder, inner)
    added += applied_to(magnitudes(coupling.polynomial), departure)
    offset = np.where(np.isfinite(departure), found[..., 0], np.inf)
    return through[:, :, :terms], added, offset, inner, reach + found[..., 1:]
