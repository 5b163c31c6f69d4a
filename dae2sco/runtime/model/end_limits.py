"""What must hold where the system comes to rest: `finally`, and the bounds of the states that nothing restores."""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.model.builder import Statement, label_in
from dae2sco.runtime.model.constraints import Rows
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked, take
from dae2sco.runtime.model.plant import Event, Plant

TAIL = 1e-6  # the most that such a state may still move inside the certified set, in scaled units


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
        self._bounded: dict[int, int] = {}  # the state of each displaced row that is a bound
        for rows in plant.finals:
            (self.displaced if any(rows.statement is each for each in plant.displaced) else self.fixed).append(rows)
        for position, rows in self._bounds(sorted({*moved, *plant.dosed})):
            if position in moved:
                self._bounded[sum(len(each.statement) for each in self.displaced)] = position
            (self.displaced if position in moved else self.fixed).append(rows)
        ended = rest + ca.mtimes(ca.sparsify(ca.DM(self.directions)), self.displacement) if moved else rest
        self.fixed_margins = ca.substitute(stacked([rows.body for rows in self.fixed]), plant.state, rest)
        self.displaced_margins = ca.substitute(stacked([rows.body for rows in self.displaced]), plant.state, ended)

    def _bounds(self, positions: list[int]) -> Iterator[tuple[int, Rows]]:
        plant = self.plant
        for part, sign in (("lower", 1), ("upper", -1)):
            bounds = plant.model.column("state", part=part)
            for position in (position for position in positions if position < plant.states):
                if not (bounds[position].is_inf() or bounds[position].is_minus_inf()):
                    statement = Statement(f"the {part} bound of {plant.state_label(position)}", None, 0)
                    yield position, Rows(statement, sign * (plant.state[position] - bounds[position]))

    def unmoved(self, event: Event) -> list[int]:
        """The displaced rows that bound a state which this disturbance cannot move, and which therefore still hold."""
        return [row for row, position in self._bounded.items() if not event.reached[position]]

    def reading(self, variables: np.ndarray) -> str:
        """The name of a bound or a `finally` constraint that depends on any of these variables."""
        positions = np.flatnonzero(variables).tolist()
        symbols, bounds = take(self.plant.state, positions), (rows for _, rows in self._bounds(positions))
        found = (rows.statement.name for rows in (*self.plant.finals, *bounds) if ca.depends_on(rows.body, symbols))
        return next(found, "")

    def fixed_label(self, row: int) -> str:
        return label_in([rows.statement for rows in self.fixed], row)

    def displaced_label(self, row: int) -> str:
        return label_in([rows.statement for rows in self.displaced], row)

    def fixed_rows(self, margins: SX) -> Iterator[Rows]:
        """The fixed limits as rows of an NLP. They get no inset, since an equilibrium may always lie on one."""
        start = 0
        for rows in self.fixed:
            yield Rows(rows.statement, margins[start : start + len(rows.statement), 0])
            start += len(rows.statement)

    @cached_property
    def _fixed(self) -> Numeric:
        return Numeric.of([self._rest, *self.plant.arguments[1:]], [self.fixed_margins])

    def fixed_at(self, rest: Array, circumstances: list[Array]) -> Array:
        """The fixed margins. An equilibrium may lie on a limit, so each gets the benefit of the rounding of `rest`."""
        return np.asarray(
            np.max([self._fixed(rest * (1 + share), *circumstances)[0] for share in (0, -1e-14, 1e-14)], axis=0)
        )

    @cached_property
    def _displaced(self) -> Numeric:
        arguments = [self.displacement, self._rest, *self.plant.arguments[1:]]
        slopes = [ca.jacobian(self.displaced_margins, part).T for part in arguments[:4]]
        return Numeric.of(arguments, [self.displaced_margins, *slopes])

    def displaced_at(self, state: Array, rest: Array, circumstances: list[Array], scale: Array) -> list[Array]:
        """The displaced margins if the system comes to rest near `state`, less an allowance for further movement.

        After them come their gradients, a row each: in the state, in `rest`, in the inputs and in the point.
        """
        margins, *slopes = self._displaced((state - rest)[self.anchors], rest, *circumstances)
        along, in_rest, in_inputs, in_point = (each.reshape(len(margins), len(each) // len(margins)) for each in slopes)
        in_state = np.zeros_like(in_rest)
        in_state[:, self.anchors] = along
        return [margins - 2 * TAIL * np.abs(in_state) @ scale, in_state, in_rest - in_state, in_inputs, in_point]
