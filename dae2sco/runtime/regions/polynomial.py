"""The region of a polynomial Lyapunov function: a proved sublevel set, inside a polytope."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.definite import ROUNDING
from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import SX, Array, stacked, take
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.region import Frame, Region


def _rational(matrix: Array) -> Any:
    return np.vectorize(Fraction, otypes=[object])(matrix)


def _rounded_inverse(matrix: Array) -> Array:
    """Inverts a matrix in rational arithmetic, and rounds each entry to the nearest double."""
    size, rows = len(matrix), _rational(np.hstack([matrix, np.eye(len(matrix))]))
    for k in range(size):
        pivot = k + int(np.argmax(rows[k:, k] != 0))
        rows[[k, pivot]] = rows[[pivot, k]]
        lead = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], lead)
        rows[k] = lead
    return rows[:, size:].astype(float)


class PolynomialRegion(Region, kind="polynomial"):
    """V is a polynomial of u, where the states' deviation is `basis` · u.

    For a convex V each facet gives a level: the least V on its hyperplane, whose minimiser is an unknown. Otherwise
    the set has a proved reach toward each facet, and the envelope keeps the facet at least that far away. So it is
    with each curved limit of `always`, whose margin falls by less than a proved reach.
    """

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.data, self.positions = data, list(data["states"])
        size = len(self.positions)
        self.basis = np.array(data["basis"], dtype=float)[:size, :size]
        self.deviation = take(frame.deviation, self.positions)
        u = ca.SX.sym("u", size)
        value = ca.SX(0)
        for powers, term in data["V"]:
            for k in np.flatnonzero(powers).tolist():
                term = term * u[k] ** powers[k]
            value += term
        self._lyapunov = ca.Function("lyapunov", [u], [value, ca.gradient(value, u)])
        self.value = self._lyapunov(ca.mtimes(ca.DM(_rounded_inverse(self.basis)), self.deviation))[0]
        self.levels = ca.SX(data["level"])
        self._spans = {entry["name"]: entry["range"] for entry in data["envelope"]}
        self._quantities = {entry["name"]: self.confined(entry) for entry in data["envelope"]}
        for coordinate in data["coordinates"]:
            if "reach" in coordinate:
                self._add_coordinate(coordinate)
        for facet in sorted(data["facets"], key=lambda facet: facet["reach"] / np.abs(facet["row"]).max()):
            self._add_facet(facet)
        for limit in data.get("limits", ()):
            self.kept.add(limit["row"])
            margin = ca.substitute(frame.margins[limit["row"]], frame.state, frame.rest)
            self._keep_away(limit["label"], margin, limit["reach"])

    def _add_coordinate(self, coordinate: Mapping[str, Any]) -> None:
        """Adds the two limits of a coordinate, between which the proof's enclosures hold."""
        row = np.array([float(Fraction(entry)) for entry in coordinate["row"]])
        for side, sign in enumerate((-1, 1)):
            self._add_wall(coordinate, sign * row, side)
            for distance in self._kept_by(sign * row) if row[len(self.positions) :].any() else ():
                label = f"the margin of {coordinate['label']} to its `always` limit"
                self._keep_away(label, distance, abs(coordinate["reach"][side]))

    def _along(self, row: Array) -> SX:
        positions = [*self.positions, *self.data["algebraic"]][: len(row)]
        return ca.dot(ca.DM(row), take(self.frame.deviation, positions))

    def _add_wall(self, coordinate: Mapping[str, Any], row: Array, side: int) -> None:
        """Adds one limit of a coordinate. If that involves algebraic variables, it separates their branches."""
        size, reach = len(self.positions), abs(coordinate["reach"][side])
        if row[size:].any():
            self.facets = stacked([self.facets, 1 - 1e-9 - self._along(row) / reach])
        elif self.data["convex"] and "rest" in coordinate:
            name = coordinate["rest"]
            self._add_minimiser(row[:size], reach + (2 * side - 1) * (self._spans[name][side] - self._quantities[name]))

    def _kept_by(self, row: Array) -> list[SX]:
        """Marks as kept the rows of `always` of the form row · e ≤ distance, and returns their distances."""
        frame, distances = self.frame, []
        normal = ca.evalf(ca.jacobian(self._along(row), frame.state)).full()
        for k in range(frame.margins.numel()):
            slopes = ca.jacobian(frame.margins[k], frame.state)
            if slopes.is_constant() and k not in self.kept:
                outward = -ca.evalf(slopes).full()
                factor = np.abs(outward).max() / np.abs(normal).max()
                if factor and np.allclose(outward, factor * normal, rtol=1e-13, atol=0):
                    self.kept.add(k)
                    distances.append(ca.substitute(frame.margins[k], frame.state, frame.rest) / factor)
        return distances

    def _add_facet(self, facet: Mapping[str, Any]) -> None:
        """Adds a facet of the model's region, or one that enforces rows of `always`."""
        frame, row = self.frame, np.array(facet["row"], dtype=float)
        for distance in [frame.evaluate(facet["distance"], frame.rest)] if facet["given"] else self._kept_by(row):
            if self.data["convex"]:
                self._add_minimiser(row, distance)
            else:
                self._keep_away(facet["label"], distance, facet["reach"])

    def _keep_away(self, label: str, distance: SX, reach: float) -> None:
        self.require(distance / reach - 1 - 1e-9, [f"{label} >= {reach:.7g}"])

    def _add_minimiser(self, row: Array, distance: SX) -> None:
        """The least V on row · e = distance is where its gradient has no part along the hyperplane.

        Beyond the radius V exceeds the proved level anyway, so a farther hyperplane is brought in to there.
        """
        normal = (_rational(row) @ _rational(self.basis)).astype(float)
        length = float(np.linalg.norm(normal))
        along = ca.DM(np.linalg.svd(normal[None, :])[2][1:].T) if len(row) > 1 else ca.DM(1, 0)
        offset, slide = ca.fmin(distance / length, self.data["radius"]), ca.SX.sym("minimiser", len(row) - 1)
        point = offset * ca.DM(normal / length) + ca.mtimes(along, slide)
        value, gradient = self._lyapunov(point)
        self.unknowns = stacked([self.unknowns, slide])
        self.guess = stacked([self.guess, ca.SX.zeros(len(row) - 1)])
        self.conditions = stacked([self.conditions, ca.mtimes(along.T, gradient)])
        if self.frame.exact:  # V lies above its tangent plane, wherever that is taken
            weight = ca.dot(gradient, ca.DM(normal / length**2))
            across = ca.sum1(ca.fabs(gradient - weight * ca.DM(normal))) * (self.data["radius"] + ca.norm_1(point))
            value = ca.fmax(value + weight * (offset * length - ca.dot(ca.DM(normal), point)) - across, 0)
        self.levels = stacked([self.levels, ca.sign(offset) * value])

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """V is at least a|u|² + b|u|^degree, which bounds |u|."""
        (a, b), degree = self.data["floor"], self.data["degree"]
        level = max(level, 0.0)
        radius = min(np.sqrt(level / a), (level / b) ** (1 / degree) if b else np.inf)
        for _ in range(6 if radius else 0):  # Newton's method stays above the root of a convex function
            excess = a * radius**2 + b * radius**degree - level
            radius -= excess / (2 * a * radius + degree * b * radius ** (degree - 1))
        dense = directions.dense(self.frame.state.numel())
        rows = dense[:, self.positions]
        rounding = ROUNDING * len(self.basis) * np.abs(rows) @ np.abs(self.basis)
        lengths = np.linalg.norm(np.abs(rows @ self.basis) + rounding, axis=1)
        bounds = (1 + 1e-9) * min(radius, self.data["radius"]) * lengths
        return np.where(dense[:, self.frame.states :].any(axis=1), np.inf, bounds)
