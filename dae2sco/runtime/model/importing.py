"""Brings CasADi's expressions into a graph of the kernel, so that they can be bounded or expanded in series.

A constant stands for any number within 4 units in the last place, unless it is a short binary fraction. So a decimal is
covered as well as its double.
"""

from fractions import Fraction
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.graph import Graph, Nodes
from dae2sco.kernel.intervals import EPSILON, Interval, exact, has_zero, is_zero, unless
from dae2sco.kernel.operations import Operation
from dae2sco.kernel.tape import Tape
from dae2sco.runtime.model.numeric import SX

NUDGE = 2.0**-465  # added under a root to keep two derivatives finite at zero; the kernel's graph omits it
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_NAMES |= {ca.OP_CONSTPOW: "pow", ca.OP_TWICE: "add"}


def _truth(surely: Any, perhaps: Any) -> Interval:
    return 1.0 * surely, 1.0 * perhaps


def _chosen(condition: Interval, value: Interval) -> Interval:
    low, high = np.where(has_zero(condition), [np.minimum(value[0], 0), np.maximum(value[1], 0)], value)
    return unless(np.isnan(condition[0]), (np.where(is_zero(condition), 0, low), np.where(is_zero(condition), 0, high)))


# Operations that the paper's certificates use and models do not. Only `sign` is ever differentiated.
_FURTHER = {
    "sign": Operation(exact(lambda a, _: (np.sign(a[0]), np.sign(a[1]))), (0,)),
    "lt": Operation(exact(lambda a, b: _truth(a[1] < b[0], a[0] < b[1])), ()),
    "le": Operation(exact(lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1])), ()),
    "eq": Operation(exact(lambda a, b: _truth((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1]))), ()),
    "ne": Operation(exact(lambda a, b: _truth((a[0] > b[1]) | (b[0] > a[1]), (a[0] != b[1]) | (a[1] != b[0]))), ()),
    "not": Operation(exact(lambda a, _: _truth(is_zero(a), has_zero(a))), ()),
    "if_else_zero": Operation(_chosen, ()),
}


def imported(graph: Graph, symbols: SX, nodes: Nodes, expressions: SX) -> Nodes:
    """Adds the expressions to the graph, with `nodes` in place of the symbols, and returns their nodes."""

    @cache
    def constant(value: float) -> int:
        if value == NUDGE or (abs(value) < 2**32 and (1024 * value).is_integer()):
            return graph.number(Fraction(0 if value == NUDGE else value))
        error = 4 * EPSILON * abs(value) if np.isfinite(value) else 0
        return graph.between(value - error, value + error)

    function = ca.Function("imported", [symbols], [ca.densify(expressions)])
    graph.table |= _FURTHER
    steps, work, outputs = range(function.n_instructions()), [0] * function.sz_w(), [0] * expressions.numel()
    parts = function.instruction_id, function.instruction_input, function.instruction_output
    for step, kind, reads, writes in zip(steps, *(map(part, steps) for part in parts), strict=True):
        if kind == ca.OP_OUTPUT:
            outputs[writes[1]] = work[reads[0]]
        elif kind in (ca.OP_INPUT, ca.OP_CONST):
            work[writes[0]] = nodes[reads[1]] if kind == ca.OP_INPUT else constant(function.instruction_constant(step))
        else:
            work[writes[0]] = graph(_NAMES[kind], work[reads[0]], work[reads[-1]])
    return outputs


def tape_of(symbols: SX, expressions: SX) -> Tape:
    nodes = (graph := Graph()).symbols(symbols.numel())
    return Tape(graph, nodes, imported(graph, symbols, nodes, expressions))
