"""Fits a polynomial V to each operating point that `tuner.tune` tries."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.clock import Budget
from dae2sco.certificates.optimiser import Optimiser, Point
from dae2sco.certificates.rounding import short
from dae2sco.certificates.squares.aims import Aim
from dae2sco.certificates.squares.alternation import LARGE_ENOUGH, Alternation, Candidate
from dae2sco.certificates.squares.conditions import Floor
from dae2sco.certificates.squares.enclosures import Degrees
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.certificates.tuning.designs import OUTSIDE, UNSTABLE, Family
from dae2sco.certificates.tuning.envelope import Box, Site, declared_range
from dae2sco.certificates.tuning.polytope import reaches_of
from dae2sco.certificates.tuning.tuner import tune
from dae2sco.dynamics.system import shift_records
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.expressions import references
from dae2sco.language.text import counted
from dae2sco.proof import polynomial
from dae2sco.runtime.model.numeric import SX, Array, stacked
from dae2sco.runtime.regions.polynomial import PolynomialRegion
from dae2sco.runtime.regions.region import Frame

# the number of samples of the params that disturbances read; odd, so that mirrored samples do not coincide
_SAMPLES = 31


def described(plan: Degrees) -> str:
    """Describes the size of a search in one line."""
    auxiliaries = counted(len(plan.lifting.auxiliaries), "auxiliary variable")
    return f"V of degree {plan.degree} with {auxiliaries}, and Gram matrices of up to {plan.rows} rows"


def best_certificate(optimiser: Optimiser, method: str, plan: Degrees) -> Certificate:
    """The polynomial certificate with the least cost that was found.

    If none is found with the curved limits, as when one is not smooth at rest, they are left to the solver.
    """
    with np.errstate(all="ignore"):
        if plan.lifting.limits:
            with suppress(UncertifiedError):
                return tune(optimiser, method, _Polynomials(optimiser, plan))
            plan = replace(plan, lifting=Lifting(optimiser.system, most_limits=0))
        return tune(optimiser, method, _Polynomials(optimiser, plan))


class _PolynomialForecast(PolynomialRegion, kind="polynomial forecast"):
    """Predicts how the set would shrink if V were fitted at a nearby operating point. It proves nothing."""

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        moves = (slope * (self._quantities[name] - centre) for name, centre, slope in data["slopes"])
        stretch = ca.exp(sum(moves)) * data["stretch"]
        self.value = ca.substitute(self.value, frame.state, frame.rest + stretch * (frame.state - frame.rest))

    def _add_wall(self, coordinate: Mapping[str, Any], row: Array, side: int) -> None:
        """Adds no facet, since the polytope will be fitted again with the set."""

    def _keep_away(self, label: str, distance: SX, reach: float) -> None:
        self.levels = stacked([self.levels, distance * ca.fabs(distance) / reach**2])


@dataclass(frozen=True, eq=False)
class _PolynomialFit:
    """A polynomial V for one operating point. Its ratio is the square of the largest gauge, as for a quadratic V."""

    family: "_Polynomials"
    site: Site
    candidate: Candidate
    data: dict[str, Any]

    @cached_property
    def ratio(self) -> float:
        return self._ratio(self.candidate)

    def _ratio(self, candidate: Candidate) -> float:
        cleared = self.family.cleared(self.site.deviations)
        return float(candidate.shape.gauges(cleared).max()) ** 2 if len(cleared) else 0.0

    def piece(self) -> dict[str, Any]:
        return self.data

    def widened(self, padding: Box, most: float) -> "_PolynomialFit | None":
        family, old = self.family, self.candidate
        if not family.budget.allows(1.3):
            return None
        found = family.alternation(self.site, padding).moved(old, old.aim)
        if found is None or self._ratio(found) > most:
            return None
        if len(old.aim.groups) > 1 and found.merit > old.merit + 1e-3:
            return None
        return family.proved(self.site, found)

    def forecast(self, trust: float, ratio: float) -> dict[str, Any]:
        site, quantities = self.site, self.family.quantities
        scales = self.candidate.shape.enclosure.scales
        sizes = np.where(site.typical == 1, scales, np.maximum(scales, np.minimum(site.typical, 10 * scales)))
        box = quantities.box(site.values, np.full_like(site.values, trust), sizes)
        names = [item.symbol.name for item in quantities.items]
        return self.data | {
            "kind": "polynomial forecast",
            "envelope": quantities.data(box),
            "slopes": list(zip(names, site.values.mean(axis=0).tolist(), self._slopes, strict=True)),
            "stretch": ratio**-0.5
            * (0.5 if self.ratio < LARGE_ENOUGH**2 else 1.0),  # The search stopped early, so this set could still grow.
        }

    @cached_property
    def _slopes(self) -> list[float]:
        """The derivative of the search's merit in each quantity of the envelope."""
        enclosure = self.candidate.shape.enclosure
        return [
            float(np.nan_to_num(self.candidate.loss(enclosure.box + step, enclosure.ends) / step.sum()))
            if item.movable
            else 0.0
            for item, step in zip(self.family.quantities.items, np.diag(1e-3 * enclosure.scales), strict=True)
        ]


