"""Semidefinite programs, assembled sparsely for Clarabel: linear matrix inequalities, and sums of squares.

A polynomial is a sum of squares if it equals m'Qm for a positive semidefinite Q. Each Q here exceeds a small multiple
of the identity, which leaves the checker padding to absorb the solver's residual.
Source: Parrilo, "Semidefinite programming relaxations for semialgebraic problems" (2003).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from dae2sco.certificates.clock import Budget, seconds_for
from dae2sco.certificates.conic import conic_solution, load_clarabel
from dae2sco.runtime.model.numeric import Array

Indices = NDArray[np.int64]

MARGIN = 1e-6
_CONSTANT = -1


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector that is affine in the program's unknowns. `blocks[k]` multiplies the unknowns from number k on."""

    blocks: dict[int, Array]
    __array_ufunc__ = None

    @staticmethod
    def of(value: "Affine | Array") -> "Affine":
        return value if isinstance(value, Affine) else Affine({_CONSTANT: np.asarray(value, dtype=float)[:, None]})

    def __len__(self) -> int:
        return len(next(iter(self.blocks.values())))

    def map(self, linear: Callable[..., Array], *arguments: Any) -> "Affine":
        """Applies the linear map `linear(*arguments, vector)` to this vector."""
        return Affine({start: linear(*arguments, block) for start, block in self.blocks.items()})

    def __add__(self, other: "Affine | Array") -> "Affine":
        blocks = dict(self.blocks)
        for start, block in Affine.of(other).blocks.items():
            blocks[start] = blocks[start] + block if start in blocks else block
        return Affine(blocks)

    def __neg__(self) -> "Affine":
        return self.map(np.negative)

    def __sub__(self, other: "Affine | Array") -> "Affine":
        return self + -other

    def __getitem__(self, rows: Any) -> "Affine":
        return self.map(lambda block: block[rows])

    def at(self, unknowns: Array) -> Array:
        return np.sum(
            [
                block @ ([1.0] if k == _CONSTANT else unknowns[k : k + block.shape[1]])
                for k, block in self.blocks.items()
            ],
            axis=0,
        )


@dataclass(frozen=True, eq=False)
class Gram:
    """A Gram matrix Q = X + `MARGIN`·I, where the `triangle` of X is the unknowns from number `start` on."""

    start: int
    size: int

    def entries(self, table: Indices, height: int) -> tuple[Any, Array]:
        """m'Qm as a sparse matrix on the unknowns, plus a constant. `table[i, j]` is the row of mᵢmⱼ."""
        i, j = np.tril_indices(self.size)
        matrix = scipy.sparse.coo_array(
            (np.where(i == j, 1, 2**0.5), (table[i, j], np.arange(len(i)))), (height, len(i))
        )
        return matrix, MARGIN * np.bincount(np.diag(table), minlength=height).astype(float)

    def at(self, unknowns: Array) -> Array:
        i, j = np.tril_indices(self.size)
        matrix = np.zeros((self.size, self.size))
        matrix[i, j] = matrix[j, i] = unknowns[self.start : self.start + len(i)] / np.where(i == j, 1, 2**0.5)
        return matrix + MARGIN * np.eye(self.size)


@dataclass(frozen=True, eq=False)
class SdpAnswer:
    """`prices` are the Lagrange multipliers, one for each row of the constraints."""

    unknowns: Array
    prices: Array


