"""A small system written out as scalars and solved for its derivatives: x' = f(x, z), 0 = g(x, z).

Params, decisions, inputs and steady values stay as symbols. Where states can shift together, as rotor angles do, each
is taken relative to one of them, the anchor. So an equilibrium that drifts along such a shift is at rest here.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from dae2sco.dynamics.smoothness import require_rules
from dae2sco.dynamics.system import System
from dae2sco.errors import Location, UncertifiedError
from dae2sco.language.arithmetic import measure
from dae2sco.language.expressions import Der, Expr, Ref, atoms
from dae2sco.language.model import Model
from dae2sco.language.scalars import moving_symbols, scalars, spelled

MOST_STATES = 30
MOST_ALGEBRAIC = 100
MOST_OPERATIONS = 3000


@dataclass(frozen=True, eq=False)
class Elimination:
    """Scalar equation number `equation` reads `pivot * unknown + … = 0` once the earlier unknowns are replaced.

    The unknown is the derivative of the state, or the algebraic variable, at `position` (see `Model.offsets`).
    A proof must show that the pivot is not zero on its set.
    """

    position: int
    equation: int
    pivot: Expr
    location: Location


@dataclass(frozen=True, eq=False)
class Explicit:
    """The explicit form: `states[k]`, at `positions[k]`, has the rate `rates[k]`, from the equation at `locations[k]`.

    `constraints` are zero and determine `algebraic`, the variables that could not be eliminated. `solved` gives the
    other algebraic variables, and `lifts` writes each relative state in the model's own variables.
    """

    model: Model
    positions: tuple[int, ...]
    states: tuple[Ref, ...]
    rates: tuple[Expr, ...]
    locations: tuple[Location, ...]
    algebraic: tuple[Ref, ...]
    constraints: tuple[Expr, ...]
    eliminations: tuple[Elimination, ...]
    solved: Mapping[Ref, Expr]
    anchors: tuple[Ref, ...]
    lifts: Mapping[Ref, Expr]

    def lifted(self, expr: Expr) -> Expr:
        """Rewrites an expression of the relative states in the model's own variables."""
        return expr.xreplace(self.lifts)

    def reduced(self, expr: Expr) -> Expr:
        """Rewrites a scalar expression of the model in the relative states. No common shift may change its value."""
        return expr.xreplace({**dict.fromkeys(self.anchors, sympy.S.Zero), **self.solved})

    def require_ode(self, opening: str) -> None:
        """Raises `UncertifiedError`, with a message that has this opening, if an algebraic variable is left."""
        for variable in self.algebraic:
            raise UncertifiedError(
                f"{opening} no equation can be solved for the algebraic variable {spelled(self.model, variable)}",
                self.model.declarations[variable.target].location,
                "an algebraic variable is eliminated only from an equation that is linear in it; try --method auto",
            )


def explicit(system: System) -> Explicit:
    """The explicit form, or an `UncertifiedError` if the system is too large for a semidefinite program."""
    model = system.model
    _require_small(system)
    require_rules(model)
    symbols, count = moving_symbols(model), model.size("state")
    anchors = {shift.anchor for shift in system.shifts}
    pinned = {symbols[anchor]: sympy.S.Zero for anchor in sorted(anchors)}
    rows = [
        (residual.xreplace(pinned), equation.location)
        for equation in model.equations
        for residual in scalars(model, equation.residual, len(equation.domain))
    ]
    unknowns = [Der(symbol.target, symbol.index) for symbol in symbols[:count]] + symbols[count:]
    steps, solved, left = _eliminate(rows, unknowns)
    for unknown in unknowns[:count]:
        if unknown not in solved:
            raise UncertifiedError(
                f"the equations cannot be solved for {spelled(model, unknown)}",
                model.declarations[unknown.target].location,
            )

    def unshifted(values: list[Expr], position: int) -> Expr:
        moves = (sympy.Rational(shift.direction.get(position, 0)) * values[shift.anchor] for shift in system.shifts)
        return values[position] - sympy.Add(*moves)

    positions = tuple(position for position in range(count) if position not in anchors)
    rates = [solved[unknown] for unknown in unknowns[:count]]
    places = {step.position: step.location for step in steps}
    return Explicit(
        model=model,
        positions=positions,
        states=tuple(symbols[position] for position in positions),
        rates=tuple(unshifted(rates, position) for position in positions),
        locations=tuple(places[position] for position in positions),
        algebraic=tuple(symbol for symbol in symbols[count:] if symbol not in solved),
        constraints=tuple(left),
        eliminations=tuple(steps),
        solved={symbol: solved[symbol] for symbol in symbols[count:] if symbol in solved},
        anchors=tuple(pinned),
        lifts={symbol: unshifted(symbols, k) for k, symbol in enumerate(symbols) if k not in anchors},
    )


