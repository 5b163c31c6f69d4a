"""Sparse elimination gives what dense algebra does."""

import numpy as np
import pytest

from dae2sco.runtime.energy.factoring import Factoring


@pytest.mark.parametrize(("size", "links"), [(1, 0), (10, 20), (200, 0), (200, 300), (100, 3000)])
def test_it_solves_each_matrix_for_each_column(size, links):
    random = np.random.default_rng(size + links)
    matrix = np.zeros((size, size))
    matrix[tuple(random.integers(size, size=(2, links)))] = random.normal(size=links)
    diagonal = np.outer(1 + np.abs(matrix).sum(axis=1), [1, 2 + 1j])
    right, (rows, columns) = random.normal(size=(size, 2, 3)) + 0j, np.nonzero(matrix)
    factoring = Factoring(rows, columns, size)
    found = factoring.solved(factoring.factored(matrix[rows, columns], diagonal), right.copy())
    for k in range(2):
        assert found[:, k] == pytest.approx(np.linalg.solve(matrix + np.diag(diagonal[:, k]), right[:, k]))
