"""Finds a fixed norm in which the error from a path grows slowly, and the balls of `kernel.metric` in that norm.

The norm uses the modal coordinates at the end of a period. They are scaled by matrix balancing (Osborne, 1960), applied
to the mean square of the coupling between modes along the path. It fails if modes nearly coincide.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.metric import Ball, Metric, Sphere, radius_after
from dae2sco.kernel.schedule import Period
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.ellipsoids import Piece
from dae2sco.runtime.tubes.goal import Goal

_ABSORBING = 0.4  # the fraction of a fast mode's extra decay that is used to absorb its forcing
_DAMPINGS = np.geomspace(1e-6, 1e3, 48)[:, None]
_PULLS = 1e-8, 1.0, 1e2, 1e4, 1e6  # see `_balanced`
_HOPELESS = 25.0  # the logarithm of a growth that is too large for any ball
_FORECAST_SAMPLES = 64  # the most Jacobians from which the growth over a period is predicted
_NEGLECTED = 1e-3  # a further term of A is kept if omitting it would add this much growth on a step
_WORST_MODES, _WORST_DOUBT = 1e10, 1e-5  # limits on the modes' condition and on the error of a metric's inverse


@dataclass(frozen=True)
class Outlook:
    """A ball about the error. `level` is the radius that the forcing soon gives it, and `peak` the most expected."""

    sphere: Sphere
    level: float
    peak: float

    @property
    def box(self) -> Array:
        return self.sphere.box(self.peak)


class Forecast:
    """Predicts the growth of a ball from the Jacobians of the `free` states, taken midway between the `times`.

    Raises `numpy.linalg.LinAlgError` if the last Jacobian is nearly defective.
    """

    def __init__(self, times: Array, matrices: Array, scale: Array, free: np.ndarray) -> None:
        self._times, self._free, scale = times, free, scale[free]
        poles, modes = np.linalg.eig(matrices[-1] * scale / scale[:, None])
        basis = np.where(poles.imag < 0, modes.imag, modes.real)
        if not np.linalg.norm(inverse := np.linalg.inv(basis), axis=1).max() < _WORST_MODES:
            raise np.linalg.LinAlgError("the modes nearly coincide")
        self._transform, self._basis, self._decay = inverse / scale, basis, -poles.real
        self._modal = self._transform @ matrices @ (basis * scale[:, None])
        self._pair = np.cumsum(poles.imag >= 0) - 1  # the two coordinates of a complex pair share one scale

    def tolerated(self, time: float) -> float:
        """The growth rate that is acceptable over the rest of the period."""
        return float(1 / max(self._times[-1] - time, 1e-300) + 0.5 * max(self._decay.min(), 0))

    def outlook(self, error: ErrorSet, forcing: Array, time: float) -> Outlook | None:
        """The prediction for an error at this time, under about this forcing; None if no ball will do."""
        first = int(np.clip(np.searchsorted(self._times, time, "right") - 1, 0, len(self._modal) - 1))
        modal, widths, slow = self._modal[first:], np.diff(self._times)[first:], self.tolerated(time)
        shape = error.quadric.shape[np.ix_(self._free, self._free)]
        forced = np.square(np.abs(self._transform) @ forcing[self._free]) / slow / (np.abs(self._decay) + slow)
        sizes = np.sum(self._transform @ shape * self._transform, axis=1) + forced
        coupling = np.tensordot(widths / widths.sum(), np.square(modal - modal[-1]), 1) / slow**2
        best = None
        for pull in _PULLS:
            weights = self._balanced(coupling, sizes, pull)
            turned = modal * (weights[:, None] / weights)
            growth = np.cumsum(np.linalg.eigvalsh(turned + turned.mT)[:, -1] / 2 * widths).max(initial=0)
            width = (
                growth + np.log(np.linalg.norm(self._basis / weights, axis=1)).mean() + np.log(sizes @ weights**2) / 2
            )
            if best and not width < best[0]:
                break
            best = width, growth, weights
            if growth > _HOPELESS:
                return None
        assert best
        _, growth, weights = best
        if not (metric := Metric(weights[:, None] * self._transform, self._free)).doubt < _WORST_DOUBT:
            return None
        pulled, doubt = metric.pulled(error.quadric)
        radius = 1.001 * np.sqrt(np.linalg.eigvalsh(pulled)[-1] + 2 * doubt.sum(axis=1).max())
        sphere, level = Sphere.about(error.quadric, metric, radius), np.hypot(radius, np.sqrt(forced @ weights**2))
        return Outlook(sphere, level, level * np.exp(growth)) if sphere else None

    def _balanced(self, coupling: Array, sizes: Array, pull: float) -> Array:
        """The balancing weight of each coordinate. `pull` regularises them toward the inverse sizes."""
        members = np.eye(self._pair[-1] + 1)[self._pair]
        sizes = sizes @ members + 1e-300
        coupling = members.T @ coupling @ members * sizes / sizes[:, None] + pull / len(sizes) ** 2
        np.fill_diagonal(coupling, 1e-100)
        squares = np.ones(len(sizes))
        for _ in range(60):
            squares = np.sqrt(squares * np.sqrt((squares @ coupling) / (coupling @ (1 / squares))))
        return np.asarray(np.sqrt(squares / sizes)[self._pair])


def forecast_for(goal: Goal, period: Period, tick: Callable[[], None]) -> Forecast | None:
    """A forecast from the simulation's samples in this period, or None if there are too few."""
    if goal.times is None or goal.states is None:
        return None
    target, start, end = goal.target, period.time_at(0), np.inf if period.recovery else period.time_at(1)
    if len(inside := np.flatnonzero((goal.times > start) & (goal.times < end))) < 3:
        return None
    count, plant = 2 * min(_FORECAST_SAMPLES, len(inside) // 8 + 1) + 1, target.basin.plant
    marks = inside[np.unique(np.linspace(0, len(inside) - 1, count).astype(int))]

    def jacobian(time: float, state: Array) -> Array:
        tick()
        inputs = period.inputs_at((time - start) / (period.time_at(1) - start)).polynomial[:, 0]
        held = np.concatenate([inputs, target.point, target.params])
        return target.basin.jacobians.tangent(state, held).matrix

    middles, ends = marks[1:-1:2], np.append(marks[:-2:2], marks[-1])
    free = ~np.isin(np.arange(plant.states), plant.anchors)
    try:
        matrices = np.array(list(map(jacobian, goal.times[middles], goal.states[middles])))
        return Forecast(goal.times[ends], matrices, target.scale[: plant.states], free)
    except np.linalg.LinAlgError:
        return None


def growing_balls(found: Sequence[ErrorDynamics], boxes: Array, front: Sphere, tick: Callable[[], None]) -> list[Piece]:
    """The ball for each step after `front`, from that step's Jacobian A and forcing δ over its box."""
    pieces, metric = [], front.metric
    for step, (errors, box) in enumerate(zip(found, boxes.T, strict=True)):
        tick()
        tails = np.cumsum((np.abs(errors.matrix[0]) @ box)[:0:-1], axis=0)[::-1]
        harm = np.linalg.norm(metric.transform, axis=0) @ tails[:, metric.free].T
        terms = 1 + int(np.sum(harm > _NEGLECTED * (box[metric.free] / metric.lengths).min()))
        coefficients, error, slack = metric.coefficients(errors.matrix[0, :terms])
        decay, forcing = (
            -np.diagonal(coefficients, axis1=1, axis2=2).max(axis=0),
            front.forcing(errors, terms, box),
        )
        dampings = _DAMPINGS + _ABSORBING * (decay - decay.min())
        forced = metric.forced(forcing, dampings)
        best = int(np.argmin(radius_after(front.radius, _DAMPINGS[:, 0] - decay.min(), forced)))
        spectra = np.linalg.eigvalsh(coefficients + np.diag(dampings[best] + 2 * error.sum(axis=1)))
        rates = spectra[:, -1] + slack + 1e-4 + 1e-12 * len(decay) * np.abs(spectra).max()
        peak, end = front.grown(rates, float(forced[best]))
        strain = float(_DAMPINGS[best, 0] + (forced[best] / front.radius) ** 2 / 4) / 2
        claim, front = Ball(metric, front.radius, rates, dampings[best]), Sphere(metric, end, front.offsets)
        pieces.append(Piece((step, 0.0, 1.0), claim, front.box(1.000001 * peak), strain, front))
    return pieces
