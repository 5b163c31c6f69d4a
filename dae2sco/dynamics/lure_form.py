"""Lur'e form, read off the equations as they are written.

    x' = A x + Σ_k b_k h_k(c_k · x; θ) + (terms without x)

where θ stands for params, decisions, inputs and steady values. About an equilibrium x*, with e = x − x*, this is
e' = A e + B φ with φ_k = h_k(y_k) − h_k(y*_k). A, b and c are rational. A linear term whose coefficient holds θ is a
channel too, with h linear in y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy

from dae2sco.dynamics.explicit import Explicit
from dae2sco.errors import Location, UncertifiedError
from dae2sco.language.expressions import Expr, Ref, atoms
from dae2sco.language.scalars import spelled

Row = tuple[Expr, ...]  # rationals, one for each state

ARGUMENT = sympy.Symbol("y")
_MOST_OPERATIONS = 200  # A product with more operations than this is not multiplied out.


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of `ARGUMENT`, which stands for `arguments[argument] · x`. With no argument, it depends on θ alone."""

    argument: int | None
    function: Expr

    @property
    def linear(self) -> bool:
        return not self.function.diff(ARGUMENT).has(ARGUMENT)


@dataclass(frozen=True, eq=False)
class Channel:
    """One nonlinearity of the Lur'e form: the term b·h(c · x), with b as `column` and h as `curve`."""

    column: Row
    curve: Curve


@dataclass(frozen=True, eq=False)
class Lure:
    """A model in Lur'e form. `pivots` has the factors of each divisor that was used to solve for the derivatives."""

    explicit: Explicit
    matrix: tuple[Row, ...]
    arguments: tuple[Row, ...]
    channels: tuple[Channel, ...]
    pivots: tuple[tuple[Curve, ...], ...]

    def argument(self, number: int) -> Expr:
        """The argument c · x of that number, in the model's variables."""
        return self.explicit.lifted(_dot(self.arguments[number], self.explicit.states))


def lure_form(form: Explicit) -> Lure:
    """The Lur'e form, or an `UncertifiedError` that shows the smallest term which prevents it."""
    form.require_ode("not a Lur'e system:")
    states, size = form.states, len(form.states)
    arguments: list[Row] = []
    slopes: dict[Expr, sympy.Matrix] = {sympy.S.One: sympy.zeros(size, size)}
    terms: list[tuple[Row, Curve]] = []
    for (coefficient, core), column in _columns(form).items():
        if core in states:
            slopes.setdefault(coefficient, sympy.zeros(size, size))[:, states.index(core)] += sympy.Matrix(column)
        else:
            location = next(place for place, entry in zip(form.locations, column, strict=True) if entry)
            curve = _curve(form, core, location, arguments)
            terms.append((column, Curve(curve.argument, coefficient * curve.function)))
    matrix = slopes.pop(sympy.S.One)
    for coefficient, slope in slopes.items():
        columns, rows = slope.rank_decomposition()
        for k in range(rows.rows):
            terms.append((tuple(columns[:, k]), Curve(_number(tuple(rows[k, :]), arguments), coefficient * ARGUMENT)))
    pivots = tuple(
        tuple(_curve(form, factor, step.location, arguments) for factor in sympy.Mul.make_args(step.pivot))
        for step in form.eliminations
    )
    return Lure(form, tuple(map(tuple, matrix.tolist())), tuple(arguments), _merged(terms), pivots)


def _dot(row: Row, states: Sequence[Ref]) -> Expr:
    return sympy.Add(*(entry * state for entry, state in zip(row, states, strict=True)))


def _columns(form: Explicit) -> dict[tuple[Expr, Expr], Row]:
    """Each distinct nonlinear or linear term, as (coefficient, part with states), with its factor in every rate."""
    columns: dict[tuple[Expr, Expr], list[Expr]] = {}
    for row, rate in enumerate(form.rates):
        for coefficient, core in _terms(rate, form.states):
            number, rest = coefficient.as_coeff_Mul()
            columns.setdefault((rest, core), [sympy.S.Zero] * len(form.states))[row] += number
    return {key: tuple(column) for key, column in columns.items() if any(column)}


