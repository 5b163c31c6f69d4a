"""The nodes of Radau IIA collocation, and the matrices that diagonalise its equations (Hairer and Wanner, 1996)."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from dae2sco.kernel.chebyshev import DEGREE, DERIVATIVE, TERMS
from dae2sco.runtime.model.numeric import Array

NODES = np.append(np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)[:-1], 1.0)
AT_NODES = chebyshev.chebvander(NODES, DEGREE)
# These map the increments from τ = -1 to each node to Chebyshev coefficients, and to derivatives at the nodes.
FROM_RISES = np.linalg.inv(chebyshev.chebvander(np.append(-1.0, NODES), DEGREE))[:, 1:]
NODE_SLOPES = AT_NODES @ DERIVATIVE.T @ FROM_RISES


def _modes() -> tuple[Array, Array, Array]:
    """Diagonalises the differentiation matrix. One mode of each conjugate pair is kept, with double weight."""
    values, vectors = np.linalg.eig(NODE_SLOPES)
    upper = values.imag > 0
    return values[upper], np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]


MODES, INTO_MODES, FROM_MODES = _modes()


def restricted(coefficients: Array, low: float, high: float) -> Array:
    """Re-expands polynomials (along the last axis) on the part of their step between fractions `low` and `high`."""
    if (low, high) == (0, 1):
        return coefficients
    values = chebyshev.chebvander(2 * low - 1 + (high - low) * (np.append(-1.0, NODES) + 1), DEGREE)
    matrix = FROM_RISES @ (values[1:] - values[0])
    matrix[0] += values[0]
    return coefficients @ np.triu(matrix).T[: coefficients.shape[-1], :TERMS]
