"""Breaks off work that is past its time and has not come to a tick, as Ctrl-C would, but in any thread.

A call into a native library still runs to its end.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

_AGAIN = 0.2  # seconds between two tries, since a library may swallow one
_Result = TypeVar("_Result")


class _Overrun(BaseException):
    """No `except Exception` takes it for a failed step."""


def within(seconds: float, work: Callable[[], _Result]) -> _Result | None:
    """What `work` returns, or None once it has been broken off, whatever it has made of that."""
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
            with turn:  # one that is under way now arrives here
                done.set()
            watcher.join()
    except BaseException as error:
        done.set()
        if not (broken.is_set() and isinstance(error, _Overrun | Exception)):
            raise
    return None if broken.is_set() else result
