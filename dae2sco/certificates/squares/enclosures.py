"""A polytope about an envelope of equilibria, and a polynomial inclusion that holds the dynamics in it.

The search proposes a polynomial for each auxiliary, by Chebyshev interpolation of its slope. It then asks the checker
for the inclusion that this proves, so that the semidefinite program allows for exactly the remainders that will count.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from dae2sco.certificates.clock import SEARCH_SECONDS, seconds_for
from dae2sco.certificates.rounding import rounded_down, rounded_up, short
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.certificates.squares.monomials import Monomials, monomials
from dae2sco.certificates.tuning.envelope import Box
from dae2sco.dynamics.recast import Auxiliary
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.proof.matrices import stored_range
from dae2sco.proof.polynomial.curves import image, span
from dae2sco.proof.polynomial.enclosed import Enclosed
from dae2sco.proof.polynomial.inclusion import Inclusion, ranges
from dae2sco.runtime.model.numeric import Array

RADIUS = 2.0  # The set must lie in a ball of this radius, in coordinates in which it is about the unit ball.
_TINY_GRAM, _QUICK_GRAM = 6, 20
_FEWEST_PROGRAMS = 30  # A search that has time for fewer SDPs than this is refused.
_WORK_SHARE = 0.35  # The search plans its SDPs to take this fraction of its time.
_NOTABLE = 5e-4  # An uncertainty above this relative size is checked at both ends, and not just bounded.
_GRID = np.cos(np.linspace(0, np.pi, 401))


@dataclass(frozen=True, eq=False)
class Degrees:
    """The degrees of a search: V has the degree `degree`, and the condition V' < 0 twice the degree `half`.

    `most_work` is in seconds as estimated from the programs' sizes, so that a result does not depend on the machine.
    """

    lifting: Lifting
    degree: int
    convex: bool
    half: int
    most_work: float

    @staticmethod
    def of(lifting: Lifting, options: Options, highest: int, convex: bool) -> "Degrees":
        """The highest degrees that are quick to solve, or an `UncertifiedError` if even the lowest are too slow.

        Unless the options give the degree, it is the highest up to `highest` that there is time for.
        """
        size, seconds = len(lifting.variables), options.search_time or SEARCH_SECONDS
        plainest = {degree: comb(size + degree // 2 + 1, size) - 1 for degree in range(2, 14, 2)}
        needs = {degree: _FEWEST_PROGRAMS * seconds_for(count) for degree, count in plainest.items()}
        possible = [degree for degree, need in needs.items() if need <= max(seconds, SEARCH_SECONDS)]
        degree = options.degree or min(highest, max(possible, default=2))
        if degree not in possible:
            lower = f"--degree {possible[-1]}, or " if possible else ""
            raise UncertifiedError(
                f"the semidefinite program is too large: degree {degree} in {size} variables needs a Gram matrix of "
                f"{plainest[degree]} rows, and a --search-time of about {float(f'{1.1 * needs[degree]:.2g}'):g}",
                hint=f"try {lower}--method local with --horizon auto",
            )
        least = degree // 2 + 1
        rows = {half: comb(size + half, half) - 1 for half in range(least, least + 8)}
        needed = (degree + lifting.degree(1)) // 2
        affordable = [
            half
            for half, count in rows.items()
            if (count <= (_QUICK_GRAM if half <= least + 1 else _TINY_GRAM * bool(lifting.auxiliaries)))
            or (half <= needed and count <= 2 * _QUICK_GRAM)
        ]
        return Degrees(lifting, degree, convex, max([least, *affordable]), _WORK_SHARE * max(seconds, SEARCH_SECONDS))

    @cached_property
    def space(self) -> Monomials:
        return monomials(len(self.lifting.variables), 2 * self.half)

    @property
    def order(self) -> int:
        """The highest degree of the rates that fits in the condition V' < 0."""
        return 2 * self.half - self.degree + 1

    @cached_property
    def curve_order(self) -> int:
        return max([3, *(order for order in range(self.order + 1) if self.lifting.degree(order) <= self.order)])

    @cached_property
    def rows(self) -> int:
        """The number of rows of the largest Gram matrix."""
        return len(self.space.between(1, self.half))

    @property
    def assembly(self) -> float:
        """Estimates the seconds that it takes to enclose the dynamics and build one SDP."""
        return 0.005 + 4e-5 * len(self.space) * (1 + len(self.lifting.auxiliaries))

    @cached_property
    def walls(self) -> Array:
        """The outward normals of the polytope's facets: both sides of each bounded coordinate, then the model's own."""
        lifting = self.lifting
        rows = [sign * lifting.rows[k] for k in lifting.bounded for sign in (-1, 1)]
        rows += [np.pad(facet.row, (0, len(lifting.constraints))) for facet in lifting.facets]
        return np.array(rows).reshape(len(rows), len(lifting.variables))


