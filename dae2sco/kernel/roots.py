"""Roots whose slope has no bound on a box, as that of √max(h, 0) has none at zero.

Such a root is frozen: it is taken for a given value, anywhere within its range on the box. The mean value theorem then
applies to all else. That costs the root of the box's width, which is little on a short step.
"""

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.graph import ONE, Graph, Nodes
from dae2sco.kernel.intervals import Interval
from dae2sco.kernel.tape import Tape, along


class Roots:
    """The `powers` in some rows that move with the `variables`, of which all but the first `states` are algebraic.

    `frozen` are the rows with each power switched to a value. `given` has the switches, and then the values.
    """

    def __init__(self, graph: Graph, rows: Nodes, variables: Nodes, symbols: Nodes, states: int) -> None:
        powers = [node for node in graph.used(rows) if graph.nodes[node][0] in ("sqrt", "pow")]
        moves = graph.reading([graph.nodes[node][1] for node in powers], variables)
        self.powers = [node for node, moving in zip(powers, moves, strict=True) if moving]
        self.given, number = graph.symbols(2 * len(self.powers)), {node: k for k, node in enumerate(self.powers)}

        def switched(node: int, operation: str, a: int, b: int) -> int | None:
            if node not in number:
                return None
            switch, value = self.given[number[node] :: len(number)]
            power = graph(operation, graph("add", a, switch), b if operation == "pow" else None)
            return graph("add", graph("mul", graph("sub", ONE, switch), power), value)

        self.frozen, slopes = graph.rebuilt(rows, {}, switched) if number else rows, list[int]()
        for node, (operation, a, b) in ((node, graph.nodes[node]) for node in self.powers):
            slopes.append(graph.formula(graph.table[operation].slopes[0], {"a": a, "b": b, "v": node}))
        self._tape = Tape(graph, symbols, self.powers + slopes)
        # An algebraic variable that is under a frozen root in an algebraic equation would not be shown to be unique.
        self._looped = graph.reading(self.powers, variables[states:]) & np.isin(self.powers, graph.used(rows[states:]))

    def values(self, boxes: ChebModel, held: Interval, axes: tuple[int, ...]) -> ChebModel:
        """The values of `given` [row, step], for all symbols within these boxes."""
        found, count = along(self._tape, boxes, held, axes), len(self.powers)
        low, high = found[:count].span
        frozen = ~np.isfinite(found[count:].magnitude) & ~self._looped[:, None]
        return ChebModel.level(
            (np.vstack([frozen, np.where(frozen, low, 0)]), np.vstack([frozen, np.where(frozen, high, 0)]))
        )
