"""Proof that V = |u|², with u = T e, falls on a ball about an equilibrium. Here e is the deviation of the states.

All variables deviate by d = M u + ξ, where ξ holds rounding and how far the algebraic variables depart from their
tangent. Since the algebraic equations hold, u' = L F(d) for an L that adds any multiples of them to the rates: it is
chosen to cancel the algebraic variables to first order. By Taylor's theorem F_i = J_i d + d'H_i d / 2, with H_i inside
the interval Hessian. If −(LJM + its transpose) / 2 is above a diagonal matrix α, and a² = u'αu, then

    V' / 2  <=  −a² + Σ |u · L_i| |F_i − J_i d| + |u'LJξ|,

and each of those terms is bounded by a multiple of a². The Hessian at rest is taken in the coordinates u, where little
is lost. A row that has no Hessian, as at a kink, is bounded by its interval Jacobian.

Over a box of uncertain values, J is the Jacobian in its middle plus a polynomial of θ. Each term of that is taken in
the coordinates u too.
"""

import numpy as np

from dae2sco.kernel.definite import ROUNDING, is_definite
from dae2sco.kernel.intervals import TINY, Array
from dae2sco.kernel.linearisation import Linearisation

_SPARE = 1 + 1e-9  # for the rounding of sums of terms that are not negative


def _radius(level: float) -> float:
    return float(np.sqrt(level)) * _SPARE


def _lengths(rows: Array) -> Array:
    """With what squares may lose by underflow."""
    return np.sqrt(np.square(rows).sum(axis=-1) + TINY)


class BallShape:
    """The set |T e| <= 1. `inverse` is near T⁻¹, and `doubt` bounds the norm of (T `inverse`)⁻¹ − I."""

    def __init__(self, transform: Array) -> None:
        rows = np.abs(transform).max(axis=0, initial=0)
        self.inverse = np.linalg.inv(transform / rows) / rows[:, None]
        size, rounding = len(transform), np.abs(transform) @ np.abs(self.inverse)
        defect = np.linalg.norm(np.abs(np.eye(size) - transform @ self.inverse) + ROUNDING * size * rounding)
        self.doubt = 2 * defect if defect < 0.1 and ((rows > 1e-100) & (rows < 1e100)).all() else np.inf

    def images(self, directions: Array) -> tuple[Array, Array]:
        """For each row d: m and x such that d · e is within x |u| of m · u."""
        images = directions @ self.inverse
        rounding = ROUNDING * len(self.inverse) * _lengths(np.abs(directions) @ np.abs(self.inverse))
        return images, (self.doubt * (_lengths(images) + rounding) + rounding) * _SPARE

    def reach(self, directions: Array, free: np.ndarray, states: int, level: float) -> Array:
        """For each row d over all variables, a bound of |d · e| below a level; infinite if it has an algebraic one."""
        images, slop = self.images(directions[:, free])
        return np.where(directions[:, states:].any(axis=1), np.inf, _radius(level) * (_lengths(images) * _SPARE + slop))


