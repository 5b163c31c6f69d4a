"""From the user's files and choices to everything that a model is written from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import Branch, Case, Notes, check_references
from dae2sco.grids.devices.assembly import Devices, with_devices, without_unmet
from dae2sco.grids.devices.library import Library
from dae2sco.grids.faults import Fault, chosen_faults, chosen_openings, note_sections, with_losses
from dae2sco.grids.gaps import refuse_gaps
from dae2sco.grids.machines import with_machines
from dae2sco.grids.matpower import read_matpower
from dae2sco.grids.operating_limits import LimitsAfter, note_limits_after, note_violations, with_limits
from dae2sco.grids.powerflow import solved
from dae2sco.grids.raw import read_raw
from dae2sco.grids.solved_voltages import with_devices_as_loads, without_netted_units
from dae2sco.grids.topology import in_service, islands
from dae2sco.grids.unit_tables import with_costs
from dae2sco.language.text import counted, listed, read_text

_USUAL_FREQUENCY, _USUAL_CLEARING, _USUAL_RECOVERY = 60.0, 0.1, 1.0
_MOST_FOR_PAIRS = 12
HORIZON = 3


@dataclass(frozen=True)
class Choices:
    """The options of `dae2sco import`. With a `shortest` one, `clearing` is the longest time of a range."""

    dynamics: Path | None = None
    costs: Path | None = None
    faults: tuple[str, ...] = ()
    all_faults: bool = False
    clearing: float | None = None
    frequency: float | None = None
    max_angle: float | None = None
    damping: float | None = None
    nominal_loads: bool = False
    lossless: bool = False
    detailed: bool | None = None
    trips: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()
    min_frequency: float | None = None
    min_voltage: float | None = None
    voltage_after: float | None = None
    shortest: float | None = None
    inertia: tuple[float, float] | None = None
    leave_out: tuple[str, ...] = ()
    limits_after: LimitsAfter = LimitsAfter.emergency


@dataclass(frozen=True)
class Study:
    """A case in service, at its own operating point, with what it must ride through."""

    case: Case
    choices: Choices
    faults: list[Fault]
    notes: Notes
    openings: Sequence[Branch] = ()
    devices: Devices | None = None

    @property
    def unfaulted(self) -> bool:
        """Whether some disturbance has no fault."""
        return bool(self.openings) or any(unit.lost for unit in self.case.units)

    @property
    def disturbed(self) -> bool:
        return bool(self.faults) or self.unfaulted

    @property
    def voltage_after(self) -> float:
        return _USUAL_RECOVERY if self.choices.voltage_after is None else self.choices.voltage_after

    @property
    def frequency(self) -> float:
        return self.choices.frequency or self.case.frequency or _USUAL_FREQUENCY

    @property
    def clearing(self) -> float:
        return self.choices.clearing or _USUAL_CLEARING

    @property
    def machines(self) -> int:
        return len(self.case.machines)

    @property
    def by_pairs(self) -> bool:
        """Whether out of step is judged between two rotors, not from the centre of inertia."""
        return self.choices.max_angle is None and (self.devices is not None or not self.many)

    @property
    def many(self) -> bool:
        """Whether there are too many machines to constrain each pair of them."""
        return self.machines > _MOST_FOR_PAIRS

    @property
    def undamped(self) -> bool:
        machines = self.case.machines.values()
        if self.devices and (self.devices.governed or any(machine.infinite for machine in machines)):
            return False
        if self.choices.damping is not None:
            return self.choices.damping == 0
        return not any(machine.damping for machine in machines if not machine.infinite)

    @property
    def simulated(self) -> bool:
        """Whether the model can only be simulated, since an undamped lossy grid has no certificate."""
        return bool(self.machines) and self.undamped and not self.choices.lossless

    @property
    def relative_speeds(self) -> bool:
        """Whether speeds are counted from the centre of inertia, so that limits can be checked at an equilibrium.

        After a lasting change, nothing stops an undamped lossy grid from speeding up or slowing down as a whole.
        """
        changed = self.unfaulted or any(fault.opened or self.choices.nominal_loads for fault in self.faults)
        return self.simulated and changed and self.choices.limits_after is not LimitsAfter.none


def read_case(path: str | Path, notes: Notes) -> Case:
    text, suffix = read_text(path), Path(path).suffix.lower()
    if suffix == ".m" or (suffix != ".raw" and re.search(r"\bbaseMVA\s*=", text)):
        case = read_matpower(str(path), text, notes)
    elif suffix == ".raw" or re.match(r"\s*(@!|[01]\s*[, ]\s*[0-9])", text):
        case = read_raw(str(path), text, notes)
    else:
        hint = "give a MATPOWER .m file or a PSS/E .raw file; machine data goes after --dynamics"
        raise InputError("this is not a case file of a known format", Location(str(path)), hint)
    check_references(case)
    return case


def prepare(path: str | Path, choices: Choices) -> Study:
    _check(choices)
    notes, library = Notes(), Library(choices.dynamics and choices.dynamics.parent / "devices")
    case = without_netted_units(read_case(path, notes), notes)
    if choices.dynamics:
        classical = choices.detailed is None and (choices.damping is not None or choices.lossless)
        case = with_machines(case, choices.dynamics, library, False if classical else choices.detailed, notes)
    if choices.costs:
        case = with_costs(case, choices.costs, notes)
    case = with_devices_as_loads(in_service(case, notes), notes)
    if choices.dynamics and not case.machines:
        raise InputError("every machine is at an isolated bus", Location(str(path)), "check the buses' types")
    faults = chosen_faults(case, choices.faults, choices.all_faults, notes)
    case = with_limits(solved(_without_losses(case) if choices.lossless else case, notes), notes)
    note_violations(case, notes)
    study = Study(
        with_losses(case, choices.losses, notes), choices, faults, notes, chosen_openings(case, choices.trips, notes)
    )
    note_sections(case, [*study.openings, *(fault.opened for fault in faults if fault.opened)], notes)
    case = without_unmet(study.case, library, study.frequency, notes)
    refuse_gaps(notes, choices.leave_out)
    if any(unit.devices for unit in study.case.units):
        case, devices = with_devices(case, library, study.frequency, notes)
        study = replace(study, case=case, devices=devices)
    _note_steady_state(case, notes)
    if study.machines:
        _note_dynamics(study, notes)
    else:
        notes.idle.append("All dynamics: with no --dynamics, the model is the plain optimal power flow.")
    return study


def _check(choices: Choices) -> None:
    numbers = {
        "--clearing": (choices.clearing, "seconds, such as 0.1"),
        "--inertia": (choices.inertia and choices.inertia[0], "factors, such as 0.9:1.1"),
        "--frequency": (choices.frequency, "hertz, such as 50"),
        "--max-angle": (choices.max_angle, "degrees, such as 100"),
        "--damping": (choices.damping, "D/M in 1/s, such as 1"),
        "--min-frequency": (choices.min_frequency, "hertz, such as 59.5"),
        "--min-voltage": (choices.min_voltage, "p.u., such as 0.8"),
        "--voltage-after": (choices.voltage_after, "seconds, such as 1"),
    }
    for option, (value, unit) in numbers.items():
        zero = value == 0 and option in ("--damping", "--voltage-after")
        if value is not None and not (isfinite(value) and (value > 0 or zero)):
            raise InputError(f"{option} cannot be {value:g}", hint=f"give a positive number: {unit}")
    if choices.shortest is not None and choices.shortest < 0:
        raise InputError(f"--clearing cannot be {choices.shortest:g}", hint="give seconds, such as 0.1:0.2")
    given = {option: value is not None for option, (value, _) in numbers.items()} | {
        "--fault": bool(choices.faults),
        "--all-faults": choices.all_faults,
        "--trip": bool(choices.trips),
        "--lose": bool(choices.losses),
        "--machines": choices.detailed is not None,
        "--load-voltage": choices.nominal_loads,
        "--network lossless": choices.lossless,
    }
    if not choices.dynamics and any(given.values()):
        hint = "add --dynamics with a .dyr file, or a CSV of bus, H, xd and D"
        raise InputError(f"{max(given, key=given.__getitem__)} needs machine data", hint=hint)
    if choices.voltage_after is not None and not choices.min_voltage:
        raise InputError("--voltage-after needs --min-voltage", hint="add it, such as --min-voltage 0.8")
    if choices.lossless and (choices.detailed or choices.min_voltage):
        option = "--machines detailed" if choices.detailed else "--min-voltage"
        raise InputError(
            f"{option} is for the AC network", hint="in the lossless network, voltage magnitudes are constant"
        )
    if choices.lossless and choices.nominal_loads:
        raise InputError("--load-voltage is for the AC network", hint="lossless loads draw constant power; drop it")


def _without_losses(case: Case) -> Case:
    for branch in case.branches:
        if not branch.impedance.imag:
            raise InputError("this branch has no reactance", branch.place, "use --network ac")
    branches = (
        replace(branch, impedance=1j * branch.impedance.imag, shunts=(1j * near.imag, 1j * far.imag))
        for branch in case.branches
        for near, far in [branch.shunts]
    )
    units = (replace(unit, machine=unit.machine and replace(unit.machine, resistance=0.0)) for unit in case.units)
    return replace(case, branches=tuple(branches), units=tuple(units))


def _note_steady_state(case: Case, notes: Notes) -> None:
    if (count := max(islands(case).values())) > 1:
        notes.assumed.append(f"The grid has {count} islands. Each balances, and keeps in step, on its own.")
    if not any(unit.cost for unit in case.units):
        notes.assumed.append("There are no costs, so the objective is the squared redispatch from the file's own.")
    if not any(branch.rating for branch in case.branches):
        notes.assumed.append("No branch has a rating, so flows are not limited.")
    if nonconvex := [
        str(unit) for unit in case.units for cost in (unit.cost, unit.reactive_cost) if cost and not cost.is_convex
    ]:
        notes.warnings.append(
            f"A piecewise cost that is not convex counts as its highest line: unit {listed(nonconvex)}."
        )


def _note_dynamics(study: Study, notes: Notes) -> None:
    choices, case = study.choices, study.case
    if bare := [unit for unit in case.units if not (unit.machine or unit.devices)]:
        notes.caveats.append(
            f"No machine data for {counted(len(bare), 'unit')} with {sum(unit.power.real for unit in bare):.1f} MW:"
            f" {listed(map(str, bare), 20)}. Each is a negative load with no inertia, and is still dispatched."
        )
    if choices.frequency and case.frequency and choices.frequency != case.frequency:
        notes.warnings.append(f"--frequency {choices.frequency:g} replaces the file's {case.frequency:g} Hz.")
    elif not choices.frequency:
        origin = "as the file says" if case.frequency else "since the file gives none; see --frequency"
        (notes.assumed if case.frequency else notes.premises).append(
            f"The frequency is {study.frequency:g} Hz, {origin}."
        )
    if choices.damping is not None:
        notes.premises.append(f"Every machine has D/M = {choices.damping:g}/s, in place of the file's D.")
    if choices.lossless:
        notes.left_out.append("Losses and voltage dynamics: voltage magnitudes and load powers stay constant.")
    else:
        voltage = "1 p.u" if choices.nominal_loads else "the solved voltage"
        loads = "loads of constant power are the admittances that"
        notes.premises.append(f"From a fault on, {loads} draw their power at {voltage}.")
        if study.unfaulted:
            notes.premises.append(f"After a trip or a loss, {loads} they were before it.")
        if any(bus.current for bus in case.buses):
            notes.premises.append("Loads of constant current stay so. Below 0.5 p.u. their current falls, as in PSS/E.")
    if choices.min_frequency and choices.min_frequency >= study.frequency:
        cause = f"--min-frequency {choices.min_frequency:g} is not below the grid's {study.frequency:g} Hz"
        raise InputError(cause, hint="give the lowest frequency that is allowed")
    if choices.min_frequency:
        notes.assumed.append(f"The frequency of the centre of inertia stays above {choices.min_frequency:g} Hz.")
    if choices.min_voltage:
        since = f"{study.voltage_after:g} s after a disturbance is over"
        notes.assumed.append(f"Every voltage stays above {choices.min_voltage:g} p.u. from {since}.")
    if not study.disturbed:
        notes.warnings.append("There is no fault to ride through. Add --fault, --all-faults, --trip or --lose.")
    elif study.faults:
        default = "" if choices.clearing else "; see --clearing"
        time = f"{study.clearing:g}" if choices.shortest is None else f"{choices.shortest:g} to {study.clearing:g}"
        notes.assumed.append(f"Faults are bolted, three-phase, and cleared after {time} s{default}.")
    far = f"a rotor {choices.max_angle or 180:g}° from the centre of inertia"
    notes.premises.append(f"Out of step is {'two rotors 180° apart' if study.by_pairs else far}.")
    note_limits_after(case, choices.limits_after, notes)
    if study.relative_speeds:
        if choices.min_frequency or choices.losses or (study.devices and study.devices.sense_speed):
            cause = (
                "with no damping and no governor the frequency never comes to rest, so no limit can be checked there"
            )
            raise InputError(cause, hint="give governors in the .dyr, or --damping, or else --limits-after none")
        notes.assumed.append(
            "Nothing holds the frequency after a lasting change, so speeds are counted from the centre of inertia."
            " The limits after a disturbance hold at the equilibrium about which the rotors swing."
        )
    if study.simulated:
        notes.warnings.append(
            f"No machine is damped, and an undamped lossy grid has no certificate. The model says method = simulate,"
            f" which checks {HORIZON} s after each fault. To certify it, give governors in a .dyr, or --damping."
        )
