"""The flags that say how long a command may work, and where."""

import math
from typing import Annotated

import typer

from dae2sco.errors import InputError

Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Work on the Dask cluster at this address.")
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Local processes to work in. Default: one for each core.")
]
_MOST_WORKERS = 1024


def check_effort(time_limit: float | None, scheduler: str | None, workers: int | None) -> None:
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit cannot be {time_limit:g}", hint="give a number of seconds, more than 0")
    if workers is not None and not 1 <= workers <= _MOST_WORKERS:
        raise InputError(f"--workers cannot be {workers}", hint=f"give a whole number from 1 to {_MOST_WORKERS}")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler is empty", hint="give the address that `dask scheduler` prints")
    if scheduler is not None and workers is not None:
        raise InputError("--workers is for local processes", hint="leave it out: --scheduler uses the whole cluster")
