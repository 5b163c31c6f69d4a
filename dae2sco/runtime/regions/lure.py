"""The region of a quadratic Lyapunov function V = e'Pe inside a polytope."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import SX, Array, stacked, take
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.quadratic_forms import inverse_bound, quadratic_forms
from dae2sco.runtime.regions.region import Frame, Region


class QuadraticRegion(Region, kind="lure"):
    """The least V on the hyperplane c · e = d is d² / c'P⁻¹c, and each facet gives one such level.

    As a function of the distance d, that is a parabola. With `facets` "inner" its tangent stands for it, which lies
    below; with "hull" its chord over the envelope, which lies above and so proves nothing.
    """

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.positions = list(data["states"])
        self.approximation = facets
        quadratic = np.array(data["P"], dtype=float)
        bound = inverse_bound(quadratic, np.abs(data.get("error", 0.0)))
        self.inverse = np.full_like(quadratic, np.inf) if bound is None else bound  # at least P⁻¹
        self.deviation = take(frame.deviation, self.positions)
        self.value = ca.bilin(ca.DM(quadratic), self.deviation, self.deviation)

        self.sides: list[tuple[Array, SX]] = []  # each facet's row and distance
        self.quantities = quantities = {entry["name"]: self.confined(entry) for entry in data["envelope"]}
        spans = {entry["name"]: entry["range"] for entry in data["envelope"]}
        for argument in data["arguments"]:
            if "range" in argument:
                row = np.array([float(Fraction(entry)) for entry in argument["row"]])
                for side, end in zip((-1, 1), argument["range"], strict=True):
                    ends = [side * (end - value) for value in spans[argument["rest"]]]
                    distance = side * (end - quantities[argument["rest"]])
                    self._add_facet(side * row, distance, side * (end - argument["centre"]), ends)
        for facet in data["facets"]:
            self._add_facet(np.array(facet["row"]), frame.evaluate(facet["distance"], frame.rest), facet["touch"], [])

    def reach(self, row: Array) -> float:
        """An upper bound of c'P⁻¹c for the row c."""
        return float(quadratic_forms(self.inverse, row[None, :])[0])

    def _add_facet(self, row: Array, distance: SX, touch: float, ends: list[float]) -> None:
        """The facet row · e < distance. Its level is not positive where the equilibrium lies beyond it."""
        square = distance * ca.fabs(distance)
        if self.approximation == "inner":
            square = abs(touch) * (2 * distance - abs(touch))
        elif self.approximation == "hull" and ends:
            square = (ends[0] + ends[1]) * distance - ends[0] * ends[1]
        self.sides.append((row, distance))
        self.facets = stacked([self.facets, distance - ca.dot(ca.DM(row), self.deviation)])
        self.levels = stacked([self.levels, square / self.reach(row)])

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """On the ellipsoid, |d · e| is at most the root of level · d'P⁻¹d."""
        dense = directions.dense(self.frame.state.numel())
        rows = dense[:, self.positions]
        bounds = np.sqrt(max(level, 0.0) * quadratic_forms(self.inverse, rows)) * UP
        return np.where(dense[:, self.frame.states :].any(axis=1), np.inf, bounds)
