"""Shares the disturbances out to an executor. What does not come back is done here, so none goes unchecked."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import asdict, replace
from typing import Any

from dae2sco.runtime.cuts import Cut
from dae2sco.runtime.inspection import Inspector, Report, Request
from dae2sco.runtime.study import Study
from dae2sco.runtime.trial import Horizon, Verdict

_WORTH_SECONDS = 2.0  # the work that repays starting other processes
_MOST_TASKS = 256


def perform(inspector: Inspector, action: str, requests: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A worker's side. Only plain data crosses, since the worker has its own copy of these classes."""
    restored = (replace(Request(**fields), horizon=Horizon(**fields["horizon"])) for fields in requests)
    return [asdict(getattr(inspector, action)(request)) for request in restored]


class Dispatcher:
    """Results depend on the request alone, so they are the same wherever the work is done."""

    def __init__(self, study: Study) -> None:
        self._study, self._inspector = study, Inspector(study)
        self._shared = study.oversight.eager
        self._seconds: list[float] = []

    def inspect(self, requests: Sequence[Request]) -> list[Report]:
        return self._all("inspect", requests, "tried")

    def confirm(self, requests: Sequence[Request]) -> list[Verdict]:
        return self._all("confirm", requests, "checked again")

    def _all(self, action: str, requests: Sequence[Request], verb: str) -> list[Any]:
        oversight, results = self._study.oversight, dict[int, Any]()
        shown = time.monotonic()
        for index, result in self._results(action, requests):
            results[index] = result
            if time.monotonic() > shown + 1 and len(results) < len(requests):
                oversight.report(f"{len(results)} of {len(requests)} disturbances {verb}")
                shown = time.monotonic()
        return [results[index] for index in range(len(requests))]

    def _results(self, action: str, requests: Sequence[Request]) -> Iterator[tuple[int, Any]]:
        oversight, left, offered = self._study.oversight, dict(enumerate(requests)), False
        while left:
            # The first tries build functions, so the quickest is the fairest measure.
            self._shared |= len(self._seconds) > 1 and min(self._seconds) * len(left) > _WORTH_SECONDS
            if oversight.executor and self._shared and len(left) > 1 and not offered:
                offered = True
                for index, fields in self._elsewhere(action, dict(left)):
                    del left[index]
                    cuts = [Cut(**cut) for cut in fields.pop("cuts", ())]
                    yield index, Report(**fields, cuts=cuts) if action == "inspect" else Verdict(**fields)
                continue
            oversight.tick()
            index, began = next(iter(left)), time.monotonic()
            yield index, getattr(self._inspector, action)(left.pop(index))
            self._seconds = [*self._seconds[-1:], time.monotonic() - began]

    def _elsewhere(self, action: str, requests: dict[int, Request]) -> Iterator[tuple[int, dict[str, Any]]]:
        study, oversight, indices = self._study, self._study.oversight, list(requests)
        assert oversight.executor
        context = (study.params, study.box.scale, study.basins.method)
        pending: dict[Future[Any], list[int]] = {}
        try:
            for batch in (indices[first::_MOST_TASKS] for first in range(min(len(indices), _MOST_TASKS))):
                plain = [asdict(requests[index]) for index in batch]
                try:
                    pending[oversight.executor.submit(oversight.worker, context, action, plain)] = batch
                except Exception as error:  # each kind of executor has its own errors
                    oversight.report(f"the executor takes no work ({type(error).__name__}), so it is done here")
                    break
            while pending:
                oversight.tick()
                wait(pending, 0.2, FIRST_COMPLETED)
                for future in [future for future in pending if future.done()]:  # `wait` can miss a cancelled one
                    batch = pending.pop(future)
                    if future.cancelled() or future.exception() or len(future.result() or ()) != len(batch):
                        oversight.report("a worker's result was lost, so its work is done here")
                    else:
                        yield from zip(batch, future.result(), strict=True)
        finally:
            for future in pending:
                future.cancel()
