"""Polynomials as vectors of coefficients, over all monomials up to a degree."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dae2sco.certificates.rounding import short
from dae2sco.certificates.sdp import Indices
from dae2sco.runtime.model.numeric import Array


class Monomials:
    """The monomials of `size` variables, by rising degree. Operations act on the first axis of an array."""

    def __init__(self, size: int, degree: int) -> None:
        self.size, self.degree = size, degree
        self.factors = [row for k in range(degree + 1) for row in combinations_with_replacement(range(size), k)]
        self.index = {row: k for k, row in enumerate(self.factors)}
        self.powers = np.array([[row.count(k) for k in range(size)] for row in self.factors])
        self.degrees = self.powers.sum(axis=1)
        self._products: dict[int, Indices] = {}
        self.one = np.eye(1, len(self))[0]

    def __len__(self) -> int:
        return len(self.factors)

    def between(self, low: int, high: int, size: int | None = None) -> Indices:
        """The monomials with a degree in this range, in the first `size` variables."""
        others = self.powers[:, size or self.size :].any(axis=1)
        return np.flatnonzero((low <= self.degrees) & (self.degrees <= high) & ~others)

    def products(self, k: int) -> Indices:
        """The index of monomial k times each monomial, for as many as stay within the degree."""
        if k not in self._products:
            rows = (row for row in self.factors if len(row) + self.degrees[k] <= self.degree)
            self._products[k] = np.array([self.index[tuple(sorted(row + self.factors[k]))] for row in rows])
        return self._products[k]

    def table(self, basis: Indices) -> Indices:
        """The index of the product of each pair of monomials in `basis`."""
        return np.array([self.products(k)[basis] for k in basis])

    def times(self, polynomial: Array, other: Array) -> Array:
        result = np.zeros_like(other)
        for k in np.flatnonzero(polynomial).tolist():
            places = self.products(k)
            result[places] += polynomial[k] * other[: len(places)]
        return result

    def derivative(self, polynomial: Array, variable: int) -> Array:
        places, result = self.products(1 + variable), np.zeros_like(polynomial)
        result[: len(places)] = (polynomial[places].T * self.powers[places, variable]).T
        return result

    def linear(self, row: Array) -> Array:
        return np.concatenate([[0], row, np.zeros(len(self) - 1 - len(row))])

    def norm(self, size: int, degree: int) -> Array:
        """The polynomial |u|^degree, where u is the first `size` variables."""
        square, result = np.zeros(len(self)), self.one
        square[[self.index[k, k] for k in range(size)]] = 1
        for _ in range(degree // 2):
            result = self.times(square, result)
        return result

    def square(self, basis: Indices, gram: Array) -> Array:
        """The polynomial m'Qm, for the monomials m in `basis` and the Gram matrix Q."""
        return np.bincount(self.table(basis).ravel(), gram.ravel(), len(self)).astype(float)

    def values(self, points: Array, degree: int) -> Array:
        """The monomials up to a degree, a column each, at each row of `points`. Missing variables are zero."""
        columns = np.zeros((np.count_nonzero(self.degrees <= degree), len(points)))
        columns[0] = 1
        for k, row in enumerate(self.factors[1 : len(columns)], 1):
            if row[-1] < points.shape[1]:
                columns[k] = columns[self.index[row[:-1]]] * points[:, row[-1]]
        return columns.T

    def at(self, polynomial: Array, points: Array) -> Array:
        used = np.flatnonzero(polynomial.reshape(len(self), -1).any(axis=1))
        values = self.values(points, int(self.degrees[used].max(initial=0)))
        return values @ polynomial[: values.shape[1]]

    def substitution(self, matrix: Array, degree: int) -> Array:
        """Takes p(v) to p(matrix · v), for p up to a degree."""
        result = np.zeros((len(self), len(self)))
        result[0, 0] = 1
        for k in self.between(1, degree):
            *parent, last = self.factors[k]
            result[:, k] = self.times(self.linear(matrix[last]), result[:, self.index[tuple(parent)]])
        return result

    @cached_property
    def halves(self) -> Indices:
        """Splits each monomial into a·b of about equal degrees, and gives the indices of a² and b²."""
        return np.array([[self.index[tuple(sorted(2 * row[k::2]))] for k in (0, 1)] for row in self.factors])

    def bound(self, radius: Array) -> Array:
        """A polynomial of v that is at least radius(|v|), from |ab| ≤ (a² + b²)/2."""
        result = np.zeros_like(radius)
        for places in self.halves.T:
            np.add.at(result, places, radius / 2)
        return result

    def vector(self, terms: Iterable[tuple[Sequence[int], Any]]) -> Array:
        """The vector of a polynomial that is given as pairs of exponents and coefficient."""
        result = np.zeros(len(self))
        for powers, number in terms:
            result[self.index[tuple(k for k in range(self.size) for _ in range(powers[k]))]] += float(number)
        return result

    def terms(self, polynomial: Array) -> list[list[Any]]:
        """A polynomial as a certificate stores it."""
        return [[self.powers[k].tolist(), short(polynomial[k])] for k in np.flatnonzero(polynomial)]


@cache
def monomials(size: int, degree: int) -> Monomials:
    return Monomials(size, degree)
