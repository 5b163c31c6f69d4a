"""Solves equations M x' = f for the derivatives, in the graph. A matrix of constants is inverted exactly."""

from dae2sco.kernel.graph import ONE, ZERO, Graph, Nodes

Row = dict[int, int]  # the entries of a row of [M, I] that are not zero


def _combined(graph: Graph, first: Row, x: int, second: Row, y: int) -> Row:
    entries = {
        k: graph("add", graph("mul", x, first.get(k, ZERO)), graph("mul", y, second.get(k, ZERO)))
        for k in first | second
    }
    return {k: entry for k, entry in entries.items() if entry != ZERO}


def solved_for(graph: Graph, residuals: Nodes, derivatives: Nodes) -> Nodes:
    """By Gaussian elimination where a pivot is a constant, and otherwise by Givens rotations, which need no pivot."""
    size, mass = len(derivatives), graph.jacobian(residuals, derivatives)
    if len(residuals) != size or not graph.is_linear(residuals, mass.entries, derivatives):
        raise ValueError("there must be one equation for each derivative, and it must be linear in those")
    rows, pivots = [{size + k: ONE} for k in range(size)], list[Row]()
    for number, column, entry in zip(mass.rows.tolist(), mass.columns.tolist(), mass.entries, strict=True):
        rows[number][column] = entry
    for column in range(size):
        live = sorted(
            (k for k, row in enumerate(rows) if column in row), key=lambda k: rows[k][column] not in graph.values
        )
        if not live:
            return [graph("inv", ZERO)] * size
        pivot = rows[live[0]]
        a = pivot.pop(column)
        for k in live[1:]:
            b = rows[k].pop(column)
            if a in graph.values:
                rows[k] = _combined(graph, rows[k], ONE, pivot, graph("neg", graph("div", b, a)))
            else:
                cosine, sine = (graph("div", each, graph("hypot", a, b)) for each in (a, b))
                turned = _combined(graph, rows[k], cosine, pivot, graph("neg", sine))
                pivot, rows[k], a = _combined(graph, pivot, cosine, rows[k], sine), turned, graph("hypot", a, b)
        del rows[live[0]]
        pivots.append(_combined(graph, pivot, graph("inv", a), {}, ZERO))
    for column in reversed(range(size)):
        for later in [k for k in pivots[column] if k < size]:
            factor = graph("neg", pivots[column].pop(later))
            pivots[column] = _combined(graph, pivots[column], ONE, pivots[later], factor)
    forces = [graph("neg", each) for each in graph.rebuilt(residuals, dict.fromkeys(derivatives, ZERO))]
    return [graph.total([graph("mul", entry, forces[k - size]) for k, entry in row.items()]) for row in pivots]
