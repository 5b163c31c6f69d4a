"""Polynomials of θ in [-1, 1]^k, which stands for a box of uncertain values: products of Chebyshev polynomials.

A polynomial of τ and θ has one sheet of coefficients in τ for each of these, lowest degree first. No two bases have
the same number of sheets, so a polynomial's shape says which it is in. With no θ there is one sheet.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dae2sco.kernel.chebyshev import AT_MIDDLE, DERIVATIVE, TERMS, UP, matrix_product, transforms
from dae2sco.kernel.intervals import EPSILON, Array


@dataclass(frozen=True, eq=False)
class Basis:
    dimensions: int
    degree: int

    def __len__(self) -> int:
        return math.comb(self.dimensions + self.degree, self.degree)

    @cached_property
    def orders(self) -> np.ndarray:
        """The degree of each sheet in each entry of θ. Sheet 1 + d is θ_d itself."""
        every = itertools.product(range(self.degree + 1), repeat=self.dimensions)
        kept = sorted((each for each in every if sum(each) <= self.degree), key=lambda each: (sum(each), each[::-1]))
        return np.array(kept, dtype=int)

    @cached_property
    def dropped(self) -> np.ndarray:
        """The pairs of sheets whose product has too high a degree, so that it goes into a remainder."""
        return np.asarray(np.add.outer(*[self.orders.sum(axis=1)] * 2) > self.degree)

    @cached_property
    def products(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The pairs that are not dropped, and their products [sheet, pair], which are exact."""
        (first, second), sheet = np.nonzero(~self.dropped), {tuple(each): k for k, each in enumerate(self.orders)}
        table = np.zeros((len(self), len(first)))
        for signs in itertools.product((1, -1), repeat=self.dimensions):
            orders = np.abs(self.orders[first] + signs * self.orders[second])
            table[[sheet[tuple(each)] for each in orders], np.arange(len(first))] += 0.5**self.dimensions
        return first, second, table

    @cached_property
    def derivatives(self) -> list[Array]:
        """For each axis, the matrix of whole numbers that takes sheets to those of the derivative."""
        same = self.orders[:, None] == self.orders
        return [
            DERIVATIVE[orders, orders[:, None]] * np.delete(same, axis, 2).all(axis=2)
            for axis, orders in enumerate(self.orders.T)
        ]

    @cached_property
    def middle(self) -> Array:
        """The values at θ = 0."""
        return np.asarray(AT_MIDDLE[self.orders].prod(axis=1))

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """Matrices from sheets to values on a grid of Chebyshev points, and back. No proof rests on these."""
        points = np.array(list(itertools.product(range(self.degree + 1), repeat=self.dimensions)), dtype=int)
        forth = transforms(self.degree + 1)[0][points[:, None], self.orders].prod(axis=2)
        return forth, np.linalg.pinv(forth)


# By the number of dimensions. A path needs the fine one; for the Jacobian about it the coarse one will do.
FINE = (Basis(0, 0), Basis(1, 7), Basis(2, 6), Basis(3, 5), Basis(4, 4))
COARSE = (FINE[0], *(Basis(dimensions, 3) for dimensions in range(1, len(FINE))))
BASES = {len(basis): basis for basis in (*FINE, *COARSE)}


def sheets(polynomial: Array) -> Array:
    """A view with the last axis as [sheet, coefficient]."""
    return polynomial.reshape(*polynomial.shape[:-1], polynomial.shape[-1] // TERMS, TERMS)


def unsplit_terms(sheeted: Array) -> Array:
    """The inverse of `sheets`."""
    return sheeted.reshape(*sheeted.shape[:-2], sheeted.shape[-2] * TERMS)


def basis_of(polynomial: Array) -> Basis:
    return BASES[polynomial.shape[-1] // TERMS]


def sheet_product(first: Array, second: Array) -> tuple[Array, Array]:
    """The products of polynomials [row, coefficient], and bounds of their errors.

    They are multiplied at P values of τ. The error bound is that of `matrix_product`, with pairs of sheets as its sum.
    """
    basis, points = basis_of(first), 2 * TERMS - 1
    (left, right, table), (forth, back) = basis.products, transforms(points)
    a, b = (sheets(each).transpose(1, 0, 2) for each in (first, second))
    sizes = np.abs(a).sum(axis=2), np.abs(b).sum(axis=2)
    live = (sizes[0] != 0).any(axis=1)[left] & (sizes[1] != 0).any(axis=1)[right]
    left, right, table = left[live], right[live], table[:, live]
    whole = np.empty((len(basis), len(first), points))
    for start in range(0, len(first), 16):  # so that the pairs stay in the cache
        rows = np.s_[:, start : start + 16]
        pairs = (a[rows] @ forth[:, :TERMS].T)[left] * (b[rows] @ forth[:, :TERMS].T)[right]
        whole[rows] = np.tensordot(table, pairs, 1) @ back.T
    rounding = 2 * points * (len(left) + 3 * points + 50) * EPSILON
    error = np.abs(whole[..., TERMS:]).sum(axis=(0, 2)) + (sizes[0] * ((basis.dropped + rounding) @ sizes[1])).sum(0)
    return unsplit_terms(whole[..., :TERMS].transpose(1, 0, 2)), error * UP


def sheet_matrix_product(first: Array, second: Array) -> tuple[Array, Array]:
    """`matrix_product` for [step, sheet, coefficient, row, column], with an error that holds at any θ too."""
    if 1 in (first.shape[1], second.shape[1]):
        product, error = matrix_product(first, second)
        return product, error.sum(axis=1) * UP
    basis = BASES[first.shape[1]]
    left, right, table = basis.products
    pairs, error = matrix_product(first[:, left], second[:, right])
    lost = np.abs(first).sum(axis=2) @ np.einsum("ab,sbij->saij", basis.dropped, np.abs(second).sum(axis=2))
    error = error.sum(axis=1) + lost.sum(axis=1) + 2 * len(left) * EPSILON * np.abs(pairs).sum(axis=(1, 2))
    return np.moveaxis(np.tensordot(table, pairs, (1, 1)), 0, 1), error * UP
