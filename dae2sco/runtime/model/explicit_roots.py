"""Finds algebraic variables that one equation gives explicitly by a root, such as `flow = sqrt(max(h, 0))`.

Near the root's zero an integrator cannot control their error, and neither samples nor polynomials resolve them.
"""

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import CORNERS, POWERS, SX, operations_in, stacked, triplets


def _has_limited_root(rows: SX) -> bool:
    operations = operations_in(rows)
    return not (operations.isdisjoint(POWERS) or operations.isdisjoint(CORNERS))


class ExplicitRoots:
    """Those `variables`, the `rows` of their equations among the rates, and the expressions for their `values`."""

    def __init__(self, rates: SX, jacobian: SX, state: SX, states: int) -> None:
        found, (rows, columns) = dict[int, tuple[int, SX]](), triplets(jacobian[states:, states:])
        alone = states + np.transpose([rows, columns])[np.bincount(rows)[rows] == 1]
        for row, column in alone.tolist() if _has_limited_root(rates[alone[:, 0].tolist(), 0]) else ():
            if _has_limited_root(rates[row]) and not ca.depends_on(slope := jacobian[row, column], state[column]):
                found[column] = row, ca.substitute(-rates[row] / slope, state[column], 0)
        self.variables, self.rows = list(found), [row for row, _ in found.values()]
        self.values = stacked([value for _, value in found.values()])
