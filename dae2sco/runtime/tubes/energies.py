"""Finds the boxes and the weights with which `bounds.energy_tube` holds the error from a path."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from dae2sco.runtime.bounds.ellipsoid import ErrorSet
from dae2sco.runtime.bounds.energy_tube import INNER_SHARE, EnergyClaim, EnergyDynamics, EnergyLevel, Springs
from dae2sco.runtime.bounds.network import FAINT
from dae2sco.runtime.bounds.schedule import gaps
from dae2sco.runtime.bounds.tube import TOO_WIDE, Corridor, ErrorBounds, Section, Tube, TubeError, error_about
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.tubes.branches import least_box
from dae2sco.runtime.tubes.crossings import Rates
from dae2sco.runtime.tubes.factoring import Factoring
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.paths import Mesh
from dae2sco.runtime.tubes.resolvent import Nonzeros, SparseResolvent

_FITTINGS = 5  # of the boxes of one window
_FIRST_BOX, _AHEAD, _FIT = 1e-6, 10.0, 1.3  # a guess over the scale, and over the last box; a fit over its need


class SparseRates(Rates):
    def __init__(self, dynamics: EnergyDynamics) -> None:
        super().__init__(dynamics)
        self._owners = np.append(np.arange(self.plant.states), dynamics.flowing.form.owners)
        self._factorings: dict[bytes, Factoring] = {}

    def resolvent(self, jacobian: Nonzeros, states: int) -> SparseResolvent:
        if (key := jacobian.rows.tobytes() + jacobian.columns.tobytes()) not in self._factorings:
            self._factorings[key] = Factoring(self._owners[jacobian.rows], jacobian.columns, jacobian.size)
        return SparseResolvent(jacobian, states, self._factorings[key], self._owners)


class EnergyFiller:
    """As `Filler`. The algebraic variables' boxes of neighbouring steps must be nested, for their roots to be one."""

    def __init__(self, goal: Goal, bounds: ErrorBounds, entry: Section) -> None:
        self._bounds, self._entry, self._scale, self._states = bounds, entry, goal.target.scale, len(entry.box)
        self._duration = float(goal.times[-1]) if goal.times is not None and goal.times[-1] > 0 else 1.0
        self._error: ErrorSet | None = entry.error
        self._last = np.zeros(len(self._scale))
        self.guess = np.maximum(_FIRST_BOX * self._scale, _AHEAD * np.append(entry.box, 0 * entry.algebraic.inner))
        self._level, self.sways = goal.level, 0.0
        self.room_left = self._room(entry.error) if isinstance(entry.error, EnergyLevel) else 0.9

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        states, start = self._states, self._error or error_about(self._entry, mesh.path)
        gap, least = 1.5 * gaps(mesh.path, states, mesh.before), 100 * least_box(mesh.path, self._scale)
        box = np.repeat(self.guess[:, None], len(mesh), axis=1)
        for fitting in range(_FITTINGS):
            box = np.maximum.accumulate(np.maximum(box, least), axis=1)
            if not (box[states:, 0] <= self._last[states:]).all():
                box = np.maximum(box, self._last[:, None])
            found = cast("list[Springs]", self._bounds(corridor := Corridor(mesh.knots, mesh.path, box, gap)))
            error, claims, needed = start, [], np.empty_like(box)
            for k, step in enumerate(found):
                claims.append(self._claim(step, error))
                level, needed[:, k] = claims[-1].grown(error, step)
                error = level
            needed[states:] /= INNER_SHARE
            sound = np.array([step.unique for step in found]) & (needed < self._scale[:, None]).all(axis=0)
            held = sound & (needed < box).all(axis=0)
            if held.all() and (fitting or all((step.margins > 0).all() for step in found)):
                break
            if not sound.all() and fitting:
                break
            box = _FIT * 2**fitting * np.where(np.logical_and.accumulate(sound), needed, 0)
        if not held.all():
            raise TubeError(TOO_WIDE, mesh.time(int(np.argmin(held if sound.all() else sound))))
        yield Tube(corridor, claims)
        self.room_left = self._room(level)
        ahead = min(2 * (needed[0, -1] / needed[0, 0]) ** 2, _AHEAD)
        self._error, self._last, self.guess = error, box[:, -1], np.maximum(box[:, -1], ahead * needed[:, -1])

    def _room(self, error: EnergyLevel) -> float:
        """The share of the level that is left to the path, if the error grows a thousandfold yet."""
        return float(max(0.7, 1 - 1e3 * error.radius * np.sqrt(len(error.weights) / self._level)))

    def _claim(self, step: Springs, before: ErrorSet) -> EnergyClaim:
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
