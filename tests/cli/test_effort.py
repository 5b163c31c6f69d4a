"""`dae2sco solve` under a time limit, on a cluster, and with Ctrl-C."""

import json
import os
import signal
import sys
import time

import pytest

from dae2sco import compiler

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
KNOCKS = {"knock {": "knock[i in S] {", "x + 1": "x + i", "state x": "state x\nset S = 1..3\nalways low: x <= 4"}

# The command, with Ctrl-C pressed some times when a step is first reported.
PRESSING = """
import contextlib, signal, sys
from dae2sco.cli import main, progress
signal.signal(signal.SIGINT, signal.default_int_handler)
step, presses = sys.argv[1], [signal.SIGINT] * int(sys.argv[2])
def report(text):
    while step in text and presses:
        signal.raise_signal(presses.pop())
progress._log = lambda: contextlib.nullcontext(report)
main(sys.argv[3:])
"""

# The command as a process of its own. At one step it keeps the interpreter for ever, and its time is then up.
STUCK = """
import contextlib, ctypes, os, sys, time, types
from dae2sco.cli import main, progress, watchdog
step, mark = sys.argv.pop(1), sys.argv.pop(1)
def report(text):
    if step in text:
        open(mark, "w").close()
        ctypes.PyDLL(None).sleep(10**6)
progress._log = lambda: contextlib.nullcontext(report)
poll = watchdog.Connection.poll
watchdog.Connection.poll = lambda pipe, seconds: poll(pipe, seconds and 0.1)
late = lambda: os.path.exists(mark) and time.time() > os.path.getmtime(mark) + 1
watchdog.time = types.SimpleNamespace(monotonic=lambda: 1e99 * late())
main()
"""


@pytest.fixture
def given(monkeypatch):
    """What the command hands to the compiler and to the module."""
    seen, certify, solve = {}, compiler.certify, compiler.Compiled.solve
    monkeypatch.setattr(
        compiler, "certify", lambda *call: seen.update(searching=call[3] - time.monotonic()) or certify(*call)
    )
    monkeypatch.setattr(compiler.Compiled, "solve", lambda self, **named: seen.update(named) or solve(self, **named))
    return seen


def test_the_search_gets_at_most_half_of_the_time_limit(run, model, given):
    assert run("solve", model(), "--time-limit", "80").code == 0
    assert 20 < given["searching"] <= 40 < given["time_limit"] < 80
    run("solve", model())
    assert given["searching"] == float("inf")


def test_no_time_gives_no_point(run, model):
    result = run("solve", model(), "--time-limit", "1e-9", "--json")
    assert (result.code, result.json["status"], result.json["values"]) == (1, "failed", {})
    assert "time limit" in result.json["message"]


@posix
@pytest.mark.parametrize(("step", "status", "code"), [("analysing", "failed", 1), ("final check", "simulated", 0)])
def test_the_time_limit_holds_in_a_native_call_that_never_returns(start, model, tmp_path, step, status, code):
    process = start("-c", STUCK, step, tmp_path / "mark", "solve", model(), "--time-limit", "1000", "--json")
    result = json.loads(process.communicate()[0])
    assert (process.returncode, result["status"], "time limit" in result["message"]) == (code, status, True)
    assert result["objective"] == (pytest.approx(2) if status == "simulated" else None)


@posix
def test_under_a_time_limit_bad_input_is_still_bad_input(start):
    process = start("-m", "dae2sco", "solve", "missing.dae", "--time-limit", "1000")
    out, err = process.communicate()
    assert (process.returncode, out, err.count("no such file")) == (2, "", 1)


@pytest.mark.slow
def test_dask_gives_the_local_answer(run, model, scheduler, given):
    path = model(changes=KNOCKS)
    local = run("solve", path, "--workers", "1", "--json").json
    assert (given["executor"], local["objective"]) == (None, pytest.approx(1, abs=1e-2))
    result = run("solve", path, "--scheduler", scheduler, "--json")
    assert type(given["executor"]).__name__ == "ClientExecutor"
    assert result.json | {"seconds": None} == local | {"seconds": None}
    assert run("solve", path, "--scheduler", scheduler, "--workers", "2").code == 2


def test_without_dask_the_extra_is_named(run, model, scheduler, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = run("solve", model(), "--scheduler", scheduler)
    assert (result.code, "[dask]" in result.err) == (2, True)


@posix
def test_the_first_ctrl_c_prints_the_best_certified_point(start, model):
    process = start("-c", PRESSING, "making the final check", 1, "solve", model(changes=KNOCKS))
    out, err = process.communicate()
    assert (process.returncode, out[:10]) == (0, "certified:")
    assert "stopped on request" in out
    assert "Ctrl-C again" in err


@posix
def test_the_second_ctrl_c_aborts(start, model):
    process = start("-c", PRESSING, "solving", 2, "solve", model())
    out, err = process.communicate()
    assert (process.returncode, out) == (-signal.SIGINT, "")
    assert "Traceback" not in err
