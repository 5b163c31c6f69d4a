"""Cuts a PSS/E RAW file into its header and the entries of each section."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import SLACK_BUS, Notes, identifier
from dae2sco.grids.records import Record, record

# The sections in order, with the first and last versions that have them there.
_SECTIONS = (
    ("bus", 30, 35),
    ("load", 30, 35),
    ("fixed shunt", 31, 35),
    ("generator", 30, 35),
    ("branch", 30, 35),
    ("system switching device", 34, 35),
    ("transformer", 30, 35),
    ("area", 30, 35),
    ("two-terminal DC", 30, 35),
    ("VSC DC", 30, 35),
    ("switched shunt", 30, 30),
    ("impedance correction", 30, 35),
    ("multi-terminal DC", 30, 35),
    ("multi-section line", 30, 35),
    ("zone", 30, 35),
    ("inter-area transfer", 30, 35),
    ("owner", 30, 35),
    ("FACTS", 30, 35),
    ("switched shunt", 31, 35),
    ("GNE", 32, 35),
    ("induction machine", 33, 35),
    ("substation", 34, 35),
)
# The equipment that is named by its buses and an identifier, with the number of those buses.
_NAMING_BUSES = dict.fromkeys(("load", "fixed shunt", "switched shunt", "induction machine"), 1)
_NAMING_BUSES |= {"branch": 2, "system switching device": 2, "transformer": 3}
_ENDED = re.compile(r"end of (bus|load|fixed shunt|generator|branch|transformer|switched shunt|zone) data", re.I)

Entry = list[Record]


@dataclass(frozen=True)
class RawFile:
    header: Record
    version: int
    sections: dict[str, list[Entry]]

    def records(self, section: str) -> list[Record]:
        return [entry[0] for entry in self.sections[section]]


def split(path: str, text: str, notes: Notes) -> RawFile:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("@!")]
    first = next((index for index, (_, line) in enumerate(lines) if line.strip()), 0)
    body = [(number, line) for number, line in lines[first + 3 :] if line.strip()[:1] not in ("", "!")]
    if not body:
        raise InputError("the file has no bus data", Location(path), "a RAW file has three header lines, then buses")
    header = record(path, *lines[first])
    changes = header.whole(0, "IC, the first field of a RAW file,", 0, range(2))
    version = _version(header, (record(path, *line) for line in body), notes)
    records = (found for line in body if (found := record(path, *line)).fields)
    if version >= 34 and re.match(r"\s*([A-Za-z]|0\b)", body[0][1]):
        next((found for found in records if found.fields[0] == "0"), None)  # past the solver's settings
    last = Location(path, body[-1][0], 1, body[-1][1])
    file = RawFile(header, version, _sections(records, version, last, notes))
    _refuse_duplicates(file)
    if changes:
        slack = any(bus.whole(3, "the bus type", 1) == SLACK_BUS for bus in file.records("bus"))
        if not (slack and file.sections["generator"] and (file.sections["branch"] or file.sections["transformer"])):
            raise header.error(0, "this file holds changes to another case (IC = 1)", "save the whole case as RAW")
        notes.warnings.append(
            "IC = 1 marks changes to another case, but with its slack bus, units and branches this is read as whole."
        )
    return file


def _refuse_duplicates(file: RawFile) -> None:
    """Refuses two records with the same buses and identifier: they could be a mistake, or two pieces of equipment."""
    for section, count in _NAMING_BUSES.items():
        earlier: dict[tuple[tuple[int, ...], str], Record] = {}
        for found in file.records(section):
            buses = [number for index in range(count) if (number := abs(found.whole(index, "the bus number", 0)))]
            named = section != "switched shunt" or file.version >= 35
            name = identifier(found.text(count)) if named else ""
            if (first := earlier.setdefault((tuple(sorted(buses)), name), found)) is not found:
                where = f"{'at bus' if count == 1 else 'between buses'} {' and '.join(map(str, buses))}"
                cause = f"{f'{section} {name}'.strip()} {where} is already on line {first.line}"
                raise InputError(cause, found.place, "remove one of them" + ", or give it its own identifier" * named)


def _version(header: Record, body: Iterator[Record], notes: Notes) -> int:
    version = header.whole(2, "the version", 0)
    if not version:
        named = re.search(r"PSS\S{0,4}E[- ]*([0-9]{2})\b", header.comment or "", re.IGNORECASE)
        width = next((len(bus.fields) for bus in body if any(bus.fields)), 0)
        version = int(named[1]) if named else {9: 32, 13: 33}.get(width, 30)
        notes.assumed.append(f"The header has no version field; the file was read as RAW {version}.")
    if not 30 <= version <= 35:
        raise header.error(2, f"RAW version {version} is not supported", "save the case as RAW 30 to 35")
    return version


def _sections(records: Iterator[Record], version: int, last: Location, notes: Notes) -> dict[str, list[Entry]]:
    sections: dict[str, list[Entry]] = defaultdict(list)
    names = [name for name, since, until in _SECTIONS if since <= version <= until]
    for position, name in enumerate(names):
        for first in (found for found in records if any(found.fields)):
            if first.fields[0].upper() == "Q":
                return sections
            if first.fields[0] == "0" and (name != "impedance correction" or len(first.fields) == 1):
                _check_end(first, name, version)
                break
            if name == "GNE":
                notes.lack("gne-devices", "The GNE devices, and the data that follow them", first.place)
                return sections
            if name == "substation":
                notes.idle.append("The nodes and breakers within substations; the buses and branches are read.")
                return sections
            sections[name].append(_entry(name, first, records))
        else:
            if sections[name] or position <= names.index("transformer"):
                hint = "it may be cut short; each section ends with a line that holds 0"
                raise InputError(f"the file ends inside the {name} data", last, hint)
            if position <= names.index("switched shunt"):
                notes.lack("missing-sections", f"The {name} data and later ones: the file ends with no Q", last)
            break
    return sections


def _check_end(end: Record, name: str, version: int) -> None:
    """The comment on a section's last line shows whether the sections are those of the stated version."""
    if (said := _ENDED.search(end.comment or "")) and said[1].lower() != name:
        cause = f"this line ends the {said[1].lower()} data, but RAW {version} has its {name} data here"
        raise InputError(cause, end.place, "check the version in the first line, and that no section is missing")


def _entry(name: str, first: Record, records: Iterator[Record]) -> Entry:
    more = 0
    if name == "transformer":
        more = 4 if first.whole(2, "K", 0) else 3
    elif name in ("two-terminal DC", "VSC DC"):
        more = 2
    elif name == "multi-terminal DC":
        more = sum(first.whole(n, count, 0, range(1000)) for n, count in enumerate(("NCONV", "NDCBS", "NDCLN"), 1))
    rest = [following for _, following in zip(range(more), records, strict=False)]
    if len(rest) < more or any(line.fields == ("0",) and line.comment for line in rest):
        raise InputError(f"this {name} record needs {more + 1} lines", first.place, "add those that it lacks")
    return [first, *rest]
