"""`dae2sco verify`: checks a generated module again, without running it."""

from pathlib import Path
from typing import Annotated

import typer

from dae2sco.cli.failures import NO_ANSWER
from dae2sco.cli.progress import working
from dae2sco.cli.terminal import bullets, say, styled
from dae2sco.errors import ProofError


def verify(
    path: Annotated[Path, typer.Argument(metavar="MODULE", help="A file written by dae2sco compile.")],
) -> None:
    """Prove a module's certificate again, without running it."""
    try:
        with working() as report:
            from dae2sco.backends.stored import verify_module

            report("checking the proof")
            verified = verify_module(path)
    except ProofError as error:
        say(styled("not verified: ", "bold red") + styled(f"{path}: {error}"))
        raise typer.Exit(NO_ANSWER) from None
    summary = f"{path}: model {verified.model}, method {verified.method}"
    say(styled("verified: ", "bold green") + styled(summary), bullets("Shown:", verified.shown))
