"""Proof of a quadratic certificate on a ball: Proposition 4, with its inequality corrected.

Besides what `motion` reads, a piece holds:

    T       the coordinates z = T e, in which V = z'z, so that P = I
    level   the square of the ball's radius
    A       a matrix, with Q = −(A + A')
    gamma   a bound on ‖G‖, where z' = (A + G) z

A + G is the Jacobian averaged over the segment from rest to z. So V' ≤ −(λmin(Q) − 2γ‖P‖) z'z on the ball.
Source: Li and Turitsyn, with the correction in docs/method.md.
"""

from collections.abc import Callable, Sequence

from flint import arb, arb_mat, fmpq, fmpq_mat

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.proof.algebra import Atom, Form, dot
from dae2sco.proof.boxes import exactly
from dae2sco.proof.cells import Balls, Cell, Centred, Smooth, covers, spanning, split_weights
from dae2sco.proof.matrices import (
    Data,
    Range,
    diagonal,
    has_positive_pivots,
    is_positive_definite,
    stored_matrix,
    stored_number,
    stored_range,
)
from dae2sco.proof.motion import Motion, Regularity
from dae2sco.proof.precision import own_precision

MOST_CELLS = 2500
PARTS = 8  # A Jacobian that is no polynomial is averaged by the midpoint rule on this many parts.


@own_precision()
def check(
    model: Model, piece: Data, shifts: Sequence[Data], charge: Callable[[int], None] = lambda terms: None
) -> list[str]:
    """Prove a piece and return what was shown, or raise `ProofError`.

    `charge` hears about how many terms each cell takes, so that a search can count its work, or give up by raising.
    """
    if piece.get("centre"):
        raise ProofError(
            "a ball is centred on the equilibrium that the solver finds, so its certificate cannot name a centre"
        )
    motion = Motion(model, piece, shifts)
    size, algebra = motion.size, motion.algebra
    basis, linear = (stored_matrix(piece[name], size, size) for name in ("T", "A"))
    level, gamma = stored_number(piece["level"]), stored_number(piece["gamma"])
    if "trend" in piece or not level > 0 or not gamma > 0 or not basis.det():
        raise ProofError("the ball needs a regular T, and a fixed radius and a γ that are positive")
    if not is_positive_definite(-linear - linear.transpose() - diagonal([2 * gamma] * size)):
        raise ProofError("2γ‖P‖ < λmin(Q) does not hold")
    entries = motion.confined([*motion.rates, *motion.pivots], piece["envelope"])
    variables, shape = [*motion.deviations, *entries], (basis.transpose() * basis).inv()
    box = [
        *(_symmetric(level * shape[k, k]) for k in range(size)),
        *(stored_range(e["range"]) for e in entries.values()),
    ]
    regular, remainder = Regularity(motion, variables), _Remainder(motion, variables, basis, linear)
    weights = split_weights([regular.balls, remainder.exact.plain, remainder.rest.plain], box, size)
    outside = Smooth(algebra, _projected(motion, shape, [k for k in range(size) if weights[k]]), variables)

    def holds(cell: Cell) -> bool:
        if outside.exceeds(cell, arb(level)):
            return True
        charge(remainder.terms)
        return regular(cell) and remainder.is_below(cell, arb(gamma))

    if not covers(box, weights, holds, MOST_CELLS):
        raise ProofError("‖G‖ ≤ γ is not shown on the ball, or an equation may be singular there")
    return [
        f"‖G‖ ≤ γ = {float(gamma):.6g} on the ball, for the whole envelope (ball arithmetic)",
        "2γ‖P‖ < λmin(Q), so V decreases strictly on the ball (exact rationals)",
    ]


def _symmetric(square: fmpq) -> Range:
    """A range that holds both square roots of `square`."""
    reach = exactly(arb(square).sqrt().upper())
    return -reach, reach


def _projected(motion: Motion, shape: fmpq_mat, kept: Sequence[int]) -> Form:
    """The least value of V over all deviations but those `kept`. `shape` is the inverse of V's matrix."""
    if not kept:
        return Form.of(0)
    matrix = fmpq_mat([[shape[i, j] for j in kept] for i in kept]).inv()
    e = [motion.algebra.atom(*motion.deviations[k]) for k in kept]
    return Form.sum(e[i] * e[j] * matrix[i, j] for i in range(len(e)) for j in range(len(e)))


class _Remainder:
    """Encloses the matrix G on a box. A term of degree d in e averages to itself divided by d + 1.

    The mean of any other term over a part of length h is its value at the middle, plus h²/24 times its second
    derivative somewhere on that part.
    """

    def __init__(self, motion: Motion, variables: Sequence[Atom], basis: fmpq_mat, linear: fmpq_mat) -> None:
        algebra, size = motion.algebra, motion.size
        rates, inverse = [dot(row, motion.rates) for row in basis.tolist()], basis.inv().transpose().tolist()
        gradients = [[algebra.derivative(rate, deviation) for deviation in motion.deviations] for rate in rates]
        slopes = [dot(column, gradient) for gradient in gradients for column in inverse]
        exact, rest = zip(*(_averaged(motion, slope) for slope in slopes), strict=True)
        t: Atom = ("var", "share")
        along = algebra.substitute(rest, {e: algebra.atom(*e) * algebra.atom(*t) for e in motion.deviations})
        bends = [algebra.derivative(algebra.derivative(form, t), t) for form in along]
        self.exact, self.rest = (Centred(algebra, forms, variables, size) for forms in (exact, rest))
        self._bends, self._size = Balls(algebra, bends, [*variables, t]), size
        self._parts = [spanning((fmpq(k, PARTS), fmpq(k + 1, PARTS))) for k in range(PARTS if any(rest) else 0)]
        self._linear = arb_mat(linear)
        once, each, bent = (
            size**2 + len({term for form in forms for term in form.terms}) for forms in (exact, rest, bends)
        )
        passes = min(1 + len(variables) - size, 4)  # about how many times `Centred` evaluates each form
        self.terms = passes * once + len(self._parts) * (passes * each + bent)

    def is_below(self, cell: Cell, gamma: arb) -> bool:
        size = self._size
        mean = arb_mat(size, size, self.exact(cell))
        for k, part in enumerate(self._parts):
            middle = [ball * (2 * k + 1) / (2 * PARTS) for ball in cell[:size]] + cell[size:]
            error = arb_mat(size, size, self._bends([*cell, part])) / (24 * PARTS**2)
            mean += (arb_mat(size, size, self.rest(middle)) + error) / PARTS
        g = mean - self._linear
        if not all(entry.is_finite() for entry in g.entries()):
            return False
        middle = g.mid()
        left = gamma - sum((entry.rad() ** 2 for entry in g.entries()), arb(0)).upper().sqrt()
        square = (middle.transpose() * middle).entries()
        gap = [left * left * (k % (size + 1) == 0) - entry for k, entry in enumerate(square)]
        return bool(left > 0) and has_positive_pivots(gap, size)


def _averaged(motion: Motion, slope: Form) -> tuple[Form, Form]:
    """Splits an entry of the Jacobian: the exact average of its polynomial terms, and its other terms as they are."""
    algebra, exact, rest = motion.algebra, {}, {}
    for monomial, number in slope.terms.items():
        moving = [
            (atom, power)
            for atom, power in monomial
            if algebra.leaves(Form({((atom, 1),): number})).intersection(motion.deviations)
        ]
        if all(algebra.atoms[atom] in motion.deviations and power > 0 for atom, power in moving):
            exact[monomial] = number / (1 + sum(power for _, power in moving))
        else:
            rest[monomial] = number
    return Form(exact), Form(rest)
