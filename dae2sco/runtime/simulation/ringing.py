"""What may grow unseen in modes that ring too fast for the samples.

An integrator damps such a mode away while it is below the tolerance, so two runs agree though it grows.
Here an error is put into each ringing mode in each segment, and carried along the path by matrix exponentials.
"""

from collections.abc import Sequence

import numpy as np

from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.simulation.contingency import Arc
from dae2sco.runtime.simulation.flow import Segment, Setting
from dae2sco.runtime.simulation.modes import Modes, left_shapes, rings

_RUNG_OUT = -20.0  # the logarithm of a gain in one segment after which nothing is left
_MOST_RINGING = 1e2  # the gain in a mode while it rings
_MOST_AFTER = 1e4  # and in any state, since a swing near a saddle gains much


def stays_small(arcs: Sequence[Arc], setting: Setting) -> bool:
    """Whether the root sum of squares of those errors keeps within a multiple of one of them, in the states' scales."""
    fixed = setting.point, setting.params
    path = [(arc.flow.modes, segment, (arc.inputs, *fixed)) for arc in arcs for segment in arc.segments]
    gains = [_most_growth(*each) for each in path]
    growths = np.array([growth for growth, _ in gains])
    rung = np.flatnonzero(growths > _RUNG_OUT)
    if not growths.max(initial=0) < np.log(_MOST_RINGING):
        return False
    if not len(rung) or rung[0] == len(path) - 1:
        return True
    scale = setting.scale[: arcs[0].flow.plant.states]
    errors = np.zeros((len(scale), len(scale)))  # the sum of their outer products
    for (modes, segment, held), (growth, sample) in zip(path[rung[0] :], gains[rung[0] :], strict=True):
        units = segment.span * scale / scale[:, None]
        step = matrix_exponential(units * modes.mean(segment.states, segment.times, held))
        left = np.zeros((0, len(scale)))
        if growth > _RUNG_OUT:
            turns, shapes = np.linalg.eig(units * modes.at(segment.states[sample], segment.times[sample], *held))
            turns, left, right = turns[fast := rings(turns)], left_shapes(shapes)[fast], shapes[:, fast]
            step = (step + (right * np.exp(growth + 1j * turns.imag) - step @ right) @ left).real
            errors = errors + (right @ right.conj().T).real
        errors = step @ errors @ step.T
        ringing = np.abs((left @ errors * left.conj()).sum(axis=1))
        if not ((ringing < _MOST_RINGING**2).all() and (np.diag(errors) < _MOST_AFTER**2).all()):
            return False
    return True


def _most_growth(modes: Modes, segment: Segment, held: Sequence[Array]) -> tuple[float, int]:
    """The logarithm of what ringing modes gain in a segment, alone or together, and the sample that shows them."""
    fast = segment.ringing
    if fast.beating is None:
        return fast.growth, fast.sample
    together = modes.pumped(segment.states, segment.times, fast.beating, held)
    return max((fast.growth, fast.sample), (together, fast.beating))


def matrix_exponential(matrix: Array) -> Array:
    """By scaling and squaring. The identity is left out until the end, so that slow modes survive beside fast ones."""
    halvings = max(0, int(np.frexp(np.abs(matrix).sum(axis=1).max())[1]) + 3)
    small = rest = np.ldexp(matrix, -halvings)
    for order in range(9, 1, -1):
        rest = small + small @ rest / order
    for _ in range(halvings):
        rest = 2 * rest + rest @ rest
    return np.eye(len(matrix)) + rest
