"""SCO1: a quadratic V = e'Pe for a Lur'e system, from sectors and one linear matrix inequality.

Choose it for systems of up to about 30 states whose nonlinear terms each depend on one combination of the states.
The polytope keeps each such argument within a radius of its value at rest. A larger radius gives a larger set but a
wider sector; the radii are chosen by a sequence of semidefinite programs in which the sectors are linearised.
Source: Li and Turitsyn, section "Lur'e-type Systems", with the corrections in docs/method.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
import sympy

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.clock import WorkClock, seconds_for
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.rounding import decimal
from dae2sco.certificates.sector.lmi import Lmi, Loop, Shape, best_shape, unscaled
from dae2sco.certificates.sector.lure_system import Layout, LureSystem
from dae2sco.certificates.tuning.designs import OUTSIDE, UNSTABLE, Family
from dae2sco.certificates.tuning.envelope import OUTWARD, Box, Site
from dae2sco.certificates.tuning.polytope import reaches_of
from dae2sco.certificates.tuning.tuner import tune
from dae2sco.dynamics.system import System
from dae2sco.language.text import counted
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.regions.popov import PopovRegion
from dae2sco.runtime.regions.region import Frame

# The polytope shrinks by these factors in turn, until the LMI is feasible.
_SHRINKING = (1.0, 0.995, 0.97, 0.85, *[0.6] * 6, *[0.2] * 8)
_PER_PROGRAM = 0.025  # estimated seconds to build one SDP
# If V at the end of each disturbance is below this fraction of the level, the set is large enough.
_LARGE_ENOUGH = 0.01
_MOST_STEPS = 30
_FEW_STEPS = 2  # Under an automatic horizon the set's size hardly matters, so this many steps are enough.


def applies(system: System, options: Options) -> str:
    """Describes the model's Lur'e form, or raises `UncertifiedError` if it has none."""
    states, channels = LureSystem(system).columns.shape
    return f"Lur'e form with {counted(states, 'state')} and {counted(channels, 'channel')}"


def search(optimiser: Optimiser) -> Certificate:
    """The quadratic certificate with the least cost."""
    return tune(optimiser, "lure", Quadratics(optimiser, LureSystem(optimiser.system)))


@dataclass(frozen=True, eq=False)
class LureProgram:
    """The SDPs at one operating point. They differ in the radii: how far the polytope lets each argument leave rest."""

    plant: LureSystem
    site: Site
    padding: Box
    loop: Loop
    distances: Array  # from the equilibrium to each facet that the model states
    reaches: Box  # how far the model's `region` lets each argument fall and rise; infinite if it sets no bound
    clock: WorkClock

    @cached_property
    def tuned(self) -> list[int]:
        """The arguments of nonlinearities whose range the search chooses, since the model's `region` leaves it open."""
        return np.flatnonzero(np.isinf(self.reaches).any(axis=0)).tolist()

    def lmi(self, radii: Array, site: Site | None = None) -> tuple[Layout, Lmi] | None:
        """The polytope with these radii, and the conditions on V in it. None if a nonlinearity is undefined there."""
        plant, loop = self.plant, self.loop
        if (layout := plant.layout(site or self.site, self.padding, radii, self.reaches, self.distances)) is None:
            return None
        cleared, reaches = (
            self.site.deviations[:, plant.positions],
            np.where(np.isinf(self.reaches), radii, self.reaches),
        )
        normals, directions = loop.covectors(plant.normals), plant.directions
        steps = np.append(OUTWARD * reaches, self.distances * plant.units)
        if not len(steps):  # With no facet, V decreases everywhere, and any box serves to fix its scale.
            normals, directions, steps = (
                np.eye(len(loop.matrix)),
                np.arange(len(loop.matrix)),
                np.ones(len(loop.matrix)),
            )
        columns = [np.empty((len(cleared) + len(steps), 0))]
        for item in plant.integrals:
            along = np.append(cleared @ plant.bounded_rows[item.bounded], steps * (directions == item.bounded))
            columns.append(item.terms(along, layout.centre, layout.sectors[item.number], reaches[:, item.bounded]))
        terms, lengths = np.hstack(columns) * loop.term_units, np.linalg.norm(normals, axis=1)
        facets = normals / lengths[:, None], directions, steps / lengths[directions]
        lmi = Lmi(loop, layout.sectors, cleared @ loop.basis.T, *facets, terms)
        return (layout, lmi) if np.isfinite(terms).all() else None

    def solved(self, radii: Array, slopes: Sequence[Array] = (), trust: float = 0.0) -> "LureFit | None":
        """The best V for these radii. With `slopes`, it is a proposal in which they may change: see `best_shape`."""
        self.clock.spend(_PER_PROGRAM + seconds_for(sum(self.loop.columns.shape)))
        found = self.lmi(radii)
        shape = found and best_shape(found[1], slopes, trust)
        return LureFit(self, radii, *found, shape, shape) if found and shape else None

    def stepped(self, proposal: "LureFit") -> "LureFit | None":
        """Solves at the radii that a proposal chose, or at slightly smaller ones if that is infeasible."""
        growth = np.ones(len(proposal.radii))
        growth[self.tuned] = np.sqrt(1 + proposal.shape.step)
        for retreat in (0.0, abs(np.log(growth)).max(initial=0.0) / 4):
            if fit := self.solved(proposal.radii * growth * np.exp(-retreat)):
                return replace(fit, priced=proposal.shape)
        return None


