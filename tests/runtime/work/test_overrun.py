"""Work that never comes to a tick is broken off."""

import contextlib
import threading
import time

import pytest
from support import compiled, example

from dae2sco.runtime.work.overrun import within


def endless(*_):
    while True:
        with contextlib.suppress(Exception):
            time.sleep(0.001)


def swallows_one():
    with contextlib.suppress(BaseException):
        endless()
    endless()


@pytest.mark.parametrize("work", [endless, swallows_one])
def test_it_breaks_off_endless_work_and_leaves_no_thread(work):
    before = threading.active_count()
    assert within(0.01, work) is None and threading.active_count() <= before


def test_work_that_is_in_time_gives_its_result_or_its_error():
    assert within(1e6, lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        within(1e6, lambda: 1 / 0)


def test_a_module_that_is_broken_off_says_so_and_can_solve_again():
    solver = compiled(example("cubic"))
    solver._solver.attach(report=endless)
    solution = solver.solve(time_limit=0.01)
    assert solution.status == "failed" and "time limit" in solution.message
    solver._solver.attach(report=len)
    assert solver.solve().objective == pytest.approx(1, rel=0.01)
