"""Fixes each corner (min, max or abs) to one of its sides, since IPOPT and polynomials need smooth expressions."""

import operator
from typing import NamedTuple

import casadi as ca

from dae2sco.runtime.model.numeric import CORNERS, SX, depends, stacked, take
from dae2sco.runtime.model.rewriting import operands_of, rewritten


class OneSided(NamedTuple):
    """`smooth` equals the original expression when each symbol in `sides` has the sign (1 or -1) of its `gaps` row."""

    smooth: SX
    sides: SX
    gaps: SX
    originals: SX  # the gaps with their nested corners left as they were


def branches(operands: list[SX]) -> tuple[SX, SX]:
    """The two expressions between which a corner with these operands chooses."""
    return operands[0], operands[1] if len(operands) > 1 else -operands[0]


def one_sided(expressions: SX, variables: SX, params: SX) -> OneSided | None:
    """Replaces each corner that depends on the variables by a choice of side. Returns None if there is none."""
    sides, gaps, originals = [], [], []

    def held_to_a_side(operation: int, node: SX, operands: list[SX]) -> SX:
        if operation == ca.OP_SIGN:  # a sign has no slope, whatever is under it
            return node
        if not ca.depends_on(node, variables):
            return None
        first, second = branches(operands)
        originals.append(CORNERS[operation] * operator.sub(*branches(operands_of(node))))
        sides.append(side := ca.SX.sym("side"))
        gaps.append(CORNERS[operation] * (first - second))
        return (1 + side) / 2 * first + (1 - side) / 2 * second

    outputs = rewritten(expressions, stacked([variables, params]), {*CORNERS, ca.OP_SIGN}, held_to_a_side)
    used = depends(outputs, stacked(sides), by_row=False).nonzero()[0].tolist()
    return OneSided(outputs, *(take(stacked(each), used) for each in (sides, gaps, originals))) if used else None
