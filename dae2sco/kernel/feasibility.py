"""Whether an operating point meets its equations, its bounds and its `subject to` constraints, in intervals.

Floating point cannot show that an equality holds exactly, or that an equilibrium which lies on a limit keeps it. So a
row need only hold once its numbers are moved by `PRECISION` of themselves. That is a componentwise backward error, as
in the theorem of Oettli and Prager: no unit or guess has a part in it, and a limit of zero on one variable is exact.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from dae2sco.kernel.graph import ZERO, Graph, Jacobian, Nodes
from dae2sco.kernel.intervals import Array, Interval, around, joined
from dae2sco.kernel.model import Model
from dae2sco.kernel.tape import Tape, enclose, perturbed

PRECISION = 2.0**-44  # 256 units in the last place
_TARGET_PRECISION = 2.0**-20  # how nearly the true equilibrium must meet a number that an equality sets
UNKNOWNS = "decision", "state", "algebraic"


class Inequalities:
    """Each says that its entry of `lows` is at most that of `highs`."""

    def __init__(self, graph: Graph, symbols: Nodes, lows: Nodes, highs: Nodes) -> None:
        self._graph, self._symbols = graph, symbols
        self.margins = [graph("sub", high, low) for low, high in zip(lows, highs, strict=True)]
        self._tape = Tape(graph, symbols, self.margins + lows + highs)

    @cached_property
    def _slopes(self) -> tuple[Jacobian, Tape]:
        jacobian = self._graph.jacobian(self.margins, self._symbols)
        return jacobian, Tape(self._graph, self._symbols, jacobian.entries)

    def hold(self, box: Interval) -> np.ndarray:
        """Which hold throughout a box, if the symbols and the two sides may move by `PRECISION` of themselves.

        Only what such a move is sure to gain counts, so a wide enclosure is never taken for room.
        """
        low, high = (end.reshape(3, -1) for end in enclose(self._tape, *box))
        spare = low[0] + PRECISION * np.abs(np.clip(0, low[1:], high[1:])).sum(axis=0)
        if not (spare >= 0).all():
            ((rows, columns, _), tape), moves = self._slopes, PRECISION * np.abs(np.clip(0, *box))
            slopes = np.clip(0, *enclose(tape, around(box[0], moves)[0], around(box[1], moves)[1]))
            spare += np.bincount(rows, np.abs(slopes) * moves[columns], len(spare))
        return np.asarray(spare >= 0)


class Feasibility:
    """There is a row for each row of the equations, of `subject to`, of the shifts that the steady state is free in,
    of the durations, and of the point's bounds, in this order. `limits` has what no uncertain value may stand in.
    """

    def __init__(self, model: Model) -> None:
        graph, data, self._model = model.graph, model.data, model
        rows = [sides for item in data["equations"] for sides in zip(*model.sides(item), strict=True)]
        for item in data["constraints"]:  # an equality is a <= b <= a
            rows += [sides + sides[: bool(item["equal"])] for sides in zip(*model.sides(item), strict=True)]
        stated = [node for row in rows[model.size :] for node in row]
        pinned = [shift["anchor"] for shift in data["shifts"] if shift["free"]]
        rows += [(ZERO, model.steady[anchor], ZERO) for anchor in pinned]
        self.labels = model.labels(data["equations"] + data["constraints"]) + [
            f"pin of {model.state_label(k)}" for k in pinned
        ]
        for family, stage in ((item, each) for item in data["disturbances"] for each in item["stages"]):
            durations = model.column(stage["duration"], model.count(family)) if stage["kind"] == "during" else []
            chosen = graph.reading(durations, model.point).any()
            rows += [(ZERO, duration if chosen else ZERO) for duration in durations]
            self.labels += [f"duration of {name}" for name in model.labels([family])][: len(durations)]
        ends = zip(model.bounds("lower", *UNKNOWNS), model.point, model.bounds("upper", *UNKNOWNS), strict=True)
        bounds = [tuple(node for node in row if node is not None) for row in ends]
        self.labels += [f"a bound of {name}" for name in model.labels(model.of_kind(*UNKNOWNS))]
        self.limits = model.at_rest(stated) + [node for row in bounds for node in row]
        self._equal = np.array(
            [k < model.size or (len(row) == 3 and row[0] == row[2]) for k, row in enumerate(rows + bounds)]
        )
        fixed = [row[:2] for row, equal in zip(rows + bounds, self._equal, strict=True) if equal][model.size :]
        varying = graph.reading(model.at_rest([node for row in fixed for node in row]), model.point).reshape(-1, 2)
        targets = [ZERO if both.all() else row[int(both[0])] for row, both in zip(fixed, varying, strict=True)]
        self._targets = Tape(graph, model.held, model.at_rest([graph("sub", *row) for row in fixed] + targets))
        pairs = [(k, *pair) for k, row in enumerate(rows + bounds) if k >= model.size for pair in pairwise(row)]
        self._owners, *sides = np.array(pairs, dtype=int).reshape(-1, 3).T
        self._inequalities = Inequalities(graph, model.held, *(model.at_rest(side.tolist()) for side in sides))
        bodies = [row[1] if len(row) == 3 and row[0] != row[2] else graph("sub", row[1], row[0]) for row in rows]
        self._bodies = Tape(graph, model.held, model.at_rest(bodies) + model.point)
        self._equations = np.flatnonzero(self._equal[: len(rows)])

    def roundings(self, point: Array, params: Array) -> Array:
        """How much each row changes when its numbers move by `PRECISION`. An equation may be missed by that much."""
        low, high = perturbed(self._bodies, np.append(point, params), PRECISION)
        return np.nan_to_num(high - low, posinf=0)

    def _broken(self, points: Interval, params: Array) -> np.ndarray:
        broken = ~self._inequalities.hold(joined(points, (params, params)))
        return np.isin(np.arange(len(self.labels)), self._owners[broken])

    def missed(self, point: Array, params: Array) -> np.ndarray:
        """The rows that the point itself does not meet."""
        missed = self._broken((point, point), params)
        residuals = np.abs(enclose(self._bodies, *joined((point, point), (params, params)))).max(axis=0)
        missed[self._equations] = ~(residuals <= self.roundings(point, params))[self._equations]
        return missed

    def unproved(self, point: Array, params: Array, equilibrium: Interval) -> np.ndarray:
        """The rows that may not hold, with the point's decisions, somewhere in a box of equilibria.

        No box meets an equality to rounding. One is judged only if it sets a nonzero number, which is its scale.
        """
        decisions = point[: self._model.decisions]
        points = joined((decisions, decisions), equilibrium)
        low, high = (end.reshape(2, -1) for end in enclose(self._targets, *joined(points, (params, params))))
        allowed = _TARGET_PRECISION * np.abs(np.clip(0, low[1], high[1]))
        broken = self._broken(points, params) & ~self._equal
        broken[np.flatnonzero(self._equal)[self._model.size :]] = (allowed > 0) & ~(
            np.maximum(-low, high)[0] <= allowed
        )
        return np.asarray(broken)
