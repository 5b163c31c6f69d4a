"""Fits polynomials in the uncertain values θ to samples on a grid. Without uncertain values there is one sample."""

from collections.abc import Sequence

import numpy as np

from dae2sco.kernel.basis import FINE, sheets, unsplit_terms
from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.intervals import Interval, centred
from dae2sco.runtime.model.numeric import Array


class Sampling:
    """The grid of samples. `held` has the constants at each sample, and `middle` those at θ = 0."""

    def __init__(self, held: Interval, axes: Sequence[int]) -> None:
        self.basis, self.ranged, places = FINE[len(axes)], bool(axes), list(axes)
        self.middle = centred(held)[0]
        self.held = np.tile(self.middle, (len(self.basis.grid[0]), 1))
        self.held[:, places] = self.of(ChebModel.over((held[0][places], held[1][places]), self.basis).polynomial)
        self._highest = self.basis.orders.sum(axis=1) == (self.basis.degree or -1)

    def __len__(self) -> int:
        return len(self.held)

    def of(self, polynomials: Array) -> Array:
        """Evaluates polynomials that do not depend on the time τ, as an array [sample, row]."""
        return self.basis.grid[0][:, : polynomials.shape[1] // TERMS] @ polynomials[:, ::TERMS].T

    def fitted(self, polynomials: Array) -> Array:
        """Fits one polynomial for each row to values indexed [sample, row, coefficient in τ]."""
        return unsplit_terms(np.tensordot(self.basis.grid[1], polynomials, 1).transpose(1, 0, 2))

    def tails(self, values: Array) -> Array:
        """The size of the terms of the highest degree in θ, from values with a sample each along the first axis."""
        return np.abs(np.tensordot(self.basis.grid[1][self._highest], values, 1))

    def blame(self, tails: Array) -> Array:
        """Attributes the sizes of the highest terms to the axes of θ."""
        return np.asarray(tails @ self.basis.orders[self._highest], dtype=float)

    def path_tails(self, path: Array) -> Array:
        """The largest size on any step of the highest terms in θ, as an array [term, variable]."""
        return np.asarray(np.abs(sheets(path)[:, :, self._highest]).sum(axis=3).max(axis=1).T)
