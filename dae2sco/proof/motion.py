"""A small model about an equilibrium x*, as exact forms of the deviations e = x − x*.

Besides what `coordinates` reads, a piece holds:

    inputs        the value of each input, which the solver compares with what holds after a disturbance
    centre        optionally x* itself, which is then shown to be an equilibrium
    envelope      named quantities, with a range for everything else that the forms hold

In a form, a state's own atom stands for its value at rest.
"""

from collections.abc import Sequence
from typing import Any

from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Model
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Atom, Form
from dae2sco.proof.cells import Balls, Cell
from dae2sco.proof.coordinates import Coordinates
from dae2sco.proof.domains import open_edges, partial_forms
from dae2sco.proof.matrices import Data


class Motion(Coordinates):
    """The model as e' = `rates`, about any equilibrium. That holds, with every term defined, where no form in `pivots`
    is zero.

    Where a steady-state equation can be solved for a state or a decision, that is replaced everywhere. The other
    steady-state equations are kept as `relations`.
    """

    def __init__(self, model: Model, piece: Data, shifts: Sequence[Data]) -> None:
        super().__init__(model, piece, shifts)
        algebra = self.algebra
        self.deviations: list[Atom] = [("var", f"e{k}") for k in range(self.size)]
        self._displaced = {
            rest: algebra.atom(*rest) + algebra.atom(*deviation)
            for rest, deviation in zip(self.states, self.deviations, strict=True)
        }
        rates, self._solved, _, _, pivots = self.eliminated(algebra.residuals())
        self._known = [{self._input(entry["input"]): self._static(entry["value"]) for entry in piece["inputs"]}]
        if piece.get("centre"):
            self._centre(piece["centre"], rates)
        self.relations, settling = self._settle(self._replaced(rates))
        moved = self._replaced(algebra.substitute(rates, self._displaced))
        self.rates = [rate - self.at_rest(rate) for rate in moved]
        pivots = self._replaced([*algebra.substitute(pivots, self._displaced), *settling])
        terms = algebra.substitute(partial_forms(algebra), self._solved)
        edges = open_edges(algebra, self._replaced(algebra.substitute(terms, self._displaced)), self.rates, pivots)
        pivots += [edge for edge in edges if algebra.leaves(edge).intersection(self.deviations)]
        self.pivots = list(dict.fromkeys(pivot for pivot in pivots if not pivot.number))

    def at_rest(self, form: Form) -> Form:
        """The value of a form at the equilibrium, e = 0."""
        return self.algebra.substitute([form], dict.fromkeys(self.deviations, Form.of(0)))[0]

    def read(self, expr: Expr) -> Form:
        """A scalar expression of the model at x* + e, in which `steady` means the equilibrium."""
        algebra = self.algebra
        now = [self._solved.get(atom, algebra.atom(*atom)) for atom in self.moving]
        values = dict(zip(self.moving, algebra.substitute(now, self._displaced), strict=True))
        values |= {("steady", *atom[1:]): value for atom, value in zip(self.moving, now, strict=True)}
        return self._replaced(algebra.substitute(algebra.rows(expr, 1), values))[0]

    def is_zero(self, form: Form) -> bool:
        """Whether a form is shown to vanish at every equilibrium, by means of the steady-state equations."""
        while not self.algebra.vanishes(form):
            shorter = (form - multiple for relation in self.relations for multiple in _multiples(form, relation))
            best = min(shorter, key=lambda other: len(other.terms), default=form)
            if len(best.terms) >= len(form.terms):
                return False
            form = best
        return True

    def quantities(self, forms: Sequence[Form]) -> list[Atom]:
        """The symbols in the forms other than the deviations, in a fixed order."""
        leaves = frozenset().union(*map(self.algebra.leaves, forms))
        return sorted(leaf for leaf in leaves if leaf[0] != "pi" and leaf not in self.deviations)

    def confined(self, forms: Sequence[Form], envelope: Sequence[Data]) -> dict[Atom, Data]:
        """Finds the envelope's entry for each symbol in the forms, or raises `ProofError` if one has none."""
        algebra = self.algebra
        names = {entry["name"] for entry in envelope} | {name for _, name in self.deviations}
        if len(names) < len(envelope) + self.size:
            raise ProofError("each quantity of the envelope needs a name of its own")
        entries = {algebra.scalar(decode(entry["quantity"])): entry for entry in envelope}
        meanings = dict(zip(self.states, self.unshifted(self.variables), strict=True))
        found = {}
        for leaf in self.quantities(forms):
            meaning = meanings.get(leaf, algebra.atom(*leaf))
            if meaning not in entries or leaf[0] not in ("ref", "steady"):
                raise ProofError(f"the proof depends on {leaf[1]}, which the envelope does not bound")
            found[leaf] = entries[meaning]
        return found

    def _kind(self, leaf: Atom) -> str:
        return self.model.declarations[leaf[1]].kind if leaf[0] == "ref" else str(leaf[0])

    def _input(self, tree: list[Any]) -> Atom:
        match tree:
            case ["ref", name, [row]] if self.model.declarations[name].kind == "input":
                return ("ref", name, row)
        raise ProofError("only an input can be given a value")

    def _static(self, tree: list[Any]) -> Form:
        (form,) = self.algebra.rows(decode(tree), 1)
        if not self.algebra.is_static(form):
            raise ProofError("a value that must be constant in time holds a state")
        return form

    def _replaced(self, forms: Sequence[Form]) -> list[Form]:
        for values in self._known:
            forms = self.algebra.substitute(forms, values)
        return list(forms)

    def _centre(self, entries: Sequence[Data], rates: Sequence[Form]) -> None:
        if [self.algebra.scalar(decode(entry["state"])) for entry in entries] != self.unshifted(self.variables):
            raise ProofError("the stored equilibrium must give every state")
        values = self._replaced([self._static(entry["value"]) for entry in entries])
        self._known.append(dict(zip(self.states, values, strict=True)))
        if not all(map(self.algebra.vanishes, self._replaced(rates))):
            raise ProofError("the stored centre is not an equilibrium")

    def _settle(self, relations: list[Form]) -> tuple[list[Form], list[Form]]:
        """Solves the steady-state equations whose divisors hold only params. Returns the rest, and the divisors."""
        pivots: list[Form] = []
        while options := [
            (rank, number, leaf, solved)
            for number, relation in enumerate(relations)
            for leaf in self.quantities([relation])
            if self._kind(leaf) in ("state", "decision")
            and (solved := self.solution(relation, leaf))
            and (rank := self._rank(leaf, *solved))
        ]:
            _, number, leaf, (pivot, value) = min(options, key=lambda option: option[:3])
            self._known.append({leaf: value})
            pivots.append(pivot)
            relations = self.algebra.substitute(relations[:number] + relations[number + 1 :], {leaf: value})
        return [relation for relation in relations if relation], pivots

    def _rank(self, leaf: Atom, pivot: Form, value: Form) -> tuple[int, ...]:
        """Ranks a way to solve a steady-state equation, lowest first. It is empty if the divisor could be zero."""
        if len(pivot.terms) > 1:
            return ()
        (monomial,) = pivot.terms
        factors = self.quantities([Form({tuple(item for item in monomial if item[1] > 0): pivot.terms[monomial]})])
        if any(self._kind(factor) != "param" for factor in factors):
            return ()
        return len(factors), value.number is None, len(monomial), self._kind(leaf) != "decision"


