"""What must hold where the system comes to rest: `finally`, and the bounds of the states that nothing restores."""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.model.builder import Statement, label_in
from dae2sco.runtime.model.constraints import Rows
from dae2sco.runtime.model.kernels import SX, Array, Kernel, stacked, take
from dae2sco.runtime.model.plant import Plant

TAIL = 1e-6  # in typical moves: the most that a search lets such a state move inside the certified set


class EndLimits:
    """The limits as margins, which may not be negative, at the equilibrium `rest`.

    The `fixed` ones follow from that alone. The `displaced` ones also read the `displacement`: how far the
    disturbance has carried the system along each of its unrestored shifts.
    """

    def __init__(self, plant: Plant, rest: SX) -> None:
        self.plant, self._rest = plant, rest
        self.directions = plant.shifts[:, plant.unrestored]
        self.anchors = [plant.anchors[column] for column in plant.unrestored]
        self.displacement = ca.SX.sym("displacement", len(self.anchors))
        moved = np.flatnonzero(self.directions.any(axis=1)).tolist()
        self.fixed, self.displaced = list[Rows](), list[Rows]()
        for rows in [*plant.finals, *self._bounds(sorted({*moved, *plant.dosed}))]:
            (self.displaced if ca.depends_on(rows.body, take(plant.state, moved)) else self.fixed).append(rows)
        ended = rest + ca.mtimes(ca.sparsify(ca.DM(self.directions)), self.displacement) if moved else rest
        self.fixed_margins = ca.substitute(stacked([rows.body for rows in self.fixed]), plant.state, rest)
        self.displaced_margins = ca.substitute(stacked([rows.body for rows in self.displaced]), plant.state, ended)

    def _bounds(self, positions: list[int]) -> Iterator[Rows]:
        plant = self.plant
        for part, sign in (("lower", 1), ("upper", -1)):
            bounds = plant.model.column("state", part=part)
            for position in (position for position in positions if position < plant.states):
                if not (bounds[position].is_inf() or bounds[position].is_minus_inf()):
                    statement = Statement(f"the {part} bound of {plant.state_label(position)}", None, 0)
                    yield Rows(statement, sign * (plant.state[position] - bounds[position]))

    def fixed_label(self, row: int) -> str:
        return label_in([rows.statement for rows in self.fixed], row)

    def displaced_label(self, row: int) -> str:
        return label_in([rows.statement for rows in self.displaced], row)

    def fixed_rows(self, margins: SX, inset: float) -> Iterator[Rows]:
        """For an NLP. It need not keep inside a limit of zero, on which an equilibrium may lie whatever is decided."""
        state, start = self.plant.state, 0
        for rows in self.fixed:
            through_zero = ca.substitute(rows.body, state, ca.SX.zeros(state.numel())).is_zero()
            yield Rows(
                rows.statement, margins[start : start + len(rows.statement), 0], inset=inset * (not through_zero)
            )
            start += len(rows.statement)

    @cached_property
    def _fixed(self) -> Kernel:
        return Kernel.of([self._rest, *self.plant.arguments[1:]], [self.fixed_margins])

    def fixed_at(self, rest: Array, circumstances: list[Array]) -> Array:
        return self._fixed(rest, *circumstances)[0]

    @cached_property
    def _displaced(self) -> Kernel:
        arguments = [self.displacement, self._rest, *self.plant.arguments[1:]]
        slopes = [ca.jacobian(self.displaced_margins, part).T for part in arguments[:4]]
        return Kernel.of(arguments, [self.displaced_margins, *slopes])

    def displaced_at(self, state: Array, rest: Array, circumstances: list[Array], scale: Array) -> list[Array]:
        """The margins if the system rests about where `state` is, with room for it to move on a little.

        After them come their gradients, a row each: in the state, in `rest`, in the inputs and in the point.
        """
        margins, *slopes = self._displaced((state - rest)[self.anchors], rest, *circumstances)
        along, in_rest, in_inputs, in_point = (each.reshape(len(margins), len(each) // len(margins)) for each in slopes)
        in_state = np.zeros_like(in_rest)
        in_state[:, self.anchors] = along
        return [margins - 2 * TAIL * np.abs(in_state) @ scale, in_state, in_rest - in_state, in_inputs, in_point]
