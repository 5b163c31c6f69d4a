"""Solves points through an executor, and tries again those whose results are lost."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import islice
from typing import Any, TypeVar

from dae2sco.parallel import Remote

LOST = "lost"  # the status of a point that no worker answered
_TRIES = 3
_TURN = threading.Lock()  # a solver solves one point at a time, and the wait must not count against the time limit

Key = TypeVar("Key")
Result = dict[str, Any]


def solve_point(remote: Remote, params: Mapping[str, Any], time_limit: float | None) -> Result:
    """A worker's side. Params go in a mapping, since any name may be one of theirs."""
    with _TURN:
        return remote.solve(params, time_limit)


def results(
    executor: Executor,
    task: Callable[[Key], tuple[Any, ...]],
    keys: Iterable[Key],
    window: int,
    stopped: Callable[[], bool],
) -> Iterator[tuple[Key, Result]]:
    """Each key with its result, as they come, until `stopped`. `task` gives a key's function and arguments.

    One worker's death can take all `window` tasks that are under way with it. So they are tried again singly, where a
    task that kills its worker harms no other.
    """
    lost: dict[Key, str] = {}
    for attempt in range(_TRIES):
        waiting, lost = (list(lost) if attempt else keys), {}
        for key, outcome in _outcomes(executor, task, iter(waiting), 1 if attempt else window, stopped):
            if isinstance(outcome, str):
                lost[key] = outcome
            else:
                yield key, outcome
    for key, cause in lost.items():
        yield key, {"status": LOST, "message": f"no worker gave a result in {_TRIES} tries ({cause})"}


def _outcomes(
    executor: Executor,
    task: Callable[[Key], tuple[Any, ...]],
    keys: Iterator[Key],
    window: int,
    stopped: Callable[[], bool],
) -> Iterator[tuple[Key, Result | str]]:
    """A result, or why there is none. What has finished by the time of a stop is still given."""
    pending: dict[Future[Result], Key] = {}
    try:
        while not stopped():
            pending |= {_submitted(executor, task(key)): key for key in islice(keys, window - len(pending))}
            if not pending:
                return
            wait(pending, 0.2, FIRST_COMPLETED)
            yield from _finished(pending)
        yield from _finished(pending)
    finally:
        for future in pending:
            future.cancel()


def _submitted(executor: Executor, task: tuple[Any, ...]) -> Future[Result]:
    try:
        return executor.submit(*task)
    except Exception as error:  # each kind of executor has its own errors
        refused = Future[Result]()
        refused.set_exception(error)
        return refused


def _finished(pending: dict[Future[Result], Key]) -> Iterator[tuple[Key, Result | str]]:
    for future in [future for future in pending if future.done()]:
        key = pending.pop(future)
        if future.cancelled():
            yield key, "it was cancelled"
        elif error := future.exception():
            yield key, f"{type(error).__name__}: {str(error)[:200]}"
        else:
            yield key, future.result()