@dataclass(frozen=True, eq=False)
class Field:
    """Uncertain polynomials, a column each: their coefficients at each corner of the uncertainties, and a remainder."""

    corners: list[Array]
    radius: Array

    @cached_property
    def middle(self) -> Array:
        return np.mean(self.corners, axis=0)


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The dynamics on one polytope, as polynomials with a remainder. `data` is the certificate, without V and its
    proofs.

    The deviations from rest are `basis` · (u, w), and facet k lies at `ends[k]`. `rates` and `constraints` are divided
    by `speed` and `weights`, which bring them to order one. The last `ends` are how far the margin of each curved
    `always` constraint may fall, and `limits` are 1 at the equilibrium and 0 where it has fallen that far.
    """

    plan: Degrees
    box: Box
    scales: Array
    basis: Array
    ends: Array
    data: dict[str, Any]
    rates: Field
    constraints: Field
    limits: Field
    speed: float
    weights: Array
    relative_error: float  # the largest among the polynomial approximations

    def nudged(self, box: Box, ends: Array) -> "Enclosure":
        """The enclosure for a slightly different envelope or polytope. Its SDPs have the same shape as this one's."""
        return enclosure_of(self.plan, box, self.scales, self.basis, ends, self.speed, self.data["noises"])

    @cached_property
    def walls(self) -> list[Array]:
        """For each facet, the linear polynomial that is 1 at the equilibrium and 0 on the facet."""
        space, rows = self.plan.space, self.plan.walls @ self.basis
        return [space.one - space.linear(row) for row in rows / self.ends[: len(rows), None]]


def enclosure_of(
    plan: Degrees, box: Box, scales: Array, basis: Array, ends: Array, speed: float, noises: Sequence[str] | None = None
) -> Enclosure:
    """Encloses the dynamics on a polytope. Raises `ProofError` if a term may be undefined or singular there."""
    lifting = plan.lifting
    basis, ends = np.array(short(basis, 5)), np.array([rounded_down(end, 1e-7 * end) for end in ends])
    reaches = dict(zip(lifting.bounded, ends[: 2 * len(lifting.bounded)].reshape(-1, 2) * [-1, 1], strict=True))
    falls = ends[len(plan.walls) :]
    data = lifting.data | {
        "basis": basis.tolist(),
        "radius": RADIUS,
        "order": plan.order,
        "envelope": lifting.quantities.data(box),
        "coordinates": [
            item | ({"reach": reaches[k].tolist()} if k in reaches else {})
            for k, item in enumerate(lifting.data["coordinates"])
        ],
        "facets": [
            {
                "row": facet.row.tolist(),
                "distance": encode(facet.distance),
                "label": lifting.spelled(facet.distance),
                "given": facet.given,
                "reach": float(end),
            }
            for facet, end in zip(lifting.facets, ends[2 * len(reaches) : len(plan.walls)], strict=True)
        ],
        "limits": [
            {
                "row": limit.row,
                "margin": encode(limit.polynomial),
                "label": lifting.spelled(limit.margin),
                "reach": float(fall),
            }
            for limit, fall in zip(lifting.limits, falls, strict=True)
        ],
    }
    try:
        data["auxiliaries"], relative_errors = _auxiliaries(plan, data)
        data["noises"] = list(_noises(plan, box, scales, relative_errors) if noises is None else noises)
        inclusion = Inclusion(data)
        rates, constraints, limits = (
            _field(plan, data, rows) for rows in (inclusion.rates, inclusion.constraints, inclusion.limits)
        )
    except OverflowError as error:
        raise ProofError("the equations overflow in the polytope") from error
    weights = np.abs(constraints.middle).max(axis=0)
    scaled = [
        Field([corner / size for corner in field.corners], field.radius / size)
        for field, size in ((rates, speed), (constraints, weights))
    ]
    relative_error = max([0, *relative_errors.values()])
    return Enclosure(plan, box, scales, basis, ends, data, scaled[0], scaled[1], limits, speed, weights, relative_error)


