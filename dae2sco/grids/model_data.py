"""The sets and values of a study, under the names that the model template gives them.

Weights that must add up to one, such as those of the centre of inertia, are never stored here, since they would be
rounded. The model's text computes them exactly from the data.
"""

import cmath
import json
from collections.abc import Callable, Iterable
from math import inf, pi
from typing import Any, TypeVar

from dae2sco.grids.case import Bus, Case, Cost, End, Unit, member
from dae2sco.grids.frame import internal_voltage, references, turned
from dae2sco.grids.operating_limits import LimitsAfter, voltage_limits
from dae2sco.grids.powerflow import slack_buses
from dae2sco.grids.study import Study
from dae2sco.grids.topology import Graph, islands

Data = dict[str, Any]
Item = TypeVar("Item")


def study_data(study: Study) -> Data:
    case = turned(study.case)
    data = _buses(case, study.choices.lossless) | _ends(case, study.choices.lossless) | _units(case)
    if study.machines:
        data |= _machines(case, study.choices.damping is None) | _faults(study)
        data |= _limits_after(case, study.choices.limits_after)
        if study.devices:
            data |= _sources(case) | _step_ups(case) | study.devices.data
        else:
            data |= _impedances(case)
    else:
        data["Slack"] = slack_buses(case)
    return data | _costs(case, "p", lambda unit: unit.cost) | _costs(case, "q", lambda unit: unit.reactive_cost)


