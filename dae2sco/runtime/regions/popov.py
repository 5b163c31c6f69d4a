"""The region of a Popov function: a quadratic plus the integrals of the channels, inside a polytope."""

from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import SX, Array, stacked
from dae2sco.runtime.regions.lure import QuadraticRegion
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.region import Frame

_CANCELLATION = 1e-14  # the rounding error of a sum, relative to the sizes of its terms


class PopovRegion(QuadraticRegion, kind="popov"):
    """V = e'Pe + Σ λ ∫(φ − γy) + μ ∫(βy − φ), where no integral is negative in the polytope.

    So on a facet V is at least the quadratic's least value plus the terms of the argument that the facet fixes.
    Past the end of its range, a term is continued as a parabola. That leaves the set as it is, and tells the solver
    how far outside a state lies.
    """

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.arguments = data["arguments"]
        self.channels: dict[int, list[Mapping[str, Any]]] = {}
        for channel in data["channels"]:
            if "weights" in channel:
                self.channels.setdefault(channel["argument"], []).append(channel)
        self.rows = {k: np.array([float(Fraction(x)) for x in self.arguments[k]["row"]]) for k in self.channels}
        for k, row in self.rows.items():
            self.value += self._terms(k, ca.dot(ca.DM(row), self.deviation), self.quantities, 1)
        self._keep_margins()
        for place, (row, distance) in enumerate(self.sides):
            for k, multiple in self._parallel(row):
                self.levels[place] += self._terms(k, ca.fmax(distance, 0) / multiple, self.quantities, -1)

    def _keep_margins(self) -> None:
        """Makes a facet of each row of `always` that is a bound on an argument with terms."""
        frame = self.frame
        for number in range(frame.margins.numel()):
            gradient = ca.gradient(-frame.margins[number], frame.state)
            if not gradient.is_constant():
                continue
            slopes = ca.evalf(gradient).full().ravel()
            row = slopes[self.positions]
            along = ca.evalf(ca.gradient(ca.dot(ca.DM(row), self.deviation), frame.state)).full().ravel()
            if self._parallel(row) and (along == slopes).all():  # it reads no algebraic variable, and no shift moves it
                self._add_facet(row, ca.substitute(frame.margins[number], frame.state, frame.rest), 0.0, [])
                self.kept.add(number)

    def _parallel(self, row: Array) -> list[tuple[int, float]]:
        """The argument with terms of which `row` is a multiple, if there is one, with that multiple."""
        multiples = ((k, float(row[own != 0][0] / own[own != 0][0])) for k, own in self.rows.items())
        return [(k, multiple) for k, multiple in multiples if multiple and (row == multiple * self.rows[k]).all()][:1]

    def _terms(self, argument: int, step: SX, quantities: Mapping[str, SX], rounding: int) -> SX:
        """An argument's terms, `step` from rest, rounded up for a `rounding` of 1 and down for -1."""
        (low, high), rest = self.arguments[argument]["range"], quantities[self.arguments[argument]["rest"]]
        below, above = (ca.fmax(distance, 1e-12 * (high - low)) for distance in (rest - low, high - rest))
        beyond = ca.fmax(1, ca.fmax(step / above, -step / below))
        step, result = step / beyond, ca.SX(0)
        for channel in self.channels[argument]:
            end, start, force = (
                self.frame.evaluate(channel[name], self.frame.rest, y=y, **quantities)
                for name, y in (("potential", rest + step), ("potential", rest), ("function", rest))
            )
            integral = end - start - force * step
            error = _CANCELLATION * (ca.fabs(end) + ca.fabs(start) + ca.fabs(force) * (high - low + ca.fabs(rest)))
            least, most = (slope * step**2 / 2 for slope in channel["sector"])
            for weight, gap in zip(channel["weights"], (integral - least, most - integral), strict=True):
                if weight:
                    result += weight * ca.fmin(ca.fmax(gap + rounding * error, 0), most - least)
        return result * beyond**2

    @cached_property
    def _floors(self) -> tuple[SX, SX]:
        """A lower bound of V as a function of the step in each argument that has terms, and those steps' symbols."""
        steps = ca.SX.sym("step", len(self.rows))
        floors = [
            steps[place] ** 2 / self.reach(row) + self._terms(k, steps[place], self.quantities, -1)
            for place, (k, row) in enumerate(self.rows.items())
        ]
        return stacked(floors), steps

    def _radii(self, numbers: Numbers, level: float) -> dict[int, float]:
        """How far from rest each argument with terms can be below the level, by bisection on a bound that rises."""
        radii = np.zeros(len(self.rows))
        for side in (-1, 1):
            high = np.sqrt(max(level, 0.0) * np.array([self.reach(row) for row in self.rows.values()]))
            low = 1e-8 * high
            for _ in range(28):
                middle = np.sqrt(low * high)
                beyond = numbers.bounds(*self._floors, (side * middle,) * 2)[0] >= level
                low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
            radii = np.maximum(radii, high)
        return dict(zip(self.rows, (radii * UP).tolist(), strict=True))

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """The bound of the quadratic part, since V is no smaller. Along an argument, its own terms tighten it."""
        bounds = super().extent(numbers, directions, level)
        rows = directions.dense(self.frame.state.numel())[:, self.positions]
        along = [(place, *match) for place in np.flatnonzero(bounds < np.inf) for match in self._parallel(rows[place])]
        radii = self._radii(numbers, level) if along else {}
        for place, argument, multiple in along:
            bounds[place] = min(bounds[place], abs(multiple) * radii[argument])
        return bounds
