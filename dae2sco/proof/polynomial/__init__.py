"""Proof of a polynomial Lyapunov function on one of its sublevel sets.

A piece holds:

    states, basis   the deviations of the states and of the `algebraic` variables are e = basis · (u, w)
    envelope        named quantities, each with its range
    coordinates     named rows c; one may name the value of c · x at rest, and have a `reach` that bounds c · e
    auxiliaries     functions of one argument, each close to a polynomial on a range
    eliminations    the order in which equations are solved for derivatives and algebraic variables
    rates           x', and the `constraints` on the `algebraic` variables that are left: polynomials of the names above
    V, level        a polynomial of u; the set is V ≤ level
    facets          further rows, with a reach each
    limits          rows of `always`, if any: each margin as such a polynomial, and a reach that bounds its fall
    proofs          sums of squares, one for each claim below

The claims are that V is at least its positive `floor`; that the set lies within the `radius` and every reach, so that
the enclosures hold on it; that V decreases there strictly; and, if the piece says so, that V is convex.
"""

from collections.abc import Sequence

from flint import fmpq

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.proof.matrices import Data, stored_number
from dae2sco.proof.polynomial.enclosed import Enclosed, Exponents, Ring
from dae2sco.proof.polynomial.identities import check_equations
from dae2sco.proof.polynomial.inclusion import Inclusion
from dae2sco.proof.polynomial.squares import is_positive, is_sos_convex, stored_polynomial
from dae2sco.proof.precision import own_precision


@own_precision()
def check(model: Model, piece: Data, shifts: Sequence[Data]) -> list[str]:
    """Prove a piece and return what was shown, or raise `ProofError`."""
    check_equations(model, piece, shifts)
    inclusion = Inclusion(piece)
    claims = _Claims(piece, inclusion)
    claims.check_floor()
    claims.check_containment()
    claims.check_decrease()
    shown = [
        f"the equations are polynomial in the states and {len(piece['auxiliaries'])} auxiliary variables",
        "the enclosures hold on the polytope, for the whole envelope (ball arithmetic)",
        "V is positive, its set is bounded inside the polytope, and V decreases there strictly (exact rationals)",
    ]
    if inclusion.limits:
        claims.check_limits()
        shown.append("each curved `always` limit falls by less than its reach on the set (exact rationals)")
    if piece["algebraic"]:
        shown.append("the algebraic equations have a regular Jacobian and one branch in the polytope")
    if piece["convex"]:
        if not is_sos_convex(claims.value, inclusion.states, piece["proofs"]["convex"]):
            raise ProofError("V is not shown to be convex")
        shown.append("V is SOS-convex (exact rationals)")
    return shown


class _Claims:
    def __init__(self, piece: Data, inclusion: Inclusion) -> None:
        self.piece, self.inclusion, self.proofs = piece, inclusion, piece["proofs"]
        self.ring: Ring = inclusion.ring
        self.value = stored_polynomial(self.ring.context, self.ring.size, piece["V"])
        if any(not sum(powers) or any(powers[inclusion.states :]) for powers in self.value.monoms()):
            raise ProofError("V must be a function of the states alone, and zero at the equilibrium")
        self.level = stored_number(piece["level"])
        if self.level <= 0:
            raise ProofError("the level must be positive")
        self.square = sum(u**2 for u in self.ring.variables[: inclusion.states])
        self.excess = self.ring.exact(self.value - self.level)
        self.one: list[Exponents] = [(0,) * self.ring.size]
        ends = [
            inclusion.walls(item["row"], item["reach"]) for item in piece["coordinates"] if inclusion.is_branch(item)
        ]
        self.branch = [low * high for low, high in ends]

    def _linear(self, count: int) -> list[Exponents]:
        return [tuple(int(k == j) for k in range(self.ring.size)) for j in range(count)]

    def check_floor(self) -> None:
        """Proves that V ≥ a|u|² + b|u|^degree, so that V is positive."""
        low, high = map(stored_number, self.piece["floor"])
        degree = self.piece["degree"]
        if not (low > 0 and high >= 0 and degree in range(2, 14, 2)):
            raise ProofError("the lower bound of V must be positive")
        floor = self.square * low + self.square ** (degree // 2) * high
        if not is_positive(self.ring.exact(self.value - floor), self.proofs["floor"], [], [], []):
            raise ProofError("V is not shown to be positive")

    def check_containment(self) -> None:
        """Proves that the set lies in the polytope: V exceeds the level beyond each facet of the states.

        For a facet of the algebraic variables it is enough that V exceeds the level on the facet itself, since a
        trajectory is continuous and cannot pass it without touching it.
        """
        piece, inclusion = self.piece, self.inclusion
        radius: fmpq = stored_number(piece["radius"])
        if not is_positive(self.excess, self.proofs["radius"], [self.square - radius**2], [], self.one):
            raise ProofError("the set is not shown to be bounded by its radius")
        walls = [
            (wall, inclusion.is_branch(item))
            for item in piece["coordinates"]
            if "reach" in item
            for wall in inclusion.walls(item["row"], item["reach"])
        ]
        padding = [0] * len(piece["algebraic"])
        for facet in piece["facets"]:
            if not stored_number(facet["reach"]) > 0:
                raise ProofError("a facet's distance from the equilibrium must be positive")
            walls.append((inclusion.wall([*facet["row"], *padding], facet["reach"]), False))
        for (wall, on_branch), proof in zip(walls, self.proofs["walls"], strict=True):
            if on_branch:
                zeros: list[Enclosed] = [*inclusion.constraints, self.ring.exact(wall)]
                proved = is_positive(self.excess, proof, [radius**2 - self.square, *self.branch], zeros, self.one)
            else:
                proved = is_positive(self.excess, proof, [-wall], [], self.one)
            if not proved:
                raise ProofError("the set is not shown to lie inside the polytope")

    def check_limits(self) -> None:
        """Proves that V exceeds the level wherever a constraint's margin has fallen by exactly its stored `reach`.

        Each point of the set flows to rest without leaving it, so by continuity no margin has fallen further.
        """
        inclusion = self.inclusion
        domain = [stored_number(self.piece["radius"]) ** 2 - self.square, *self.branch]
        for limit, margin, proof in zip(self.piece["limits"], inclusion.limits, self.proofs["limits"], strict=True):
            if not is_positive(self.excess, proof, domain, [*inclusion.constraints, margin], self.one):
                raise ProofError(f"the set is not shown to keep the limit {limit['label']} >= 0")

    def check_decrease(self) -> None:
        fall = self.ring.exact(self.ring.zero)
        for k, rate in enumerate(self.inclusion.rates):
            fall += rate.times(-self.value.derivative(k))
        domain = [self.level - self.value, *self.branch]
        moving = self._linear(self.inclusion.states)
        if not is_positive(fall, self.proofs["decrease"], domain, self.inclusion.constraints, moving):
            raise ProofError("V is not shown to decrease on its set")
