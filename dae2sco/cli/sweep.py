"""`dae2sco sweep`: solves a model at many values of its params, into a CSV file."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dae2sco.cli.effort import Scheduler, Workers, check_effort
from dae2sco.cli.failures import NO_ANSWER
from dae2sco.cli.inputs import Inputs, ModelFile, with_inputs
from dae2sco.cli.progress import Report, stoppable, working
from dae2sco.cli.terminal import counted, say, styled
from dae2sco.errors import InputError

if TYPE_CHECKING:
    from dae2sco.language.model import Model
    from dae2sco.options import Options
    from dae2sco.sweep.ledger import Ledger
    from dae2sco.sweep.points import Plan, Point

_CLUSTER_WINDOW = 2048  # points handed to a cluster at one time


@with_inputs
def sweep(
    inputs: Inputs,
    file: ModelFile,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="The CSV file to write, or to go on with.")
    ],
    over: Annotated[
        list[str] | None,
        typer.Option("--over", metavar="NAME=VALUES", help="A param, and A,B,C or START:STOP:COUNT. May be repeated."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--points", metavar="FILE", help="A CSV file: a column a param, a row a point.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option("--time-limit", metavar="SECONDS", help="The most time for each point.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Solve at many values of the params, into a CSV file. Run it again to resume."""
    check_effort(time_limit, scheduler, workers)
    if not over and not table:
        raise InputError("there is nothing to sweep", hint="give --over NAME=VALUES or --points FILE")
    from dae2sco.sweep.locking import sole_writer

    with sole_writer(output), working() as report:
        from dae2sco.parallel import LocalPool, cores, executor_for
        from dae2sco.sweep.ledger import Ledger
        from dae2sco.sweep.points import planned

        model, options = inputs.read(file, report)
        plan = planned(model, table, over or ())
        ledger = Ledger(output, model, plan, options, time_limit)
        kept = len(plan.points) - len(ledger.missing())
        if ledger.missing():
            with executor_for(scheduler, workers) as shared, LocalPool(1) as single:
                task = _task(model, options, plan, time_limit, report)
                window = _CLUSTER_WINDOW if scheduler else 2 * (workers or cores())
                _fill(ledger, shared or single, task, window, report)
        ledger.tidy()
    _conclude(output, plan, ledger, kept)


def _task(
    model: "Model", options: "Options", plan: "Plan", time_limit: float | None, report: Report
) -> Callable[["Point"], tuple[Any, ...]]:
    """Checks every point and compiles the model. Gives the function that makes a point's call for an executor."""
    from dae2sco.backends.draft import draft
    from dae2sco.compiler import analyse, certify
    from dae2sco.parallel import Remote
    from dae2sco.runtime.model.arguments import param_vector
    from dae2sco.sweep.running import solve_point

    report("analysing the equations")
    system = analyse(model)
    plant = draft(system, options).functions.plant
    for point in plan.points:
        try:
            param_vector(plant, plan.params(point))
        except ValueError as error:
            hint = "leave this point out, or change the model"
            raise InputError(f"at the point {plan.label(point)}: {error}", hint=hint) from None
    remote = Remote.of(plant.data, certify(system, options, report).record)
    return lambda point: (solve_point, remote, plan.params(point), time_limit)


def _fill(
    ledger: "Ledger", executor: Executor, task: Callable[["Point"], tuple[Any, ...]], window: int, report: Report
) -> None:
    from dae2sco.sweep.running import results

    missing = ledger.missing()
    ledger.tidy()
    with stoppable("stopping; the finished points are kept") as stopped:
        report(f"0 of {counted(len(missing), 'point')} done")
        for done, (point, result) in enumerate(results(executor, task, missing, window, stopped), 1):
            ledger.add(point, result)
            report(f"{done:,} of {counted(len(missing), 'point')} done")


def _conclude(output: Path, plan: "Plan", ledger: "Ledger", kept: int) -> None:
    from dae2sco.runtime.results import SOLVED

    statuses = Counter(ledger.status(point) or "not done" for point in plan.points)
    solved = statuses.keys() <= set(SOLVED)
    tally = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    summary = f"{output}: {counted(len(plan.points), 'point')}: {tally}"
    summary += f"\n{kept:,} kept from an earlier run" * bool(kept)
    if integrated := sum(map(ledger.is_integrated, plan.points)):
        summary += f"\n{integrated:,} on a path that was only integrated, which is no proof: see the column message"
    summary += "\nhint: run the same command again to solve the rest" * bool(ledger.missing())
    say(styled("wrote ", "bold green" if solved else "bold yellow") + styled(summary))
    if not solved:
        raise typer.Exit(NO_ANSWER)
