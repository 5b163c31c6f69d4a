"""A ball in one fixed metric that holds the error from a path throughout a step. It costs a few matrix products.

Let e = V u, so that u' = M u + V⁻¹w with M = V⁻¹AV and |w_i| <= δ_i. The symmetric part of M is a polynomial of time,
and so a weighted mean of its Bernstein coefficients S_j. If each S_j + D is below γ_j I, for a positive diagonal D,
then the same mean γ(τ) of the γ_j is above the logarithmic norm of M + D, and s = |u|² has

    s'  <=  2 γ(τ) s + F² / 2,        F = Σ δ_i |D^(-1/2) (column i of V⁻¹)|.

Each Bernstein polynomial has the same integral, so that of γ(τ) is known exactly. D lets a mode that decays fast absorb
its share of the forcing. The error at the anchor of a shift does not change, and is kept apart as one more forcing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dae2sco.kernel.chebyshev import SUM_ERROR, UP, bernstein, mixed
from dae2sco.kernel.decrease import BallShape
from dae2sco.kernel.definite import ROUNDING, is_definite
from dae2sco.kernel.ellipsoid import ErrorSet, Quadric, make_read_only
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.intervals import TINY, Array


class Metric:
    """The matrix V of the coordinates is near the inverse of `transform`, which acts on the `free` states.

    V⁻¹ is (I + E) `transform`, for some E whose norm is at most `doubt`.
    """

    def __init__(self, transform: Array, free: np.ndarray) -> None:
        shape, self.transform, self.free = BallShape(transform), transform, free
        self.basis, self.doubt = shape.inverse, shape.doubt
        self.lengths = np.linalg.norm(self.basis, axis=1) * UP
        self._sizes, self._squares = (np.abs(transform), np.abs(self.basis)), np.square(transform)
        make_read_only(self)

    def coefficients(self, matrix: Array) -> tuple[Array, Array, float]:
        """From A [coefficient, row, column], each S_j, and bounds of its error, entry by entry and then in norm."""
        weights, matrix = bernstein(len(matrix)), matrix[:, self.free][:, :, self.free]
        turned = self.transform @ mixed(weights, matrix) @ self.basis
        sizes = self._sizes[0] @ np.tensordot(np.abs(weights).max(axis=0), np.abs(matrix), 1) @ self._sizes[1]
        error = (SUM_ERROR + 2 * ROUNDING * len(sizes)) * sizes + TINY
        norm = np.linalg.norm(turned, axis=(1, 2)).max() + np.linalg.norm(error)
        return (turned + turned.transpose(0, 2, 1)) / 2, (error + error.T) / 2, self.doubt * norm * UP

    def forced(self, forcing: Array, damping: Array) -> Array:
        """The bound F on the forcing's effect, as above, for one diagonal `damping` or for each row of several."""
        weighted = np.sqrt(1 / damping @ self._squares)
        remainder = self.doubt * np.sqrt(self._squares.sum(axis=0) / damping.min(axis=-1, keepdims=True))
        return np.asarray((weighted + remainder) @ forcing[self.free] * UP + TINY)

    def pulled(self, quadric: Quadric) -> tuple[Array, Array]:
        """An ellipsoid's matrix in the coordinates of `transform`, and a bound of the error in that."""
        among = np.ix_(self.free, self.free)
        shape, doubt = quadric.shape[among], quadric.doubts[among]
        error = self._sizes[0] @ (doubt + 2 * ROUNDING * len(shape) * np.abs(shape)) @ self._sizes[0].T
        return self.transform @ shape @ self.transform.T, np.maximum(error, error.T) * UP


