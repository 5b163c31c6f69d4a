"""The cost that the search for a polynomial V minimises: how far its set is from holding the disturbed states.

The gauge of a point is the factor by which the set V ≤ 1 must be stretched to reach it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from dae2sco.certificates.sdp import Affine, Sdp
from dae2sco.certificates.squares.enclosures import RADIUS, Enclosure
from dae2sco.runtime.model.numeric import Array

# The weight of the set's volume in the cost. Without it, a set that must hold one point becomes a needle.
_VOLUME_SHARE = 0.02


@cache
def directions(size: int) -> Array:
    """Unit vectors that are spread over the sphere."""
    if size == 1:
        return np.array([[-1.0], [1.0]])
    if size == 2:
        angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.random.default_rng(0).standard_normal((60 * size, size))
    return _unit(np.vstack([points, -points]))


def _unit(points: Array) -> Array:
    return points / np.linalg.norm(points, axis=1, keepdims=True)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class SublevelSet:
    """The set on which the polynomial `value` is at most 1. It is measured along rays from the equilibrium."""

    enclosure: Enclosure
    value: Array

    @cached_property
    def basis(self) -> Array:
        states = self.enclosure.plan.lifting.states
        return self.enclosure.basis[:states, :states]

    def scaled(self, deviations: Array) -> Array:
        sizes = np.abs(self.basis).max(axis=1)
        return np.linalg.solve(self.basis / sizes[:, None], (deviations / sizes).T).T

    def boundary(self, points: Array) -> Array:
        """Where the ray through each point first leaves the set."""
        plan, rays = self.enclosure.plan, _unit(points)
        values = plan.space.values(rays, plan.degree)
        orders = np.arange(plan.degree + 1)
        along = (values * self.value[: values.shape[1]]) @ (plan.space.degrees[: values.shape[1], None] == orders)
        low, width = np.zeros(len(rays)), 1.05 * RADIUS
        for count in (64, 16, 16, 16, 16):
            width /= count
            steps = low[:, None] + width * np.arange(1, count + 1)
            outside = np.polynomial.polynomial.polyval(steps.T, along.T, tensor=False).T >= 1
            outside[:, -1] = True
            low += width * outside.argmax(axis=1)
        return rays * (low + width)[:, None]  # type: ignore[no-any-return]

    def gauges(self, deviations: Array) -> Array:
        points = self.scaled(deviations)
        return np.linalg.norm(points, axis=1) / np.linalg.norm(self.boundary(points), axis=1)  # type: ignore[no-any-return]

    @cached_property
    def outline(self) -> Array:
        return self.boundary(directions(len(self.basis)))

    def completed(self, points: Array) -> Array:
        """Appends the algebraic variables to each state, by Newton's method on their polynomial equations."""
        space, constraints, states = self.enclosure.plan.space, self.enclosure.constraints.middle, len(self.basis)
        points = np.pad(points, ((0, 0), (0, space.size - states)))
        slopes = [space.derivative(constraints, k) for k in range(states, space.size)]
        for _ in range(12 if slopes else 0):
            jacobian = np.stack([space.at(slope, points) for slope in slopes], axis=2)
            step = np.linalg.pinv(jacobian) @ space.at(constraints, points)[:, :, None]
            points[:, states:] -= np.clip(step[:, :, 0], -0.3, 0.3)
        return points

    @cached_property
    def extents(self) -> Array:
        """Estimates how far the set extends toward each facet of the polytope."""
        walls, states = self.enclosure.plan.walls @ self.enclosure.basis, len(self.basis)
        points = self.outline
        for spread in (0.4, 0.2, 0.1, 0.05) if states > 2 and len(walls) else ():
            best = points[(self.completed(points) @ walls.T).argmax(axis=0)]
            nearby = _unit(best)[:, None] + spread * directions(states)[::8]
            points = np.vstack([best, self.boundary(nearby.reshape(-1, states))])
        return (self.completed(points) @ walls.T).max(axis=0)  # type: ignore[no-any-return]

    @cached_property
    def falls(self) -> Array:
        """Estimates how far the margin of each curved `always` constraint falls within the set."""
        enclosure = self.enclosure
        margins = enclosure.plan.space.at(
            enclosure.limits.middle, self.completed(np.vstack([self.outline, self.outline / 2]))
        )
        return (1 - margins.min(axis=0)) * enclosure.ends[len(enclosure.walls) :]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Aim:
    """The states that the set should hold. Each of `groups` has the disturbances' end states for one value of the
    params.

    The merit, which is minimised, is the logarithm of a mean over the groups of their largest gauge. `around` are
    points on all sides, which measure the set's volume. Without groups, only the volume counts.
    """

    groups: Sequence[Array]
    around: Array

    def _largest(self, shape: SublevelSet) -> Array:
        gauges = np.split(shape.gauges(np.vstack(self.groups)), np.cumsum([len(group) for group in self.groups])[:-1])
        return np.array([part.max() for part in gauges])

    def merit(self, shape: SublevelSet) -> float:
        volume = float(np.log(shape.gauges(self.around)).mean())
        if not self.groups:
            return volume
        return _VOLUME_SHARE * volume - float(np.log(np.mean(self._largest(shape) ** -2))) / 2

    def set_cost(self, program: Sdp, value: Affine, near: SublevelSet) -> None:
        """Sets the program's cost to the merit, linearised in V about the set `near`."""
        rows, _ = self._linearised(self.around, near)
        program.cost = value.map(np.matmul, rows.mean(axis=0, keepdims=True) * (_VOLUME_SHARE if self.groups else 1))
        if self.groups:
            weights, largest = self._largest(near) ** -2, program.free(len(self.groups))
            owners = np.repeat(np.arange(len(self.groups)), [len(group) for group in self.groups])
            rows, constants = self._linearised(np.vstack(self.groups), near)
            program.at_least_zero(largest[owners] - value.map(np.matmul, rows) - constants)
            program.cost += largest.map(np.matmul, weights[None, :] / weights.sum())

    @staticmethod
    def _linearised(deviations: Array, near: SublevelSet) -> tuple[Array, Array]:
        """Linearises log gauge as rows · V + constants: a rise of V moves the boundary inwards."""
        plan = near.enclosure.plan
        values = plan.space.values(near.boundary(near.scaled(deviations)), plan.degree)
        values = np.pad(values, ((0, 0), (0, len(plan.space) - values.shape[1])))
        slopes = np.maximum(values @ (near.value * plan.space.degrees), 0.3)
        return values / slopes[:, None], np.log(near.gauges(deviations)) - 1 / slopes
