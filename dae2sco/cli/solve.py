"""`dae2sco solve`: compiles a model, solves it and shows its answer."""

import gc
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dae2sco.cli.effort import Scheduler, Workers, check_effort
from dae2sco.cli.failures import NO_ANSWER, diagnosis, is_bad_input
from dae2sco.cli.inputs import Inputs, with_inputs
from dae2sco.cli.progress import Report, stoppable, working
from dae2sco.cli.summary import solution_blocks
from dae2sco.cli.terminal import rendered, say, styled
from dae2sco.cli.watchdog import in_time
from dae2sco.errors import InputError
from dae2sco.files import check_replaceable, writing
from dae2sco.options import Options
from dae2sco.resources import resource

if TYPE_CHECKING:
    from dae2sco.language.model import Model
    from dae2sco.runtime.results import Solution

Output = tuple[str, int]  # what is printed, and the exit code


@with_inputs
def solve(
    inputs: Inputs,
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="MODEL", help="A .dae file. Default: the bundled three-bus example."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as one JSON object.")] = False,
    time_limit: Annotated[
        float | None,
        typer.Option("--time-limit", metavar="SECONDS", help="Time after which the best point so far is given."),
    ] = None,
    proof: Annotated[
        Path | None,
        typer.Option("--proof", metavar="ANSWER.proof", help="Also write the proof, for dae2sco verify to check."),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Find the best operating point that recovers from every disturbance, and prove it."""
    check_effort(time_limit, scheduler, workers)
    if proof:
        check_replaceable(proof, "dae2sco proof ")
    deadline = None if time_limit is None else time.monotonic() + time_limit
    path, stdout = file or resource("examples", "three_bus.dae"), sys.stdout

    def output(model: "Model | None", solution: "Solution") -> Output:
        from dae2sco.runtime.results import SOLVED

        code = 0 if solution.status in SOLVED else NO_ANSWER
        if as_json:
            return json.dumps(solution.to_dict() | {"params": solution.params}, allow_nan=False), code
        return rendered(solution_blocks(solution, model), stdout), code

    def work(keep: Callable[[Output], None] | None = None) -> Output:
        with working() as report:
            from dae2sco.runtime.results import unanswered

            def kept(model: "Model | None", solution: "Solution") -> None:
                if keep:
                    keep(output(model, solution))

            seconds = {"compile": time_limit or 0.0, "solve": 0.0}
            kept(None, replace(unanswered(Options.of(inputs.options).method), seconds=seconds))
            from dae2sco.parallel import executor_for

            with executor_for(scheduler, workers) as executor:
                model, solution = _solved(path, inputs, report, deadline, executor, kept)
            unwritten.extend(_write_proof(solution, proof) if proof else ())
            return output(model, solution)

    # A proof is written after the time is up, if need be, so its process must not be ended then.
    may_fork, unwritten = context.obj and context.obj["owns_process"] and hasattr(os, "fork") and not proof, list[str]()
    text, code = in_time(work, deadline) if deadline and may_fork else work()
    print(text, flush=True)
    for cause in unwritten:
        say(styled("no proof was written: ", "bold red") + styled(cause), to=sys.stderr)
        code = NO_ANSWER
    raise typer.Exit(code)


def _write_proof(solution: "Solution", path: Path) -> list[str]:
    """Writes the proof, and returns the reason if that fails, since the answer is shown in any case."""
    try:
        with writing(path):
            solution.write_proof(path)
    except (ArithmeticError, InputError, ValueError) as error:
        return [str(error)]
    return []


def _solved(
    file: Path,
    inputs: Inputs,
    report: Report,
    deadline: float | None,
    executor: Executor | None,
    keep: Callable[["Model | None", "Solution"], None],
) -> tuple["Model | None", "Solution"]:
    """Compiles and solves. Only bad input raises; other errors become a status. `keep` receives interim answers."""
    from dae2sco.compiler import compile_model
    from dae2sco.runtime.results import Solution

    def time_left() -> float | None:
        return None if deadline is None else max(deadline - time.monotonic(), 0.0)

    began, model, options = time.perf_counter(), None, Options.of(inputs.options)
    try:
        model, options = inputs.read(file, report)
        with _uncollected() if model.size("state", "algebraic") > 1000 else nullcontext():
            halfway = math.inf if deadline is None else (time.monotonic() + deadline) / 2
            compiled = compile_model(model, inputs.options, report, began, halfway)
        with stoppable("stopping at the best point so far") as stopped:
            compiled.stop_when(stopped)
            compiled.keep_with(lambda solution: keep(model, solution))
            return model, compiled.solve(time_limit=time_left(), executor=executor)
    except Exception as error:
        if is_bad_input(error):
            raise
        seconds = {"compile": time.perf_counter() - began, "solve": 0.0}
        return model, Solution(*diagnosis(error), options.method, seconds=seconds)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Pauses garbage collection, which would keep scanning the millions of acyclic objects of a large model."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
