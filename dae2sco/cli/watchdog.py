"""Enforces a command's time limit in every phase, even during a long call into a native library.

The work is done in a child process, which sends its answer so far whenever that changes. The parent only waits. Where
the child is late, the parent ends it and its workers, and takes the latest answer.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import TypeVar

import typer

GRACE = 1.0  # seconds past the deadline in which the work may yet end by itself

Answer = TypeVar("Answer")


def in_time(work: Callable[[Callable[[Answer], None]], Answer], deadline: float) -> Answer:
    """Returns the result of `work`, or at the deadline the last answer that it passed to its callback.

    It should pass one at once. No thread may be running yet. If `work` raises, the parent exits with the child's code.
    """
    ours, theirs = Pipe()
    if child := os.fork():
        theirs.close()
        return _awaited(child, ours, deadline + GRACE)  # type: ignore[return-value]
    ours.close()
    os.setsid()  # its workers can then be ended with it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_outlive_no_parent, args=(theirs,), daemon=True).start()
    theirs.send((True, work(lambda answer: theirs.send((False, answer)))))
    os._exit(0)


def _outlive_no_parent(parent: Connection) -> None:
    parent.poll(None)
    os.killpg(0, signal.SIGTERM)


def _awaited(child: int, pipe: Connection, deadline: float) -> object:
    def to_all(number: int) -> None:
        with suppress(OSError):  # they have ended
            os.killpg(child, number)

    def suspend(*_: object) -> None:
        to_all(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        to_all(signal.SIGCONT)

    handlers = {signal.SIGINT: lambda *_: os.kill(child, signal.SIGINT), signal.SIGTSTP: suspend}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        final, answer = pipe.recv()
        while not final and (left := deadline - time.monotonic()) > 0:
            final, answer = pipe.recv() if pipe.poll(min(left, 3600)) else (final, answer)
    except (EOFError, OSError):
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        raise typer.Exit(code if code >= 0 else 128 - code) from None
    finally:
        to_all(signal.SIGTERM)
        for number, handler in before.items():
            signal.signal(number, handler)
    if not final and sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)  # erases the line of the child's spinner
    return answer
