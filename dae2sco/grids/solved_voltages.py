"""Infers the power of equipment that the records leave unclear from the power mismatch at the stored voltages."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dae2sco.grids.case import LOAD_BUS, Case, Notes
from dae2sco.grids.powerflow import Network
from dae2sco.grids.topology import Graph, in_service
from dae2sco.language.text import listed

_MISMATCH = 0.05  # p.u., allowed because files round their voltages
_TIE = 1e-3  # p.u.; rounded voltages cannot give the flow in a branch of less impedance


def _mismatches(case: Case, buses: Collection[int]) -> dict[int, complex] | None:
    """The power mismatch at `buses` in MVA, or None if the stored voltages do not solve the rest of the grid.

    Buses that are joined by very short branches count as one, and the first of them gets the whole mismatch.
    """
    network, node = Network(case), dict[int, int]()
    ties = Graph(branch for branch in case.branches if abs(branch.impedance) < _TIE)
    for bus in (*sorted(buses), *network.index):
        if bus not in node:
            node |= dict.fromkeys(ties.reached([bus]), bus)
    lack = defaultdict[int, complex](complex)
    for bus, short in zip(network.index, network.mismatch(network.stored).tolist(), strict=True):
        lack[node[bus]] += short
    elsewhere = [abs(short) for bus, short in lack.items() if bus not in buses]
    if not network.stored.imag.any() or (elsewhere and np.quantile(elsewhere, 0.95) > _MISMATCH):
        return None
    return {bus: lack[bus] * case.base for bus in buses}


def _terminals(case: Case) -> set[int]:
    return {bus for device in case.devices for bus in device.buses}


def with_devices_as_loads(case: Case, notes: Notes) -> Case:
    """DC lines and the like become the loads that balance their buses at the stored voltages, if those are solved."""
    if not case.devices:
        return case
    named = listed((f"{device.kind} on line {device.place.line}" for device in case.devices), 12)
    if (lack := _mismatches(case, _terminals(case))) is None:
        what = f"Equipment whose power the file's unsolved voltages do not show: {named}"
        notes.lack("unsolved-equipment", what, case.devices[0].place)
        return case
    notes.caveats.append(f"Fixed loads, at the power that the file's solved voltages imply, stand for: {named}.")
    return replace(case, buses=tuple(replace(bus, load=bus.load - lack.get(bus.number, 0)) for bus in case.buses))


def without_netted_units(case: Case, notes: Notes) -> Case:
    """PSS/E ignores a unit at a bus of type 1, and some other writers of RAW files count it."""
    given = defaultdict[int, complex](complex)
    running = [unit for unit in case.units if unit.in_service]
    at_load_buses = [unit for unit in running if case.kinds[unit.bus] == LOAD_BUS]
    if not case.named_units or len(at_load_buses) in (0, len(running)):
        return case
    for unit in at_load_buses:
        given[unit.bus] += unit.power
    lack = _mismatches(in_service(case, Notes()), {*given, *_terminals(case)})
    counted = {bus for bus, power in given.items() if lack and abs(lack[bus]) < abs(lack[bus] + power)}
    if kept := [str(unit) for unit in at_load_buses if unit.bus in counted]:
        notes.assumed.append(f"Units at a bus of type 1 count, as the stored voltages show: {listed(kept, 20)}.")
    if netted := [unit for unit in at_load_buses if unit.bus not in counted]:
        why = "the stored voltages balance without them" if lack else "the file's unsolved voltages do not show more"
        notes.caveats.append(
            f"Units at a bus of type 1 are left out, as in PSS/E, since {why}: {listed(map(str, netted), 20)}."
        )
    return replace(
        case, units=tuple(replace(unit, in_service=False) if unit in netted else unit for unit in case.units)
    )
