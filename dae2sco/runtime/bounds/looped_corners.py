"""Corners in algebraic loops, with further algebraic variables that make each a single entry of the Jacobian.

A corner that several equations read, as that of a diode between two nodes, changes many entries together. Intervals
would let each change by itself, and so hold singular matrices. Here it is a + w, for w = max(u, 0) and a gap u.
"""

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.intervals import Interval
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.model.kernels import CORNERS, SX, Array, stacked
from dae2sco.runtime.model.one_sided import branches
from dae2sco.runtime.model.rewriting import operands_of, rewritten
from dae2sco.runtime.model.tape import Tape

_LIFTED_ROOM = 100  # the box of a further variable, over its range where the others are in theirs


class LoopedCorners:
    """All but the first `states` of some rows are algebraic. `rows` are the same with the further `variables`."""

    def __init__(self, rows: SX, variables: SX, symbols: SX, states: int) -> None:
        further, equations, values = [], [], []

        def lifted(operation: int, node: SX, operands: list[SX]) -> SX:
            if not ca.depends_on(node, variables[states:, 0]):
                return None
            sign, (gap, part) = CORNERS[operation], ca.vertsplit(ca.SX.sym("corner", 2))
            old, new = (each[0] - each[1] for each in map(branches, (operands_of(node), operands)))
            further.extend([gap, part])
            equations.extend([gap - sign * new, part - ca.fmax(gap, 0)])
            values.extend([sign * old, ca.fmax(sign * old, 0)])
            return branches(operands)[1] + sign * part

        algebraic = rewritten(rows[states:, 0], symbols, CORNERS, lifted)
        self.rows, self.variables = stacked([rows[:states, 0], algebraic, *equations]), stacked(further)
        self._tape = Tape(symbols, stacked(values))

    def along(self, path: Band, boxes: Band, held: Interval, axes: tuple[int, ...]) -> tuple[Array, Array]:
        """The further variables' path, and a box that holds them while all symbols are within their `boxes`."""
        own = Band.of(along(self._tape, path, held, axes).polynomial)
        wide = along(self._tape, boxes, held, axes)
        widths = (wide - own.coarse()).magnitude + 1e-13 * own.magnitude
        return own.polynomial, _LIFTED_ROOM * (np.maximum(widths, np.repeat(widths[::2], 2, axis=0)) + 1e-200)
