"""`dae2sco verify`: checks a generated module again, and perhaps one of its answers, without running it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from dae2sco.cli.failures import NO_ANSWER
from dae2sco.cli.inputs import overrides_of
from dae2sco.cli.progress import working
from dae2sco.cli.terminal import bullets, say, styled
from dae2sco.errors import InputError, ProofError
from dae2sco.options import PATHS, checked_option

if TYPE_CHECKING:
    from dae2sco.runtime.results import Solution

_MOST_PARAMS = 8


def verify(
    file: Annotated[Path, typer.Argument(metavar="MODULE", help="A file or package written by dae2sco compile.")],
    at: Annotated[
        Path | None, typer.Option("--at", metavar="RESULT.json", help="An answer to prove again, from solve --json.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A param that the answer was solved for. May be repeated."),
    ] = None,
    path: Annotated[
        str | None,
        typer.Option("--path", metavar="|".join(PATHS), help="How the answer's path is checked. Default: as compiled."),
    ] = None,
) -> None:
    """Prove a module's certificate again, and compare its code, without running it."""
    if at is None and (assignments or path):
        raise InputError("--set and --path are for an answer", hint="give one with --at RESULT.json")
    overrides, path = overrides_of(assignments or ()), path and checked_option("path", path)
    try:
        with working() as report:
            from dae2sco.backends.stored import verify_module

            report("checking the proof")
            verified = verify_module(file)
            problem, answer = verified.problem, None
            if at:
                from dae2sco.margin.stored_answer import checked_again

                options = replace(problem.options, path=path or problem.options.path)
                answer = checked_again(replace(problem, options=options), at, overrides, report)
    except ProofError as error:
        say(styled("not verified: ", "bold red") + styled(f"{file}: {error}"))
        raise typer.Exit(NO_ANSWER) from None
    summary = f"{file}: model {problem.system.model.name}, method {problem.certificate.method}"
    blocks = [styled("verified: ", "bold green") + styled(summary + "; not all of its code" * bool(verified.unchecked))]
    blocks.append(bullets("Shown:", verified.shown))
    if verified.unchecked:
        blocks.append(bullets("Not checked:", verified.unchecked))
    say(*blocks, *([_answer(at, answer)] if at and answer else []))


def _answer(file: Path, answer: "Solution") -> Text:
    from dae2sco.runtime.nlp.steady import listed

    params = [
        f"{name}{'' if key is None else f'[{key}]'} = {number:.7g}"
        for name, value in sorted(answer.params.items(), key=lambda item: isinstance(item[1], dict))
        for key, number in (value.items() if isinstance(value, dict) else [(None, value)])
    ]
    lines = [answer.message, f"objective {answer.objective:.7g}, method {answer.method}, path {answer.path}"]
    heading = "is proved again" if answer.path == "enclosed" else "passes again, but is not proved"
    return bullets(f"The answer in {file} {heading}:", lines + [f"for {listed(params, _MOST_PARAMS)}"] * bool(params))
