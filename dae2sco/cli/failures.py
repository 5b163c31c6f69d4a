"""How an exception becomes a message and an exit code, the same for every command."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

from dae2sco.cli.terminal import say, styled
from dae2sco.errors import Dae2scoError, InputError, InputWarning
from dae2sco.runtime.model.breakdown import BreakdownError

NO_ANSWER, BAD_INPUT = 1, 2


def is_bad_input(error: Exception) -> bool:
    """Whether the input is at fault. A generated module reports bad params as a `ValueError` from `param_vector`."""
    functions = (frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, InputError) or (isinstance(error, ValueError) and "param_vector" in functions)


def diagnosis(error: Exception) -> tuple[str, str]:
    """The status and the message for an error that is not the input's fault."""
    if os.environ.get("DAE2SCO_DEBUG", "0") not in ("", "0"):
        traceback.print_exception(error)
    if isinstance(error, Dae2scoError):
        return error.status, str(error)
    if isinstance(error, MemoryError):
        return "failed", "there is not enough memory for this problem"
    if isinstance(error, OSError | BreakdownError):
        return "failed", str(error)
    cause = str(error).strip().partition("\n")[0][:200]
    return "failed", (
        f"unexpected {type(error).__name__}{': ' * bool(cause)}{cause}\n"
        "hint: this is a bug in dae2sco; set DAE2SCO_DEBUG=1 to see where"
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(styled("warning: ", "bold yellow") + styled(str(message)), to=sys.stderr)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command so that an exception becomes a message and an exit code, never a traceback."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            with warnings.catch_warnings(action="default", category=InputWarning):
                warnings.showwarning = _show_warning
                command(**arguments)
        except typer.Exit:
            raise
        except BrokenPipeError:
            # The reader has gone. Python flushes once more at exit, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(NO_ANSWER) from None
        except Exception as error:
            if is_bad_input(error):
                prefix = "" if getattr(error, "location", None) else "error: "
                say(styled(prefix, "bold red") + styled(str(error)), to=sys.stderr)
                raise typer.Exit(BAD_INPUT) from None
            status, message = diagnosis(error)
            say(styled(f"{status}: ", "bold red") + styled(message), to=sys.stderr)
            raise typer.Exit(NO_ANSWER) from None

    return run