@dataclass(frozen=True)
class Sphere:
    """|u| <= `radius`, with the error at each anchor within its entry of `offsets`, which is 0 for the other states."""

    metric: Metric
    radius: float
    offsets: Array

    @classmethod
    def about(cls, quadric: Quadric, metric: Metric, radius: float) -> "Sphere | None":
        """The ball of this radius, if it is shown to contain the ellipsoid; else None."""
        shape, error = metric.pulled(quadric)
        offsets = quadric.radii * ~metric.free
        room = (radius / (1 + metric.doubt)) ** 2 / UP * np.eye(len(shape))
        return cls(metric, radius, offsets) if radius > 0 and is_definite(room - shape, error) else None

    @cached_property
    def quadric(self) -> Quadric:
        metric, scaled = self.metric, 1.01 * self.radius * self.metric.basis
        shape, doubt = (
            np.diag(100 * np.count_nonzero(self.offsets) * self.offsets**2),
            np.zeros((len(metric.free),) * 2),
        )
        among = np.ix_(metric.free, metric.free)
        shape[among], doubt[among] = scaled @ scaled.T, ROUNDING * (len(scaled) + 2) * np.abs(scaled) @ np.abs(scaled.T)
        return Quadric(shape, doubt)

    @property
    def radii(self) -> Array:
        return self.quadric.radii

    def box(self, radius: float) -> Array:
        """The half-widths of a box that contains the ball of that radius."""
        box = self.offsets.copy()
        box[self.metric.free] = radius * self.metric.lengths * UP
        return box

    def forcing(self, errors: ErrorDynamics, terms: int, box: Array) -> Array:
        """The bound δ, if A is only the first so many terms of the matrix, and only its columns of the free states."""
        sizes = np.abs(errors.matrix[0])
        left = sizes[terms:].sum(axis=0) @ box + sizes[:terms].sum(axis=0) @ self.offsets
        return np.asarray((errors.forcing + left * UP) * UP)

    def grown(self, rates: Array, forced: float) -> tuple[float, float]:
        """The greatest radius on a step with these γ_j and F, and the radius at its end.

        One bound follows from the integral of γ(τ). Another takes the greatest γ_j throughout, and is monotone in time.
        """
        rounding = 1e-13 * np.abs(rates).max()
        whole, rising = (2 * np.mean(each) + rounding for each in (rates, np.maximum(rates, 0)))
        added, steady = forced * np.exp(rising), float(radius_after(self.radius, rates.max(), forced))
        peak = min(np.hypot(self.radius * np.exp(rising), added), max(self.radius, steady))
        return float(peak) * UP + TINY, float(min(np.hypot(self.radius * np.exp(whole), added), steady)) * UP + TINY


def radius_after(radius: float, rate: Array, forced: Array | float) -> Array:
    """The radius at the end of a step, over which τ grows by 2, under a constant γ."""
    lasting = np.where(np.abs(rate) < 1e-13, 1 + 1e-12, np.expm1(4 * rate) / np.where(rate == 0, 1, 4 * rate))
    return np.asarray(np.hypot(radius * np.exp(2 * rate), forced * np.sqrt(lasting)))


@dataclass(frozen=True)
class Ball:
    """A claim about one step: the `radius` at its start, the γ_j of as many terms of A, and the diagonal of D."""

    metric: Metric
    radius: float
    rates: Array
    damping: Array

    def carried(self, before: ErrorSet, errors: ErrorDynamics, box: Array) -> Sphere | None:
        """A set that contains the error at the step's end; None unless the claim keeps the error within the box."""
        metric, terms, fixed = self.metric, len(self.rates), ~self.metric.free
        formed = self.rates.ndim == 1 and fixed.dtype == bool and fixed.shape == box.shape
        if not (formed and self.damping.shape == metric.lengths.shape == (metric.free.sum(),)):
            return None
        if errors.matrix.shape[0] > 1 or errors.matrix[0][:, fixed].any() or errors.forcing[fixed].any():
            return None
        continued = isinstance(before, Sphere) and before.metric is metric
        start = before if continued else Sphere.about(before.quadric, metric, self.radius)
        if not (isinstance(start, Sphere) and 0 < terms <= errors.matrix.shape[1] and (self.damping > 0).all()):
            return None
        coefficients, error, slack = metric.coefficients(errors.matrix[0, :terms])
        for rate, coefficient in zip(self.rates, coefficients, strict=True):
            rounding = np.diag(ROUNDING * (abs(rate) + slack + self.damping + np.abs(np.diag(coefficient))))
            if not is_definite(np.diag(rate - slack - self.damping) - coefficient, error + rounding):
                return None
        forced = metric.forced(start.forcing(errors, terms, box), self.damping)
        peak, end = start.grown(self.rates, float(forced))
        return Sphere(metric, end, start.offsets) if (start.box(peak) <= box).all() else None
