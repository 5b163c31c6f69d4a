"""An ellipsoid e'Q⁻¹e <= 1 that holds the error from a path throughout one step, where Q is a polynomial of time.

Let e' = A e + w with |w_i| <= δ_i. If, for some positive W_i and some β >= Σ δ_i² / W_i,

    Q' − AQ − QA' − βQ − diag(W)  is positive definite throughout a step,

then Q stays positive definite, and V = e'Q⁻¹e has V' < β (1 − V). So what starts in the ellipsoid stays in it.
A is a polynomial near the Jacobian, and the difference is part of w.

Over a box of uncertain values, the path is a polynomial of θ too, and A has further terms φ_k(θ) A_k with |φ_k| <= 1.
One Q serves for all θ: for any positive ε_k, such a term adds less than ε_k Q + A_k Q A_k' / ε_k. That is
taken off too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dae2sco.kernel.chebyshev import (
    AT_END,
    AT_START,
    DERIVATIVE,
    SLOPE_ERROR,
    SUM_ERROR,
    TERMS,
    UP,
    matrix_product,
    mixed,
)
from dae2sco.kernel.definite import diagonal_above, is_definite
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.intervals import EPSILON, TINY, Array


def make_read_only(*holders: object) -> None:
    """Makes their arrays read-only. The search sees them too, and must not change what the proof rests on."""
    for part in (part for holder in holders for part in vars(holder).values()):
        for array in part if isinstance(part, tuple) else (part,):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


class ErrorSet(Protocol):
    """A set that contains the error from the path at one instant."""

    @property
    def quadric(self) -> "Quadric": ...

    @property
    def radii(self) -> Array: ...


@dataclass(frozen=True)
class ErrorBox:
    """Each error is within its entry of `radii`."""

    radii: Array

    @property
    def quadric(self) -> "Quadric":
        return Quadric(np.diag(len(self.radii) * self.radii**2 * UP))


@dataclass(frozen=True)
class Quadric:
    """The ellipsoid of some Q that is within `doubt` of `shape`."""

    shape: Array
    doubt: Array | float = 0.0

    @property
    def quadric(self) -> "Quadric":
        return self

    @property
    def doubts(self) -> Array:
        """How far each entry of Q may be from that of `shape`."""
        return self.doubt + 0 * self.shape

    @property
    def radii(self) -> Array:
        """The half-widths of a box that contains it."""
        return np.asarray(np.sqrt(np.abs(np.diag(self.shape)) + np.diag(self.doubts)) * UP)


@dataclass(frozen=True)
class Ellipsoid:
    """A claim about one step. `slopes` is A [sheet, coefficient, row, column] and `shape` is Q [coefficient, row,
    column]. `rates` has β and then each ε, and `spread` is W.
    """

    slopes: Array
    shape: Array
    rates: Array
    spread: Array

    def __post_init__(self) -> None:
        for name, part in vars(self).items():
            object.__setattr__(self, name, np.array(part, dtype=float))
        make_read_only(self)

    @cached_property
    def holds(self) -> bool:
        """Whether the matrix inequality holds. It is remembered, so the claim keeps read-only copies of its arrays."""
        return contains(self.slopes, self.shape, self.rates, self.spread)

    def bears(self, forcing: Array) -> bool:
        return bool(np.sum(forcing / self.spread * forcing) * UP + TINY < self.rates[0])

    @property
    def radii(self) -> Array:
        """The half-widths of a box that contains it."""
        return np.asarray(np.sqrt(np.abs(np.diagonal(self.shape, axis1=1, axis2=2)).sum(axis=0)) * UP)

    def carried(self, before: ErrorSet, errors: ErrorDynamics, box: Array) -> Quadric | None:
        """A set that contains the error at the step's end; None unless the claim keeps the error within the box."""
        formed = self.shape.shape[0] == TERMS and 0 < self.slopes.shape[1] <= TERMS
        formed &= self.slopes.shape == (len(self.rates), self.slopes.shape[1], *self.shape.shape[1:])
        formed &= self.rates.ndim == 1 and self.spread.shape == box.shape
        if not (formed and self.shape.shape[1:] == (len(box),) * 2 and (self.radii <= box).all()):
            return None
        (first, rounding), inner = shape_at(AT_START, self.shape), before.quadric
        doubts = rounding, inner.doubts, 2 * EPSILON * np.abs(inner.shape)
        if not is_definite(first - inner.shape - sum(map(diagonal_above, doubts))):
            return None
        holds = self.holds and self.bears(errors.forcing_beside(self.slopes, self.radii))
        return Quadric(*shape_at(AT_END, self.shape)) if holds else None


def shape_at(weights: Array, shape: Array) -> tuple[Array, Array]:
    """Q at one end of a step, and its rounding."""
    return np.tensordot(weights, shape, 1), SUM_ERROR * np.abs(shape).sum(axis=0)


def contains(matrix: Array, shape: Array, rates: Array, spread: Array) -> bool:
    """Whether the matrix inequality holds on one step, for A, Q, β with each ε, and W."""
    if not ((spread > 0).all() and (rates > 0).all() and np.array_equal(shape, shape.transpose(0, 2, 1))):
        return False
    products, errors = matrix_product(matrix, shape[None])
    sizes, left, rate = np.abs(shape), -products[0] - products[0].transpose(0, 2, 1), rates.sum() * UP
    left[:TERMS] += mixed(DERIVATIVE.T, shape) - rate * shape
    error = errors[0] + errors[0].T + np.tensordot(2 * SLOPE_ERROR + 4 * EPSILON * rate, sizes, 1)
    if len(matrix) > 1:
        turned = matrix[1:].transpose(0, 1, 3, 2)
        (terms, lost), weights = matrix_product(products[1:], turned), 0.5 / rates[1:]
        lost += errors[1:] @ np.abs(turned).sum(axis=1) + 4 * len(rates) * EPSILON * np.abs(terms).sum(axis=1)
        half, lost = np.tensordot(weights, terms, 1), np.tensordot(weights, lost, 1)
        error += lost + lost.T + 4 * EPSILON * np.abs(left).sum(axis=0)
        left = np.pad(left, ((0, len(half) - len(left)), (0, 0), (0, 0))) - (half + half.transpose(0, 2, 1))
    error += np.abs(left[1:]).sum(axis=0) + 4 * EPSILON * np.abs(left[0])
    least = left[0] - np.diag(np.diag(error) + spread) * UP
    np.fill_diagonal(error, 0)
    return is_definite(least, error * UP)
