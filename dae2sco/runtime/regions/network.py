"""Equations in gradient form, and bounds on a network of springs that cost one sweep of a spanning forest.

Write |q|_w² = Σ w_k (c_k·q)², where c_k is the direction of channel k. Between two points of a box the forces differ
by K q, with q'Kq = Σ w_k (c_k·q)² for some stiffnesses w_k within their bounds on that box.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dae2sco.runtime.model.numeric import SX, Array

SAFE = 1 + 1e-6  # covers the relative rounding error of 10⁹ sums, products and roots of nonnegative numbers
FAINT = 1e-100  # added before squaring, to cover underflow


class ChannelStiffness(NamedTuple):
    """The stiffness of each channel: `factor` times the derivative of its entry of `forces` with respect to its entry
    of `symbols`, evaluated at `argument`.
    """

    factor: SX
    argument: SX
    symbols: SX
    forces: SX


@dataclass(frozen=True)
class Gradient:
    """What `proof.energy` has shown of the equations. Variables are known by their places in the state.

    Each of the `moving` coordinates q has N v' = F − d v and q' = v + c if it is among the first, which have `speeds`
    ω = v / `gain`; or else d q' = F, and then N is d. Each algebraic row times its `weight` is the force F on the
    coordinate that `owners` names. `mass` is N, and `decay` is d / N. Channel `channels[j]` has `amounts[j]` of the
    coordinate `positions[j]`. `springs` gives the second derivative of each channel's potential in c_k·q.

    `spread` takes a bound of each c_k·q and the coordinates that are zero. It gives others with a bound of each, and
    the channel that holds it and only coordinates before it.
    """

    moving: np.ndarray
    speeds: np.ndarray
    owners: np.ndarray
    channels: np.ndarray
    positions: np.ndarray
    amounts: Array
    springs: ChannelStiffness
    mass: SX
    gain: SX
    decay: SX
    weight: SX
    spread: Callable[[Sequence[float], Iterable[int]], Mapping[int, tuple[float, int]]]

    def across(self, sizes: Array) -> Array:
        """Bounds of each c_k·q, from those of the variables."""
        return np.asarray(np.bincount(self.channels, np.abs(self.amounts) * sizes[self.positions]) * SAFE, dtype=float)

    def diagonal(self, weights: Array, size: int) -> Array:
        """For each moving coordinate a D_i, so that |q|_w² <= Σ D_i q_i² if the algebraic ones are zero."""
        moves = np.zeros(size)
        moves[self.moving] = 1
        terms = np.abs(self.amounts) * (weights * self.across(moves))[self.channels]
        return np.bincount(self.positions, terms, size)[self.moving] * SAFE


def weighted_norm(values: Array, weights: Array) -> float:
    return float(np.sqrt(np.square(values) @ weights)) * SAFE + FAINT


def moduli(bounds: Array) -> Array:
    """The least and the greatest magnitude of the numbers between two rows of bounds."""
    return np.array([np.maximum(np.maximum(bounds[0], -bounds[1]), 0), np.abs(bounds).max(axis=0)])


class Forest:
    """A spanning forest of channels of positive stiffness. It is `whole` if it links all coordinates to `roots`."""

    def __init__(self, form: Gradient, roots: np.ndarray, stiffness: Array, size: int) -> None:
        radii = np.where(stiffness > 0, 1 / np.sqrt(np.maximum(stiffness, FAINT)), np.inf)
        reached = form.spread(radii.tolist(), roots.tolist())
        self.whole, self.roots, self._form = len(reached) == len(form.moving) + len(form.owners), roots, form
        child, amounts = np.full(len(stiffness), -1), np.abs(form.amounts)
        for position, (_, channel) in reached.items():
            if channel >= 0:
                child[channel] = position
        children = child[form.channels]
        own = children == form.positions
        self._children, self._channels, self._shares = children[own], form.channels[own], np.zeros(size)
        self._shares[self._children] = 1 / amounts[own]
        # A link leads from a coordinate to another of its channel. Each level's links depend only on earlier levels.
        links, self._levels = np.flatnonzero((children >= 0) & ~own), []
        while len(links):
            waiting = np.zeros(size, dtype=bool)
            waiting[children[links]] = True
            now, links = (links[waiting[form.positions[links]] == later] for later in (False, True))
            self._levels.append((children[now], form.positions[now], amounts[now] * self._shares[children[now]]))

    def reach(self, at_roots: Array | float, stiffness: Array) -> Array:
        """Bounds of the coordinates: where they are zero at the roots and |q|_w <= 1 for this `stiffness`; or, if that
        is infinite, where no channel of the forest moves.
        """
        own, above = np.zeros((2, len(self._shares)))
        own[self.roots], own[self._children] = (
            at_roots,
            self._shares[self._children] / np.sqrt(stiffness[self._channels]),
        )
        for children, parents, gains in self._levels:
            np.add.at(above, children, gains * np.hypot(own[parents], above[parents]))
        return np.hypot(own, above) * SAFE

    def carried(self, pushes: Array, stiffness: Array) -> tuple[Array, float]:
        """The loads on the roots and a flow f, so that Σ pushes·|q| <= Σ loads·|q| + f |q|_w."""
        loads = pushes.copy()
        for children, parents, gains in reversed(self._levels):
            np.add.at(loads, parents, gains * loads[children])
        flows = (loads * self._shares)[self._children]
        return loads[self.roots] * SAFE, weighted_norm(flows, 1 / stiffness[self._channels])

    def held(self, least: Array) -> tuple[Array, float]:
        """For stiffnesses above `least`, with positive part w: the `reach` from roots at zero, and an s such that
        q'Kq >= s |q|_w² for such q. K is definite there if s is positive.
        """
        reach = self.reach(0.0, np.maximum(least, 0))
        return reach, (1 - weighted_norm(self._form.across(reach), np.maximum(-least, 0))) / SAFE if self.whole else 0.0
