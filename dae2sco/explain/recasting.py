"""The recast system: the one that a polynomial certificate stores, or else the paper's closed one."""

from collections.abc import Iterator

import sympy

from dae2sco.dynamics.explicit import Explicit, explicit
from dae2sco.dynamics.recast import recast, unused_name
from dae2sco.dynamics.smoothness import require_smooth
from dae2sco.dynamics.system import System
from dae2sco.explain.document import EQUALS, Fixed, Formula, Line, equal
from dae2sco.explain.forms import Piece, derivative, preliminaries
from dae2sco.explain.notation import Name, Notation, at_most, combination
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import Tree, decode
from dae2sco.problem import Problem
from dae2sco.proof.functions import S

_CONSTANT = Fixed(" + constant", r"+ \text{constant}")


def recast_lines(notation: Notation, system: System, problem: Problem | None) -> Iterator[Line]:
    """The recast system. All pieces of a polynomial certificate have the same one, so the first is shown."""
    pieces = problem.certificate.pieces if problem else ()
    piece = next((piece for piece in pieces if piece["kind"] == "polynomial"), None)
    require_smooth(system.model)
    form = explicit(system)
    return _closed(notation, form) if piece is None else _certified(notation, form, piece)


def _certified(notation: Notation, form: Explicit, piece: Piece) -> Iterator[Line]:
    """Read from the piece itself, so that it is what the checker has seen."""
    variables = [notation.variable(position) for position in (*piece["states"], *piece["algebraic"])]
    auxiliaries = piece["auxiliaries"]
    names = {item["name"]: combination(item["row"], variables) for item in piece["coordinates"]}
    names |= {item["name"]: notation.stored(item["quantity"]) for item in piece["envelope"]}
    names |= {item["name"]: Name(unused_name(item["name"], form.model.declarations)) for item in auxiliaries}
    meanings = {sympy.Symbol(name): meaning for name, meaning in names.items()}

    def named(tree: Tree) -> Expr:
        return decode(tree).xreplace(meanings)

    def definition(item: Piece) -> Formula:
        function = decode(item["function"]).xreplace({S: named(item["argument"])})
        return equal(names[item["name"]], function, "new")

    if auxiliaries:
        yield "The certificate is built on this system, from Algorithm 1 with whole functions as the new variables."
        yield "Each is enclosed on the polytope, so its own rate is not needed."
    else:
        yield "The certificate is built on this system, which is polynomial as it stands."
    yield "Constant terms drop out of the deviations from rest."
    yield from preliminaries(notation, form)
    yield from at_most(map(definition, auxiliaries), len(auxiliaries))
    for state, rate in zip(form.states, piece["rates"], strict=True):
        yield Formula((derivative(notation, state), EQUALS, named(rate), _CONSTANT))
    zeros = (Formula((named(tree), _CONSTANT, EQUALS, 0), "algebraic") for tree in piece["constraints"])
    yield from at_most(zeros, len(piece["constraints"]))
    outputs = (Formula((named(tree), _CONSTANT), "eliminated value") for tree in piece["outputs"])
    yield from at_most(outputs, len(piece["outputs"]))
    yield from (Formula((named(limit["margin"]), _CONSTANT), "margin of a limit") for limit in piece["limits"])


def _closed(notation: Notation, form: Explicit) -> Iterator[Line]:
    lifted = recast(form)
    names = {item.symbol: Name(item.symbol.name) for item in lifted.auxiliaries}

    def named(expr: Expr) -> Expr:
        return notation.row(expr.xreplace(names))

    if names:
        yield "Algorithm 1 makes the system polynomial, here operation by operation. No certificate is built on this."
    else:
        yield "The system is polynomial as it stands."
    yield from preliminaries(notation, form)
    yield from at_most((equal(named(y.symbol), named(y.definition), "new") for y in lifted.auxiliaries), len(names))
    rates = [(derivative(notation, state), rate) for state, rate in zip(form.states, lifted.rates, strict=True)]
    rates += [(Name(item.symbol.name, role="der"), item.rate) for item in lifted.auxiliaries]
    yield from at_most((equal(name, named(rate)) for name, rate in rates), len(rates))
    for label, zeros in (("algebraic", lifted.constraints), ("identity", lifted.identities)):
        yield from at_most((equal(named(zero), 0, label) for zero in zeros), len(zeros))
