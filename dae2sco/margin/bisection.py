"""Finds the smallest size of a disturbance, in duration or in amplitude, at which a test fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import inf

from dae2sco.certificates.bracket import narrowed

RELATIVE = 1e-4
_STEPS = 8  # the number of equal steps from zero to the size that the model states
_GROWTH = 1.25
REACH = 20  # the largest size that is tried, as a multiple of the size that the model states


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
    """Raises the size from zero, through `unit`, until `problem_at` names a problem; and then bisects the last step.

    The steps are small, since a longer disturbance can be the milder one if it ends on a backswing. The bracket closes
    to `resolution` or to `RELATIVE`, whichever is finer. It stays under the size that `below` has passed.
    """
    ceiling = REACH * unit if below is None else below.passes
    if ceiling is None:
        assert below
        return below
    low, size, problem_at = None, 0.0, cache(problem_at)
    while not (cause := problem_at(size)):
        if size >= ceiling:
            return below or Limit(size, None)
        step = unit * (round(_STEPS * size / unit) + 1) / _STEPS if size < unit else size * _GROWTH
        low, size = size, min(step, ceiling)
    if low is None:
        return Limit(None, 0.0, cause)

    def is_done(good: float, bad: float) -> bool:
        return bad - good <= max(min(resolution, RELATIVE * bad), 1e-7 * unit)

    low, high = narrowed(lambda middle: not problem_at(middle), low, size, is_done=is_done)
    return Limit(low, high, problem_at(high))
