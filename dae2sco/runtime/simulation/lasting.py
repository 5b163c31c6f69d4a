"""Finds the states that a disturbance changes for good. This is only reported, and proves nothing."""

from contextlib import suppress

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.simulation.trial import Trial

_MOST_NAMED, _MOST_DENSE = 100, 3000
_VISIBLE = 1e-4  # the smallest change that is reported, as a fraction of the state's largest excursion


def _speeds_gained(target: Target, state: Array) -> Array:
    """The part of a state's deviation that lies in modes which never decay, such as an undamped common speed."""
    change = np.zeros(len(state))
    if len(state) <= _MOST_DENSE:
        with suppress(np.linalg.LinAlgError):
            linear = target.basin.jacobians.tangent(target.rest, np.concatenate(target.circumstances))
            left, sizes, right = np.linalg.svd(linear.matrix)
            left, right = left.T[sizes <= 1e-12 * sizes.max(initial=0)], right[sizes <= 1e-12 * sizes.max(initial=0)].T
            change[linear.free] = right @ np.linalg.solve(left @ right, left @ target.deviation(state)[linear.free])
    return change


def lasting_changes(trial: Trial) -> dict[str, float]:
    """The lasting changes after a trial that passed: first of states that nothing restores, then the largest.

    States that drift for ever have no final value, and are left out.
    """
    target, plant = trial.target, trial.contingency.plant
    if not (target.settled and (plant.anchors or trial.contingency.event.permanent)):
        return {}
    steady, last = target.point[plant.decisions :], trial.last.states[-1]
    change, drifting = target.rest - steady, np.abs(target.drift) > 1e-7 * target.scale[list(plant.anchors)]
    if plant.anchors:
        along = target.basin.equilibria.displacement(last, target.rest, target.scale, target.circumstances)
        drifting |= along is None
        change = change + (_speeds_gained(target, last) if along is None else plant.shifts @ along)
    excursion = np.max([np.abs(segment.states - steady).max(axis=0) for _, _, segment in trial.segments()], axis=0)
    visible = (np.abs(change) > _VISIBLE * excursion + 1e-9 * target.scale) & ~plant.shifts[:, drifting].any(axis=1)
    visible &= trial.contingency.event.reached
    order = np.lexsort((-np.abs(change) / target.scale, ~plant.shifts[:, plant.unrestored].any(axis=1)))
    states = [position for position in order[visible[order]].tolist() if position < plant.states]
    return {plant.state_label(position): float(change[position]) for position in states[:_MOST_NAMED]}
