"""A disturbance that lasts longer or shorter, and is otherwise the same."""

from collections.abc import Collection

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.simulation.contingency import FULL, Contingency


def measure_of(event: Event, gains: Collection[str]) -> str:
    """Says what can be scaled in a disturbance: its "duration", else its "jump", else nothing.

    A jump that adds to a conserved quantity cannot be scaled, since the inputs `gains` hold the amount that it adds.
    """
    if any(stage.jump is None for stage in event.stages):
        return "duration"
    changes = (change for phase in event.phases for change in phase.changes if event.member in change.member)
    return "jump" if event.stages and not any(change.target in gains for change in changes) else ""


def resized(whole: Contingency, size: float, point: Array, params: Array) -> Contingency:
    """The disturbance with its stages scaled to last `size` seconds together. If all last no time, they share it
    equally.

    A disturbance that only jumps does so `size` times as far.
    """
    lasting = np.array([stage.jump is None for stage in whole.event.stages], dtype=float)
    if not lasting.any():
        return Contingency(whole.event.resized(None, size), whole.recovery, whole.flows)
    shares = np.maximum([row[1] for row in whole.times(point, FULL, params)[:-1]], 0)
    shares = shares if shares.any() else lasting
    return Contingency(whole.event.resized((size * shares / shares.sum()).tolist()), whole.recovery, whole.flows)
