"""Finds the weights with which `bounds.energy_tube` holds the error from a path."""

import numpy as np

from dae2sco.runtime.bounds.ellipsoid import ErrorSet
from dae2sco.runtime.bounds.energy_tube import INNER_SHARE, EnergyClaim, EnergyDynamics, EnergyLevel, Springs
from dae2sco.runtime.bounds.network import FAINT
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.tubes.crossings import Rates
from dae2sco.runtime.tubes.factoring import Factoring
from dae2sco.runtime.tubes.fitting import RadiusFiller
from dae2sco.runtime.tubes.resolvent import Nonzeros, SparseResolvent


class SparseRates(Rates):
    def __init__(self, dynamics: EnergyDynamics) -> None:
        super().__init__(dynamics)
        self._owners = np.append(np.arange(self.plant.states), dynamics.flowing.form.owners)
        self._factorings: dict[bytes, Factoring] = {}

    def resolvent(self, jacobian: Nonzeros, states: int) -> SparseResolvent:
        if (key := jacobian.rows.tobytes() + jacobian.columns.tobytes()) not in self._factorings:
            self._factorings[key] = Factoring(self._owners[jacobian.rows], jacobian.columns, jacobian.size)
        return SparseResolvent(jacobian, states, self._factorings[key], self._owners)


class EnergyFiller(RadiusFiller):
    first_box, inner_share = 1e-6, INNER_SHARE

    @property
    def room_left(self) -> float:
        """The share of the level that is left to the path, if the error grows a thousandfold yet."""
        if not isinstance(error := self._error, EnergyLevel):
            return 0.9
        return float(max(0.7, 1 - 1e3 * error.radius * np.sqrt(len(error.weights) / self._goal.level)))

    def _claim(self, step: Springs, before: ErrorSet, length: float) -> EnergyClaim:
        """The weights stay as they are while damping makes up for their excess, and μ costs about a factor e in all."""
        decay = max(step.decay, 0) if len(step.form.speeds) == len(step.form.moving) else 0.0
        weights: Array = np.maximum(np.maximum(step.high, -step.low), FAINT)
        if isinstance(before, EnergyLevel):
            last, ground = before.weights, before.ground
        else:
            last, ground = weights[0], 4 / self._duration * (decay + 1 / self._duration)
        play = 1 + min(decay / (step.frequency(weights.max(axis=0)) + FAINT), 0.2)
        for row in weights:
            last = row[:] = np.maximum(row, np.minimum(last, play * row))
        return EnergyClaim(weights, ground)