@dataclass(frozen=True, eq=False)
class LureFit:
    """A V for given radii. `priced` is a solution in which the radii could move, which gives sensitivities."""

    program: LureProgram
    radii: Array
    layout: Layout
    lmi: Lmi
    shape: Shape
    priced: Shape

    @cached_property
    def ratio(self) -> float:
        """The largest V at the end of a disturbance, over the least V on a facet."""
        shape, normals, count = self.shape, self.lmi.normals, len(self.lmi.targets)
        curvatures = 1 / (normals * np.linalg.solve(shape.quadratic, normals.T).T).sum(axis=1)
        values = self.lmi.values(shape.quadratic, shape.weights, curvatures)
        return float(values[:count].max() / values[count:].min()) if len(self.program.plant.normals) else 0.0

    def piece(self) -> dict[str, Any]:
        plant = self.program.plant
        return plant.piece(plant.stretched(self.layout, np.isinf(self.program.reaches)), *self.matrices)

    def widened(self, padding: Box, most: float) -> "LureFit | None":
        program = replace(self.program, padding=padding)
        proposal = program.solved(self.radii, self.radius_slopes, 0.2)
        fit = proposal and proposal.ratio <= most and program.stepped(proposal)
        for factor in (0.8, 0.55, 0.3):
            if not fit and program.tuned and self.ratio <= most * factor**2:
                fit = program.solved(factor * self.radii)
        return fit if fit and fit.ratio <= most else None

    def forecast(self, trust: float, ratio: float) -> dict[str, Any]:
        """Predicts the set at nearby operating points: V stays the same, and the level changes to first order."""
        program, plant, centre = self.program, self.program.plant, self.layout.centre
        frozen = plant.piece(self.layout, *self.matrices)
        for entry, value in zip(frozen["envelope"], centre, strict=True):
            entry["quantity"] = ["table", [float(value)]]
        ends = OUTWARD * np.where(np.isinf(program.reaches), self.radii, program.reaches)
        for k, (number, rest) in enumerate(zip(plant.bounded, plant.rests, strict=True)):
            frozen["arguments"][number]["range"] = (centre[rest] + ends[:, k]).tolist()
        box = plant.quantities.box(program.site.values, np.full_like(program.padding, trust), self.layout.scales)
        trend = decimal(ratio, 9) * sympy.exp(-plant.quantities.change(self._quantity_slopes, centre))
        return frozen | {"kind": "lure forecast", "moving": plant.quantities.data(box), "trend": encode(trend)}

    def _derivative(self, moved: Callable[[float], tuple[Layout, Lmi] | None], size: float) -> Array:
        """The derivative of `Lmi.rows` as `moved` changes the polytope, by a one-sided difference."""
        solution = self.shape.quadratic, self.shape.weights, self.shape.curvatures
        here = self.lmi.rows(*solution)
        for step in (size, -size):
            if other := moved(step):
                return (other[1].rows(*solution) - here) / step
        return 0 * here

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        return unscaled(self.program.loop, self.layout.sectors, self.shape)

    @cached_property
    def _quantity_slopes(self) -> Array:
        """The derivative of log(V / level), for the best V, in each quantity of the envelope."""
        program, site, scales = self.program, self.program.site, self.layout.scales

        def moved(unit: Array, step: float) -> tuple[Layout, Lmi] | None:
            shifted = replace(site, values=site.values + step * unit, core=site.core + step * unit)
            return program.lmi(self.radii, shifted)

        slopes = [
            self.priced.prices @ self._derivative(partial(moved, unit), 0.01 * scale) if item.movable else 0.0
            for item, unit, scale in zip(program.plant.quantities.items, np.eye(len(scales)), scales, strict=True)
        ]
        return np.array(slopes) / self.priced.merit

    @cached_property
    def radius_slopes(self) -> list[Array]:
        """The derivative of `Lmi.rows` with respect to the relative change of each squared radius."""

        def grown(unit: Array, step: float) -> tuple[Layout, Lmi] | None:
            return self.program.lmi(self.radii * np.sqrt(1 + step * unit))

        return [self._derivative(partial(grown, unit), -0.01) for unit in np.eye(len(self.radii))[self.program.tuned]]


