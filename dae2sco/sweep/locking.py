"""Keeps a second sweep away from a file that one is writing."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dae2sco.errors import InputError, Location
from dae2sco.files import check_writable, writing


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with the process, however that ends.

    It is on a hidden file beside `path`, since `path` itself is replaced whenever its rows are sorted.
    """
    check_writable(path)
    target = path.resolve()
    lock = FileLock(target.with_name(f".{target.name}.lock"), blocking=False)
    with writing(path):
        try:
            lock.acquire()
        except Timeout:
            hint = "wait for it to end, or choose another name"
            raise InputError("another sweep is writing this file", Location(str(path)), hint) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and there the release removes the file
            Path(lock.lock_file).unlink()
        lock.release()
