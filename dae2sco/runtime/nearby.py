"""What `simulate` and `discretize` ask for in place of a certified set. It proves nothing."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import Array, stacked
from dae2sco.runtime.region import Frame, Region

NEAR = 0.05


class NearbyRegion(Region, kind="nearby"):
    """The `always` constraints alone, where the model has some. Otherwise the states must end near the equilibrium:
    within `NEAR` of it, as a Euclidean distance in units of their scales.
    """

    invariant = False

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.kept = set(range(frame.margins.numel()))
        self.needs_rest = not self.kept
        if self.needs_rest:
            self.fitted = ca.SX.sym("scale", frame.states)
            self.value = ca.sumsqr(frame.deviation[: frame.states, 0] / self.fitted)
            self.levels = stacked([ca.SX(NEAR**2)])

    def fit(self, linearise: Any, scale: Array) -> Array | str:
        return np.array(scale[: self.frame.states])
