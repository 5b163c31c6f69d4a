"""Fits boxes for tubes whose set is described by one radius, which the kernel advances from step to step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.schedule import gaps
from dae2sco.kernel.tube import TOO_WIDE, Corridor, ErrorBounds, NotProvedError, Tube, error_about
from dae2sco.runtime.tubes.branches import least_box
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.paths import Mesh

_FITTINGS = 5  # the most rounds of fitting the boxes of one window
_AHEAD, _FIT = 10.0, 1.3  # the largest growth of a guessed box, and a fitted box's safety factor


class RadiusFiller(ABC):
    """Does the job of `Filler` for such sets. Neighbouring boxes of algebraic variables must be nested.

    The first box is `first_box` times the scales. An algebraic variable may fill the part `inner_share` of its box.
    """

    first_box: float
    inner_share: float
    transfers = False

    def __init__(self, goal: Goal, bounds: ErrorBounds) -> None:
        self._goal, self._bounds, self._entry, self._scale = goal, bounds, bounds.reached, goal.target.scale
        self._duration = float(goal.times[-1]) if goal.times is not None and goal.times[-1] > 0 else 1.0
        self._states, self._error = len(self._entry.box), self._entry.error
        joint = self._entry.algebraic.outer * (self._entry.clock > 0)
        self._last = np.append(np.zeros(self._states), joint)
        self.guess = np.maximum(self.first_box * self._scale, _AHEAD * np.append(self._entry.box, 0 * joint))
        self.widening = 0.0

    @property
    @abstractmethod
    def room_left(self) -> float: ...

    @abstractmethod
    def _claim(self, step: Any, before: ErrorSet, length: float) -> Any:
        """The claim for a step of this duration, given the error set before it."""

    def tubes(self, mesh: Mesh) -> Iterator[Tube]:
        states, start = self._states, self._error or error_about(self._entry, mesh.path)
        gap, least = 1.5 * gaps(mesh.path, states, mesh.before), 100 * least_box(mesh.path, self._scale)
        box = np.repeat(self.guess[:, None], len(mesh), axis=1)
        for fitting in range(_FITTINGS):
            box = np.maximum.accumulate(np.maximum(box, least), axis=1)
            if not (box[states:, 0] <= self._last[states:]).all():
                box = np.maximum(box, self._last[:, None])
            found = self._bounds(corridor := Corridor(mesh.knots, mesh.path, box, gap, transfers=self.transfers))
            error, claims, needed = start, [], np.empty_like(box)
            for k, step in enumerate(found):
                claims.append(self._claim(step, error, mesh.time(k + 1) - mesh.time(k)))
                error, needed[:, k] = claims[-1].grown(error, step)
            needed[states:] /= self.inner_share
            unique, cramped = np.array([step.unique for step in found]), (needed >= box)[states:].any(axis=0)
            sound = (unique | (cramped & self.transfers)) & (needed < self._scale[:, None]).all(axis=0)
            held = sound & unique & (needed < box).all(axis=0)
            if held.all() and (fitting or all((step.margins > 0).all() for step in found)):
                break
            if not sound.all() and fitting:
                break
            box = _FIT * 2**fitting * np.where(np.logical_and.accumulate(sound), needed, 0)
        if not held.all():
            raise NotProvedError(TOO_WIDE, mesh.time(int(np.argmin(held if sound.all() else sound))))
        yield Tube(corridor, claims)
        ahead = min(2 * (needed[0, -1] / needed[0, 0]) ** 2, _AHEAD)
        self._error, self._last, self.guess = error, box[:, -1], np.maximum(box[:, -1], ahead * needed[:, -1])
