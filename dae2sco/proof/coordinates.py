"""What the checkers of `lure`, `popov`, `sos`, `level`, `ball` and `given` first do with a model.

They divide out the shifts, and solve the equations for the derivatives and the algebraic variables. A piece says how:

    states        the positions of the coordinates: every state but the shifts' anchors
    eliminations  the order in which each `equation` is solved for an `unknown`
"""

from collections.abc import Sequence
from typing import NamedTuple

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.proof.algebra import Algebra, Atom, Form
from dae2sco.proof.matrices import Data, stored_number


class Eliminated(NamedTuple):
    """The equations in explicit form. It holds wherever no pivot is zero, which each checker must show."""

    rates: list[Form]  # the time derivative of each coordinate
    solved: dict[Atom, Form]  # the value of each algebraic variable, and zero for each anchor
    left: list[Form]  # the equations that were not used
    first_pivots: list[Form]  # each divisor, as it was when it was divided by
    pivots: list[Form]  # each divisor, with all later eliminations substituted


class Coordinates:
    """A model's states, taken relative to the shifts' anchors. `moving` lists all states and algebraic variables."""

    def __init__(self, model: Model, piece: Data, shifts: Sequence[Data]) -> None:
        self.model, self.piece, self.shifts = model, piece, shifts
        self.algebra = Algebra(model)
        self.moving, anchors = self.algebra.moving(), [shift["anchor"] for shift in shifts]
        self.positions = [position for position in range(model.size("state")) if position not in anchors]
        if list(piece["states"]) != self.positions:
            raise ProofError("V must be a function of every state, except for the reference state of each common shift")
        self.size = len(self.positions)
        self.states = [self.moving[position] for position in self.positions]
        self.variables = [self.algebra.atom(*atom) for atom in self.moving]
        self._pinned = {self.moving[anchor]: Form.of(0) for anchor in anchors}

    def anchored(self, values: Sequence[Form]) -> list[Form]:
        """Shifts a vector of all variables, in the order of `moving`, so that each anchor's entry is zero."""
        result = list(values)
        for shift in self.shifts:
            for position, amount in zip(shift["positions"], shift["amounts"], strict=True):
                result[position] -= values[shift["anchor"]] * stored_number(amount)
        return result

    def unshifted(self, values: Sequence[Form]) -> list[Form]:
        """Shifts a vector of all variables so that the anchors are zero, and keeps only the coordinates."""
        result = self.anchored(values)
        return [result[position] for position in self.positions]

    def is_constant(self, form: Form) -> bool:
        """Whether a form has the same value at any two states, so that it drops out of the deviations from rest."""
        elsewhere = {atom: self.algebra.atom("var", f"other {k}") for k, atom in enumerate(self.moving)}
        return self.algebra.vanishes(form - self.algebra.substitute([form], elsewhere)[0])

    def solution(self, row: Form, unknown: Atom) -> tuple[Form, Form] | None:
        """Solves `row` = 0 for an unknown in which it is linear. Returns the divisor and the value, or None."""
        algebra = self.algebra
        pivot = algebra.derivative(row, unknown)
        remainder = row - pivot * algebra.atom(*unknown)
        if not pivot or unknown in algebra.leaves(pivot) | algebra.leaves(remainder):
            return None
        return pivot, -remainder * algebra.power(pivot, -1)

    def eliminated(self, residuals: Sequence[Form], kept: Sequence[int] = ()) -> Eliminated:
        """Gaussian elimination of every derivative, and of the algebraic variables but those at the positions `kept`.

        An algebraic variable must come from a row with no derivative, by a pivot that holds no unknown still to come.
        Otherwise a pivot could be shown not to be zero by assuming so: a·b = 0 would give a = 0, and lose b = 0.
        """
        algebra, count, steps = self.algebra, self.model.size("state"), self.piece["eliminations"]
        rows = algebra.substitute(residuals, self._pinned)
        unknowns: list[Atom] = [("der", *atom[1:]) for atom in self.moving[:count]] + self.moving[count:]
        order, used = [step["unknown"] for step in steps], [step["equation"] for step in steps]
        left = [number for number in range(len(rows)) if number not in used]
        if sorted([*order, *kept]) != list(range(len(unknowns))):
            raise ProofError("the eliminations must use each unknown once")
        if sorted(used + left) != list(range(len(unknowns))):
            raise ProofError("the eliminations must use each equation once")
        values, first_pivots, pivots = [algebra.atom(*unknown) for unknown in unknowns], [], list[Form]()
        for position, number in zip(order, used, strict=True):
            unknown, row = unknowns[position], rows[number]
            if (solved := self.solution(row, unknown)) is None:
                raise ProofError(f"an equation is not linear in {unknown[1]}, and cannot be solved for it")
            pivot, value = solved
            waits = algebra.leaves(pivot).intersection(unknowns[other] for other in order)
            if position >= count and (waits or any(leaf[0] == "der" for leaf in algebra.leaves(row))):
                raise ProofError(f"the elimination of {unknown[1]} may lose a branch of the algebraic equations")
            first_pivots.append(pivot)
            rows, values, pivots = (algebra.substitute(x, {unknown: value}) for x in (rows, values, [*pivots, pivot]))
        known = dict(zip(self.moving[count:], values[count:], strict=True)) | self._pinned
        return Eliminated(self.unshifted(values), known, [rows[k] for k in left], first_pivots, pivots)
