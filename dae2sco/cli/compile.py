"""`dae2sco compile`: writes a model's standalone solver."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from dae2sco.cli.inputs import Inputs, ModelFile, with_inputs
from dae2sco.cli.progress import working
from dae2sco.cli.terminal import bullets, say, styled
from dae2sco.files import check_replaceable

if TYPE_CHECKING:
    from dae2sco.problem import Problem


@with_inputs
def compile(
    inputs: Inputs,
    path: ModelFile,
    output: Annotated[
        Path,
        typer.Option("-o", "--output", metavar="FILE", help="The module to write. Replaces only a generated one."),
    ],
) -> None:
    """Write a solver that needs only NumPy and CasADi."""
    with working() as report:
        from dae2sco.backends.module import MARK
        from dae2sco.compiler import Compiled, analyse, certify

        check_replaceable(output, MARK)
        began = time.perf_counter()
        model, options = inputs.read(path, report)
        report("analysing the equations")
        problem = certify(analyse(model), options, report)
        report("writing the module")
        compiled = Compiled(problem, report, began)
    compiled.write(output)
    summary = f"{output}: model {model.name}, method {problem.certificate.method}, {time.perf_counter() - began:.2f} s"
    say(styled("wrote ", "bold green") + styled(summary), *_guarantees(problem))


def _guarantees(problem: "Problem") -> list[Text]:
    if not problem.proof:
        return [styled("Nothing is proved: this method has no certificate.", "yellow")]
    if problem.options.facets == "hull":
        caveat = styled("Hull facets are a relaxation: each answer is a bound on the cost, not certified.", "yellow")
    else:
        caveat = styled("Each solve checks its own point against this certificate before it says certified.")
    return [bullets("Proved:", problem.proof), caveat]
