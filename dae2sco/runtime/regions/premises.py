"""What a piece with one fixed level assumes of an equilibrium: its envelope, and the values of the inputs."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import SX, stacked
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.region import Region


class Premises:
    """Gives a region its level and its envelope, whose values are `quantities`. A `trend` only guides tuning."""

    def __init__(self, data: Mapping[str, Any], region: Region) -> None:
        def at_rest(tree: list[Any]) -> SX:
            return region.frame.evaluate(tree, region.frame.rest)

        self.quantities = stacked([region.confined(entry) for entry in data["envelope"]])
        region.levels = ca.SX(data["level"]) * (at_rest(data["trend"]) if "trend" in data else 1)
        self._names = [entry["label"] for entry in data["inputs"]]
        self._inputs, self._values = (stacked([at_rest(e[key]) for e in data["inputs"]]) for key in ("input", "value"))

    def objection(self, numbers: Numbers) -> str:
        """Names an input whose value is not the one in the proof."""
        if self._names:
            inputs, values = (np.transpose(numbers.bounds(each)) for each in (self._inputs, self._values))
            for name, found, (value, other) in zip(self._names, inputs, values, strict=True):
                if not np.allclose([*found, other], value, rtol=1e-13, atol=1e-290):
                    return f"the proof needs that {name} = {value:.7g}"
        return ""
