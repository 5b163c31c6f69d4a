"""The modes of the dynamics at a state, which samples must resolve even where they cannot yet be seen."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from dae2sco.runtime.model.kernels import SX, Array, Kernel, triplets

_MOST_FOR_MODES = 120  # for eigenvalues
_RADIANS = 35.0  # of a mode in a segment: 23 samples a period
_NOTABLE_GROWTH = 0.3  # the logarithm of a growth within one segment that counts


class Modes:
    """`arguments` begin with all states and algebraic variables."""

    def __init__(self, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        self._states, self._size = states, arguments[0].numel()
        if self._size > _MOST_FOR_MODES:
            jacobian = jacobian[:states, :states]
        self._pattern, self._slopes = triplets(jacobian), Kernel(ca.Function("modes", list(arguments), [jacobian]))

    def _matrix(self, arguments: Sequence[Array | float]) -> Array:
        states, whole = self._states, np.zeros((self._size, self._size))
        slopes = self._slopes(*arguments)[0]
        whole[self._pattern] = np.where(np.isfinite(slopes), slopes, 0)
        if states == self._size:
            return whole
        try:
            slaved = np.linalg.solve(whole[states:, states:], whole[states:, :states])
        except np.linalg.LinAlgError:
            return whole[:states, :states]
        return np.nan_to_num(whole[:states, :states] - whole[:states, states:] @ slaved, posinf=0, neginf=0)

    def first_span(self, *arguments: Array | float) -> float:
        """A span that resolves every mode, as any may be excited at a switch.

        In a large model the fastest is estimated by powers of the magnitudes of the states' own Jacobian.
        """
        if self._size <= _MOST_FOR_MODES:
            fastest = np.abs(np.linalg.eigvals(self._matrix(arguments))).max(initial=0)
        else:
            (rows, columns), gains = self._pattern, []
            vector: np.ndarray = np.ones(self._states)
            sizes = np.abs(np.nan_to_num(self._slopes(*arguments)[0], posinf=0, neginf=0))
            for _ in range(8):
                vector = np.bincount(rows, sizes * vector[columns], self._states)
                gains.append(vector.max(initial=0) or 1e-300)
                vector = vector / gains[-1]
            fastest = np.sqrt(gains[-1] * gains[-2])
        return float(_RADIANS / fastest) if fastest else np.inf

    def unresolved(self, span: float, *arguments: Array | float) -> tuple[float, Array] | None:
        """For the fastest mode that grows over `span` and is not resolved in it: a span that does, and its shape."""
        if self._size > _MOST_FOR_MODES:
            return None
        matrix = self._matrix(arguments)
        if np.abs(matrix @ matrix).sum(axis=1).max(initial=0) * span**2 < _RADIANS**2:
            return None
        poles = np.linalg.eigvals(matrix)
        if not ((poles.real * span > _NOTABLE_GROWTH) & (np.abs(poles) * span > 1.2 * _RADIANS)).any():
            return None
        poles, shapes = np.linalg.eig(matrix)
        mode = np.argmax(np.abs(poles) * (poles.real * span > _NOTABLE_GROWTH))
        return max(_RADIANS / abs(poles[mode]), _NOTABLE_GROWTH / poles[mode].real), (shapes[:, mode] * (1 + 0.7j)).real
