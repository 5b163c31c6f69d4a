"""The time of a search, estimated by counting its work, so that a certificate does not depend on the machine."""

import math
import time
from dataclasses import dataclass

SEARCH_SECONDS = 45.0


@dataclass
class WorkClock:
    """Adds up a search's estimated seconds. Only `deadline`, a solve's time limit, is read from the real clock."""

    allowance: float = SEARCH_SECONDS
    deadline: float = math.inf
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        self.spent += seconds

    def restart(self) -> None:
        self.spent = 0.0

    def left(self) -> float:
        """Seconds until the search must return the best that it has."""
        return min(self.allowance - self.spent, self.deadline - time.monotonic())


@dataclass
class Budget:
    """The estimated seconds that one search may spend on its own programs and checks. They count on the `clock` too."""

    clock: WorkClock
    most: float
    work: float = 0.0
    longest: float = 0.0  # the longest single step so far, which is what the next one is expected to take

    def charge(self, seconds: float, indivisible: bool = False) -> None:
        self.work += seconds
        self.longest = max(self.longest, seconds * indivisible)
        self.clock.spend(seconds)

    def spent(self) -> float:
        """The fraction of the budget that is used up."""
        return self.work / self.most

    def allows(self, share: float = 1.0, grace: float = 0.0) -> bool:
        """Whether one more step fits in this fraction of the budget, with the clock at most `grace` seconds over."""
        return self.work + self.longest < share * self.most and self.clock.left() > -grace


def seconds_for(rows: int) -> float:
    """Estimates the seconds that the SDP solver spends on one semidefinite matrix with this many rows."""
    count = rows * (rows + 1) / 2
    return (1.5e-4 * count + 1e-6 * count**2) * (1 + count / 8000)
