"""The command as a process: start-up, encodings, pipes, Ctrl-C and progress."""

import contextlib
import os
import signal

import pytest

from dae2sco import __version__

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, pipes and terminals")

# A step that lasts until standard input is closed.
LONG_STEP = """
import signal, sys
from dae2sco.cli import progress
signal.signal(signal.SIGINT, signal.default_int_handler)
progress.QUIET_SECONDS = 0.05
with progress.working() as report:
    report("step [/one]")
    sys.stdin.read()
"""


@pytest.mark.parametrize(("flag", "shown"), [("--version", f"dae2sco {__version__}"), ("--help", "verify")])
def test_help_and_version_load_nothing_heavy(start, flag, shown):
    process = start("-X", "importtime", "-m", "dae2sco", flag)
    out, err = process.communicate()
    loaded = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert process.returncode == 0
    assert shown in out
    assert "typer" in loaded
    assert not loaded & {"numpy", "sympy", "casadi", "clarabel", "scipy", "lark", "jinja2"}


def test_a_terminal_that_cannot_encode_a_name(start, model):
    process = start("-m", "dae2sco", "solve", model(changes={"push": "δ"}), env={"PYTHONIOENCODING": "ascii"})
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert r"\u03b4" in out


@posix
def test_a_closed_pipe_is_quiet(start, model):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("-m", "dae2sco", "solve", model(), stdout=writer)
    os.close(writer)
    assert "Error" not in process.communicate()[1]
    assert process.returncode == 1


@posix
def test_a_long_step_is_logged_and_ctrl_c_ends_it_quietly(start):
    reader, writer = os.pipe()
    process = start("-c", LONG_STEP, stdin=reader)
    line = next(line for line in process.stderr if "starting" not in line)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    os.close(reader)
    os.close(writer)
    assert line.endswith(" s] step [/one]\n")
    assert (process.returncode, out) == (-signal.SIGINT, "")
    assert "Traceback" not in err


@posix
def test_a_terminal_gets_a_spinner_and_the_json_stays_clean(start, model):
    screen, terminal = os.openpty()
    process = start("-m", "dae2sco", "solve", model(), "--json", stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as file:
        while chunk := file.read(4096):
            shown += chunk
    out = process.communicate()[0]
    assert b"starting" in shown
    assert out.startswith('{"status": "certified"')
    assert out.count("\n") == 1
