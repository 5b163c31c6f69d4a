"""Derivative-free moves away from the stability boundary, which give a stalled search room to go on.

Near a limit cycle, a gradient through hundreds of swings is noise. These moves use compass search in the decisions
instead (Kolda, Lewis and Torczon, 2003).
"""

from collections.abc import Callable, Iterator

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.search.instance import Instance

_MOST_DECISIONS, _MOST_CENTRED = 10, 60
_STRIDES = 0.02, 0.1, 0.4  # the smallest, first and largest step, in scaled units
_POLLS, _RESTART_STEP = 12, 0.75


def _compass(instance: Instance) -> list[Array]:
    """A step of one scale up and down each decision; empty if there is only one, or the model is too large."""
    count, scale = instance.plant.decisions, instance.box.scale
    if not 1 < count <= _MOST_DECISIONS or instance.plant.size > _MOST_CENTRED:
        return []
    return [sign * np.eye(1, len(scale), k)[0] * scale for k in range(count) for sign in (-1, 1)]


def restart_points(instance: Instance, point: Array, cost: float) -> Iterator[Array]:
    """Restart points far from `point` that cost at most `cost`: toward the guess, and along each decision."""
    moves, seen = _compass(instance), [point]
    for aim in [instance.box.start, *(point + _RESTART_STEP * move for move in moves)] if moves else ():
        other = instance.steady.nearest_within(cost, aim, instance.params)
        if other is not None and all(instance.distance(other, each) > _STRIDES[1] for each in seen):
            seen.append(other)
            yield other


def better_centred(instance: Instance, point: Array, slowness: Callable[[Array], float]) -> Array | None:
    """Looks for a point of no higher cost that recovers much faster. `slowness` is infinite where a point fails."""
    if not (moves := _compass(instance)):
        return None
    cost = instance.cost(point)
    least, stride = (first := slowness(point)), _STRIDES[1]
    for _ in range(_POLLS):
        for number, move in enumerate(moves):
            other = instance.steady.nearest_within(cost, point + stride * move, instance.params)
            moved = other is not None and instance.distance(other, point) > 0.3 * stride
            if other is not None and moved and (slow := slowness(other)) < 0.95 * least:
                point, least, stride = other, slow, min(2 * stride, _STRIDES[2])
                moves.insert(0, moves.pop(number))
                break
        else:
            if (stride := stride / 3) < _STRIDES[0]:
                break
    return point if least < 0.7 * first else None
