"""Searches by simulation for a disturbance's worst uncertain values. It may miss them; the final check cannot.

The box is sampled, and a compass search climbs from the worst sample. Among values that fail or nearly fail, one is
worse if it still fails when the disturbance is made so mild that the worst so far just passes.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.simulation.contingency import FULL, Severity
from dae2sco.runtime.simulation.simulator import Simulator
from dae2sco.runtime.simulation.trial import Horizon, Trial
from dae2sco.runtime.work.workers import Job

_PER_AXIS = {1: 25, 2: 7, 3: 4, 4: 3}  # grid points on each axis; with more axes the samples are random
_DRAWN, _MOST_POLLS = 80, 150
_FINEST_STRIDE = 2e-3  # as a fraction of the range
_SEVERITY_STEP, _NEARLY = 2e-4, 1.05


@dataclass(frozen=True)
class Scan:
    """A request for a scan. `known` are values that have failed at other points."""

    event: str
    point: Array
    horizon: Horizon
    known: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True)
class WorstCase:
    """The worst of the values `tried`, and whether the disturbance `fails` there."""

    values: tuple[float, ...]
    fails: bool
    tried: list[tuple[float, ...]] = field(default_factory=list)


def spread_over(count: int) -> Array:
    """Sample points of the unit box with `count` axes, corners first."""
    if count in _PER_AXIS:
        points = np.array(list(itertools.product(np.linspace(0, 1, _PER_AXIS[count]), repeat=count)))
    else:
        points = np.random.default_rng(0).uniform(size=(_DRAWN, count))
        points = np.vstack([np.zeros(count), np.ones(count), np.round(points[::2]), points[1::2]])
    return points[np.argsort(-np.abs(points - 0.5).sum(axis=1), kind="stable")]


def scaled(event: Event, size: float) -> Severity:
    """A severity that scales the strength; or the duration, if the inputs switch a network as a fault does."""
    switches = event.plant.size > event.plant.states and not any(stage.timed for stage in event.stages)
    return Severity(size, 1.0) if switches else Severity(1.0, size)


def _strains(trial: Trial, margins: Array) -> Array:
    """Two measures of stress: the fraction of the margins that a trial used, and its largest scaled excursion."""
    target = trial.target
    apart = np.vstack([segment.states for _, _, segment in trial.segments()]) - target.rest
    apart -= apart[:, list(target.basin.plant.anchors)] @ target.basin.plant.shifts.T
    reach = np.linalg.norm((apart / target.scale)[:, : target.basin.plant.states], axis=1).max()
    return np.array([1 - np.min(trial.lows / margins, initial=1e300), reach])


class _Scanner:
    """Carries out one scan. A `place` is a point of the unit box."""

    def __init__(self, simulator: Simulator, scan: Scan) -> None:
        self._simulator, self._scan, self._event = simulator, scan, simulator.events[scan.event]
        self._low, self._high = simulator.plant.ends(self._event.axes)
        self._strains: dict[tuple[float, ...], Array | None] = {}  # None where it fails
        self._failing, self._size = False, _NEARLY  # the severity at which the worst case so far just passes
        self._margins = np.abs(simulator.target(self._event, scan.point).margins) + 1e-300  # in the middle of the box

    def _values(self, place: Array) -> tuple[float, ...]:
        return tuple(np.clip(self._low * (1 - place) + self._high * place, self._low, self._high).tolist())

    def _trial(self, place: Array, severity: Severity = FULL) -> Trial:
        case = self._event.at(self._values(place))
        return self._simulator.attempt(case, self._scan.point, self._scan.horizon, severity)

    def _strain(self, place: Array, kind: int) -> float:
        if (key := self._values(place)) not in self._strains:
            trial = self._trial(place)
            self._strains[key] = None if trial.problem else _strains(trial, self._margins)
        return np.inf if (strains := self._strains[key]) is None else float(strains[kind])

    def _fails_more(self, place: Array) -> bool:
        """Whether these values fail at the severity that the worst so far just passes. If so, lowers that severity."""

        def fails(size: float) -> bool:
            return bool(self._trial(place, scaled(self._event, size)).problem)

        if self._size <= 0 or not fails(self._size) or (self._failing and self._strain(place, 0) < np.inf):
            return False
        high, step = self._size, 4 * _SEVERITY_STEP
        while (low := max(high - step, 0.0)) > 0 and fails(low):
            high, step = low, 4 * step
        while high - low > max(_SEVERITY_STEP, 0.02 * (1 - high)):
            low, high = (low, middle) if fails(middle := (low + high) / 2) else (middle, high)
        self._size = low
        return True

    def _climbed(self, place: Array, is_worse: Callable[[Array, Array], bool]) -> Array:
        moves = [sign * row for row in np.eye(len(place)) for sign in (1, -1)]
        stride, polls = 0.5 / (_PER_AXIS.get(len(place), 2) - 1), 0
        while stride > _FINEST_STRIDE and polls < _MOST_POLLS:
            for move in moves:
                other, polls = np.clip(place + stride * move, 0, 1), polls + 1
                if (other != place).any() and is_worse(other, place):
                    place = other
                    break
            else:
                stride /= 2
        return place

    def _most_strained(self, places: list[Array], kind: int) -> Array:
        def strain(place: Array) -> float:
            return self._strain(place, kind)

        return self._climbed(max(places, key=strain), lambda other, place: strain(other) > strain(place) + 1e-6)

    def worst(self) -> WorstCase:
        known = (np.reshape(self._scan.known, (-1, len(self._low))) - self._low) / (self._high - self._low)
        places, tops = [*spread_over(len(self._low)), *known], list[Array]()
        for kind in (0, 1) if self._simulator.plant.paths else (1,):
            if all(self._strain(place, 0) < np.inf for place in [*places, *tops]):
                tops.append(self._most_strained(places, kind))
        if failing := [place for place in [*tops, *places] if self._strain(place, 0) == np.inf]:
            self._failing, self._size = True, 1.0
        if worse := [place for place in failing or [*tops, *known[::-1]] if self._fails_more(place)]:
            tops = [self._climbed(worse[-1], lambda other, _: self._fails_more(other))]
        fails = self._strain(tops[0], 0) == np.inf
        return WorstCase(self._values(tops[0]), fails, list(self._strains))


def scanning(simulator: Simulator) -> Job:
    return Job("scanned", Scan, lambda scan: _Scanner(simulator, scan).worst(), lambda fields: WorstCase(**fields))
