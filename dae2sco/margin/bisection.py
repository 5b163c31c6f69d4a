"""The first size at which a test fails."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

RELATIVE = 1e-4
_STEPS = 8  # up to the present size
_GROWTH = 1.25
REACH = 20  # the largest size that is tried, over the present one


@dataclass(frozen=True)
class Limit:
    """`passes` is the largest size that passed below `fails`, the least that failed, for the reason `cause`.

    `passes` is None if even zero fails, and `fails` is None if no limit was found.
    """

    passes: float | None
    fails: float | None
    cause: str = ""


def first_failure(
    problem_at: Callable[[float], str], unit: float, resolution: float = inf, below: Limit | None = None
) -> Limit:
    """Climbs from zero to the first failure, through `unit`, and bisects the last step.

    A longer disturbance can be the milder one, when it ends on a backswing, so the climb takes small steps. The
    bracket closes to `resolution` or to `RELATIVE`, whichever is finer. It stays under what `below` has passed.
    """
    ceiling = REACH * unit if below is None else below.passes
    if ceiling is None:
        assert below
        return below
    low, size = None, 0.0
    while not (cause := problem_at(size)):
        if size >= ceiling:
            return below or Limit(size, None)
        step = unit * (round(_STEPS * size / unit) + 1) / _STEPS if size < unit else size * _GROWTH
        low, size = size, min(step, ceiling)
    if low is None:
        return Limit(None, 0.0, cause)
    high = size
    while high - low > max(min(resolution, RELATIVE * high), 1e-7 * unit):
        middle = (low + high) / 2
        if found := problem_at(middle):
            high, cause = middle, found
        else:
            low = middle
    return Limit(low, high, cause)
