"""`dae2sco verify`: checks a proof file; or a generated module, and perhaps one of its answers, without running it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from dae2sco.cli.failures import NO_ANSWER
from dae2sco.cli.inputs import overrides_of
from dae2sco.cli.progress import working
from dae2sco.cli.terminal import bullets, say, styled
from dae2sco.errors import InputError, Location, ProofError
from dae2sco.options import PATHS, checked_option

if TYPE_CHECKING:
    from dae2sco.runtime.results import Solution

_MOST_PARAMS = 8


def verify(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A proof from solve --proof, or a file or package from compile.")
    ],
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
    """Check a proof; or prove a module's certificate again, and compare its code, without running it."""
    if _is_proof(file):
        if at or assignments or path:
            raise InputError("--at, --set and --path are for a module", hint="a proof holds its own answer")
        _verify_proof(file)
        return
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


def _is_proof(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return file.suffix == ".proof" or stream.read(14) == b"dae2sco proof "
    if file.suffix == ".proof":
        raise InputError("cannot read this file", Location(str(file)), "give one that `dae2sco solve --proof` wrote")
    return False


def _verify_proof(path: Path) -> None:
    from dae2sco.cli.statement import model_lines, theorem_lines
    from dae2sco.kernel.proof_file import DamagedError, ProofFile, reading
    from dae2sco.kernel.tube import NotProvedError

    try:
        with working() as report, path.open("rb") as stream:
            file, by = ProofFile(stream), "the kernel alone"

            def told(name: str) -> None:
                report(f"checking the proof of {name}")

            if "module" in file.head:
                from dae2sco.backends.stored_proof import theorem_with_certificate

                theorem, by = theorem_with_certificate(file, told), "the kernel and the checker of its certificate"
            else:
                theorem = file.theorem(told=told)
        with reading():  # these also read fields that have no bearing on the theorem
            verdict = f"{path}: the operating point of {file.model.data.get('name')} is {theorem.status}, by {by}"
            parts = [verdict], model_lines(file.model), theorem_lines(theorem)
            (verdict,), lines, claims = ([line.replace("\n", " ") for line in part] for part in parts)
    except DamagedError as error:
        raise InputError(str(error), Location(str(path)), "write it again with `dae2sco solve --proof`") from None
    except (NotProvedError, ProofError) as error:
        say(styled("not verified: ", "bold red") + styled(f"{path}: {error}"))
        raise typer.Exit(NO_ANSWER) from None
    model = Text("\n").join([styled("Model:", "bold"), *(styled(f"  {line}") for line in lines)])
    say(styled("verified: ", "bold green") + styled(verdict), model, bullets("Theorem:", claims))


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
