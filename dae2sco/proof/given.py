"""Proof of the Lyapunov function that a model gives.

Besides what `motion` reads, a piece holds:

    V       the model's `lyapunov`, in the deviations e0, e1, … and the envelope's names
    bounds  a range for each deviation; with the `facets`, row · e ≤ distance, they make the polytope
    level   a lower bound of V on the polytope's boundary
    claim   "converges" or "bounded"

V and its gradient are zero at rest, and its Hessian is positive definite on the polytope. So V is convex and positive
there. The part of the polytope below the level touches no facet and has V' ≤ 0, so no trajectory leaves it.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import sympy
from flint import arb, fmpq

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Atom, Form, dot
from dae2sco.proof.cells import Balls, Cell, Centred, Smooth, covers, split_weights
from dae2sco.proof.matrices import Data, Range, has_positive_pivots, stored_matrix, stored_number, stored_range
from dae2sco.proof.motion import Motion, Regularity
from dae2sco.proof.precision import own_precision


class GivenFunction:
    """The model's V as `value`, and −V' as `decay`. Both are exact at every equilibrium.

    `damped` is the smallest set of deviations such that `decay` and its slopes vanish wherever those do.
    """

    def __init__(self, motion: Motion) -> None:
        if motion.model.lyapunov is None:
            raise ProofError("the model gives no Lyapunov function")
        self.motion, algebra = motion, motion.algebra
        self.written = motion.read(motion.model.lyapunov.expression)
        self.tangent = [motion.at_rest(form) for form in (self.written, *self.gradient(self.written))]
        factors = [Form.of(1), *(algebra.atom(*deviation) for deviation in motion.deviations)]
        self.value = self.written - dot(self.tangent, factors)
        self.decay = -dot(self.gradient(self.value), motion.rates)
        subsets = (part for count in range(motion.size) for part in combinations(range(motion.size), count))
        self.damped = list(next(filter(self._is_flat, subsets), range(motion.size)))

    @property
    def is_centred(self) -> bool:
        """Whether V and its gradient are shown to be zero at rest."""
        return all(map(self.motion.is_zero, self.tangent))

    def gradient(self, form: Form) -> list[Form]:
        return [self.motion.algebra.derivative(form, deviation) for deviation in self.motion.deviations]

    def hessian(self, form: Form, kept: Sequence[int]) -> list[Form]:
        """The Hessian of a form in the `kept` deviations, row by row."""
        slopes = self.gradient(form)
        return [self.motion.algebra.derivative(slopes[i], self.motion.deviations[j]) for i in kept for j in kept]

    def without(self, forms: Sequence[Form], zeroed: Sequence[int]) -> list[Form]:
        return self.motion.algebra.substitute(forms, {self.motion.deviations[k]: Form.of(0) for k in zeroed})

    def _is_flat(self, zeroed: Sequence[int]) -> bool:
        vanishes = self.motion.algebra.vanishes
        if not vanishes(self.without([self.decay], zeroed)[0]):
            return False
        slopes = self.gradient(self.decay)
        return all(map(vanishes, self.without([slopes[k] for k in zeroed], zeroed)))


@own_precision()
def strongest_claim(candidate: GivenFunction, piece: Data) -> str:
    """Proves the given V on its set. Returns "converges" or "bounded", whichever is shown, or raises `ProofError`."""
    proof = _Proof(candidate, piece)
    if not proof.is_enclosed():
        raise ProofError("V is not shown to be above the level on the polytope's boundary")
    if not proof.is_convex():
        raise ProofError("V is not shown to be strictly convex on the polytope")
    if not proof.is_regular():
        raise ProofError("an equation may be singular in the set where V is below its level")
    if not proof.decays():
        raise ProofError("V' ≤ 0 is not shown below the level")
    return "converges" if proof.settles() else "bounded"


def check(model: Model, piece: Data, shifts: Sequence[Data]) -> list[str]:
    """Prove a piece and return what was shown, or raise `ProofError`."""
    candidate = GivenFunction(Motion(model, piece, shifts))
    if piece["claim"] not in (strongest_claim(candidate, piece), "bounded"):
        raise ProofError("convergence is not shown")
    decrease = "V' < 0 away from rest" if len(candidate.damped) == len(piece["states"]) else "V' ≤ 0"
    lasalle = decrease == "V' ≤ 0" and piece["claim"] == "converges"
    return [
        "V and its gradient are zero at the equilibrium (exact algebra)",
        f"V is strictly convex on the polytope, and above {piece['level']:.6g} on its boundary (ball arithmetic)",
        f"{decrease} below that level, for the whole envelope (ball arithmetic)",
        *["no trajectory but the equilibrium keeps V' = 0 (LaSalle)"] * lasalle,
    ]


class _Proof:
    def __init__(self, candidate: GivenFunction, piece: Data) -> None:
        self.candidate, self.motion = candidate, candidate.motion
        motion, algebra, size = self.motion, self.motion.algebra, self.motion.size
        if not candidate.is_centred:
            raise ProofError("V and its gradient are not shown to be zero at the equilibrium")
        entries = motion.confined([candidate.value, *motion.rates, *motion.pivots], piece["envelope"])
        names = {sympy.Symbol(entry["name"]): [algebra.atom(*leaf)] for leaf, entry in entries.items()}
        if not algebra.vanishes(algebra.rows(decode(piece["V"]), 1, names)[0] - candidate.value):
            raise ProofError("V is not the model's lyapunov function")
        self.variables: list[Atom] = [*motion.deviations, *entries]
        self.box = list(map(stored_range, [*piece["bounds"], *(entry["range"] for entry in entries.values())]))
        rows = stored_matrix([facet["row"] for facet in piece["facets"]], len(piece["facets"]), size).tolist()
        distances = [stored_number(facet["distance"]) for facet in piece["facets"]]
        self.level = arb(stored_number(piece["level"]))
        sides = [*distances, *(side for low, high in self.box[:size] for side in (-low, high))]
        if len(self.box) != len(self.variables) or min(sides) <= 0 or not self.level > 0 or "trend" in piece:
            raise ProofError("the polytope must hold the equilibrium, and the level must be fixed and positive")
        e = [algebra.atom(*deviation) for deviation in motion.deviations]
        margins = [Form.of(distance) - dot(row, e) for row, distance in zip(rows, distances, strict=True)]
        self.margins = Balls(algebra, margins, self.variables)
        self.value = Smooth(algebra, candidate.value, self.variables)

    def _covers(self, subjects: Sequence[Balls], holds: Callable[[Cell], bool], box: Sequence[Range] = ()) -> bool:
        """Whether `holds` is true throughout the polytope, or throughout its part in a smaller box."""

        def settled(cell: Cell) -> bool:
            return any(margin < 0 for margin in self.margins(cell)) or holds(cell)

        return covers(box or self.box, split_weights([*subjects, self.margins], self.box, self.motion.size), settled)

    def _is_above(self, cell: Cell) -> bool:
        return self.value.exceeds(cell, self.level)

    def is_enclosed(self) -> bool:
        faces = [
            [*self.box[:k], (end, end), *self.box[k + 1 :]] for k in range(self.motion.size) for end in self.box[k]
        ]
        subjects = [self.value.value]
        return all(self._covers(subjects, self._is_above, face) for face in faces) and self._covers(
            subjects, lambda cell: all(margin > 0 for margin in self.margins(cell)) or self._is_above(cell)
        )

    def is_convex(self) -> bool:
        size, value = self.motion.size, self.candidate.value
        curvature = Centred(self.motion.algebra, self.candidate.hessian(value, range(size)), self.variables, size)
        return self._covers(
            [curvature.plain, self.value.value],
            lambda cell: self.value.value(cell)[0].is_finite() and has_positive_pivots(curvature(cell), size),
        )

    def is_regular(self) -> bool:
        regular = Regularity(self.motion, self.variables)
        return self._covers([regular.balls, self.value.value], lambda cell: regular(cell) or self._is_above(cell))

    def decays(self) -> bool:
        return self._is_positive(self.candidate.decay, self.candidate.damped, self.box)

    def settles(self) -> bool:
        """LaSalle's principle: V' = 0 only where the damped deviations are zero, and only rest stays there."""
        damped, size = self.candidate.damped, self.motion.size
        if len(damped) in (0, size):
            return bool(damped)
        pushes = self.candidate.without([self.motion.rates[k] for k in damped], damped)
        box = [(fmpq(0), fmpq(0)) if k in damped else ends for k, ends in enumerate(self.box)]
        free = [k for k in range(size) if k not in damped]
        return self._is_positive(Form.sum(push * push for push in pushes), free, box)

    def _is_positive(self, form: Form, kept: Sequence[int], box: Sequence[Range]) -> bool:
        """Whether a form is positive below the level, except where the `kept` deviations are zero.

        There the form and its slopes vanish, so nearby it is half a quadratic form of its Hessian at some point
        between.
        """
        algebra, zero = self.motion.algebra, arb(0)
        far = Smooth(algebra, form, self.variables)
        near = Centred(algebra, self.candidate.hessian(form, kept), self.variables, self.motion.size)

        def holds(cell: Cell) -> bool:
            if self._is_above(cell) or far.exceeds(cell, zero):
                return True
            return has_positive_pivots(near([x.union(zero) if k in kept else x for k, x in enumerate(cell)]), len(kept))

        return self._covers([far.value, near.plain, self.value.value], holds, box)
