"""`dae2sco check`: what the compiler reads in a model, without solving anything."""

from collections.abc import Sequence
from textwrap import indent
from typing import TYPE_CHECKING

from rich.table import Table
from rich.text import Text

from dae2sco.cli.inputs import Inputs, ModelFile, with_inputs
from dae2sco.cli.progress import Report, working
from dae2sco.cli.summary import table_of
from dae2sco.cli.terminal import bullets, counted, say, styled
from dae2sco.errors import UncertifiedError
from dae2sco.options import METHODS, Options

if TYPE_CHECKING:
    from dae2sco.dynamics.system import Shift, System
    from dae2sco.language.model import Constraint, Equation, Model

_MOST_NAMES = 8


@with_inputs
def check(inputs: Inputs, file: ModelFile) -> None:
    """Show errors, sizes, structure and the methods that apply."""
    with working() as report:
        from dae2sco.compiler import analyse, require_unmoved

        model, options = inputs.read(file, report)
        report("analysing the equations")
        require_unmoved(system := analyse(model))
        methods = _methods(system, options, report)
    heading = styled("no errors: ", "bold green") + styled(f"model {model.name}, in {file}")
    say(heading, _sizes(model), bullets("Structure:", _structure(system)), methods)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _sizes(model: "Model") -> Table:
    named = {
        "states": model.of_kind("state"),
        "algebraic variables": model.of_kind("algebraic"),
        "decisions": model.of_kind("decision"),
        "params": model.params,
        "uncertain values": model.uncertain,
        "inputs": model.of_kind("input"),
    }
    labelled: dict[str, Sequence[Equation | Constraint]] = {
        "equations": model.equations,
        "constraints": model.constraints,
        "always constraints": model.always,
        "finally constraints": model.final,
    }
    parts = {kind: [(item.name, item.domain) for item in items] for kind, items in named.items()}
    parts |= {kind: [(item.label, item.domain) for item in items] for kind, items in labelled.items()}
    parts["disturbances"] = [(item.name, item.domain) for item in model.disturbances]
    table = table_of("part", "size", "names", numeric=[1])
    for kind, items in parts.items():
        if items:
            names = [f"{name} ({len(domain):,})" if domain.indexed else name for name, domain in items]
            table.add_row(kind, f"{sum(len(domain) for _, domain in items):,}", styled(_listed(names)))
    return table


def _structure(system: "System") -> list[str]:
    from dae2sco.language.scalars import spelled
    from dae2sco.language.trees import decode

    model = system.model
    if not model.size("state"):
        return ["no states, so no dynamics"]
    form = "a semi-explicit DAE, structurally of index 1" if model.size("algebraic") else "an ODE"
    shifts = [_shift(model, shift) for shift in system.shifts[:_MOST_NAMES]]
    if len(system.shifts) > _MOST_NAMES:
        shifts.append(counted(len(system.shifts) - _MOST_NAMES, "more shift"))
    totals = [f"conserved: {spelled(model, decode(record['quantity']))}" for record in system.conserved[:_MOST_NAMES]]
    shifts = shifts or ["no common shift of the states leaves the equations unchanged"]
    return [form, *shifts, *totals]


def _shift(model: "Model", shift: "Shift") -> str:
    """A variable that moves as a whole goes by its name alone."""
    moved, anchor = [], ""
    for item in model.of_kind("state", "algebraic"):
        start = model.offsets[item.name]
        rows = [row for row in range(len(item.domain)) if start + row in shift.direction]
        whole = rows and len(rows) == len(item.domain)
        moved += [item.name] if whole else [item.domain.label(item.name, row) for row in rows]
        if shift.anchor - start in rows:
            anchor = item.domain.label(item.name, shift.anchor - start)
    pin = f"the compiler pins it at {anchor}" if shift.free else "the model itself pins it"
    return f"a common shift of {_listed(moved)} leaves the equations unchanged; {pin}"


def _methods(system: "System", options: Options, report: Report) -> Text:
    from dae2sco.certificates import method_named
    from dae2sco.certificates.auto import candidates

    applies, reasons = set(), {}
    for name in METHODS:
        report(f"asking whether {name} applies")
        try:
            if name != "none" and not system.model.size("state"):
                raise UncertifiedError("the model has no states, so there is nothing to certify")
            reasons[name] = method_named(name).applies(system, options)
            applies.add(name)
        except UncertifiedError as error:
            reasons[name] = str(error)
    if "auto" in applies:
        reasons["auto"] = _choice(*candidates(system, options), applies)
    width, lines = max(map(len, METHODS)), [styled("Methods:", "bold")]
    for name, reason in reasons.items():
        verdict = styled("applies: ", "green") if name in applies else styled("does not apply: ", "yellow")
        lines.append(
            styled(f"  {name:{width}}  ", "bold") + verdict + styled(indent(reason, " " * (width + 4)).lstrip())
        )
    return Text("\n").join(lines)


def _choice(order: Sequence[str], ruled_out: list[str], applies: set[str]) -> str:
    """Which method `auto` tries first, and why."""
    first = next((name for name in order if name in applies), order[-1])
    if ruled_out:
        return f"chooses {first}, and not {ruled_out[0]}"
    if first == "given":
        return "chooses given, since the model has a Lyapunov function"
    return f"chooses {first}, the first that applies of {', '.join(order)}"
