"""Whether the uncertain values leave an operating point where it is, and every duration a duration.

This samples, to refuse a model early and clearly. The final check bounds the move over the whole box.
"""

import itertools

import numpy as np

from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.kernels import Array, Kernel, depends, stacked
from dae2sco.runtime.model.plant import Plant

_MOVED = 1e-6  # as a share of a variable; or of a typical move, by which an equation is missed
_MOST_CORNERS = 1024


def _negative_duration(plant: Plant, point: Array, params: Array) -> tuple[int, str] | None:
    lengths = stacked([rows.body for rows in plant.durations])
    axes = [place for place in plant.uncertain if depends(lengths, plant.params[place]).any()]
    durations, other = Kernel.of([plant.point, plant.params], [lengths]), params.copy()
    for corner in itertools.islice(itertools.product(*np.transpose(plant.ends(axes))), _MOST_CORNERS * bool(axes)):
        other[axes] = corner
        if (durations(point, other)[0] < -1e-12).any():
            values = ", ".join(f"{plant.param_label(axis)} = {other[axis]:.6g}" for axis in axes[:4])
            return axes[0], f"at {values} a duration would be negative"
    return None


def moved_by(equilibria: Equilibria, point: Array, params: Array, scale: Array) -> tuple[int, str] | None:
    """The place among the params of an uncertain value that is seen to be at fault, and how."""
    plant = equilibria.plant
    if not plant.uncertain:
        return None
    steady, sizes = point[plant.decisions :], scale[plant.decisions :]

    def rest(given: Array) -> Array:
        found = equilibria.find(equilibria.nominal(point, given)[0], point, given, sizes)
        return steady * np.nan if found is None else found[: plant.size]

    middle, allowed = rest(params), _MOVED + 2 * plant.feasibility.violations(point, params, scale)
    noise = _MOVED * np.abs(steady) + (1e-11 + 10 * np.abs((middle - steady) / sizes).max(initial=0)) * sizes
    for place in plant.uncertain_in([]):
        (low,), (high,) = plant.ends([place])
        for value in (low, high, 0.7 * low + 0.3 * high):
            other, name = np.where(np.arange(len(params)) == place, value, params), plant.param_label(place)
            moved = np.abs(rest(other) - middle) > noise
            if moved.any() or (plant.feasibility.violations(point, other, scale) > allowed).any():
                what = plant.label(plant.decisions + int(moved.argmax())) if moved.any() else "it"
                return place, f"{name} moves the operating point: at {name} = {value:.6g}, {what} rests elsewhere"
    return _negative_duration(plant, point, params)
