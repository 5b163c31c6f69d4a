"""Equations M x' = f are solved for x' as NumPy solves them."""

from fractions import Fraction

import numpy as np
import pytest
from runtime.precise import precise, symbolic

from dae2sco.kernel.graph import Graph
from dae2sco.kernel.mass import solved_for
from dae2sco.kernel.tape import Tape, enclose

SINE, COSINE = ("sin", 0), ("cos", 0)
MATRICES = {
    "diagonal": [[2, 0], [0, "0.1"]],
    "constant, with a first pivot of zero": [[0, 1, 2], [1, "1/3", 0], [4, 5, "0.7"]],
    "varying": [[("add", Fraction(3), COSINE), SINE], [SINE, 2]],
    "varying in full": [[("exp", 0), SINE, COSINE], [COSINE, ("cosh", 0), SINE], [SINE, ("sq", SINE), ("exp", 0)]],
    "a rotation": [[COSINE, ("neg", SINE)], [SINE, COSINE]],
}


def trees(matrix):
    return [[entry if isinstance(entry, tuple) else Fraction(entry) for entry in row] for row in matrix]


def rates(matrix, low, high, forces):
    """Bounds of x', where the entries read one angle."""
    graph = Graph()
    symbols, derivatives = graph.symbols(1 + len(matrix)), graph.symbols(len(matrix))
    rows = [[symbolic(entry, graph, symbols) for entry in row] for row in trees(matrix)]
    sums = [graph.total([graph("mul", *pair) for pair in zip(row, derivatives, strict=True)]) for row in rows]
    solved = solved_for(graph, [graph("sub", *pair) for pair in zip(sums, symbols[1:], strict=True)], derivatives)
    return enclose(Tape(graph, symbols, solved), np.append(low, forces), np.append(high, forces))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("angle", [0.0, 0.7, np.pi / 2, 2.0])
def test_the_rates_are_those_of_numpy(name, angle):
    matrix = np.array([[precise(entry, [angle]) for entry in row] for row in trees(MATRICES[name])], dtype=float)
    forces = np.array([0.3, -1.1, 2.0])[: len(matrix)]
    for end in rates(MATRICES[name], angle, angle, forces):
        assert end == pytest.approx(np.linalg.solve(matrix, forces), rel=1e-11, abs=1e-13)


def test_a_constant_matrix_that_doubles_would_spoil_is_inverted_exactly():
    low, high = rates([[1, 1], [1, "1.00000000000000000001"]], 0, 0, [0, 1])
    assert low == pytest.approx([-1e20, 1e20], rel=1e-14) == high


def test_a_rotation_is_regular_where_its_first_entry_changes_sign():
    assert np.abs(rates(MATRICES["a rotation"], 1.5, 1.6, [1, 1])).max() < 1.3


@pytest.mark.parametrize("matrix", [[[1, 2], ["0.1", "0.2"]], [[1, 1], [1, COSINE]], [[SINE, 0], [SINE, 1]]])
def test_a_matrix_that_may_be_singular_gives_no_rates(matrix):
    assert np.isinf(rates(matrix, -0.1, 0.1, [1, 2])).any()


@pytest.mark.parametrize("tree", [("sq", 0), ("fabs", 0), ("add", 0, ("defined", ("sqrt", 0)))])
def test_an_equation_that_is_not_linear_in_its_derivative_is_refused(tree):
    derivatives = (graph := Graph()).symbols(1)
    with pytest.raises(ValueError, match="must be linear"):
        solved_for(graph, [symbolic(tree, graph, derivatives)], derivatives)
