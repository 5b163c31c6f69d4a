"""The forms that the methods read off the equations. Each raises `UncertifiedError` if a term does not fit."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import sympy

from dae2sco.certificates.structural.energy import energy_piece
from dae2sco.dynamics.explicit import Explicit, explicit
from dae2sco.dynamics.lure_form import ARGUMENT, lure_form
from dae2sco.dynamics.system import System
from dae2sco.explain.document import COMMA, EQUALS, Fixed, Formula, Line, equal, fixed
from dae2sco.explain.notation import MOST_ROWS, Notation, at_most, combination, number
from dae2sco.language.expressions import Der, Expr, Ref
from dae2sco.language.trees import decode
from dae2sco.proof.functions import S

Piece = Mapping[str, Any]


def column_entry(notation: Notation, piece: Piece, column: str, row: int) -> Expr:
    """One coefficient of an energy piece."""
    return sympy.Add(
        *(
            number(part["numbers"][k]) * notation.row(decode(part["factor"]), k)
            for part in piece[column]
            for k, owner in enumerate(part["rows"])
            if owner == row
        )
    )


def potentials(notation: Notation, piece: Piece, role: str = "") -> Iterator[tuple[Expr, Expr, Expr]]:
    """For each channel of an energy piece: its strength, its potential in `S`, and its argument."""
    directions, numbers = piece["directions"], count()
    for family in piece["families"]:
        potential = {"linear": S**2 / 2, "sine": -sympy.cos(S)}.get(family["shape"]) or decode(family["potential"])
        for _ in range(family["count"]):
            k = next(numbers)
            entries = zip(directions["channels"], directions["positions"], directions["amounts"], strict=True)
            along = sympy.Add(*(number(a) * notation.variable(p, role) for channel, p, a in entries if channel == k))
            strength, scale, offset = (column_entry(notation, piece, x, k) for x in ("strength", "scale", "offset"))
            yield strength, potential, scale * along + offset


def channel_count(piece: Piece) -> int:
    return sum(family["count"] for family in piece["families"])


def gradient(notation: Notation, system: System) -> Iterator[Line]:
    piece = energy_piece(system.model)

    def coordinate(k: int) -> Formula:
        parts = [sympy.Symbol("q"), EQUALS, notation.variable(piece["coordinates"][k])]
        inertia, gain, damping = (column_entry(notation, piece, name, k) for name in ("inertia", "gain", "damping"))
        mass = inertia / gain if piece["speeds"][k] >= 0 else 0
        return Formula([*parts, COMMA, sympy.Symbol("M"), EQUALS, mass, COMMA, sympy.Symbol("D"), EQUALS, damping])

    yield fixed("M q'' + D q' + grad U(q) = constant", r"M \ddot q + D \dot q + \nabla U(q) = \text{constant}")
    yield "with these coordinates:"
    yield from at_most(map(coordinate, count()), len(piece["coordinates"]), 2 * MOST_ROWS)
    yield "U is the sum of:" if channel_count(piece) else "U is zero."
    terms = (Formula([k * g.xreplace({S: s})]) for k, g, s in potentials(notation, piece))
    yield from at_most(terms, channel_count(piece), 2 * MOST_ROWS)


def derivative(notation: Notation, state: Ref) -> Expr:
    return notation.row(Der(state.target, state.index))


def preliminaries(notation: Notation, form: Explicit) -> Iterator[Line]:
    if form.anchors:
        yield f"States are measured from {', '.join(notation.row(anchor).name for anchor in form.anchors)}."
    solved = (equal(notation.row(name), notation.row(value), "eliminated") for name, value in form.solved.items())
    yield from at_most(solved, len(form.solved))


def lure(notation: Notation, system: System) -> Iterator[Line]:
    form = lure_form(explicit(system))
    states = form.explicit.states
    outputs = [sympy.Symbol(f"phi_{k}") for k in range(1, len(form.channels) + 1)]
    yield fixed("e' = A e + B phi", r"\dot e = A e + B \varphi", note="e = dev(x), the deviation from rest")
    yield from preliminaries(notation, form.explicit)
    deviations = notation.deviations(form.explicit.positions)
    for k, (state, row) in enumerate(zip(states, form.matrix, strict=True)):
        feedback = combination([str(channel.column[k]) for channel in form.channels], outputs)
        yield equal(derivative(notation, state), combination(list(map(str, row)), deviations) + feedback)
    for output, channel in zip(outputs, form.channels, strict=True):
        argument = 0 if channel.curve.argument is None else form.argument(channel.curve.argument)
        value = channel.curve.function.xreplace({ARGUMENT: argument})
        now, rest = notation.row(value), notation.row(value, 0, "rest")
        bracketed = rest.is_Add or rest.could_extract_minus_sign()
        less = [Fixed(" - (", "- ("), rest, Fixed(")", ")")] if bracketed else [Fixed(" - ", "-"), rest]
        yield Formula([output, EQUALS, now, *less])
