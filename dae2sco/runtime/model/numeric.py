"""Helpers for CasADi columns, and fast evaluation of CasADi functions on NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

SX = Any  # a column of CasADi expressions
Array = NDArray[np.float64]
POWERS = ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW
CORNERS = {ca.OP_FMAX: 1, ca.OP_FMIN: -1, ca.OP_FABS: 1}  # +1 for a convex corner and -1 for a concave one


def dense(matrix: Any) -> Any:
    """The matrix with dense storage. It calls CasADi only if it must, since the call costs more than the work."""
    return matrix if matrix.is_dense() else ca.densify(matrix)


def take(column: SX, rows: Sequence[int]) -> SX:
    """The given rows of a column."""
    return column[list(rows), 0] if len(rows) else ca.SX(0, 1)


def rows_of(value: Any, size: int) -> SX:
    """`value` as a dense column of `size` rows; a single number is repeated."""
    if not size:
        return ca.SX(0, 1)
    if isinstance(value, float | int):
        return ca.SX(ca.Sparsity.dense(size), ca.SX(value))
    column = dense(value if isinstance(value, ca.SX) else ca.SX(value))
    return column if column.shape == (size, 1) else ca.repmat(column, size, 1)


def total(terms: SX | float, owner: Sequence[int], size: int) -> SX:
    """A column of `size` sums, where term j is added to row `owner[j]`."""
    count = len(owner)
    adder = ca.DM(ca.Sparsity.triplet(size, count, list(owner), list(range(count))), 1.0)
    return dense(ca.mtimes(adder, rows_of(terms, count)))


def opaque_one(column: SX) -> SX:
    """1 where the column is defined, in a form that CasADi does not simplify and whose slope is zero."""
    return ca.sign(ca.fabs(column) + 1)


def stacked(parts: Sequence[SX]) -> SX:
    """Stacks columns into one dense column."""
    if len(parts) == 1 and isinstance(parts[0], ca.SX) and parts[0].size2() == 1:
        return dense(parts[0])
    return dense(ca.vertcat(ca.SX(0, 1), *parts))


def flat(value: Any) -> Array:
    """A CasADi matrix of numbers as a NumPy vector."""
    return np.asarray(value.full(), dtype=float).reshape(-1, order="F")


class Numeric:
    """A CasADi function called on NumPy arrays without conversions, which would cost more than most evaluations.

    Results are the nonzeros of each output, as new vectors. A failed evaluation raises `ArithmeticError`.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self._mapped: dict[int, Numeric] = {}
        self._buffer, self._call = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    @classmethod
    def of(cls, inputs: Sequence[SX], outputs: Sequence[SX]) -> "Numeric":
        return cls(ca.Function("numeric", list(inputs), [dense(output) for output in outputs]))

    def __call__(self, *arguments: Array | float) -> list[Array]:
        for array, argument in zip(self._inputs, arguments, strict=False):
            array[:] = argument
        self._run()
        return [array.copy() for array in self._outputs]

    def along(self, firsts: Array, *others: Array | float) -> list[Array]:
        """Evaluates the function with each row of `firsts` as its first argument. Each result has a row for each."""
        if len(firsts) > 100 and self.function.nnz_in(0) < 1000:  # here the overhead of each call dominates
            if len(firsts) not in self._mapped:
                self._mapped[len(firsts)] = Numeric(self.function.map(len(firsts), [False] + [True] * len(others)))
            return [
                result.reshape(len(firsts), -1) for result in self._mapped[len(firsts)](firsts.reshape(-1), *others)
            ]
        for array, argument in zip(self._inputs[1:], others, strict=True):
            array[:] = argument
        results = [np.empty((len(firsts), len(array))) for array in self._outputs]
        for row, first in enumerate(firsts):
            self._inputs[0][:] = first
            self._run()
            for result, array in zip(results, self._outputs, strict=True):
                result[row] = array
        return results

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())

    def _run(self) -> None:
        try:
            self._call()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise ArithmeticError(str(error)) from error
        if self._buffer.ret():
            raise ArithmeticError(f"{self.function.name()} failed")


def largest_in_rows(rows: NDArray[np.int64], count: int, nonzeros: Array) -> Array:
    """The largest magnitude in each row of a sparse matrix; 1 where there is none that is finite and positive."""
    largest = np.zeros(count)
    np.maximum.at(largest, rows, np.where(np.isfinite(nonzeros), np.abs(nonzeros), 0))
    return np.where(largest > 0, largest, 1.0)


def equilibrated(pattern: tuple[Any, Any], nonzeros: Array, scale: Array) -> tuple[Array, Array]:
    """Row equilibration: a square matrix's nonzeros for unknowns in units of `scale`, with each row's largest entry
    made 1, and the factor that was applied to each row. `pattern` is from `triplets`.
    """
    scaled = nonzeros * scale[pattern[1]]
    factors = 1 / largest_in_rows(pattern[0], len(scale), scaled)
    return scaled * factors[pattern[0]], factors


def triplets(matrix: Any) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The row and the column of each nonzero."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)


def steeper(slopes: Numeric, at: Array, scale: Array, *others: Array | float) -> Array:
    """The magnitudes of derivatives at a point. One that happens to vanish there is taken just beside it."""
    beside = at + 1e-3 * scale * np.cos(np.arange(len(at)))
    here, there = (np.abs(slopes(point, *others)[0]) for point in (at, beside))
    return np.where(np.isfinite(there) & (here < 1e-3 * there), there, here)


def operations_in(rows: SX) -> set[int]:
    function = ca.Function("rows", [stacked(ca.symvar(rows))], [rows])
    return set(map(function.instruction_id, range(function.n_instructions())))


def depends(rows: SX, symbols: SX, by_row: bool = True) -> NDArray[np.bool_]:
    """For each row, whether it depends on any of the symbols; if not `by_row`, for each symbol, whether it is used."""
    if not rows.numel() or not symbols.numel():
        return np.zeros((rows if by_row else symbols).numel(), dtype=bool)
    return np.array(ca.which_depends(rows, symbols, 1, by_row), dtype=bool)
