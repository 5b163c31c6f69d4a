"""Wherever the disturbances are tried, and whatever is lost on the way, the answer is the serial one."""

import importlib
import multiprocessing
import os
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support import compiled, flow

from dae2sco.parallel import LocalPool, executor_for
from dae2sco.runtime.work import workers

# Three arms, each limited by its own storm, and a breeze on each that limits nothing.
ARMS = """
set Arm = 1..3
param gust[Arm] = [3, 4, 5] in [0, 8]
decision torque[Arm] in [0, 9.9]
state angle[Arm] in [0, pi/2]
state speed[Arm]
input wind[Arm] = 0
der(angle[i]) = speed[i] for i in Arm
der(speed[i]) = torque[i] + wind[i] - 10 * sin(angle[i]) - 3 * speed[i] for i in Arm
maximize sum(torque[i] for i in Arm)
always upright: angle[i] <= 1.2 for i in Arm
disturbance storm[i in Arm] {
  during 0.5: wind[i] = gust[i]
}
disturbance breeze[i in Arm] {
  during 0.1: wind[i] = 0.1
}
"""
STORMS = ["storm[1]", "storm[2]", "storm[3]"]


@pytest.fixture(scope="module")
def arms():
    return compiled(ARMS)


@pytest.fixture(scope="module")
def serial(arms):
    return arms.solve()


def answer(solution):
    return solution.to_dict() | {"seconds": None}


def peak(torque, gust):
    """The greatest angle, by SciPy."""

    def rates(wind):
        return lambda t, x: [x[1], torque + wind - 10 * np.sin(x[0]) - 3 * x[1]]

    during = flow(rates(gust), np.array([np.arcsin(torque / 10), 0]), 0.5)
    return max(during.y[0].max(), flow(rates(0), during.y[:, -1], 5).sol(np.linspace(0, 5, 5000))[0].max())


def peaks(solution):
    return [peak(torque, gust) for torque, gust in zip(solution.values["torque"].values(), (3, 4, 5), strict=True)]


class Watched(Executor):
    """Counts the tasks that another executor has really done, since those that it loses are quietly done again."""

    def __init__(self, executor, before=lambda number: None):
        self.executor, self.before, self.futures = executor, before, []

    def submit(self, function, /, *arguments):
        self.before(len(self.futures))
        self.futures.append(self.executor.submit(function, *arguments))
        return self.futures[-1]

    @property
    def lost(self):
        return sum(future.cancelled() or future.exception() is not None for future in self.futures)


def assert_shared(solve, executor, serial):
    watched = Watched(executor)
    assert answer(solve(executor=watched)) == answer(serial)
    assert (len(watched.futures) > 12, watched.lost) == (True, 0)


def test_the_serial_answer_is_at_the_limit_of_every_storm(serial):
    assert serial.status == "certified"
    assert [name for name, entry in serial.disturbances.items() if entry["binding"]] == STORMS
    assert all(1.19 < angle <= 1.2 for angle in peaks(serial))


def test_threads(arms, serial):
    with ThreadPoolExecutor(2) as pool:
        assert_shared(arms.solve, pool, serial)


def test_a_written_module_with_a_process_pool(arms, serial, tmp_path, monkeypatch):
    arms.write(tmp_path / "arms_solver.py")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("arms_solver")
    try:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            assert_shared(module.solve, pool, serial)
    finally:
        del sys.modules["arms_solver"]


def test_the_local_pool_follows_a_change_of_params(arms, serial):
    with LocalPool(2) as pool:
        assert_shared(arms.solve, pool, serial)
        assert_shared(lambda executor: arms.solve(gust=6, executor=executor), pool, arms.solve(gust=6))


def test_dask(arms, serial, scheduler):
    with executor_for(scheduler, None) as executor:
        assert_shared(arms.solve, executor, serial)


def test_no_more_tasks_wait_than_an_executor_asks_for(arms, serial):
    waiting = []
    with ThreadPoolExecutor(1) as pool:
        watched = Watched(pool, lambda _: waiting.append(1 + sum(not each.done() for each in watched.futures)))
        watched.most_pending = 2
        assert answer(arms.solve(executor=watched)) == answer(serial)
    assert (max(waiting), len(waiting) > 12, watched.lost) == (2, True, 0)


