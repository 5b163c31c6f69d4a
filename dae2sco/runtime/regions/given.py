"""The region of a convex Lyapunov function that the model gives, inside a polytope."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.definite import ROUNDING
from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import Array, Numeric, stacked, take
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.premises import Premises
from dae2sco.runtime.regions.region import Frame, Region

Jet = Callable[[Array], Sequence[Array]]  # V, its gradient and its Hessian at a deviation


def farthest_below(jet: Jet, direction: Array, level: float, inside: Callable[[Array], bool]) -> Array:
    """Approximates, by Newton's method, the point below `level` that is farthest in a direction and is `inside`."""
    size = len(direction)
    point = np.zeros(size)
    for _ in range(30):
        value, slope, curvature = jet(point)
        back, ahead = np.linalg.solve(curvature.reshape(size, size), np.column_stack([slope, direction])).T
        # This step is exact for the quadratic approximation of V here.
        reach = np.sqrt(max(2 * (level - value[0]) + slope @ back, 0.0) / (direction @ ahead))
        step = reach * ahead - back
        for _ in range(12):
            if inside(point + step):
                break
            step = step / 2
        else:
            break
        point = point + step
        if (np.abs(step) <= 1e-11 * np.abs(point).max()).all():
            break
    return point


class GivenRegion(Region, kind="given"):
    """V is convex only in the polytope, so the state must be inside it. The level is a proved bound on V^min."""

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self._premises = premises = Premises(data, self)
        self._positions, self._claim = list(data["states"]), str(data["claim"])
        size, self._bounds = len(self._positions), np.array(data["bounds"], dtype=float).T
        self._rows = np.vstack([-np.eye(size), np.eye(size), *(facet["row"] for facet in data["facets"])])
        self._distances = np.array([*-self._bounds[0], *self._bounds[1], *(f["distance"] for f in data["facets"])])
        self._offset = ca.SX.zeros(size)
        for k, entry in enumerate(data.get("centre") or ()):
            self._offset[k] = frame.evaluate(entry["state"], frame.rest) - frame.evaluate(entry["value"], frame.rest)
        e, q = ca.SX.sym("e", size), ca.SX.sym("q", len(data["envelope"]))
        names = {f"e{k}": e[k] for k in range(size)} | {item["name"]: q[k] for k, item in enumerate(data["envelope"])}
        value = frame.evaluate(data["V"], frame.rest, 1, **names)
        # The jet only chooses where a tangent plane is taken, so its constants may be rounded.
        rounded = (frame.folded or frame).evaluate(data["V"], frame.rest, 1, **names)
        self._jet = Numeric.of([e, q], [rounded, *ca.hessian(rounded, e)[::-1]])
        self._tangent = ca.substitute(stacked([value, ca.gradient(value, e)]), q, premises.quantities), e
        deviation = take(frame.deviation, self._positions) + self._offset
        self.value = ca.substitute(value, stacked([e, q]), stacked([deviation, premises.quantities]))
        reach = 1.5 if "trend" in data else 1.0  # with a `trend` this is only a forecast, whose polytope may grow
        self.facets = stacked([reach - ca.mtimes(ca.DM(self._rows / self._distances[:, None]), deviation)])

    def objection(self, numbers: Numbers) -> str:
        if not (np.abs(numbers.bounds(self._offset)) <= 1e-6 * np.abs(self._bounds).min(axis=0)).all():
            return "the equilibrium is not the one at which the lyapunov function is zero"
        return self._premises.objection(numbers)

    def claim(self, numbers: Numbers) -> str:
        return self._claim

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """V lies above its tangent plane at any point of the polytope, so each such plane bounds the set."""
        dense = directions.dense(self.frame.state.numel())
        rows, quantities = dense[:, self._positions], numbers(self._premises.quantities)
        bounds = [
            max(self._support(numbers, side * row, quantities, max(level, 0.0)) for side in (-1, 1)) for row in rows
        ]
        offsets = np.abs(rows) @ np.abs(numbers.bounds(self._offset)).max(axis=0)
        return np.where(dense[:, self.frame.states :].any(axis=1), np.inf, bounds + offsets)

    def _support(self, numbers: Numbers, row: Array, quantities: Array, level: float) -> float:
        """For any y in the polytope and λ ≥ 0:  d·e ≤ d·y + λ(level − V(y)) + (d − λ∇V(y))·(e − y)."""
        widest = float((self._bounds * row).max(axis=0).sum()) * UP
        if not row.any() or not level:
            return 0.0
        point = farthest_below(
            lambda e: self._jet(e, quantities), row, level, lambda e: bool((self._rows @ e < self._distances).all())
        )
        low, high = numbers.bounds(*self._tangent, (point, point))
        if not low[1:] @ point > 0:
            return widest
        weight = max(float(row @ point), 0.0) / float(low[1:] @ point)
        left = np.max([(self._bounds - point) * (row - weight * slope[1:]) for slope in (low, high)], axis=(0, 1)).sum()
        sizes = (np.abs(row) + weight * np.abs(high[1:])) @ np.abs(self._bounds).sum(axis=0) + weight * level
        return min(widest, float(row @ point + weight * (level - low[0]) + left + ROUNDING * (len(row) + 4) * sizes))
