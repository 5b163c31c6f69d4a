"""`dae2sco compile`: writes a model's standalone solver."""

import time
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from dae2sco.cli.inputs import Inputs, ModelFile, with_inputs
from dae2sco.cli.progress import working
from dae2sco.cli.terminal import bullets, say, styled

if TYPE_CHECKING:
    from dae2sco.problem import Problem


@with_inputs
def compile(
    inputs: Inputs,
    file: ModelFile,
    output: Annotated[
        str,  # a Path would lose the slash at its end
        typer.Option(
            "-o",
            "--output",
            metavar="FILE|FOLDER/",
            help="The file to write, or with a slash at the end, the package. Replaces only generated files.",
        ),
    ],
) -> None:
    """Write a solver that needs only NumPy and CasADi."""
    with working() as report:
        from dae2sco.backends.output import check_output, write_module
        from dae2sco.compiler import analyse, certify

        check_output(output)
        began = time.perf_counter()
        model, options = inputs.read(file, report)
        report("analysing the equations")
        problem = certify(analyse(model), options, report)
        report("writing the module")
        write_module(output, problem)
    summary = f"{output}: model {model.name}, method {problem.certificate.method}, {time.perf_counter() - began:.2f} s"
    say(styled("wrote ", "bold green") + styled(summary), *_guarantees(problem))


def _guarantees(problem: "Problem") -> list[Text]:
    from dae2sco.backends.promise import is_proof, promise

    caveat = styled(promise(problem), "" if is_proof(problem) else "yellow")
    return [bullets("Proved of the certificate:", problem.proof), caveat] if problem.proof else [caveat]
