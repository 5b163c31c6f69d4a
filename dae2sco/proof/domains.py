"""Proves that the equations are defined on a set.

Exact algebra forgets that: a term may cancel, or lie in an eliminated variable that no rate reads. So each checker
takes the terms that can be undefined from the equations as they are written. An edge of such a term is an expression
that is zero on the boundary of its domain, as x is for log(x). The terms are defined at an equilibrium, and hence on
any connected set about it on which no edge is zero.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy
from flint import fmpq

from dae2sco.errors import ProofError
from dae2sco.language.expressions import CALLS, Expr, Ref, Steady, Total, atoms, references
from dae2sco.language.model import Model
from dae2sco.language.scalars import spelled
from dae2sco.proof.algebra import Algebra, Atom, Form, Monomial
from dae2sco.proof.boxes import End, proves_at_least
from dae2sco.proof.functions import RULES, has_no_rule

Row = tuple[fmpq, ...]
POSITIVE = 1e-300  # a lower bound that stands for "greater than zero"
_ANYWHERE = (-math.inf, math.inf)


def partial_terms(model: Model) -> list[tuple[Expr, int]]:
    """Each quotient, power or function of the variables that is not defined everywhere, with its number of rows."""
    seen: dict[tuple[Expr, int], bool] = {}

    def visit(expr: Expr, size: int) -> None:
        if (expr, size) not in seen:
            power = expr.is_Pow and not (expr.exp.is_Integer and expr.exp >= 0)
            rule = RULES.get(type(expr).__name__)
            partial = power or has_no_rule(expr) or (rule is not None and rule.edge is not None)
            seen[expr, size] = partial and any(model.declarations[ref.target].kind in kinds for ref in references(expr))
            if isinstance(expr, Total):
                visit(expr.body, len(expr.owner))
            for part in expr.args:
                visit(part, size)

    kinds = ("state", "algebraic")
    for equation in model.equations:
        for side in (equation.lhs, equation.rhs):
            visit(model.guarded(side), len(equation.domain))
    return [term for term, partial in seen.items() if partial]


def partial_forms(algebra: Algebra) -> list[Form]:
    """Every row of the terms that are not defined everywhere, as an exact form."""
    return [row for term, size in partial_terms(algebra.model) for row in algebra.rows(term, size)]


def open_edges(algebra: Algebra, terms: Sequence[Form], defined: Sequence[Form], nonzero: Sequence[Form]) -> list[Form]:
    """The domain boundaries of `terms` that are left to exclude, given forms known `defined` or `nonzero`."""
    if not terms:
        return []
    known = dict.fromkeys(_factors(algebra, defined))
    safe = {atom for atom, _ in known}
    clear = [*nonzero, *(edge for item in known for edge, pole in _edges(algebra, *item) if pole)]
    excluded = {zero for form in clear for zero in _zeros(algebra, form)}
    zeros = (
        zero
        for atom, divides in _factors(algebra, terms)
        for edge, pole in _edges(algebra, atom, divides)
        if pole or atom not in safe
        for zero in _zeros(algebra, edge)
    )
    return [zero for zero in dict.fromkeys(zeros) if zero not in excluded and not algebra.is_static(zero)]


def undefined(algebra: Algebra, edge: Form, where: str) -> ProofError:
    shown = spelled(algebra.model, expression(algebra, edge))
    return ProofError(f"the equations are not shown to be defined {where}: {shown} may reach zero")


def _factors(algebra: Algebra, forms: Iterable[Form]) -> Iterator[tuple[int, bool]]:
    """The number of each atom in the forms, at any depth, and whether it is a divisor."""
    factors = ((atom, power < 0) for form in forms for monomial in form.terms for atom, power in monomial)
    for atom, divides in dict.fromkeys(factors):
        yield from _factors(algebra, [part for part in algebra.atoms[atom] if isinstance(part, Form)])
        yield atom, divides


def _edges(algebra: Algebra, number: int, divides: bool) -> Iterator[tuple[Form, bool]]:
    """What is zero on the boundary of a factor's domain, and whether the factor is undefined there."""
    match atom := algebra.atoms[number]:
        case ("power", base, _):
            yield base, False
        case ("call", name, argument) if name != "fabs" and not algebra.is_static(argument):
            if name not in RULES:
                raise ProofError(f"the checker does not know where {name} is defined")
            if (edge := RULES[name].edge) is not None:
                yield algebra.applied(edge, argument), RULES[name].pole
    if divides:
        yield algebra.atom(*atom), True


