"""Interrupts work that has overrun its time without calling `Monitor.tick`, as Ctrl-C would, but in any thread.

A call into a native library still runs to its end.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

_AGAIN = 0.2  # seconds between interruptions, since a library may swallow one
_Result = TypeVar("_Result")


class _Overrun(BaseException):
    """A `BaseException`, so that no `except Exception` mistakes it for a failed step."""


def within(seconds: float, work: Callable[[], _Result]) -> _Result | None:
    """Returns the result of `work`, or None if it was interrupted, even if it caught the interruption."""
    if seconds >= threading.TIMEOUT_MAX:
        return work()
    worker, done, broken = ctypes.c_ulong(threading.get_ident()), threading.Event(), threading.Event()
    throw, turn = ctypes.pythonapi.PyThreadState_SetAsyncExc, threading.Lock()

    def watch() -> None:
        while not done.wait(_AGAIN if broken.is_set() else seconds):
            with turn:
                if running:
                    broken.set()
                    throw(worker, ctypes.py_object(_Overrun))

    running, watcher = True, threading.Thread(target=watch, daemon=True)
    try:
        try:
            watcher.start()
            result = work()
        finally:
            running = False
            with turn:  # an interruption that is already under way is delivered here
                done.set()
            watcher.join()
    except BaseException as error:
        done.set()
        if not (broken.is_set() and isinstance(error, _Overrun | Exception)):
            raise
    return None if broken.is_set() else result
