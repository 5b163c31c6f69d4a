"""Which states a disturbance leaves elsewhere than they began. This is for the reader, and proves nothing."""

import numpy as np

from dae2sco.runtime.simulation.trial import Trial

_MOST_NAMED = 100
_VISIBLE = 1e-4  # of a state's largest excursion


def lasting_changes(trial: Trial) -> dict[str, float]:
    """For a trial that has passed: first the states that nothing restores, and then those that move most.

    States that drift for ever end nowhere, and are left out.
    """
    target, plant = trial.target, trial.contingency.plant
    if not (target.settled and (plant.anchors or trial.contingency.event.permanent)):
        return {}
    steady, last = target.point[plant.decisions :], trial.last.states[-1]
    change, drifting = target.rest - steady, np.abs(target.drift) > 1e-7 * target.scale[list(plant.anchors)]
    if plant.anchors:
        along = target.basin.equilibria.displacement(last, target.rest, target.scale, target.circumstances)
        drifting |= along is None
        change = change + plant.shifts @ (0 * target.drift if along is None else along)
    excursion = np.max([np.abs(segment.states - steady).max(axis=0) for _, _, segment in trial.segments()], axis=0)
    visible = (np.abs(change) > _VISIBLE * excursion + 1e-9 * target.scale) & ~plant.shifts[:, drifting].any(axis=1)
    order = np.lexsort((-np.abs(change) / target.scale, ~plant.shifts[:, plant.unrestored].any(axis=1)))
    states = [position for position in order[visible[order]].tolist() if position < plant.states]
    return {plant.state_label(position): float(change[position]) for position in states[:_MOST_NAMED]}
