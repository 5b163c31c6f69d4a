"""Roots whose slope has no bound on a box, as that of √max(h, 0) has none at zero.

Such a root is frozen: it is taken for a given value, anywhere within its range on the box. The mean value theorem then
applies to all else. That costs the root of the box's width, which is little on a short step, and nothing where a limit
holds the radicand at zero.
"""

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.intervals import Interval
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.model.kernels import POWERS, SX, depends, stacked
from dae2sco.runtime.model.rewriting import operation_on, rewritten
from dae2sco.runtime.model.tape import Tape


def is_fractional(operation: int, operands: list[SX]) -> bool:
    """Whether one of the `POWERS` has a constant exponent that is not whole."""
    return operation == ca.OP_SQRT or bool(operands[1].is_constant() and float(operands[1]) % 1)


def flattened(rows: SX, symbols: SX) -> SX:
    """The same rows, in which a root has the slope zero on any box on which a limit holds its radicand at zero."""

    def flat(operation: int, _: SX, operands: list[SX]) -> SX:
        if not is_fractional(operation, operands) or (operation != ca.OP_SQRT and float(operands[1]) < 0):
            return None
        zero = operands[0] == 0
        return (1 - zero) * operation_on(operation, [operands[0] + zero, *operands[1:]])

    return rewritten(rows, symbols, POWERS, flat)


class Roots:
    """Those of the powers in some `rows` that move with the `variables`. All but the first `states` are algebraic.

    `frozen` are the rows with each power switched to a value. `given` has the switches, and then the values.
    """

    def __init__(self, rows: SX, variables: SX, symbols: SX, states: int) -> None:
        powers, slopes, radicands, switches, values = ([] for _ in range(5))

        def switched(operation: int, node: SX, operands: list[SX]) -> SX:
            if not ca.depends_on(node.dep(0), variables):
                return None
            powers.append(node)
            radicands.append(node.dep(0))
            slopes.append(1 / node if operation == ca.OP_SQRT else node.dep(0) ** (node.dep(1) - 1))
            switches.append(switch := ca.SX.sym("switch"))
            values.append(value := ca.SX.sym("value"))
            return (1 - switch) * operation_on(operation, [operands[0] + switch, *operands[1:]]) + value

        self.frozen = rewritten(rows, symbols, POWERS, switched)
        self.given, self.radicands = stacked([*switches, *values]), stacked(radicands)
        self._tape = Tape(symbols, stacked([*powers, *slopes]))
        # An algebraic variable that is under a frozen root in an algebraic equation would not be shown to be unique.
        self._looped = depends(stacked(powers), variables[states:, 0])
        self._looped &= np.array([ca.depends_on(self.frozen[states:, 0], value) for value in values], dtype=bool)

    def values(self, boxes: Band, held: Interval, axes: tuple[int, ...]) -> Band:
        """Of `given` [row, step], for all symbols within these boxes."""
        found, count = along(self._tape, boxes, held, axes), len(self._looped)
        low, high = found[:count].span
        frozen = ~np.isfinite(found[count:].magnitude) & (~self._looped[:, None] | ((low == 0) & (high == 0)))
        return Band.level(tuple(np.vstack([frozen, np.where(frozen, end, 0)]) for end in (low, high)))  # type: ignore[arg-type]