def _multiples(form: Form, relation: Form) -> list[Form]:
    """The multiples of an equation that cancel a term of the form, without bringing in a new divisor."""
    multiples = []
    for term, number in form.terms.items():
        for lead, divisor in relation.terms.items():
            factor = Form({term: number}) * Form({tuple((atom, -power) for atom, power in lead): 1 / divisor})
            if all(power > 0 or dict(term).get(atom, 0) < 0 for atom, power in next(iter(factor.terms))):
                multiples.append(factor * relation)
    return multiples


class Regularity:
    """Tests that the rates are defined, and that no divisor is zero, throughout a box."""

    def __init__(self, motion: Motion, variables: Sequence[Atom]) -> None:
        algebra = motion.algebra
        # Sums and products of defined atoms are defined, so only what can fail is enclosed.
        risky = [
            Form({((atom, min(power, 1)),): number})
            for rate in motion.rates
            for monomial, number in rate.terms.items()
            for atom, power in monomial
            if power < 0 or algebra.atoms[atom][0] in ("call", "power", "group")
        ]
        self._count = len(motion.pivots)
        self.balls = Balls(algebra, [*motion.pivots, *dict.fromkeys(risky)], variables)

    def __call__(self, cell: Cell) -> bool:
        values = self.balls(cell)
        return all(ball.is_finite() for ball in values) and all(ball > 0 or ball < 0 for ball in values[: self._count])
