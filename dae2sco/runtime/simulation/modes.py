"""The modes of the linearised dynamics at a state, which limit the length of a segment."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import SX, Array, Numeric, triplets

_FEW_FOR_MODES, _MOST_FOR_MODES = 120, 1000  # the sizes up to which eigenvalues are cheap, and affordable
_RADIANS = 35.0  # the phase that a mode may advance in one segment, which gives 23 samples a period
_UNRESOLVED_RADIANS = 1.2 * _RADIANS
_NOTABLE_GROWTH = 0.3  # a mode counts as growing if its logarithm rises by this much in one segment


class GrowingMode(NamedTuple):
    """A mode that an implicit integrator would damp, unless a segment lasts at most `span`."""

    span: float
    shape: Array


class Modes:
    """Analyses the Jacobian. `arguments` are the variables, the time, and everything that stays constant."""

    def __init__(self, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        self._states, self._size = states, arguments[0].numel()
        self._slopes = Numeric(ca.Function("modes", list(arguments), [jacobian]))
        self._pattern = triplets(jacobian)
        self._own = (self._pattern[0] < states) & (self._pattern[1] < states)

    def _entries(self, arguments: Sequence[Array | float]) -> Array:
        slopes = self._slopes(*arguments)[0]
        return np.where(np.isfinite(slopes), slopes, 0)

    def _matrix(self, arguments: Sequence[Array | float]) -> Array:
        """The states' Jacobian, with the algebraic variables eliminated."""
        states, whole = self._states, np.zeros((self._size, self._size))
        whole[self._pattern] = self._entries(arguments)
        if states == self._size:
            return whole
        try:
            slaved = np.linalg.solve(whole[states:, states:], whole[states:, :states])
        except np.linalg.LinAlgError:
            return whole[:states, :states]
        return np.nan_to_num(whole[:states, :states] - whole[:states, states:] @ slaved, posinf=0, neginf=0)

    def rough_span(self, *arguments: Array | float) -> float:
        """A cheap guess at `first_span`, by power iteration on the magnitudes of the states' own slopes."""
        rows, columns = (places[self._own] for places in self._pattern)
        sizes, vector, gains = np.abs(self._entries(arguments)[self._own]), np.ones(self._states), []
        for _ in range(12):
            product = np.bincount(rows, sizes * vector[columns], self._states)
            gains.append(float(product.max(initial=0)))
            if not 0 < gains[-1] < np.inf:
                return np.inf
            vector = product / gains[-1]
        return _RADIANS / float(np.exp(np.log(gains[-4:]).mean()))

    def first_span(self, *arguments: Array | float) -> float:
        """A span that resolves every mode, as any may be excited at a switch."""
        if self._size > _FEW_FOR_MODES:
            return self.rough_span(*arguments)
        fastest = np.abs(np.linalg.eigvals(self._matrix(arguments))).max(initial=0)
        return float(_RADIANS / fastest) if fastest else np.inf

    def growing(self, span: float, *arguments: Array | float) -> GrowingMode | None:
        """The fastest mode that grows and that the samples of a segment of this `span` do not resolve."""
        if self._size > _MOST_FOR_MODES or (self._size > _FEW_FOR_MODES and span < self.rough_span(*arguments)):
            return None
        matrix = self._matrix(arguments)
        if np.abs(matrix @ matrix).sum(axis=1).max(initial=0) * span**2 < _RADIANS**2:
            return None
        turns = span * np.linalg.eigvals(matrix)
        if not ((np.abs(turns) > _UNRESOLVED_RADIANS) & (turns.real > _NOTABLE_GROWTH)).any():
            return None
        poles, shapes = np.linalg.eig(matrix)
        mode = np.argmax(np.abs(poles) * (poles.real * span > _NOTABLE_GROWTH))
        shorter = max(_RADIANS / abs(poles[mode]), _NOTABLE_GROWTH / poles[mode].real)
        return GrowingMode(shorter, (shapes[:, mode] * (1 + 0.7j)).real)
