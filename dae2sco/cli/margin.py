"""`dae2sco margin`: how long each disturbance may last."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import RenderableType
from rich.text import Text

from dae2sco.cli.inputs import Inputs, ModelFile, with_inputs
from dae2sco.cli.progress import working
from dae2sco.cli.summary import table_of
from dae2sco.cli.terminal import say, styled

if TYPE_CHECKING:
    from dae2sco.margin import Margins

_PLACES = {"optimum": "the optimum", "guess": "the guesses", "file": "the guesses"}
At = Annotated[
    str,
    typer.Option(
        "--at",
        metavar="optimum|guess|RESULT.json",
        help="The operating point. guess, or file, is an imported grid's own dispatch; "
        "RESULT.json is the output of solve --json.",
    ),
]


@with_inputs
def margin(
    inputs: Inputs,
    file: ModelFile,
    at: At = "optimum",
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as one JSON object.")] = False,
) -> None:
    """Find each disturbance's critical duration, certified and simulated."""
    with working() as report:
        from dae2sco.margin import margins

        found = margins(*inputs.read(file, report), at, report)
    if as_json:
        print(json.dumps(found.to_dict(), allow_nan=False), flush=True)
    else:
        say(*_blocks(found))


def about_point(moved: Sequence[str], broken: Sequence[str]) -> list[Text]:
    from dae2sco.runtime.nlp.steady import listed

    notes = {"moved from their guesses, to meet the equations": moved, "this point breaks": broken}
    return [styled(f"{note}: {listed(names)}", "yellow") for note, names in notes.items() if names]


def _blocks(found: "Margins") -> Iterator[RenderableType]:
    from dae2sco.margin.wording import limit_text, present_text, values_text
    from dae2sco.runtime.nlp.steady import listed

    objective = "" if found.objective is None else f", where the objective is {found.objective:.7g}"
    lines = [styled("critical durations ", "bold") + styled(f"at {_PLACES.get(found.at, found.at)}{objective}")]
    lines += [*about_point(found.moved, found.broken), *(styled(text, "yellow") for text in found.caveats)]
    yield Text("\n").join(lines)
    table = table_of("disturbance", "present", "certified", "simulated", "beyond that", numeric=range(1, 4))
    for each in found.disturbances:
        beyond = each.simulated.fails is not None and each.present >= each.simulated.fails
        limits = (styled(limit_text(each, limit, found.time_unit)) for limit in (each.certified, each.simulated))
        table.add_row(
            styled(each.name),
            styled(present_text(each, found.time_unit), "red" * beyond),
            *limits,
            styled(each.simulated.cause, "dim"),
        )
    yield table
    notes = dict.fromkeys(f"not certified: {each.uncertified}" for each in found.disturbances if each.uncertified)
    ranged = [f"{each.name}: at {values_text(each.uncertain)}" for each in found.disturbances if each.uncertain]
    if ranged:
        yield styled(
            "\n".join(["each duration holds for the worst uncertain values found, not for their whole range", *ranged]),
            "yellow",
        )
    proved = [each.name for each in found.disturbances if each.path == "enclosed"]
    names = f" ({listed(proved)})" * bool(notes)
    worth = [f"certified{names}: proved to recover at that size, by the method {found.method}"] * bool(proved)
    yield styled("\n".join([*worth, *notes, f"simulated: {found.criterion}"]), "dim")