class _LureForecast(PopovRegion, kind="lure forecast"):
    """The set that `LureFit.forecast` predicts, for operating points in the box `moving`. It proves nothing."""

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.levels *= frame.evaluate(data["trend"], frame.rest)
        self.facets, self.envelope, self.envelope_labels = ca.SX(0, 1), ca.SX(0, 1), []
        for entry in data["moving"]:
            self.confined(entry)


class Quadratics(Family):
    """The certificates of `lure`, or of `popov` if the plant has integrals."""

    def __init__(self, optimiser: Optimiser, plant: LureSystem) -> None:
        super().__init__(optimiser, plant.quantities)
        self.plant, self._steps = plant, _FEW_STEPS if optimiser.options.horizon == "auto" else _MOST_STEPS

    def fit(self, site: Site, padding: Box, previous: LureFit | None) -> LureFit | None:
        prepared = self._prepared(site, padding, previous)
        if prepared is None:
            return None
        program, radii = prepared
        for factor in _SHRINKING if len(program.tuned) else (1.0,):
            radii = radii * factor
            if previous is None and 0.8 < factor < 1:
                continue
            if fit := program.solved(radii):
                return self._reshaped(fit, 0.2 if previous else 1.0)
        hint = self.quantities.advice("try --method auto")
        hint = "make the region smaller, or leave it out so that it is tuned" if self.plant.model.region else hint
        self.fail(3, "the sector LMI is infeasible at every operating point tried", hint)
        return None

    def _prepared(self, site: Site, padding: Box, previous: LureFit | None) -> tuple[LureProgram, Array] | None:
        """Sets up the SDPs at one operating point, and chooses the radii to start from."""
        plant = self.plant
        distances = site.least(facet.distance for facet in plant.facets)
        if not (distances > 0).all():
            self.fail(1, *OUTSIDE)
            return None
        integrated = [integral.number for integral in plant.integrals]
        if (loop := Loop.scaled(plant.matrix, plant.columns, plant.rows, plant.slopes(site), integrated)) is None:
            self.fail(2, *UNSTABLE)
            return None
        if previous:
            radii = previous.radii
        else:
            radii = np.linalg.norm(loop.covectors(plant.bounded_rows), axis=1)
            radii *= 0.5 * np.min(np.maximum(abs(site.values[0, plant.rests]), 1.0) / radii, initial=np.inf)
        reaches = reaches_of(plant.facets, distances, plant.bounded_rows)
        return LureProgram(plant, site, padding, loop, distances, reaches, self.clock), radii

    def _reshaped(self, fit: LureFit, trust: float) -> LureFit:
        """Improves the polytope's radii by a trust-region method on the relative change of their squares."""
        program = fit.program
        for _ in range(self._steps if len(program.tuned) else 0):
            if trust < 5e-4 or fit.shape.merit < _LARGE_ENOUGH or self.clock.left() <= 0:
                break
            proposal = program.solved(fit.radii, fit.radius_slopes, trust)
            promised = fit.shape.merit - proposal.shape.merit if proposal else np.inf
            better = None
            if proposal:
                if promised < 5e-4 * fit.shape.merit:
                    return replace(fit, priced=proposal.shape)
                stepped = program.stepped(proposal)
                better = stepped if stepped and stepped.shape.merit < fit.shape.merit else None
            kept = fit.shape.merit - better.shape.merit if better else 0.0
            if proposal and not better:
                trust = min(trust, 2 * abs(proposal.shape.step).max())  # so that the same step is not tried again
            trust = min(2 * trust, 3.0) if kept > 0.7 * promised else trust / (2 if better else 4)
            fit = better or fit
        return fit