def _require_small(system: System) -> None:
    states, algebraic = system.model.size("state") - len(system.shifts), system.model.size("algebraic")
    if states > MOST_STATES or algebraic > MOST_ALGEBRAIC:
        raise UncertifiedError(
            f"{states} states and {algebraic} algebraic variables are too many for a semidefinite program "
            f"(the limits are {MOST_STATES} and {MOST_ALGEBRAIC})",
            hint="try --method energy, which needs none, or reduce the model",
        )
    for equation in system.model.equations:
        if measure(system.model.inline(equation.residual)).operations > MOST_OPERATIONS:
            cause = f"this equation is too long for a semidefinite program (the limit is {MOST_OPERATIONS} operations)"
            raise UncertifiedError(cause, equation.location, "try --method local, or shorten its tables")
    if not states:
        raise UncertifiedError("the model has no state that must return to rest", hint="try --method none")


def _eliminate(
    rows: list[tuple[Expr, Location]], unknowns: list[Ref]
) -> tuple[list[Elimination], dict[Ref, Expr], list[Expr]]:
    """Gaussian elimination, simplest pivot first. Returns its steps, their solutions and the equations left."""
    left = {number: residual for number, (residual, _) in enumerate(rows)}
    remaining = {unknown: position for position, unknown in enumerate(unknowns)}
    options = {number: _pivots(residual, remaining) for number, residual in left.items()}
    steps: list[Elimination] = []
    solved: dict[Ref, Expr] = {}
    sizes: dict[Expr, int] = {}
    while choices := [(rank, number, *option) for number in left for rank, option in options[number]]:
        _, number, unknown, pivot = min(choices, key=lambda choice: choice[:2])
        value = {unknown: -left.pop(number).xreplace({unknown: sympy.S.Zero}) / pivot}
        steps.append(Elimination(remaining.pop(unknown), number, pivot, rows[number][1]))
        solved = {symbol: expr.xreplace(value) for symbol, expr in solved.items()} | value
        for other, residual in left.items():
            if residual.has(unknown):
                left[other] = residual.xreplace(value)
                _require_short(left[other], sizes, rows[other][1])
                options[other] = _pivots(left[other], remaining)
    return steps, solved, list(left.values())


def _require_short(expr: Expr, sizes: dict[Expr, int], location: Location) -> None:
    """Refuses an expression that has grown too long. In a meshed network, each substitution can double its length."""

    def size(part: Expr) -> int:
        if part not in sizes:
            sizes[part] = 1 + sum(map(size, part.args))
        return sizes[part]

    if size(expr) > MOST_OPERATIONS:
        raise UncertifiedError(
            f"eliminating the algebraic variables makes this equation longer than {MOST_OPERATIONS} operations",
            location,
            "try --method local, which keeps them as they are",
        )


def _pivots(residual: Expr, remaining: Mapping[Ref, int]) -> list[tuple[tuple[int, ...], tuple[Ref, Expr]]]:
    """The unknowns that an equation can be solved for, each with a rank and its coefficient."""
    present = [atom for atom in atoms(residual) if atom in remaining]
    derivatives = [atom for atom in present if isinstance(atom, Der)]
    found: list[tuple[tuple[int, ...], tuple[Ref, Expr]]] = []
    for unknown in derivatives or present:
        pivot = residual.diff(unknown)
        implicit = any(atom in remaining for atom in pivot.free_symbols)
        finite = not residual.xreplace({unknown: sympy.S.Zero}).has(sympy.nan, sympy.zoo)
        if pivot != 0 and finite and (derivatives or not implicit):
            found.append(((implicit, len(pivot.free_symbols), remaining[unknown]), (unknown, pivot)))
    return found
