"""PSS/E RAW files, versions 30 to 35."""

import cmath
from dataclasses import replace
from math import copysign, inf, radians

from dae2sco.errors import Location
from dae2sco.grids.case import Branch, Bus, Case, Device, Notes, StepUp, Unit, identifier, unknown_bus
from dae2sco.grids.records import Record
from dae2sco.grids.sections import RawFile, split
from dae2sco.grids.transformers import is_off_nominal, transformer
from dae2sco.language.text import counted, listed

_NO_LIMIT = 9999.0


def read_raw(path: str, text: str, notes: Notes) -> Case:
    file = split(path, text, notes)
    if (base := file.header.number(1, "SBASE", 100.0)) <= 0:
        raise file.header.error(1, "the base power must be positive", "it is usually 100")
    if (frequency := file.header.number(5, "the frequency", 0.0)) < 0:
        raise file.header.error(5, "the frequency must be positive", "it is usually 50 or 60")
    buses = _with_demand([_bus(record, file.version) for record in file.records("bus")], file, notes)
    units = _units(file, base, buses, notes)
    branches = [_line(record, file.version) for record in file.records("branch")]
    branches += map(_switch, file.records("system switching device"))
    branches = _rated(branches, file.header.number(4, "NXFRAT", 0.0))
    kilovolts = {record.whole(0, "I"): record.number(2, "BASKV", 0.0) for record in file.records("bus")}
    first_star = 10 ** len(str(max(kilovolts, default=0))) + 1
    for entry in file.sections["transformer"]:
        windings, star = transformer(entry, base, kilovolts, first_star + len(buses) - len(kilovolts))
        branches += _rated(windings, file.header.number(3, "XFRRAT", 0.0)) if star or len(windings) == 1 else []
        buses += [star] if star else []
    if stars := sum(bus.star for bus in buses):
        notes.assumed.append(f"{counted(stars, 'three-winding transformer')}: star points are buses from {first_star}.")
    if odd := [str(entry[0].line) for entry in file.sections["transformer"] if is_off_nominal(entry, kilovolts)]:
        notes.premises.append(
            "Where NOMV is not the bus's base voltage, a transformer's impedance is not scaled by (NOMV / BASKV)^2,"
            f" as some other readers scale it: line {listed(odd)}."
        )
    _note_controls(file, notes)
    parts = tuple(buses), tuple(branches), tuple(units)
    return Case(path, base, *parts, frequency or None, _devices(file), section_buses=_section_buses(file))


def _rated(branches: list[Branch], unit: float) -> list[Branch]:
    """A positive `unit` (XFRRAT or NXFRAT in the header) means that ratings are currents, given as MVA at 1 p.u."""
    return [replace(branch, rated_by_current=unit > 0) for branch in branches]


def _bus(record: Record, version: int) -> Bus:
    at = 8 if version == 30 else 7
    record.whole(at - 1, "ZONE" if version == 30 else "OWNER", 1)  # fails on a voltage, if the version is wrong
    if not 0 <= (size := record.number(at, "VM", 1.0)) < 5:
        raise record.error(at, f"VM cannot be {size:g} p.u.", "check the record's fields against the file's version")
    limited = version >= 33 and len(record.fields) > 9
    has_emergency = version >= 33 and any(record.fields[11:13])
    return Bus(
        record.whole(0, "the bus number"),
        record.whole(3, "the bus type", 1),
        cmath.rect(size, radians(record.number(at + 1, "VA", 0.0))),
        (record.number(10, "NVLO", 0.9), record.number(9, "NVHI", 1.1)) if limited else None,
        record.place,
        shunt=record.pair(4, "GL", "BL") if version == 30 else 0j,
        emergency=(record.number(12, "EVLO", 0.9), record.number(11, "EVHI", 1.1)) if has_emergency else None,
    )


