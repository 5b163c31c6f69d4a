"""`examples/grid.dae` on MATPOWER's cases: beside discretization and the plain problem, and as it grows."""

import json
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.grid_data import grid_data
from benchmarks.measure import ROOT, measure, seconds, table, taking_turns
from dae2sco.parallel import cores

GRID = ROOT / "examples" / "grid.dae"
TRAPEZOID = {"method": "discretize", "order": 2, "steps": 300, "horizon": 3}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def data_file(case: str, clearing: float, faults: int) -> Path:
    path = Path(_FOLDER.name, f"{case}-{clearing}-{faults}.json")
    with warnings.catch_warnings(action="ignore"):
        path.write_text(json.dumps(grid_data(case, clearing, faults)))
    return path


def peers(_: int) -> str:
    rows = []
    jobs: dict[str, dict[str, Any]] = {
        "plain (`none`)": {"again": True, "method": "none"},
        "trapezoid, 10 ms, 3 s": TRAPEZOID,
        "default": {"again": True},
        "`--path integrated`": {"again": True, "path": "integrated"},
        "and `--horizon 0`": {"again": True, "path": "integrated", "horizon": 0},
    }
    for case, clearing, repeat in (("case39", 0.35, 7), ("case118", 0.25, 3)):
        runs = taking_turns(GRID, jobs, repeat, data=data_file(case, clearing, 1))
        baseline = runs["trapezoid, 10 ms, 3 s"]
        for name, run in runs.items():
            again = f"{seconds(run.again)} ({baseline.solve / run.again:.0f}×)" if run.again else ""
            solve = f"{seconds(run.solve)} ({baseline.solve / run.solve:.1f}×)"
            rows.append(
                [
                    case,
                    name,
                    run.outcome,
                    f"{run.objective:.1f}",
                    seconds(run.compile),
                    solve,
                    again,
                    f"{run.megabytes:.0f} MB",
                ]
            )
    return table(["Case", "Run", "Status", "Cost", "Compile", "First solve", "Second solve", "Peak memory"], rows)


def growth(_: int) -> str:
    rows = []
    proved = [("case118", 0.25, 1), ("case1354pegase", 0.8, 1), ("case9241pegase", 1.1, 1)]
    screened = [("case1354pegase", 0.5, 20), ("case2869pegase", 0.3, 10)]
    for case, clearing, faults in proved + screened:
        path = "auto" if (case, clearing, faults) in proved else "integrated"
        run = measure(GRID, data=data_file(case, clearing, faults), workers=cores(), path=path, module_size=True)
        times = map(seconds, (run.compile, run.solve, run.total))
        sizes = f"{run.megabytes:.0f} MB", f"{run.module_kilobytes:.0f} kB"
        rows.append(
            [case, f"{faults} of {clearing} s", run.binding, run.outcome, f"{run.objective:.1f}", *times, *sizes]
        )
    head = [
        "Case",
        "Disturbances",
        "Binding",
        "Status",
        "Cost",
        "Compile",
        "Solve",
        "File to answer",
        "Peak memory",
        "Module",
    ]
    return table(head, rows)


def disturbances(_: int) -> str:
    rows = []
    for case, counts, path in (("case118", (5, 50), "auto"), ("case1354pegase", (10, 100), "integrated")):
        runs = [measure(GRID, data=data_file(case, 0.1, count), workers=cores(), path=path) for count in counts]
        for count, run in zip(counts, runs, strict=True):
            rows.append(
                [case, count, run.binding, run.outcome, seconds(run.solve), f"{run.solve / runs[0].solve:.1f}×"]
            )
    return table(["Case", "Disturbances of 0.1 s", "Binding", "Status", "Solve", "Ratio"], rows)
