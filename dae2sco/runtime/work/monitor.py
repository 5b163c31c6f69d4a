"""What a caller may attach to a solve: progress, a time limit, and an executor."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

TIMED_OUT = "at the time limit"


class TimeUpError(Exception):
    """Unwinds a search whose time is up."""


def _nothing(*_: Any) -> bool:
    return False


@dataclass
class Monitor:
    """`interrupted` ends the search as the deadline does, but leaves time to check the best point.

    `worker` is what the `executor` is to run. One that `starts_on_demand` gets only work that repays its start,
    and one with `most_pending` no more than that many tasks at a time. One with `under_way()` can say how much of its
    tasks is done, since its workers' `advance` is told the share of the request at hand.
    Under a time limit, `keep` is given the instance, its plain optimum and the finding that stands if time is up.
    """

    report: Callable[[str], Any] = _nothing
    interrupted: Callable[[], bool] = _nothing
    deadline: float = math.inf
    executor: Executor | None = None
    worker: Callable[..., Any] = _nothing
    advance: Callable[[float], Any] = _nothing
    keep: Callable[[Any, Any, Any], Any] = _nothing
    finishing: bool = field(default=False, init=False)

    @property
    def limited(self) -> bool:
        return self.deadline < math.inf

    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def stop(self) -> str:
        """Why `tick` has raised."""
        return TIMED_OUT if self.time_left() <= 0 else "on request"

    def tick(self) -> None:
        """Raises `TimeUpError` if it is time to stop."""
        if self.time_left() < 0 or (not self.finishing and self.interrupted()):
            raise TimeUpError
