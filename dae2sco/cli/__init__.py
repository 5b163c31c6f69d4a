"""The command line: one file a command, listed in `app`. Commands import the compiler only once they run."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> None:
    """Runs a command and exits: with 0 if it did as asked, 1 if it found no answer, and 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # run as a program; frequent garbage collection would take a fifth of a short run
        gc.set_threshold(200_000, 20, 20)
        atexit.register(gc.freeze)
    try:
        from dae2sco.cli.app import app

        app(arguments, prog_name="dae2sco", obj={"owns_process": arguments is None})
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
