"""Gives units their machines and devices, from a PSS/E .dyr file or a table."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import ISOLATED_BUS, Case, Machine, Notes, Unit
from dae2sco.grids.devices.dyr import read_dyr
from dae2sco.grids.devices.library import Instance, Library
from dae2sco.grids.unit_tables import UnitRow, unit_rows
from dae2sco.language.text import listed, read_text

_INFINITE_INERTIA = 1e5


@dataclass(frozen=True)
class _Given:
    """A machine as its file has it, on the unit's base unless `base` is given."""

    model: str
    inertia: float
    reactance: float | None
    damping: float
    place: Location
    base: float | None = None


def with_machines(case: Case, path: Path, library: Library, detailed: bool | None, notes: Notes) -> Case:
    """The case with its machines. If `detailed` is None, they are detailed where the file has more than GENCLS."""
    text, suffix, records = read_text(path), path.suffix.lower(), dict[int, list[Instance]]()
    if suffix == ".dyr" or (suffix != ".csv" and re.search("GEN(CLS|RO|SA)", text, re.IGNORECASE)):
        records = read_dyr(str(path), text, case, library, notes)
        machines = {position: _provider(devices, "Te") for position, devices in records.items()}
        given = {position: _from_record(instance) for position, instance in machines.items() if instance}
    elif detailed:
        raise InputError("a table holds classical machines only", Location(str(path)), "give a .dyr file")
    else:
        rows = unit_rows(path, case, ["H", "xd"], ["D", "mbase"], notes)
        given = {position: _from_row(row) for position, row in rows.items()}
    given = {position: item for position, item in sorted(given.items()) if case.units[position].in_service}
    if not given:
        hint = "give records such as GENROU, GENSAL or GENCLS, or a CSV of bus, H, xd and D, for this case's units"
        cause = "this file describes no unit in service as a machine"
        if lacking := dict.fromkeys(gap.name for gap in notes.gaps.values() if gap.units):
            cause += f", and the library lacks its {listed(lacking, len(lacking))}"
        raise InputError(cause, Location(str(path)), hint)
    records = {position: devices for position, devices in records.items() if case.units[position].in_service}
    has_detail = any(each.diagram.name != "GENCLS" for devices in records.values() for each in devices)
    has_detail |= any(case.units[position].source_resistance for position in records)
    detailed, units = has_detail if detailed is None else detailed, list(case.units)
    for position, item in given.items():
        units[position] = replace(units[position], machine=_machine(item, units[position], case.base))
    for position, devices in sorted(records.items()):
        if detailed and _provider(devices, "Ir"):
            units[position] = replace(units[position], devices=tuple(devices))
        else:
            for each in devices:
                if "Te" not in each.diagram.signals:
                    notes.omit(each.diagram.name, str(units[position]))
    _describe([(units[position], item) for position, item in given.items()], detailed, notes)
    _note_bare_units(case, {*given, *(place for place, devices in records.items() if _provider(devices, "Ir"))}, notes)
    if has_detail and not detailed:
        notes.caveats.append(
            "The machines are classical, though the file has fuller models. That can be far too optimistic: a critical"
            " clearing time may come out several times too long."
        )
    return replace(case, units=tuple(units))


def _note_bare_units(case: Case, described: set[int], notes: Notes) -> None:
    """Reports units with no dynamic model. They cannot lose synchronism, so an optimum would favour them.

    A dispatchable load needs none, and a unit whose models the library lacks is in the list of gaps already.
    """
    listed_already = {unit for gap in notes.gaps.values() if gap.what.endswith("of unit") for unit in gap.units}
    if bare := [
        unit
        for position, unit in enumerate(case.units)
        if unit.in_service and position not in described and case.kinds[unit.bus] != ISOLATED_BUS
        if str(unit) not in listed_already and not unit.active[0] < 0 == unit.active[1]
    ]:
        what = f"The dynamics of unit {listed(map(str, bare), 20)}, for which there is no machine or inverter"
        notes.lack("missing-machines", what, bare[0].place)


def _provider(devices: list[Instance], signal: str) -> Instance | None:
    return next((each for each in devices if signal in each.diagram.signals), None)


def _from_record(instance: Instance) -> _Given:
    name, constants = instance.diagram.name, instance.constants
    if not {"H", "D"} <= constants.keys():
        raise InputError("a machine needs the consts H and D", Location(str(instance.diagram.path)), "declare them")
    return _Given(name, constants["H"], constants.get("Xdp"), constants["D"], instance.place)


def _from_row(row: UnitRow) -> _Given:
    numbers = row.numbers
    return _Given("", numbers["H"], numbers["xd"], numbers.get("D", 0.0), row.place, numbers.get("mbase"))


def _machine(given: _Given, unit: Unit, base: float) -> Machine:
    reactance = unit.source_reactance if given.reactance is None else given.reactance
    if reactance is None:
        hint = "use the RAW file as the case, or give a CSV of bus, H, xd and D"
        raise InputError("a GENCLS takes x'd from a RAW file's ZX, which a MATPOWER case lacks", given.place, hint)
    size = (unit.base if given.base is None else given.base) / base
    infinite = given.model == "GENCLS" and given.inertia == 0
    inertia, damping = (_INFINITE_INERTIA, 2 * _INFINITE_INERTIA) if infinite else (given.inertia, given.damping)
    for name, value, place in (
        ("H", inertia, given.place),
        ("the base power", size, given.place),
        ("x'd", reactance + unit.step_up.impedance.imag, unit.place if given.reactance is None else given.place),
    ):
        if not 1e-9 < value < 1e9:
            raise InputError(f"{name} of unit {unit} cannot be {value:g}", place, "give its positive value")
    if not 0 <= damping < 1e9:
        raise InputError(f"D of unit {unit} cannot be {damping:g}", given.place, "give 0 or a positive value")
    seen = (1j * reactance / size + unit.step_up.impedance * base / unit.base) * unit.step_up.ratio**2
    return Machine(inertia * size, seen.imag, damping * size, infinite, resistance=seen.real)


def _describe(machines: list[tuple[Unit, _Given]], detailed: bool, notes: Notes) -> None:
    models = Counter(given.model for _, given in machines if given.model)
    origin = f" ({', '.join(f'{count} {model}' for model, count in sorted(models.items()))})" if models else ""
    base = "the table's mbase" if machines[0][1].base else "each unit's own MVA base"
    if not detailed:
        notes.premises.append(
            f"Machines are classical{origin}: a constant voltage behind x'd, constant mechanical power and no stator"
            f" resistance. H, x'd and D were read on {base}."
        )
    if "GENCLS" in models:
        notes.assumed.append("x'd of a GENCLS is the ZX of its unit in the RAW file.")
    if unset := [str(unit) for unit, given in machines if given.reactance is None and unit.source_reactance == 1]:
        notes.caveats.append(f"ZX = 1 is PSS/E's default, and may not be the true x'd of unit {listed(unset)}.")
    if infinite := [str(unit) for unit, _ in machines if unit.machine and unit.machine.infinite]:
        notes.premises.append(f"H = 0 is an infinite bus, given H = {_INFINITE_INERTIA:g} s: unit {listed(infinite)}.")
