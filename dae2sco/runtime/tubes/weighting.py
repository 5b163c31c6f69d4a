"""Finds the weights of `kernel.transfers`, and the steps on which a root is so near its zero that they are needed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.transfers import Diamond, TransferClaim, TransferErrors
from dae2sco.kernel.tube import ErrorBounds, NotProvedError, Tube
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.fencing import root_readings
from dae2sco.runtime.tubes.fitting import RadiusFiller
from dae2sco.runtime.tubes.paths import Mesh

_NEAR, _NEAREST = 1e-4, 1e-6  # distances from a root's zero, in scales, at which the 1-norm is preferred and needed
_NEAR_ERRORS = 300  # it is also needed within so many errors of the zero
_AHEAD = 12  # steps on which it is tried at once where it is not needed
_RATES = 4.0 ** np.arange(12)  # the growth rates of the norm that are tried, per duration of the whole path


class TransferFiller(RadiusFiller):
    first_box, inner_share, transfers = 1e-11, 0.8, True

    @property
    def room_left(self) -> float:
        return self._goal.room_beside(self._error) if self._error else 1.0

    @property
    def radii(self) -> Array:
        return self._error.radii if self._error else self._entry.box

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
        self._most, self._outgrown = self._widest(), False

    def __getattr__(self, name: str) -> object:
        return getattr(self._filler, name)

    def _widest(self) -> Array:
        """The box that the 1-norm may grow to from here, where it is not needed."""
        states = self._equations.states
        return np.minimum(10 * states * self._bounds.reached.box, _NEAREST * self._scale[:states])

    def _near(self, mesh: Mesh, share: float) -> np.ndarray:
        errors = np.pad(self._bounds.reached.box, (0, len(self._scale) - self._equations.states))
        box = np.maximum(share * self._scale, _NEAR_ERRORS * errors)[:, None] + np.zeros(len(mesh))
        steps = replace(mesh.steps(self._equations.states), box=box)
        ranges = self._equations.roots.values(steps.boxes, steps.held, steps.axes).remainder[len(self._roots) :]
        return np.asarray(ranges[self._roots].any(axis=0))

    def _stays_small(self, mesh: Mesh) -> Tube | None:
        with suppress(NotProvedError):
            (tube,) = self._filler.tubes(mesh)
            return tube if (self._filler.radii <= self._most).all() else None
        return None

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        preferred, needed, first = self._near(mesh, _NEAR), self._near(mesh, _NEAREST), 0
        while first < len(mesh):
            transfers = isinstance(self._filler, TransferFiller)
            near = needed if transfers or self._outgrown else preferred
            count = int(np.append(near[first:] != near[first], True).argmax())
            part = mesh.window(
                first, count if near[first] or not transfers else min(count, _AHEAD), self._equations.states
            )
            if near[first] and not transfers:
                self._filler = self._fillers(True)
                self._most = _NEAREST * self._scale[: self._equations.states]
            elif near[first] or not transfers:
                yield from self._filler.tubes(part)
                first, self._most = first + len(part), self._widest()
            elif tube := self._stays_small(part):
                yield tube
                first += len(part)
            else:
                self._filler, self._outgrown = self._fillers(False), True


def restoring_roots(equations: Equations) -> np.ndarray:
    """Marks the roots that act on every variable in their argument, so that a path may rest at their zeros."""
    roots, _, direct, driven = root_readings(equations)
    return np.bincount(roots, ~(direct | driven)) == 0