class Sdp:
    """A semidefinite program that is built up constraint by constraint. Its linear `cost` is minimised."""

    def __init__(self) -> None:
        self.count, self.cost = 0, Affine.of(np.zeros(1))
        self._cones: list[Any] = []
        self._entries: list[tuple[Any, Any, Any]] = []
        self._constants: list[Array] = []
        self._height = 0
        self.work = 0.005  # an estimate of the seconds to solve, from the sizes alone

    def free(self, count: int) -> Affine:
        self.count += count
        return Affine({self.count - count: np.eye(count)})

    def polynomial(self, basis: Indices, height: int) -> Affine:
        """A new polynomial with an unknown coefficient for each monomial in `basis`."""
        columns = np.zeros((height, len(basis)))
        columns[basis, np.arange(len(basis))] = 1
        return self.free(len(basis)).map(np.matmul, columns)

    def magnitude(self, polynomial: Affine, basis: Indices) -> Affine:
        """A polynomial whose coefficients are at least as large as the absolute values of these."""
        bound = self.polynomial(basis, len(polynomial))
        self.at_least_zero((bound - polynomial)[basis])
        self.at_least_zero((bound + polynomial)[basis])
        return bound

    def at_least_zero(self, vector: Affine) -> None:
        self._add_rows(vector, load_clarabel().NonnegativeConeT(len(vector)))

    def semidefinite(self, entries: Affine) -> None:
        """Requires a symmetric matrix, which is given as its `triangle`, to be positive semidefinite."""
        self._add_rows(entries, load_clarabel().PSDTriangleConeT(math.isqrt(2 * len(entries))))

    def sum_of_squares(self, table: Indices, height: int) -> tuple[Affine, Gram]:
        """A new unknown polynomial m'Qm that is a sum of squares, with its Gram matrix Q."""
        gram = self._gram(len(table))
        matrix, constant = gram.entries(table, height)
        return Affine({gram.start: matrix.toarray()}) + constant, gram

    def require_squares(self, polynomial: Affine, table: Indices) -> Gram:
        """Makes a polynomial equal to some m'Qm. It must have no monomials but the products in `table`."""
        gram = self._gram(len(table))
        rows, places = np.unique(table, return_inverse=True)
        matrix, constant = gram.entries(places.reshape(table.shape), len(rows))
        self._entries.append((self._height + matrix.row, gram.start + matrix.col, -matrix.data))
        self._add_rows(polynomial[rows] - constant, load_clarabel().ZeroConeT(len(rows)))
        return gram

    def _gram(self, size: int) -> Gram:
        gram, count = Gram(self.count, size), size * (size + 1) // 2
        self.count += count
        self.work += seconds_for(size)
        self._entries.append((self._height + np.arange(count), gram.start + np.arange(count), np.ones(count)))
        self.semidefinite(Affine.of(np.zeros(count)))
        return gram

    def _add_rows(self, vector: Affine, cone: Any) -> None:
        for start, block in vector.blocks.items():
            if start != _CONSTANT:
                rows, columns = np.nonzero(block)
                self._entries.append((self._height + rows, start + columns, block[rows, columns]))
        self._constants.append(vector.blocks.get(_CONSTANT, np.zeros((len(vector), 1)))[:, 0])
        self._cones.append(cone)
        self._height += len(vector)

    def _matrices(self) -> tuple[Any, Array]:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = scipy.sparse.csc_matrix((values, (rows, columns)), (self._height, self.count))
        return matrix, np.concatenate(self._constants)

    def solve(self, budget: Budget | None = None, tolerance: float = MARGIN / 3) -> SdpAnswer | None:
        """A solution, if one is found that meets the constraints to within `tolerance`."""
        if budget:
            budget.charge(self.work, indivisible=True)
        matrix, constants = self._matrices()
        if not (np.isfinite(matrix.data).all() and np.isfinite(constants).all()):
            return None
        cost = np.zeros(self.count)
        for start, block in self.cost.blocks.items():
            if start != _CONSTANT:
                cost[start : start + block.shape[1]] = block[0]
        clarabel, quadratic = load_clarabel(), scipy.sparse.csc_matrix((self.count, self.count))

        def solve() -> Any:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_iter, settings.max_threads = False, 60, 1
            settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
            settings.tol_feas, settings.chordal_decomposition_enable = 1e-9, False
            return clarabel.DefaultSolver(quadratic, cost, -matrix, constants, self._cones, settings).solve()

        if (result := conic_solution(solve)) is None:
            return None
        unknowns = np.array(result.x)
        residual = np.abs(matrix @ unknowns + constants - result.s).max()
        return SdpAnswer(unknowns, np.array(result.z)) if residual < tolerance else None

    def price(self, answer: SdpAnswer) -> float:
        """The constraints' part of the Lagrangian at an answer.

        Its difference between two programs of the same shape is, to first order, that of their optimal costs.
        """
        matrix, constants = self._matrices()
        if matrix.shape != (len(answer.prices), len(answer.unknowns)):
            return np.nan
        return -float(answer.prices @ (matrix @ answer.unknowns + constants))


def total(parts: Sequence[Affine]) -> Affine:
    return sum(parts[1:], parts[0])


def triangle(matrices: Array) -> Array:
    """Symmetric matrices as Clarabel takes them: the lower triangle row by row, times √2 off the diagonal."""
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j] * np.where(i == j, 1, 2**0.5)
