"""A grid as any reader hands it on. Powers are in MW and Mvar, impedances per unit on the case's base."""

import cmath
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import inf

from dae2sco.errors import InputError, Location
from dae2sco.grids.devices.library import Instance

LOAD_BUS, REGULATED_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4


@dataclass(frozen=True)
class Bus:
    """At a voltage v it draws `load + current * v + conj(shunt) * v^2`. `star` marks the star point of a transformer.

    `emergency` are the limits that the file gives for the time after a disturbance.
    """

    number: int
    kind: int
    voltage: complex
    limits: tuple[float, float] | None
    place: Location = field(compare=False)
    load: complex = 0j
    current: complex = 0j
    shunt: complex = 0j
    star: bool = False
    emergency: tuple[float, float] | None = None


@dataclass(frozen=True)
class Branch:
    """A π section behind an ideal transformer of ratio `tap`∠`shift` at `start`. Angles are in radians.

    `shunts` sit at the two buses, outside the ratio, and open with the branch. A rating of 0 is none. The ratings are
    in MVA, at 1 p.u. if the branch is `rated_by_current`.
    """

    start: int
    end: int
    circuit: str
    impedance: complex
    in_service: bool
    place: Location = field(compare=False)
    charging: float = 0.0
    tap: float = 1.0
    shift: float = 0.0
    rating: float = 0.0
    shunts: tuple[complex, complex] = (0j, 0j)
    angles: tuple[float, float] = (-inf, inf)
    emergency_rating: float = 0.0
    rated_by_current: bool = False

    def ends(self) -> tuple["End", "End"]:
        series, ratio = 1 / self.impedance, cmath.rect(self.tap, self.shift)
        own = series + 0.5j * self.charging
        near, far = own / self.tap**2 + self.shunts[0], own + self.shunts[1]
        return (
            End(self.start, self.end, self, near, -series / ratio.conjugate(), self.shift, self.angles[1]),
            End(self.end, self.start, self, far, -series / ratio, -self.shift, -self.angles[0]),
        )


@dataclass(frozen=True)
class End:
    """One end of a branch. The current from `bus` into the branch is `own` V[bus] + `mutual` V[other].

    The voltage angle of `bus` may lead that of `other` by at most `lead`.
    """

    bus: int
    other: int
    branch: Branch
    own: complex
    mutual: complex
    shift: float
    lead: float


@dataclass(frozen=True)
class Cost:
    """A polynomial's coefficients from the constant up, or the corners of a piecewise linear curve."""

    coefficients: tuple[float, ...] = ()
    corners: tuple[tuple[float, float], ...] = ()

    @property
    def slopes(self) -> list[float]:
        return [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.corners)]

    @property
    def is_convex(self) -> bool:
        return all(later >= slope - 1e-4 * abs(slope) for slope, later in pairwise(self.slopes))


@dataclass(frozen=True)
class Machine:
    """A machine on the case's base: H in seconds, x'd, and D in power per unit of speed.

    `reactance` and `resistance` include the unit's step-up transformer, and are as its bus sees them.
    `internal` is a detailed machine's field voltage E as a phasor, at the rotor's angle from the bus voltage.
    """

    inertia: float
    reactance: float
    damping: float
    infinite: bool = False
    internal: complex | None = None
    resistance: float = 0.0


@dataclass(frozen=True)
class StepUp:
    """A transformer that is part of a unit: terminal — impedance — 1:`ratio` — bus, on the unit's own base."""

    impedance: complex = 0j
    ratio: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.impedance)

    def terminal(self, voltage: complex, power: complex) -> tuple[complex, complex]:
        """The voltage and the current at the unit's terminal, from the voltage and the power at its bus."""
        current = (power / voltage).conjugate() * self.ratio
        return voltage / self.ratio + self.impedance * current, current


@dataclass(frozen=True)
class Unit:
    """A generating unit. Its source impedance is on its own `base`; `ratio` is a fixed Q/P.

    It has `devices` only in a detailed study, and is `lost` if a disturbance takes it off line.
    """

    bus: int
    name: str
    power: complex
    active: tuple[float, float]
    reactive: tuple[float, float]
    setpoint: float
    base: float
    in_service: bool
    place: Location = field(compare=False)
    source_reactance: float | None = None
    step_up: StepUp = StepUp()
    ratio: float | None = None
    cost: Cost | None = None
    reactive_cost: Cost | None = None
    machine: Machine | None = None
    source_resistance: float = 0.0
    devices: tuple[Instance, ...] = field(default=(), compare=False)
    lost: bool = False

    def __str__(self) -> str:
        return f"{self.bus}" if self.name == "1" else f"{self.bus}_{self.name}"


@dataclass(frozen=True)
class Device:
    """Equipment in service that has no model here, such as a DC line, and the buses at which it exchanges power."""

    kind: str
    buses: tuple[int, ...]
    place: Location


