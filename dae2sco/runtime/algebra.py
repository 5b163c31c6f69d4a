"""Gathers, sums and conversions between CasADi and NumPy."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

SX = Any  # a column of CasADi expressions
Array = NDArray[np.float64]


def take(column: SX, rows: Sequence[int]) -> SX:
    """The given rows of a column."""
    return column[list(rows), 0] if len(rows) else ca.SX(0, 1)


def rows_of(value: Any, size: int) -> SX:
    """`value` as a dense column of `size` rows; a single number is repeated."""
    if not size:
        return ca.SX(0, 1)
    column = ca.densify(ca.SX(value))
    return column if column.shape == (size, 1) else ca.repmat(column, size, 1)


def total(terms: SX | float, owner: Sequence[int], size: int) -> SX:
    """A column of `size` sums, where term j is added to row `owner[j]`."""
    count = len(owner)
    adder = ca.DM(ca.Sparsity.triplet(size, count, list(owner), list(range(count))), 1.0)
    return ca.densify(ca.mtimes(adder, rows_of(terms, count)))


def stacked(parts: Sequence[SX]) -> SX:
    """Columns one under the other, dense."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def flat(value: Any) -> Array:
    """A CasADi matrix of numbers as a NumPy vector."""
    return np.asarray(value.full(), dtype=float).reshape(-1, order="F")


class Kernel:
    """A CasADi function called on NumPy arrays without conversions, which would cost more than most evaluations.

    Results are the nonzeros of each output, as new vectors. A failed evaluation raises `ArithmeticError`.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self._buffer, self._call = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    @classmethod
    def of(cls, inputs: Sequence[SX], outputs: Sequence[SX]) -> "Kernel":
        return cls(ca.Function("kernel", list(inputs), [ca.densify(output) for output in outputs]))

    def __call__(self, *arguments: Array | float) -> list[Array]:
        for array, argument in zip(self._inputs, arguments, strict=False):
            array[:] = argument
        self._run()
        return [array.copy() for array in self._outputs]

    def along(self, firsts: Array, *others: Array | float) -> list[Array]:
        """The results for each row of `firsts` as the first argument, a row each."""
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
            raise ArithmeticError(str(error)) from error
        if self._buffer.ret():
            raise ArithmeticError(f"{self.function.name()} failed")


def largest_in_rows(sparsity: Any, nonzeros: Array) -> Array:
    """The largest magnitude in each row of a sparse matrix; 1 where there is none that is finite and positive."""
    largest = np.zeros(sparsity.size1())
    np.maximum.at(largest, np.array(sparsity.row(), dtype=int), np.where(np.isfinite(nonzeros), np.abs(nonzeros), 0))
    return np.where(largest > 0, largest, 1.0)


def steeper(slopes: Kernel, at: Array, scale: Array, *others: Array | float) -> Array:
    """The magnitudes of slopes at a point or just beside it, so that one which happens to vanish gives no size."""
    beside = at + 1e-3 * scale * np.cos(np.arange(len(at)))
    here, there = (np.abs(slopes(point, *others)[0]) for point in (at, beside))
    return np.where(np.isfinite(there) & (here < 1e-3 * there), there, here)


def depends(rows: SX, symbols: SX) -> NDArray[np.bool_]:
    """For each row, whether it holds any of the symbols."""
    if not rows.numel() or not symbols.numel():
        return np.zeros(rows.numel(), dtype=bool)
    return np.array(ca.which_depends(rows, symbols, 1, True), dtype=bool)
