"""Proves that no equation changes when variables shift together in a stored direction, as all rotor angles may."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from flint import fmpq

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.language.text import counted
from dae2sco.proof.algebra import Algebra, Atom, Form
from dae2sco.proof.domains import partial_forms
from dae2sco.proof.matrices import Data

Vector = dict[int, fmpq]  # a sparse vector: its nonzero entries by position


def check(model: Model, shifts: Sequence[Data]) -> list[str]:
    """Show f(x + Σ ε·direction) = f(x) for all ε, and that each direction is 1 at its anchor and 0 at the others."""
    if not shifts:
        return []
    algebra = Algebra(model)
    moving = algebra.moving()
    anchors = {shift["anchor"] for shift in shifts}
    if len(anchors) < len(shifts) or not all(anchor in range(model.size("state")) for anchor in anchors):
        raise ProofError("each common shift needs a reference state of its own")
    moved: dict[Atom, Form] = {}
    for number, shift in enumerate(shifts):
        direction = dict(zip(shift["positions"], map(Fraction, shift["amounts"]), strict=True))
        if len(direction) < len(shift["positions"]) or not all(place in range(len(moving)) for place in direction):
            raise ProofError("a shift names a variable twice, or one that the model does not have")
        at_anchors = {place: amount for place, amount in direction.items() if amount and place in anchors}
        if at_anchors != {shift["anchor"]: 1}:
            raise ProofError("a common shift must move its own reference state by 1, and no other shift's")
        for place, amount in direction.items():
            atom = moving[place]
            moved[atom] = moved.get(atom, algebra.atom(*atom)) + algebra.atom("var", f"shift {number}") * amount
    for equation in model.equations:
        rows = algebra.rows(equation.residual, len(equation.domain))
        for row, (before, after) in enumerate(zip(rows, algebra.substitute(rows, moved), strict=True)):
            if before != after and not algebra.vanishes(after - before):
                label = equation.domain.label(equation.label, row)
                raise ProofError(f"a shift changes the equation {label}", equation.location)
    terms = partial_forms(algebra)
    if terms != algebra.substitute(terms, moved):
        raise ProofError("a shift changes a term that is not defined everywhere")
    return [f"every equation is unchanged by {counted(len(shifts), 'common shift')} of the variables"]


def changing(moves: dict[int, Vector], conditions: Iterable[Vector]) -> set[int]:
    """The keys of the directions in `moves` that change at least one of the linear combinations in `conditions`."""
    through: dict[int, Vector] = {}
    for key, direction in moves.items():
        for position, amount in direction.items():
            through.setdefault(position, {})[key] = amount
    found = set()
    for condition in conditions:
        change: Vector = {}
        for position, number in condition.items():
            for key, amount in through.get(position, {}).items():
                change[key] = change.get(key, 0) + number * amount
        found |= {key for key, amount in change.items() if amount}
    return found
