"""Whether an operating point meets its equations, its bounds and its `subject to` constraints, in intervals.

Floating point cannot show that an equality holds exactly, or that an equilibrium which lies on a limit keeps it. So
each row is allowed as much as it changes when each of its numbers is moved by `PRECISION` of itself. That is a
componentwise backward error, as in the theorem of Oettli and Prager: no unit, bound or guess has a part in it, and a
limit of zero on one variable is exact.
"""

import numpy as np

from dae2sco.kernel.graph import ZERO
from dae2sco.kernel.intervals import Array, Interval, joined
from dae2sco.kernel.model import Model
from dae2sco.kernel.tape import Tape, enclose, perturbed

PRECISION = 2.0**-44  # 256 units in the last place
UNKNOWNS = "decision", "state", "algebraic"


class Feasibility:
    """A row says that its body lies between two ends. There is one for each row of the equations, of `subject to`,
    of the shifts that the steady state is free in, of the durations, and of the point's bounds, in this order.
    """

    def __init__(self, model: Model) -> None:
        graph, data, self._decisions = model.graph, model.data, model.decisions
        below, above = graph.between(-np.inf, -np.inf), graph.between(np.inf, np.inf)
        rows, self.labels = list[tuple[int, ...]](), model.labels(data["equations"] + data["constraints"])
        for item, equal in [
            *((each, True) for each in data["equations"]),
            *((each, each["equal"]) for each in data["constraints"]),
        ]:
            for sides in zip(*model.sides(item), strict=True):
                rows.append(
                    sides if len(sides) == 3 else (ZERO, graph("sub", sides[1], sides[0]), ZERO if equal else above)
                )
        stated = [node for row in rows[model.size :] for node in row]
        pinned = [shift["anchor"] for shift in data["shifts"] if shift["free"]]
        rows += [(ZERO, model.steady[anchor], ZERO) for anchor in pinned]
        self.labels += [f"pin of {model.state_label(anchor)}" for anchor in pinned]
        for family, stage in ((item, each) for item in data["disturbances"] for each in item["stages"]):
            durations = model.column(stage["duration"], model.count(family)) if stage["kind"] == "during" else []
            chosen = graph.reading(durations, model.point).any()
            rows += [(ZERO, duration if chosen else ZERO, above) for duration in durations]
            self.labels += [f"duration of {name}" for name in model.labels([family])][: len(durations)]
        ends = zip(model.bounds("lower", *UNKNOWNS), model.point, model.bounds("upper", *UNKNOWNS), strict=True)
        rows += [(below if low is None else low, body, above if high is None else high) for low, body, high in ends]
        self.labels += [f"a bound of {name}" for name in model.labels(model.of_kind(*UNKNOWNS))]
        self.limits = model.at_rest(stated) + [node for row in rows[len(rows) - len(model.point) :] for node in row]
        self._tape = Tape(graph, model.held, model.at_rest([row[part] for part in (1, 0, 2) for row in rows]))

    def allowances(self, point: Array, params: Array) -> tuple[Array, np.ndarray]:
        """By how much each row may be missed, and whether it is an equality."""
        low, high = (end.reshape(3, -1) for end in perturbed(self._tape, np.append(point, params), PRECISION))
        return np.nan_to_num(high - low, posinf=0).sum(axis=0), (high[1] >= low[2]) & np.isfinite(high[1] - low[2])

    def _shortfalls(self, points: Interval, params: Array) -> Array:
        """The most by which each row is missed on a box of points; not positive where it is met."""
        low, high = (end.reshape(3, -1) for end in enclose(self._tape, *joined(points, (params, params))))
        return np.where(np.isfinite(low[0] + high[0]), np.fmax(high[1] - low[0], high[0] - low[2]), np.inf)

    def missed(self, point: Array, params: Array) -> np.ndarray:
        """The rows that the point itself does not meet."""
        return ~(self._shortfalls((point, point), params) <= self.allowances(point, params)[0])

    def unproved(self, point: Array, params: Array, equilibrium: Interval) -> np.ndarray:
        """The inequalities that may not hold, with the point's decisions, somewhere in a box of equilibria."""
        decisions, (allowed, equal) = point[: self._decisions], self.allowances(point, params)
        return ~(equal | (self._shortfalls(joined((decisions, decisions), equilibrium), params) <= allowed))
