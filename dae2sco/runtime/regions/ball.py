"""The region of Proposition 4: the ball ‖T e‖² < level."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.definite import ROUNDING
from dae2sco.runtime.regions.lure import QuadraticRegion
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.premises import Premises
from dae2sco.runtime.regions.region import Frame


class BallRegion(QuadraticRegion, kind="ball"):
    """The ball is a level set of V = ‖T e‖², so it has one level and no facets."""

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        basis = np.array(data["T"], dtype=float)
        plain = {"states": data["states"], "P": basis.T @ basis, "envelope": [], "arguments": [], "facets": []}
        super().__init__(plain | {"error": ROUNDING * len(basis) * np.abs(basis.T) @ np.abs(basis)}, frame, facets)
        self.value = ca.sumsqr(ca.mtimes(ca.DM(basis), self.deviation))
        self._premises = Premises(data, self)

    def objection(self, numbers: Numbers) -> str:
        return self._premises.objection(numbers)
