"""Classical machines, from a PSS/E .dyr file or a table."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import Case, Machine, Notes, Unit, identifier
from dae2sco.grids.records import Record, record
from dae2sco.grids.sheets import UnitRow, unit_rows
from dae2sco.language.text import counted, listed, read_text

# How many constants each model has, and where H and X'd are among them. D follows H.
_MODELS = {"GENCLS": (2, 0, None), "GENROU": (14, 4, 8), "GENSAL": (12, 3, 7)}
_INFINITE_INERTIA = 1e5

_Field = tuple[Record, int]


@dataclass(frozen=True)
class _Given:
    """A machine as its file has it, on the unit's base unless `base` is given."""

    model: str
    inertia: float
    reactance: float | None
    damping: float
    place: Location
    base: float | None = None


def with_machines(case: Case, path: str | Path, notes: Notes) -> Case:
    text, suffix = read_text(path), Path(path).suffix.lower()
    if suffix == ".dyr" or (suffix != ".csv" and re.search("|".join(_MODELS), text, re.IGNORECASE)):
        given = _matched(case, _read_dyr(str(path), text, notes), notes)
    else:
        rows = unit_rows(path, case, ["H", "xd"], ["D", "mbase"], notes)
        given = {position: _from_row(row) for position, row in rows.items()}
    given = {position: item for position, item in sorted(given.items()) if case.units[position].in_service}
    if not given:
        hint = f"give {', '.join(_MODELS)} records, or a CSV of bus, H, xd and D, for this case's units"
        raise InputError("this file describes no unit in service as a machine", Location(str(path)), hint)
    units = list(case.units)
    for position, item in given.items():
        units[position] = replace(units[position], machine=_machine(item, units[position], case.base))
    _describe([(units[position], item) for position, item in given.items()], notes)
    return replace(case, units=tuple(units))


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
        ("x'd", reactance + unit.step_up, unit.place if given.reactance is None else given.place),
    ):
        if not 1e-9 < value < 1e9:
            raise InputError(f"{name} of unit {unit} cannot be {value:g}", place, "give its positive value")
    if not 0 <= damping < 1e9:
        raise InputError(f"D of unit {unit} cannot be {damping:g}", given.place, "give 0 or a positive value")
    return Machine(inertia * size, reactance / size + unit.step_up * base / unit.base, damping * size, infinite)


def _describe(machines: list[tuple[Unit, _Given]], notes: Notes) -> None:
    models = Counter(given.model for _, given in machines if given.model)
    origin = f" ({', '.join(f'{count} {model}' for model, count in sorted(models.items()))})" if models else ""
    base = "the table's mbase" if machines[0][1].base else "each unit's own MVA base"
    notes.assumed.append(
        f"Machines are classical{origin}: a constant voltage behind x'd, constant mechanical power and no stator"
        f" resistance. H, x'd and D were read on {base}."
    )
    if "GENCLS" in models:
        notes.assumed.append("x'd of a GENCLS is the ZX of its unit in the RAW file.")
    if unset := [str(unit) for unit, given in machines if given.reactance is None and unit.source_reactance == 1]:
        notes.warnings.append(f"ZX = 1 is PSS/E's default, and may not be the true x'd of unit {listed(unset)}.")
    if infinite := [str(unit) for unit, _ in machines if unit.machine and unit.machine.infinite]:
        notes.assumed.append(f"H = 0 is an infinite bus, given H = {_INFINITE_INERTIA:g} s: unit {listed(infinite)}.")
    if stepped := [str(unit) for unit, _ in machines if unit.step_up]:
        notes.assumed.append(f"The step-up reactance XT is added to x'd, at a ratio of 1: unit {listed(stepped)}.")


def _entries(path: str, text: str) -> Iterator[list[_Field]]:
    """The fields of each record, which runs over any number of lines to a slash."""
    fields: list[_Field] = []
    for number, source in enumerate(text.split("\n"), 1):
        if source.lstrip().startswith(("@!", "#")):
            continue
        line = record(path, number, source)
        fields += [(line, index) for index, field in enumerate(line.fields) if field]
        if line.comment is not None and fields:
            yield fields
            fields = []
    if fields and [line.text(index).upper() for line, index in fields] not in (["Q"], ["0"], ["END"]):
        raise InputError("this record has no closing /", fields[0][0].place, "add it; the file may be cut short")


def _read_dyr(path: str, text: str, notes: Notes) -> dict[tuple[int, str], _Given]:
    machines: dict[tuple[int, str], _Given] = {}
    others = Counter[str]()
    for fields in _entries(path, text):
        words, place = [line.text(index).upper() for line, index in fields], fields[0][0].place
        if len(words) < 2 or not re.search("[A-Z]", words[1]) or re.fullmatch(r"[-+.0-9E]+", words[1]):
            raise InputError("this record names no model", place, "a record is BUS 'MODEL' ID, its constants and /")
        if any(word in _MODELS for word in words[2:]):
            raise InputError("this record runs into the next", place, "end it with /")
        if words[1] not in _MODELS:
            others[words[3] if words[1].startswith("USR") and len(words) > 3 else words[1]] += 1
            continue
        count, inertia, reactance = _MODELS[words[1]]
        if len(fields) != count + 3:
            cause = f"a {words[1]} has {count} constants, but this record has {max(len(fields) - 3, 0)}"
            raise InputError(cause, place, "check its constants and its closing /")
        values = [line.number(index, f"constant {n}") for n, (line, index) in enumerate(fields[3:], 1)]
        key = abs(fields[0][0].whole(fields[0][1], "the bus number")), identifier(words[2])
        if key in machines:
            cause = f"unit {key[1]} at bus {key[0]} already has a machine on line {machines[key].place.line}"
            raise InputError(cause, place, "remove one of them")
        transient = None if reactance is None else values[reactance]
        machines[key] = _Given(words[1], values[inertia], transient, values[inertia + 1], place)
    if others:
        tally = ", ".join(f"{count} {model[:20]}" for model, count in sorted(others.items()))
        notes.left_out.append(f"Dynamic models that are not {listed(_MODELS)}: {tally}.")
    return machines


def _matched(case: Case, machines: dict[tuple[int, str], _Given], notes: Notes) -> dict[int, _Given]:
    """Machines by their unit's position. Units with no identifiers take a bus's records in order, if as many."""
    positions = {(unit.bus, unit.name): position for position, unit in enumerate(case.units)}
    if not case.named_units:
        names, counts = defaultdict(list), Counter(unit.bus for unit in case.units)
        for bus, name in machines:
            names[bus].append(name)
        unnamed = [bus for bus in names if any((bus, name) not in positions for name in names[bus])]
        for bus in (ordered := [bus for bus in unnamed if len(names[bus]) == counts[bus]]):
            positions |= {(bus, name): positions[bus, str(n)] for n, name in enumerate(names[bus], 1)}
        if several := [str(bus) for bus in names if counts[bus] > 1 or bus in ordered]:
            notes.assumed.append(
                f"The case names no units. At bus {listed(several)}, identifier n is the bus's nth unit,"
                " or else the records are in the units' order."
            )
    if strays := [f"{item.place.line} (bus {key[0]})" for key, item in machines.items() if key not in positions]:
        notes.warnings.append(f"{counted(len(strays), 'machine')} with no unit in the case: line {listed(strays)}.")
    return {positions[key]: item for key, item in machines.items() if key in positions}
