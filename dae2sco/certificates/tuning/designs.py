"""Makes, tests and moves designs. A design is an operating point with a certificate fitted to it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import sympy

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser, Point
from dae2sco.certificates.rounding import decimal
from dae2sco.certificates.tuning.envelope import Box, Quantities, Site, declared_range
from dae2sco.errors import UncertifiedError
from dae2sco.language.model import Model

Piece = Mapping[str, Any]

NARROW = 2e-4  # the least width of the envelope about a point, in units of each quantity's scale
_MOST_PROBES = 10
# The first two reasons why any method may fail at an operating point, each with its hint.
OUTSIDE = (
    "the equilibrium lies outside the region, or on an 'always' limit, at every operating point tried",
    "move the guesses inside",
)
UNSTABLE = (
    "the linearisation is not asymptotically stable at any operating point tried",
    "an undamped system needs --method energy; otherwise guess a stable point",
)


class Fit(Protocol):
    """A certificate for one operating point. `ratio` is the largest V / level at the end of a disturbance."""

    @property
    def ratio(self) -> float: ...

    def piece(self) -> Piece:
        """The certificate's data, for the checker."""

    def widened(self, padding: Box, most: float) -> "Fit | None":
        """The same certificate with a wider envelope, if one whose ratio is at most `most` is found quickly."""

    def forecast(self, trust: float, ratio: float) -> Piece:
        """Predicts which operating points, within `trust` scales of this one, a new fit would certify with this
        `ratio`.

        The prediction has the form of a certificate, so that the solver can optimise under it. It proves nothing.
        """


class Family:
    """The certificates of one method for one model. `failure` is the error to raise if none can be fitted."""

    def __init__(self, optimiser: Optimiser, quantities: Quantities) -> None:
        self.optimiser, self.clock, self.quantities = optimiser, optimiser.clock, quantities
        self.progress = 0
        self.failure = UncertifiedError(
            "no operating point was found at which every disturbance has an equilibrium to return to",
            hint="check the 'after' lines and the guesses",
        )

    def fit(self, site: Site, padding: Box, previous: Any) -> Fit | None:
        """A certificate whose envelope is `site.core` widened by `padding`. `previous` is an earlier fit."""
        raise NotImplementedError

    def fail(self, progress: int, cause: str, hint: str) -> None:
        """Records why a fit failed at its step number `progress`, unless an earlier fit got as far."""
        if progress > self.progress:
            self.progress, self.failure = progress, UncertifiedError(cause, hint=hint)


@dataclass(frozen=True, eq=False)
class Design:
    """An operating point, with a certificate for each group of disturbances in `Optimiser.regimes`."""

    point: Point
    sites: Sequence[Site]
    fits: Sequence[Fit]

    @property
    def ratio(self) -> float:
        return max(fit.ratio for fit in self.fits)


def hull(first: Box, second: Box) -> Box:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _extreme_params(model: Model) -> Iterator[dict[str, Any]]:
    """Extreme values of the params: all at the same end of their ranges, and then each alone at either end."""
    ends = {
        item.name: (bounds if item.domain.indexed else bounds[:, 0]).tolist()
        for item in model.of_kind("param")
        if (bounds := declared_range(model, item)) is not None
    }
    if len(ends) > 1:
        yield from ({name: pair[side] for name, pair in ends.items()} for side in (0, 1))
    yield from ({name: end} for name, pair in ends.items() for end in pair)


