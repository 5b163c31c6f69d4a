"""`dae2sco solve`: compiles a model, runs the module and shows its answer."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dae2sco.cli.failures import NO_ANSWER, diagnosis, is_bad_input
from dae2sco.cli.inputs import Inputs, with_inputs
from dae2sco.cli.progress import Report, working
from dae2sco.cli.tables import solution_blocks
from dae2sco.cli.terminal import say
from dae2sco.options import Options
from dae2sco.resources import resource

if TYPE_CHECKING:
    from dae2sco.language.model import Model
    from dae2sco.runtime.results import Solution


@with_inputs
def solve(
    inputs: Inputs,
    path: Annotated[
        Path | None,
        typer.Argument(metavar="MODEL", help="A .dae file. Default: the bundled three-bus example."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as one JSON object.")] = False,
) -> None:
    """Find the best operating point that is proved to recover."""
    with working() as report:
        from dae2sco.runtime.results import SOLVED

        model, solution = _solved(path or resource("examples", "three_bus.dae"), inputs, report)
    if as_json:
        print(json.dumps(solution.to_dict(), allow_nan=False), flush=True)
    else:
        say(*solution_blocks(solution, model))
    if solution.status not in SOLVED:
        raise typer.Exit(NO_ANSWER)


def _solved(path: Path, inputs: Inputs, report: Report) -> tuple["Model | None", "Solution"]:
    """Only bad input raises; whatever else goes wrong is a solution's status."""
    from dae2sco.compiler import compile_model
    from dae2sco.runtime.results import Solution

    began, model, options = time.perf_counter(), None, Options.of(inputs.options)
    try:
        model, options = inputs.read(path, report)
        return model, compile_model(model, inputs.options, report, began).solve()
    except Exception as error:
        if is_bad_input(error):
            raise
        seconds = {"compile": time.perf_counter() - began, "solve": 0.0}
        return model, Solution(*diagnosis(error), options.method, seconds=seconds)