def _terms(expr: Expr, states: Sequence[Ref]) -> Iterator[tuple[Expr, Expr]]:
    """The terms of `expr` that hold states, each as a constant coefficient and the rest."""
    for term in expr.as_ordered_terms():
        if not term.has(*states):
            continue
        coefficient, core = term.as_independent(*states, as_Add=False)
        if not core.is_Add and _direction(core, states) is None and sympy.count_ops(core) <= _MOST_OPERATIONS:
            opened = sympy.expand_mul(core, deep=False)
            core = opened if opened.is_Add else core
        if core.is_Add:
            yield from ((coefficient * inner, part) for inner, part in _terms(core, states))
        else:
            yield coefficient, core


def _direction(expr: Expr, states: Sequence[Ref]) -> Row | None:
    """The rational row c, with leading entry 1, such that `expr` depends on the states through c · x alone."""
    found = set(_directions(expr, states))
    return found.pop() if len(found) == 1 else None


def _directions(expr: Expr, states: Sequence[Ref]) -> Iterator[Row | None]:
    linear = sympy.S.Zero
    for term in sympy.Add.make_args(expr):
        if not term.has(*states):
            continue
        if not any(term.diff(atom).has(*states) for atom in atoms(term) if atom in states):
            linear += term
        else:
            for part in term.args:
                yield from _directions(part, states)
    gradient = [linear.diff(state) for state in states]
    if any(entry != 0 for entry in gradient):
        leading = next(entry for entry in gradient if entry != 0)
        row = tuple(sympy.cancel(entry / leading) for entry in gradient)
        yield row if all(entry.is_Rational for entry in row) else None


def _curve(form: Explicit, expr: Expr, location: Location, arguments: list[Row]) -> Curve:
    """`expr` as a function of one argument, which is added to `arguments` if it is new."""
    if not expr.has(*form.states):
        return Curve(None, expr)
    row = _direction(expr, form.states)
    if row is None:
        term = form.lifted(_smallest_obstacle(expr, form.states))
        raise UncertifiedError(
            f"not a Lur'e system: {spelled(form.model, term)} is not a function of one fixed combination of the states",
            location,
            "each nonlinear term must have the form h(a*x + b*y + …), with constant a and b; try --method auto",
        )
    along = dict.fromkeys(form.states, sympy.S.Zero) | {form.states[row.index(1)]: ARGUMENT}
    return Curve(_number(row, arguments), expr.xreplace(along))


def _smallest_obstacle(expr: Expr, states: Sequence[Ref]) -> Expr:
    for part in expr.args:
        if part.has(*states) and _direction(part, states) is None and part.diff(_first(part, states)).has(*states):
            return _smallest_obstacle(part, states)
    return expr.as_independent(*states, as_Add=False)[1]


def _first(expr: Expr, states: Sequence[Ref]) -> Ref:
    return next(state for state in states if expr.has(state))


def _number(row: Row, arguments: list[Row]) -> int:
    if row not in arguments:
        arguments.append(row)
    return arguments.index(row)


def _merged(terms: Sequence[tuple[Row, Curve]]) -> tuple[Channel, ...]:
    """Adds up the nonlinearities that have the same argument and act on the states in the same proportions."""
    functions: dict[tuple[int | None, Row], list[Expr]] = {}
    scales: dict[tuple[int | None, Row], Expr] = {}
    for column, curve in terms:
        leading = next(entry for entry in column if entry)
        key = (curve.argument, tuple(entry / leading for entry in column))
        functions.setdefault(key, []).append(leading / scales.setdefault(key, leading) * curve.function)
    return tuple(
        Channel(tuple(entry * scales[key] for entry in key[1]), Curve(key[0], sympy.Add(*parts)))
        for key, parts in functions.items()
    )
