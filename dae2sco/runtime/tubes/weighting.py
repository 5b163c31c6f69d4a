"""Finds the weights of `kernel.transfers`, and the steps on which a root is so near its zero that they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.transfers import Diamond, TransferClaim, TransferErrors
from dae2sco.kernel.tube import ErrorBounds, Tube
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.fencing import root_readings
from dae2sco.runtime.tubes.fitting import RadiusFiller
from dae2sco.runtime.tubes.paths import Mesh

_NEAR, _NEAR_ERRORS = 1e-6, 300  # the distance from a root's zero that counts as near: in scales, and in errors
_AHEAD = 12  # steps for which the last growth rate is trusted
_RATES = 4.0 ** np.arange(12)  # the growth rates of the norm that are tried, per duration of the whole path


class TransferFiller(RadiusFiller):
    """`growth` is the rate at which the norm of the error may have grown on the last step, per unit of time."""

    growth = 0.0
    first_box, inner_share, transfers = 1e-11, 0.8, True

    @property
    def room_left(self) -> float:
        return self._goal.room_beside(self._error) if self._error else 1.0

    def _claim(self, step: TransferErrors, before: ErrorSet, length: float) -> TransferClaim:
        """Raises weights until each column's diagonal entry dominates it, at the lowest growth rate that allows."""
        last = before.weights if isinstance(before, Diamond) else 1 / self._scale[: self._states]
        sigmas, states, columns = step.cases
        for self.growth in _RATES / self._duration:
            allowed, weights = self.growth * length / 2 * (columns < self._states), last.copy()
            relief = allowed - sigmas * step.columns[0, states, columns]
            for _ in range(2 * self._states + 8):
                lack = np.where(relief > 0, (step.sums(weights) - allowed * weights[states]) / relief, 0)
                if not (lacking := lack > 1e-12 * self._states * weights[states]).any():
                    return TransferClaim(weights)
                np.maximum.at(weights, states[lacking], (weights[states] + lack * (1 + (allowed > 0)))[lacking])
        return TransferClaim(last)


class Alternation:
    """Hands the steps on which one of the `roots` is near its zero to a `TransferFiller`, and others to a `Filler`.

    Each change of the kind of set enlarges the error by about the number of states. So the 1-norm is kept past such
    steps until it has grown by as much.
    """

    def __init__(
        self, bounds: ErrorBounds, equations: Equations, roots: np.ndarray, scale: Array, fillers: Callable[[bool], Any]
    ) -> None:
        self._bounds, self._equations, self._roots, self._scale, self._fillers = (
            bounds,
            equations,
            roots,
            scale,
            fillers,
        )
        self._filler = fillers(isinstance(bounds.reached.error, Diamond))
        self._allowed = self._budget = np.log(equations.states)

    def __getattr__(self, name: str) -> object:
        return getattr(self._filler, name)

    def _near(self, mesh: Mesh) -> np.ndarray:
        errors = np.pad(self._bounds.reached.box, (0, len(self._scale) - self._equations.states))
        box = np.maximum(_NEAR * self._scale, _NEAR_ERRORS * errors)[:, None] + np.zeros(len(mesh))
        steps = replace(mesh.steps(self._equations.states), box=box)
        ranges = self._equations.roots.values(steps.boxes, steps.held, steps.axes).remainder[len(self._roots) :]
        return np.asarray(ranges[self._roots].any(axis=0))

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        near, first = self._near(mesh), 0
        while first < len(mesh):
            count = int(np.append(near[first:] != near[first], True).argmax())
            transfers, spent = bool(near[first]), np.zeros(0)
            if not transfers and isinstance(self._filler, TransferFiller):
                ends = np.array([mesh.time(first + step + 1) for step in range(min(count, _AHEAD))])
                spent = self._filler.growth * (ends - mesh.time(first))
                if transfers := bool(len(spent := spent[spent < self._budget])):
                    count = len(spent)
            self._budget = self._budget - spent[-1] if len(spent) else self._allowed
            if transfers != isinstance(self._filler, TransferFiller):
                self._filler = self._fillers(transfers)
            yield from self._filler.tubes(mesh.window(first, count, self._equations.states))
            first += count


def restoring_roots(equations: Equations) -> np.ndarray:
    """Marks the roots that act on every variable in their argument, so that a path may rest at their zeros."""
    roots, _, direct, driven = root_readings(equations)
    return np.bincount(roots, ~(direct | driven)) == 0
