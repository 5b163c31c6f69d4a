"""Start-up beside that of the libraries, a solve that starts from another, and detailed grids beside their peers."""

import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.grids import NINE_BUS, SHARED
from benchmarks.measure import ENVIRONMENT, ROOT, measure, seconds, table, taking_turns
from benchmarks.scale import GRID, TRAPEZOID, data_file
from dae2sco.grids.operating_limits import LimitsAfter
from dae2sco.grids.study import Choices, prepare
from dae2sco.grids.writing import write

_PROGRAM = sys.executable, "-m", "dae2sco"


def _medians(commands: Mapping[str, Sequence[object]], repeat: int) -> dict[str, float]:
    """The commands take turns, so that a change in the machine's speed meets them all."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(repeat):
        for name, command in commands.items():
            began = time.perf_counter()
            subprocess.run(list(map(str, command)), cwd=ROOT, env=ENVIRONMENT, capture_output=True, check=True)
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def startup(_: int) -> str:
    libraries = "import casadi, lark, numpy, sympy"
    commands = {
        libraries: [sys.executable, "-c", libraries],
        "dae2sco check examples/pendulum.dae": [*_PROGRAM, "check", "examples/pendulum.dae"],
        "dae2sco solve examples/three_bus.dae": [*_PROGRAM, "solve", "examples/three_bus.dae"],
    }
    times = _medians(commands, 11)
    rows = [[f"`{name}`", seconds(each), f"{each / times[libraries]:.2f}×"] for name, each in times.items()]
    return table(["Process", "Time", "Ratio"], rows)


def warm(_: int) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write(prepare(*NINE_BUS), nine := Path(folder, "nine.dae"))
        cases = {"case39": (GRID, "load", {"data": data_file("case39", 0.35, 1)}), "nine-bus": (nine, "pd", {})}
        for name, (model, loads, options) in cases.items():
            for path in ("auto", "integrated"):
                run = measure(model, repeat=3, raised=loads, path=path, **options)
                later = (f"{seconds(each)} ({each / run.solve:.0%})" for each in (run.again, run.started))
                checking = sum(run.spent("making the final check"))
                rows.append([name, run.path, seconds(run.solve), *later, f"{checking / run.solve:.0%}"])
    return table(["Model", "Path", "First solve", "Loads 1% higher", "The same, with `start`", "Its final check"], rows)


def kundur(_: int) -> str:
    case = SHARED / "kundur" / "11BUS_KUNDUR.raw"
    if not case.exists():
        return "Not measured: this needs the shared grids."
    jobs: dict[str, dict[str, Any]] = {
        "trapezoid, 10 ms, 10 s": TRAPEZOID | {"steps": 1000, "horizon": 10},
        "default": {},
        "`--path integrated`": {"path": "integrated"},
    }
    with tempfile.TemporaryDirectory() as folder:
        choices = Choices(
            case.with_name("11BUS_KUNDUR_TGOV.dyr"), trips=("8-9",), max_angle=30, limits_after=LimitsAfter.none
        )
        write(prepare(case, choices), model := Path(folder, "grid.dae"))
        runs = taking_turns(model, jobs, 3)
    peer = next(iter(runs.values())).solve
    rows = [
        [name, run.outcome, f"{run.objective:.5f}", f"{seconds(run.solve)} ({peer / run.solve:.1f}×)"]
        for name, run in runs.items()
    ]
    return table(["Run", "Status", "Cost", "Solve"], rows)


def _columns(path: Path) -> dict[str, Any]:
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def _angle_error(found: Path, reference: Path, column: str) -> float:
    """In degrees, between two files. `column` gives the name that the first has for the angle at a bus."""
    ours, theirs = map(_columns, (found, reference))
    errors, (times, firsts) = [], np.unique(ours["t"].round(9), return_index=True)
    for name in (name for name in theirs if name.startswith("angle_deg_")):
        angle = ours[column.format(name.rpartition("_")[2])]
        angle = np.degrees(angle - ours[column.format(30)]) if column.startswith("delta") else angle
        errors.append(np.abs(CubicSpline(times, angle[firsts])(theirs["t"]) - theirs[name]).max())
    return float(max(errors))


def andes(_: int) -> str:
    """Needs the shared grids, and in ANDES_PYTHON a Python that has ANDES 2.0."""
    raw, dyr = (SHARED / "new_england" / name for name in ("IEEE39.raw", "IEEE39_ieeet1.dyr"))
    if not (raw.exists() and "ANDES_PYTHON" in os.environ):
        return "Not measured: this needs the shared grids and ANDES_PYTHON."
    reference = SHARED / "detailed" / "new_england.csv"
    with tempfile.TemporaryDirectory() as folder:
        model, ours, theirs = (Path(folder, name) for name in ("grid.dae", "ours.csv", "theirs.csv"))
        write(prepare(raw, Choices(dyr, faults=("16:16-17",), clearing=0.11, limits_after=LimitsAfter.none)), model)
        peer = [os.environ["ANDES_PYTHON"], SHARED.parent / "tools" / "andes_referee.py", raw, dyr, 16, "16-17", 0.11]
        simulate = [*_PROGRAM, "simulate", model, "--at", "file", "--set", "fault_reactance=1e-4", "--duration", 4.89]
        commands = {
            "peer": [*peer, "--csv", theirs],
            "idle": [*peer, "--horizon", 0.005],
            "ours": [*simulate, "-o", ours],
        }
        times = _medians(commands, 3)
        errors = _angle_error(theirs, reference, "angle_deg_{}"), _angle_error(ours, reference, "delta[{}]")
        own = measure(model, repeat=3, method="none", simulated=("trip[16,16,17,1]", 4.89)).again
    stepping = times["peer"] - times["idle"]
    rows = [
        ["ANDES 2.0, steps of 5 ms", f"{errors[0]:.2f}°", seconds(stepping), seconds(times["peer"])],
        [
            "dae2sco",
            f"{errors[1]:.2f}°",
            f"{seconds(own)} ({stepping / own:.0f}×)",
            f"{seconds(times['ours'])} ({times['peer'] / times['ours']:.1f}×)",
        ],
    ]
    return table(["Simulator", "Angles off by", "Simulation", "Whole process"], rows)
