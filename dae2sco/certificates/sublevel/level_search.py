"""The search of `ball` and `given`: it estimates the highest level by sampling, and lowers that until it is proved."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import sympy

from dae2sco.certificates.bracket import narrowed
from dae2sco.certificates.optimiser import Optimiser, Outcome
from dae2sco.certificates.rounding import decimal, short
from dae2sco.certificates.sublevel.deviations import corners
from dae2sco.certificates.tuning.designs import Family
from dae2sco.certificates.tuning.envelope import Box, Quantities, Site
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.trees import encode
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED

Piece = dict[str, Any]

_PER_CHECK = 0.1  # estimated seconds for one run of the checker
# the fractions of the sampled level that are tried in turn
_SHARES = (0.99, 0.96, 0.9, 0.78, 0.6, 0.35, 0.12, 0.02, 1e-3, 1e-5)
# A level that is proved only past this entry of `_SHARES` is an exception, so the next fit does not start from it.
_LAST_USUAL_STEP = 4


class Draft(Protocol):
    """A Lyapunov function that has no level yet. `points` are values of the envelope's quantities, its centre first."""

    def highest(self, site: Site) -> float:
        """The largest V among the states at the ends of the disturbances."""

    def level(self, points: Array) -> float:
        """The largest level below which V passes the tests at every sample; zero if there is none."""

    def piece(self, envelope: Box, level: float, sampled: float) -> Piece:
        """The certificate's data for a `level`, which is somewhat below the `sampled` one."""

    def proved(self, piece: Piece) -> Piece:
        """Passes the certificate's data through the checker, and returns it. Raises `ProofError` if it fails."""


# Proposes a V for an operating point, given the last proposal if there is one. Raises `UncertifiedError` if it cannot.
Drafter = Callable[[Site, Array, Any], Draft]


@dataclass(frozen=True, eq=False)
class _LevelFit:
    """A V whose level is the fraction `share` of the `sampled` one. Until `proved`, it only guides the search."""

    search: "LevelSearch"
    site: Site
    draft: Draft
    envelope: Box
    sampled: float
    share: float
    proved: Piece | None = None

    @property
    def level(self) -> float:
        return float(short(self.share * self.sampled, 8))

    @property
    def ratio(self) -> float:
        return self.draft.highest(self.site) / self.level

    @cached_property
    def data(self) -> Piece:
        return self.proved or self.draft.piece(self.envelope, self.level, self.sampled)

    def checked(self) -> "_LevelFit":
        self.search.clock.spend(_PER_CHECK)
        return replace(self, proved=self.draft.proved(self.data))

    def piece(self) -> Piece:
        return self.proved or self.search.descended(self).data

    def widened(self, padding: Box, most: float) -> "_LevelFit | None":
        envelope = self.search.quantities.box(self.site.core, padding, self.site.scales)
        wider = replace(self, envelope=envelope, sampled=self.draft.level(corners(envelope)), proved=None)
        try:
            return wider.checked() if wider.level > 0 and wider.ratio <= most else None
        except ProofError:
            return None

    def forecast(self, trust: float, ratio: float) -> Piece:
        quantities = self.search.quantities
        items, scales, centre = quantities.items, self.site.scales, self.site.values.mean(axis=0)
        points, slopes = corners(self.site.core), np.zeros(len(items))
        for k, item in enumerate(items):
            step = 1e-3 * scales[k] * np.eye(len(items))[k]
            if item.movable and min(ends := [self.draft.level(points + side * step) for side in (-1, 1)]) > 0:
                slopes[k] = np.log(ends[1] / ends[0]) / (2 * step[k])
        box = quantities.box(self.site.values, np.full((2, len(items)), trust), scales)
        trend = decimal(ratio, 9) * sympy.exp(quantities.change(slopes, centre))
        return self.data | {"envelope": quantities.data(box), "trend": encode(trend)}


@dataclass(frozen=True, eq=False)
class _Untuned:
    """A certificate that holds at any operating point, and so needs no tuning."""

    data: Piece
    ratio: float = 0.0

    def piece(self) -> Piece:
        return self.data

    def widened(self, padding: Box, most: float) -> None:
        return None

    def forecast(self, trust: float, ratio: float) -> Piece:
        return self.data


class LevelSearch(Family):
    """Fits a level to each operating point. `drafters` proposes the V for each disturbance, by name.

    `unproved` words the error if no level is proved. Where every disturbance is permanent, the operating point must be
    stable as well, and `fallback` gives a certificate for that if no proposed V serves.
    """

    def __init__(
        self,
        optimiser: Optimiser,
        quantities: Quantities,
        drafters: Mapping[str, Drafter],
        unproved: Callable[[str], UncertifiedError],
        fallback: Callable[[], Piece] | None = None,
    ) -> None:
        super().__init__(optimiser, quantities)
        self._drafters, self._unproved, self._fallback = drafters, unproved, fallback
        self._failures, self._step = 0, 0

    def fit(self, site: Site, padding: Box, previous: _LevelFit | _Untuned | None) -> _LevelFit | _Untuned | None:
        name = cast(Outcome, site.outcomes[0]).event.name
        try:
            return self._fitted(self._drafters[name], site, padding, previous)
        except UncertifiedError as error:
            if self._fallback and name == UNDISTURBED and len(self._drafters) > 1:
                return _Untuned(self._fallback())
            # The second point tried is the model's guess, which the user has in mind, so its error is the one to keep.
            self._failures += 1
            if self._failures <= 2:
                self.failure = error
            return None

    def _fitted(self, drafter: Drafter, site: Site, padding: Box, previous: _LevelFit | _Untuned | None) -> _LevelFit:
        envelope = self.quantities.box(site.core, padding, site.scales)
        draft = drafter(site, corners(envelope), previous.draft if isinstance(previous, _LevelFit) else None)
        fit = _LevelFit(self, site, draft, envelope, draft.level(corners(envelope)), _SHARES[self._step])
        if not fit.level > 0:
            raise self._unproved("no set about the equilibrium passes the sampled tests")
        if fit.ratio > 1 and self.optimiser.options.horizon == 0:
            return fit
        return self.descended(fit)

    def descended(self, fit: _LevelFit) -> _LevelFit:
        """The fit at the highest of `_SHARES` that the checker proves. Later fits start from there."""
        step, cause = self._step - (self._step > 2), ""
        while step < len(_SHARES):
            try:
                proved = replace(fit, share=_SHARES[step]).checked()
            except ProofError as error:
                cause, step = error.cause, step + (1 if self.clock.left() > 0 else 3)
                continue
            self._step = min(step, _LAST_USUAL_STEP)
            return self._raised(proved, _SHARES[step - 1]) if step > _LAST_USUAL_STEP else proved
        raise self._unproved(cause)

    def _raised(self, fit: _LevelFit, failed: float) -> _LevelFit:
        """Raises a proved level by bisection, toward the fraction that `failed`."""
        proved = [fit]

        def passes(share: float) -> bool:
            with suppress(ProofError):
                proved.append(replace(fit, share=share, proved=None).checked())
            return proved[-1].share == share

        def is_done(good: float, bad: float) -> bool:
            return bad <= 1.3 * good or self.clock.left() <= 0

        narrowed(passes, fit.share, failed, is_done=is_done, middle=lambda good, bad: math.sqrt(good * bad))
        return proved[-1]
