"""What a search leaves for a later one that starts from its answer. All of it is only advice."""

from dataclasses import dataclass

import numpy as np

from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.search.cuts import Cut
from dae2sco.runtime.simulation.trial import Horizon

_ALIKE_PARAMS = 0.2  # as a share of each param


@dataclass(frozen=True)
class Lessons:
    """The cuts that held the answer back, the `cases` that they may speak of, and the `pressure` of a `Boundary`.

    `tries` is how many points were tried by the last search that had no lessons to go by.
    """

    method: str
    params: Array
    plain: Array
    scale: Array
    horizon: Horizon
    cuts: list[Cut]
    pressure: float
    cases: list[tuple[str, tuple[float, ...]]]
    tries: int

    def bear_on(self, params: Array) -> bool:
        """Farther off, the old scale would set the wrong tolerances."""
        return bool(np.allclose(params, self.params, _ALIKE_PARAMS, 0))
