"""The power flow of the case's own dispatch, by Newton's method in polar form.

W. F. Tinney and C. E. Hart, "Power flow solution by Newton's method", 1967.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dae2sco.grids.case import LOAD_BUS, SLACK_BUS, Case, Notes, Unit
from dae2sco.grids.topology import islands
from dae2sco.language.text import counted, listed

Phasors = NDArray[np.complex128]

_ITERATIONS = 30
_LOW_VOLTAGE = 0.7  # p.u.; a solution below it may be on the lower half of the nose curve
_STORED_DISTANCE = 0.03  # p.u.; a solution this far from the file's voltages gets a warning


class Network:
    """The case as arrays over its buses, per unit."""

    def __init__(self, case: Case) -> None:
        self.index = {bus.number: position for position, bus in enumerate(case.buses)}
        entries = [(bus.number, bus.number, bus.shunt / case.base) for bus in case.buses]
        for end in (end for branch in case.branches for end in branch.ends()):
            entries += [(end.bus, end.bus, end.own), (end.bus, end.other, end.mutual)]
        rows, columns = [self.index[i] for i, _, _ in entries], [self.index[j] for _, j, _ in entries]
        self.admittance = sparse.csr_array(([entry[2] for entry in entries], (rows, columns)), dtype=complex)
        self.stored = np.array([bus.voltage or 1 for bus in case.buses], complex)
        self.current = np.array([bus.current for bus in case.buses], complex) / case.base
        self.injected = -np.array([bus.load for bus in case.buses], complex) / case.base
        np.add.at(
            self.injected, [self.index[unit.bus] for unit in case.units], [u.power / case.base for u in case.units]
        )

    def mismatch(self, voltage: Phasors) -> Phasors:
        """The power mismatch: how much more each bus must inject to hold these voltages."""
        return np.asarray(voltage * np.conj(self.admittance @ voltage) + self.current * abs(voltage) - self.injected)

    def newton(self, voltage: Phasors, angles: list[int], magnitudes: list[int]) -> Phasors | None:
        """Solves P at the buses in `angles` for their angles, and Q at those in `magnitudes` for their magnitudes."""
        floor = 1e-13 * max(abs(self.admittance).max(), 100.0)
        for _ in range(_ITERATIONS):
            lack = self.mismatch(voltage)
            residual = np.concatenate([lack.real[angles], lack.imag[magnitudes]])
            if not residual.size:
                return voltage
            try:
                step = splu(self._jacobian(voltage, angles, magnitudes)).solve(-residual)
            except RuntimeError:
                return None
            angle, size = np.angle(voltage), abs(voltage)
            angle[angles] += step[: len(angles)]
            size[magnitudes] += step[len(angles) :]
            if not np.all((size > 0.05) & (size < 20)):
                return None
            voltage = size * np.exp(1j * angle)
            if abs(residual).max() < floor:
                return voltage
        return None

    def _jacobian(self, voltage: Phasors, angles: list[int], magnitudes: list[int]) -> sparse.csc_array:
        diagonal, flow, direction = sparse.diags_array, self.admittance @ voltage, voltage / abs(voltage)
        by_angle = 1j * diagonal(voltage) @ (diagonal(flow) - self.admittance @ diagonal(voltage)).conj()
        by_magnitude = diagonal(voltage) @ (self.admittance @ diagonal(direction)).conj()
        by_magnitude += diagonal(flow.conj() * direction + self.current)
        whole = sparse.block_array(
            [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr"
        )
        chosen = angles + [len(voltage) + position for position in magnitudes]
        return whole[chosen][:, chosen].tocsc()


def slack_buses(case: Case) -> list[int]:
    """In each island, the first slack bus that has a unit, or else the bus of the largest unit."""
    island, best = islands(case), dict[int, int]()
    for unit in sorted(case.units, key=lambda unit: (case.kinds[unit.bus] != SLACK_BUS, -unit.power.real)):
        best.setdefault(island[unit.bus], unit.bus)
    return list(best.values())


def solved(case: Case, notes: Notes) -> Case:
    """The case with the voltages and outputs of its power flow. Reactive limits are not enforced."""
    network, slack, kinds = Network(case), slack_buses(case), case.kinds
    if chosen := [str(bus) for bus in slack if kinds[bus] != SLACK_BUS]:
        notes.assumed.append(f"With no unit at a slack bus, bus {listed(chosen)} balances the file's dispatch.")
    held = {unit.bus: unit.setpoint for unit in case.units if kinds[unit.bus] != LOAD_BUS or unit.bus in slack}
    angles = [position for bus, position in network.index.items() if bus not in slack]
    magnitudes = [position for bus, position in network.index.items() if bus not in held]
    solutions = []
    for start in (network.stored.copy(), np.ones_like(network.stored)):
        for bus, setpoint in held.items():
            if setpoint > 0:
                start[network.index[bus]] *= setpoint / abs(start[network.index[bus]])
        if (voltage := network.newton(start, angles, magnitudes)) is not None:
            solutions.append(voltage)
            if abs(voltage).min() > _LOW_VOLTAGE:
                break
    if not solutions:
        notes.warnings.append(
            "The power flow of the file's dispatch does not converge. The guesses are the file's stored values,"
            " and are no operating point."
        )
        return replace(case, buses=tuple(replace(bus, voltage=bus.voltage or 1) for bus in case.buses))
    voltage = max(solutions, key=lambda solution: abs(solution).min())
    _warn_if_implausible(case, network, voltage, notes)
    lack = network.mismatch(voltage) * case.base
    taken = {
        bus: complex(lack[network.index[bus]].real * (bus in slack), lack[network.index[bus]].imag) for bus in held
    }
    if abs(moved := sum(power.real for power in taken.values())) > 0.005 * case.base:
        where = counted(len(slack), "slack bus", "slack buses") if len(slack) > 1 else f"bus {slack[0]}"
        notes.assumed.append(f"The file's dispatch is balanced by {moved:+.1f} MW at {where}.")
    buses = tuple(replace(bus, voltage=complex(value)) for bus, value in zip(case.buses, voltage, strict=True))
    return replace(case, buses=buses, units=_shared(case.units, taken))


def _warn_if_implausible(case: Case, network: Network, voltage: Phasors, notes: Notes) -> None:
    """Warns of a collapsed solution, and of one far from the file's, which suggests a misread grid."""
    if (lowest := abs(voltage).min()) <= _LOW_VOLTAGE:
        bus = case.buses[abs(voltage).argmin()].number
        notes.warnings.append(f"The power flow has only {lowest:.2f} p.u. at bus {bus}: check the case.")
    if not network.stored.imag.any():
        return
    island, ratio = islands(case), voltage / network.stored
    turn = {island[bus]: np.exp(1j * np.angle(ratio[network.index[bus]])) for bus in slack_buses(case)}
    ratio /= np.array([turn[island[bus.number]] for bus in case.buses])
    worst = abs(ratio - 1).argmax()
    if abs(ratio[worst] - 1) > _STORED_DISTANCE:
        notes.warnings.append(
            f"The power flow differs from the file's stored voltages, by {abs(ratio[worst]) - 1:+.1%} and"
            f" {np.angle(ratio[worst], deg=True):+.1f}° at bus {case.buses[worst].number}. The file was not saved"
            " solved, or relies on something that is left out."
        )


def _shared(units: tuple[Unit, ...], taken: dict[int, complex]) -> tuple[Unit, ...]:
    """Shares the extra power that each bus must inject among its units, in proportion to their MVA base."""
    total: dict[int, float] = defaultdict(float)
    for unit in units:
        total[unit.bus] += unit.base
    return tuple(
        replace(unit, power=unit.power + taken.get(unit.bus, 0) * unit.base / total[unit.bus]) for unit in units
    )
