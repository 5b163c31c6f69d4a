"""Expressions with each corner held to one of its sides. Neither IPOPT nor a polynomial can follow a corner."""

from typing import Any, NamedTuple

import casadi as ca

from dae2sco.runtime.model.kernels import SX, depends, stacked, take

_CORNERS = {ca.OP_FMAX: 1, ca.OP_FMIN: -1, ca.OP_FABS: 1}


class OneSided(NamedTuple):
    """Where each of the symbols `sides` is 1 or -1, as its gap is positive or negative, `smooth` is the original."""

    smooth: SX
    sides: SX
    gaps: SX


def one_sided(expressions: SX, variables: SX, params: SX) -> OneSided | None:
    """None if no corner moves with the variables."""
    function = ca.Function("cornered", [variables, params], [ca.cse(expressions)], {"live_variables": False})
    operations = [function.instruction_id(step) for step in range(function.n_instructions())]
    if not _CORNERS.keys() & set(operations):
        return None
    nodes, outputs, sides, gaps = iter(ca.vertsplit(function.instructions_sx())), ca.SX(expressions), [], []
    work: dict[int, Any] = {}
    for step, operation in enumerate(operations):
        node, reads, writes = next(nodes), function.instruction_input(step), function.instruction_output(step)
        if operation == ca.OP_OUTPUT:
            outputs[writes[1]] = work[reads[0]]
        elif operation == ca.OP_INPUT:
            work[writes[0]] = (variables, params)[reads[0]][reads[1]]
        elif operation in (ca.OP_CONST, ca.OP_SIGN):  # a sign has no slope, whatever is under it
            work[writes[0]] = node
        elif operation in _CORNERS and ca.depends_on(node, variables):
            first, second = work[reads[0]], -work[reads[0]] if operation == ca.OP_FABS else work[reads[1]]
            sides.append(side := ca.SX.sym("side"))
            gaps.append(_CORNERS[operation] * (first - second))
            work[writes[0]] = (1 + side) / 2 * first + (1 - side) / 2 * second
        else:
            operands = [work[read] for read in reads]
            work[writes[0]] = (ca.SX.binary if len(reads) == 2 else ca.SX.unary)(operation, *operands)
    used = [k for k, side in enumerate(sides) if depends(outputs, side).any()]
    return OneSided(outputs, take(stacked(sides), used), take(stacked(gaps), used)) if used else None
