"""Gives every bus and unit finite limits, and tells where the case's own dispatch breaks them."""

from dataclasses import replace
from enum import StrEnum
from math import ceil, floor, isinf, pi

from dae2sco.errors import InputError
from dae2sco.grids.case import Branch, Bus, Case, Notes
from dae2sco.language.text import counted, listed

_USUAL_VOLTAGES = (0.9, 1.1)
_TOLERANCE = 1e-3  # p.u., by which a limit may be passed without a warning


class LimitsAfter(StrEnum):
    """Which ratings and voltage limits hold where the grid comes to rest after a disturbance."""

    emergency = "emergency"
    normal = "normal"
    none = "none"

    def rating(self, branch: Branch) -> float:
        return (self is LimitsAfter.emergency and branch.emergency_rating) or branch.rating

    def voltages(self, bus: Bus) -> tuple[float, float]:
        return (bus.emergency or _USUAL_VOLTAGES) if self is LimitsAfter.emergency else voltage_limits(bus)


def with_limits(case: Case, notes: Notes) -> Case:
    for place, name, (low, high) in [
        *((bus.place, "voltage", bus.limits) for bus in case.buses if bus.limits),
        *((unit.place, "active power", unit.active) for unit in case.units),
        *((unit.place, "reactive power", unit.reactive) for unit in case.units),
    ]:
        if low > high or (low == high and isinf(low)) or (name == "voltage" and high <= 0):
            raise InputError(f"no {name} lies within the limits {low:g} to {high:g}", place, "check their order")
    if missing := sum(bus.limits is None for bus in case.buses):
        notes.premises.append(
            f"{counted(missing, 'bus', 'buses')} with no voltage limits: {_USUAL_VOLTAGES[0]} to {_USUAL_VOLTAGES[1]}"
            " p.u., widened where the file's own voltage is outside."
        )
    most = 2.0 * ceil(max(sum(abs(unit.power) for unit in case.units), sum(abs(bus.load) for bus in case.buses), 1))
    if unlimited := [str(unit) for unit in case.units if any(map(isinf, unit.active + unit.reactive))]:
        notes.assumed.append(
            f"Limits of 9999 or Inf are none, written as ±{most:g}, twice the grid's power: unit {listed(unlimited)}."
        )
    if wide := [branch for branch in case.branches for end in branch.ends() if pi / 2 < end.lead < pi]:
        what = f"{counted(len(wide), 'limit')} of more than 90° on the angle across a branch"
        notes.lack("wide-angle-limits", what, wide[0].place)

    def finite(limits: tuple[float, float]) -> tuple[float, float]:
        low, high = limits
        return min(-most, high) if isinf(low) else low, max(most, low) if isinf(high) else high

    return replace(
        case,
        buses=tuple(
            bus
            if bus.limits
            else replace(bus, limits=voltage_limits(bus), emergency=bus.emergency or voltage_limits(bus))
            for bus in case.buses
        ),
        units=tuple(replace(unit, active=finite(unit.active), reactive=finite(unit.reactive)) for unit in case.units),
    )


def voltage_limits(bus: Bus) -> tuple[float, float]:
    percent = 100 * abs(bus.voltage)
    return bus.limits or (min(_USUAL_VOLTAGES[0], floor(percent) / 100), max(_USUAL_VOLTAGES[1], ceil(percent) / 100))


def note_limits_after(case: Case, limits: LimitsAfter, notes: Notes) -> None:
    unchecked = "hold before a disturbance, and are not checked after it."
    if limits is LimitsAfter.none:
        notes.premises.append(f"The case's ratings and limits of voltage, P and Q {unchecked}")
        return
    for bus in case.buses:
        low, high = limits.voltages(bus)
        if low > high or high <= 0:
            cause = f"no voltage can keep the {limits} limits {low:g} to {high:g} after a disturbance"
            raise InputError(cause, bus.place, "correct them, or choose others with --limits-after")
    kept = "RATE A and the normal voltage limits"
    if limits is LimitsAfter.emergency:
        kept = "RATE B, else RATE A, and the file's emergency voltages, else {} to {} p.u".format(*_USUAL_VOLTAGES)
    notes.assumed.append(f"Where the grid comes to rest after a disturbance, it keeps {kept}.")
    notes.premises.append(f"The units' limits of P and Q {unchecked} Their controls' own limits always hold.")


def note_violations(case: Case, notes: Notes) -> None:
    def outside(value: float, limits: tuple[float, float], scale: float) -> bool:
        return not limits[0] - _TOLERANCE * scale <= value <= limits[1] + _TOLERANCE * scale

    voltage = case.voltages
    broken: dict[str, list[object]] = {
        "voltage at bus": [bus.number for bus in case.buses if outside(abs(bus.voltage), voltage_limits(bus), 1)],
        "P of unit": [unit for unit in case.units if outside(unit.power.real, unit.active, case.base)],
        "Q of unit": [unit for unit in case.units if outside(unit.power.imag, unit.reactive, case.base)],
        "rating of branch": [
            f"{branch.start}-{branch.end}"
            for branch in case.branches
            if branch.rating
            and any(
                abs(end.own * voltage[end.bus] + end.mutual * voltage[end.other])
                * (1 if branch.rated_by_current else abs(voltage[end.bus]))
                > branch.rating / case.base + _TOLERANCE
                for end in branch.ends()
            )
        ],
    }
    if found := [f"{what} {listed(map(str, items))}" for what, items in broken.items() if items]:
        notes.warnings.append(f"The file's own dispatch breaks limits that the optimum must keep: {'; '.join(found)}.")
