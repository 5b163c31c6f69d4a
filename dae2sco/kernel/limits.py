"""The margins of `always` on a set about an equilibrium, and the limits that hold where the system comes to rest."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dae2sco.kernel.definite import ROUNDING
from dae2sco.kernel.feasibility import Inequalities
from dae2sco.kernel.graph import ZERO
from dae2sco.kernel.intervals import Array, Interval, around, centred
from dae2sco.kernel.linearisation import Linearisation, Slopes, box_about
from dae2sco.kernel.model import Disturbance, Model
from dae2sco.kernel.shifts import Invariance
from dae2sco.kernel.tape import Tape, enclose

_TIMES = np.concatenate([[0], np.geomspace(1e-15, 1e15, 2000), [np.inf]])


class Directions(NamedTuple):
    """A sparse matrix of `height` rows over the variables."""

    height: int
    rows: np.ndarray
    columns: np.ndarray
    entries: Array

    @classmethod
    def of(cls, matrix: Array) -> "Directions":
        rows, columns = np.nonzero(matrix)
        return cls(len(matrix), rows, columns, matrix[rows, columns])

    def dense(self, size: int) -> Array:
        matrix = np.zeros((self.height, size))
        matrix[self.rows, self.columns] = self.entries
        return matrix


# For each direction d, a bound of |d · deviation| on the set below a level. It may be infinite if d has an algebraic
# variable, which is then bounded from the states.
Extent = Callable[[Directions, float], Array]


class Margins:
    """The time may stand only in terms that are added to those with a variable or an input.

    So a margin on a set is at least its least value over time at the equilibrium, less what it loses at time zero.
    """

    def __init__(self, model: Model) -> None:
        self._model, graph, (margins, self.labels) = model, model.graph, model.always
        self.timed, nodes = graph.reading(margins, [model.time]), graph.used(margins)
        self._first = graph.rebuilt(margins, {model.time: ZERO}) if self.timed.any() else margins
        timed, moving = (
            {*np.compress(graph.reading(nodes, each), nodes)} for each in ([model.time], model.state + model.inputs)
        )
        for operation, a, b in (graph.nodes[node] for node in timed & moving):
            if not (operation in ("add", "sub", "neg") or (operation == "mul" and {a, b} - timed - moving)):
                raise ValueError("the time is not in a term of its own in an `always` constraint")
        symbols = [model.time, *model.state, *model.inputs, *model.held]
        self._tapes = [Tape(graph, symbols, each) for each in (margins, np.compress(self.timed, margins).tolist())]

    def least(self, arguments: Interval, disturbed: bool) -> Array:
        """A lower bound of each margin over all time, or at time zero if the system is not `disturbed`."""
        least = enclose(self._tapes[0], np.append(0, arguments[0]), np.append(0, arguments[1]))[0]
        if disturbed and self.timed.any():
            low, high = (np.repeat(end[:, None], len(_TIMES) - 1, axis=1) for end in arguments)
            least[self.timed] = enclose(self._tapes[1], np.vstack([_TIMES[:-1], low]), np.vstack([_TIMES[1:], high]))[
                0
            ].min(axis=1)
        return least

    @cached_property
    def shifted(self) -> Invariance:
        return Invariance(self._model, self._model.always[0])

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self._model, self._first)

    def losses(
        self, linearised: Callable[[], Linearisation], rest: Array, held: Array, bounds: Interval | None, extent: Extent
    ) -> Callable[[float], Array]:
        """A function from a level to the most that each margin can fall on the set below it.

        The true `rest` and what is `held` are within `bounds`, whose centre they are.
        With none it is only an estimate for a search, which leaves out the rounding of linear margins.
        """
        slopes, size, states = self._slopes, self._model.size, self._model.states
        straight, bounds = bounds is None and slopes.is_linear, bounds or around(np.append(rest, held), 0)
        nonzeros, each = slopes.at(rest, held), np.arange(size)
        gradient = Directions(slopes.count, slopes.rows, slopes.columns, np.nan_to_num(nonzeros, posinf=0, neginf=0))
        # A timed margin is at its least at another time than zero, so its loss counts from its greatest value at rest.
        least, most = enclose(self._tapes[0], np.append(0, bounds[0]), np.append(0, bounds[1]))
        identity, at_rest = Directions(size, each, each, np.ones(size)), np.where(self.timed, most, least)

        def through_states(level: float) -> tuple[Array, Array]:
            """The box and the linear loss, where the set does not bound the algebraic variables itself."""
            linear, dense, gain = linearised(), gradient.dense(size), np.zeros((size - states, size))
            gain[:, linear.free] = linear.gain
            if not (found := linear.enclose(extent(identity, level)[linear.free], extent(Directions.of(gain), level))):
                return np.zeros(size), np.full(slopes.count, np.inf)
            direct, through = dense * (each < states), dense[:, states:]
            loss = extent(Directions.of(direct + through @ gain), level) + np.abs(through) @ found[1]
            return found[0], loss + ROUNDING * size * (np.abs(direct) + np.abs(through) @ np.abs(gain)) @ found[0]

        def lost(level: float) -> Array:
            if np.isfinite(loss := extent(gradient, level)).all() and straight:
                return loss
            box = extent(identity, level)
            if states < size and not (np.isfinite(loss).all() and np.isfinite(box).all()):
                box, loss = through_states(level)
            low, _, remainder = slopes.over(box_about(rest, held, centred(bounds)[1], box), nonzeros, box)
            loss = np.where(np.isfinite(loss), np.minimum(loss + remainder, at_rest - low), np.inf)
            return np.where(np.isnan(loss), np.inf, loss)

        return lost


class EndLimits:
    """The inequalities of `finally`, and the bounds of the states that nothing restores.

    `at_rest` takes the equilibrium, the inputs and what is held. The `tape` of the margins takes the distance along
    each unrestored shift before those. `bounded` has the state of each row that is a bound, and -1 for the others.
    """

    def __init__(self, model: Model) -> None:
        self._model, graph, (lows, highs, self.labels) = model, model.graph, model.inequalities(model.data["finally"])
        moved = np.flatnonzero(model.shifts[: model.states, model.unrestored].any(axis=1)).tolist()
        unrestored = sorted({*moved, *model.positions(model.data["dosed"], model.size)} & {*range(model.states)})
        self.bounded, symbols = [-1] * len(lows), model.state + model.inputs + model.held
        for part, own, other in (("lower", highs, lows), ("upper", lows, highs)) if unrestored else ():
            bounds = model.bounds(part, "state")
            for position in unrestored:
                if (bound := bounds[position]) is not None:
                    own.append(model.state[position])
                    other.append(bound)
                    self.labels.append(f"the {part} bound of {model.state_label(position)}")
                    self.bounded.append(position)
        self.at_rest = Inequalities(graph, symbols, lows, highs)
        distances, ended = graph.symbols(len(model.unrestored)), dict(zip(model.state, model.state, strict=True))
        for distance, shift in zip(distances, model.unrestored, strict=True):
            for node, amount in ((model.state[k], amount) for k, amount in model.directions[shift].items()):
                ended[node] = graph("add", ended[node], graph("mul", graph.number(amount), distance))
        self.margins, self.shifted = self.at_rest.margins, Invariance(model, self.at_rest.margins)
        self.tape = Tape(graph, distances + symbols, graph.rebuilt(self.margins, ended))

    def unmoved(self, event: Disturbance) -> np.ndarray:
        """The rows that bound a state which a disturbance cannot move. They hold as they did before it."""
        model, graph, reached, count = self._model, self._model.graph, set[int](), -1
        for stage in event.stages:
            symbols, before = (model.state, model.state) if stage.duration is None else (model.inputs, model.nominal)
            reached |= {symbol for symbol, old, new in zip(symbols, before, stage.values, strict=False) if new != old}
        reached |= {
            symbol for symbol, old, new in zip(model.inputs, model.nominal, event.after, strict=True) if new != old
        }
        while len(reached) > count:  # an algebraic equation may move any algebraic variable in it
            count, driven = len(reached), graph.reading(model.rates, reached)
            reached |= {*np.compress(driven[: model.states], model.state[: model.states]).tolist()}
            reached |= {*graph.used(np.compress(driven[model.states :], model.rates[model.states :]).tolist())} & {
                *model.state[model.states :]
            }
        return np.array(
            [position >= 0 and model.state[position] not in reached for position in self.bounded], dtype=bool
        )