class Decrease:
    """`ratio` is below 1 only for a level below which V is proved to fall, and the algebraic variables to exist."""

    def __init__(self, linear: Linearisation, transform: Array) -> None:
        self._linear, size, free = linear, len(linear.rest), linear.free
        self._images, self._slop = np.zeros((size, len(free))), np.zeros(size)
        moving = np.concatenate([free, np.arange(linear.states, size)])
        tangent = np.vstack([np.eye(len(free)), linear.gain])
        self._images[moving], self._slop[moving] = BallShape(transform).images(tangent)
        self._reach = _lengths(self._images) * _SPARE + self._slop
        left, left_sizes = transform @ linear.reduction, np.abs(transform) @ np.abs(linear.reduction)
        pulled, rounding = left @ linear.jacobian, 3 * ROUNDING * size * left_sizes @ np.abs(linear.jacobian)
        matrix, error = pulled @ self._images, rounding @ np.abs(self._images)
        decay = -(matrix + matrix.T) / 2
        rates = 0.98 * np.diag(decay)
        self.decays = bool((rates > 0).all()) and is_definite(decay - np.diag(rates), error + error.T)
        if not self.decays:
            return
        weights = rates**-0.5
        self._slowest, self._pulled = weights.max(initial=0), weights[:, None] * (np.abs(pulled) + rounding)
        self._weights = _lengths((weights[:, None] * (np.abs(left) + ROUNDING * size * left_sizes)).T)
        self._weighted = self._images * weights
        self._bends = linear.slopes.bends(linear.rest, linear.held)
        self._curvature = self._norms()
        self._swayed = self._sway(weights[:, None] * left, weights[:, None] * left_sizes)

    def _sway(self, left: Array, left_sizes: Array) -> float:
        """An upper bound of |u'L (J(θ) − J) M u| / a² for the polynomial in θ, by Gershgorin's theorem."""
        linear, total = self._linear, np.zeros((len(left), len(left)))
        for nonzeros in filter(np.any, linear.swing.polynomial.T) if linear.swing else ():
            term = linear.slopes.dense(nonzeros)
            matrix = left @ term @ self._weighted
            error = 3 * ROUNDING * len(term) * left_sizes @ np.abs(term) @ np.abs(self._weighted)
            total += (np.abs(matrix + matrix.T) + error + error.T) / 2
        return float(total.sum(axis=1).max(initial=0))

    def _norms(self) -> Array:
        """For each row, the Frobenius norm of M'HM with its columns weighted."""
        rows, first, second = self._linear.slopes.hessian_pattern
        norms = np.zeros(len(self._images))
        order = np.argsort(rows, kind="stable")
        for entries in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1) if len(rows) else ():
            used, places = np.unique([first[entries], second[entries]], return_inverse=True)
            hessian = np.zeros((len(used), len(used)))
            hessian[tuple(places.reshape(2, -1))] = self._bends[entries]
            plain, weighted = self._images[used], self._weighted[used]
            square = np.sum((plain @ plain.T @ hessian) * (hessian @ (weighted @ weighted.T)))
            crude = _lengths(plain) @ np.abs(hessian) @ _lengths(weighted)
            norms[rows[entries[0]]] = np.sqrt(square + 2 * ROUNDING * (plain.shape[1] + len(used) ** 2) * crude**2)
        return norms + TINY**0.5

    @property
    def estimate(self) -> float:
        """An estimate of the largest radius, from the Hessian at rest alone. It only guides a search."""
        return 2 / max(float(self._weights @ self._curvature), 1e-300) if self.decays else 0.0

    def branch(self, level: float, widths: Array | float = 0.0) -> tuple[Array, Array] | None:
        """A box that holds the set with its algebraic variables, at least `widths` wide in those; see `enclose`."""
        linear, reach = self._linear, _radius(level) * self._reach
        return linear.enclose(reach[linear.free], reach[linear.states :], widths)

    def ratio(self, level: float) -> float:
        return self._bounds(level)[0]

    def travel(self, level: float) -> Array:
        """A bound of the integral of |F_i| over all time, for each row, from anywhere below the level.

        Since |u|' <= −(1 − ratio) a² / |u|, the integral of a is at most that of |u|' times a constant.
        """
        ratio, rates = self._bounds(level)
        return rates * self._slowest * _radius(level) / (1 - ratio) * _SPARE if ratio < 1 else rates + np.inf

    def _bounds(self, level: float) -> tuple[float, Array]:
        """The ratio, and a bound of |F_i| / a."""
        linear, size, radius = self._linear, len(self._images), _radius(level)
        if not self.decays or (found := self.branch(level)) is None:
            return np.inf, np.zeros(size)
        box, off = found[0], radius * self._slop
        off[linear.states :] += found[1]
        reach = _lengths(self._weighted) + off * self._slowest / radius  # |d| <= reach · a
        rows, first, second = linear.slopes.hessian_pattern
        remainders, smooth = linear.slopes.hessian_remainders(linear.around(box), self._bends)
        terms = remainders * box[first] * reach[second]
        terms += np.abs(self._bends) * (off[first] * reach[second] + off[second] * reach[first])
        bent, rough = (self._curvature * radius + np.bincount(rows, terms, size)) / 2, linear.remainders(box, reach)
        if swing := linear.swing:  # what `_sway` leaves of J(θ) − J: its remainder on d, and its polynomial on ξ
            owners, columns, beside = linear.slopes.rows, linear.slopes.columns, off * self._slowest / radius
            bent += np.bincount(owners, swing.remainder * reach[columns] + swing.magnitude * beside[columns], size)
            rough += np.bincount(owners, swing.magnitude * reach[columns], size)
        else:
            bent += linear.remainders(0 * box, reach)
        rests = np.fmin(np.where(smooth, bent, np.inf), rough)
        total = self._weights @ rests + _lengths(self._pulled @ off) * self._slowest / radius + self._swayed
        return float(total * _SPARE) if np.isfinite(total) else np.inf, np.abs(linear.jacobian) @ reach + rough
