"""Alternation: improves V, the multiplier s of its sublevel set, and the polytope in turn.

Solving for each with the other fixed crawls. So each round first moves both, with their product linearised in a trust
region. It then keeps the new s and solves for V again, which gives a proof; a round that gains nothing is undone.
Source: the V-s iteration, as in Topcu, Packard and Seiler, "Local stability analysis using simulations and sum-of-
squares programming" (2008).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from dae2sco.certificates.clock import Budget
from dae2sco.certificates.sdp import SdpAnswer
from dae2sco.certificates.squares.aims import Aim, SublevelSet, directions
from dae2sco.certificates.squares.conditions import CommonQuadratic, Conditions, Trust, multiplier_basis
from dae2sco.certificates.squares.enclosures import Degrees, Enclosure, enclosure_of
from dae2sco.certificates.tuning.envelope import Box
from dae2sco.errors import ProofError
from dae2sco.runtime.model.numeric import Array

_MOST_ROUNDS = 40
_MOST_TRUST, _LEAST_TRUST = 0.6, 0.008
_LEAST_GAIN = 4e-4
_NEGLIGIBLE = 2e-4  # A relative error of the polynomial approximations below this is ignored.
# If the disturbed states are within this fraction of the way to the boundary, the set is large enough.
LARGE_ENOUGH = 0.3
_SITE_SHARE = 0.35  # One operating point may take this fraction of the search's budget.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A V that meets the SOS `conditions`. Their cost was the `aim`, linearised about the set `near`."""

    conditions: Conditions
    answer: SdpAnswer
    aim: Aim
    near: SublevelSet
    trust: float = _MOST_TRUST

    @cached_property
    def shape(self) -> SublevelSet:
        return SublevelSet(self.conditions.enclosure, self.conditions.value.at(self.answer.unknowns))

    @cached_property
    def multiplier(self) -> Array:
        return self.conditions.multiplier(self.answer)

    @cached_property
    def merit(self) -> float:
        return self.aim.merit(self.shape)

    @cached_property
    def _price(self) -> float:
        return self.conditions.program.price(self.answer)

    def loss(self, box: Box, ends: Array) -> float:
        """How much the merit would rise, to first order, with another envelope or other facets. No SDP is solved."""
        try:
            conditions = Conditions(self.shape.enclosure.nudged(box, ends), self.multiplier)
        except ProofError:
            return np.nan
        self.aim.set_cost(conditions.program, conditions.value, self.near)
        return conditions.program.price(self.answer) - self._price

    @cached_property
    def wall_slopes(self) -> Array:
        """The merit's slope in each facet's log distance. A far facet gives room, but a larger remainder."""
        enclosure, slopes = self.shape.enclosure, np.full(len(self.shape.enclosure.walls), -1.0)
        for k, unit in enumerate(np.eye(len(enclosure.ends))[: 2 * len(enclosure.plan.lifting.bounded)]):
            if enclosure.relative_error > _NEGLIGIBLE:
                slopes[k] = self.loss(enclosure.box, enclosure.ends * (1 - 1e-3 * unit)) / -1e-3
        return np.nan_to_num(slopes, nan=-1.0)


