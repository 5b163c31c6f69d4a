"""s-SCO with the user's own convex V, once it is proved.

V is sampled along rays from the equilibrium, for the highest level below which it is convex and does not grow. The
polytope is a box about that set, cut by the model's `region`. A V that fails is refused with a point that shows it.
Source: Li and Turitsyn, Definition 1 and s-SCO, with the corrections in docs/method.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import sympy

from dae2sco.certificates.bracket import narrowed
from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser, Outcome
from dae2sco.certificates.rounding import short
from dae2sco.certificates.structural.energy import energy_piece
from dae2sco.certificates.sublevel.counterexamples import Counterexamples, refusal
from dae2sco.certificates.sublevel.deviations import Deviations, Inputs, Sampled, corners, final_inputs, ordinary, rays
from dae2sco.certificates.sublevel.level_search import Drafter, LevelSearch, Piece
from dae2sco.certificates.tuning.envelope import Box, Quantities, Site
from dae2sco.certificates.tuning.tuner import tune
from dae2sco.dynamics.explicit import Explicit
from dae2sco.dynamics.system import System
from dae2sco.errors import InputError, Location, ProofError, UncertifiedError
from dae2sco.language.expressions import Expr, references
from dae2sco.language.model import Model
from dae2sco.language.scalars import scalars
from dae2sco.language.text import counted
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.proof.given import GivenFunction, strongest_claim
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.regions.given import farthest_below

MOST_STATES = 5
MOST_QUANTITIES = 10
_STEPS = np.geomspace(1e-4, 1, 48)


def applies(system: System, options: Options) -> str:
    """Describes the model as an ODE. To ask for this method without giving a function is an `InputError`."""
    if system.model.lyapunov is None:
        cause, hint = "the method given needs a Lyapunov function", "add  certificate { lyapunov = EXPR }"
        if options.method == "given":
            raise InputError(cause, Location(system.model.sources.filename), hint)
        raise UncertifiedError("the model gives no Lyapunov function", hint=hint)
    size = len(ordinary(system, "given", MOST_STATES).states)
    return f"the model's own function, for an ODE with {counted(size, 'state')}"


def search(optimiser: Optimiser) -> Certificate:
    """The polytope, level and envelope with the least cost."""
    system, model = optimiser.system, optimiser.system.model
    form, quantities = ordinary(system, "given", MOST_STATES), Quantities(model)
    inputs, points = final_inputs(model), (optimiser.nearest_to_guess(), optimiser.plain())
    regimes: dict[Inputs, Drafter] = {}
    inputs = {name: inputs[name] for names in optimiser.regimes for name in names}
    for name, values in inputs.items():
        if values not in regimes:
            outcomes = [p.outcomes[name] for p in points if p.outcomes and p.outcomes[name].rest is not None]
            try:
                regimes[values] = _centred(system, form, values, quantities, outcomes).draft
            except UncertifiedError as error:
                if name != UNDISTURBED or not model.disturbances:
                    raise
                regimes[values] = partial(_refuse, error)
    if len(quantities.items) > MOST_QUANTITIES:
        cause = f"the proof would range over {len(quantities.items)} quantities (the limit is {MOST_QUANTITIES})"
        raise refusal(model, cause, "declare params that need not change as consts")

    def unproved(cause: str) -> UncertifiedError:
        hint = "narrow the params' ranges; V needs a regular Hessian, and V' one in the states that V' = 0 sets to rest"
        return refusal(model, f"the lyapunov function could not be proved: {cause}", hint)

    drafters = {name: regimes[values] for name, values in inputs.items()}
    return tune(optimiser, "given", LevelSearch(optimiser, quantities, drafters, unproved, partial(_fallback, model)))


def _refuse(error: UncertifiedError, *_: object) -> NoReturn:
    raise error


def _fallback(model: Model) -> Piece:
    """A certificate for the undisturbed operating point, where the user's V holds only after the permanent changes."""
    try:
        return energy_piece(model)
    except UncertifiedError:
        return {"kind": "local"}