class _Polynomials(Family):
    """The search for polynomial certificates. Past its budget it only reuses old ones, and then it stops."""

    def __init__(self, optimiser: Optimiser, plan: Degrees) -> None:
        super().__init__(optimiser, plan.lifting.quantities)
        self.plan, self.lifting, self.budget = plan, plan.lifting, Budget(optimiser.clock, plan.most_work)
        self._latest: _PolynomialFit | None = None

    def cleared(self, deviations: Array) -> Array:
        """The states' part of the deviations at the ends of the disturbances, without the rows of zeros."""
        states = deviations[:, list(self.lifting.form.positions)]
        return states[np.abs(states).max(axis=1) > 1e-100]

    def _scales(self, site: Site, basis: Array) -> Array:
        """The scale of each quantity: the set's width for the equilibrium's coordinates, and else its own size."""
        sizes = np.abs(site.values).max(axis=0)
        scales = np.where((site.typical == 1) & (sizes > 1e-12) & (sizes < 1e-7), sizes, site.typical)
        for k, place in self.lifting.rests.items():
            scales[place] = np.linalg.norm(self.lifting.rows[k] @ basis)
        return scales

    def _limits(self, site: Site) -> Array:
        """The farthest that each facet may be, and then the margins of the curved limits at rest."""
        lifting = self.lifting
        stated = [*(facet.distance for facet in lifting.facets), *(limit.margin for limit in lifting.limits)]
        limits = np.append([np.inf] * 2 * len(lifting.bounded), site.least(stated))
        for wall, distance in lifting.caps:
            limits[wall] = np.minimum(limits[wall], site.least([distance])[0])
        return limits

    def alternation(self, site: Site, padding: Box) -> Alternation:
        def envelope(basis: Array) -> tuple[Box, Array]:
            scales = self._scales(site, basis)
            return self.quantities.box(site.core, padding, scales), scales

        return Alternation(self.plan, self.budget, envelope, self._limits(site) * (1 - 2e-4))

    def fit(self, site: Site, padding: Box, previous: _PolynomialFit | None) -> _PolynomialFit | None:
        if not self.budget.allows(1.5) and (self._latest or self.progress >= 3):
            return None
        linear = self._linearised(site)
        if linear is None:
            return None
        search, groups = self.alternation(site, padding), list(self._groups(site))
        cleared, nearby = np.vstack([self.cleared(site.deviations), *groups]), previous or self._latest
        start = None
        if nearby:
            shape = nearby.candidate.shape
            start = search.moved(nearby.candidate, Aim(groups, shape.outline @ shape.basis.T))
        history = []
        with suppress(np.linalg.LinAlgError):  # The set became too thin for floating point.
            start = start or search.first(*linear, groups, cleared)
            history = search.improved(start, cleared) if start else []
        for candidate in reversed(history):
            if fit := self.proved(site, candidate):
                self._latest = fit
                return fit
        cause = f"no V of degree {self.plan.degree} was proved to decrease at any operating point tried"
        cause += f": {search.failure}" if search.failure else ""
        self.fail(3, cause, self.quantities.advice("try --method local with --horizon auto"))
        return None

    def _linearised(self, site: Site) -> tuple[Array, Array] | None:
        """The linearisation at an operating point. None if it is not stable there, or the point breaks a limit."""
        lifting = self.lifting
        if not (self._limits(site) > 0).all():
            self.fail(1, *OUTSIDE)
            return None
        if lifting.model.region:
            distances = site.least(facet.distance for facet in lifting.facets)
            lifting.require_defined(
                site.values, reaches_of(lifting.facets, distances, lifting.rows[:, : lifting.states])
            )
        with suppress(np.linalg.LinAlgError):
            matrix, response = lifting.linearised(site.values.mean(axis=0))
            poles = np.linalg.eigvals(matrix)
            if poles.real.max() < -1e-7 * np.abs(poles).max():
                return matrix, response
        self.fail(2, *UNSTABLE)
        return None

    def _groups(self, site: Site) -> Iterator[Array]:
        """The states at the ends of the disturbances, over the params' ranges. With a horizon, none count."""
        if self.optimiser.options.horizon != 0:
            return
        names = [name for name, outcome in site.point.outcomes.items() if outcome in site.outcomes]
        tables = [site.deviations]
        for sample in self._samples:
            outcomes = self.optimiser.between(sample, site.point, 1.0).outcomes
            found = [outcomes[name].deviation for name in names if name in outcomes]
            if found and all(deviation is not None and np.isfinite(deviation).all() for deviation in found):
                tables.append(np.array(found))
        yield from (group for group in map(self.cleared, tables) if len(group))

    @cached_property
    def _samples(self) -> list[Point]:
        """Operating points over the ranges of the params that the disturbances read."""
        model = self.lifting.model
        stages = [stage for event in model.disturbances for stage in event.stages]
        read = [change.value for stage in stages for change in stage.assignments]
        read += [stage.duration for stage in stages if stage.duration is not None]
        names = {ref.target for expr in read for ref in references(model.inline(expr))}
        spans = [(item, declared_range(model, item)) for item in model.of_kind("param") if item.name in names]
        ranged = [(item, span) for item, span in spans if span is not None]
        if not ranged:
            return []
        points, sizes = [], [span.shape[1] for _, span in ranged]
        shares = scipy.stats.qmc.Halton(sum(sizes), scramble=False).random(_SAMPLES + 1)[1:]
        shares[:, 0] = (np.argsort(np.argsort(shares[:, 0])) + 0.5) / _SAMPLES
        for row in shares:
            parts = zip(ranged, np.split(row, np.cumsum(sizes)[:-1]), strict=True)
            values = {item: span[0] + share * (span[1] - span[0]) for (item, span), share in parts}
            params = {
                item.name: (value if item.domain.indexed else value[0]).tolist() for item, value in values.items()
            }
            points.append(self.optimiser.nearest_to_guess(**params))
        return points

    def proved(self, site: Site, candidate: Candidate) -> _PolynomialFit | None:
        """The candidate as a certificate, if the checker accepts it."""
        plan, shape = self.plan, candidate.shape
        floor = Floor(plan, shape.value)
        answer = floor.program.solve(self.budget)
        if answer is None:
            return None
        data = shape.enclosure.data | {
            "degree": plan.degree,
            "convex": plan.convex,
            "V": plan.space.terms(shape.value),
            "level": 1.0,
            "floor": short(floor.sizes.at(answer.unknowns)),
            "proofs": candidate.conditions.proofs(candidate.answer) | {"floor": floor.proof(answer.unknowns)},
        }
        try:
            polynomial.check(self.lifting.model, data, shift_records(self.lifting.system))
        except ProofError as error:
            self.fail(4, f"the checker rejects every V that was found: {error.cause}", "try another --degree")
            return None
        return _PolynomialFit(self, site, candidate, data)
