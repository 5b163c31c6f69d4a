"""Tests a user's Lyapunov function at sample points, and words each failure with a point in the user's names."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from dae2sco.certificates.optimiser import Outcome
from dae2sco.certificates.sublevel.deviations import Deviations, Sampled, rays
from dae2sco.certificates.tuning.envelope import Site
from dae2sco.errors import UncertifiedError
from dae2sco.language.model import Model
from dae2sco.language.scalars import spelled
from dae2sco.proof.algebra import Form
from dae2sco.proof.given import GivenFunction
from dae2sco.runtime.model.numeric import Array

Verdicts = Any  # an array of truth values

_NOISE = 1e-11  # A sum is taken as zero below this fraction of the sizes of its terms.
_SHIFT_HINT = "write it in deviations, such as x - steady(x)"


def refusal(model: Model, cause: str, hint: str) -> UncertifiedError:
    """An error that points at the `lyapunov` line."""
    return UncertifiedError(cause, model.lyapunov.location if model.lyapunov else None, hint)


class Counterexamples:
    """The tests under one set of inputs. Deviations and quantities lie along the last axes of arrays that broadcast."""

    def __init__(self, view: Deviations, candidate: GivenFunction) -> None:
        self.view, self.candidate = view, candidate

    @cached_property
    def values(self) -> Sampled:
        """Evaluates V."""
        return self.view.sampled([self.candidate.value])

    @cached_property
    def _decay_terms(self) -> Sampled:
        return self.view.sampled([Form({monomial: number}) for monomial, number in self.candidate.decay.terms.items()])

    @cached_property
    def _curvatures(self) -> Sampled:
        return self.view.sampled(self.candidate.hessian(self.candidate.value, range(self.view.size)))

    def hessians(self, deviations: Array, points: Array) -> Array:
        entries = self._curvatures(deviations, points)
        return entries.reshape(*entries.shape[:-1], self.view.size, self.view.size)

    def convex(self, deviations: Array, points: Array) -> Verdicts:
        """Whether the Hessian of V is positive definite at each point, by the signs of its pivots."""
        matrix = self.hessians(deviations, points)
        good = np.isfinite(matrix).all(axis=(-1, -2))
        with np.errstate(all="ignore"):
            while matrix.shape[-1]:
                good &= matrix[..., 0, 0] > 0
                matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]
        return good

    def _falls(self, deviations: Array, points: Array) -> Verdicts:
        terms = self._decay_terms(deviations, points)
        with np.errstate(all="ignore"):
            return terms.sum(axis=-1) >= -_NOISE * abs(terms).sum(axis=-1)

    def sound(self, deviations: Array, points: Array) -> Verdicts:
        """Whether, at each point, V is convex, V' ≤ 0, and no divisor in the equations has changed its sign."""
        signs = self.view.pivots(deviations, points) * self.view.pivots(np.zeros(self.view.size), points)
        return self.convex(deviations, points) & self._falls(deviations, points) & (signs > 0).all(axis=-1)

    def _place(self, outcome: Outcome, deviation: Array) -> str:
        form = self.view.form
        states = [form.lifted(state) for state in form.states]
        return ", ".join(
            f"{spelled(form.model, state)} = {outcome.value(state) + change:.7g}"
            for state, change in zip(states, deviation, strict=True)
        )

    def off_centre(self, outcomes: Sequence[Outcome]) -> UncertifiedError:
        """The error for a V whose value and gradient are not shown to be zero at the equilibrium."""
        view, model = self.view, self.view.model
        for outcome in outcomes:
            height, *slopes = (outcome.value(view.expression(form, {})) for form in self.candidate.tangent)
            rest = self._place(outcome, np.zeros(view.size))
            if not abs(height) <= 1e-9:
                return refusal(
                    model, f"the lyapunov function is not zero at rest: V = {height:.4g} at {rest}", _SHIFT_HINT
                )
            for step in np.geomspace(0.1, 1e-6, 6) if max(map(abs, slopes)) > 1e-7 else ():
                deviation = -step * np.array(slopes) / np.linalg.norm(slopes)
                moved = dict(zip(view.motion.deviations, map(sympy.Rational, deviation), strict=True))
                if (value := outcome.value(view.expression(self.candidate.written, moved))) < 0:
                    cause = f"the lyapunov function is negative: V = {value:.4g} at {self._place(outcome, deviation)}"
                    return refusal(model, cause, f"its gradient must be zero at rest, which is {rest}")
        cause = "the lyapunov function and its gradient could not be shown to be exactly zero at every equilibrium"
        return refusal(model, cause, _SHIFT_HINT)

    def require_minimum(self, site: Site, cleared: Array) -> None:
        """Refuses a V whose Hessian at rest is not positive definite."""
        size, here = self.view.size, site.values[0]
        if self.convex(np.zeros(size), here):
            return
        shares = np.geomspace(0.1, 1e-4, 4)[:, None, None]
        probes = (shares * rays(size, 64) * np.where(cleared.any(axis=0), abs(cleared).max(axis=0), 1)).reshape(
            -1, size
        )
        values = self.values(probes, here)[:, 0]
        if (values <= 0).any():
            k = int(np.nanargmin(values))
            word = "negative" if values[k] < 0 else "not positive"
            cause = (
                f"the lyapunov function is {word}: V = {values[k]:.4g} at {self._place(site.outcomes[0], probes[k])}"
            )
            raise refusal(self.view.model, cause, "it must grow away from rest, in every state")
        rest = self._place(site.outcomes[0], np.zeros(size))
        cause = f"the lyapunov function is not strictly convex at rest, {rest}: its Hessian is singular or undefined"
        raise refusal(self.view.model, cause, "add a quadratic term in every state")

    def require_sound(self, site: Site, ends: Array, points: Array) -> None:
        """Refuses a V that fails just beside the equilibrium, toward any of `ends` and at any of `points`."""
        here, outcome = site.values[0], site.outcomes[0]
        near = 1e-4 * ends
        if not self.sound(near, here).all():
            shares = (share for share in (1e-2, 1e-3) if not self.sound(share * ends, here).all())
            self._refuse(
                outcome,
                next(shares, 1e-4) * ends,
                here,
                "",
                "change the function: it fails right beside the equilibrium, so a smaller region cannot help",
            )
        if not self.sound(near[:, None], points).all():
            k = int(np.argmin(self.sound(near[:, None], points).all(axis=0)))
            named = zip(self.view.quantities.items, points[k], strict=True)
            when = ", ".join(f"{item.label} = {value:.6g}" for item, value in named)
            self._refuse(
                None,
                10 * near if not self.sound(10 * near, points[k]).all() else near,
                points[k],
                f" when at rest {when}",
                "narrow the params' ranges, or let V depend on them",
            )

    def require_region(self, site: Site, ends: Array) -> None:
        """Refuses a V that fails on the way from rest to any of these points on the `region`'s boundary."""
        here, outcome = site.values[0], site.outcomes[0]
        inner = (np.linspace(0, 0.999, 41)[1:, None, None] * ends).reshape(-1, self.view.size)
        if not self.sound(inner, here).all():
            self._refuse(
                outcome, inner, here, ", in the region", "shrink the region, or leave it out so that it is tuned"
            )

    def _refuse(self, outcome: Outcome | None, probes: Array, point: Array, where: str, hint: str) -> None:
        """Raises the error for the worst of the `probes`, shown as a deviation if there is no `outcome`."""
        convex, falls = self.convex(probes, point), self._falls(probes, point)
        if not convex.all():
            least = np.linalg.eigvalsh(np.nan_to_num(self.hessians(probes, point), posinf=0, neginf=0))[:, 0]
            k = int(np.argmin(least))
            fault = f"is not convex: its Hessian has the eigenvalue {least[k]:.4g}"
        elif not falls.all():
            growth = -self._decay_terms(probes, point).sum(axis=-1)
            k = int(np.argmax(growth))
            fault = f"is increasing: V' = {growth[k]:.4g}" if np.isfinite(growth[k]) else "has no derivative in time"
        else:
            k, fault = int(np.argmin(self.sound(probes, point))), "meets a singular equation on the way to the point"
        if outcome is None:
            names = (spelled(self.view.model, self.view.form.lifted(state)) for state in self.view.form.states)
            place = ", ".join(f"{x} = steady({x}) {e:+.4g}" for x, e in zip(names, probes[k], strict=True))
        else:
            place = self._place(outcome, probes[k])
        raise refusal(self.view.model, f"the lyapunov function {fault} at {place}{where}", hint)
