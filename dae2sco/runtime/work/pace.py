"""Says how far a long piece of work has come, and how long the rest will take."""

import math
import time
from collections.abc import Callable

_BETWEEN_LINES = 0.5  # the least time between two reports, in seconds
_TELLING = 0.02  # the time left is estimated once this fraction has been timed


def _duration_text(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 120 else f"{seconds / 60:.0f} min"


class Progress:
    """A callback for the fraction that is done. Timing starts at the first call, so that set-up does not count."""

    def __init__(self, report: Callable[[str], object], title: str) -> None:
        self._report, self._title = report, title
        self._shown, self._first = time.perf_counter(), (math.inf, 0.0)
        report(title)

    def __call__(self, share: float, detail: str = "") -> None:
        now, share = time.perf_counter(), min(share, 0.99)
        if 0 < share < self._first[0]:
            self._first = share, now
        if not detail and (now < self._shown + _BETWEEN_LINES or not share):
            return
        self._shown, gained, line = now, share - self._first[0], f"{self._title}: {math.floor(100 * share)}% done"
        if gained > _TELLING:
            line += f", about {_duration_text((now - self._first[1]) * (1 - share) / gained)} left"
        self._report(line + f" ({detail})" * bool(detail))
