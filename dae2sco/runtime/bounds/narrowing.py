"""How far the passing of time can lower the margins of `always`. A certified set must allow for all of that."""

import numpy as np

from dae2sco.runtime.bounds.intervals import Interval, enclose
from dae2sco.runtime.model.kernels import Array, stacked
from dae2sco.runtime.model.plant import Event, Plant
from dae2sco.runtime.model.tape import Tape

_TIMES = np.concatenate([[0], np.geomspace(1e-15, 1e15, 2000), [np.inf]])


class Narrowing:
    def __init__(self, plant: Plant) -> None:
        self._count = len(plant.timed_rows)
        if self._count:
            self._tape = Tape(stacked([plant.time, plant.point, plant.params]), plant.falls)

    def drops(self, event: Event, held: Interval) -> Array:
        """A bound for each of the plant's `timed_rows`, given the point and the params.

        With no disturbance, time does not begin.
        """
        if not (self._count and event.phases):
            return np.zeros(self._count)
        low, high = (np.repeat(end[:, None], len(_TIMES) - 1, axis=1) for end in held)
        return np.asarray(enclose(self._tape, np.vstack([_TIMES[:-1], low]), np.vstack([_TIMES[1:], high]))[1].max(1))
