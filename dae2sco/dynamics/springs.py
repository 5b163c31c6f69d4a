"""A symmetric matrix of stiffnesses as a sum of springs: K = Σ strength·c·c'."""

from collections.abc import Collection, Hashable, Mapping

from flint import fmpq

from dae2sco.dynamics.forces import Direction, direction_key
from dae2sco.dynamics.typical import Typical
from dae2sco.proof.algebra import ZERO, Form, Monomial

Stiffness = Mapping[int, Mapping[int, Form]]
Spring = tuple[Direction, Form]
_MOST_FACTORED = 300  # A larger matrix is not factored, since exact elimination fills it in and lengthens its numbers.


def as_springs(stiffness: Stiffness, nonlinear: Collection[Hashable], typical: Typical) -> list[Spring]:
    """Springs between pairs and to the ground; or, if some of those are negative, the columns of K = L·D·L'.

    A negative spring is no obstacle along one of the `nonlinear` directions, where another force may outweigh it.
    """

    def hold(springs: list[Spring]) -> bool:
        return all(typical(strength) >= 0 or direction_key(along) in nonlinear for along, strength in springs)

    pairs = _between_pairs(stiffness, nonlinear, typical)
    if hold(pairs) or len(stiffness) > _MOST_FACTORED:
        return pairs
    factored = _factored(stiffness)
    return factored if factored and hold(factored) else pairs


def _between_pairs(stiffness: Stiffness, nonlinear: Collection[Hashable], typical: Typical) -> list[Spring]:
    springs: list[Spring] = []
    grounded = {position: row.get(position, ZERO) for position, row in stiffness.items()}
    for first, row in stiffness.items():
        for second, entry in row.items():
            if first < second:
                difference = ((first, fmpq(1)), (second, fmpq(-1)))
                sign = -1 if typical(entry) <= 0 or direction_key(difference) in nonlinear else 1
                springs.append((((first, fmpq(1)), (second, fmpq(sign))), entry * sign))
                for end in (first, second):
                    grounded[end] -= entry * sign
    return springs + [(((position, fmpq(1)),), strength) for position, strength in grounded.items() if strength]


def _factored(stiffness: Stiffness) -> list[Spring]:
    """Factors K = L·D·L' exactly, separately for each product of params in K. Empty if a pivot is zero."""
    matrices: dict[Monomial, dict[int, dict[int, fmpq]]] = {}
    for first, entries in stiffness.items():
        for second, entry in entries.items():
            for monomial, number in entry.terms.items():
                matrices.setdefault(monomial, {}).setdefault(first, {})[second] = number
    springs: dict[Hashable, Spring] = {}
    for monomial, matrix in matrices.items():
        for position in sorted(matrix):
            row = {other: number for other, number in matrix[position].items() if number}
            if not row:
                continue
            if position not in row:
                return []
            along = tuple((other, row[other] / row[position]) for other in sorted(row))
            for first, amount in along:
                for second, number in row.items():
                    matrix[first][second] = matrix[first].get(second, 0) - amount * number
            earlier = springs.get(direction_key(along), (along, ZERO))[1]
            springs[direction_key(along)] = (along, earlier + Form({monomial: row[position]}))
    return [spring for spring in springs.values() if spring[1]]
