"""The disturbances that the user names, checked against the grid."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from dae2sco.errors import InputError
from dae2sco.grids.case import Branch, Case, Notes, identifier
from dae2sco.grids.topology import Graph, islands
from dae2sco.language.text import MINUS_SIGNS, counted, listed

_FORM = re.compile(r"([0-9]{1,15})(?:\s*:\s*([0-9]{1,15})\s*-\s*([0-9]{1,15})(?:\s*:(.+))?)?")


@dataclass(frozen=True)
class Fault:
    """A bolted three-phase fault at a bus, and the branch that is opened to clear it."""

    bus: int
    opened: Branch | None = None


def chosen_faults(case: Case, named: Iterable[str], every: bool, notes: Notes) -> list[Fault]:
    graph = Graph(case.branches)
    faults = [_named(text, case, graph, notes) for text in named]
    return list(dict.fromkeys(faults + (_every(case, graph, notes) if every else [])))


def _named(text: str, case: Case, graph: Graph, notes: Notes) -> Fault:
    option = f"--fault {text[:60]}"
    if not (parts := _FORM.fullmatch(text.strip().translate(MINUS_SIGNS))):
        raise InputError(f"cannot read {option}", hint="write BUS, BUS:FROM-TO or BUS:FROM-TO:CIRCUIT, such as 7:5-7")
    bus, *ends = (int(part) for part in parts.groups()[:3] if part)
    for number in (bus, *ends):
        if number not in case.kinds:
            hint = f"the buses in service are {listed(map(str, sorted(case.kinds)), 12)}"
            raise InputError(f"{option}: there is no bus {number} in service", hint=hint)
    if not ends:
        return Fault(bus)
    branch = _branch(
        option, ends, parts[4], graph, notes, f"open another branch, or clear the fault with none: --fault {bus}"
    )
    if bus not in ends:
        notes.warnings.append(f"{option} opens a branch that does not touch bus {bus}.")
    return Fault(bus, branch)


def chosen_openings(case: Case, named: Iterable[str], notes: Notes) -> list[Branch]:
    """Branches that open with no fault."""
    graph, branches = Graph(case.branches), []
    for text in named:
        option = f"--trip {text[:60]}"
        if not ((parts := _FORM.fullmatch("0:" + text.strip().translate(MINUS_SIGNS))) and parts[2]):
            raise InputError(f"cannot read {option}", hint="write FROM-TO or FROM-TO:CIRCUIT, such as 5-7")
        branches.append(_branch(option, [int(parts[2]), int(parts[3])], parts[4], graph, notes, "open another branch"))
    return list(dict.fromkeys(branches))


def note_sections(case: Case, opened: Iterable[Branch], notes: Notes) -> None:
    """The sections of a multi-section line open together in the grid, and one at a time in the model."""
    section_buses = dict(case.section_buses)
    if found := {
        branch: section_buses[bus] for branch in opened for bus in (branch.start, branch.end) if bus in section_buses
    }:
        named = listed((f"{branch.start}-{branch.end}" for branch in found), 20)
        what = f"The other sections of a multi-section line, which should open together with {named}"
        notes.lack("multi-section-lines", what, next(iter(found.values())))


def with_losses(case: Case, named: Iterable[str], notes: Notes) -> Case:
    """The case with these units marked as lost, each in a disturbance of its own."""
    known, island, lost = {str(unit): unit for unit in case.units if unit.devices}, islands(case), set()
    for text in named:
        bus, _, name = re.sub("[:_]", "_", text.strip()).partition("_")
        if not (unit := known.get(f"{bus}_{identifier(name)}".removesuffix("_1"))):
            hint = (
                f"choose from {listed(known, 12)}"
                if known
                else "it needs detailed machines, whose governors take up the loss"
            )
            raise InputError(f"--lose {text[:60]}: there is no such unit with its own models", hint=hint)
        if not name and (others := [str(each) for each in case.units if each.bus == unit.bus and each is not unit]):
            notes.assumed.append(f"--lose {unit} takes unit 1 of that bus, and leaves {listed(others)} on line.")
        lost.add(str(unit))
        if not any(str(each) not in lost and island[each.bus] == island[unit.bus] for each in case.machines):
            cause = f"--lose {text[:60]}: each island needs one machine that no --lose names, as its angle reference"
            raise InputError(cause, hint="study this loss in a separate import")
    return replace(case, units=tuple(replace(unit, lost=str(unit) in lost) for unit in case.units))


def _branch(option: str, ends: list[int], named: str | None, graph: Graph, notes: Notes, remedy: str) -> Branch:
    parallel = {branch.circuit: branch for other, branch in graph.links[ends[0]] if other == ends[1]}
    if not parallel:
        neighbours = listed(map(str, sorted({other for other, _ in graph.links[ends[0]]})), 12)
        cause = f"{option}: no branch in service joins buses {ends[0]} and {ends[1]}"
        raise InputError(cause, hint=f"bus {ends[0]} is joined to {neighbours or 'none'}")
    circuit = "_".join(map(identifier, named.split("_"))) if named else next(iter(parallel))
    if circuit not in parallel:
        raise InputError(f"{option}: there is no circuit {circuit} in service", hint=f"choose from {listed(parallel)}")
    if not named and len(parallel) > 1:
        notes.assumed.append(f"{option} opens circuit {circuit} of {listed(parallel)}; add :CIRCUIT for another.")
    if cut := _cut_off(graph, parallel[circuit]):
        cause = f"{option} splits the grid: opening {ends[0]}-{ends[1]} cuts off bus {listed(map(str, sorted(cut)))}"
        raise InputError(cause, hint=remedy)
    return parallel[circuit]


def _cut_off(graph: Graph, branch: Branch) -> set[int]:
    """The smaller of the two parts that opening a branch leaves; empty if the grid holds together."""
    side = graph.reached([branch.start], branch)
    return set() if branch.end in side else min(side, graph.reached([branch.end], branch), key=len)


def _every(case: Case, graph: Graph, notes: Notes) -> list[Fault]:
    """A fault at each end of each branch, cleared by opening it."""
    stars, bridges = {bus.number for bus in case.buses if bus.star}, graph.bridges()
    branches = [branch for branch in case.branches if branch.end not in stars]
    if stars:
        notes.caveats.append("Faults that open a three-winding transformer are left out.")
    if splitting := [f"{branch.start}-{branch.end}" for branch in branches if branch in bridges]:
        count = counted(len(splitting), "branch", "branches")
        notes.caveats.append(f"Faults on {count} whose opening splits the grid are left out: {listed(splitting, 30)}.")
    faults = [Fault(bus, branch) for branch in branches if branch not in bridges for bus in (branch.start, branch.end)]
    if not faults:
        raise InputError("--all-faults finds none: opening any branch splits this grid", hint="use --fault BUS")
    return faults
