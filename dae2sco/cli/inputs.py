"""The arguments that every command on a model shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dae2sco.errors import InputError
from dae2sco.options import FACETS, METHODS, PATHS, Options, checked_option

if TYPE_CHECKING:
    from dae2sco.cli.progress import Report
    from dae2sco.language.model import Model

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A .dae file.", show_default=False)]

# A flag for each field of `Options`: what it takes, and its help. Values stay text until `checked_option` reads them.
_OPTIONS = {
    "method": ("NAME", f"How stability is shown: {', '.join(METHODS)}. Default: auto."),
    "degree": ("N", "Degree of a polynomial Lyapunov function."),
    "order": ("N", "Order of the Taylor map, or of discretize: 2 is the trapezoid rule, odd ones are Radau."),
    "steps": ("N", "Steps of the Taylor map, or of discretize over the horizon. Default: chosen for you."),
    "horizon": ("SECONDS|auto", "Time after clearing by which the state must be in the certified set. Default: auto."),
    "facets": ("|".join(FACETS), "Form of the facet conditions of lure; hull gives a bound, not a proof."),
    "path": ("|".join(PATHS), "How the way to the certified set is checked; only an enclosed one is proved."),
    "search_time": ("SECONDS", "Work, in estimated seconds, that a search for a certificate may do. Default: 45."),
    "epsilon": ("WEIGHT", "Reward for a larger proved level, in the cost. Default: 0."),
}
_LISTS = {
    "data": ("FILE", "A JSON or CSV data file. May be repeated."),
    "set": ("NAME=VALUE", "A const or a param, as in reclose=0.1 or load[2]=1.1. May be repeated."),
}


@dataclass(frozen=True)
class Inputs:
    """What the command line says about a model, besides its file."""

    data: Sequence[Path]
    overrides: Mapping[str, str]
    options: Mapping[str, Any]

    def read(self, path: Path, report: "Report") -> tuple["Model", Options]:
        """The model, and its `certificate` block with the flags laid over it."""
        report("reading the model")
        from dae2sco import language

        model = language.load(path, self.data, self.overrides)
        return model, Options.of(model.settings, self.options)


def with_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Puts the shared flags in the place of a command's parameter `inputs`, and hands it their values there."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        data, overrides = arguments.pop("data") or (), arguments.pop("set") or ()
        given = {name: arguments.pop(name) for name in _OPTIONS}
        options = {name: checked_option(name, value) for name, value in given.items() if value is not None}
        command(inputs=Inputs([Path(file) for file in data], overrides_of(overrides), options), **arguments)

    parameters = [
        *(own for own in signature(command).parameters.values() if own.name != "inputs"),
        *(_flag(name, list[str] | None, *texts) for name, texts in _LISTS.items()),
        *(_flag(name, str | None, *texts) for name, texts in _OPTIONS.items()),
    ]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _flag(name: str, kind: Any, metavar: str, text: str) -> Parameter:
    option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text, show_default=False)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option])


def overrides_of(assignments: Sequence[str]) -> dict[str, str]:
    """Parses the `--set` flags, in the order in which they take effect. Of two for one name, the later wins."""
    overrides: dict[str, str] = {}
    for assignment in assignments:
        name, _, value = (part.strip() for part in assignment.partition("="))
        if not name or not value:
            hint = "write NAME=VALUE, as in --set reclose=0.1 or --set 'load[2]=1.1'"
            raise InputError(f"--set cannot take '{assignment}'", hint=hint)
        overrides.pop(name, None)
        overrides[name] = value
    return overrides
