"""Each method on each example, beside the true optimum; and the share of a region of attraction that is proved."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.measure import ROOT, Run, measure, seconds, table
from benchmarks.references import REFERENCES

WITH_HORIZON = ("auto", "local", "simulate", "discretize")
WITHOUT = ("energy", "lure", "popov", "sos", "level", "ball")
VAN_DER_POL_AREA = 13.7222


def _cell(run: Run) -> str:
    if run.objective is None:
        return {"refused": "–"}.get(run.status, run.status)
    digits = 7 if abs(run.objective) > 100 else 5
    return f"{run.objective:.{digits}g} ({seconds(run.total)})"


def _all(jobs: list[dict[str, Any]], parallel: int) -> list[Run]:
    with ThreadPoolExecutor(parallel) as pool:
        return list(pool.map(lambda job: measure(**job, limit=120), jobs))


def methods(parallel: int) -> str:
    options: list[dict[str, Any]] = [{"method": method} for method in WITH_HORIZON]
    options += [{"method": method, "horizon": 0} for method in WITHOUT]
    jobs = [{"model": ROOT / "examples" / f"{name}.dae"} | option for name in REFERENCES for option in options]
    runs = iter(_all(jobs, parallel))
    rows = [
        [name, f"{reference.true:.7g}", *(_cell(next(runs)) for _ in options)] for name, reference in REFERENCES.items()
    ]
    return table(["Example", "True", *(f"`{method}`" for method in WITH_HORIZON + WITHOUT)], rows)


def area(parallel: int) -> str:
    angles = [{"angle": 2 * math.pi * k / 48} for k in range(48)]
    cases = [("sos", 2), ("sos", 4), ("level", 6)]
    job = {"model": ROOT / "examples" / "van_der_pol.dae", "horizon": 0, "solve": False, "sweep": angles}
    runs = _all([job | {"method": method, "degree": degree} for method, degree in cases], parallel)
    rows = []
    for (method, degree), run in zip(cases, runs, strict=True):
        proved = math.pi * sum((kick or 0) ** 2 for kick in run.objectives) / len(angles)
        rows.append([f"`{method}`", degree, f"{proved / VAN_DER_POL_AREA:.1%}", seconds(run.compile)])
    return table(["Method", "Degree", "Share of the true area", "Compile"], rows)
