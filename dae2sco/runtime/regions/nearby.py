"""The end condition that `simulate` and `discretize` use in place of a certified set. It proves nothing."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.regions.region import Frame, Region

_NEAR, _FAR = 0.05, 3.0
_MOST_MODES = 600  # the largest system whose eigenvalues are computed


class NearbyRegion(Region, kind="nearby"):
    """Requires only the `always` constraints, if there are any. Otherwise the states must end near equilibrium.

    The distance is Euclidean, in units of their scales. It may be what the slowest mode leaves of `_FAR` after the
    horizon, and `_NEAR` in any case: so a damped system must come back, and an undamped one must not run away.
    """

    invariant = False

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.kept = set(range(frame.margins.numel()))
        self.needs_rest = not self.kept
        self._horizon = data.get("horizon", "auto")
        if self.needs_rest:
            self.fitted = ca.SX.sym("radius", frame.states)
            self.value = ca.sumsqr(frame.deviation[: frame.states, 0] / self.fitted)
            self.levels = ca.SX(1.0)

    def fit(self, linearise: Callable[[], Any], scale: Array) -> Array | str:
        radius = _NEAR
        if len(scale) <= _MOST_MODES and len(poles := np.linalg.eigvals(linearise().matrix)):
            decay, noise = -poles.real.max(), 1e-7 * np.abs(poles).max()
            if abs(decay) <= noise:
                radius = _FAR
            elif decay < 0 and self._horizon == "auto":
                return "the equilibrium is unstable"
            elif decay > 0 and self._horizon != "auto":
                radius = max(_NEAR, _FAR * np.exp(-decay * self._horizon))
        return np.array(radius * scale[: self.frame.states])