@dataclass(eq=False)
class Alternation:
    """The search for V at one operating point. `envelope` gives the box of operating points, and its scales, for a
    basis.

    `limits` are the farthest that each facet may be, and then the margins at rest of the curved `always` constraints.
    `failure` is the last reason why a polytope was refused.
    """

    plan: Degrees
    budget: Budget
    envelope: Callable[[Array], tuple[Box, Array]]
    limits: Array
    failure: str = field(default="", init=False)

    def enclosure(self, basis: Array, ends: Array, speed: float) -> Enclosure | None:
        try:
            return enclosure_of(self.plan, *self.envelope(basis), basis, np.minimum(ends, self.limits), speed)
        except ProofError as error:
            self.failure = error.cause
            return None

    def solved(self, near: SublevelSet, multiplier: Array, aim: Aim, trust: Trust | None = None) -> Candidate | None:
        conditions = Conditions(near.enclosure, multiplier, trust)
        aim.set_cost(conditions.program, conditions.value, near)
        answer = conditions.program.solve(self.budget)
        return Candidate(conditions, answer, aim, near) if answer else None

    def first(self, matrix: Array, response: Array, groups: list[Array], cleared: Array) -> Candidate | None:
        """A first V, from the linearisation's ellipsoid at the largest size on which the flow points inward."""
        plan, space, states = self.plan, self.plan.space, len(matrix)
        basis = self._common(_ellipsoid(matrix), matrix, response, cleared)
        local = np.linalg.solve(basis, matrix @ basis)
        speed, decay = float(np.linalg.norm(local, 2)), -np.linalg.eigvalsh(local + local.T).max()
        value = 0.8 * space.norm(states, 2) + 0.2 * space.norm(states, plan.degree)
        multiplier = np.eye(len(multiplier_basis(plan))) * 0.3 * decay / speed
        tries = 3
        for size in self._sizes(basis, cleared):
            enclosure = self._about(size * basis, response, speed)
            if enclosure is None or not _points_inward(SublevelSet(enclosure, value), 0.3 * decay / speed):
                continue
            near = SublevelSet(enclosure, value)
            aim = Aim(groups, near.outline @ near.basis.T)
            proposal = self.solved(near, multiplier, aim, Trust(value, 0.1, 100.0))
            if found := proposal and self.solved(proposal.shape, proposal.multiplier, aim):
                return found
            tries -= 1
            if not (tries and self.budget.allows(1.5)):
                break
        return None

    def _about(self, basis: Array, response: Array, speed: float) -> Enclosure | None:
        """Encloses the dynamics on a polytope that is half as large again as the ellipsoid of a basis."""
        reach = np.linalg.norm(self.plan.walls @ np.vstack([basis, response @ basis]), axis=1)
        if (1.1 * reach > self.limits[: len(reach)]).any():
            return None
        ends = np.append(np.where(reach > 0, 1.5 * reach, 0.1 * np.abs(basis).max()), self.limits[len(reach) :])
        return self.enclosure(scipy.linalg.block_diag(basis, self._algebraic_scales(ends)), ends, speed)

    def _common(self, basis: Array, matrix: Array, response: Array, cleared: Array) -> Array:
        """For a wide envelope, the basis of a quadratic Lyapunov function that is common to all of its corners."""
        sizes, states = list(self._sizes(basis, cleared))[10:], len(basis)
        speed = np.abs(np.linalg.eigvals(matrix)).max()
        enclosure = next(filter(None, (self._about(size * basis, response, speed) for size in sizes)), None)
        if enclosure is None or len(enclosure.rates.corners) == 1:
            return basis
        conditions = CommonQuadratic(enclosure)
        answer = conditions.program.solve(self.budget)
        if answer is None:
            return basis
        basis = (
            enclosure.basis[:states, :states] @ np.linalg.inv(np.linalg.cholesky(conditions.gram.at(answer.unknowns))).T
        )
        return basis / np.abs(basis).max()  # type: ignore[no-any-return]

    @staticmethod
    def _sizes(basis: Array, cleared: Array) -> Iterator[float]:
        largest = np.linalg.norm(np.linalg.solve(basis, cleared.T), axis=0).max(initial=0.0) or 1.0
        yield from (2 * largest * 0.6**k for k in range(12))
        yield from (2 * largest * 0.6**12 * 0.2**k for k in range(16))

    def _algebraic_scales(self, ends: Array) -> Array:
        lifting = self.plan.lifting
        places = [lifting.bounded.index(k) for k in range(lifting.states, len(lifting.variables))]
        return np.diag([max(ends[2 * place : 2 * place + 2]) for place in places]).reshape(len(places), len(places))

    def moved(self, old: Candidate, aim: Aim) -> Candidate | None:
        """The best V at this operating point, with the multiplier and the polytope of a candidate from another."""
        before = old.shape.enclosure
        enclosure = self.enclosure(before.basis, before.ends, before.speed)
        found = enclosure and self.solved(SublevelSet(enclosure, old.shape.value), old.multiplier, aim)
        return replace(found, trust=old.trust) if found else None

    def improved(self, best: Candidate, cleared: Array) -> list[Candidate]:
        """Runs the rounds of alternation, and returns each candidate that improved on the one before."""
        history, trust, idle = [best], min(max(4 * best.trust, 0.1), _MOST_TRUST), 0
        share = min(1.0, self.budget.work / self.budget.most + _SITE_SHARE)
        for _ in range(_MOST_ROUNDS if len(cleared) else 0):
            gauge = best.shape.gauges(cleared).max()
            if gauge < LARGE_ENOUGH or idle > 1 or trust < _LEAST_TRUST or not self.budget.allows(share):
                break
            found = self._round(best, trust)
            gain = best.merit - found.merit if found else -np.inf
            # With a state far outside the set, a small gain counts as none.
            far = 0.02 * np.log(gauge) if len(best.aim.groups) <= 1 else 0.0
            idle = idle + 1 if -_LEAST_GAIN < gain < max(_LEAST_GAIN, far) else 0 if gain > 0 else idle
            trust = min(1.5 * trust, _MOST_TRUST) if gain > 0 else trust / 3
            if found and gain > 0:
                history.append(best := replace(found, trust=trust))
        return history

    def _round(self, best: Candidate, trust: float) -> Candidate | None:
        self.budget.charge((1 + len(self.plan.walls)) * self.plan.assembly)
        near, multiplier = self._rebased(best, trust)
        proposal = near and self.solved(near, multiplier, best.aim, Trust(near.value, trust, 2 * trust))
        return self.solved(proposal.shape, proposal.multiplier, best.aim) if proposal else None

    def _rebased(self, best: Candidate, trust: float) -> tuple[SublevelSet | None, Array]:
        """The same V and s in a larger polytope, and in coordinates in which the set is about the unit ball again."""
        plan, shape = self.plan, best.shape
        basis, value, multiplier = shape.enclosure.basis, shape.value, best.multiplier
        steps = np.where(best.wall_slopes < 0, 1 / 2, np.maximum(-1 / 3, 1 / 2 - 20 * best.wall_slopes))
        ends = np.maximum(shape.extents, 0.05 * shape.enclosure.ends[: len(steps)]) * (1.002 + trust * steps)
        # Only part of a distant limit's margin is used. The rest lets the operating point move.
        if plan.lifting.limits:
            ends = np.append(ends, np.maximum(2 * shape.falls, 0.1 * self.limits[len(ends) :]))
        change = np.linalg.cholesky(shape.outline.T @ shape.outline)
        change *= np.linalg.norm(np.linalg.solve(change, shape.outline.T), axis=0).max() / 1.15
        change = scipy.linalg.block_diag(change, self._algebraic_scales(ends) / np.diag(basis)[len(change) :])
        if np.abs(np.log(np.linalg.svd(change, compute_uv=False))).max() > 0.25:
            terms = multiplier_basis(plan)
            substitution = plan.space.substitution(change, max(plan.degree, plan.half))
            within = substitution[np.ix_(terms, terms)]
            basis, value, multiplier = basis @ change, substitution @ value, within @ multiplier @ within.T
        enclosure = self.enclosure(basis, ends, shape.enclosure.speed)
        return SublevelSet(enclosure, value) if enclosure else None, multiplier


