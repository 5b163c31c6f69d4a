"""Rebuilds an expression graph with some of its operations replaced."""

from collections.abc import Callable, Collection
from typing import Any

import casadi as ca

from dae2sco.runtime.model.numeric import SX

Rule = Callable[[int, SX, list[SX]], SX]  # maps an operation, its old node and new operands to a new node, or None


def rewritten(expressions: SX, symbols: SX, watched: Collection[int], rule: Rule) -> SX:
    """Applies `rule` to each of the `watched` operations. If there are none, returns `expressions` itself."""
    function = ca.Function("rewritten", [symbols], [ca.cse(ca.densify(expressions))], {"live_variables": False})
    operations = [function.instruction_id(step) for step in range(function.n_instructions())]
    if not set(watched) & set(operations):
        return expressions
    nodes, outputs = iter(ca.vertsplit(function.instructions_sx())), ca.densify(expressions)
    work: dict[int, Any] = {}
    for step, operation in enumerate(operations):
        node, reads, writes = next(nodes), function.instruction_input(step), function.instruction_output(step)
        if operation == ca.OP_OUTPUT:
            outputs[writes[1]] = work[reads[0]]
        elif operation == ca.OP_INPUT:
            work[writes[0]] = symbols[reads[1]]
        elif operation == ca.OP_CONST:
            work[writes[0]] = node
        else:
            operands = [work[read] for read in reads]
            replacement = rule(operation, node, operands) if operation in watched else None
            work[writes[0]] = operation_on(operation, operands) if replacement is None else replacement
    return outputs


def operands_of(node: SX) -> list[SX]:
    return [node.dep(place) for place in range(node.n_dep())]


def operation_on(operation: int, operands: list[SX]) -> SX:
    return (ca.SX.binary if len(operands) == 2 else ca.SX.unary)(operation, *operands)
