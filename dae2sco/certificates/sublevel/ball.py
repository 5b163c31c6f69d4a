"""SCO3: a quadratic V on a ball, from a bound γ on the nonlinear part and 2γ‖P‖ < λmin(Q).

It takes any smooth ODE of a few states and needs no SDP, but treats the nonlinear part by its norm alone, so its set
is smaller than that of `lure` or `sos`. The ball is taken in coordinates z = T e in which P = I, and T is shaped
toward the disturbances. Source: Li and Turitsyn, Proposition 4, with the correction in docs/method.md.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.clock import SEARCH_SECONDS, Budget
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.rounding import short
from dae2sco.certificates.sublevel.deviations import Deviations, Sampled, corners, final_inputs, ordinary, rays
from dae2sco.certificates.sublevel.level_search import LevelSearch, Piece
from dae2sco.certificates.tuning.designs import UNSTABLE
from dae2sco.certificates.tuning.envelope import Box, Quantities, Site
from dae2sco.certificates.tuning.tuner import tune
from dae2sco.dynamics.system import System
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.text import counted
from dae2sco.options import Options
from dae2sco.proof.ball import check
from dae2sco.runtime.model.numeric import Array

MOST_STATES = 10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NO_BALL = 1e4  # the value that stands for 2γ / λmin(Q) where no ball exists
# A slanted set that is this much longer than wide is penalised, as the checker's boxes lie along the axes.
_THINNEST = 4.0
_LEAST_PIVOT = 0.01  # A divisor must keep this fraction of its value at rest, throughout the ball.
_MOST_WORK = 10.5  # the budget in seconds, estimated by counting work so that a result does not depend on the machine
_PER_CELL, _PER_TERM = 3e-5, 1.5e-6  # estimated seconds that the checker takes for each box, and each term in it
_PER_SAMPLING, _PER_SAMPLE = 2.8e-4, 4e-9
_CHECK_SHARE = 0.17  # One run of the checker may take this fraction of the budget.
_MANY_TERMS = 600  # With more terms than this, each box is expensive to check.
_OUT_OF_WORK = "the search reached its limit of work or time"
_GRACE = 3.0  # A first proof may run this many seconds past the time limit.


def applies(system: System, options: Options) -> str:
    """Describes the model as an ODE, or raises `UncertifiedError` if it is none or is too large."""
    form = ordinary(system, "ball", MOST_STATES)
    kind = "polynomial" if all(rate.is_polynomial(*form.states) for rate in form.rates) else "smooth"
    return f"a {kind} ODE with {counted(len(form.states), 'state')}"


def search(optimiser: Optimiser) -> Certificate:
    """The ball with the least cost."""
    system = optimiser.system
    form, quantities = ordinary(system, "ball", MOST_STATES), Quantities(system.model)
    known = final_inputs(system.model)
    inputs = {name: known[name] for names in optimiser.regimes for name in names}
    shares = max(1.0, len(set(inputs.values())) / 2, (optimiser.options.search_time or 0) / SEARCH_SECONDS)
    budget = Budget(optimiser.clock, shares * _MOST_WORK)
    regimes = {
        values: _BallRegime(Deviations(system, form, values, quantities), budget)
        for values in dict.fromkeys(inputs.values())
    }

    def unproved(cause: str) -> UncertifiedError:
        hint = quantities.advice("try --method auto")
        hint = "give it more --search-time, or try --method auto" if cause == _OUT_OF_WORK else hint
        return UncertifiedError(f"no ball was proved: {cause}", hint=hint)

    drafters = {name: regimes[values].draft for name, values in inputs.items()}
    return tune(optimiser, "ball", LevelSearch(optimiser, quantities, drafters, unproved), budget.spent)


class _BallRegime:
    def __init__(self, view: Deviations, budget: Budget) -> None:
        self.view, self.budget = view, budget
        # As fractions of the sampled level: the highest that was proved, and the lowest that took too long.
        self._proved, self._abandoned = 0.0, np.inf
        self.rays = rays(view.size, 32 if view.size < 3 else 96)
        view.confine()

    @cached_property
    def _slopes(self) -> Sampled:
        motion = self.view.motion
        return self.view.sampled([motion.algebra.derivative(f, e) for f in motion.rates for e in motion.deviations])

    @cached_property
    def rates(self) -> Sampled:
        return self.view.sampled(self.view.motion.rates)

    def prove(self, piece: Piece, share: float) -> None:
        """Runs the checker, and stops it with a `ProofError` if it takes more than its part of the budget.

        `share` is the level as a fraction of the sampled one. A new one near 1 gains little, and so is given up sooner.
        """
        budget, is_new = self.budget, share > 1.01 * self._proved
        most = budget.work + _CHECK_SHARE * budget.most * (min(1.0, 0.4 + 2 * (1 - share)) if is_new else 1.0)
        if is_new and share > 0.99 * self._abandoned:
            raise ProofError(_OUT_OF_WORK)

        def charge(terms: int) -> None:
            # Until there is a first proof, a check may run well past the budget.
            if budget.work > most or not (budget.allows(1.15) if self._proved else budget.allows(2.0, _GRACE)):
                # Where boxes are expensive to check, a level that is only a little lower would take too long as well.
                self._abandoned = min(
                    self._abandoned, max(5 * share - 4, 0.7 * share) if terms > _MANY_TERMS else share
                )
                raise ProofError(_OUT_OF_WORK)
            budget.charge(_PER_CELL + _PER_TERM * terms)

        charge(0)
        check(self.view.model, piece, self.view.shifts, charge)
        self._proved = max(self._proved, share)

    def jacobians(self, deviations: Array, points: Array) -> Array:
        values = self._slopes(deviations, points)
        self.budget.charge(_PER_SAMPLING + _PER_SAMPLE * values.size)
        return values.reshape(*values.shape[:-1], self.view.size, self.view.size)

    def draft(self, site: Site, points: Array, previous: "_Ball | None") -> "_Ball":
        """Chooses the ball's coordinates so that the states at the ends of the disturbances lie deepest inside it."""
        linear = self.jacobians(np.zeros(self.view.size), points[0])
        if not np.isfinite(linear).all() or np.linalg.eigvals(linear).real.max() >= -1e-9 * abs(linear).max():
            raise UncertifiedError(UNSTABLE[0], hint=UNSTABLE[1])
        cleared = self.view.cleared(site)
        bases = [*_first_bases(linear), *([previous.basis] if previous else [])]
        core = corners(site.core)
        best = min((_Ball(self, basis, cleared) for basis in bases), key=lambda ball: ball.depth(core))
        return self._shaped(best, core, 60 if previous else 150)

    def _shaped(self, ball: "_Ball", points: Array, trials: int) -> "_Ball":
        rows, columns = (part[1:] for part in np.triu_indices(self.view.size))
        most = self.budget.work + (self.budget.most - self.budget.work) / 5

        def moved(step: Array) -> _Ball:
            change = np.eye(self.view.size)
            change[rows, columns] = np.where(rows == columns, np.exp(step), step)
            return replace(ball, basis=change @ ball.basis)

        def depth(step: Array) -> float:
            return moved(step).depth(points) if self.budget.work < most and self.budget.clock.left() > 0 else 1e6

        if len(rows):
            simplex = np.vstack([np.zeros(len(rows)), 0.1 * np.eye(len(rows))])
            settings = {"initial_simplex": simplex, "maxfev": trials, "xatol": 3e-3, "fatol": 1e-3}
            ball = moved(scipy.optimize.minimize(depth, simplex[0], method="Nelder-Mead", options=settings).x)
        return replace(ball, basis=np.array(short(ball.basis / abs(ball.basis).max(), 8)))


