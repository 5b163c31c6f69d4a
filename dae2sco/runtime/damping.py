"""How fast the linearisation decays: it sets the first horizon, and steers away from unstable equilibria."""

from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import Array, Kernel, stacked
from dae2sco.runtime.basin import Target
from dae2sco.runtime.cuts import DAMPING, Cut
from dae2sco.runtime.enclosure import Linearisation, Surroundings
from dae2sco.runtime.plant import Event


class Damping:
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings

    def _linearisation(self, target: Target) -> Linearisation:
        return Linearisation(self._surroundings.rates, target.rest, np.concatenate(target.circumstances))

    def poles(self, target: Target) -> Array:
        """The eigenvalues, with the shifts divided out; none where there is no linearisation."""
        try:
            return np.linalg.eigvals(self._linearisation(target).matrix) if target.settled else np.zeros(0)
        except np.linalg.LinAlgError:
            return np.zeros(0)

    def mean_decay(self, target: Target) -> float:
        """A rough decay rate for a system too large for eigenvalues: half the median self-damping of the states."""
        slopes = self._surroundings.rates
        diagonal = (slopes.rows == slopes.columns) & (slopes.rows < slopes.plant.states)
        rates = -slopes.at(target.rest, np.concatenate(target.circumstances))[diagonal]
        return float(np.median(rates[rates > 0])) / 2 if (rates > 0).any() else 0.0

    @cached_property
    def _sensitivity(self) -> Kernel:
        """The gradient of l'Jr in the state, the inputs and the point."""
        plant = self._surroundings.plant
        left, right = ca.SX.sym("left", plant.size), ca.SX.sym("right", plant.size)
        form = ca.dot(left, ca.jtimes(plant.rates, plant.state, right))
        return Kernel.of([left, right, *plant.arguments], [ca.gradient(form, stacked(plant.arguments[:3]))])

    def cuts(self, event: Event, target: Target, least: float) -> list[Cut]:
        """Cuts that ask the slowest modes to decay at the rate `least`."""
        plant = self._surroundings.plant
        try:
            linear = self._linearisation(target)
            poles, rights = np.linalg.eig(linear.matrix)
            lefts = np.linalg.inv(rights)
        except np.linalg.LinAlgError:
            return []
        cuts: list[Cut] = []
        for mode in [mode for mode in np.argsort(-poles.real) if poles[mode].imag >= 0][:4]:
            if cuts and -poles[mode].real > least:
                break
            left, right = linear.lifted(lefts[mode], rights[:, mode])
            at = (target.rest, *target.circumstances)
            slope = self._sensitivity(left.imag, right.imag, *at)[0] - self._sensitivity(left.real, right.real, *at)[0]
            in_rest, in_inputs, in_point = np.split(slope, [plant.size, plant.size + len(target.inputs)])
            in_point = in_point + target.basin.equilibria.pulled(event, in_inputs, target.point, target.params)
            cuts.append(
                Cut(event.name, DAMPING, target.point, -poles[mode].real - least, in_point, True, target.rest, in_rest)
            )
        return [cut for cut in cuts if cut.usable()]
