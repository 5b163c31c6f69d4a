"""The region of a polynomial Lyapunov function: a proved sublevel set, inside a polytope."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import SX, Array, stacked, take
from dae2sco.runtime.region import Frame, Numbers, Region


class PolynomialRegion(Region, kind="polynomial"):
    """V is a polynomial of u, where the states' deviation is `basis` · u.

    For a convex V each facet gives a level: the least V on its hyperplane, whose minimiser is an unknown. Otherwise
    the set has a proved reach toward each facet, and the envelope keeps the facet at least that far away.
    """

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.data, self.positions = data, list(data["states"])
        size = len(self.positions)
        self.basis = np.array(data["basis"], dtype=float)[:size, :size]
        self.deviation = take(frame.deviation, self.positions)
        u, sizes = ca.SX.sym("u", size), np.abs(self.basis).max(axis=1)
        value = ca.SX(0)
        for powers, term in data["V"]:
            for k in np.flatnonzero(powers).tolist():
                term = term * u[k] ** powers[k]
            value += term
        self._lyapunov = ca.Function("lyapunov", [u], [value, ca.gradient(value, u)])
        inverse = np.linalg.inv(self.basis / sizes[:, None]) / sizes
        self.value = self._lyapunov(ca.mtimes(ca.DM(inverse), self.deviation))[0]
        self.levels = ca.SX(data["level"])
        self._spans = {entry["name"]: entry["range"] for entry in data["envelope"]}
        self._quantities = {entry["name"]: self._confined(entry) for entry in data["envelope"]}
        for coordinate in data["coordinates"]:
            if "reach" in coordinate:
                self._add_coordinate(coordinate)
        for facet in data["facets"]:
            self._add_facet(facet)

    def _require(self, margin: SX, label: str) -> None:
        self.envelope = stacked([self.envelope, margin])
        self.envelope_labels.append(label)

    def _confined(self, entry: Mapping[str, Any]) -> SX:
        """A quantity at rest, once its two rows are in the envelope."""
        low, high = entry["range"]
        quantity = self.frame.evaluate(entry["quantity"], self.frame.rest)
        scale, rounding = (high - low) or 1.0, 1e-13 * max(abs(low), abs(high))
        self._require((quantity - low - rounding) / scale, f"{entry['label']} >= {low:.7g}")
        self._require((high - rounding - quantity) / scale, f"{entry['label']} <= {high:.7g}")
        return quantity

    def _add_coordinate(self, coordinate: Mapping[str, Any]) -> None:
        """The facets between which the enclosures hold. Those of algebraic variables tell the branches apart."""
        row, size = np.array([float(Fraction(entry)) for entry in coordinate["row"]]), len(self.positions)
        moved = ca.dot(ca.DM(row), take(self.frame.deviation, [*self.positions, *self.data["algebraic"]]))
        for side, end in enumerate(coordinate["reach"]):
            if row[size:].any():
                self.facets = stacked([self.facets, 1 - 1e-9 - moved / end])
            elif self.data["convex"] and "rest" in coordinate:
                name, sign = coordinate["rest"], np.sign(end)
                self._add_minimiser(sign * row[:size], sign * (self._spans[name][side] - self._quantities[name] + end))

    def _add_facet(self, facet: Mapping[str, Any]) -> None:
        """A facet of the model's region, or a row of `always`. Any such row that is parallel to it is kept too."""
        frame, row = self.frame, np.array(facet["row"], dtype=float)
        distances = [frame.evaluate(facet["distance"], frame.rest)] if facet["given"] else []
        for k in range(frame.margins.numel()):
            margin = frame.margins[k]
            slopes = ca.jacobian(margin, frame.state)
            normal = ca.jacobian(ca.dot(ca.DM(row), self.deviation), frame.state)
            if slopes.is_constant() and np.allclose(ca.evalf(slopes).full(), -ca.evalf(normal).full(), 1e-13, 0):
                self.kept.add(k)
                distances.append(ca.substitute(margin, frame.state, frame.rest))
        for distance in distances:
            self._add_limit(facet, row, distance)

    def _add_limit(self, facet: Mapping[str, Any], row: Array, distance: SX) -> None:
        if self.data["convex"]:
            self._add_minimiser(row, distance)
        else:
            self._require(distance / facet["reach"] - 1 - 1e-9, f"{facet['label']} >= {facet['reach']:.7g}")

    def _add_minimiser(self, row: Array, distance: SX) -> None:
        """The least V on row · e = distance is where its gradient has no part along the hyperplane.

        Beyond the radius V exceeds the proved level anyway, so a farther hyperplane is brought in to there.
        """
        normal = row @ self.basis
        length = float(np.linalg.norm(normal))
        along = ca.DM(np.linalg.svd(normal[None, :])[2][1:].T) if len(row) > 1 else ca.DM(1, 0)
        offset, slide = ca.fmin(distance / length, self.data["radius"]), ca.SX.sym("minimiser", len(row) - 1)
        value, gradient = self._lyapunov(offset * ca.DM(normal / length) + ca.mtimes(along, slide))
        self.unknowns = stacked([self.unknowns, slide])
        self.guess = stacked([self.guess, ca.SX.zeros(len(row) - 1)])
        self.conditions = stacked([self.conditions, ca.mtimes(along.T, gradient)])
        self.levels = stacked([self.levels, ca.sign(offset) * value])

    def extent(self, numbers: Numbers, directions: Any, level: float) -> Array:
        """V is at least a|u|² + b|u|^degree, which bounds |u|."""
        (a, b), degree = self.data["floor"], self.data["degree"]
        level = max(level, 0.0)
        radius = min(np.sqrt(level / a), (level / b) ** (1 / degree) if b else np.inf)
        for _ in range(6 if radius else 0):  # Newton's method stays above the root of a convex function
            excess = a * radius**2 + b * radius**degree - level
            radius -= excess / (2 * a * radius + degree * b * radius ** (degree - 1))
        dense = np.asarray(directions.full(), dtype=float)
        lengths = np.linalg.norm(dense[:, self.positions] @ self.basis, axis=1)
        bounds = (1 + 1e-9) * min(radius, self.data["radius"]) * lengths
        return np.where(dense[:, self.frame.states :].any(axis=1), np.inf, bounds)