def _first_bases(linear: Array) -> list[Array]:
    """Coordinates in which the linearisation contracts, at 0, 50% and 90% of its slowest rate of decay."""
    balanced, (scales, _) = scipy.linalg.matrix_balance(linear, permute=False, separate=True)
    rate, unit, bases = -np.linalg.eigvals(linear).real.max(), np.eye(len(linear)), []
    for share in (0.0, 0.5, 0.9):
        quadratic = scipy.linalg.solve_continuous_lyapunov((balanced + share * rate * unit).T, -unit)
        values, vectors = np.linalg.eigh(quadratic + quadratic.T)
        bases.append((vectors * np.sqrt(np.maximum(values, 1e-14 * values.max()))).T / scales)
    return bases


@dataclass(frozen=True, eq=False)
class _Ball:
    """A candidate ball, with V = ‖basis · e‖². `cleared` has the deviations e at the ends of the disturbances."""

    regime: _BallRegime
    basis: Array
    cleared: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.basis), dtype=float)

    @cached_property
    def _similar(self) -> Array:
        """The similarity transform from the coordinates e to z, acting on a matrix that is laid out as a row."""
        return np.asarray(np.kron(self.basis.T, self._inverse), dtype=float)

    def highest(self, site: Site | None = None) -> float:
        return float(((self.cleared @ self.basis.T) ** 2).sum(axis=1).max())

    def _split(self, radius: float, points: Array) -> tuple[float, Array, float]:
        """Splits the averaged Jacobian on a ball into A + G. Returns 2γ / λmin(Q), A, and λmin(Q) / 2.

        A is the linearisation or the middle of the sampled range, whichever does better.
        """
        size, regime = len(self.basis), self.regime
        ends = radius * np.vstack([np.zeros(size), regime.rays]) @ self._inverse.T
        with np.errstate(all="ignore"):
            slopes = regime.jacobians((1 + _NODES[:, None, None, None]) / 2 * ends[:, None], points)
            means = (_WEIGHTS / 2 @ slopes.reshape(len(_NODES), -1)).reshape(-1, size * size) @ self._similar
            # If the averaged Jacobian does not reproduce the rates, the quadrature has missed a pole or a sharp peak.
            rates = regime.rates(ends[1:, None], points) @ self.basis.T
            averaged = means.reshape(len(ends), -1, size, size)[1:] @ (radius * regime.rays)[:, None, :, None]
            resolved = not radius or abs(averaged[..., 0] - rates).max() <= 0.01 * radius * abs(means).max()
            pivots = regime.view.pivots(ends[:, None], points)
            regular = (pivots / pivots[0] > _LEAST_PIVOT).all()
        if not (resolved and regular and abs(means).max() < 1e100):
            return _NO_BALL, np.zeros((size, size)), 0.0
        splits = []
        for centre in (means[0], (means.min(axis=0) + means.max(axis=0)) / 2):
            linear, g = centre.reshape(size, size), means - centre
            g = g[np.argsort((g * g).sum(axis=1))[-6:]].reshape(-1, size, size)
            values = np.linalg.eigvalsh(np.concatenate([[linear + linear.T], g @ g.transpose(0, 2, 1)]))[:, -1]
            gamma, rate = np.sqrt(max(values[1:].max(), 0.0)), -values[0] / 2
            splits.append((min(gamma / rate, _NO_BALL) if rate > 0 else _NO_BALL, linear, rate))
        return min(splits, key=lambda split: split[0])

    def level(self, points: Array) -> float:
        if not self._split(0.0, points)[0] < 0.999:
            return 0.0
        view, unit = self.regime.view, np.sqrt(self.highest()) or abs(self.basis).max()
        distances = view.distances(points)
        most = np.min(
            distances / np.linalg.norm(view.rows @ self._inverse, axis=1),
            initial=view.useful_radius(self.basis, self.cleared),
        )
        if not most > 0:
            return 0.0

        @cache
        def excess(radius: float) -> float:
            return min(self._split(radius, points)[0], 3.0) - 0.999

        low, high = 0.0, min(unit / 2, most)
        while excess(high) < 0:
            if high >= most:
                return float(most**2)
            low, high = high, min(2 * high, most)
        return float(scipy.optimize.brentq(excess, low, high, xtol=1e-14 * high, rtol=1e-5) ** 2)

    def depth(self, points: Array) -> float:
        """The cost of this shape, log(V / level) at the worst disturbance. It is large where no ball exists."""
        if level := self.level(points):
            volume = abs(np.linalg.det(self.basis)) ** (2 / len(self.basis))
            thinness = np.linalg.cond(self.basis / np.linalg.norm(self.basis, axis=0))
            return float(np.log((self.highest() or volume) / level) + 0.3 * np.log(max(thinness / _THINNEST, 1)))
        return _NO_BALL + self._split(0.0, points)[0]

    def piece(self, envelope: Box, level: float, sampled: float) -> Piece:
        view = self.regime.view
        _, linear, rate = self._split(np.sqrt(level), corners(envelope))
        return view.data | {
            "kind": "ball",
            "envelope": view.quantities.data(envelope),
            "T": self.basis.tolist(),
            "A": short(linear),
            "gamma": short(0.9999 * rate, 8),
            "level": level,
            "share": level / sampled,
        }

    def proved(self, piece: Piece) -> Piece:
        piece = dict(piece)
        self.regime.prove(piece, piece.pop("share"))
        return piece
