"""What the proof costs at working size, beside a path that is only integrated."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.grids import SHARED
from benchmarks.measure import measure, seconds, table
from benchmarks.paths import MODELS
from dae2sco.grids.operating_limits import LimitsAfter
from dae2sco.grids.study import Choices, prepare
from dae2sco.grids.writing import write

# Each case with its dynamics, its fault, and how long that lasts.
GRIDS = {
    "Kundur": ("kundur/11BUS_KUNDUR.raw", "11BUS_KUNDUR_TGOV.dyr", "9:8-9", 0.15),
    "New England": ("new_england/IEEE39.raw", "IEEE39.dyr", "16:16-17", 0.1),
    "ACTIVSg200": ("activsg200/ACTIVSg200.RAW", "ACTIVSg200_dynamics.dyr", "189", 0.1),
}


def imported(name: str, folder: Path) -> Path:
    case, dynamics, fault, clearing = GRIDS[name]
    choices = Choices(
        (SHARED / case).with_name(dynamics), faults=(fault,), clearing=clearing, limits_after=LimitsAfter.none
    )
    write(prepare(SHARED / case, choices), model := folder / f"{Path(case).stem}.dae")
    return model


def size(_: int) -> str:
    models, rows = {path.stem: path for path in sorted((MODELS / "size").glob("*.dae"))}, []
    with tempfile.TemporaryDirectory() as folder:
        models |= {name: imported(name, Path(folder)) for name in GRIDS if SHARED.exists()}
        for name, model in models.items():
            integrated, run = (measure(model, path=path) for path in ("integrated", "auto"))
            given_up = run.stability_cost / integrated.stability_cost - 1 if integrated.binding else 0
            times = (
                seconds(integrated.processor),
                f"{seconds(run.processor)} ({run.processor / integrated.processor:.1f}×)",
            )
            rows.append(
                [name, run.status, f"{run.objective:.5g}", f"{given_up:.2%}", *times, f"{run.megabytes:.0f} MB"]
            )
    return table(["Model", "Status", "Answer", "Given up", "Integrated", "Default", "Peak memory"], rows)


def copies(_: int) -> str:
    """Ten copies of the Kundur study, whose loads differ in the twelfth digit."""
    runs, random = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        data = (model := imported("Kundur", Path(folder))).with_suffix(".json")
        given = json.loads(data.read_text())
        for _copy in range(10):
            loads = {
                name: {bus: load * (1 + 1e-11 * random.uniform(-1, 1)) for bus, load in given[name].items()}
                for name in ("pd", "qd")
            }
            data.write_text(json.dumps(given | loads))
            runs.append(measure(model))
    costs, times = sorted(run.objective for run in runs), sorted(run.processor for run in runs)
    certified = sum(run.status == "certified" for run in runs)
    row = [
        f"{certified} of {len(runs)}",
        f"{costs[0]:.5g} to {costs[-1]:.5g}",
        f"{seconds(times[0])} to {seconds(times[-1])}",
    ]
    return table(["Certified", "Cost", "Time"], [row])
