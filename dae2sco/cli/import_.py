"""`dae2sco import`: writes a model and its data from grid files."""

import math
import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dae2sco.cli.terminal import bullets, say, styled
from dae2sco.errors import InputError

if TYPE_CHECKING:
    from dae2sco.grids.study import Study


class LoadVoltage(StrEnum):
    solved = "solved"
    nominal = "nominal"


class NetworkKind(StrEnum):
    ac = "ac"
    lossless = "lossless"


class MachineKind(StrEnum):
    auto = "auto"
    detailed = "detailed"
    classical = "classical"


class LimitsKind(StrEnum):
    emergency = "emergency"
    normal = "normal"
    none = "none"


def import_(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="A MATPOWER .m file, or PSS/E RAW 30 to 35.")],
    output: Annotated[
        Path,
        typer.Option(
            "-o", "--output", metavar="FILE", help="The model to write; its data goes beside it. Keeps edited files."
        ),
    ],
    dynamics: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .dyr file, or a CSV of bus, H, xd and D. With none, a plain OPF."),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS[:FROM-TO]",
            help="A three-phase fault, and the branch opened to clear it; add :CIRCUIT to choose one. Repeatable.",
        ),
    ] = None,
    all_faults: Annotated[
        bool, typer.Option("--all-faults", help="A fault at each end of every branch that can be opened.")
    ] = False,
    clearing: Annotated[
        str | None, typer.Option(metavar="S|LOW:HIGH", help="How long a fault lasts, or a range. Default 0.1.")
    ] = None,
    inertia: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="A range for one factor on every inertia, such as 0.9:1.1.")
    ] = None,
    frequency: Annotated[float | None, typer.Option(metavar="HZ", help="Default: the RAW file's, or 60.")] = None,
    max_angle: Annotated[
        float | None, typer.Option(metavar="DEG", help="How far a rotor may swing from the centre of inertia.")
    ] = None,
    damping: Annotated[
        float | None, typer.Option(metavar="D_OVER_M", help="Every machine's damping in 1/s, in place of the file's.")
    ] = None,
    load_voltage: Annotated[
        LoadVoltage, typer.Option(help="The voltage at which loads of constant power become admittances.")
    ] = LoadVoltage.solved,
    costs: Annotated[Path | None, typer.Option(metavar="CSV", help="Costs of P in MW: bus, c2, c1 and c0.")] = None,
    network: Annotated[
        NetworkKind, typer.Option(help="AC with losses, or lossless with fixed voltages.")
    ] = NetworkKind.ac,
    machines: Annotated[
        MachineKind, typer.Option(help="auto takes the .dyr's own models, unless --damping or lossless is asked for.")
    ] = MachineKind.auto,
    trip: Annotated[
        list[str] | None,
        typer.Option(metavar="FROM-TO", help="A branch that opens with no fault; add :CIRCUIT for one. Repeatable."),
    ] = None,
    lose: Annotated[
        list[str] | None, typer.Option(metavar="UNIT", help="A unit that goes off line: BUS or BUS_ID. Repeatable.")
    ] = None,
    min_frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="The lowest frequency of the centre of inertia.")
    ] = None,
    min_voltage: Annotated[
        float | None, typer.Option(metavar="PU", help="What every voltage must have recovered to, and then keep.")
    ] = None,
    voltage_after: Annotated[
        float | None, typer.Option(metavar="S", help="The time after clearing from which it must. Default 1.")
    ] = None,
    limits_after: Annotated[
        LimitsKind, typer.Option(help="The ratings and voltage limits that hold at rest after a disturbance.")
    ] = LimitsKind.emergency,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODEL",
            help="Go on without a .dyr model, or other part, that the import lacks; all names every one. Repeatable.",
        ),
    ] = None,
) -> None:
    """Write a model from a power grid's case file and machine data."""
    from dae2sco.grids.operating_limits import LimitsAfter
    from dae2sco.grids.study import Choices, prepare
    from dae2sco.grids.writing import check_outputs, data_path, write

    check_outputs(output)
    times = (None,) if clearing is None else _numbers("--clearing", clearing, "0.1, or 0.1:0.2", single=True)
    factors = None if inertia is None else _numbers("--inertia", inertia, "0.9:1.1")
    choices = Choices(
        dynamics=dynamics,
        costs=costs,
        faults=tuple(fault or ()),
        all_faults=all_faults,
        clearing=times[-1],
        shortest=times[0] if len(times) > 1 else None,
        inertia=(factors[0], factors[1]) if factors else None,
        frequency=frequency,
        max_angle=max_angle,
        damping=damping,
        nominal_loads=load_voltage is LoadVoltage.nominal,
        lossless=network is NetworkKind.lossless,
        detailed=None if machines is MachineKind.auto else machines is MachineKind.detailed,
        trips=tuple(trip or ()),
        losses=tuple(lose or ()),
        min_frequency=min_frequency,
        min_voltage=min_voltage,
        voltage_after=voltage_after,
        leave_out=tuple(leave_out or ()),
        limits_after=LimitsAfter(limits_after),
    )
    study = prepare(case, choices)
    write(study, output)
    say(
        styled("wrote ", "bold green") + styled(f"{output} and {data_path(output)}: {_summary(study)}"),
        *(bullets(heading, lines) for heading, lines in study.notes.by_heading().items()),
        styled(f"Next: dae2sco solve {shlex.quote(str(output))}"),
    )


def _numbers(option: str, text: str, example: str, single: bool = False) -> tuple[float, ...]:
    """The two ends of a range, or one number where that may be `single`."""
    try:
        numbers = tuple(map(float, text.split(":")))
    except ValueError:
        numbers = ()
    if not ((single and len(numbers) == 1) or (len(numbers) == 2 and -math.inf < numbers[0] <= numbers[1] < math.inf)):
        raise InputError(f"{option} cannot be '{text[:40]}'", hint=f"give the lower end of a range first: {example}")
    return numbers


def _summary(study: "Study") -> str:
    from dae2sco.language.text import counted

    case, losses = study.case, sum(unit.lost for unit in study.case.units)
    load = sum(
        (bus.load + bus.current * abs(bus.voltage) + bus.shunt * abs(bus.voltage) ** 2).real for bus in case.buses
    )
    parts = [
        counted(len(case.buses), "bus", "buses"),
        counted(len(case.branches), "branch", "branches"),
        counted(len(case.units), "unit"),
        counted(study.machines, "machine"),
        counted(len(study.faults), "fault"),
        *[counted(len(study.openings), "trip")] * bool(study.openings),
        *[counted(losses, "loss", "losses")] * bool(losses),
        f"{load:,.6g} MW of load",
    ]
    return ", ".join(parts)
