"""Polynomials of θ are found from their values on a grid, a row a sample. With no θ there is one sample."""

from collections.abc import Sequence

import numpy as np

from dae2sco.kernel.bands import Band
from dae2sco.kernel.basis import FINE, bound_up, sheets
from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.intervals import Interval, centred
from dae2sco.runtime.model.kernels import Array


class Sampling:
    """`held` has the held values at each sample, and `middle` those at θ = 0."""

    def __init__(self, held: Interval, axes: Sequence[int]) -> None:
        self.basis, self.ranged, places = FINE[len(axes)], bool(axes), list(axes)
        self.middle = centred(held)[0]
        self.held = np.tile(self.middle, (len(self.basis.grid[0]), 1))
        self.held[:, places] = self.of(Band.over((held[0][places], held[1][places]), self.basis).polynomial)
        self._highest = self.basis.orders.sum(axis=1) == (self.basis.degree or -1)

    def __len__(self) -> int:
        return len(self.held)

    def of(self, polynomials: Array) -> Array:
        """[sample, row], of polynomials that do not change with τ."""
        return self.basis.grid[0][:, : polynomials.shape[1] // TERMS] @ polynomials[:, ::TERMS].T

    def fitted(self, polynomials: Array) -> Array:
        """From [sample, row, coefficient in τ] to a polynomial for each row."""
        return bound_up(np.tensordot(self.basis.grid[1], polynomials, 1).transpose(1, 0, 2))

    def tails(self, values: Array) -> Array:
        """The size of the terms of the highest degree in θ, from values with a sample each along the first axis."""
        return np.abs(np.tensordot(self.basis.grid[1][self._highest], values, 1))

    def blame(self, tails: Array) -> Array:
        """What of these, one for each such term, is due to each axis."""
        return np.asarray(tails @ self.basis.orders[self._highest], dtype=float)

    def path_tails(self, path: Array) -> Array:
        """[term, variable], at their largest on any step."""
        return np.asarray(np.abs(sheets(path)[:, :, self._highest]).sum(axis=3).max(axis=1).T)
