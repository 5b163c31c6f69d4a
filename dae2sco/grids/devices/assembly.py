"""The devices of all units as one part of a model. Units whose device has the same text share it."""

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from dae2sco.grids.case import Case, Notes, Unit, member
from dae2sco.grids.devices.library import SIGNALS, Library
from dae2sco.grids.devices.rest import Surroundings, at_rest, terminal_of
from dae2sco.grids.devices.wiring import APPROACH, MEMBERS, OWN, Circuit, DeviceText
from dae2sco.grids.frame import references, turned
from dae2sco.language.text import listed

_LINE = 118
_SATURATIONS = ("S10", "S12"), ("SE1", "SE2")


@dataclass(frozen=True)
class Devices:
    """The statements and their data. `excited` are the sets of the units with an exciter."""

    text: str
    data: dict[str, Any]
    excited: list[str]
    governed: bool

    @property
    def sense_speed(self) -> bool:
        """Whether some device reads a rotor's speed or a bus's frequency."""
        return bool(re.search(r"\b(speed|frame)\[g\]", self.text))


def with_devices(case: Case, library: Library, frequency: float, notes: Notes) -> tuple[Case, Devices]:
    """Initialises the devices at the case's dispatch.

    The reference machines go first, since their rotor angles fix the frame in which all the others are initialised.
    """

    def placed(unit: Unit, internal: complex) -> Unit:
        voltage = case.voltages[unit.bus]
        return replace(unit, machine=unit.machine and replace(unit.machine, internal=internal * abs(voltage) / voltage))

    around = Surroundings(library, frequency, case.voltages)
    reference_units = {str(unit): placed(unit, at_rest(unit, around).internal) for unit in references(case)}
    case = turned(replace(case, units=tuple(reference_units.get(str(unit), unit) for unit in case.units)))
    around = Surroundings(library, frequency, case.voltages)
    rests = {str(unit): at_rest(unit, around) for unit in case.units if unit.devices}
    groups = defaultdict[tuple[Any, ...], dict[str, DeviceText]](dict)
    for unit in case.units:
        written = rests[str(unit)].written if unit.devices else []
        for each in written:
            groups[each.instance.diagram.name, *each.lines, *sorted(each.signals.items())][str(unit)] = each
        for idle in (each for each in unit.devices if all(each is not other.instance for other in written)):
            notes.omit(f"{idle.diagram.name}, on which nothing of its unit depends,", str(unit))
    _describe(list(groups.values()), library, notes)
    if violated := [line for rest in rests.values() for line in rest.violated]:
        notes.caveats.append(
            f"At the file's own dispatch, controls are past a limit: {'; '.join(violated)}. An optimum keeps these"
            " limits, unless it is solved with --set move_limits=1. A study with --at file moves them out."
        )
    units = tuple(placed(unit, rests[str(unit)].internal) if unit.devices else unit for unit in case.units)
    return replace(case, units=units), _assembled(list(groups.values()), bool(violated))


def without_unmet(case: Case, library: Library, frequency: float, notes: Notes) -> Case:
    """Notes each option that a record asks for and its device lacks. Unless it is optional, the device is dropped."""
    around = Surroundings(library, frequency, case.voltages)
    return replace(case, units=tuple(_without_unmet(unit, around, notes) for unit in case.units))


def _without_unmet(unit: Unit, around: Surroundings, notes: Notes) -> Unit:
    if not unit.devices:
        return unit
    circuit, kept = (
        Circuit(around.library, list(unit.devices), terminal_of(unit, around, ca.SX.sym("rotor", 2)), {}),
        [],
    )
    for instance in unit.devices:
        name, needs = instance.diagram.name, circuit.unmet(instance)
        for need in needs:
            what = f"{need.what} in {name}" if need.optional else f"{name} with {need.what}"
            notes.lack_model(name, str(unit), instance.place, what=what)
        if all(need.optional for need in needs):
            kept.append(instance)
    return replace(unit, devices=tuple(kept))


def _describe(groups: list[dict[str, DeviceText]], library: Library, notes: Notes) -> None:
    used = Counter(each.instance.diagram for group in groups for each in group.values() if each.instance.constants)
    tally = ", ".join(f"{count} {diagram.name}" for diagram, count in used.items())
    notes.assumed.append(f"The file's own models are used: {tally}. Set-points follow from the dispatch.")
    notes.premises.append(
        f"A state that does not wind up closes on its limit with a time constant of {APPROACH} s. The stator has no"
        " speed terms, and a governor's output is torque, but for HYGOV's."
    )
    for diagram in used:
        notes.caveats += [f"{diagram.name}: {statement[0].text}." for statement in diagram.of_kind("caveat")]
    if incomplete := [
        f"{each.instance.diagram.name} of unit {unit}"
        for group in groups
        for unit, each in group.items()
        if any(sum(bool(each.instance.constants.get(name)) for name in pair) == 1 for pair in _SATURATIONS)
    ]:
        notes.caveats.append(
            f"A curve of saturation is left out where one of its points is 0: {listed(incomplete, 20)}."
        )
    if own := [str(diagram.path) for diagram in used if library.own not in diagram.path.parents]:
        notes.assumed.append(f"These devices are your own: {listed(own, 20)}.")


def _assembled(groups: list[dict[str, DeviceText]], violated: bool) -> Devices:
    lines, data, counts = list[str](), dict[str, Any](), Counter[str]()
    if violated:
        lines += ["", 'const move_limits = 0 "1 lets an optimum move out the limits that the case\'s dispatch is past"']
    given = defaultdict[str, dict[str, str]](dict)
    for group in sorted(groups, key=lambda group: min(map(SIGNALS.index, next(iter(group.values())).signals))):
        first = next(iter(group.values()))
        diagram = first.instance.diagram
        counts[diagram.name] += 1
        members = diagram.name.upper() + f"_{counts[diagram.name]}" * (counts[diagram.name] > 1)
        named = str.maketrans({OWN: f"{members.lower()}_", MEMBERS: members})
        data[members] = list(map(member, group))
        common = [name for name in first.data if all(name in each.data for each in group.values())]
        for name in common:  # the other constants were read only by conditions
            data[f"{OWN}{name}".translate(named)] = {unit: each.data[name] + 0.0 for unit, each in group.items()}
        constants = [f"const {OWN}{name}[{MEMBERS}]".translate(named) for name in common]
        lines += ["", f"# {diagram.summary}", f"set {members} in Source", *_filled(constants)]
        lines += [line.translate(named) for line in first.lines]
        for signal, text in first.signals.items():
            given[signal][members] = text.translate(named)
    lines += ["", "# What the devices of a unit tell each other, per unit on its own base"]
    for signal in filter(given.__contains__, SIGNALS):
        *others, (_, last) = given[signal].items()
        choices = "".join(f"{text} if g in {members}\n    else " for members, text in others) + last
        lines.append(f"let {signal}[g in {' + '.join(given[signal])}] = {f'({choices})' if others else choices}")
    governed = any(each.instance.constants and "Pm" in each.signals for group in groups for each in group.values())
    excited = [members for members, text in given.get("Efd", {}).items() if text != "E[g]"]
    return Devices("\n".join(lines) + "\n", data, excited, governed)


def _filled(statements: list[str]) -> Iterator[str]:
    joined = " ".join(statement.replace(" ", "\0") + ";" for statement in statements)
    return (line.replace("\0", " ").rstrip(";") for line in textwrap.wrap(joined, _LINE, break_long_words=False))
