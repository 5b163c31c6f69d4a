"""Hundreds of disturbances on large grids, by local workers and on Dask."""

import tempfile
from pathlib import Path
from typing import Any

from distributed import LocalCluster

from benchmarks.grids import SHARED
from benchmarks.measure import ENVIRONMENT, Run, family_megabytes, measure, seconds, table
from benchmarks.scale import GRID, data_file
from dae2sco.grids.operating_limits import LimitsAfter
from dae2sco.grids.study import Choices, prepare
from dae2sco.grids.writing import write

_HEAD = [
    "Workers",
    "Status",
    "Binding",
    "First screening",
    "Other rounds",
    "Final check",
    "File to answer",
    "Peak memory",
]
_JOB: dict[str, Any] = {"limit": 3600, "path": "integrated"}


def _row(workers: str, run: Run, elsewhere: float = 0.0) -> list[object]:
    first, *later = run.spent("trying") or [0.0]
    times = map(seconds, (first, sum(later), sum(run.spent("making the final check")), run.total))
    return [workers, run.outcome, run.binding, *times, f"{run.megabytes + elsewhere:.0f} MB"]


def pegase(_: int) -> str:
    data = data_file("case9241pegase", 0.232, 500)
    rows = [_row("2 local", measure(GRID, data=data, workers=2, **_JOB))]
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    threads = {name: value for name, value in ENVIRONMENT.items() if name.endswith("_NUM_THREADS")}
    with LocalCluster(n_workers=2, threads_per_worker=1, env=threads, **loopback) as cluster:
        run = measure(GRID, data=data, scheduler=cluster.scheduler_address, **_JOB)
        rows.append(_row("2 on Dask", run, family_megabytes()))  # the scheduler is in this process
    return table(_HEAD, rows)


def illinois(_: int) -> str:
    case = SHARED / "activsg200" / "ACTIVSg200.RAW"
    if not case.exists():
        return "Not measured: this needs the shared grids."
    with tempfile.TemporaryDirectory() as folder:
        study = prepare(
            case, Choices(case.with_name("ACTIVSg200_dynamics.dyr"), all_faults=True, limits_after=LimitsAfter.none)
        )
        write(study, model := Path(folder, "grid.dae"))
        return table(["Faults", *_HEAD], [[len(study.faults), *_row("2 local", measure(model, workers=2, **_JOB))]])
