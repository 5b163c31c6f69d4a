"""The records of a PSS/E .dyr file, each with its unit."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import Case, Notes, identifier
from dae2sco.grids.devices.library import Instance, Library
from dae2sco.grids.records import Record, record
from dae2sco.language.text import listed

_RECORD = re.compile(r"""[\s,]*-?[0-9]+[\s,]*(?P<quote>['"]?) *(?P<model>[A-Za-z]\w*) *(?P=quote)(?=[\s,]*['"\w])""")
_Field = tuple[Record, int]
_Key = tuple[int, str]  # a unit's bus and identifier


def read_dyr(path: str, text: str, case: Case, library: Library, notes: Notes) -> dict[int, list[Instance]]:
    """The devices of each unit that has any, by the unit's position in the case."""
    devices, unknown = defaultdict[_Key, list[Instance]](list), list[tuple[str, str, str, Location]]()
    for fields in _entries(path, text, library):
        words, place = [line.text(index).upper() for line, index in fields], fields[0][0].place
        if len(words) < 2 or not re.search("[A-Z]", words[1]) or re.fullmatch(r"[-+.0-9E]+", words[1]):
            raise InputError("this record names no model", place, "a record is BUS 'MODEL' ID, its constants and /")
        if any(len(word) > 3 and library.device(word) for word in words[2 + 2 * words[1].startswith("USR") :]):
            raise InputError("this record runs into the next", place, "end it with /")
        if not library.device(words[1]):
            model = words[3] if words[1].startswith("USR") and len(words) > 3 else words[1]
            unknown.append((model[:20], words[0][:20].lstrip("-"), identifier("".join(words[2:3])), place))
            continue
        instance = _instance(fields, words[1], library, place)
        key = abs(fields[0][0].whole(fields[0][1], "the bus number")), identifier(words[2])
        for other in devices[key]:
            if set(other.diagram.signals) & set(instance.diagram.signals):
                what = "a machine" if "Te" in other.diagram.signals else f"its {other.diagram.name}"
                cause = f"unit {key[1]} at bus {key[0]} already has {what} on line {other.place.line}"
                raise InputError(cause, place, "remove one of them")
        devices[key].append(instance)
    positions = _positions(case, list(devices), notes)
    if unmatched := [(key[0], each) for key in devices if key not in positions for each in devices[key]]:
        named = listed((f"{each.diagram.name} on line {each.place.line} (bus {bus})" for bus, each in unmatched), 20)
        what = f"Records for which the case has no unit of that bus and identifier: {named}"
        notes.lack("unmatched-records", what, unmatched[0][1].place)
    for model, bus, name, place in unknown:
        if (position := positions.get((int(bus), name)) if bus.isdecimal() else None) is None:
            notes.lack_model(model, bus, place, kind="at")
        elif case.units[position].in_service:
            notes.lack_model(model, str(case.units[position]), place)
    return {positions[key]: each for key, each in devices.items() if key in positions}


def _instance(fields: list[_Field], model: str, library: Library, place: Location) -> Instance:
    diagram = library.device(model)
    assert diagram
    names = diagram.given("const")
    if len(fields) != len(names) + 3:
        cause = f"a {model} has {len(names)} constants, but this record has {max(len(fields) - 3, 0)}"
        raise InputError(cause, place, "check its constants and its closing /")
    constants = {
        name: 0.0 if name in diagram.identifiers else line.number(index, f"constant {number}")
        for number, (name, (line, index)) in enumerate(zip(names, fields[3:], strict=True), 1)
    }
    return Instance(diagram, constants, place)


def _entries(path: str, text: str, library: Library) -> Iterator[list[_Field]]:
    """The fields of each record, which runs over any number of lines to a slash."""
    fields: list[_Field] = []
    for number, source in enumerate(text.split("\n"), 1):
        if source.lstrip().startswith("#"):
            continue
        line = record(path, number, source)
        fields += [(line, index) for index, field in enumerate(line.fields) if field]
        if line.comment is not None and fields:
            _refuse_record_in_comment(line, library)
            yield fields
            fields = []
    if fields and [line.text(index).upper() for line, index in fields] not in (["Q"], ["0"], ["END"]):
        raise InputError("this record has no closing /", fields[0][0].place, "add it; the file may be cut short")


def _refuse_record_in_comment(line: Record, library: Library) -> None:
    """What follows a record's slash is a comment, so it is unclear whether a record there is meant to count."""
    comment = line.comment or ""
    if (start := _RECORD.match(comment)) and (start["quote"] or library.device(start["model"].upper())):
        column = len(line.source) - len(comment.lstrip()) + 1
        place = Location(line.path, line.line, column, line.source, len(start[0].strip()))
        hint = "move it to a line of its own, or put ! before it to keep it as a comment"
        raise InputError("a second record follows the closing / on this line, where it is a comment", place, hint)


def _positions(case: Case, keys: list[_Key], notes: Notes) -> dict[_Key, int]:
    """The position of each unit. If the case has no identifiers, a bus's records go to its units in order."""
    positions = {(unit.bus, unit.name): position for position, unit in enumerate(case.units)}
    if not case.named_units:
        names, counts = defaultdict(list), Counter(unit.bus for unit in case.units)
        for bus, name in keys:
            names[bus].append(name)
        unnamed = [bus for bus in names if any((bus, name) not in positions for name in names[bus])]
        for bus in (ordered := [bus for bus in unnamed if len(names[bus]) == counts[bus]]):
            positions |= {(bus, name): positions[bus, str(n)] for n, name in enumerate(names[bus], 1)}
        if several := [str(bus) for bus in names if counts[bus] > 1 or bus in ordered]:
            notes.assumed.append(
                f"The case names no units. At bus {listed(several)}, identifier n is the bus's nth unit,"
                " or else the records are in the units' order."
            )
    return positions
