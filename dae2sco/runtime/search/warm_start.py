"""The warm start that a search leaves for the next one. It affects only the speed and the path of that search."""

from dataclasses import dataclass

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.search.cuts import Cut
from dae2sco.runtime.simulation.trial import Horizon

_ALIKE_PARAMS = 0.2  # the largest relative change of a param for which a warm start is used


@dataclass(frozen=True)
class WarmStart:
    """The cuts that were active at the answer, the `cases` that they refer to, and the `Boundary`'s `total_price`.

    `tries` is the number of points tried by the last search that had no warm start.
    """

    method: str
    params: Array
    plain: Array
    scale: Array
    horizon: Horizon
    cuts: list[Cut]
    total_price: float
    cases: list[tuple[str, tuple[float, ...]]]
    tries: int

    def suits(self, params: Array) -> bool:
        """Whether these params are near the old ones. If not, the old scale would set the wrong tolerances."""
        return bool(np.allclose(params, self.params, _ALIKE_PARAMS, 0))
