"""One compile and solve, in a process of its own so that nothing is warm and the peak memory is its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Run:
    """`compile` and `solve` leave out Python's start and imports, and `total` has them.
    `processor` is the processor time of those two, in the main process.

    `again` is a second solve, or a simulation; `started` is a solve that starts from the first.
    `stages` are the messages of that, or else of the first solve, each with the seconds until the next.
    """

    status: str
    method: str = ""
    path: str | None = None
    objective: float | None = None
    stability_cost: float = 0.0
    compile: float = 0.0
    solve: float = 0.0
    again: float = 0.0
    started: float = 0.0
    total: float = 0.0
    processor: float = 0.0
    megabytes: float = 0.0
    module_kilobytes: float = 0.0
    binding: int = 0
    pieces: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    objectives: list[float | None] = field(default_factory=list)
    stages: list[tuple[str, float]] = field(default_factory=list)

    def spent(self, stage: str) -> list[float]:
        return [length for name, length in self.stages if name.startswith(stage)]

    @property
    def outcome(self) -> str:
        return f"{self.status}, {self.path}" if self.path else self.status


def measure(model: Path | str, *, repeat: int = 1, limit: float = 900, **job: Any) -> Run:
    """The median of `repeat` runs. `job` has `dae2sco.compile`'s options, and those that `_run` takes."""
    runs = []
    for _ in range(repeat):
        began = time.perf_counter()
        try:
            output = subprocess.run(
                [sys.executable, "-m", __name__, json.dumps({"model": str(model)} | job, default=str)],
                cwd=ROOT,
                env=ENVIRONMENT,
                stdout=subprocess.PIPE,
                timeout=limit,
                check=True,
            ).stdout
        except subprocess.TimeoutExpired:
            return Run("timeout", total=limit)
        fields = json.loads(output)
        runs.append(Run(**fields, total=time.perf_counter() - began - fields.get("again", 0)))
    return middle_run(runs)


def taking_turns(model: Path, jobs: Mapping[str, Mapping[str, Any]], repeat: int, **shared: Any) -> dict[str, Run]:
    """The median run of each job, such that a change in the machine's speed meets them all."""
    rounds = [[measure(model, **job, **shared) for job in jobs.values()] for _ in range(repeat)]
    return dict(zip(jobs, map(middle_run, zip(*rounds, strict=True)), strict=True))


def middle_run(runs: Sequence[Run]) -> Run:
    return sorted(runs, key=lambda run: run.solve or run.compile)[len(runs) // 2]


def _run(
    model: str,
    solve: bool = True,
    again: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    sweep: Any = (),
    raised: str = "",
    simulated: Any = (),
    module_size: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """The param `raised` is 1% higher in the later solves. `simulated` is a disturbance, and a duration for it."""
    import casadi

    import dae2sco
    from dae2sco.parallel import executor_for

    # CasADi loads its plugins on first use, which is part of starting up.
    casadi.has_nlpsol("ipopt"), casadi.has_integrator("idas"), casadi.has_integrator("cvodes"), casadi.has_linsol("qr")
    compiler, log, began = dae2sco.compile, list[tuple[str, float]](), time.perf_counter()

    spent = time.process_time()

    def note(message: str) -> None:
        if not message[0].isdigit():  # a count within a stage
            log.append((message, time.perf_counter()))

    def stages() -> list[tuple[str, float]]:
        note("end")
        first = max(k for k, (message, _) in enumerate(log) if message.startswith("solving without"))
        return [(message, end - start) for (message, start), (_, end) in pairwise(log[first:])]

    try:
        compiled = compiler(model, progress=note, **options)
    except dae2sco.Dae2scoError:
        return {"status": "refused"}
    fields: dict[str, Any] = {"status": "compiled", "compile": time.perf_counter() - began}
    with executor_for(scheduler, workers) as executor:
        if solve:
            solution = compiled.solve(executor=executor)
            fields |= solution.seconds | {"status": solution.status, "method": solution.method, "stages": stages()}
            fields |= {"objective": solution.objective, "stability_cost": solution.stability_cost or 0.0}
            fields |= {"path": solution.path, "values": solution.values, "processor": time.process_time() - spent}
            fields["pieces"] = sum(item.get("pieces", 0) for item in solution.disturbances.values())
            fields["binding"] = sum(item["binding"] for item in solution.disturbances.values())
            fields["again"] = compiled.solve(executor=executor).seconds["solve"] if again else 0.0
        if raised:
            higher = {raised: {key: 1.01 * value for key, value in solution.params[raised].items()}}
            fields["started"] = compiled.solve(start=solution, **higher).seconds["solve"]
            fields["stages"] = stages()
            fields["again"] = compiled.solve(**higher).seconds["solve"]
        if simulated:
            began = time.perf_counter()
            compiled.simulate(solution, *simulated)
            fields["again"] = time.perf_counter() - began
        fields["objectives"] = [compiled.solve(**params).objective for params in sweep]
        fields["megabytes"] = family_megabytes()
    if module_size:
        with tempfile.TemporaryDirectory() as folder:
            compiled.write(Path(folder, "solver.py"))
            fields["module_kilobytes"] = Path(folder, "solver.py").stat().st_size / 1e3
    return fields


def family_megabytes() -> float:
    """The sum of the peaks of this process and of those that it has started."""
    import psutil

    return sum(map(_peak, [own := psutil.Process(), *own.children(recursive=True)]))


def _peak(process: Any) -> float:
    """The most memory that a process has held, where Linux tells; elsewhere what it holds now."""
    status = Path(f"/proc/{process.pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next(
        (int(line.split()[1]) / 1e3 for line in lines if line.startswith("VmHWM")), process.memory_info().rss / 1e6
    )


def table(head: list[str], rows: list[list[Any]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def seconds(value: float) -> str:
    return f"{value:.0f} s" if value >= 10 else f"{value:.2g} s"


if __name__ == "__main__":
    print(json.dumps(_run(**json.loads(sys.argv[1]))))