def _zeros(algebra: Algebra, form: Form) -> Iterator[Form]:
    """The factors of a form that can be zero, each scaled to a first coefficient of 1."""
    if len(form.terms) > 1:
        yield form * (1 / form.terms[min(form.terms)])
        return
    for number in (number for monomial in form.terms for number, power in monomial if power > 0):
        match atom := algebra.atoms[number]:
            case ("group", inner) | ("power", inner, _):
                yield from _zeros(algebra, inner)
            case ("call", name, _) if name in RULES and RULES[name].positive:
                pass
            case _:
                yield algebra.atom(*atom)


def expression(algebra: Algebra, form: Form, leaves: Mapping[Atom, Expr] | None = None) -> Expr:
    """A form without derivatives, as a scalar expression. `leaves` gives other expressions for some of its atoms."""

    def written(atom: Atom) -> Expr:
        match atom:
            case _ if leaves and atom in leaves:
                return leaves[atom]
            case ("ref" | "steady" as kind, name, row):
                return (Ref if kind == "ref" else Steady)(name, [row])
            case ("var", name):
                return sympy.Symbol(name)
            case ("call", function, argument):
                return CALLS[function](expression(algebra, argument, leaves))
            case ("power", base, exponent):
                return expression(algebra, base, leaves) ** expression(algebra, exponent, leaves)
            case ("group", inner):
                return expression(algebra, inner, leaves)
            case ("pi",):
                return sympy.pi
        raise ValueError(f"the derivative of {atom[1]} is inside a term that may be undefined")

    return sympy.Add(
        *(
            sympy.Rational(int(number.p), int(number.q))
            * sympy.Mul(*(written(algebra.atoms[atom]) ** power for atom, power in monomial))
            for monomial, number in form.terms.items()
        )
    )


class Edge:
    """The boundary of a term's domain, as a function of linear combinations `rows` of the states and of constant
    `quantities`.

    There is one row, whose first entry is 1, if that will do. Otherwise there is one for each state that occurs.
    """

    def __init__(self, algebra: Algebra, form: Form, states: Sequence[Atom]) -> None:
        held = [k for k, state in enumerate(states) if state in algebra.leaves(form)]
        slopes = [algebra.derivative(form, state).terms for state in states]
        lead: dict[Monomial, fmpq] = next((slope for slope in slopes if slope), {(): fmpq(1)})
        row = tuple(slope.get(min(lead), fmpq(0)) / lead[min(lead)] for slope in slopes)
        first = next((k for k, entry in enumerate(row) if entry), 0)
        others = Form.sum(algebra.atom(*states[k]) * row[k] for k in held if k != first)
        (along,) = algebra.substitute([form], {states[first]: algebra.atom("var", "y0") - others})
        self.rows: list[Row] = [row]
        if row[first] != 1 or algebra.leaves(along).intersection(states):
            self.rows = [tuple(fmpq(int(j == k)) for j in range(len(states))) for k in held]
            (along,) = algebra.substitute([form], {states[k]: algebra.atom("var", f"y{j}") for j, k in enumerate(held)})
        self._function = expression(algebra, along)
        self.quantities = [atom for atom in atoms(self._function) if isinstance(atom, Ref)]

    def is_clear(self, ranges: Mapping[Row | Expr, tuple[End, End]], work: int = 2000) -> bool:
        """Whether the boundary is shown not to be reached, given `ranges` for some of the rows and quantities."""
        box = {sympy.Symbol(f"y{k}"): ranges.get(row, _ANYWHERE) for k, row in enumerate(self.rows)}
        box |= {quantity: ranges.get(quantity, _ANYWHERE) for quantity in self.quantities}
        return any(proves_at_least(sign * self._function, box, POSITIVE, work) for sign in (1, -1))
