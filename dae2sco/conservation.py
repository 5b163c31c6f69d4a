"""Finds what the equations conserve: linear quantities from the equations, and others from a `subject to`.

`proof.conserved` says what is done with them, and checks them.
"""

from collections.abc import Iterator
from functools import cached_property
from math import prod

import numpy as np
from flint import fmpq

from dae2sco.dynamics.symmetry import null_space
from dae2sco.dynamics.terms import Reader
from dae2sco.dynamics.typical import Typical
from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr, Total
from dae2sco.language.model import Model
from dae2sco.language.trees import encode
from dae2sco.proof.algebra import Algebra, Form, Monomial
from dae2sco.proof.conserved import is_constant, with_conserved
from dae2sco.proof.domains import expression
from dae2sco.proof.matrices import Data

_MOST_VARIABLES, _MOST_COMPARED = 1000, 30
_MOST_TERMS = 50_000  # No quantity is sought if the equations, multiplied out, have more terms than this.
# a name, a quantity, and the weights of the equations that add up to its derivative
Law = tuple[str, Form, dict[int, Form]]


def find_conserved(model: Model) -> tuple[tuple[Data, ...], ProofError | None]:
    """The conserved quantities that the checker accepts; and its error, if a jump made it refuse one."""
    terms = sum(_terms(model.inline(item.residual), {}) * len(item.domain) for item in model.equations)
    if not model.size("state") or model.size("state", "algebraic") > _MOST_VARIABLES or terms > _MOST_TERMS:
        return (), None
    try:
        finder = _Finder(model)
        laws = [*finder.linear(), *finder.stated()]
    except ArithmeticError:
        return (), None
    kept, refusal = list[Law](), None
    for law in laws:
        try:
            with_conserved(model, finder.records([*kept, law]))
            kept.append(law)
        except ProofError as error:
            refusal = error if error.location else refusal
    return finder.records(kept), refusal


def _terms(expr: Expr, known: dict[Expr, float]) -> float:
    """Estimates the most terms that one row of an expression, or any part of it, has once it is multiplied out."""
    if expr not in known:
        parts = [_terms(part, known) for part in expr.args]
        if isinstance(expr, Total):
            known[expr] = _terms(expr.body, known) * max(1, len(expr.owner) / max(1, expr.size))
        elif expr.is_Pow and expr.exp.is_Rational and expr.exp > 1:
            known[expr] = min(parts[0], 1e9) ** min(int(expr.exp), 20)
        else:
            known[expr] = sum(parts) if expr.is_Add else prod(parts) if expr.is_Mul else max(parts, default=1.0)
    return known[expr]


class _Finder:
    def __init__(self, model: Model) -> None:
        self._model, self._algebra = model, Algebra(model)
        self._residuals = self._algebra.residuals()
        self._states = self._algebra.moving()[: model.size("state")]
        self._masses = [  # for each row, the factor of each derivative that it holds
            {
                ("ref", *leaf[1:]): self._algebra.derivative(residual, leaf)
                for leaf in sorted(self._algebra.leaves(residual))
                if leaf[0] == "der"
            }
            for residual in self._residuals
        ]

    def linear(self) -> Iterator[Law]:
        """Finds linear conserved quantities: weighted sums of the equations in which only derivatives are left."""
        algebra = self._algebra
        rows = sorted(range(len(self._residuals)), key=lambda row: not self._masses[row])
        conditions: dict[Monomial, dict[int, fmpq]] = {}
        for place, row in enumerate(rows):
            rates = [("der", *state[1:]) for state in self._masses[row]]
            for monomial, number in self._residuals[row].terms.items():
                term = Form({monomial: number})
                if algebra.leaves(term).isdisjoint(rates) or not is_constant(algebra, term, rates):
                    conditions.setdefault(monomial, {})[place] = number
        for count, vector in enumerate(null_space(conditions.values(), len(rows)).values(), 1):
            weights = {rows[place]: Form.of(number) for place, number in sorted(vector.items())}
            change = Form.sum(weight * self._residuals[row] for row, weight in weights.items())
            states = {("der", *state[1:]): algebra.atom(*state) for state in self._states}
            if change:
                yield f"total {count}", algebra.substitute([change], states)[0], weights

    def stated(self) -> Iterator[Law]:
        """Finds the `subject to` equalities that are conserved, if each state in them has its own equation."""
        algebra = self._algebra
        own = {state: row for row, masses in enumerate(self._masses) if len(masses) == 1 for state in masses}
        for item in (item for item in self._model.constraints if item.equal):
            side = self._model.inline(item.sides[0] - item.sides[1])
            for member, form in enumerate(algebra.rows(side, len(item.domain)) if _terms(side, {}) < 1e3 else ()):
                states = sorted(algebra.leaves(form).intersection(self._states))
                if states and own.keys() >= set(states) and is_constant(algebra, form, states):
                    inverses = {state: algebra.power(self._masses[own[state]][state], -1) for state in states}
                    weights = {own[state]: algebra.derivative(form, state) * inverses[state] for state in states}
                    if algebra.vanishes(self._still(Form.sum(weights[row] * self._residuals[row] for row in weights))):
                        yield item.domain.label(item.label, member), form, weights

    def _still(self, form: Form) -> Form:
        return self._algebra.substitute([form], {("der", *state[1:]): Form.of(0) for state in self._states})[0]

    def records(self, laws: list[Law]) -> tuple[Data, ...]:
        """The quantities as the checker reads them, each with the equations that get its restoring term."""
        found = []
        for name, quantity, weights in laws:
            shared = {row for other in laws if other[2] is not weights for row in other[2]}
            own = [row for row in weights if self._masses[row] and row not in shared]
            found.append(
                {
                    "name": name,
                    "quantity": encode(expression(self._algebra, quantity)),
                    "weights": [[row, encode(expression(self._algebra, weight))] for row, weight in weights.items()],
                    "pulled": self._reservoir([row for row in own if weights[row].number]) or own,
                    "rate": self._rate,
                }
            )
        return tuple(found)

    def _reservoir(self, rows: list[int]) -> list[int]:
        """Chooses the equation for the restoring term: that of the state most likely to hold the whole total at rest.

        The other states may then rest exactly on a bound of zero, which could not be shown with that term in their
        equations.
        """

        def unbalanced(row: int) -> int:
            others = {state: Form.of(0) for other in rows if other != row for state in self._masses[other]}
            try:
                return sum(map(bool, self._algebra.substitute([self._still(self._residuals[k]) for k in rows], others)))
            except (ArithmeticError, ProofError):
                return len(rows)

        return [min(rows, key=unbalanced)] if 1 < len(rows) <= _MOST_COMPARED else rows[:1]

    @cached_property
    def _rate(self) -> float:
        """The rate of the restoring term. It is that of the fastest state, so that it adds no slow mode."""
        algebra, typical, rates = self._algebra, Typical(Reader(self._model)), [0.0]
        for residual, masses in zip(self._residuals, self._masses, strict=True):
            for state, mass in masses.items():
                ratio = algebra.derivative(self._still(residual), state) * algebra.power(mass, -1)
                with np.errstate(all="ignore"):
                    rates.append(abs(typical.values(expression(algebra, ratio))[0]))
        return float(f"{max(filter(np.isfinite, rates)):.2g}") or 1.0
