"""The modes of the dynamics at a state, which samples must resolve even where they cannot yet be seen."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dae2sco.runtime.model.kernels import SX, Array, Kernel, largest_in_rows, stacked, triplets

_FEW_FOR_MODES, _MOST_FOR_MODES = 120, 3000  # variables for which eigenvalues are cheap, and can be had
_RADIANS = 35.0  # of a mode in a segment: 23 samples a period
_UNRESOLVED_RADIANS = 1.2 * _RADIANS
_BEAT_RADIANS = 400.0  # two samples a period, since the slopes may hold harmonics of what the samples resolve
_NOTABLE_GROWTH = 0.3  # the logarithm of a growth within one segment that counts
_NO_GROWTH = 1e-4  # and of one that comes to nothing over all segments
_DEFECTIVE = 1e12  # the norm of the inverse of unit eigenvectors, past which it may be mostly rounding


class Unresolved(NamedTuple):
    """The modes that are too fast for a segment's samples: `growth` is the logarithm of the most that one gains in it,
    at the rate that it has at `sample`.

    Where that is notable, a segment should last only `span`. `shape` is that of the fastest such mode, if it is known.
    At the sample `beating`, if any, two are so near in frequency that the samples follow their difference.
    """

    growth: float = -np.inf
    sample: int = 0
    span: float = 0.0
    shape: Array | None = None
    beating: int | None = None


class Modes:
    """`arguments` are all states and algebraic variables, the time, and what is held."""

    def __init__(self, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        self._states, self._size, self._sparsity = states, arguments[0].numel(), jacobian.sparsity()
        self._slopes = Kernel(ca.Function("modes", [stacked(arguments[:2]), *arguments[2:]], [jacobian]))
        self._pattern = triplets(jacobian)
        self._own = (self._pattern[0] < states) & (self._pattern[1] < states)
        self._products: dict[int, Kernel] = {}

    def _entries(self, arguments: Sequence[Array | float]) -> Array:
        slopes = self._slopes(np.append(arguments[0], arguments[1]), *arguments[2:])[0]
        return np.where(np.isfinite(slopes), slopes, 0)

    def _matrix(self, entries: Array) -> Array:
        states, whole = self._states, np.zeros((self._size, self._size))
        whole[self._pattern] = entries
        if states == self._size:
            return whole
        try:
            slaved = np.linalg.solve(whole[states:, states:], whole[states:, :states])
        except np.linalg.LinAlgError:
            return whole[:states, :states]
        return np.nan_to_num(whole[:states, :states] - whole[:states, states:] @ slaved, posinf=0, neginf=0)

    def at(self, *arguments: Array | float) -> Array:
        """The matrix of the states' slopes, with the algebraic variables eliminated."""
        return self._matrix(self._entries(arguments))

    def mean(self, samples: Array, times: Array, held: Sequence[Array]) -> Array:
        """That matrix over a segment."""
        stride = 9 if self._size <= _FEW_FOR_MODES else 43
        chosen = range(min(stride, len(times)) // 2, len(times), stride)
        return sum((self.at(samples[k], times[k], *held) for k in chosen), np.zeros(1)) / len(chosen)

    def _product(self, entries: Array, vectors: Array) -> Array:
        """Of that matrix with each row of `vectors`, by a sparse solve. The `entries` are levelled."""
        if (count := len(vectors)) not in self._products:
            states, whole = self._states, ca.MX.sym("whole", self._sparsity)
            columns = ca.MX.sym("columns", states, count)
            pushed = ca.densify(ca.mtimes(whole[:, :states], columns))
            if states < self._size:
                slaved = ca.solve(whole[states:, states:], pushed[states:, :], "qr", {"cache": 1, "eps": 0.0})
                pushed = pushed[:states, :] - ca.mtimes(whole[:states, states:], slaved)
            self._products[count] = Kernel.of([columns, whole], [pushed])
        return self._products[count](vectors.reshape(-1), entries)[0].reshape(vectors.shape)

    def _levelled(self, entries: Array) -> Array:
        """The algebraic equations in like units, since the sparse solve does not pivot and would lose a small one."""
        rows, columns = self._pattern
        largest = largest_in_rows(rows, self._size, entries * (columns >= self._states))
        return np.where(rows < self._states, entries, entries / largest[rows])

    def _applied(self, entries: Array, shapes: Array) -> Array:
        """That matrix times complex columns. In a large model it is not formed, unless the sparse solve fails."""
        if self._size > _FEW_FOR_MODES:
            with contextlib.suppress(ArithmeticError):
                parts = np.vstack([shapes.real.T, shapes.imag.T])
                real, imaginary = np.split(self._product(self._levelled(entries), parts), 2)
                if np.isfinite(real + imaginary).all():
                    return (real + 1j * imaginary).T
        return self._matrix(entries) @ shapes

    def _own_rate(self, entries: Array) -> float:
        """About the most that the states' own slopes could make of a mode, by powers of their magnitudes."""
        (rows, columns), sizes = (places[self._own] for places in self._pattern), np.abs(entries[self._own])
        return _gain(lambda vector: np.bincount(rows, sizes * vector[columns], self._states), np.ones(self._states))

    def _fastest(self, entries: Array) -> float:
        """That; or by powers of the matrix, where the algebraic variables make a mode faster."""
        through, start = 0.0, np.cos(np.arange(self._states) ** 2.0)
        if self._states < self._size:
            levelled = self._levelled(entries)
            with contextlib.suppress(ArithmeticError):
                through = _gain(lambda vector: self._product(levelled, vector[None])[0], start)
        return max(self._own_rate(entries), through)

    def rough_span(self, *arguments: Array | float) -> float:
        """A cheap guess at `first_span`."""
        return _RADIANS / (self._own_rate(self._entries(arguments)) or 1e-300)

    def first_span(self, *arguments: Array | float) -> float:
        """A span that resolves every mode, as any may be excited at a switch."""
        entries = self._entries(arguments)
        if self._size <= _FEW_FOR_MODES:
            fastest = np.abs(np.linalg.eigvals(self._matrix(entries))).max(initial=0)
        else:
            fastest = self._fastest(entries)
        return float(_RADIANS / fastest) if fastest else np.inf

    def _is_dominated(self, entries: Array, growth: float) -> bool:
        """Whether Gershgorin's discs show that no mode grows so fast, as in diffusion."""
        rows, columns = self._pattern
        return self._states == self._size and bool(
            (np.bincount(rows, np.where(rows == columns, entries, np.abs(entries)), self._size) < growth).all()
        )

    def telling(self, samples: Array, times: Array, scale: Array, held: Sequence[Array]) -> list[int]:
        """Samples at which a mode may grow though none does at either end: where a state's own damping is lowest, and
        where some other slope is farthest from its values there.
        """
        stride, (rows, columns) = 1 if self._size <= _FEW_FOR_MODES else 8, self._pattern
        entries = self._slopes.along(np.column_stack([samples[::stride], times[::stride]]), *held)[0]
        ends, own = entries[[0, -1]], (rows == columns) & (rows < self._states)
        above, below = entries - ends.max(axis=0), ends.min(axis=0) - entries
        units = np.where(rows < self._states, np.ptp(times) / scale[rows], 0) * scale[columns]
        shares = np.where(units, units, 1 / (np.abs(ends).max(axis=0) + 1e-300))
        moves = (above * (shares * own), np.maximum(above, below) * (shares * ~own))
        largest = (np.fmax.reduce(move, axis=1, initial=0) for move in moves)
        return [stride * int(move.argmax()) for move in largest if move.max() > _NOTABLE_GROWTH]

    def unresolved(self, span: float, sample: int, *arguments: Array | float) -> Unresolved:
        """In a model too large for eigenvalues, any fast mode is taken to grow unless that is plainly not so."""
        entries = self._entries(arguments)
        if self._size > _FEW_FOR_MODES:
            fastest = self._fastest(entries)
            if fastest * span < _UNRESOLVED_RADIANS or self._is_dominated(entries, _NO_GROWTH / span):
                return Unresolved()
            if self._size > _MOST_FOR_MODES:
                return Unresolved(np.inf, sample, _RADIANS / fastest)
        matrix = self._matrix(entries)
        if np.abs(matrix @ matrix).sum(axis=1).max(initial=0) * span**2 < _RADIANS**2:
            return Unresolved()
        poles = np.linalg.eigvals(matrix)
        growth = span * float(poles.real[np.abs(poles) * span > _UNRESOLVED_RADIANS].max(initial=-np.inf))
        if growth <= _NOTABLE_GROWTH:
            return Unresolved(growth, sample, beating=sample if np.triu(_beats(poles * span), 1).any() else None)
        poles, shapes = np.linalg.eig(matrix)
        mode = np.argmax(np.abs(poles) * (poles.real * span > _NOTABLE_GROWTH))
        shorter = max(_RADIANS / abs(poles[mode]), _NOTABLE_GROWTH / poles[mode].real)
        return Unresolved(growth, sample, shorter, (shapes[:, mode] * (1 + 0.7j)).real)

    def pumped(self, samples: Array, times: Array, beating: int, held: Sequence[Array]) -> float:
        """The logarithm of the most that the modes gain together which beat at one of the samples.

        A coupling that varies at their beat makes them grow though no eigenvalue ever does. So this is the logarithmic
        norm in those modes, less the couplings that turn too fast to add up.
        """
        span, entries = float(np.ptp(times)), self._slopes.along(np.column_stack([samples, times]), *held)[0]
        entries = np.where(np.isfinite(entries), entries, 0)
        if (entries == entries[0]).all():
            return -np.inf
        poles, shapes = np.linalg.eig(self._matrix(entries[beating]))
        beats = _beats(poles * span)
        if not (modes := beats.sum(axis=0) > 1).any():
            return -np.inf
        left, right, kept = left_shapes(shapes)[modes], shapes[:, modes], beats[modes][:, modes]
        couplings = (kept * (left @ self._applied(row, right)) for row in entries[1:])
        return span * float(np.mean([np.linalg.eigvalsh(each + each.conj().T)[-1] / 2 for each in couplings]))


def left_shapes(shapes: Array) -> Any:
    """The pseudo-inverse of a matrix's eigenvectors. Unless too few differ, it is their inverse, which is quicker."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.linalg.norm(inverse := np.linalg.inv(shapes)) < _DEFECTIVE:
            return inverse
    return np.linalg.pinv(shapes)


def rings(turns: Array) -> Any:
    """For poles times a span: which ring on, too fast for the samples."""
    return (np.abs(turns) > _UNRESOLVED_RADIANS) & (turns.real > -_UNRESOLVED_RADIANS)


def _beats(turns: Array) -> Any:
    """Which pairs of those ring at a difference that the samples may follow."""
    ringing = rings(turns) & (turns.imag > 0)
    return np.outer(ringing, ringing) & (np.abs(turns.imag[:, None] - turns.imag) < _BEAT_RADIANS)


def _gain(product: Callable[[Array], Any], vector: Array) -> float:
    """By how much the later of a few products multiply a vector; 0 where one vanishes or is no number."""
    gains = []
    for _ in range(12):
        vector = product(vector)
        gains.append(float(np.abs(vector).max(initial=0)))
        if not 0 < gains[-1] < np.inf:
            return 0.0
        vector = vector / gains[-1]
    return float(np.exp(np.log(gains[-4:]).mean()))
