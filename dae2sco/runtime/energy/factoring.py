"""Gaussian elimination for several sparse matrices of one pattern, in NumPy, with the pivots on the diagonal.

Each round eliminates unknowns of low degree of which no two are coupled, so it is a few operations on arrays. What
is left at the end is inverted as a small dense matrix.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_CORE = 24  # unknowns that are left to the dense inverse in any case
_LEAST_ROUND = 0.06  # the share of the unknowns that a round must remove to be worth its cost


class Scatter:
    """Subtracts rows of terms from given rows of an array, which may be repeated."""

    def __init__(self, targets: np.ndarray) -> None:
        self._order = np.argsort(targets, kind="stable")
        self._targets, self._starts = np.unique(targets[self._order], return_index=True)

    def subtract(self, array: Any, terms: Any) -> None:
        if len(terms):
            array[self._targets] -= np.add.reduceat(terms[self._order], self._starts)


@dataclass(frozen=True)
class Round:
    """Link k joins the pivot `owners[k]` to `others[k]`, by the stored entries `below[k]` and `beside[k]`.

    Each pair of links of one pivot, `first` and `second`, changes an entry.
    """

    pivots: np.ndarray
    owners: np.ndarray
    others: np.ndarray
    below: np.ndarray
    beside: np.ndarray
    first: np.ndarray
    second: np.ndarray
    onto_entries: Scatter
    onto_others: Scatter
    onto_owners: Scatter


class Factoring:
    """The order for one pattern. Entry i of the stored ones is that of the diagonal in row i."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        places = {(i, i): i for i in range(size)}
        near: dict[int, set[int]] = {i: set() for i in range(size)}

        def stored(pairs: Any) -> np.ndarray:
            return np.array([places.setdefault(pair, len(places)) for pair in pairs], dtype=int)

        self._given = stored(pairs := list(zip(rows.tolist(), columns.tolist(), strict=True)))
        for i, j in pairs:
            if i != j:
                near[i].add(j)
                near[j].add(i)
        self.rounds = list[Round]()
        while len(near) > _CORE and len(pivots := _independent(near)) >= _LEAST_ROUND * len(near):
            links, couples = list[tuple[int, int]](), list[tuple[int, int]]()
            for pivot in pivots:
                around = near.pop(pivot)
                span = range(len(links), len(links) + len(around))
                links += [(pivot, other) for other in around]
                couples += [(j, k) for j in span for k in span]
                for other in around:
                    near[other] = (near[other] | around) - {pivot, other}
            (owners, others), (first, second) = (
                np.array(each, dtype=int).reshape(-1, 2).T for each in (links, couples)
            )
            changed = stored((links[j][1], links[k][1]) for j, k in couples)
            entries = stored(link[::-1] for link in links), stored(links)
            scatters = map(Scatter, (changed, others, owners))
            self.rounds.append(Round(np.array(pivots), owners, others, *entries, first, second, *scatters))
        self.core, number = np.array(list(near), dtype=int), {node: k for k, node in enumerate(near)}
        left = [(i, j) for i, around in near.items() for j in (i, *around)]
        self._left = stored(left), np.array([(number[i], number[j]) for i, j in left], dtype=int).reshape(-1, 2).T
        self._count = len(places)

    def factored(self, entries: Any, diagonal: Any) -> tuple[Any, Any]:
        """For the matrices [row, matrix] `diagonal` plus the common `entries`. Raises `numpy.linalg.LinAlgError`."""
        values = np.zeros((self._count, diagonal.shape[1]), dtype=diagonal.dtype)
        values[self._given] = entries[:, None]
        values[: len(diagonal)] += diagonal
        for each in self.rounds:
            values[each.below] = multipliers = values[each.below] / values[each.owners]
            each.onto_entries.subtract(values, multipliers[each.first] * values[each.beside[each.second]])
        core, (places, (rows, columns)) = np.zeros((values.shape[1], *[len(self.core)] * 2), values.dtype), self._left
        core[:, rows, columns] = values[places].T
        return values, np.linalg.inv(core)

    def solved(self, factors: tuple[Any, Any], right: Any) -> Any:
        """`right` is [row, matrix, column], and is overwritten."""
        values, inverse = factors[0][..., None], factors[1]
        for each in self.rounds:
            each.onto_others.subtract(right, values[each.below] * right[each.owners])
        right[self.core] = (inverse @ right[self.core].transpose(1, 0, 2)).transpose(1, 0, 2)
        for each in reversed(self.rounds):
            each.onto_owners.subtract(right, values[each.beside] * right[each.others])
            right[each.pivots] /= values[each.pivots]
        return right


def _independent(near: dict[int, set[int]]) -> list[int]:
    """Unknowns from the half with the lowest degrees, of which no two are coupled."""
    order, taken, barred = sorted(near, key=lambda node: len(near[node])), [], set[int]()
    most = len(near[order[len(order) // 2]])
    for node in order:
        if node not in barred and len(near[node]) <= most:
            taken.append(node)
            barred |= near[node]
    return taken
