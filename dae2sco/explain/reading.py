"""The model as it was read: its variables, equations and shifts."""

from collections.abc import Iterator

import sympy

from dae2sco.dynamics.system import System
from dae2sco.explain.document import PLUS, Formula, Line, equal
from dae2sco.explain.notation import MOST_ROWS, Notation, at_most, number, shown_rows
from dae2sco.language.expressions import Ref
from dae2sco.language.model import Declaration

_KINDS = ("decision", "state", "algebraic", "input", "param", "const")


def variables(notation: Notation) -> Iterator[Line]:
    items = notation.model.of_kind(*_KINDS)  # type: ignore[arg-type]
    yield from at_most((_declared(notation, item) for item in items), len(items), 100)


def _declared(notation: Notation, item: Declaration) -> Formula:
    """Describes a declaration by showing its first element."""
    size = len(item.domain)
    note = "; ".join(filter(None, [item.description, f"the first of {size:,}" * (size > 1)]))
    if not size:
        return Formula((), f"{item.kind} {item.name}", "no members")
    name = notation.row(Ref(item.name, [0]))
    if item.uncertain:
        return Formula((name,), "uncertain", "; ".join(filter(None, ["any value in its range", note])))
    if item.values is not None:
        return equal(name, number(item.values[0]), item.kind, note)
    if item.definition is not None:
        return equal(name, notation.row(item.definition), item.kind, note)
    return Formula((name,), item.kind, note)


def equations(notation: Notation) -> Iterator[Line]:
    model = notation.model
    if not model.equations:
        yield "There are none."
    lets = [(item, *row) for item in model.of_kind("let") for row in shown_rows(item.domain)]
    lines = (
        equal(notation.row(Ref(item.name, [row])), notation.row(item.definition, row), "let", note)
        for item, row, note in lets
    )
    yield from at_most(lines, len(lets), 100)
    rows = [(item, *row) for item in model.equations for row in shown_rows(item.domain)]
    lines = (
        equal(notation.row(item.lhs, row), notation.row(item.rhs, row), item.domain.label(item.label, row), note)
        for item, row, note in rows
    )
    yield from at_most(lines, len(rows), 100)


def shifts(notation: Notation, system: System) -> Iterator[Line]:
    if not system.shifts:
        yield "No common shift of the states leaves the equations unchanged."
        return
    yield "The equations do not change under these moves, for any s, so stability is meant up to them."
    for shift in system.shifts[:MOST_ROWS]:
        pin = "the compiler pins it" if shift.free else "the model pins it"
        yield f"Deviations are measured with that of {notation.variable(shift.anchor).name} at zero; {pin}."
        moves = (
            Formula((notation.variable(k), PLUS, sympy.Rational(shift.direction[k]) * sympy.Symbol("s")))
            for k in sorted(shift.direction)
        )
        yield from at_most(moves, len(shift.direction), MOST_ROWS)
    if len(system.shifts) > MOST_ROWS:
        yield f"There are {len(system.shifts) - MOST_ROWS:,} more shifts."
