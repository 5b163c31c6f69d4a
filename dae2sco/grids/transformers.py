"""PSS/E transformers, in any of their units, as branches on the system base.

A two-winding one is V_i — t_i:1 — Z — 1:t_j — V_j, with each t in per unit of its bus's base voltage. Moving t_j
across leaves one ratio t_i/t_j and the impedance Z t_j². A three-winding one is three branches to a star point.
"""

import cmath
from collections.abc import Mapping
from math import radians, sqrt

from dae2sco.grids.case import LOAD_BUS, Branch, Bus, identifier, unknown_bus
from dae2sco.grids.records import Record
from dae2sco.grids.sections import Entry

_WINDING_OUT = {4: 0, 2: 1, 3: 2}  # by STAT
_ANY_VOLTAGE = (0.0, 2.0)  # a star point is no real bus, and has no limits of its own


def transformer(
    entry: Entry, base: float, kilovolts: Mapping[int, float], star: int
) -> tuple[list[Branch], Bus | None]:
    """The branches, and the bus numbered `star` if there are three windings."""
    head, impedances, *windings = entry
    buses = [abs(head.whole(index, name)) for index, name in enumerate("IJK"[: len(windings)])]
    for bus in buses:
        if bus not in kilovolts:
            raise unknown_bus(bus, head.place)
    ratios = [_ratio(head, winding, kilovolts[bus]) for winding, bus in zip(windings, buses, strict=True)]
    status = head.whole(11, "STAT", 1, range(5 if len(windings) == 3 else 2))
    magnetising = _magnetising(entry, base, kilovolts[buses[0]])

    def branch(side: int, end: int, impedance: complex, tap: float) -> Branch:
        return Branch(
            buses[side],
            end,
            identifier(head.text(3)),
            impedance,
            status != 0 and _WINDING_OUT.get(status) != side,
            head.place,
            tap=tap,
            shift=radians(windings[side].number(2, "ANG", 0.0)),
            rating=max(windings[side].number(3, "the rating", 0.0), 0.0),
            shunts=(0j if side else magnetising, 0j),
            emergency_rating=max(windings[side].number(4, "the second rating", 0.0), 0.0),
        )

    if len(windings) == 2:
        return [branch(0, buses[1], _impedance(entry, 0, base) * ratios[1] ** 2, ratios[0] / ratios[1])], None
    between = [_impedance(entry, pair, base) for pair in range(3)]  # 1-2, 2-3, 3-1
    arms = [sum(between) / 2 - between[(side + 1) % 3] for side in range(3)]
    voltage = cmath.rect(impedances.number(9, "VMSTAR", 1.0), radians(impedances.number(10, "ANSTAR", 0.0)))
    branches = [branch(side, star, arms[side], ratios[side]) for side in range(3)]
    point = Bus(star, LOAD_BUS, voltage, _ANY_VOLTAGE, head.place, star=True, emergency=_ANY_VOLTAGE)
    return branches, point if status else None


def is_off_nominal(entry: Entry, kilovolts: Mapping[int, float]) -> bool:
    """Whether a winding's nominal voltage differs from the base voltage of its bus."""
    for index, winding in enumerate(entry[2:]):
        nominal, base = winding.number(1, "NOMV", 0.0), kilovolts[abs(entry[0].whole(index, "the bus"))]
        if nominal > 0 and base > 0 and abs(nominal / base - 1) > 1e-3:
            return True
    return False


def _ratio(head: Record, winding: Record, kilovolts: float) -> float:
    """WINDV is in per unit of the bus's voltage (CW = 1), in kV (2), or in per unit of the winding's NOMV (3)."""
    code, nominal = head.whole(4, "CW", 1, range(1, 4)), winding.number(1, "NOMV", 0.0)
    ratio = winding.number(0, "WINDV", kilovolts if code == 2 else 1.0)
    if code == 2 or (code == 3 and nominal):
        if kilovolts <= 0:
            raise head.error(4, f"CW = {code} needs the base voltages of the buses", "give each its BASKV")
        ratio *= (1 if code == 2 else nominal) / kilovolts
    if not 0.2 < ratio < 5:
        raise winding.error(0, f"this winding's ratio comes to {ratio:g} p.u.", f"check its unit against CW = {code}")
    return ratio


def _own_base(impedances: Record, pair: int, base: float) -> float:
    if (own := impedances.number(3 * pair + 2, "SBASE", base)) <= 0:
        raise impedances.error(3 * pair + 2, "the winding's base power must be positive", "give its MVA")
    return own


def _impedance(entry: Entry, pair: int, base: float) -> complex:
    """R and X are on the system base (CZ = 1), on the winding's (2), or the load loss in W and |Z| on that (3)."""
    code, line = entry[0].whole(5, "CZ", 1, range(1, 4)), entry[1]
    resistance, reactance = line.number(3 * pair, "R", 0.0), line.number(3 * pair + 1, "X")
    if code == 1:
        return complex(resistance, reactance)
    own = _own_base(line, pair, base)
    if code == 3:
        resistance /= 1e6 * own
        if resistance > abs(reactance):
            raise line.error(3 * pair, "the load loss is more than the impedance allows", "with CZ = 3 it is in W")
        reactance = sqrt(reactance**2 - resistance**2)
    return complex(resistance, reactance) * base / own


def _magnetising(entry: Entry, base: float, kilovolts: float) -> complex:
    """MAG1 and MAG2 are G and B on the system base (CM = 1), or the no-load loss in W and exciting current (2)."""
    head = entry[0]
    given = head.pair(7, "MAG1", "MAG2")
    if head.whole(6, "CM", 1, range(1, 3)) == 1 or not given:
        return given
    conductance, size = given.real / 1e6 / base, given.imag * _own_base(entry[1], 0, base) / base
    nominal = entry[2].number(1, "NOMV", 0.0)
    scale = (kilovolts / nominal) ** 2 if nominal > 0 and kilovolts > 0 else 1.0
    return scale * complex(conductance, -sqrt(max(size**2 - conductance**2, 0.0)))
