"""The decay rate of the linearisation. It sets the first horizon, and gives cuts against unstable equilibria."""

from collections.abc import Sequence
from functools import cached_property
from statistics import median

import casadi as ca
import numpy as np

from dae2sco.kernel.linearisation import Tangent
from dae2sco.runtime.model.numeric import Numeric, stacked
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.regions.jacobians import Jacobians
from dae2sco.runtime.search.cuts import DAMPING, Cut

_DECAYS = 12.0  # a system is taken to settle within this many time constants of its slowest mode
_SWINGS = 5
# The largest systems whose eigenvalues are computed only to choose a horizon. The first size applies under a
# certificate, where a trial may overrun the horizon and a rough one will do; the second applies without one.
_MOST_POLES = 40, 3000


class Damping:
    def __init__(self, jacobians: Jacobians) -> None:
        self._jacobians = jacobians

    def _linearisation(self, target: Target) -> Tangent:
        return self._jacobians.tangent(target.rest, np.concatenate(target.circumstances))

    def poles(self, target: Target) -> np.ndarray:
        """The eigenvalues, with the shifts divided out; none where there is no linearisation."""
        try:
            return np.linalg.eigvals(self._linearisation(target).matrix) if target.settled else np.zeros(0)
        except np.linalg.LinAlgError:
            return np.zeros(0)

    def settling(self, targets: Sequence[Target]) -> tuple[float, bool]:
        """The settling time near the first stable target, and whether the system is damped at all.

        For an undamped system, the time is that of a few periods of its slowest mode.
        """
        region = targets[0].basin.region
        if self._jacobians.plant.size > _MOST_POLES[not region.invariant] and not region.needs_damping:
            decay = self._mean_decay(targets[0])
            return (_DECAYS / decay, True) if decay > 0 else (_DECAYS, False)
        longest = 0.0
        for poles in map(self.poles, targets):
            fastest = np.abs(poles).max(initial=0)
            if not fastest:
                continue
            if np.abs(poles.real).max() < 1e-7 * fastest:
                return float(_SWINGS * 2 * np.pi / np.abs(poles)[np.abs(poles) > 1e-4 * fastest].min()), False
            slowest = poles[np.argmax(poles.real)]
            if slowest.real < -1e-10 * fastest:
                return float(_DECAYS / max(-slowest.real, 0.01 * abs(slowest))), True
            longest = longest or 5 * _DECAYS / max(abs(slowest), 1e-3 * fastest)
        return float(longest) or _DECAYS, True

    def _mean_decay(self, target: Target) -> float:
        """A rough decay rate for a system too large for eigenvalues: half the median self-damping of the states."""
        rows, columns = self._jacobians.pattern
        diagonal = (rows == columns) & (rows < self._jacobians.plant.states)
        rates = -self._jacobians.nonzeros(target.rest, np.concatenate(target.circumstances))[diagonal]
        return float(median(rates[rates > 0].tolist())) / 2 if (rates > 0).any() else 0.0

    @cached_property
    def _sensitivity(self) -> Numeric:
        """The gradient of l'Jr in the state, inputs and point. For eigenvectors l and r, it is the eigenvalue's."""
        plant = self._jacobians.plant
        left, right = ca.SX.sym("left", plant.size), ca.SX.sym("right", plant.size)
        form = ca.dot(left, ca.jtimes(plant.rates, plant.state, right))
        return Numeric.of([left, right, *plant.arguments], [ca.gradient(form, stacked(plant.arguments[:3]))])

    def cuts(self, event: Event, target: Target, least: float) -> list[Cut]:
        """Cuts that ask the slowest modes to decay at the rate `least`."""
        plant = self._jacobians.plant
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
            left, right = lefts[mode] @ linear.reduction, np.zeros(plant.size, dtype=complex)
            right[linear.free], right[plant.states :] = rights[:, mode], linear.gain @ rights[:, mode]
            at = (target.rest, *target.circumstances)
            slope = self._sensitivity(left.imag, right.imag, *at)[0] - self._sensitivity(left.real, right.real, *at)[0]
            in_rest, in_inputs, in_point = np.split(slope, [plant.size, plant.size + len(target.inputs)])
            in_point = in_point + target.basin.equilibria.pulled(event, in_inputs, target.point, target.params)
            cuts.append(
                Cut(event.name, DAMPING, target.point, -poles[mode].real - least, in_point, True, target.rest, in_rest)
            )
        return [cut for cut in cuts if cut.usable()]
