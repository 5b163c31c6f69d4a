"""The reference frame of the phasors, which rotates with one machine of each island."""

from dataclasses import replace

from dae2sco.grids.case import Case, Unit
from dae2sco.grids.powerflow import slack_buses
from dae2sco.grids.topology import islands


def references(case: Case) -> list[Unit]:
    """The machine with the most inertia in each island, of those that stay on line."""
    island, heaviest = islands(case), dict[int, Unit]()
    for unit in sorted(case.machines, key=lambda unit: (unit.lost, -case.machines[unit].inertia)):
        heaviest.setdefault(island[unit.bus], unit)
    return list(heaviest.values())


def internal_voltage(unit: Unit, voltage: complex, base: float) -> complex:
    """The phasor E at the rotor's angle. For a classical machine it is V + (r + j x'd) I."""
    if not unit.machine:
        return voltage
    if unit.machine.internal is not None:
        return unit.machine.internal * voltage / abs(voltage)
    return (
        voltage + complex(unit.machine.resistance, unit.machine.reactance) * (unit.power / base / voltage).conjugate()
    )


def turned(case: Case) -> Case:
    """The case with the angle of each island's reference machine, or else of its slack bus, at zero."""
    island, voltage = islands(case), case.voltages
    zero = {island[bus]: voltage[bus] for bus in slack_buses(case)}
    zero |= {island[unit.bus]: internal_voltage(unit, voltage[unit.bus], case.base) for unit in references(case)}
    turn = {number: abs(phasor) / phasor for number, phasor in zero.items()}
    return replace(
        case, buses=tuple(replace(bus, voltage=bus.voltage * turn[island[bus.number]]) for bus in case.buses)
    )
