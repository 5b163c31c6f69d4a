"""Whether an operating point meets its equations, its bounds and its `subject to` constraints, in intervals.

Floating point cannot show that an equality holds exactly, or that an equilibrium which lies on a limit keeps it. So
each row is allowed as much as it changes when each of its numbers is moved by `PRECISION` of itself. That is a
componentwise backward error, as in the theorem of Oettli and Prager: no unit, bound or guess has a part in it, and a
limit of zero on one variable is exact.
"""

from functools import cached_property

import numpy as np

from dae2sco.runtime.bounds.intervals import Interval, around, enclose, joined
from dae2sco.runtime.model.kernels import Array, stacked
from dae2sco.runtime.model.plant import UNKNOWNS, Plant
from dae2sco.runtime.model.tape import Tape

PRECISION = 2.0**-44  # 256 units in the last place


class Feasibility:
    """The rows are those of `Plant.feasibility`, and then the bounds of each entry of the point."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    @cached_property
    def _tape(self) -> Tape:
        plant, rows = self.plant, self.plant.feasibility
        lower, upper = (plant.model.column(*UNKNOWNS, part=part) for part in ("lower", "upper"))
        outputs = stacked([rows.body, plant.point, rows.lower, lower, rows.upper, upper])
        return Tape(stacked([plant.point, plant.params]), outputs)

    def allowances(self, point: Array, params: Array) -> tuple[Array, np.ndarray]:
        """By how much each row may be missed, and whether it is an equality."""
        numbers = np.append(point, params)
        low, high = (end.reshape(3, -1) for end in enclose(self._tape, *around(numbers, PRECISION * np.abs(numbers))))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(high - low, posinf=0).sum(axis=0), (high[1] >= low[2]) & np.isfinite(high[1] - low[2])

    def shortfalls(self, points: Interval, params: Array) -> Array:
        """The most by which each row is missed on a box of points; not positive where it is met."""
        low, high = (end.reshape(3, -1) for end in enclose(self._tape, *joined(points, (params, params))))
        with np.errstate(invalid="ignore"):
            missed = np.fmax(high[1] - low[0], high[0] - low[2])
        return np.where(np.isfinite(low[0] + high[0]), missed, np.inf)

    def missed(self, point: Array, params: Array) -> np.ndarray:
        """The rows that the point itself does not meet."""
        return ~(self.shortfalls((point, point), params) <= self.allowances(point, params)[0])

    def unproved(self, point: Array, params: Array, equilibrium: Interval) -> np.ndarray:
        """The inequalities that may not hold, with the point's decisions, somewhere in a box of equilibria."""
        decisions, (allowed, equal) = point[: self.plant.decisions], self.allowances(point, params)
        return ~(equal | (self.shortfalls(joined((decisions, decisions), equilibrium), params) <= allowed))

    def label(self, rows: np.ndarray) -> str:
        """The name of the first of these."""
        row, count = int(rows.argmax()), self.plant.feasibility.body.numel()
        return self.plant.feasibility.label(row) if row < count else f"a bound of {self.plant.label(row - count)}"