def _with_demand(buses: list[Bus], file: RawFile, notes: Notes) -> list[Bus]:
    position = {bus.number: index for index, bus in enumerate(buses)}

    def add(record: Record, load: complex = 0j, current: complex = 0j, shunt: complex = 0j) -> None:
        if (number := record.whole(0, "the bus number")) not in position:
            raise unknown_bus(number, record.place)
        bus = buses[position[number]]
        buses[position[number]] = replace(
            bus, load=bus.load + load, current=bus.current + current, shunt=bus.shunt + shunt
        )

    loads = [record for record in file.records("load") if record.is_on(2)]
    for record in loads:
        embedded = record.pair(14, "DGENP", "DGENQ") if file.version >= 34 and record.number(16, "DGENM", 0) else 0j
        add(record, record.pair(5, "PL", "QL") - embedded, record.pair(7, "IP", "IQ"), record.pair(9, "YP", "YQ"))
    for record in file.records("fixed shunt"):
        if record.is_on(2):
            add(record, shunt=record.pair(3, "GL", "BL"))
    status, initial = {30: (0, 7), 31: (0, 7), 35: (4, 11)}.get(file.version, (3, 9))
    switched = [record for record in file.records("switched shunt") if not status or record.is_on(status)]
    for record in switched:
        add(record, shunt=1j * record.number(initial, "BINIT", 0.0))
    if switched:
        notes.premises.append(f"{counted(len(switched), 'switched shunt')}: fixed at the file's setting, BINIT.")
    return buses


def _units(file: RawFile, base: float, buses: list[Bus], notes: Notes) -> list[Unit]:
    stored = {bus.number: abs(bus.voltage) for bus in buses} if any(bus.voltage.imag for bus in buses) else {}
    units, unset, remote, bound = [], [], [], []
    for record in file.records("generator"):
        unit = _unit(record, base, file.version)
        if unit.in_service and unit.active == (0, 0) and unit.power.real > 0:
            unit = replace(unit, active=(0.0, inf))
            unset.append(str(unit))
        if elsewhere := record.whole(7, "IREG", 0) not in (0, unit.bus):
            remote += [str(unit)] * unit.in_service
        if elsewhere or not unit.reactive[0] + 1e-2 < unit.power.imag < unit.reactive[1] - 1e-2:
            unit = replace(unit, setpoint=stored.get(unit.bus) or unit.setpoint)
        if unit.in_service and record.number(28 if file.version == 35 else 26, "WMOD", 0.0) > 1:
            bound.append(unit)
        units.append(unit)
    if bound:
        what = f"The power factor that a WMOD above 1 sets for unit {listed(map(str, bound), 20)}"
        notes.lack("power-factors", f"{what}; Q is free within QB and QT", bound[0].place)
    if unset:
        notes.premises.append(f"Units that generate with PT = PB = 0 have no upper limit: {listed(unset)}.")
    if remote:
        notes.left_out.append(f"Remote voltage control; these units hold their own bus's voltage: {listed(remote)}.")
    return units


def _unit(record: Record, base: float, version: int) -> Unit:
    def limit(index: int, name: str, default: float) -> float:
        value = record.number(index, name, default)
        return copysign(inf, value) if abs(value) >= _NO_LIMIT and str(abs(value)).startswith("9999") else value

    at = 9 if version == 35 else 8
    return Unit(
        record.whole(0, "the bus number"),
        identifier(record.text(1)),
        record.pair(2, "PG", "QG"),
        (limit(at + 9, "PB", -_NO_LIMIT), limit(at + 8, "PT", _NO_LIMIT)),
        (limit(5, "QB", -_NO_LIMIT), limit(4, "QT", _NO_LIMIT)),
        record.number(6, "VS", 1.0),
        max(record.number(at, "MBASE", base), 0.0) or base,
        record.is_on(at + 6),
        record.place,
        source_reactance=record.number(at + 2, "ZX", 1.0),
        source_resistance=record.number(at + 1, "ZR", 0.0),
        step_up=_step_up(record, at + 3),
    )