def _ellipsoid(matrix: Array) -> Array:
    """A basis in which the linearised flow points into every ball. It does not depend on the states' units."""
    balanced, (sizes, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    balanced /= np.linalg.norm(balanced, 2)
    quadratic = np.eye(len(matrix))
    for _ in range(2):
        quadratic = scipy.linalg.solve_continuous_lyapunov(balanced.T, -quadratic)
    basis = sizes[:, None] * np.linalg.inv(np.linalg.cholesky(quadratic)).T
    return basis / np.abs(basis).max()  # type: ignore[no-any-return]


def _points_inward(shape: SublevelSet, decay: float) -> bool:
    enclosure, rays = shape.enclosure, directions(len(shape.basis))
    space = enclosure.plan.space
    for radius in (1.1, 0.5):
        points = shape.completed(radius * rays)
        remainder = (space.at(enclosure.rates.radius, np.abs(points)) * np.abs(rays)).sum(axis=1)
        rises = [(space.at(corner, points) * rays).sum(axis=1) + remainder for corner in enclosure.rates.corners]
        inside = all((space.at(wall, points) > 0).all() for wall in (*enclosure.walls, *enclosure.limits.middle.T))
        if not (inside and np.max(rises) < -(0.2 if len(rises) == 1 else 0.02) * decay * radius):
            return False
    return True
