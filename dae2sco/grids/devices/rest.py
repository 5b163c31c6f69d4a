"""Initialises a unit's devices: finds the states and set-points at which they are at rest at the case's dispatch."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass
from math import pi

import casadi as ca
import numpy as np

from dae2sco.errors import InputError
from dae2sco.grids.case import Unit
from dae2sco.grids.devices.library import Library
from dae2sco.grids.devices.terms import Precedence, Term
from dae2sco.grids.devices.wiring import ROOM, TOUCHING, Circuit, DeviceText, Terminal
from dae2sco.runtime.model.numeric import Array, Numeric, stacked

_ITERATIONS = 60


@dataclass(frozen=True)
class Surroundings:
    library: Library
    frequency: float
    voltages: Mapping[int, complex]


@dataclass(frozen=True)
class UnitAtRest:
    """`internal` is E at the rotor's angle. `violated` has a line for each limit that the dispatch violates."""

    written: list[DeviceText]
    internal: complex
    violated: list[str]


def terminal_of(unit: Unit, around: Surroundings, rotor: ca.SX) -> Terminal:
    """`rotor` holds the symbols of E and of the angle."""
    at_bus = around.voltages[unit.bus]
    voltage, current = unit.step_up.terminal(at_bus, unit.power / unit.base)
    power = voltage * current.conjugate()
    constants = {"bus": unit.bus, "mbase": unit.base, "wb": 2 * pi * around.frequency}
    constants |= {"ra": unit.source_resistance, "xs": unit.source_reactance or 0.0}
    constants |= {"v0": abs(voltage), "p0": power.real, "q0": power.imag}
    constants["xt"] = 0.0  # no reactance lies between a device and its Vr and Vi
    values = {"Vbr": ("vr[bus[g]]", at_bus.real), "Vbi": ("vi[bus[g]]", at_bus.imag), "frame": ("frame[g]", 0.0)}
    if unit.step_up:
        values |= {"Vr": ("terminal_r[g]", voltage.real), "Vi": ("terminal_i[g]", voltage.imag)}
    else:
        values |= {"Vr": values["Vbr"], "Vi": values["Vbi"]}
    if unit.machine:
        values |= {"E": ("E[g]", rotor[0]), "angle": ("angle[g]", rotor[1]), "speed": ("speed[g]", 0.0)}
    variables = {name: Term(text, ca.SX(value), False, Precedence.NAME) for name, (text, value) in values.items()}
    return Terminal(constants, variables, around.voltages, unit.lost)


def at_rest(unit: Unit, around: Surroundings) -> UnitAtRest:
    """Initialises one unit. A limit that the dispatch violates is widened to admit it, as in the simulator ANDES."""
    rest, widened, violated = _solved(unit, around, {}), {}, []
    for limit, (value, low, high) in zip(rest.circuit.limits, rest.limits, strict=True):
        model = limit.owner.instance.diagram.name
        for side, (excess, end) in enumerate(((low - value, low), (value - high, high))):
            if excess > -2 * ROOM:
                widened[model, limit.name, side] = float(excess + 2 * ROOM)
            if excess + 2 * ROOM > TOUCHING:
                what = limit.name.partition("_limit")[0].removesuffix("_x")
                violated.append(f"{what} of the {model} of unit {unit} is {value:.5g}, against {end:.5g}")
    if widened:
        rest = _solved(unit, around, widened)
    return UnitAtRest(rest.circuit.written, rest.internal, violated)


@dataclass(frozen=True)
class _Rest:
    circuit: Circuit
    internal: complex
    limits: Array  # a row each: the value, and the two ends


def _solved(unit: Unit, around: Surroundings, widened: Mapping[tuple[str, str, int], float]) -> _Rest:
    rotor = ca.SX.sym("rotor", 2)
    circuit = Circuit(around.library, list(unit.devices), terminal_of(unit, around, rotor), widened)

    def signal(name: str) -> ca.SX:
        if (term := circuit.signal(name)) is None:
            raise InputError(f"this device gives no {name}", unit.devices[0].place, "see docs/devices.md")
        return term.value

    voltage, current = unit.step_up.terminal(around.voltages[unit.bus], unit.power / unit.base)
    residuals = [signal("Ir") - current.real, signal("Ii") - current.imag]
    if unit.machine:
        residuals.append(signal("Pm") - signal("Te"))
    circuit.finish()
    if unit.machine and any("Efd" in each.signals for each in circuit.written):
        residuals.append(signal("Efd") - rotor[0])
    constants = next(each.constants for each in unit.devices if "Ir" in each.diagram.signals)
    behind = voltage + 1j * constants.get("Xq", unit.source_reactance or 0) * current
    symbols = stacked([rotor, *(unknown.symbol for unknown in circuit.unknowns)])
    guess = np.array([abs(behind), cmath.phase(behind), *(unknown.guess for unknown in circuit.unknowns)])
    if (values := _root(stacked([*residuals, *circuit.residuals]), symbols, guess)) is None:
        cause = f"the devices of unit {unit} cannot be put at rest at {unit.power.real:.5g} MW"
        raise InputError(cause, unit.devices[0].place, "check their gains, and the unit's MVA base")
    for unknown, value in zip(circuit.unknowns, values[2:].tolist(), strict=True):
        unknown.owner.data[unknown.name] = round(value, 13)
    ranges = stacked([part for limit in circuit.limits for part in (limit.value, *limit.ends)])
    return _Rest(circuit, cmath.rect(*values[:2]), Numeric.of([symbols], [ranges])(values)[0].reshape(-1, 3))


def _root(residuals: ca.SX, symbols: ca.SX, values: Array) -> Array | None:
    """Newton's method with least-norm steps, since the equations may leave some variables free."""
    kernel = Numeric.of([symbols], [residuals, ca.jacobian(residuals, symbols)])
    for _ in range(_ITERATIONS):
        missed, slopes = kernel(values)
        if not (np.isfinite(missed).all() and np.isfinite(slopes).all()):
            return None
        slopes = slopes.reshape(len(values), -1).T
        sizes = np.maximum(np.abs(slopes).max(axis=1), 1.0)
        step = np.linalg.lstsq(slopes / sizes[:, None], missed / sizes, rcond=1e-13)[0]
        values = values - step
        if np.abs(missed / sizes).max() < 1e-12:
            return values
    return None
