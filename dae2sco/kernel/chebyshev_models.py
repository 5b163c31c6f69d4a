"""Chebyshev models (Brisebarre and Joldes, ISSAC 2010): a function is known to lie within a remainder of a polynomial.

The polynomial is of τ in [-1, 1], the time within a step, and perhaps of θ, which stands for uncertain values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.kernel.basis import BASES, COARSE, Basis, basis_of, sheet_product, sheets, unsplit_terms
from dae2sco.kernel.chebyshev import AT_MIDDLE, DERIVATIVE, SLOPE_ERROR, SUM_ERROR, TERMS, UP
from dae2sco.kernel.intervals import EPSILON, TINY, Array, Interval, around, centred


def _product_table() -> Array:
    """T_j T_k = (T_(j+k) + T_|j-k|) / 2, for j and k from 1 on."""
    first, second = (side.reshape(-1) + 1 for side in np.indices((TERMS - 1, TERMS - 1)))
    table = np.zeros((len(first), 2 * TERMS - 1))
    for order in (first + second, np.abs(first - second)):
        table[np.arange(len(first)), order] += 0.5
    return table


_PRODUCTS = _product_table()
_ONES = np.ones(max(BASES) * TERMS)


def norm(coefficients: Array) -> Array:
    return np.abs(coefficients) @ _ONES[: coefficients.shape[-1]]


def constants(values: Array) -> Array:
    """These numbers as polynomials that do not vary."""
    polynomial = np.zeros((*values.shape, TERMS))
    polynomial[..., 0] = values
    return polynomial


def alike(*polynomials: Array) -> list[Array]:
    """The polynomials in one basis: those that do not depend on θ get zeros for its terms."""
    terms = max(each.shape[-1] for each in polynomials)
    return [
        np.concatenate([each, np.zeros((*each.shape[:-1], terms - TERMS))], -1) if each.shape[-1] < terms else each
        for each in polynomials
    ]


def _varying_product(a: Array, b: Array) -> tuple[Array, Array]:
    """The products of polynomials less their constant terms, and the size of what is cut off. It overwrites both."""
    if a.shape[1] == TERMS:
        terms = (a[:, 1:, None] * b[:, None, 1:]).reshape(-1, len(_PRODUCTS)) @ _PRODUCTS
        return terms[:, :TERMS], norm(terms[:, TERMS:])
    a[:, 0] = b[:, 0] = 0
    return sheet_product(a, b)


@dataclass(frozen=True)
class ChebModel:
    """The last axis of `polynomial` has its coefficients. `limits` are further bounds of the function itself."""

    polynomial: Array
    remainder: Array
    limits: Interval | None = None

    @classmethod
    def of(cls, polynomial: Array) -> "ChebModel":
        return cls(polynomial, np.zeros(polynomial.shape[:-1]))

    @classmethod
    def level(cls, interval: Interval) -> "ChebModel":
        middle, radius = centred(interval)
        return cls(constants(middle), radius, interval)

    @classmethod
    def line(cls, start: Interval, end: Interval) -> "ChebModel":
        """A function that goes from a value in `start` at τ = -1 straight to one in `end`."""
        (first, doubt), (last, more) = centred(start), centred(end)
        polynomial = constants(first / 2 + last / 2)
        polynomial[..., 1] = last / 2 - first / 2
        remainder = (np.maximum(doubt, more) + 2 * EPSILON * (first != last) * norm(polynomial)) * UP
        return cls(polynomial, remainder, (np.minimum(start[0], end[0]), np.maximum(start[1], end[1])))

    @classmethod
    def over(cls, box: Interval, basis: Basis) -> "ChebModel":
        """The uncertain values themselves: row d is linear in θ_d, and runs through its interval."""
        (low, high), axes = box, np.arange(basis.dimensions)
        polynomial = np.zeros((basis.dimensions, len(basis), TERMS))
        polynomial[:, 0, 0], polynomial[axes, 1 + axes, 0] = low / 2 + high / 2, high / 2 - low / 2
        return cls(unsplit_terms(polynomial), 2 * EPSILON * np.maximum(-low, high) + TINY, box)

    def __getitem__(self, rows: Any) -> "ChebModel":
        limits = None if self.limits is None else (self.limits[0][rows], self.limits[1][rows])
        return ChebModel(self.polynomial[rows], self.remainder[rows], limits)

    @property
    def is_ranged(self) -> bool:
        return self.polynomial.shape[-1] > TERMS

    @property
    def magnitude(self) -> Array:
        return (norm(self.polynomial) + self.remainder) * UP

    @cached_property
    def span(self) -> Interval:
        low, high = around(self.polynomial[..., 0], (norm(self.polynomial[..., 1:]) + self.remainder) * UP)
        if self.limits is None:
            return low, high
        return np.maximum(np.fmax(low, -np.inf), self.limits[0]), np.minimum(np.fmin(high, np.inf), self.limits[1])

    def widened(self, radius: Array) -> "ChebModel":
        return ChebModel(self.polynomial, (self.remainder + radius) * UP)

    def coarse(self) -> "ChebModel":
        """The same functions in the coarse basis, with their higher degrees in θ moved into the remainder."""
        if not self.is_ranged:
            return self
        kept, rest = np.split(self.polynomial, [len(COARSE[basis_of(self.polynomial).dimensions]) * TERMS], -1)
        return ChebModel(kept, (self.remainder + norm(rest)) * UP, self.span)

    def at(self, weights: Array) -> "ChebModel":
        """The values at the τ where the Chebyshev polynomials are `weights`, which are 0, 1 or -1."""
        first, others = sheets(self.polynomial)[..., 0], sheets(self.polynomial)[..., 1:]
        rounding = (SUM_ERROR * norm(others) + 2 * EPSILON * np.abs(first)).sum(axis=-1)
        return ChebModel(unsplit_terms(constants(first + others @ weights[1:])), (self.remainder + rounding) * UP)

    @property
    def middle(self) -> Interval:
        """The value where τ and θ are zero."""
        if not self.polynomial[..., 1:].any():
            return self.span
        enclosure, weights = self.at(AT_MIDDLE), basis_of(self.polynomial).middle
        values = enclosure.polynomial[..., ::TERMS]
        return around(values @ weights, (enclosure.remainder + (len(weights) - 1) * EPSILON * norm(values)) * UP)

    def slope(self) -> "ChebModel":
        """The derivative in τ of the polynomial alone."""
        parts = sheets(self.polynomial)
        return ChebModel(
            unsplit_terms(np.tensordot(parts, DERIVATIVE, 1)), np.abs(parts).sum(axis=-2) @ SLOPE_ERROR * UP
        )

    def slopes(self) -> list["ChebModel"]:
        """The derivatives of the polynomial in τ, and then in each entry of θ."""
        parts, size = sheets(self.polynomial), norm(self.polynomial)
        return [self.slope()] + [
            ChebModel(unsplit_terms(matrix @ parts), SUM_ERROR * matrix.sum(axis=0).max() * size)
            for matrix in basis_of(self.polynomial).derivatives
        ]

    def __neg__(self) -> "ChebModel":
        return ChebModel(-self.polynomial, self.remainder)

    def __add__(self, other: "ChebModel | float") -> "ChebModel":
        other = _as_band(other)
        polynomial = np.add(*alike(self.polynomial, other.polynomial))
        return ChebModel(polynomial, (self.remainder + other.remainder + EPSILON * norm(polynomial)) * UP)

    def __sub__(self, other: "ChebModel | float") -> "ChebModel":
        return self + -other

    def __mul__(self, other: "ChebModel | float") -> "ChebModel":
        other = _as_band(other)
        a, b = alike(self.polynomial, other.polynomial)
        swings = norm(a[..., 1:]), norm(b[..., 1:])
        sizes = swings[0] + np.abs(a[..., 0]), swings[1] + np.abs(b[..., 0])
        polynomial = a * b[..., :1]
        polynomial[..., 1:] += a[..., :1] * b[..., 1:]
        error = 2 * EPSILON * sizes[0] * sizes[1] + 2 * SUM_ERROR * swings[0] * swings[1] + TINY
        if (both := (swings[0] > 0) & (swings[1] > 0)).any():
            terms, lost = _varying_product(*(each[both] for each in np.broadcast_arrays(a, b)))
            polynomial[both] += terms
            error[both] += lost
        spread = self.remainder * (sizes[1] + other.remainder) + other.remainder * sizes[0]
        return ChebModel(polynomial, (spread + error) * UP)


def _as_band(value: ChebModel | float) -> ChebModel:
    return value if isinstance(value, ChebModel) else ChebModel.of(constants(np.array(value)))


def stacked_models(*models: ChebModel) -> ChebModel:
    low, high = (np.concatenate(ends) for ends in zip(*(enclosure.span for enclosure in models), strict=True))
    polynomial = np.concatenate(alike(*(enclosure.polynomial for enclosure in models)))
    return ChebModel(polynomial, np.concatenate([enclosure.remainder for enclosure in models]), (low, high))
