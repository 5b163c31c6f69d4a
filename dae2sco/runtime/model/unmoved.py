"""Tests that no uncertain value moves the operating point or makes a duration negative.

It only samples, to refuse such a model early and clearly. The final check bounds the move over the whole box.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.numeric import Array, Numeric, depends, stacked
from dae2sco.runtime.model.plant import Plant

_MOVED = 1e-6  # the largest relative move of a variable, or scaled violation of an equation
_MOST_CORNERS = 1024


def _values_text(plant: Plant, places: list[int], params: Array) -> str:
    return ", ".join(f"{plant.param_label(place)} = {params[place]:.6g}" for place in places[:4])


def _samples(plant: Plant) -> Iterator[tuple[list[int], Array]]:
    """Yields each uncertain value alone, at its ends and between them, and then random values of all together."""
    places = list(plant.uncertain_in([]))
    low, high = plant.ends(places)
    for axis, place in enumerate(places):
        yield from (([place], (low + share * (high - low))[[axis]]) for share in (0, 1, 0.3))
    for shares in np.random.default_rng(0).uniform(size=(3, len(places))) if len(places) > 1 else ():
        yield places, low + shares * (high - low)


def _negative_duration(plant: Plant, point: Array, params: Array) -> tuple[int, str] | None:
    lengths = stacked([rows.body for rows in plant.durations])
    axes = [place for place in plant.uncertain if depends(lengths, plant.params[place]).any()]
    durations, other = Numeric.of([plant.point, plant.params], [lengths]), params.copy()
    for corner in itertools.islice(itertools.product(*np.transpose(plant.ends(axes))), _MOST_CORNERS * bool(axes)):
        other[axes] = corner
        if (durations(point, other)[0] < -1e-12).any():
            return axes[0], f"at {_values_text(plant, axes, other)} a duration would be negative"
    return None


def moved_by(equilibria: Equilibria, point: Array, params: Array, scale: Array) -> tuple[int, str] | None:
    """The position in the params of an offending uncertain value, and a message; None if none is found."""
    plant = equilibria.plant
    if not plant.uncertain:
        return None
    steady, sizes, anchors = point[plant.decisions :], scale[plant.decisions :], list(plant.anchors)
    steady, sizes = np.append(steady, np.zeros(len(anchors))), np.append(sizes, sizes[anchors])

    def rest(given: Array) -> Array:
        """The equilibrium, and then the speed along each shift."""
        found = equilibria.find(equilibria.nominal(point, given)[0], point, given, sizes[: plant.size])
        return steady * np.nan if found is None else found

    middle, allowed = rest(params), _MOVED + 2 * plant.feasibility.violations(point, params, scale)
    noise = _MOVED * np.abs(steady) + (1e-11 + 10 * np.abs((middle - steady) / sizes).max(initial=0)) * sizes
    noise[plant.size :] += _MOVED * sizes[plant.size :]
    for places, values in _samples(plant):
        other = params.copy()
        other[places] = values
        moved = np.abs(rest(other) - middle) > noise
        if moved.any() or (plant.feasibility.violations(point, other, scale) > allowed).any():
            first = int(moved.argmax())
            effect = "it rests elsewhere"
            if moved.any():
                drifts = first >= plant.size
                effect = plant.state_label(anchors[first - plant.size] if drifts else first)
                effect += " never comes to rest" if drifts else " rests elsewhere"
            where = _values_text(plant, places, other)
            return places[0], f"{plant.param_label(places[0])} moves the operating point: at {where}, {effect}"
    return _negative_duration(plant, point, params)
