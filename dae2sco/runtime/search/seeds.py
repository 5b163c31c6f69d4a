"""Other starting points for the search, for when the cuts from the plain optimum lead to no safe point."""

from collections.abc import Iterator, Sequence

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.search.instance import Instance

_SEEDS, _DRAWS, _MOST_DRAWN = 3, 60, 40


def _aims(instance: Instance, plain: Array, farthest: Array) -> Iterator[Array]:
    guess, *others = instance.steady.starts(instance.params)
    yield guess
    if (worst := instance.steady.worst(instance.params)) is not None:
        yield from (0.7 * worst + 0.3 * plain, worst)
    yield guess + 10 * (guess - plain)
    # The cuts may have ended just short of where an equilibrium begins to exist.
    yield from (farthest + share * (farthest - plain) for share in (3, 0.3, 0.03))
    yield from others
    # Gains may be stable only in a narrow range, so random ones are tried. Every other draw favours small values.
    box, count, random = instance.box, instance.plant.decisions, np.random.default_rng(0)
    for draw in range(_DRAWS if instance.plant.size <= _MOST_DRAWN else 0):
        low, high = np.fmax(box.lower, guess - 3 * box.scale)[:count], np.fmin(box.upper, guess + 3 * box.scale)[:count]
        shares = random.uniform(size=count) ** (4 if draw % 2 else 1)
        yield np.append(np.where(high > 0, low + shares * (high - low), high + shares * (low - high)), guess[count:])


def seeds(instance: Instance, plain: Array, failed: Sequence[Array]) -> Iterator[Array]:
    """Yields a few new feasible points at which the certificate applies, from the guess outward."""
    seen, left = [plain, *failed], _SEEDS
    farthest = max(seen, key=lambda point: instance.distance(point, plain))
    for start in _aims(instance, plain, farthest):
        point = instance.steady.nearest(start, instance.params)
        if point is not None and all(instance.distance(point, other) > 1e-3 for other in seen):
            seen.append(point)
            if not any(instance.target(event, point).problem for event in instance.events.values()):
                yield point
                if not (left := left - 1):
                    return