class Designer:
    """Makes designs by one method. `spreads` widen each envelope to cover the params' `extremes`."""

    def __init__(self, optimiser: Optimiser, method: str, family: Family) -> None:
        self.optimiser, self.method, self.family = optimiser, method, family
        self.quantities = family.quantities
        self.narrow = np.full((2, len(self.quantities.items)), NARROW)
        self.by_ratio = optimiser.options.horizon == 0  # With a horizon, a disturbance may end outside the set.
        self.plain = optimiser.plain()
        self.guess = optimiser.nearest_to_guess()
        known = [point for point in (self.guess, self.plain) if math.isfinite(point.cost)]
        if not known:
            raise UncertifiedError(f"there is no operating point to certify: {self.plain.message}")
        boxes = [box for point in known for box in self._values(point) or ()]
        sizes = np.abs(np.vstack([0 * self.narrow, *boxes])).max(axis=0)
        self.typical = np.where(sizes > 1e-7, sizes, 1.0)
        self.extremes = list(_extreme_params(optimiser.system.model))[:_MOST_PROBES] if self.quantities.items else []
        self.spreads = self._forced(known[0])

    def missed(self, design: Design) -> list[dict[str, Any]]:
        """The ends of the params' ranges at which a design certifies no point."""
        pieces = [fit.piece() for fit in design.fits] if self.extremes else []
        return [
            params
            for params in self.extremes
            if self.optimiser.clock.left() <= 0 or not self.solved(pieces, design.point, **params)
        ]

    def certificate(self, pieces: Sequence[Piece]) -> Certificate:
        piece_of = {name: number for number, names in enumerate(self.optimiser.regimes) for name in names}
        return Certificate(self.method, tuple(pieces), piece_of)

    def solved(self, pieces: Sequence[Piece], start: Point, **params: Any) -> Point | None:
        point = self.optimiser.solve(self.certificate(pieces), start, **params)
        return point if point.recovers else None

    def _values(self, point: Point) -> list[Box] | None:
        """The envelope's quantities in each regime; None if a disturbance has no equilibrium to return to."""
        if not math.isfinite(point.cost):
            return None
        for outcome in point.outcomes.values():
            if outcome.rest is None or outcome.deviation is None or not np.isfinite(outcome.deviation).all():
                return None
        boxes = [self.quantities.values([point.outcomes[name] for name in names]) for names in self.optimiser.regimes]
        return boxes if np.isfinite(boxes).all() else None

    def _forced(self, point: Point) -> list[Box]:
        """How far the envelope's quantities must move from a point, to be feasible at the params' extremes."""
        here = self._values(point)
        if here is None:
            return self.spread_to(point, [])
        terms = [
            (item.expr - decimal(here[0][0, k])) / decimal(self.typical[k], 2)
            for k, item in enumerate(self.quantities.items)
            if item.movable
        ]
        distance = sympy.Add(*(term**2 for term in terms))
        return self.spread_to(point, [self.optimiser.least(distance, **params) for params in self.extremes])

    def spread_to(self, point: Point, others: Sequence[Point | None]) -> list[Box]:
        """How far below and above their values at `point` the envelope's quantities lie at the `others`."""
        spreads, here = [0 * self.narrow for _ in self.optimiser.regimes], self._values(point) or []
        for other in filter(None, others) if here else ():
            for spread, old, new in zip(spreads, here, self._values(other) or here, strict=True):
                change = np.where(abs(new - old) > NARROW * self.typical, new - old, 0.0)
                change[:, [item.span is not None for item in self.quantities.items]] = 0.0
                spread[:] = hull(spread, change)
        return spreads

    def design(self, point: Point, previous: Design | None = None) -> Design | None:
        """Fits a certificate with a narrow envelope to a point, for each regime. None if one fails."""
        boxes = self._values(point)
        if boxes is None:
            return None
        sites, fits = [], []
        for number, (names, values) in enumerate(zip(self.optimiser.regimes, boxes, strict=True)):
            outcomes = [point.outcomes[name] for name in names]
            deviations = np.array([outcome.deviation for outcome in outcomes])
            sites.append(Site(point, outcomes, deviations, values, values + self.spreads[number], self.typical))
            fit = self.family.fit(sites[-1], self.narrow, previous.fits[number] if previous else None)
            if fit is None:
                return None
            fits.append(fit)
        return Design(point, sites, fits)

    def certified(self, design: Design) -> Design | None:
        """The design moved to the best operating point that its own certificate admits; None if there is none."""
        if self.by_ratio and design.ratio > 1:
            return None
        point = self.solved([fit.piece() for fit in design.fits], design.point)
        return Design(point, design.sites, design.fits) if point else None

    def moved(self, design: Design, trust: float, ratio: float) -> Point | None:
        return self.solved([fit.forecast(trust, ratio) for fit in design.fits], design.point)