def _centred(
    system: System, form: Explicit, inputs: Inputs, quantities: Quantities, outcomes: list[Outcome]
) -> "_GivenRegime":
    """Reads the model so that V is exactly zero at rest: by the steady-state equations, or by an exact equilibrium."""
    first = None
    centres: list[list[Expr]] = [[], *(_centres(form, outcomes[0]) if outcomes else ())]
    for centre in centres:
        try:
            view = Deviations(system, form, inputs, quantities, centre)
            candidate = GivenFunction(view.motion)
        except ZeroDivisionError as error:
            raise refusal(system.model, "the lyapunov function is not smooth at the equilibrium", "") from error
        except UncertifiedError:
            if not centre:
                raise
            continue
        if candidate.is_centred:
            return _GivenRegime(view, candidate)
        first = first or Counterexamples(view, candidate)
    raise (
        first.off_centre(outcomes)
        if first
        else ProofError("no equilibrium was found at which to test the lyapunov function")
    )


def _centres(form: Explicit, outcome: Outcome) -> Iterator[list[Expr]]:
    """Guesses exact values for the equilibrium: simple fractions, multiples of pi, or the params and decisions in V."""
    model = form.model
    rests = [outcome.value(form.lifted(state)) for state in form.states]
    written = scalars(model, model.lyapunov.expression, 1)[0] if model.lyapunov else sympy.S.Zero
    names = [ref for ref in references(written) if model.declarations[ref.target].kind in ("param", "decision")]

    def exact(rest: float, options: list[Expr]) -> Expr:
        fractions = [
            unit * sympy.Rational(Fraction(rest / float(unit)).limit_denominator(most))
            for unit, most in ((1, 1000), (sympy.pi, 12), (1, 10**6))
        ]
        close = (x for x in (*options, *fractions) if math.isclose(outcome.value(x), rest, rel_tol=1e-7, abs_tol=1e-8))
        return next(close, fractions[-1])

    yield [exact(rest, []) for rest in rests]
    if names:
        yield [exact(rest, names) for rest in rests]


class _GivenRegime:
    def __init__(self, view: Deviations, candidate: GivenFunction) -> None:
        self.view, self.candidate, self.faults = view, candidate, Counterexamples(view, candidate)
        self.rays = rays(view.size, 180 if view.size < 3 else 400)
        view.confine([candidate.value])

    @cached_property
    def slopes(self) -> Sampled:
        return self.view.sampled(self.candidate.gradient(self.candidate.value))

    def draft(self, site: Site, points: Array, previous: object) -> "_Sublevel":
        faults, here = self.faults, site.values[0]
        cleared = self.view.cleared(site)
        faults.require_minimum(site, cleared)
        values, vectors = np.linalg.eigh(faults.hessians(np.zeros(self.view.size), here))
        root = vectors * np.sqrt(values)
        reach = self.view.useful_radius(root.T, cleared)
        draft = _Sublevel(self, reach * self.rays @ np.linalg.inv(root))
        if not (self.view.distances(here[None]) > 0).all():
            raise UncertifiedError(
                "the equilibrium lies outside the region at every operating point tried",
                self.view.model.region[0].location,
                "move the guesses inside",
            )
        faults.require_sound(site, draft.rays * np.minimum(draft.limits(here[None]), 1)[:, None], points)
        if len(self.view.rows):
            # An unbounded region is tested only on the way to each of its facets, since the search chooses the other
            # facets.
            toward = np.linalg.solve(root @ root.T, self.view.rows.T).T
            bounded = np.isfinite(draft.limits(here[None])).all()
            probes = _Sublevel(self, np.vstack([toward, draft.rays]) if bounded else toward)
            faults.require_region(site, probes.rays * probes.limits(here[None])[:, None])
        return draft


