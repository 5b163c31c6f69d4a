"""Executors for the command line, and a solver in a form that can be sent to their workers."""

import json
import multiprocessing
import os
import signal
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

from dae2sco.backends.loading import load
from dae2sco.errors import InputError
from dae2sco.runtime.solver import Solver

_LOADING = threading.Lock()
_CONNECT_SECONDS = 10
_LEAST_PENDING = 32
_SLOTS = 4096
_SHARES: list[Any] = []  # in a local worker, the array that it shares with its pool
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Remote:
    """A model's data and record, compressed. A worker makes a solver of them once, and keeps it for later tasks."""

    packed: bytes = field(repr=False)

    @classmethod
    def of(cls, data: Mapping[str, Any], record: Mapping[str, Any]) -> Self:
        without_text = {**record, "source": {"filename": record["source"]["filename"]}}
        return cls(zlib.compress(json.dumps([data, without_text]).encode(), 1))

    def work(self, *task: Any) -> list[Any]:
        """Does a part of a solve that runs elsewhere."""
        with self._solver() as solver:
            return solver.work(*task)

    def solve(self, params: Mapping[str, Any], time_limit: float | None) -> dict[str, Any]:
        """Does a whole solve, and gives the fields of its solution."""
        with self._solver() as solver:
            return solver.solve(params, None, time_limit).to_dict()

    @contextmanager
    def _solver(self) -> Iterator[Solver]:
        with _LOADING:
            solver = _unpacked(self.packed)
        try:
            yield solver
        finally:
            _advance(0.0)


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Solver:
    return load(*json.loads(zlib.decompress(packed)), advance=_advance)


def _advance(share: float) -> None:
    """Tells the pool how much of this worker's task is done."""
    for shares in _SHARES:
        shares[os.getpid() % _SLOTS] = share


def _serve(shares: Any) -> None:
    """A worker leaves Ctrl-C and standard output to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    _SHARES.append(shares)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _spawning() -> Iterator[None]:
    """Makes new processes inherit one thread for BLAS and a blocked Ctrl-C. `_serve` runs too late to set these.

    The process that frees semaphores is told not to warn, since that is its job when the parent is killed.
    """
    filters = [os.environ.get("PYTHONWARNINGS"), "ignore:::multiprocessing.resource_tracker"]
    settings = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONWARNINGS": ",".join(filter(None, filters))}
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}) if os.name == "posix" else None
    try:
        yield
    finally:
        for name in settings.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
        if mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalPool(Executor):
    """Processes that start with the first task, and again after one of them has been lost."""

    starts_on_demand = True

    def __init__(self, workers: int) -> None:
        self._workers = min(workers, 61) if os.name == "nt" else workers  # the most that Windows allows
        self._pool: ProcessPoolExecutor | None = None
        self._shares: Any = ()

    def under_way(self) -> float:
        """The sum of the shares that are done of the tasks at hand."""
        return float(sum(self._shares[:]))

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        if self._pool:
            try:
                with _spawning():
                    return self._pool.submit(function, *arguments, **named)
            except BrokenExecutor:
                self.shutdown()
        with _spawning():
            context = multiprocessing.get_context("spawn")
            self._shares = context.RawArray("d", _SLOTS)
            self._pool = ProcessPoolExecutor(self._workers, context, _serve, (self._shares,))
        with _spawning():  # anew, since making the pool unblocks Ctrl-C
            return self._pool.submit(function, *arguments, **named)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends the workers at once, whatever they are doing."""
        if self._pool:
            for process in list((self._pool._processes or {}).values()):  # public only from Python 3.14
                process.terminate()
            self._pool.shutdown(cancel_futures=True)
            self._pool = None


@contextmanager
def executor_for(scheduler: str | None, workers: int | None) -> Iterator[Executor | None]:
    """A Dask cluster's executor if an address is given; else local processes, or None for one worker."""
    if scheduler is None:
        count = workers or cores()
        with LocalPool(count) as pool:
            yield pool if count > 1 else None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask", hint="install dae2sco with its extra: pip install '.[dask]'"
        ) from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        hint = "start one with `dask scheduler`, and give the address that it prints"
        raise InputError(f"no Dask scheduler answers at {scheduler}", hint=hint) from error
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise InputError(
                f"the Dask scheduler at {scheduler} has no workers", hint=f"start one: dask worker {scheduler}"
            )
        executor = client.get_executor(pure=False)
        # Each task holds the model's data, and the scheduler holds each task that waits.
        executor.most_pending = max(_LEAST_PENDING, 4 * threads)
        yield executor