def test_a_killed_worker_is_replaced(arms, serial):
    others = set(multiprocessing.active_children())

    def kill(number):
        if number == 2:  # the first two are still waiting for their workers to start
            next(iter(set(multiprocessing.active_children()) - others)).kill()

    with LocalPool(2) as pool:
        watched = Watched(pool, kill)
        assert answer(arms.solve(executor=watched)) == answer(serial)
        assert watched.lost > 0
        assert watched.futures[-1].result()


def _refuse(_):
    raise RuntimeError("cannot schedule new futures")


class Unreliable(Executor):
    """Does every other task, and mistreats the rest."""

    def __init__(self, mistreat):
        self.mistreat, self.count = mistreat, 0

    def submit(self, function, /, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count % 2:
            self.mistreat(future)
        else:
            future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize(
    "mistreat",
    [Future.cancel, lambda future: future.set_exception(OSError()), lambda future: future.set_result([]), _refuse],
    ids=["cancelled", "failed", "emptied", "refused"],
)
def test_what_an_executor_loses_is_done_again(arms, serial, mistreat):
    executor = Unreliable(mistreat)
    assert answer(arms.solve(executor=executor)) == answer(serial)
    assert executor.count > 2


def test_local_processes_start_only_for_heavy_work(arms, serial, monkeypatch):
    offered = []
    monkeypatch.setattr(LocalPool, "submit", lambda *task: _refuse(offered.append(task)))
    for seconds, shared in ((1e6, False), (0.0, True)):
        monkeypatch.setattr(workers, "_WORTH_SECONDS", seconds)
        assert answer(arms.solve(executor=LocalPool(2))) == answer(serial)
        assert bool(offered) == shared


def test_workers_use_one_blas_thread_and_leave_ours_alone(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    before = dict(os.environ)
    with LocalPool(1) as pool:
        assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
    assert dict(os.environ) == before


def test_an_executor_must_be_one(arms):
    with pytest.raises(ValueError, match="executor"):
        arms.solve(executor=2)


@pytest.fixture
def clock(arms, monkeypatch):
    """The runtime's time, which passes only as it is read: a second each time."""
    fake = SimpleNamespace(now=0, perf_counter=lambda: 0.0)

    def monotonic():
        fake.now += 1
        return fake.now

    fake.monotonic = monotonic
    for name, module in list(sys.modules.items()):
        if name.startswith("dae2sco.runtime") and hasattr(module, "time"):
            monkeypatch.setattr(module, "time", fake)
    return fake


def assert_safe_or_failed(solutions, serial, cause):
    """The earliest stop finds nothing, and some later one a point that is safe and dearer."""
    assert solutions[0].status == "failed"
    stopped = [solution for solution in solutions if f"the search was stopped {cause}" in solution.message]
    assert any(solution.objective < serial.objective for solution in stopped)
    for solution in solutions:
        if solution.status in ("certified", "simulated"):
            assert solution.status == "certified" or "at the time limit" in solution.message
            assert solution.disturbances.keys() == serial.disturbances.keys()
            assert max(peaks(solution)) <= 1.2
        else:
            assert (solution.status, solution.values, solution.objective) == ("failed", {}, None)


@pytest.mark.slow
def test_a_time_limit_gives_a_checked_point_or_none(arms, serial, clock):
    assert arms.solve(time_limit=1e9).objective == pytest.approx(serial.objective, rel=1e-3)
    needed = clock.now
    solutions = [arms.solve(time_limit=share * needed) for share in (0, 0.25, 0.5, 0.75)]
    assert_safe_or_failed(solutions, serial, "at the time limit")
    assert "time limit" in solutions[0].message


def test_a_time_limit_holds_while_an_executor_never_answers(arms, clock):
    silent = Watched(Unreliable(lambda future: None))
    solution = arms.solve(time_limit=12, executor=silent)
    assert (solution.status, solution.values) == ("failed", {})
    assert silent.futures[0].cancelled()


def test_an_interruption_gives_a_checked_point_or_none(arms, serial):
    steps, solutions = [], []
    module = compiled(ARMS, method="local")
    module._solver.attach(report=steps.append)
    for wanted in ("solving", "best so far"):
        steps.clear()
        module.stop_when(lambda wanted=wanted: any(wanted in step for step in steps))
        solutions.append(module.solve(time_limit=1e9))  # under which a safe point is sought first
    assert_safe_or_failed(solutions, serial, "on request")
