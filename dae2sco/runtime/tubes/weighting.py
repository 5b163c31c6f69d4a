"""Finds the weights of `kernel.transfers`, and the steps on which a root is so near its zero that they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.transfers import Diamond, TransferClaim, TransferErrors
from dae2sco.kernel.tube import Tube
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.fencing import root_readings
from dae2sco.runtime.tubes.filling import Filler
from dae2sco.runtime.tubes.fitting import RadiusFiller
from dae2sco.runtime.tubes.paths import Mesh

_NEAR = 1e-4  # the distance from a root's zero that counts as near, as a fraction of the scales
_RATES = 4.0 ** np.arange(12)  # the growth rates of the norm that are tried, per duration of the whole path


class TransferFiller(RadiusFiller):
    first_box, inner_share, transfers = 1e-11, 0.8, True

    @property
    def room_left(self) -> float:
        return self._goal.room_beside(self._error) if self._error else 1.0

    def _claim(self, step: TransferErrors, before: ErrorSet, length: float) -> TransferClaim:
        """Raises weights until each column's diagonal entry dominates it, at the lowest growth rate that allows."""
        last = before.weights if isinstance(before, Diamond) else 1 / self._scale[: self._states]
        sigmas, states, columns = step.cases
        for rate in _RATES * length / self._duration / 2:
            allowed, weights = rate * (columns < self._states), last.copy()
            relief = allowed - sigmas * step.columns[0, states, columns]
            for _ in range(2 * self._states + 8):
                lack = np.where(relief > 0, (step.sums(weights) - allowed * weights[states]) / relief, 0)
                if not (lacking := lack > 1e-12 * self._states * weights[states]).any():
                    return TransferClaim(weights)
                np.maximum.at(weights, states[lacking], (weights[states] + lack * (1 + (allowed > 0)))[lacking])
        return TransferClaim(last)


class Alternation:
    """Hands the steps on which one of the `roots` is near its zero to one filler, and the others to another."""

    def __init__(
        self, equations: Equations, roots: np.ndarray, scale: Array, fillers: Callable[[bool], Filler | TransferFiller]
    ) -> None:
        self._equations, self._roots, self._scale, self._fillers = equations, roots, scale, fillers
        self._filler = fillers(False)

    def __getattr__(self, name: str) -> object:
        return getattr(self._filler, name)

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        states, box = self._equations.states, _NEAR * self._scale[:, None] + np.zeros(len(mesh))
        steps = replace(mesh.steps(states), box=box)
        ranges = self._equations.roots.values(steps.boxes, steps.held, steps.axes).remainder[len(self._roots) :]
        near = ranges[self._roots].any(axis=0)
        for first, last in pairwise([0, *(1 + np.flatnonzero(np.diff(near))), len(mesh)]):
            if near[first] != isinstance(self._filler, TransferFiller):
                self._filler = self._fillers(near[first])
            yield from self._filler.tubes(mesh.window(first, last - first, states))


def restoring_roots(equations: Equations) -> np.ndarray:
    """Marks the roots that act on every variable in their argument, so that a path may rest at their zeros."""
    roots, _, direct, driven = root_readings(equations)
    return np.bincount(roots, ~(direct | driven)) == 0