def as_json(data: Data) -> str:
    """One name a line."""
    lines = (f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _columns(items: Iterable[Item], key: Callable[[Item], object], **columns: Callable[[Item], float]) -> Data:
    keyed = [(str(key(item)), item) for item in items]
    return {name: {label: column(item) + 0 for label, item in keyed} for name, column in columns.items()}


def _angles(case: Case) -> dict[int, float]:
    """The bus angles, unwrapped along the branches, since those of a wide grid pass ±180°."""
    voltage, angle = case.voltages, {unit.bus: cmath.phase(case.voltages[unit.bus]) for unit in references(case)}
    for bus, (parent, _) in Graph(case.branches).tree(angle).items():
        angle[bus] = angle[parent] + cmath.phase(voltage[bus] / voltage[parent])
    return angle


def _buses(case: Case, polar: bool) -> Data:
    data: Data = {"Bus": [bus.number for bus in case.buses]}
    columns: dict[str, Callable[[Bus], float]] = {
        "pd": lambda bus: bus.load.real,
        "qd": lambda bus: bus.load.imag,
        "gs": lambda bus: bus.shunt.real,
        "bs": lambda bus: bus.shunt.imag,
        "vmin": lambda bus: voltage_limits(bus)[0],
        "vmax": lambda bus: voltage_limits(bus)[1],
    }
    if any(bus.current for bus in case.buses):
        columns |= {"ip": lambda bus: bus.current.real, "iq": lambda bus: bus.current.imag}
    if polar:
        angle = _angles(case)
        columns |= {"v0": lambda bus: abs(bus.voltage), "theta0": lambda bus: angle[bus.number]}
    else:
        columns |= {"vr0": lambda bus: bus.voltage.real, "vi0": lambda bus: round(bus.voltage.imag, 15)}
    return data | _columns(case.buses, lambda bus: bus.number, **columns)


def _end_members(ends: Iterable[End]) -> list[list[int | str]]:
    return [[end.bus, end.other, member(end.branch.circuit)] for end in ends]


def _end_key(end: End) -> str:
    return f"{end.bus},{end.other},{end.branch.circuit}"


def _ends(case: Case, lossless: bool) -> Data:
    ends = [end for branch in case.branches for end in branch.ends()]
    data = {"End": _end_members(ends)} | _columns(ends, _end_key, b_own=lambda end: end.own.imag)
    if lossless:
        data |= _columns(ends, _end_key, b_far=lambda end: 1 / (end.branch.impedance.imag * end.branch.tap))
        data |= _columns(ends, _end_key, shift=lambda end: end.shift)
    else:
        data |= _columns(ends, _end_key, g_own=lambda end: end.own.real, g_far=lambda end: end.mutual.real)
        data |= _columns(ends, _end_key, b_far=lambda end: end.mutual.imag)
    if rated := [end for end in ends if end.branch.rating]:
        data |= {"Rated": _end_members(rated)} | _columns(rated, _end_key, rating=lambda end: end.branch.rating)
    if any(end.branch.rated_by_current and (end.branch.rating or end.branch.emergency_rating) for end in ends):
        data["ByCurrent"] = _end_members(end for end in ends if end.branch.rated_by_current)
    if limited := [end for end in ends if end.lead <= pi / 2]:
        data |= {"Angled": _end_members(limited)} | _columns(limited, _end_key, lead=lambda end: max(end.lead, -pi))
    return data


def _limits_after(case: Case, limits: LimitsAfter) -> Data:
    if limits is LimitsAfter.none:
        return {}
    data = _columns(
        case.buses,
        lambda bus: bus.number,
        vmin_after=lambda bus: max(limits.voltages(bus)[0], 0.0),
        vmax_after=lambda bus: limits.voltages(bus)[1],
    )
    if rated := [end for branch in case.branches if limits.rating(branch) for end in branch.ends()]:
        data["RatedAfter"] = _end_members(rated)
        data |= _columns(rated, _end_key, rating_after=lambda end: limits.rating(end.branch))
    return data


def _members(units: Iterable[Unit]) -> list[int | str]:
    return [member(str(unit)) for unit in units]


def _units(case: Case) -> Data:
    data = {"Unit": _members(case.units)} | _columns(
        case.units,
        str,
        bus=lambda unit: unit.bus,
        pmin=lambda unit: unit.active[0],
        pmax=lambda unit: unit.active[1],
        qmin=lambda unit: unit.reactive[0],
        qmax=lambda unit: unit.reactive[1],
        p0=lambda unit: unit.power.real,
        q0=lambda unit: unit.power.imag,
    )
    if ratios := {str(unit): unit.ratio for unit in case.units if unit.ratio is not None}:
        data |= {"Flexible": list(map(member, ratios)), "q_over_p": ratios}
    return data


def _machines(case: Case, own_damping: bool) -> Data:
    machines, voltage, angle, island = case.machines, case.voltages, _angles(case), islands(case)
    internal = {unit: internal_voltage(unit, voltage[unit.bus], case.base) for unit in machines}
    columns: dict[str, Callable[[Unit], float]] = {
        "H": lambda unit: machines[unit].inertia,
        "E0": lambda unit: abs(internal[unit]),
        "delta0": lambda unit: round(angle[unit.bus] + cmath.phase(internal[unit] / voltage[unit.bus]), 14),
    }
    if own_damping:
        columns["D"] = lambda unit: machines[unit].damping
    if max(island.values()) > 1:
        columns["island"] = lambda unit: island[unit.bus]
    return {"Machine": _members(machines)} | _columns(machines, str, **columns)


def _impedances(case: Case) -> Data:
    """The impedance between each classical machine's internal voltage E and its bus."""
    data = _columns(case.machines, str, xd=lambda unit: case.machines[unit].reactance)
    if any(machine.resistance for machine in case.machines.values()):
        data |= _columns(case.machines, str, rt=lambda unit: case.machines[unit].resistance)
    return data


def _step_ups(case: Case) -> Data:
    """The transformers that are part of units with devices, and the voltages at those units' terminals."""
    terminal = {
        unit: unit.step_up.terminal(case.voltages[unit.bus], unit.power / unit.base)[0]
        for unit in case.units
        if unit.devices and unit.step_up
    }
    if not terminal:
        return {}
    return {"Stepped": _members(terminal)} | _columns(
        terminal,
        str,
        rt=lambda unit: unit.step_up.impedance.real,
        xt=lambda unit: unit.step_up.impedance.imag,
        gtap=lambda unit: unit.step_up.ratio,
        terminal_r0=lambda unit: terminal[unit].real,
        terminal_i0=lambda unit: terminal[unit].imag,
    )


def _sources(case: Case) -> Data:
    """The units that have devices."""
    sources, island = [unit for unit in case.units if unit.devices], islands(case)
    data = {"Source": _members(sources)} | _columns(sources, str, size=lambda unit: unit.base / case.base)
    if max(island.values()) > 1:
        data |= _columns(sources, str, island=lambda unit: island[unit.bus])
    return data | ({"Lost": _members(lost)} if (lost := [unit for unit in sources if unit.lost]) else {})


def _faults(study: Study) -> Data:
    data: Data = {
        "Open": [[branch.start, branch.end, member(branch.circuit)] for branch in study.openings],
        "Fault": [fault.bus for fault in study.faults if not fault.opened],
        "Trip": [
            [fault.bus, fault.opened.start, fault.opened.end, member(fault.opened.circuit)]
            for fault in study.faults
            if fault.opened
        ],
    }
    if study.choices.lossless:
        graph, fed = Graph(study.case.branches), [unit.bus for unit in study.case.machines]
        everywhere = graph.reached(fed)
        faulted = sorted({fault.bus for fault in study.faults})
        data["Behind"] = [
            [bus, dead] for bus in faulted for dead in sorted(everywhere - graph.reached(fed, bus) - {bus})
        ]
    return data


def _costs(case: Case, power: str, cost_of: Callable[[Unit], Cost | None]) -> Data:
    """Coefficients `p_cost0`, `p_cost1`, … and the lines of piecewise costs, or the same for q."""
    costs = {str(unit): cost_of(unit) or Cost() for unit in case.units}
    if not any(map(cost_of, case.units)):
        return {}
    degrees = {n for cost in costs.values() for n, coefficient in enumerate(cost.coefficients) if coefficient} or {1}
    data: Data = {
        f"{power}_cost{n}": {name: sum(cost.coefficients[n : n + 1], 0.0) for name, cost in costs.items()}
        for n in sorted(degrees)
    }
    lines = {
        (name, n): (slope, y0 - slope * x0)
        for name, cost in costs.items()
        for n, ((x0, y0), slope) in enumerate(zip(cost.corners, cost.slopes, strict=False), 1)
    }
    if lines:
        output = {str(unit): unit.power.real if power == "p" else unit.power.imag for unit in case.units}
        guess: dict[str, float] = {}
        for (name, _), (slope, offset) in lines.items():
            guess[name] = max(guess.get(name, -inf), offset + slope * output[name])
        data |= {
            f"{power.upper()}Curve": list(map(member, guess)),
            f"{power.upper()}Piece": [[member(name), n] for name, n in lines],
            f"{power}_slope": {f"{name},{n}": line[0] for (name, n), line in lines.items()},
            f"{power}_offset": {f"{name},{n}": line[1] for (name, n), line in lines.items()},
            f"{power}_paid0": guess,
        }
    return data
