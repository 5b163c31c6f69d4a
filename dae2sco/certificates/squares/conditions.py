"""The conditions under which V ≤ 1 is a proved set, as one semidefinite program.

    V − μ|u|²                            is a sum of squares, and so is y'∇²V y where V must be convex
    V − 1 − σ·(beyond a wall)            likewise, for each wall and for the ball that bounds the set
    V − 1 − λ·(margin of a limit)        likewise, for each curved limit and with any polynomial λ
    −∇V·f − remainders − s·(1 − V)       likewise, at each corner of the noises

All are linear in V but for the product s·V. So either s is fixed, or the product is linearised.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dae2sco.certificates.rounding import short
from dae2sco.certificates.sdp import Affine, Gram, Indices, Sdp, SdpAnswer, total
from dae2sco.certificates.squares.enclosures import RADIUS, Degrees, Enclosure, Field
from dae2sco.runtime.model.numeric import Array

_FLOOR = 1e-3
Writer = Callable[[Array], Any]  # turns the SDP's solution into a part of the stored certificate


@dataclass(frozen=True, eq=False)
class Trust:
    """A trust region about the V in `value`. V and s may change by these fractions of their largest coefficients."""

    value: Array
    in_value: float
    in_multiplier: float


def multiplier_basis(plan: Degrees) -> Indices:
    return plan.space.between(1, plan.half - plan.degree // 2)


def _stored(powers: Any, gram: Array) -> dict[str, Any]:
    return {"monomials": powers.tolist(), "gram": [short(row[: k + 1]) for k, row in enumerate(gram)]}


class _Positivity:
    """Adds conditions of positivity to an SDP, by the S-procedure with multipliers that are sums of squares.

    Each condition returns a `Writer`, which multiplies what it stores by the `factor` that was divided out.
    """

    def __init__(self, plan: Degrees) -> None:
        self.plan, self.space, self.program = plan, plan.space, Sdp()
        self.states = plan.lifting.states

    def _writer(self, gram: Gram, basis: Indices, factor: float = 1.0) -> Writer:
        return lambda x: _stored(self.space.powers[basis], factor * gram.at(x))

    def _along(self, polynomial: Affine, field: Array) -> Affine:
        """The derivative of a polynomial along a vector field: ∇polynomial · field."""
        space = self.space
        return total(
            [
                polynomial.map(lambda block, k=k: space.times(field[:, k], space.derivative(block, k)))
                for k in range(self.states)
            ]
        )

    def _positive(
        self,
        corners: Sequence[Affine],
        basis: Indices,
        inequalities: Sequence[tuple[Array, Indices]] = (),
        equalities: Sequence[Writer] = (),
        factor: float = 1.0,
    ) -> Writer:
        """Requires each of `corners` to be positive where the `inequalities` hold, each with its multiplier."""
        space, multipliers = self.space, []
        for inequality, monomials in inequalities:
            multiplier, gram = self.program.sum_of_squares(space.table(monomials), len(space))
            product = multiplier.map(space.times, inequality)
            corners = [corner - product for corner in corners]
            multipliers.append(self._writer(gram, monomials, factor))
        table = space.table(basis)
        squares = [self._writer(self.program.require_squares(corner, table), basis, factor) for corner in corners]
        parts = {"inequalities": multipliers, "equalities": equalities, "squares": squares}
        return lambda x: {name: [write(x) for write in writers] for name, writers in parts.items()}


class Conditions(_Positivity):
    """All conditions on V. Without `trust`, s is fixed by `multiplier`, and a solution is a proof."""

    def __init__(self, enclosure: Enclosure, multiplier: Array, trust: Trust | None = None) -> None:
        super().__init__(enclosure.plan)
        self.enclosure, self._fixed = enclosure, multiplier
        self._free: Gram | None = None
        plan, space = self.plan, self.space
        self._terms = space.between(2, plan.degree, self.states)
        self.value = self.program.polynomial(self._terms, len(space))
        self._ball = RADIUS**2 * space.one - space.norm(self.states, 2)
        present = np.abs(enclosure.constraints.corners).sum(axis=0) + enclosure.constraints.radius > 0
        self._degrees = (present * space.degrees[:, None]).max(axis=0)  # the degree of each algebraic equation
        self._on_branch = [bool(row[self.states :].any()) for row in plan.walls]
        sides = [wall for wall, on_branch in zip(enclosure.walls, self._on_branch, strict=True) if on_branch]
        self._branch = [space.times(low, high) for low, high in zip(sides[::2], sides[1::2], strict=True)]
        if not plan.convex:
            floor = self.value - _FLOOR * space.norm(self.states, 2)
            self._positive([floor], space.between(1, plan.degree // 2, self.states))
        self._writers = {"radius": self._beyond(self._ball), "decrease": self._decrease(trust)}
        self._walls = [
            self._touching(wall) if on_branch else self._beyond(wall)
            for wall, on_branch in zip(enclosure.walls, self._on_branch, strict=True)
        ]
        self._limits = [self._limited(k) for k in range(len(plan.lifting.limits))]
        if plan.convex:
            self._writers["convex"] = self._convex()

    def multiplier(self, answer: SdpAnswer) -> Array:
        return self._fixed if self._free is None else self._free.at(answer.unknowns)

    def proofs(self, answer: SdpAnswer) -> dict[str, Any]:
        proofs = {name: write(answer.unknowns) for name, write in self._writers.items()}
        powers = self.space.powers[multiplier_basis(self.plan)]
        proofs["decrease"]["inequalities"].insert(0, _stored(powers, self.enclosure.speed * self._fixed))
        lists = {"walls": self._walls, "limits": self._limits}
        return proofs | {name: [write(answer.unknowns) for write in writers] for name, writers in lists.items()}

    def _beyond(self, wall: Array) -> Writer:
        space, half = self.space, self.plan.degree // 2
        outside = (-wall, space.between(0, half - 1, self.states))
        return self._positive([self.value - space.one], space.between(0, half, self.states), [outside])

    def _touching(self, wall: Array) -> Writer:
        """Requires V > 1 wherever the algebraic equations hold on this facet of the polytope."""
        space = self.space
        half = max(self.plan.degree // 2, int(self._degrees.max() + 1) // 2)
        terms, writers = self._on_constraints(0, 2 * half, 1.0)
        multiplier = self.program.polynomial(space.between(0, 2 * half - 1), len(space))
        writers.append(lambda x: space.terms(multiplier.at(x)))
        excess = self.value - space.one - multiplier.map(space.times, wall)
        inside = [(inequality, space.between(0, half - 1)) for inequality in (self._ball, *self._branch)]
        corners = [excess - term for term in (terms if _varies(self.enclosure.constraints) else terms[:1])]
        return self._positive(corners, space.between(0, half), inside, writers)

    def _limited(self, k: int) -> Writer:
        """Requires V > 1 wherever the margin of the curved `always` constraint k has fallen as far as it may."""
        space, field = self.space, self.enclosure.limits
        margins, radius = [corner[:, k] for corner in field.corners], field.radius[:, k]
        degree = int(space.degrees[np.abs(margins).sum(axis=0) + radius > 0].max())
        half = max(
            self.plan.degree // 2, min((degree + 3) // 2, self.plan.half), int(self._degrees.max(initial=0) + 1) // 2
        )
        terms, writers = self._on_constraints(0, 2 * half, 1.0)
        basis = space.between(0, 2 * half - degree)
        multiplier = self.program.polynomial(basis, len(space))
        writers.append(lambda x: space.terms(multiplier.at(x)))
        excess = self.value - space.one
        if radius.any():
            excess -= self.program.magnitude(multiplier, basis).map(space.times, radius).map(space.bound)
        corners = [
            excess - multiplier.map(space.times, margin) - term for margin, term in zip(margins, terms, strict=True)
        ]
        varies = _varies(self.enclosure.constraints) or any((margin != margins[0]).any() for margin in margins)
        inside = [(inequality, space.between(0, half - 1)) for inequality in (self._ball, *self._branch)]
        return self._positive(corners if varies else corners[:1], space.between(0, half), inside, writers)

    def _on_constraints(self, lowest: int, highest: int, factor: float) -> tuple[list[Affine], list[Writer]]:
        """Σ λ·g plus its remainder at each corner, for new multipliers λ of the algebraic equations g."""
        space, field = self.space, self.enclosure.constraints
        sums = [Affine.of(np.zeros(len(space))) for _ in field.corners]
        writers: list[Writer] = []
        for k, weight in enumerate(self.enclosure.weights):
            basis = space.between(lowest, highest - self._degrees[k])
            multiplier = self.program.polynomial(basis, len(space))
            bound = self.program.magnitude(multiplier, basis).map(space.times, field.radius[:, k]).map(space.bound)
            for j, corner in enumerate(field.corners):
                sums[j] += multiplier.map(space.times, corner[:, k]) + bound
            writers.append(lambda x, part=multiplier, size=factor / weight: space.terms(size * part.at(x)))  # type: ignore[misc]
        return sums, writers

    def _decrease(self, trust: Trust | None) -> Writer:
        space, enclosure, basis = self.space, self.enclosure, multiplier_basis(self.plan)
        fixed = space.square(basis, self._fixed)
        slack = (self.value - space.one).map(space.times, fixed)
        if trust:
            free, self._free = self.program.sum_of_squares(space.table(basis), len(space))
            slack += (free - fixed).map(space.times, trust.value - space.one)
            self._confine((self.value - trust.value)[self._terms], trust.in_value * np.abs(trust.value).max())
            self._confine((free - fixed)[np.unique(space.table(basis))], trust.in_multiplier * np.abs(fixed).max())
        slack -= self._along(self.program.magnitude(self.value, self._terms), enclosure.rates.radius).map(space.bound)
        terms, writers = self._on_constraints(1, space.degree, enclosure.speed)
        corners = [
            slack - self._along(self.value, rates) - term
            for rates, term in zip(enclosure.rates.corners, terms, strict=True)
        ]
        inside = [(inequality, space.between(1, self.plan.half - 1)) for inequality in self._branch]
        return self._positive(corners, space.between(1, self.plan.half), inside, writers, enclosure.speed)

    def _confine(self, change: Affine, size: float) -> None:
        for side in (change, -change):
            self.program.at_least_zero(side + np.full(len(change), size))

    def _convex(self) -> Writer:
        """Requires V to be SOS-convex: y'∇²(V − μ|u|²)y is a sum of squares in the monomials y_i·m(u)."""
        space, n = self.space, self.states
        basis, count = space.between(0, self.plan.degree // 2 - 1, n), len(space.between(0, self.plan.degree - 2))
        pairs = [(i, j) for i in range(n) for j in range(i + 1)]

        def hessian(block: Array) -> Array:
            return np.concatenate(
                [(2 - (i == j)) * space.derivative(space.derivative(block, i), j)[:count] for i, j in pairs]
            )

        products = space.table(basis)
        table = np.block([[pairs.index((max(i, j), min(i, j))) * count + products for j in range(n)] for i in range(n)])
        gram = self.program.require_squares((self.value - _FLOOR * space.norm(n, 2)).map(hessian), table)
        powers = np.array([[*space.powers[k, :n], *unit] for unit in np.eye(n, dtype=int) for k in basis])
        floor = np.diag(2 * _FLOOR * (powers[:, :n].sum(axis=1) == 0))
        return lambda x: _stored(powers, gram.at(x) + floor)


class Floor(_Positivity):
    """The SDP for the largest lower bound a|u|² + b|u|^degree of a given V."""

    def __init__(self, plan: Degrees, value: Array) -> None:
        super().__init__(plan)
        space = self.space
        self.sizes = self.program.free(2)
        self.program.at_least_zero(self.sizes - np.array([_FLOOR / 2, 1e-7]))
        self.program.cost = self.sizes.map(np.matmul, np.array([[-1.2, -1.0]]))
        norms = np.column_stack([space.norm(self.states, degree) for degree in (2, plan.degree)])
        rest = -self.sizes.map(np.matmul, norms) + value
        self.proof = self._positive([rest], space.between(1, plan.degree // 2, self.states))


class CommonQuadratic(_Positivity):
    """The SDP for the u'Pu of trace 1 that decreases fastest along all corners' linearisations. It is only a start."""

    def __init__(self, enclosure: Enclosure) -> None:
        super().__init__(enclosure.plan)
        space, n = self.space, self.states
        basis, decay = space.between(1, 1, n), self.program.free(1)
        value, self.gram = self.program.sum_of_squares(space.table(basis), len(space))
        square = space.norm(n, 2)
        self.program.at_least_zero(-value.map(np.matmul, square[None, :]) + np.ones(1))
        self.program.at_least_zero(decay)
        self.program.cost = -decay
        for rates, constraints in zip(enclosure.rates.corners, enclosure.constraints.corners, strict=True):
            f, g = rates[1 : 1 + space.size], constraints[1 : 1 + space.size]
            linear = np.zeros_like(rates)
            linear[basis] = f[:n] - g[:n] @ np.linalg.pinv(g[n:]) @ f[n:]
            self._positive([-self._along(value, linear) - decay.map(np.matmul, square[:, None])], basis)


def _varies(field: Field) -> bool:
    return any((corner != field.corners[0]).any() for corner in field.corners)
