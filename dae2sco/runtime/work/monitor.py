"""What a caller may attach to a solve: progress, a time limit, and an executor."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

TIMED_OUT = "at the time limit"


class TimeUpError(Exception):
    """Raised to stop a search whose time is up."""


def _nothing(*_: Any) -> bool:
    return False


@dataclass
class Monitor:
    """The caller's hooks. `interrupted` ends the search as the deadline does, but leaves time to check the best point.

    The `executor` runs `worker`. If it has `starts_on_demand`, it is used only for work that repays starting it. If it
    has `most_pending`, it gets at most that many tasks at once. If it has `under_way()`, that returns the progress
    which its workers have passed to `advance`. Under a time limit, `keep` receives the instance, the plain optimum and
    the finding to report if time runs out.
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
