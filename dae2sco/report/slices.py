"""The certified set, cut by a plane through its equilibrium."""

from collections.abc import Sequence

import numpy as np

from dae2sco.runtime.model.numeric import Array, depends, stacked
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.simulation.flow import Flow, FlowError, Setting

_FARTHEST = 1e3  # an unbounded set is cut off here, in units of each state's scale


class Slice:
    """The states `rows` are free, and all others are at the equilibrium. Algebraic variables follow their equations."""

    def __init__(self, target: Target, flow: Flow, rows: Sequence[int]) -> None:
        self._target, self._flow, self._rows = target, flow, list(rows)
        plant, region = target.basin.plant, target.basin.region
        self._algebraic = bool(depends(stacked([region.value, region.facets]), plant.state[plant.states :, 0]).any())
        self._setting = Setting(target.point, target.params, target.rest, target.scale, 1e-9)

    def holds(self, offsets: Array) -> Array:
        """Whether each row of offsets from the equilibrium is in the set, by the test that certifies a trajectory."""
        target = self._target
        states = np.tile(target.rest, (len(offsets), 1))
        states[:, self._rows] += offsets
        for state in states if self._algebraic else ():
            try:
                state[:] = self._flow.consistent(state, 0.0, target.inputs, self._setting)
            except FlowError:
                state[:] = np.nan
        return np.asarray(target.measure(states)[1] & np.isfinite(states).all(axis=1))

    def _exits(self, rays: Array, first: float, growth: float) -> Array:
        """The last offset in the set along each ray, before it first leaves."""
        last = _FARTHEST / np.abs(rays / self._target.scale[self._rows]).max(axis=1)
        low, high, going = np.zeros(len(rays)), np.minimum(first, last), np.ones(len(rays), dtype=bool)
        while going.any():
            going[going] = self.holds((high[:, None] * rays)[going])
            low = np.where(going, high, low)
            going &= high < last
            high = np.where(going, np.minimum(growth * high, last), high)
        for _ in range(9):
            middle = (low + high) / 2
            inside = self.holds(middle[:, None] * rays)
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return np.asarray(low[:, None] * rays)

    def outline(self) -> Array:
        """Points of the set next to its edge, in order: as found along rays from the equilibrium.

        The rays are spread evenly over the shape that the last pass found, so that a thin set is drawn well too.
        """
        count, centre = len(self._rows), self._target.rest[self._rows]
        axes = np.diag(self._target.scale[self._rows])
        edge = self._exits(np.vstack([axes, -axes]), 1e-12, 2.0)
        if count == 2 and (widths := np.minimum(np.diag(edge[:2]), -np.diag(edge[2:]))).all():
            shape = np.diag(widths)
            for rays in (24, 24, 48 if self._algebraic and len(self._target.rest) > 40 else 180):
                angles = np.linspace(0, 2 * np.pi, rays, endpoint=False)
                edge = self._exits(np.column_stack([np.cos(angles), np.sin(angles)]) @ shape, 0.2, 1.3)
                _, sizes, directions = np.linalg.svd(edge / widths, full_matrices=False)
                shape = np.sqrt(2 / rays) * sizes[:, None] * directions * widths
        return np.asarray(centre + edge)
