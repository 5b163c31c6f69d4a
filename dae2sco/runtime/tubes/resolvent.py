"""The simplified Newton method for one collocation step, decoupled by the modes of the collocation matrix."""

from typing import NamedTuple

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.radau import FROM_MODES, INTO_MODES, MODES


class Nonzeros(NamedTuple):
    """A sparse square matrix of this `size`, in coordinate form."""

    rows: np.ndarray
    columns: np.ndarray
    entries: Array
    size: int

    @property
    def dense(self) -> Array:
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = self.entries
        return matrix

    def spread(self, vector: Array) -> Array:
        """The product |A| v of the entries' magnitudes with a vector."""
        return np.asarray(np.bincount(self.rows, np.abs(self.entries) * vector[self.columns], self.size), dtype=float)


class Resolvent:
    """Factorises a Jacobian whose first `states` rows are rates per unit of τ. May raise `LinAlgError`."""

    def __init__(self, jacobian: Nonzeros, states: int) -> None:
        whole, self._states = jacobian.dense, states
        self._inverse = np.linalg.inv(whole[states:, states:])
        self._slaved, self._coupling = -self._inverse @ whole[states:, :states], whole[:states, states:]
        matrix = whole[:states, :states] + self._coupling @ self._slaved
        self._resolvents = np.linalg.inv(MODES[:, None, None] * np.eye(states) - matrix)

    def rounding(self, noise: Array) -> Array:
        """Estimates the error in each variable that this much rounding `noise` in each row causes."""
        rounding = np.abs(self._inverse) @ noise[self._states :]
        pushed = 3 * np.abs(self._resolvents).max(axis=0) @ (noise[: self._states] + np.abs(self._coupling) @ rounding)
        return np.concatenate([pushed, rounding + np.abs(self._slaved) @ pushed])

    def correction(self, missed: Array) -> Array:
        """The Newton correction of the increments [sample, node, variable], for the residuals `missed`."""
        algebraic = -missed[..., self._states :] @ self._inverse.T
        modes = INTO_MODES @ (missed[..., : self._states] + algebraic @ self._coupling.T)
        change = (FROM_MODES @ (self._resolvents @ modes.transpose(1, 2, 0)).transpose(2, 0, 1)).real
        return np.concatenate([change, algebraic + change @ self._slaved.T], axis=2)
