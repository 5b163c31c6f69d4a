"""Finds the enclosures of equilibria that `kernel.equilibria` verifies."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.basis import FINE
from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.intervals import Array, Interval, centred, joined
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.numeric import stacked
from dae2sco.runtime.tubes.branches import BranchFinder


class RestFinder:
    """Caches the equilibrium equations of one plant, for each number of undamped common speeds."""

    def __init__(self, equilibria: Equilibria) -> None:
        self.plant, self._equilibria, self.finder = equilibria.plant, equilibria, cache(self._finder)

    def _finder(self, undamped: int) -> BranchFinder:
        plant, equilibria, states = self.plant, self._equilibria, self.plant.states
        forces, speeds = ca.SX.sym("force", undamped), ca.SX.sym("speeds", states, undamped)
        rows = ca.SX(equilibria.equations)
        rows[:states] -= ca.mtimes(speeds, forces)
        rows = stacked([rows, ca.mtimes(speeds.T, (equilibria.rest - plant.steady)[:states, 0])])
        others = stacked([plant.inputs, plant.point, plant.params, ca.vec(speeds)])
        return BranchFinder(rows, stacked([equilibria.rest, equilibria.drift, forces]), others)


@dataclass(frozen=True)
class PlaceMaker:
    """The kernel's `PlaceWitness`. `scale` has the variables' typical sizes, and `claim` describes the final set."""

    rests: RestFinder
    nominal: ChebModel
    scale: Array
    claim: Any

    def final_set(self) -> Any:
        return self.claim

    def equilibrium(self, still: Homotopy, before: Root | None) -> Continuation | None:
        """Proposes the equilibrium, by continuation from `before`. The tube must still prove that it is reached.

        With uncertain values, the continuation is done at the middle of their box.
        """
        plant, scale = self.rests.plant, np.append(self.scale, self.scale[list(self.rests.plant.anchors)])
        undamped = still.equations.size - len(scale)
        finder, scale = self.rests.finder(undamped), np.append(scale, np.ones(undamped))
        guess: Array | None = np.pad(still.held[0][plant.decisions :][: plant.size], (0, len(scale) - plant.size))
        if before and still.values:
            (low, high), axes = np.array(still.held), list(still.axes)
            low[axes], high[axes] = ChebModel.over((low[axes], high[axes]), FINE[len(axes)]).middle
            change = replace(still, start=self.nominal.middle, end=still.values.middle, held=(low, high))
            guess = finder.followed(change, before.centre[:, 0], scale)
        return None if guess is None else finder.single(still, guess, scale)

    def exact(self, equations: Equations, root: Root, others: Interval) -> Array:
        """Guesses which entries of a root are exact in floating point, dropping those that fail. The rest are NaN."""
        low, high = root.bounds
        values = np.where((low <= 0) & (high >= 0), 0.0, root.centre[:, 0])
        held = (ChebModel.of(root.centre) - ChebModel.level((values, values))).magnitude < root.outer
        pattern = equations.jacobian_at(np.append(values, centred(others)[0])) != 0
        while held.any():
            least, most = equations.over(joined((np.where(held, values, low), np.where(held, values, high)), others))
            if (zero := (least == 0) & (most == 0)).sum() >= held.sum():
                break
            determined = _determined(pattern[zero] & held)
            held = determined & (determined != held).any()
        return np.where(held, values, np.nan)


def _determined(pattern: np.ndarray) -> np.ndarray:
    """The variables that linear equations with these nonzeros fix, if their coefficients are in general position."""
    used, fixed = pattern.any(axis=0), np.zeros(pattern.shape[1], dtype=bool)
    if used.any():
        matrix: Array = pattern[:, used] * np.random.default_rng(0).uniform(1, 2, (len(pattern), used.sum()))
        _, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
        fixed[used] = np.square(directions[sizes > 1e-10]).sum(axis=0) > 1 - 1e-10
    return fixed