@dataclass(frozen=True)
class Case:
    """`named_units` is false where the format has no identifiers, so that units are numbered at each bus.

    `section_buses` are the buses between the sections of a multi-section line, each with the record that says so.
    """

    path: str
    base: float
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    units: tuple[Unit, ...]
    frequency: float | None = None
    devices: tuple[Device, ...] = ()
    named_units: bool = True
    section_buses: tuple[tuple[int, Location], ...] = ()

    @cached_property
    def voltages(self) -> dict[int, complex]:
        return {bus.number: bus.voltage for bus in self.buses}

    @cached_property
    def kinds(self) -> dict[int, int]:
        return {bus.number: bus.kind for bus in self.buses}

    @cached_property
    def machines(self) -> dict[Unit, Machine]:
        return {unit: unit.machine for unit in self.units if unit.machine}


@dataclass(frozen=True)
class Gap:
    """Something that the files give and the model would lack. `--leave-out` knows it by its `name`."""

    name: str
    what: str
    place: Location
    units: list[str] = field(default_factory=list)


@dataclass
class Notes:
    """What the user is told about an import.

    Every result repeats how the model differs from the grid: the `premises` (modelling assumptions), the `caveats`,
    the equipment that is `left_out` and the `omitted` device models. The rest is said only at the import: what is
    `assumed` harmlessly, what is `idle` (left out, but with no effect in the real grid either), and the `warnings`.
    The `gaps` stop the import unless the user names them with `--leave-out`.
    """

    assumed: list[str] = field(default_factory=list)
    premises: list[str] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    omitted: dict[str, list[str]] = field(default_factory=dict)
    gaps: dict[str, Gap] = field(default_factory=dict)

    def omit(self, model: str, where: str, kind: str = "of unit") -> None:
        self.omitted.setdefault(f"{model} {kind}", []).append(where)

    def lack(self, name: str, what: str, place: Location) -> None:
        self.gaps[what] = Gap(name, what, place)
        self.left_out.append(f"{what}.")

    def lack_model(self, model: str, where: str, place: Location, kind: str = "of unit", what: str = "") -> None:
        """`what` describes the part that the library lacks, unless that is the whole model."""
        self.omit(what or model, where, kind)
        key = f"{what or model} {kind}"
        self.gaps.setdefault(key, Gap(model, key, place)).units.append(where)

    def _all_caveats(self) -> list[str]:
        models = "; ".join(f"{model} {', '.join(dict.fromkeys(units))}" for model, units in self.omitted.items())
        return [*self.caveats, *[f"These models of the dynamics file are left out: {models}."] * bool(models)]

    def for_results(self) -> list[str]:
        return [*self._all_caveats(), *(f"Left out: {line}" for line in self.left_out), *self.premises]

    def by_heading(self) -> dict[str, list[str]]:
        groups = {
            "Assumed:": self.premises + self.assumed,
            "Left out:": self.idle + self.left_out,
            "Take note:": self.warnings + self._all_caveats(),
        }
        return {heading: lines for heading, lines in groups.items() if lines}


def member(name: str) -> int | str:
    return int(name) if name.isdigit() else name


def identifier(text: str) -> str:
    """A circuit's or unit's identifier, with all but letters and digits escaped, to serve as a label."""
    plain = "".join(
        letter if letter.isascii() and letter.isalnum() else f"x{ord(letter):X}" for letter in text.strip().upper()
    )
    return (plain.lstrip("0") or "0") if plain.isdigit() else plain or "1"


def check_references(case: Case) -> None:
    """Refuses a case whose records contradict each other."""
    known: dict[int, Bus] = {}
    for bus in case.buses:
        if (first := known.setdefault(bus.number, bus)) is not bus:
            raise InputError(f"bus {bus.number} is already on line {first.place.line}", bus.place, "remove one of them")
        if not 0 < bus.number < 10**15:
            raise InputError(f"{bus.number} is not a bus number", bus.place, "number the buses from 1")
        if bus.kind not in (LOAD_BUS, REGULATED_BUS, SLACK_BUS, ISOLATED_BUS):
            raise InputError(f"bus {bus.number} has the unknown type {bus.kind}", bus.place, "the types are 1 to 4")
    uses = [(unit.bus, unit.place) for unit in case.units]
    uses += [(number, branch.place) for branch in case.branches for number in (branch.start, branch.end)]
    uses += [(number, device.place) for device in case.devices for number in device.buses]
    for number, place in uses:
        if number not in known:
            raise unknown_bus(number, place)
    for branch in case.branches:
        if branch.in_service and branch.start == branch.end:
            raise InputError(f"this branch joins bus {branch.start} to itself", branch.place, "check its two buses")
        if branch.in_service and not 1e-6 < branch.tap < 1e6:
            raise InputError(f"this branch has a ratio of {branch.tap:g}", branch.place, "a ratio is near 1 p.u.")
    units: dict[tuple[int, str], Unit] = {}
    for unit in case.units:
        if (earlier := units.setdefault((unit.bus, unit.name), unit)) is not unit:
            cause = f"unit {unit.name} at bus {unit.bus} is already on line {earlier.place.line}"
            raise InputError(cause, unit.place, "give each unit at a bus its own identifier")


def unknown_bus(number: int, place: Location) -> InputError:
    return InputError(f"there is no bus {number} in the bus data", place, "check the number, or add the bus")
