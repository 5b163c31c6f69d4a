"""Bisection between a value that passes a test and one that fails it."""

from collections.abc import Callable
from typing import Any

import numpy as np


def narrowed(
    passes: Callable[[Any], Any],
    good: Any,
    bad: Any,
    steps: int = 200,
    is_done: Callable[[Any, Any], bool] = lambda good, bad: False,
    middle: Callable[[Any, Any], Any] = lambda good, bad: (good + bad) / 2,
) -> tuple[Any, Any]:
    """The last value that passed and the last that failed. Arrays are bisected entry by entry."""
    for _ in range(steps):
        if is_done(good, bad):
            break
        passed = passes(value := middle(good, bad))
        if np.ndim(passed):
            good, bad = np.where(passed, value, good), np.where(passed, bad, value)
        else:
            good, bad = (value, bad) if passed else (good, value)
    return good, bad
