"""What the user sees, and can do, while a command works."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from dae2sco.cli.terminal import console_on, say, styled

Report = Callable[[str], None]
QUIET_SECONDS = 10.0  # between two lines of progress in a log


@contextmanager
def working() -> Iterator[Report]:
    """Gives the function that reports a step. Standard output is kept for the result, whatever libraries print."""
    interactive = sys.stderr.isatty() and console_on(sys.stderr).is_interactive
    with _interruptible(), redirect_stdout(sys.stderr), _spinner() if interactive else _log() as report:
        yield report


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lets Ctrl-C end the process at once: native solvers delay a `KeyboardInterrupt`, or take it for a failed step."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def stoppable(notice: str) -> Iterator[Callable[[], bool]]:
    """Gives the function that says whether Ctrl-C has been pressed. A second one ends the process at once.

    The handler raises nothing, since IPOPT and CVODES would swallow it.
    """
    pressed, before = threading.Event(), signal.getsignal(signal.SIGINT)

    def on_press(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        pressed.set()
        with suppress(OSError):  # not through sys.stderr, which the interrupted code may be writing to
            os.write(2, f"\n{notice} (Ctrl-C again to abort)\n".encode())

    if threading.current_thread() is not threading.main_thread() or before != signal.SIG_DFL:
        yield pressed.is_set
        return
    signal.signal(signal.SIGINT, on_press)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def _spinner() -> Iterator[Report]:
    console = console_on(sys.stderr)
    with console.status("starting", spinner="line" if console.options.ascii_only else "dots") as status:
        console.show_cursor()  # Ctrl-C ends the process without clean-up, and would leave it hidden
        yield lambda step: status.update(styled(step))


@contextmanager
def _log() -> Iterator[Report]:
    """Logs the current step at intervals, for output that is not a terminal. A short run logs nothing."""
    began, done, current = time.perf_counter(), threading.Event(), "starting"

    def report(step: str) -> None:
        nonlocal current
        current = step

    def write() -> None:
        while not done.wait(QUIET_SECONDS):
            try:
                say(styled(f"[{time.perf_counter() - began:4.0f} s] {current}"), to=sys.stderr)
            except OSError:
                return

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield report
    finally:
        done.set()
        writer.join()
