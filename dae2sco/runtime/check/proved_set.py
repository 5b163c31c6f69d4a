"""The certified set about a true equilibrium, in intervals: its envelope, its level, its margins, and who is in it."""

from functools import cache

import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.chebyshev import UP
from dae2sco.runtime.bounds.intervals import Interval, centred, joined
from dae2sco.runtime.bounds.linearisation import Linearisation
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.bounds.tube import Section
from dae2sco.runtime.model.kernels import SX
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.model.tape import Tape
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.regions.numbers import ProvedNumbers

# The search's level is found in floating point, and may be a little more than can be proved. Over a
# box of uncertain values it may be much more.
_SHARES, _RANGED_SHARES = (1.0, 1 - 1e-5, 0.99, 0.5), (0.9, 0.5, 0.2, 0.05)


class ProvedSet:
    """`target` suggests the numbers that are free to choose after `event`. Unless there is a `problem`, the set below
    `level` cannot be left, and keeps every margin at every time. That holds for all that is `held`, as in a `Schedule`.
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
        self.problem = self._objection(target)
        self.claim = "" if self.problem else basin.region.claim(self._numbers)

    def _objection(self, target: Target) -> str:
        basin, numbers, region = self._basin, self._numbers, self._basin.region
        margins = numbers.bounds(basin.margins)[0]
        if problem := basin.objection(numbers, numbers.bounds(region.envelope)[0], margins, self.level):
            return problem
        centre, doubt = centred(joined(self._resting.span, self._held))
        rest, held = np.split(centre, [basin.plant.size])

        @cache
        def linear() -> Linearisation:
            slopes = basin.jacobians.rates
            ranged = slopes.across(self._resting, self._held, self._axes) if self._axes else None
            return Linearisation(slopes, rest, held, doubt, ranged)

        if problem := basin.shifting(rest, held):
            return problem
        losses = basin.losses(numbers, rest, held, doubt) if basin.unkept else None
        highest = self.level
        for share in (1.0, *_RANGED_SHARES) if self._axes else _SHARES:
            self.level = share * highest
            kept = losses is None or (losses(self.level) * UP < margins)[basin.unkept].all()
            if kept and region.holds(linear, numbers, self.level):
                return ""
        return "the certified set does not hold up to rounding"

    def value(self, section: Section) -> float:
        """At least V anywhere in a section, if all of that is within the facets; else infinite."""
        basin, given = self._basin, stacked_bands(section.variables, self._given)[:, None]

        def bounds(expression: SX) -> Interval:
            tape = basin.evaluator.built(expression, basin.plant.state, Tape)
            return along(tape, given, self._held, self._axes).span

        if not (bounds(basin.region.facets)[0] > 0).all():
            return np.inf
        return float(np.nan_to_num(bounds(basin.region.value)[1][0, 0], nan=np.inf, posinf=np.inf))
