"""Whether the uncertain values leave an operating point where it is, and every duration a duration."""

import numpy as np

from dae2sco.runtime.model.kernels import Array, Kernel, stacked
from dae2sco.runtime.model.plant import Plant

_MOVED = 1e-6  # by how much an equation may be missed, in typical moves


def moved_by(plant: Plant, point: Array, params: Array, scale: Array) -> tuple[int, str] | None:
    """The place of an uncertain value that is seen to be at fault, and how. The final check does not rest on this."""
    if not plant.uncertain:
        return None
    feasibility, (low, high) = plant.feasibility, plant.ends(plant.uncertain)
    durations = Kernel.of([plant.point, plant.params], [stacked([rows.body for rows in plant.durations])])
    allowed = _MOVED + 2 * feasibility.violations(point, params, scale)
    for place, *ends in zip(plant.uncertain, low, high, strict=True):
        for value in (*ends, 0.7 * ends[0] + 0.3 * ends[1]):
            other, name = np.where(np.arange(len(params)) == place, value, params), plant.param_label(place)
            if (durations(point, other)[0] < -1e-12).any():
                return place, f"at {name} = {value:.6g} a duration would be negative"
            if (missed := feasibility.violations(point, other, scale) > allowed).any():
                row = feasibility.label(int(missed.argmax()))
                return place, f"{name} moves the operating point: at {value:.6g} the equation of {row} is not met there"
    return None
