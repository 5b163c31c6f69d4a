"""The set about the final equilibrium that cannot be left and keeps every limit, and whether a tube ends in it."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.chebyshev_models import ChebModel, norm, stacked_models
from dae2sco.kernel.decrease import BallShape, Decrease
from dae2sco.kernel.definite import ROUNDING
from dae2sco.kernel.ellipsoid import Quadric, make_read_only
from dae2sco.kernel.equilibria import Rests
from dae2sco.kernel.intervals import Array, centred, joined
from dae2sco.kernel.limits import Directions, EndLimits, Margins
from dae2sco.kernel.linearisation import Linearisation, Slopes
from dae2sco.kernel.model import Model
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.shifts import Invariance
from dae2sco.kernel.tape import along
from dae2sco.kernel.tube import NotProvedError, Section

NO_ROOM = "has no room at rest, so no set around the equilibrium keeps it"
UNRESTED = "it cannot be shown to rest within"


class Surroundings:
    """What every final set of one model needs, built when it is first used."""

    def __init__(self, model: Model) -> None:
        self.model, self.margins, self.end_limits = model, Margins(model), EndLimits(model)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.model, self.model.rates)

    @cached_property
    def shifted(self) -> Invariance:
        return Invariance(self.model, self.model.rates)

    def broken_margin(self, least: Array) -> str:
        """Names a margin whose `least` value at rest is not positive."""
        if (least > 0).all():
            return ""
        cause = NO_ROOM if least[row := int(np.argmin(least))] > -1e-9 else "is broken at rest"
        if self.margins.timed[row]:
            cause = f"{cause}, where it is narrowest" if least[row] > -np.inf else "has no bound over all time"
        return f"{self.margins.labels[row]} {cause}"

    def shifted_margin(self, held: tuple[Array, Array]) -> str:
        """Names a margin that a shift may change: no set that ignores shifts can keep it."""
        for row in np.flatnonzero(self.margins.shifted.changed(held).any(axis=1)):
            cause = "changes when the states shift together, which nothing undoes: state it in their differences"
            return f"{self.margins.labels[row]} {cause}" + ", or limit only where they end, with `finally`" * bool(
                self.model.unrestored
            )
        return ""


class FinalSet(ABC):
    """The set {V < `level`}, up to the shifts, for all that a schedule holds. `claim` says what holds within it.

    It is proved at the first of the `levels` at which it can be. It keeps the margins that are `kept` by itself.
    """

    claim = "converges"

    def __init__(
        self, surroundings: Surroundings, schedule: Schedule, rests: Rests, levels: Array, kept: Collection[int] = ()
    ) -> None:
        self.surroundings, self.model, self.rests, self.schedule = surroundings, schedule.model, rests, schedule
        margins, held, self.resting = (
            surroundings.margins,
            schedule.held,
            stacked_models(rests.after.enclosure[: self.model.size], schedule.lasting),
        )
        if surroundings.shifted.changed(held).any():
            raise NotProvedError("a shift of the states cannot be shown to leave the equations unchanged")
        least = margins.least(box := joined(self.resting.span, held), schedule.event.disturbed)
        if problem := surroundings.broken_margin(least) or surroundings.shifted_margin(held):
            raise NotProvedError(problem)
        (centre, doubt), unkept = centred(box), ~np.isin(np.arange(len(least)), list(kept)) | margins.timed
        self._centre = centre[: self.model.size], centre[self.model.size :], doubt
        losses = margins.losses(lambda: self.linear, *self._centre[:2], box, self.extent) if unkept.any() else None
        for self.level in levels[levels > 0].tolist():
            if (losses is None or (losses(self.level) * UP < least)[unkept].all()) and self.is_invariant():
                break
        else:
            raise NotProvedError("the certified set does not hold up to rounding")
        changed = surroundings.end_limits.shifted.changed(held)
        self._displaced = changed[:, self.model.unrestored].any(axis=1) & schedule.event.disturbed
        if schedule.event.disturbed and len(changed):
            self._require_fixed_limits(np.delete(changed, self.model.unrestored, axis=1).any(axis=1))

    @cached_property
    def linear(self) -> Linearisation:
        slopes, schedule = self.surroundings.slopes, self.schedule
        return Linearisation(
            slopes, *self._centre, slopes.across(self.resting, schedule.held, schedule.axes) if schedule.axes else None
        )

    @abstractmethod
    def is_invariant(self) -> bool:
        """Whether it cannot be left, and every state that may not drift comes to rest within it."""

    @abstractmethod
    def extent(self, directions: Directions, level: float) -> Array:
        """For each direction d, a bound of |d · deviation| on the set below a level, as `Extent` describes."""

    @abstractmethod
    def value(self, section: Section) -> float:
        """An upper bound of V at the end of a tube; infinite if the algebraic variables may be on another root."""

    def travel(self) -> Array:
        """For each anchor, a bound of how far it moves, over all time and less any drift, from inside the set."""
        return np.full(len(self.model.anchors), np.inf)

    def _require_fixed_limits(self, drifting: Any) -> None:
        """A limit on which the equilibrium lies is allowed what `feasibility.py` allows."""
        limits, box = (
            self.surroundings.end_limits,
            joined(self.rests.final, self.schedule.lasting.span, self.schedule.held),
        )
        kept = limits.at_rest.hold(box) | self._displaced
        for row in np.flatnonzero(~kept | drifting):
            raise NotProvedError(f"{UNRESTED} {limits.labels[row]}")

    def require_displaced_limits(self, schedule: Schedule, section: Section) -> None:
        """The limits that read how far the system is carried along a shift, from a section that is inside the set."""
        model, limits = self.model, self.surroundings.end_limits
        if self._displaced.any():
            anchors, travel = (
                np.array(model.anchors)[model.unrestored],
                (self.travel() + section.slip)[model.unrestored],
            )
            distances = (section.states - self.resting[: model.states])[anchors].widened(travel * UP)
            margins = along(limits.tape, stacked_models(distances, self.resting)[:, None], schedule.held, schedule.axes)
            for row in np.flatnonzero(self._displaced & ~(margins.span[0][:, 0] > 0) & ~limits.unmoved(schedule.event)):
                raise NotProvedError(f"{UNRESTED} {limits.labels[row]}")


@dataclass(frozen=True)
class LocalClaim:
    """V = |T e|² for the deviations e of the states that are not anchors, less the shifts.

    The algebraic variables deviate by less than `widths`, which keeps out a path that ends on another branch.
    """

    transform: Array
    widths: Array
    levels: Array


class LocalSet(FinalSet):
    """`decrease.py` proves that V falls exponentially, so that every rate has a finite integral."""

    def __init__(self, surroundings: Surroundings, schedule: Schedule, rests: Rests, claim: LocalClaim) -> None:
        model, self._transform, self._widths = schedule.model, claim.transform.copy(), claim.widths.copy()
        self._free = np.setdiff1d(np.arange(model.states), model.anchors)
        if self._transform.shape != (len(self._free),) * 2 or self._widths.shape != (model.size - model.states,):
            raise NotProvedError("the certified set has the wrong shape")
        self._less = np.eye(model.size)  # takes the shifts off a deviation
        self._less[:, list(model.anchors)] -= model.shifts
        self._shape = BallShape(self._transform)
        super().__init__(surroundings, schedule, rests, claim.levels)
        make_read_only(self)

    @cached_property
    def _decrease(self) -> Decrease:
        return Decrease(self.linear, self._transform)

    def is_invariant(self) -> bool:
        return self._decrease.ratio(self.level) < 1 and self._decrease.branch(self.level, self._widths) is not None

    def extent(self, directions: Directions, level: float) -> Array:
        return self._shape.reach(directions.dense(self.model.size), self._free, self.model.states, level)

    def travel(self) -> Array:
        return self._decrease.travel(self.level)[list(self.model.anchors)]

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """From the deviations of the states to T e, and the magnitudes of its terms."""
        less = self._less[self._free, : self.model.states]
        return self._transform @ less, np.abs(self._transform) @ np.abs(less)

    def value(self, section: Section) -> float:
        states, rounding = self.model.states, ROUNDING * (self.model.size + 4)

        def most(rows: Array, sizes: Array, deviation: ChebModel) -> Array:
            return np.asarray(
                (norm(rows @ deviation.polynomial) + sizes @ (deviation.remainder + rounding * deviation.magnitude))
                * UP
            )

        algebraic, rest = self._less[states:], self.resting[: self.model.size]
        if not (most(algebraic, np.abs(algebraic), section.variables - rest) < self._widths).all():
            return np.inf
        radius = np.linalg.norm(most(*self._rows, section.states - rest[:states]))
        if section.error:  # that may be far less than on the box about it
            radius = np.fmin(
                radius,
                np.linalg.norm(most(*self._rows, section.centre - rest[:states])) + self.spread(section.error.quadric),
            )
        return float(np.nan_to_num((radius * UP + 1e-150) ** 2, nan=np.inf, posinf=np.inf))

    def spread(self, error: Quadric) -> float:
        """An upper bound of |T e| on an ellipsoid, by the trace of TQT'."""
        (rows, sizes), doubt = self._rows, error.doubt + ROUNDING * (self.model.states + 4) * np.abs(error.shape)
        return float(np.sqrt(np.sum(rows @ error.shape * rows) + 2 * np.sum(sizes @ doubt * sizes)))
