"""Sums of squares, in exact rationals.

A stored square is m'Qm: a list of `monomials` m, and the lower triangle of a `gram` matrix Q. It need only be close to
the polynomial that it stands for. The whole difference is added to Q, and that matrix must be positive definite.
Source: Peyrl and Parrilo, "Computing sum of squares decompositions with rational coefficients" (2008).
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from flint import fmpq, fmpq_mat, fmpq_mpoly_ctx

from dae2sco.proof.matrices import Data, is_positive_definite, stored_number
from dae2sco.proof.polynomial.enclosed import Enclosed, Exponents, Polynomial


def _exponents(context: Any, size: int, powers: Sequence[int]) -> Exponents:
    if len(powers) != size or not all(type(power) is int and 0 <= power <= 64 for power in powers):
        raise ValueError(f"{powers} is not a monomial of {size} variables")
    return (*powers, *[0] * (context.nvars() - size))


def stored_polynomial(context: Any, size: int, terms: Sequence[Any]) -> Polynomial:
    """The polynomial with these pairs of exponents and coefficient, in the first `size` variables."""
    return sum(
        (context.term(stored_number(number), _exponents(context, size, powers)) for powers, number in terms),
        context.constant(0),
    )


class _Square:
    def __init__(self, context: Any, size: int, data: Data) -> None:
        self.context = context
        monomials = [_exponents(context, size, powers) for powers in data["monomials"]]
        if [len(row) for row in data["gram"]] != list(range(1, len(monomials) + 1)):
            raise ValueError("a Gram matrix does not fit its monomials")
        self.gram = fmpq_mat(len(monomials), len(monomials))
        self.places: dict[Exponents, list[tuple[int, int]]] = defaultdict(list)
        for i, row in enumerate(data["gram"]):
            for j, entry in enumerate(row):
                self.gram[i, j] = self.gram[j, i] = stored_number(entry)
                powers = tuple(a + b for a, b in zip(monomials[i], monomials[j], strict=True))
                self.places[powers] += [(i, j)] if i == j else [(i, j), (j, i)]

    def polynomial(self) -> Polynomial:
        return self.context.from_dict(
            {powers: sum(self.gram[place] for place in places) for powers, places in self.places.items()}
        )

    def absorbs(self, polynomial: Polynomial) -> bool:
        """Whether the polynomial is m'Qm exactly, for a positive definite Q near the stored one."""
        gram = fmpq_mat(self.gram)
        for powers, number in (polynomial - self.polynomial()).terms():
            places = self.places.get(tuple(map(int, powers)))
            if not places:
                return False
            for place in places:
                gram[place] += number / len(places)
        return is_positive_definite(gram)


def _squared_bound(radius: Polynomial) -> Polynomial:
    """A polynomial of v that is at least radius(|v|), from |ab| ≤ (a² + b²)/2."""
    terms: dict[Exponents, fmpq] = defaultdict(fmpq)
    for powers, number in radius.terms():
        factors = [k for k, power in enumerate(powers) for _ in range(power)]
        for half in (factors[::2], factors[1::2]):
            terms[tuple(2 * half.count(k) for k in range(len(powers)))] += number / 2
    return radius.context().from_dict(dict(terms))


def is_positive(
    function: Enclosed,
    proof: Data,
    inequalities: Sequence[Polynomial],
    equalities: Sequence[Enclosed],
    witnesses: Sequence[Exponents],
) -> bool:
    """Whether a function is shown not to be negative wherever the `inequalities` hold and the `equalities` are zero.

    There it is also positive, unless all of the monomials `witnesses` vanish. The proof is that function − Σ
    s·inequality − Σ λ·equality is a sum of squares, at each corner of the noise symbols, with each s one too.
    """
    context, size = function.ring.context, function.ring.size
    for inequality, data in zip(inequalities, proof["inequalities"], strict=True):
        multiplier = _Square(context, size, data)
        if not is_positive_definite(multiplier.gram):
            return False
        function += function.ring.exact(-multiplier.polynomial() * inequality)
    for equality, terms in zip(equalities, proof["equalities"], strict=True):
        function += equality.times(-stored_polynomial(context, size, terms))
    bound = _squared_bound(function.radius)
    corners = list(function.corners()) if any(k > 0 for k in function.middle.degrees()[size:]) else [function.middle]
    squares = proof["squares"]
    return all(
        set(witnesses) <= set(map(tuple, data["monomials"])) and _Square(context, size, data).absorbs(corner - bound)
        for corner, data in zip(corners, squares[: len(corners)], strict=True)
    )


def is_sos_convex(value: Polynomial, size: int, proof: Data) -> bool:
    """Whether y'∇²V(u)y is a sum of squares in (u, y), for a V of the first `size` variables."""
    context = fmpq_mpoly_ctx.get(("v", 2 * size), "lex")
    directions = context.gens()[size:]
    form = context.from_dict({(*powers[:size], *[0] * size): number for powers, number in value.terms()})
    for _ in range(2):
        form = sum(form.derivative(k) * direction for k, direction in enumerate(directions))
    return _Square(context, 2 * size, proof).absorbs(form)
