"""The equilibrium of the system after a disturbance."""

from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.model.end_limits import EndLimits
from dae2sco.runtime.model.newton import Newton
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked, take
from dae2sco.runtime.model.plant import Event, Plant


class Equilibria:
    """Finds where the system rests under given inputs. It may drift along its shifts, at the speeds `drift`."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.rest, self.drift = ca.SX.sym("rest", plant.size), ca.SX.sym("drift", len(plant.anchors))
        self.limits = EndLimits(plant, self.rest)
        self._after: dict[str, Numeric] = {}

    @cached_property
    def equations(self) -> SX:
        plant = self.plant
        rates = ca.substitute(plant.rates, plant.state, self.rest)
        moving = stacked([plant.shifted(self.drift)[: plant.states, 0], ca.SX.zeros(plant.size - plant.states)])
        return stacked([rates - moving, take(self.rest - plant.steady, plant.anchors)])

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.equations, stacked([self.rest, self.drift]), self.plant.arguments[1:])

    @cached_property
    def nominal(self) -> Numeric:
        return Numeric.of([self.plant.point, self.plant.params], [self.plant.nominal])

    def inputs(self, event: Event, point: Array, params: Array) -> Array:
        key = event.name if event.permanent else ""
        if key not in self._after:
            self._after[key] = Numeric.of([self.plant.point, self.plant.params], [event.after])
        return self._after[key](point, params)[0]

    def find(self, inputs: Array, point: Array, params: Array, scale: Array) -> Array | None:
        """The equilibrium and then its `drift`, by continuation from the operating point to these inputs."""
        anchors = list(self.plant.anchors)
        start = np.concatenate([point[self.plant.decisions :], np.zeros(len(anchors))])
        scale, nominal = np.concatenate([scale, scale[anchors]]), self.nominal(point, params)[0]
        if np.array_equal(inputs, nominal):
            return self._newton.root(start, scale, inputs, point, params)
        return self._newton.followed(start, scale, [nominal, point, params], [inputs, point, params])

    def displacement(self, state: Array, rest: Array, scale: Array, circumstances: list[Array]) -> Array | None:
        """The displacement from `rest` along each shift at which a trajectory from `state` ends, to first order."""
        plant, anchors = self.plant, list(self.plant.anchors)
        at, offset = np.append(rest, np.zeros(len(anchors))), np.zeros(plant.size + len(anchors))
        offset[: plant.states] = (state - rest)[: plant.states]
        found = self._newton.solved(at, offset, np.append(scale, scale[anchors]), *circumstances)
        return None if found is None else -found[plant.size :]

    def pulled(self, event: Event, weights: Array, point: Array, params: Array) -> Array:
        """The gradient in the point of `weights` times the inputs after a disturbance."""
        plant = self.plant
        if not weights.any() or not plant.is_chosen(event.after):
            return np.zeros(len(point))
        return Numeric.of([plant.point, plant.params], [ca.gradient(ca.dot(ca.DM(weights), event.after), plant.point)])(
            point, params
        )[0]
