"""The energy function of a model in gradient form, read off its structure with no SDP.

    V = ½ Σ inertia·gain·(ω - ω*)² + Σ strength·[G(s) - G(s*) - g(s*)·(s - s*)]

Along trajectories V' = -Σ damping·(q' - q'*)². V follows the equilibrium exactly, so it needs no ranges for params,
and its cost grows with the number of couplings only. Choose it for lossless networks and mechanical systems.
Source: Bergen and Hill, "A structure preserving model for power system stability analysis" (1981).
"""

import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import sympy

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.structural.potentials import Branches, Side, antiderivative
from dae2sco.dynamics.forces import OTHER_METHODS
from dae2sco.dynamics.gradient import Coupling, GradientForm, gradient_form
from dae2sco.dynamics.smoothness import require_smooth
from dae2sco.dynamics.system import System
from dae2sco.language.expressions import Expr, Ref, gather, references
from dae2sco.language.model import Model
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.proof.algebra import Form
from dae2sco.proof.functions import S

Family = dict[str, Any]
_SINE = sympy.sin(S)


def applies(system: System, options: Options) -> str:
    """Describes the model's gradient form, or raises `UncertifiedError` with the term that prevents one."""
    piece = energy_piece(system.model)
    algebraic = system.model.size("algebraic")
    second = sum(speed >= 0 for speed in piece["speeds"])
    orders = {"second-order": second, "first-order": len(piece["speeds"]) - second - algebraic, "algebraic": algebraic}
    shapes = dict.fromkeys(("sine", "linear", "general"), 0)
    for family in piece["families"]:
        shapes[family["shape"]] += family["count"]
    return f"gradient form, with {_counted(orders, 'coordinate')} and {_counted(shapes, 'channel')}"


def search(optimiser: Optimiser) -> Certificate:
    """The energy function. The inputs are symbols in it, so one function serves every disturbance."""
    return Certificate("energy", (energy_piece(optimiser.system.model),))


def _counted(counts: dict[str, int], noun: str) -> str:
    parts = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    return f"{parts or 'no'} {noun}{'s' * (sum(counts.values()) != 1)}"


@lru_cache(maxsize=1)
def energy_piece(model: Model) -> dict[str, Any]:
    """The energy function as a certificate stores it. `proof.energy` says what each entry means."""
    require_smooth(model)
    form = gradient_form(model)
    families = _families(form)
    channels = [channel for _, members in families for channel in members]
    coordinates = form.coordinates
    columns = {
        name: [getattr(item, name) for item in coordinates]
        for name in ("weight", "link_weight", "gain", "inertia", "damping")
    }
    columns["strength"] = [channel.strength for channel in channels]
    columns["scale"] = [channel.force.scale for channel in channels]
    columns["offset"] = [channel.force.offset for channel in channels]
    entries = [(number, *entry) for number, channel in enumerate(channels) for entry in channel.force.direction]
    return {
        "kind": "energy",
        "coordinates": [item.position for item in coordinates],
        "names": [form.reader.element(item.position) for item in coordinates],
        "speeds": [item.speed for item in coordinates],
        "balances": [item.balance for item in coordinates],
        "links": [item.link for item in coordinates],
        "families": [family | {"count": len(members)} for family, members in families],
        "directions": {
            "channels": [number for number, _, _ in entries],
            "positions": [position for _, position, _ in entries],
            "amounts": [str(amount) for _, _, amount in entries],
        },
        "switched": _switched(form, channels),
        **{name: _encoded(form, column) for name, column in columns.items()},
    }


def _encoded(form: GradientForm, column: Sequence[Form]) -> list[dict[str, Any]]:
    return [
        {"rows": rows, "numbers": [str(number) for number in numbers], "factor": encode(factor)}
        for rows, numbers, factor in form.reader.indexed(column)
    ]


def _families(form: GradientForm) -> list[tuple[Family, list[Coupling]]]:
    """Groups the terms of the potential by their force function, and by the range on which that is used."""
    states = form.reader.model.size("state")
    branches: dict[tuple[Expr, bool], Branches] = {}
    families: dict[Hashable, tuple[Family, list[Coupling]]] = {}
    for channel in form.channels:
        force = channel.force
        algebraic = force.direction[-1][0] >= states
        along = sum(int(amount.p) / int(amount.q) * form.typical.variables[place] for place, amount in force.direction)
        guess = form.typical(force.scale) * along + form.typical(force.offset)
        key: Hashable
        family: Family
        if force.function == S:
            key, family = "linear", {"shape": "linear"}
        elif force.function == _SINE and abs(guess) <= math.pi:
            key, family = ("sine", algebraic), {"shape": "sine", "monotone": algebraic}
        else:
            if (force.function, algebraic) not in branches:
                branches[force.function, algebraic] = _branches(form, channel, algebraic)
            found = branches[force.function, algebraic]
            sides = None if force.function == -_SINE and abs(guess) < math.pi / 2 else found.near(guess)
            if sides is None:
                hint = f"check its sign, give a guess near a stable equilibrium, or {OTHER_METHODS}"
                raise form.refusal(channel, "does not pull back towards an equilibrium", hint)
            key = (force.function, algebraic, sides)
            family = {} if key in families else _general(found, sides)
        families.setdefault(key, (family, []))[1].append(channel)
    return list(families.values())


def _branches(form: GradientForm, channel: Coupling, algebraic: bool) -> Branches:
    potential = antiderivative(channel.force.function)
    if potential is None:
        raise form.refusal(channel, "has no antiderivative that could be found", OTHER_METHODS)
    return Branches(channel.force.function, potential, strict=algebraic)


def _general(branches: Branches, sides: tuple[Side, Side]) -> Family:
    lower, upper = (
        [x for x in (side.edge, side.turn, side.end) if x is not None and math.isfinite(x)] for side in sides
    )
    return {
        "shape": "general",
        "function": encode(branches.function),
        "potential": encode(branches.potential),
        "lower": lower,
        "upper": upper,
    }


def _switched(form: GradientForm, channels: list[Coupling]) -> list[int]:
    """The couplings that may be switched off: a factor of the strength is usually zero, or an `after` line sets it."""
    changed = {
        (assignment.target, position)
        for disturbance in form.reader.model.disturbances
        for stage in disturbance.stages
        if stage.kind == "after"
        for assignment in stage.assignments
        for position in assignment.position.tolist()
    }

    def may_vanish(factor: int) -> bool:
        expr, row = form.reader.factors[factor]
        if isinstance(expr, Ref):
            return (expr.target, row) in changed or not form.typical.factor(factor)
        refs = references(gather(expr, [row])) if changed else ()
        return any((ref.target, position) in changed for ref in refs for position in ref.index.tolist())

    return [
        number
        for number, channel in enumerate(channels)
        if any(may_vanish(factor) for monomial in channel.strength.terms for factor, _ in monomial)
    ]
