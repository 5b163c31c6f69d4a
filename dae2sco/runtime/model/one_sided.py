"""Expressions with each corner held to one of its sides. Neither IPOPT nor a polynomial can follow a corner."""

import operator
from typing import NamedTuple

import casadi as ca

from dae2sco.runtime.model.kernels import CORNERS, SX, stacked, take
from dae2sco.runtime.model.rewriting import operands_of, rewritten


class OneSided(NamedTuple):
    """Where each of the symbols `sides` is 1 or -1, as its gap is positive or negative, `smooth` is the original."""

    smooth: SX
    sides: SX
    gaps: SX
    originals: SX  # the gaps, with no corner within them held to a side


def branches(operands: list[SX]) -> tuple[SX, SX]:
    """The two expressions between which a corner with these operands chooses."""
    return operands[0], operands[1] if len(operands) > 1 else -operands[0]


def one_sided(expressions: SX, variables: SX, params: SX) -> OneSided | None:
    """None if no corner moves with the variables."""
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
    used = [k for k, read in enumerate(ca.which_depends(outputs, stacked(sides), 1, False) if sides else ()) if read]
    return OneSided(outputs, *(take(stacked(each), used) for each in (sides, gaps, originals))) if used else None
