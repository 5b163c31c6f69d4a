"""Proves by exact algebra that the polynomial equations in a certificate are those of the model."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import sympy

from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Constraint, Model
from dae2sco.language.scalars import scalars
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Atom, Form, dot
from dae2sco.proof.coordinates import Coordinates
from dae2sco.proof.domains import open_edges, partial_terms, undefined
from dae2sco.proof.functions import S, with_exponentials
from dae2sco.proof.matrices import Data, stored_number
from dae2sco.proof.polynomial.inclusion import restored


def margins_of(model: Model, constraints: Sequence[Constraint] | None = None) -> list[Expr]:
    """Constraints as expressions that must not be negative; by default those of `always`, in the solver's order."""
    return [
        margin
        for item in (model.always if constraints is None else constraints)
        if len(item.domain) and not item.timed
        for lower, upper in pairwise(item.sides)
        for margin in scalars(model, upper - lower, len(item.domain))
    ]


def check_equations(model: Model, piece: Data, shifts: Sequence[Data]) -> None:
    """Proves that each stored equation differs from the model's by a constant, which drops out of the deviations."""
    reading = _Reading(model, piece, shifts)
    rows = [reading.form(row) for item in model.equations for row in scalars(model, item.residual, len(item.domain))]
    rates, solved, left, _, pivots = reading.eliminated(rows, piece["algebraic"])
    for step, pivot in zip(piece["eliminations"], pivots, strict=True):
        if not reading.algebra.vanishes(pivot - reading.stored(step["pivot"])):
            raise ProofError(f"{step['label']} is not the coefficient that an equation is divided by")
    for state, rate, tree in zip(reading.states, rates, piece["rates"], strict=False):
        if not reading.is_constant(rate - reading.stored(tree)):
            raise ProofError(f"the polynomial form is not the model's equation for der({state[1]})")
    if len(piece["rates"]) != len(piece["states"]):
        raise ProofError("each state needs a rate")
    for row, tree in zip(left, piece["constraints"], strict=True):
        if not reading.is_constant(row - reading.stored(tree)):
            raise ProofError("the polynomial form does not have the model's algebraic equations")
    _check_defined(model, piece, reading, solved)
    _check_limits(model, piece.get("limits", ()), reading, solved)


def _check_defined(model: Model, piece: Data, reading: "_Reading", solved: dict[Atom, Form]) -> None:
    """Proves every term defined in the polytope, given that the auxiliaries are and that no divisor is zero."""
    algebra = reading.algebra
    terms = [reading.form(row) for term, size in partial_terms(model) for row in scalars(model, term, size)]
    defined = [reading.stored(["var", item["name"]]) for item in piece["auxiliaries"]]
    pivots = [reading.stored(step["pivot"]) for step in piece["eliminations"]]
    for edge in open_edges(algebra, algebra.substitute(terms, solved), defined, pivots):
        raise undefined(algebra, edge, "in the polytope")


def _check_limits(model: Model, limits: Sequence[Data], reading: "_Reading", solved: dict[Atom, Form]) -> None:
    """Proves that each stored `always` margin is the model's plus a constant, and that no common shift changes it."""
    algebra, margins = reading.algebra, margins_of(model) if limits else []
    unshifted = dict(zip(reading.moving, reading.anchored(reading.variables), strict=True))
    for limit in limits:
        if type(limit["row"]) is not int or limit["row"] not in range(len(margins)):
            raise ProofError("the model has no such `always` constraint")
        margin = reading.form(margins[limit["row"]])
        if not algebra.vanishes(margin - algebra.substitute([margin], unshifted)[0]):
            raise ProofError(f"{limit['label']} changes when the states shift together")
        if not reading.is_constant(algebra.substitute([margin], solved)[0] - reading.stored(limit["margin"])):
            raise ProofError(f"{limit['label']} is not the margin of the model's `always` constraint")


class _Reading(Coordinates):
    """The symbols of a polynomial certificate, as exact forms of the model."""

    def __init__(self, model: Model, piece: Data, shifts: Sequence[Data]) -> None:
        super().__init__(model, piece, shifts)
        if not all(position in range(model.size("state"), len(self.moving)) for position in piece["algebraic"]):
            raise ProofError("the model has no such algebraic variable")
        self.positions = [*self.positions, *piece["algebraic"]]  # the coordinates include the variables that are kept
        names = [item["name"] for key in ("envelope", "coordinates", "auxiliaries") for item in piece[key]]
        if len({*names, S.name}) <= len(names):
            raise ProofError("each quantity, coordinate and auxiliary needs a name of its own")
        quantities = {item["name"]: self.form(decode(item["quantity"])) for item in piece["envelope"]}
        self.bindings = {sympy.Symbol(name): form for name, form in quantities.items() if self.algebra.is_static(form)}
        for item in piece["coordinates"]:
            row = list(map(stored_number, item["row"]))
            if "rest" in item and quantities[item["rest"]] != dot(row, self.unshifted(self.variables)):
                raise ProofError(f"the envelope does not bound {item['label']} at rest")
            self.bindings[sympy.Symbol(item["name"])] = dot(row, [self.variables[k] for k in self.positions])
        known = set(self.bindings)
        for item in piece["auxiliaries"]:
            if not (decode(item["argument"]).free_symbols <= known) or decode(item["function"]).free_symbols - {S}:
                raise ProofError(f"{item['label']} depends on something that the envelope does not bound")
            known.add(sympy.Symbol(item["name"]))
        margins = [limit["margin"] for limit in piece.get("limits", ())]
        for tree in (*piece["rates"], *piece["constraints"], *piece["outputs"], *margins):
            if not (decode(tree).free_symbols <= known and decode(tree).is_polynomial(*known)):
                raise ProofError("an equation is not a polynomial of what the envelope and the polytope confine")

    def form(self, expr: Expr) -> Form:
        return self.algebra.scalar(with_exponentials(expr))

    def stored(self, tree: Any) -> Form:
        expr = with_exponentials(restored(self.piece, tree))
        if not expr.free_symbols <= set(self.bindings):
            raise ProofError("an equation depends on something that the envelope does not bound")
        return self.algebra.scalar(expr, self.bindings)
