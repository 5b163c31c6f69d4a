"""Tries any disturbance at any operating point, for one certificate and one value of the params."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.regions.basins import Basins
from dae2sco.runtime.simulation.contingency import FULL, Contingencies, Severity
from dae2sco.runtime.simulation.trial import Horizon, Trial, attempt
from dae2sco.runtime.work.monitor import Monitor

_KEPT_BYTES = 2e8  # the memory for cached trajectories, which save integrating the final answer again


class Simulator:
    """Runs and caches trials. `scale` is the typical range of each entry of the point."""

    def __init__(
        self, contingencies: Contingencies, basins: Basins, params: Array, scale: Array, monitor: Monitor
    ) -> None:
        self.contingencies, self.basins, self.params, self.scale = contingencies, basins, params, scale
        self.plant, self.monitor = contingencies.flow.plant, monitor
        self.events = {event.name: event for event in self.plant.events}
        self._targets: dict[tuple[Any, ...], Target] = {}
        self._placed = b""
        self._trials: OrderedDict[tuple[Any, ...], tuple[Horizon, Trial, int]] = OrderedDict()

    def place(self, event: Event) -> str:
        """A name for the equilibrium after a disturbance and the piece of the certificate that is used there."""
        values = [value for axis, value in zip(event.axes, event.values, strict=False) if axis in event.resting_axes]
        return (event.name if event.permanent else f"piece {self.basins.piece(event)}") + f" at {values}" * bool(values)

    def target(self, event: Event, point: Array, exact: bool = False) -> Target:
        """The certified set after a disturbance. Those that return to the operating point share one."""
        if point.tobytes() != self._placed:
            self._targets, self._placed = {}, point.tobytes()
        basin = self.basins[event]
        key = (self.place(event), exact or event.permanent or basin.region.needs_damping)
        params = event.laid_over(self.params)
        if key not in self._targets:
            self._targets[key] = basin.at(event, point, params, self.scale, exact)
        target = self._targets[key]
        return target if target.params is params else replace(target, params=params)

    def attempt(
        self, event: Event, point: Array, horizon: Horizon, severity: Severity = FULL, probe: bool = False
    ) -> Trial:
        target = self.target(event, point)
        return attempt(self.contingencies[event], target, horizon, severity, probe, self.monitor.tick)

    def first_swing(self, event: Event, point: Array, horizon: Horizon) -> Trial:
        target = self.target(event, point)
        return attempt(self.contingencies[event], target, horizon, tick=self.monitor.tick, rough=True)

    def trial(self, event: Event, point: Array, horizon: Horizon) -> Trial:
        """The trial at full severity. Recent trials that passed are cached."""
        key = (event.name, event.values, point.tobytes())
        if key in self._trials and self._trials[key][0] == horizon:
            return self._trials[key][1]
        trial = self.attempt(event, point, horizon)
        if not trial.problem:
            size = sum(segment.states.nbytes for _, _, segment in trial.segments()) + 10_000
            self._trials[key] = horizon, trial, size
            while sum(size for _, _, size in self._trials.values()) > _KEPT_BYTES:
                self._trials.popitem(last=False)
        return trial
