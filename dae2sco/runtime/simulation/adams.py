"""A variable-step Adams-Bashforth-Moulton integrator, for large models that are not stiff.

On those it needs a third as many evaluations as CVODES's BDF. Each step is predicted from the last five, and corrected
by a modified Newton method. The correction gives the error estimate, which is controlled in the norm that CVODES uses.
See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, chapter III.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import SX, Array, Numeric, equilibrated, triplets
from dae2sco.runtime.simulation.steps import StepControl

_PAST = 5
_MOST_ADAMS_STEPS, _MOST_REJECTED, _CORRECTIONS = 500, 16, 4
_CONVERGED = 0.2  # the error that Newton's method may leave, as a fraction of the tolerance
_AGEING = 1.3
_REFACTORING = 5  # the cost of a new factorisation, counted in corrections
_BETWEEN = 0.01  # the ratio of an algebraic variable's interpolation error to its prediction error
_TICKS = 10**9  # step times are rounded to this resolution, so that cached formulas can be reused
_GAUSS = 0.5 + np.array([-1, 0, 1]) * np.sqrt(0.15), np.array([5, 8, 5]) / 18  # exact on [0, 1] to degree 5
_FIRST_STEP = 1 / 64  # as a fraction of the longest step


class _Corrector:
    """Modified Newton method for x = known + weight · f and g = 0. It reuses its matrix while that converges."""

    def __init__(self, rates: SX, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        size, pattern = rates.numel(), jacobian.sparsity() + ca.Sparsity.diag(rates.numel())
        self._states, self._pattern = states, triplets(ca.DM(pattern))
        self.rates = Numeric.of(arguments, [rates])
        self._slopes = Numeric(ca.Function("slopes", list(arguments), [ca.project(jacobian, pattern)]))
        state, time, *held = self.rates.function.mx_in()
        known, units, factors, scale = (ca.MX.sym("vector", count) for count in (states, size, size, size))
        weight, matrix, values = (
            ca.MX.sym("weight"),
            ca.MX.sym("matrix", pattern),
            self.rates.function(state, time, *held),
        )
        residual = ca.vertcat(state[:states, 0] - known - weight * values[:states, 0], values[states:, 0])
        correction = scale * ca.solve(matrix, factors * residual, "qr", {"cache": 1, "eps": 0.0})
        inputs = [state, time, known, weight, units, matrix, factors, scale, *held]
        # A stale matrix with far larger entries would make any correction look small, so the residual counts too.
        sizes = ca.sumsqr(correction / units) / size, ca.sumsqr((residual / units)[:states, 0]) / states
        self._correct = Numeric.of(inputs, [state - correction, ca.sqrt(sizes[0] + sizes[1])])
        self._contraction, self._wasted = 1.0, 0

    def root(
        self, step: tuple[Array, float, Array, float, Array], scale: Array, held: Sequence[Array], first: bool
    ) -> Array | None:
        """Solves a `step`: (guess, time, known, weight, error units). `scale` and `held` change only if `first`.

        The rate of convergence is assumed to worsen with each step, until it is measured again.
        """
        (state, time, known, weight, units), matrix, before = step, list[Array](), 0.0
        if first or self._wasted > _REFACTORING:
            slopes, (rows, columns) = self._slopes(state, time, *held)[0], self._pattern
            slopes = np.where(rows < self._states, (rows == columns) - weight * slopes, slopes)
            matrix = [*equilibrated(self._pattern, slopes, scale), scale, *held]
            self._contraction, self._wasted = 1.0, 0
        for _ in range(_CORRECTIONS):
            state, (size,) = self._correct(state, time, known, weight, units, *matrix)  # omitted arguments persist
            self._contraction = size / before if before else min(1.0, _AGEING * self._contraction + 1e-4)
            if size * self._contraction <= _CONVERGED:
                return state
            if not np.isfinite(size) or (before and self._contraction > 0.7):
                break
            before, self._wasted = size, self._wasted + 1
        self._wasted += _REFACTORING
        return None


class Adams:
    """The integrator. `arguments` are the state, the time, and then everything that stays constant."""

    def __init__(self, rates: SX, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        self._states, self._corrector = states, _Corrector(rates, jacobian, arguments, states)
        self._history = [np.empty((_MOST_ADAMS_STEPS + 1, count)) for count in (rates.numel(), states)]

    def samples(self, state: Array, times: Array, held: Sequence[Array], control: StepControl) -> Array | None:
        """The states at all `times` after the first, or None if the method fails on this segment."""
        states, (path, rates), start, span = self._states, self._history, float(times[0]), float(times[-1] - times[0])
        path[0], rates[0], knots = state, self._corrector.rates(state, start, *held)[0][:states], [0.0]
        step, steady, longest = _FIRST_STEP * span * control.longest, 0, span * control.longest
        for tries in range(_MOST_ADAMS_STEPS):
            last, now = len(knots) - 1, knots[-1]
            if tries - last > _MOST_REJECTED:
                break
            step = (span - now) / math.ceil((span - now) / step - 1e-6) if span - now < 2 * step else step
            past = slice(max(0, last + 1 - _PAST), last + 1)
            ahead, integrals, weight, share = _formulas(
                tuple(round((knot - now) / step * _TICKS) for knot in knots[past])
            )
            guess, (predicted, known) = ahead @ path[past], path[last, :states] + step * integrals @ rates[past]
            guess[:states], units = predicted, control.tolerance * (control.scale + np.abs(path[last] - control.centre))
            found = self._corrector.root(
                (guess, start + now + step, known, step * weight, units), control.scale, held, not last
            )
            if found is None:
                step, steady = 0.3 * step, 0
                continue
            change = (found - guess) / units
            error = max(share * _rms(change[:states]), _BETWEEN * _rms(change[states:]), 1e-9)
            growth = 0.85 / error ** (1 / (len(ahead) + 1))
            if error > 1:
                step, steady = step * max(0.3, growth), 0
                continue
            path[last + 1], rates[last + 1] = found, (found[:states] - known) / (step * weight)
            knots.append(now + step)
            if knots[-1] >= span * (1 - 1e-9):
                return _between_knots(np.array(knots), path, times[1:] - start)
            steady += 1
            if growth > 1.5 or (growth > 1.1 and steady > _PAST):
                step, steady = min(longest, step * min(growth, 2)), 0
        return None


def _rms(vector: Array) -> float:
    return math.sqrt(vector @ vector / (len(vector) or 1))


@lru_cache(maxsize=512)
def _formulas(past: tuple[int, ...]) -> tuple[Array, Array, float, float]:
    """The coefficients for a step from 0 to `_TICKS` after these past times. They are the weights that extrapolate
    values, the weights of past rates in the explicit and the implicit formula, the weight of the new rate, and the
    factor that turns the difference of the two formulas into the error of an implicit one of lower order.
    """
    knots = np.array(past) / _TICKS
    gaps, (points, weights) = knots[:, None] - knots + np.eye(len(knots)), _GAUSS
    product, spread = (points - knots[:, None]).prod(axis=0), gaps.prod(axis=1)
    explicit = product / (points - knots[:, None]) @ weights / spread
    whole, at_end = product @ weights, (1 - knots).prod()
    ahead = at_end / (1 - knots) / spread
    share = product * (1 - points) / (points - knots[0]) @ weights / whole
    return ahead, np.array([explicit, explicit - whole / at_end * ahead]), float(whole / at_end), float(share)


def _between_knots(knots: Array, path: Array, times: Array) -> Array:
    """Interpolates the path at these times, by Lagrange's polynomial through the nearest steps."""
    count = _PAST + 2
    firsts = np.clip(np.searchsorted(knots, times) - count // 2, 0, len(knots) - count)
    near = knots[firsts[:, None] + np.arange(count)]
    gaps, others = near[:, :, None] - near[:, None, :], ~np.eye(count, dtype=bool)
    weights = np.where(others, (times[:, None] - near)[:, None, :] / np.where(others, gaps, 1), 1).prod(axis=2)
    return np.array([row @ path[first : first + count] for row, first in zip(weights, firsts, strict=True)])
