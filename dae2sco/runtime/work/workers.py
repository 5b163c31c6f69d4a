"""Distributes requests to an executor. Any request whose result is lost is redone in this process."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

from dae2sco.runtime.work.monitor import Monitor

_WORTH_SECONDS = 2.0  # the least work, in seconds, that repays starting other processes
_MOST_TASKS = 256


@dataclass(frozen=True)
class Job:
    """A kind of work, which workers know by its `name`. Its requests and results are dataclasses.

    Only their fields are sent, since a worker has its own copy of the classes. `restored` rebuilds a result.
    """

    name: str
    request: type
    perform: Callable[[Any], Any]
    restored: Callable[[dict[str, Any]], Any]


class Workers:
    """Runs jobs. A result depends only on `context` and the request, so it is the same in any process."""

    def __init__(self, monitor: Monitor, context: tuple[Any, ...]) -> None:
        self._monitor, self._context = monitor, context
        self._shared = not getattr(monitor.executor, "starts_on_demand", False)
        self._seconds: list[float] = []

    def results(
        self,
        job: Job,
        requests: Sequence[Any],
        told: Callable[[float], Any] | None = None,
        until: Callable[[Any], Any] = lambda _: False,
    ) -> list[Any]:
        """The results in order, up to the first that satisfies `until`. `told` receives the count that is done."""
        monitor, early, results = self._monitor, dict[int, Any](), list[Any]()
        shown, advance = time.monotonic(), monitor.advance
        monitor.advance = (lambda share: told(len(results) + len(early) + share)) if told else advance
        try:
            with closing(self._as_they_come(job, requests)) as coming:
                for index, result in coming:
                    early[index] = result
                    while len(results) in early:
                        results.append(early.pop(len(results)))
                        if until(results[-1]):
                            return results
                    if told:
                        monitor.advance(0.0)
                    elif time.monotonic() > shown + 1 and len(results) < len(requests):
                        monitor.report(f"{len(results) + len(early)} of {len(requests)} disturbances {job.name}")
                        shown = time.monotonic()
        finally:
            monitor.advance = advance
        return results

    def _as_they_come(self, job: Job, requests: Sequence[Any]) -> Generator[tuple[int, Any]]:
        monitor, left, offered = self._monitor, dict(enumerate(requests)), False
        while left:
            # The first requests also build functions, so the fastest one gives the best estimate.
            self._shared |= len(self._seconds) > 1 and min(self._seconds) * len(left) > _WORTH_SECONDS
            if monitor.executor and self._shared and len(left) > 1 and not offered:
                offered = True
                for index, fields in self._elsewhere(job.name, dict(left)):
                    del left[index]
                    yield index, job.restored(fields)
                continue
            monitor.tick()
            index, began = next(iter(left)), time.monotonic()
            yield index, job.perform(left.pop(index))
            self._seconds = [*self._seconds[-1:], time.monotonic() - began]

    def _elsewhere(self, job: str, requests: dict[int, Any]) -> Iterator[tuple[int, dict[str, Any]]]:
        monitor, indices = self._monitor, list(requests)
        assert monitor.executor
        batches = deque(indices[first::_MOST_TASKS] for first in range(min(len(indices), _MOST_TASKS)))
        pending, most = dict[Future[Any], list[int]](), getattr(monitor.executor, "most_pending", _MOST_TASKS)
        try:
            while batches or pending:
                while batches and len(pending) < most:
                    plain = [asdict(requests[index]) for index in batches[0]]
                    try:
                        future = monitor.executor.submit(monitor.worker, self._context, job, plain)
                    except Exception as error:  # each kind of executor has its own errors
                        monitor.report(f"the executor refused the work ({type(error).__name__}), so it is done here")
                        batches.clear()
                    else:
                        pending[future] = batches.popleft()
                monitor.tick()
                wait(pending, 0.2, FIRST_COMPLETED)
                for future in [future for future in pending if future.done()]:  # `wait` can miss a cancelled one
                    batch = pending.pop(future)
                    if future.cancelled() or future.exception() or len(future.result() or ()) != len(batch):
                        monitor.report("a worker's result was lost, so its work is done here")
                    else:
                        yield from zip(batch, future.result(), strict=True)
                monitor.advance(getattr(monitor.executor, "under_way", float)())
        finally:
            for future in pending:
                future.cancel()