@dataclass(frozen=True, eq=False)
class _Sublevel:
    """V, with the `rays` along which it is sampled."""

    regime: _GivenRegime
    rays: Array

    def highest(self, site: Site) -> float:
        """The largest V at the end of a disturbance. A fall of V on the way, as in a pole slip, counts as a rise."""
        cleared = site.deviations[:, self.regime.view.form.positions]
        values = self.regime.faults.values(np.linspace(0, 1, 17)[:, None, None] * cleared, site.values[0])[..., 0]
        return float(np.nan_to_num(abs(np.diff(values, axis=0)).sum(axis=0), nan=1e100).max())

    def limits(self, points: Array) -> Array:
        """The fraction of each ray that lies in the model's `region`."""
        speeds = self.rays @ self.regime.view.rows.T
        with np.errstate(divide="ignore"):
            return (self.regime.view.distances(points) / np.where(speeds > 0, speeds, 0.0)).min(axis=1, initial=np.inf)

    def level(self, points: Array) -> float:
        faults = self.regime.faults
        if not (self.regime.view.distances(points) > 0).all():
            return 0.0
        ends = (self.rays * np.minimum(self.limits(points), 1)[:, None])[:, None]
        sound = np.logical_and.accumulate(faults.sound(_STEPS[:, None, None, None] * ends, points))
        count = sound.sum(axis=0)
        if not count.all():
            return 0.0
        low, high = _STEPS[count - 1], _STEPS[np.minimum(count, len(_STEPS) - 1)]
        low, _ = narrowed(lambda shares: faults.sound(shares[..., None] * ends, points), low, high, steps=14)
        return float(faults.values(low[..., None] * ends, points)[..., 0].min())

    def _bounds(self, points: Array, level: float) -> Array:
        """The smallest box that holds the set V ≤ level, for all of these values of the quantities."""
        regime, size = self.regime, self.regime.view.size

        def reach(direction: Array, point: Array) -> Array:
            def jet(e: Array) -> list[Array]:
                return [regime.faults.values(e, point), regime.slopes(e, point), regime.faults.hessians(e, point)]

            return farthest_below(jet, direction, level, lambda e: bool(regime.faults.convex(e, point)))

        found = np.array([reach(side * unit, point) for point in points for unit in np.eye(size) for side in (-1, 1)])
        return np.array([found.min(axis=0), found.max(axis=0)])

    def _padded(self, bounds: Array, points: Array) -> Array:
        """The box with each side moved out where V stays convex, which makes the level easier to prove."""
        for side, k in np.ndindex(bounds.shape):
            wider = bounds.copy()
            wider[side, k] *= 1.5
            probes = (np.linspace(0.5, 1.1, 7)[:, None, None] * corners(wider)).reshape(-1, bounds.shape[1])
            if self.regime.faults.convex(probes[:, None], points).all():
                bounds = wider
        return bounds

    def piece(self, envelope: Box, level: float, sampled: float) -> Piece:
        view, points = self.regime.view, corners(envelope)
        outer = min((level + sampled) / 2, 2 * level)
        distances = self.regime.view.distances(points) * (1 - (1 - outer / sampled) / 8)
        bounds = self._padded(self._bounds(points, outer), points)
        cutting = [k for k, row in enumerate(view.rows) if (bounds * row).max(axis=0).sum() > distances[k]]
        facets = []
        for k in cutting:
            row, axes = view.rows[k], np.flatnonzero(view.rows[k])
            if len(axes) == 1:
                bounds[int(row[axes[0]] > 0), axes[0]] = distances[k] / row[axes[0]]
            else:
                facets.append({"row": short(row, 8), "distance": short(distances[k], 8)})
        return view.data | {
            "kind": "given",
            "envelope": view.quantities.data(envelope),
            "V": encode(view.expression(self.regime.candidate.value)),
            "bounds": short(bounds.T, 8),
            "facets": facets,
            "level": level,
            "claim": "bounded",
        }

    def proved(self, piece: Piece) -> Piece:
        return piece | {"claim": strongest_claim(self.regime.candidate, piece)}