def _field(plan: Degrees, data: dict[str, Any], rows: Sequence[Enclosed]) -> Field:
    space = plan.space
    corners = np.zeros((2 ** len(data["noises"]), len(space), len(rows)))
    radius = np.zeros((len(space), len(rows)))
    for k, row in enumerate(rows):
        corners[:, :, k] = [space.vector(corner.terms()) for corner in row.corners()]
        radius[:, k] = space.vector(row.radius.terms())
    return Field(list(corners), radius)


def _auxiliaries(plan: Degrees, data: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, float]]:
    """Each auxiliary variable as the certificate stores it, and the relative error of its polynomial approximation."""
    lifting, box, stored, relative_errors = plan.lifting, ranges(data), [], {}
    for curve in lifting.auxiliaries:
        name, label, moving = curve.symbol.name, lifting.labels[curve.symbol], lifting.moves(curve.argument)
        low, high = map(float, span(curve.argument, box) or _undefined(label))
        pad = 1e-6 * (high - low) + 1e-13 * max(abs(low), abs(high), 1e-200)
        ends = [rounded_down(low - pad, pad), rounded_up(high + pad, pad)]
        item = {"name": name, "label": label, "function": encode(curve.function), "range": ends}
        if not moving or any(other.argument.has(curve.symbol) for other in lifting.auxiliaries):
            box[curve.symbol] = image(curve.function, stored_range(ends)) or _undefined(label)
        if moving:
            item["polynomial"], item["error"], relative_errors[name] = _fitted(curve, label, ends, plan.curve_order)
        else:
            least, most = box[curve.symbol]
            relative_errors[name] = float((most - least) / (abs(most) + abs(least) or 1))
        stored.append(item | {"argument": encode(curve.argument)})
    return stored, relative_errors


def _undefined(label: str) -> Any:
    raise ProofError(f"{label} may be undefined in the polytope")


def _fitted(curve: Auxiliary, label: str, ends: Sequence[float], order: int) -> tuple[list[float], float, float]:
    """Fits a polynomial on [−1, 1] to a function. Also returns the error of its slope, absolute and relative."""
    centre, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2

    def slope(t: Array) -> Array:
        return half * curve.numeric(centre + half * t)[1] + 0 * t  # type: ignore[no-any-return]

    with np.errstate(all="ignore"):
        slopes, value = slope(_GRID), curve.numeric(np.float64(centre))[0]
        if not np.isfinite([*slopes, value]).all():
            _undefined(label)
        fit = Chebyshev.fit(_GRID, slopes, order - 1, domain=[-1, 1]).convert(kind=Polynomial)
    size = max(np.abs(slopes).max(), 1e-200)
    error = 1.03 * np.abs(fit(_GRID) - slopes).max() + 1e-6 * size
    return [float(value), *map(short, fit.integ().coef[1:])], short(error, 6), error / size


def _noises(plan: Degrees, box: Box, scales: Array, relative_errors: dict[str, float]) -> list[str]:
    """Chooses the largest uncertainties, which the proof checks at both ends. It bounds the others more crudely."""
    lifting = plan.lifting
    direct = [*lifting.polynomials, *(c.argument for c in lifting.auxiliaries if lifting.moves(c.argument))]
    for k, item in enumerate(lifting.quantities.items):
        if k in lifting.rests.values() or any(expr.has(item.symbol) for expr in direct):
            relative_errors = relative_errors | {item.symbol.name: (box[1, k] - box[0, k]) / 2 / scales[k]}
    most = 1 if lifting.constraints or plan.rows > 2 * _QUICK_GRAM else 3 if plan.rows < 15 else 2
    least = _NOTABLE if plan.rows <= _QUICK_GRAM and len(lifting.variables) <= 3 else 30 * _NOTABLE
    return [
        name
        for name in sorted(relative_errors, key=lambda name: -relative_errors[name])[:most]
        if relative_errors[name] > least
    ]