def _step_up(record: Record, at: int) -> StepUp:
    """As in PSS/E, GTAP counts only where there is an impedance."""
    if not (impedance := record.pair(at, "RT", "XT")):
        return StepUp()
    if not 0.2 < (ratio := record.number(at + 2, "GTAP", 1.0) or 1.0) < 5:
        raise record.error(at + 2, f"GTAP cannot be {ratio:g} p.u.", "the ratio of a step-up transformer is near 1")
    return StepUp(impedance, ratio)


def _line(record: Record, version: int) -> Branch:
    rating, at = (7, 19) if version >= 34 else (6, 9)
    return Branch(
        abs(record.whole(0, "I")),
        abs(record.whole(1, "J")),
        identifier(record.text(2)),
        complex(record.number(3, "R", 0.0), record.number(4, "X")),
        record.is_on(at + 4),
        record.place,
        charging=record.number(5, "B", 0.0),
        rating=max(record.number(rating, "the rating", 0.0), 0.0),
        shunts=(record.pair(at, "GI", "BI"), record.pair(at + 2, "GJ", "BJ")),
        emergency_rating=max(record.number(rating + 1, "the second rating", 0.0), 0.0),
    )


def _switch(record: Record) -> Branch:
    start, end = abs(record.whole(0, "I")), abs(record.whole(1, "J"))
    reactance, closed = record.number(3, "X", 1e-4), record.whole(16, "the status", 1, range(3)) != 0
    normal, emergency = (max(record.number(index, "the rating", 0.0), 0.0) for index in (4, 5))
    circuit = identifier(record.text(2))
    return Branch(start, end, circuit, 1j * reactance, closed, record.place, rating=normal, emergency_rating=emergency)


def _section_buses(file: RawFile) -> tuple[tuple[int, Location], ...]:
    return tuple(
        (record.whole(index, "the bus between two sections", 0), record.place)
        for record in file.records("multi-section line")
        for index in range(3 if file.version == 30 else 4, len(record.fields))
    )


def _devices(file: RawFile) -> tuple[Device, ...]:
    found = []
    for section in ("two-terminal DC", "VSC DC"):
        for head, *ends in file.sections[section]:
            if head.whole(1, "MDC", int(section == "VSC DC")):
                found.append(Device(f"{section} line", tuple(end.whole(0, "the bus") for end in ends), head.place))
    for head, *rest in file.sections["multi-terminal DC"]:
        if head.whole(4, "MDC", 0):
            converters = tuple(line.whole(0, "IB") for line in rest[: head.whole(1, "NCONV", 0)])
            found.append(Device("multi-terminal DC line", converters, head.place))
    for record in file.records("FACTS"):
        if record.whole(3, "MODE", 1):
            buses = tuple(filter(None, (record.whole(1, "I"), record.whole(2, "J", 0))))
            found.append(Device("FACTS device", buses, record.place))
    for record in file.records("induction machine"):
        if record.is_on(2):
            found.append(Device("induction machine", (record.whole(0, "I"),), record.place))
    return tuple(found)


def _note_controls(file: RawFile, notes: Notes) -> None:
    control, table = {34: (15, 22), 35: (15, 23)}.get(file.version, (6, 13))
    windings = [line for entry in file.sections["transformer"] if entry[0].whole(11, "STAT", 1) for line in entry[2:]]
    if moving := sum(line.number(control, "COD", 0.0) > 0 for line in windings):
        notes.left_out.append(f"The automatic control of {counted(moving, 'tap')}; ratios and shifts are the file's.")
    if corrected := [line for line in windings if line.number(table, "TAB", 0.0) > 0]:
        what = f"The impedance correction of {counted(len(corrected), 'winding')}"
        notes.lack("impedance-correction", what, corrected[0].place)
    if any(record.number(2, "PDES", 0.0) for record in file.records("area")):
        notes.left_out.append("The areas' interchange schedules.")
