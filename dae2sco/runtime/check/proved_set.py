"""The certified set about a true equilibrium, in intervals: its envelope, its level, its margins, and who is in it."""

from functools import cached_property

import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.chebyshev import UP
from dae2sco.runtime.bounds.definite import ROUNDING
from dae2sco.runtime.bounds.ellipsoid import Quadric
from dae2sco.runtime.bounds.energy_tube import EnergyLevel
from dae2sco.runtime.bounds.feasibility import PRECISION
from dae2sco.runtime.bounds.intervals import Interval, around, centred, joined
from dae2sco.runtime.bounds.linearisation import Linearisation
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.bounds.tube import Section
from dae2sco.runtime.model.kernels import SX
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.model.tape import Tape
from dae2sco.runtime.regions.basin import RELATIVE, Target
from dae2sco.runtime.regions.local import balls
from dae2sco.runtime.regions.numbers import ProvedNumbers

# The search's level is found in floating point, and may be a little more than can be proved. Over a
# box of uncertain values it may be much more.
_SHARES, _RANGED_SHARES = (1.0, 1 - 1e-5, 0.99, 0.5), (0.9, 0.5, 0.2, 0.05)


class ProvedSet:
    """`target` suggests the numbers that are free to choose after `event`. Unless there is a `problem`, the set below
    `level` cannot be left, and keeps every margin at every time. That holds for all that is `held`, as in a `Schedule`.

    Every state that may not drift then comes to rest. Whether the limits hold there is for `final_objection` and
    `end_objection` to say. Disturbances that end under the same inputs share one set, so it keeps no `event`.
    """

    def __init__(
        self, event: Event, target: Target, rest: Band, inputs: Band, held: Interval, axes: tuple[int, ...] = ()
    ) -> None:
        self._basin = basin = target.basin.exact
        fitted, drops = target.fitted.copy(), basin.narrowing.drops(event, held)
        fitted[basin.region.fitted.numel() :][: len(drops)] = drops
        self._given = stacked_bands(rest, Band.level((np.append(target.unknowns, fitted),) * 2), inputs)
        self._held, self._axes, self._resting = held, axes, stacked_bands(rest, inputs)
        self._numbers = ProvedNumbers(basin.evaluator, joined(self._given.span, held))
        self.level = min(target.level, self._numbers.bounds(basin.region.levels)[0].min(initial=np.inf))
        self._limits = basin.equilibria.limits if event.phases else None
        self.problem = self._objection(target)
        self.claim = "" if self.problem else basin.region.claim(self._numbers)
        self.problem = self.problem or self._rest_objection(target)

    @cached_property
    def _linear(self) -> Linearisation:
        centre, doubt = centred(joined(self._resting.span, self._held))
        slopes = self._basin.jacobians.rates
        ranged = slopes.across(self._resting, self._held, self._axes) if self._axes else None
        rest, held = np.split(centre, [self._basin.plant.size])
        return Linearisation(slopes, rest, held, doubt, ranged)

    def _objection(self, target: Target) -> str:
        basin, numbers, region = self._basin, self._numbers, self._basin.region
        margins = numbers.bounds(basin.margins)[0]
        if problem := basin.objection(numbers, numbers.bounds(region.envelope)[0], margins, self.level):
            return problem
        centre, doubt = centred(joined(self._resting.span, self._held))
        rest, held = np.split(centre, [basin.plant.size])
        if problem := basin.shifting(rest, held):
            return problem
        losses = basin.losses(numbers, rest, held, doubt) if basin.unkept else None
        highest = self.level
        for share in (1.0, *_RANGED_SHARES) if self._axes else _SHARES:
            self.level = share * highest
            kept = losses is None or (losses(self.level) * UP < margins)[basin.unkept].all()
            if kept and region.holds(lambda: self._linear, numbers, self.level):
                return ""
        return "the certified set does not hold up to rounding"

    def _rest_objection(self, target: Target) -> str:
        """A state's rate has a finite integral if the others converge exponentially, as they do inside `local`."""
        plant, limits = self._basin.plant, self._basin.equilibria.limits
        if plant.unrestored and not self._basin.region.needs_damping:
            found = balls(self._linear, target.scale) if self.claim == "converges" else ""
            if isinstance(found, str) or not any(level > 0 and proof.ratio(level) < 1 for _, proof, level in found):
                return f"{plant.state_label(limits.anchors[0])} cannot be shown to come to rest; {RELATIVE}"
        return ""

    def final_objection(self, rest: Interval, undamped: np.ndarray) -> str:
        """Names a limit that may be broken at an equilibrium within these bounds, but for its `undamped` speeds.

        One on which the equilibrium lies is allowed what `bounds.feasibility` allows.
        """
        if not (limits := self._limits):
            return ""
        if name := limits.reading(undamped):
            return f"{name} limits where a speed ends that nothing damps, which cannot be shown: state it with `always`"
        if not limits.fixed:
            return ""
        box = joined(rest, self._given[len(rest[0]) :].span, self._held)
        middle, evaluator = centred(box)[0], self._basin.evaluator
        low, high = ProvedNumbers(evaluator, around(middle, PRECISION * np.abs(middle))).bounds(limits.fixed_margins)
        kept = ProvedNumbers(evaluator, box).bounds(limits.fixed_margins)[0] >= np.nan_to_num(low - high, neginf=0)
        return "" if kept.all() else f"it cannot be shown to rest within {limits.fixed_label(int(kept.argmin()))}"

    def end_objection(self, event: Event, section: Section) -> str:
        """Names a limit that may be broken where the system comes to rest, from a section that is inside the set."""
        basin, limits = self._basin, self._limits
        if not (limits and limits.displaced):
            return ""
        travel = basin.region.travel(lambda: self._linear, self._numbers, self.level) + section.slip
        displacement = (section.states - self._resting[: basin.plant.states])[limits.anchors]
        given = stacked_bands(displacement.widened(travel[basin.plant.unrestored] * UP), self._given)[:, None]
        tape = basin.evaluator.built(limits.displaced_margins, limits.displacement, Tape)
        kept = along(tape, given, self._held, self._axes).span[0][:, 0] > 0
        kept[limits.unmoved(event)] = True
        return "" if kept.all() else f"it cannot be shown to rest within {limits.displaced_label(int(kept.argmin()))}"

    def value(self, section: Section) -> float:
        """At least V anywhere in a section, if all of that is within the facets; else infinite."""
        basin, region = self._basin, self._basin.region

        def bounds(expression: SX, variables: Band, symbols: SX = basin.plant.state) -> Interval:
            tape = basin.evaluator.built(expression, symbols, Tape)
            return along(tape, stacked_bands(variables, self._given)[:, None], self._held, self._axes).span

        if not (bounds(region.facets, section.variables)[0] > 0).all():
            return np.inf
        value, error = bounds(region.value, section.variables)[1][0, 0], section.error
        if isinstance(error, EnergyLevel):
            if not value < self.level:  # a box counts the whole error once for each channel
                states = section.centre.widened(section.box * np.isin(np.arange(len(section.box)), error.speeds))
                centre = stacked_bands(states, Band.of(section.algebraic.centre))
                strains, (gain, symbols) = Band.level((-error.strains, error.strains)), region.strained
                gained = bounds(gain, stacked_bands(centre, strains, strains), symbols)[1][0, 0]
                value = (bounds(region.value, centre)[1][0, 0] + gained) * UP
        elif error and (extent := self.extent(error.quadric)):
            middle = bounds(region.value, stacked_bands(section.centre, section.algebraic.band))[1][0, 0]
            value = np.fmin(value, (np.sqrt(middle) + extent) ** 2 * UP)
        return float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))

    def extent(self, error: Quadric) -> float:
        """Where V is |T e|²: at least |T e| on an ellipsoid, by the trace of TQT'. For any other V it is zero.

        That can be far less than on the box about the ellipsoid.
        """
        if self._axes or (transform := self._basin.region.norm_matrix(self._numbers)) is None:
            return 0.0
        plant, free = self._basin.plant, self._linear.free
        less = np.eye(plant.states)[free]  # takes off the shifts
        less[:, list(plant.anchors)] = -plant.shifts[free]
        rows, sizes = transform @ less, np.abs(transform) @ np.abs(less)
        doubt = error.doubt + ROUNDING * (plant.states + 4) * np.abs(error.shape)
        return float(np.sqrt(np.sum(rows @ error.shape * rows) + 2 * np.sum(sizes @ doubt * sizes)))
