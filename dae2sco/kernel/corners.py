"""Corners in algebraic loops, with further algebraic variables that make each a single entry of the Jacobian.

A corner that several equations read, as that of a diode between two nodes, changes many entries together. Intervals
would let each change by itself, and so hold singular matrices. Here it is written as one of its two branches, a,
plus w = max(u, 0), where u is the difference between the branches.
"""

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.graph import MINUS_ONE, ONE, ZERO, Graph, Nodes
from dae2sco.kernel.intervals import Array, Interval
from dae2sco.kernel.tape import Tape, along

_CONVEXITY = {"fmax": ONE, "fmin": MINUS_ONE, "fabs": ONE}
_LIFTED_ROOM = 100  # the box of a further variable, over its range where the others are in theirs


class LoopedCorners:
    """All but the first `states` of some rows are algebraic. `rows` are the same with the further `variables`."""

    def __init__(self, graph: Graph, rows: Nodes, variables: Nodes, symbols: Nodes, states: int) -> None:
        corners = [node for node in graph.used(rows[states:]) if graph.nodes[node][0] in _CONVEXITY]
        looped = {
            node for node, reads in zip(corners, graph.reading(corners, variables[states:]), strict=True) if reads
        }
        self.variables, equations, values = list[int](), list[int](), list[int]()

        def parts(operation: str, a: int, b: int) -> tuple[int, int]:
            """The branch a, and the gap u."""
            other = graph("neg", a) if operation == "fabs" else b
            return other, graph("mul", _CONVEXITY[operation], graph("sub", a, other))

        def lifted(node: int, operation: str, a: int, b: int) -> int | None:
            if node not in looped:
                return None
            (gap, part), (other, new), old = graph.symbols(2), parts(operation, a, b), parts(*graph.nodes[node])[1]
            self.variables += [gap, part]
            equations.extend([graph("sub", gap, new), graph("sub", part, graph("fmax", gap, ZERO))])
            values.extend([old, graph("fmax", old, ZERO)])
            return graph("add", other, graph("mul", _CONVEXITY[operation], part))

        self.rows = rows[:states] + graph.rebuilt(rows[states:], {}, lifted) + equations
        self._tape = Tape(graph, symbols, values)

    def along(self, path: ChebModel, boxes: ChebModel, held: Interval, axes: tuple[int, ...]) -> tuple[Array, Array]:
        """The further variables' path, and a box that holds them while all symbols are within their `boxes`."""
        own = ChebModel.of(along(self._tape, path, held, axes).polynomial)
        wide = along(self._tape, boxes, held, axes)
        widths = (wide - own.coarse()).magnitude + 1e-13 * own.magnitude
        return own.polynomial, _LIFTED_ROOM * (np.maximum(widths, np.repeat(widths[::2], 2, axis=0)) + 1e-200)
