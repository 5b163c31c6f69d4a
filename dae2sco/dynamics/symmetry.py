"""Shift symmetries: directions in which the variables can move together without changing any equation.

An expression is unchanged along a direction if its linear part is, whatever the params, decisions and inputs, and so
is every argument of its other terms. Each of these is a linear condition with rational coefficients.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from flint import fmpq

from dae2sco.dynamics.system import Shift, System
from dae2sco.dynamics.terms import Reader
from dae2sco.errors import InputError
from dae2sco.language.expressions import Expr, Ref, Steady, references, replace_references
from dae2sco.language.model import Constraint, Model
from dae2sco.proof.algebra import Monomial
from dae2sco.proof.shifts import Vector, changing

_PERIODIC = ("sin", "cos", "tan")


class Condition(NamedTuple):
    """A linear combination that a shift must not change. It is `periodic` if it is the argument of sin, cos or tan."""

    vector: Vector
    periodic: bool


def find_shifts(model: Model) -> tuple[Shift, ...]:
    """A basis of the directions in which variables can shift together, each with a state as its reference."""
    reader = Reader(model)
    conditions = _invariance(reader)
    basis = null_space((each.vector for each in conditions), model.size("state", "algebraic"))
    basis = {anchor: direction for anchor, direction in basis.items() if anchor < model.size("state")}
    pinned = _pinned(reader, basis) if basis else set()
    shifts = [
        Shift(anchor, {place: Fraction(int(x.p), int(x.q)) for place, x in direction.items()}, anchor not in pinned)
        for anchor, direction in basis.items()
    ]
    return with_relative(model, shifts, conditions)


def with_relative(
    model: Model, shifts: Sequence[Shift], conditions: Sequence[Condition] | None = None
) -> tuple[Shift, ...]:
    """Marks the shifts that may drift for ever: those that move only angles and `relative` states."""
    if not shifts:
        return ()
    allowed = _angles(model, _invariance(Reader(model)) if conditions is None else conditions)
    allowed |= {model.offsets[ref.target] + row for ref in model.relative for row in ref.index.tolist()}
    states = model.size("state")
    marked = tuple(
        replace(shift, relative=all(place in allowed or place >= states for place in shift.direction))
        for shift in shifts
    )
    if limit := moved_limit(model, model.final, [shift for shift in marked if shift.relative]):
        cause = "this limit changes when the angles or the relative states shift together, as they may do without end"
        raise InputError(cause, limit.location, "write the limit in terms of their differences")
    return marked


def limited_state(system: System) -> str:
    """Names a state that has no restoring force, but must come to rest within a limit; or nothing."""
    model, bounded = system.model, set(_bounded(system.model))
    for shift in system.shifts:
        states = [place for place in shift.direction if place < model.size("state")]
        if not shift.relative and (bounded.intersection(states) or moved_limit(model, model.final, [shift])):
            return Reader(model).element(min(bounded.intersection(states) or states))
    return ""


def _angles(model: Model, conditions: Sequence[Condition]) -> set[int]:
    """The states in which the equations are periodic.

    Such a state can move alone, or with algebraic variables that follow it, so that nothing changes but the arguments
    of sines, cosines and tangents; and one of those does change.
    """
    moves = null_space((each.vector for each in conditions if not each.periodic), model.size("state", "algebraic"))
    states = model.size("state")
    alone = {first: move for first, move in moves.items() if sum(position < states for position in move) == 1}
    return changing(alone, (each.vector for each in conditions if each.periodic))


def moved_limit(model: Model, limits: Sequence[Constraint], shifts: Sequence[Shift]) -> Constraint | None:
    """The first of these constraints whose value changes when the variables shift together."""
    reader = Reader(model)
    moves = {s.anchor: {k: fmpq(x.numerator, x.denominator) for k, x in s.direction.items()} for s in shifts}
    for item in limits if shifts else ():
        margins = (model.inline(high - low) for low, high in pairwise(item.sides))
        conditions = (each.vector for margin in margins for each in _conditions(reader, margin, len(item.domain)))
        if changing(moves, conditions):
            return item
    return None


def _invariance(reader: Reader) -> list[Condition]:
    """The linear combinations that a shift must not change, if it is to leave every equation as it is."""
    residuals = ((reader.model.guarded(item.residual), len(item.domain)) for item in reader.model.equations)
    return [condition for residual in residuals for condition in _conditions(reader, *residual)]


def _conditions(reader: Reader, expr: Expr, size: int, periodic: bool = False) -> Iterator[Condition]:
    """The linear combinations that a shift must not change, if it is to leave each row of `expr` as it is."""
    if not reader.moves(expr):
        return
    rows, others = reader.split(expr, size)
    for row in rows:
        by_monomial: dict[Monomial, Vector] = {}
        for position, coefficient in row.items():
            if position >= 0:
                for monomial, number in coefficient.terms.items():
                    by_monomial.setdefault(monomial, {})[position] = number
        yield from (Condition(vector, periodic) for vector in by_monomial.values())
    for term in others:
        for argument in term.factor.args:
            yield from _conditions(reader, argument, len(term.owner), type(term.factor).__name__ in _PERIODIC)


def null_space(conditions: Iterable[Vector], size: int) -> dict[int, Vector]:
    """The reduced basis of the vectors orthogonal to all conditions, by the first position of each.

    Each condition, shortest first, expresses its last position by earlier ones. For those of one or two entries,
    which are nearly all, this is union-find with ratios and path compression.
    """
    solved: dict[int, Vector] = {}

    def substituted(vector: Vector) -> Vector:
        result: Vector = {}
        for position, number in vector.items():
            for free, ratio in solved[position].items() if position in solved else ((position, fmpq(1)),):
                result[free] = result.get(free, 0) + number * ratio
        return {position: number for position, number in result.items() if number}

    def reduced(vector: Vector) -> Vector:
        stack = [position for position in vector if position in solved]
        while stack:
            inner = [position for position in solved[stack[-1]] if position in solved]
            if stale := [position for position in inner if any(other in solved for other in solved[position])]:
                stack += stale
            elif inner:
                solved[stack[-1]] = substituted(solved[stack[-1]])
            else:
                stack.pop()
        return substituted(vector)

    for condition in sorted(conditions, key=len):
        if rest := reduced(condition):
            last = max(rest)
            solved[last] = {position: -number / rest[last] for position, number in rest.items() if position != last}
    basis: dict[int, Vector] = {position: {} for position in range(size) if position not in solved}
    for position in range(size):
        for free, amount in reduced({position: fmpq(1)}).items():
            basis[free][position] = amount
    return basis


def _pinned(reader: Reader, basis: dict[int, Vector]) -> set[int]:
    """The anchors of the shifts that the model itself fixes, by its cost, a constraint or a disturbance."""
    model = reader.model
    conditions = [{position: fmpq(1)} for position in _bounded(model)]
    for expr, size in _observed(model):
        joint = replace_references(expr, lambda ref: Ref(ref.target, ref.index) if isinstance(ref, Steady) else ref)
        conditions += (each.vector for each in _conditions(reader, joint, size))
    return changing(basis, conditions)


def _bounded(model: Model) -> Iterator[int]:
    """The positions of the states and algebraic variables that have a finite bound."""
    for item in model.of_kind("state", "algebraic"):
        if any(bound is not None and not bound.is_infinite for bound in (item.lower, item.upper)):
            yield from range(model.offsets[item.name], model.offsets[item.name] + len(item.domain))


def _observed(model: Model) -> Iterator[tuple[Expr, int]]:
    """Each expression of the optimisation problem that a shift could change, with its number of rows."""
    if model.objective:
        yield model.inline(model.objective.expression), 1
    for constraint in model.constraints + model.always + model.final:
        for low, high in pairwise(constraint.sides):
            yield model.inline(high - low), len(constraint.domain)
    for equation in model.equations:
        residual = model.inline(equation.residual)
        if any(isinstance(ref, Steady) for ref in references(residual)):
            yield residual, len(equation.domain)
    for disturbance in model.disturbances:
        for stage in disturbance.stages:
            if stage.duration is not None:
                yield model.inline(stage.duration), len(disturbance.domain)
            for assignment in stage.assignments:
                before = Ref(assignment.target, assignment.position) if stage.kind == "jump" else 0
                yield model.inline(assignment.value - before), len(assignment.position)
