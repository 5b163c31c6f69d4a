"""What is connected to what: the part of a case that is in service, its islands, and its bridges."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

from dae2sco.errors import InputError, Location
from dae2sco.grids.case import ISOLATED_BUS, Branch, Case, Notes
from dae2sco.language.text import counted, listed

Link = tuple[int, Branch]  # a neighbouring bus, and the branch that leads to it
_TIE_REACTANCE = 1e-4


class Graph:
    def __init__(self, branches: Iterable[Branch]) -> None:
        self.links: dict[int, list[Link]] = defaultdict(list)
        for branch in branches:
            self.links[branch.start].append((branch.end, branch))
            self.links[branch.end].append((branch.start, branch))

    def tree(self, starts: Iterable[int], without: Branch | int | None = None) -> dict[int, Link]:
        """A breadth-first search from `starts`, with a branch or a bus taken away.

        For each other bus that is reached, in order, it gives the bus and the branch from which it was reached.
        """
        barred = without if isinstance(without, int) else None
        queue, parent = [bus for bus in starts if bus != barred], dict[int, Link]()
        roots = {barred, *queue}
        for bus in queue:
            for other, branch in self.links[bus]:
                if other not in parent and other not in roots and branch is not without:
                    parent[other] = bus, branch
                    queue.append(other)
        return parent

    def reached(self, starts: Collection[int], without: Branch | int | None = None) -> set[int]:
        return {*(bus for bus in starts if bus != without), *self.tree(starts, without)}

    def bridges(self) -> set[Branch]:
        """The branches that lie on no loop: those of a spanning forest that no other branch closes a loop over."""
        parent: dict[int, Link] = {}
        for root in list(self.links):
            if root not in parent:
                parent |= self.tree([root])
        order = {bus: position for position, bus in enumerate(parent)}
        forest = {branch for _, branch in parent.values()}
        bridges = set(forest)
        for chord in {branch for links in self.links.values() for _, branch in links} - forest:
            ends = [chord.start, chord.end]
            while ends[0] != ends[1]:
                ends.sort(key=lambda bus: order.get(bus, -1))
                ends[1], branch = parent[ends[1]]
                bridges.discard(branch)
        return bridges


def islands(case: Case) -> dict[int, int]:
    """The island of each bus, counted from 1."""
    graph, island, count = Graph(case.branches), dict[int, int](), 0
    for bus in case.buses:
        if bus.number not in island:
            count += 1
            island |= dict.fromkeys(sorted(graph.reached([bus.number])), count)
    return island


def in_service(case: Case, notes: Notes) -> Case:
    """The equipment that is switched on and joined to a machine, or to any unit if there are no machines."""
    live = {bus.number for bus in case.buses if bus.kind != ISOLATED_BUS}
    units = [unit for unit in case.units if unit.in_service and unit.bus in live]
    branches = [branch for branch in case.branches if branch.in_service and {branch.start, branch.end} <= live]
    off = (
        (len(case.buses) - len(live), "bus", "buses"),
        (len(case.branches) - len(branches), "branch", "branches"),
        (len(case.units) - len(units), "unit", "units"),
    )
    if any(count for count, _, _ in off):
        notes.idle.append(f"Out of service: {', '.join(counted(*item) for item in off if item[0])}.")
    if not units:
        raise InputError("the case has no unit in service", Location(case.path), "check the units' status")
    machines = [unit for unit in units if unit.machine]
    fed = Graph(branches).reached([unit.bus for unit in machines or units])
    if dead := [bus for bus in case.buses if bus.number in live and bus.number not in fed]:
        load = sum((bus.load + bus.current + bus.shunt).real for bus in dead)
        notes.caveats.append(
            f"No {'machine' if machines else 'unit'} is joined to bus {listed(str(bus.number) for bus in dead)}."
            f" That part is left out, with {load:g} MW of load and"
            f" {counted(sum(unit.bus not in fed for unit in units), 'unit')}."
        )
    return replace(
        case,
        buses=tuple(bus for bus in case.buses if bus.number in fed),
        branches=_distinct([branch for branch in branches if branch.start in fed], notes),
        units=tuple(unit for unit in units if unit.bus in fed),
    )


def _distinct(branches: list[Branch], notes: Notes) -> tuple[Branch, ...]:
    """Gives a small reactance to branches with no impedance, and distinct circuit names to parallel branches."""
    result, seen, ties, renamed = [], Counter[tuple[frozenset[int], str]](), [], []
    for branch in branches:
        seen[key := (frozenset((branch.start, branch.end)), branch.circuit)] += 1
        if seen[key] > 1:
            branch = replace(branch, circuit=f"{branch.circuit}_{seen[key]}")
            renamed.append(f"{branch.start}-{branch.end}:{branch.circuit}")
        if abs(branch.impedance) < 1e-12:
            branch = replace(branch, impedance=1j * _TIE_REACTANCE)
            ties.append(f"{branch.start}-{branch.end}")
        result.append(branch)
    if ties:
        notes.premises.append(f"Branches of no impedance have x = {_TIE_REACTANCE:g} p.u.: {listed(ties)}.")
    if renamed:
        notes.assumed.append(f"Parallel branches with one identifier are separate circuits: {listed(renamed)}.")
    return tuple(result)
