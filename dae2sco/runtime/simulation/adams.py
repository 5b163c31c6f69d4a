"""Adams's implicit method, for a large model that is not stiff.

There a step costs what its evaluations and solves do, and this takes a third as many as CVODES's BDF. Each step is
predicted from the last five, and corrected by Newton's method with a matrix that is kept while it serves. What the
correction changes gives the step's error, which is held to the tolerance in the norm that CVODES uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from dae2sco.runtime.model.kernels import SX, Array, Kernel, largest_in_rows, triplets

_PAST = 5
_MOST_ADAMS_STEPS, _CORRECTIONS = 500, 4
_CONVERGED = 0.2  # what Newton's method may leave undone, in tolerances
_AGEING = 1.3
_REFACTORING = 5  # what a new matrix costs, in corrections
_FIRST_STEP = 1 / 64  # of the longest


@dataclass(frozen=True)
class StepControl:
    """Errors count in units of `scale`, and of the distance from `centre`. No step is longer than `longest`."""

    centre: Array
    scale: Array
    tolerance: float
    longest: float


class Adams:
    """`arguments` are the state, the time, and then all that is held."""

    def __init__(self, rates: SX, jacobian: SX, arguments: Sequence[SX], states: int) -> None:
        pattern = jacobian.sparsity() + ca.Sparsity.diag(rates.numel())
        self._states, (self._rows, self._columns) = states, triplets(ca.DM(pattern))
        self._rates = Kernel.of(arguments, [rates])
        self._slopes = Kernel(ca.Function("slopes", list(arguments), [ca.project(jacobian, pattern)]))
        vector, matrix = ca.MX.sym("vector", rates.numel()), ca.MX.sym("matrix", pattern)
        self._solve = Kernel.of([vector, matrix], [ca.solve(matrix, vector, "qr", {"cache": 1, "eps": 0.0})])
        self._row_factors, self._contraction, self._wasted = np.ones(rates.numel()), 1.0, 0

    def samples(self, state: Array, times: Array, held: Sequence[Array], control: StepControl) -> Array | None:
        """The states at the later `times`; None where the method does not suit."""
        states, span = self._states, times[-1] - times[0]
        path, rates = np.empty((_MOST_ADAMS_STEPS + 1, len(state))), np.empty((_MOST_ADAMS_STEPS + 1, states))
        path[0], rates[0], knots = state, self._rates(state, times[0], *held)[0][:states], [0.0]
        step, steady = _FIRST_STEP * control.longest, 0
        self._factor(state, times[0], held, 0.0, control.scale)
        for _ in range(_MOST_ADAMS_STEPS):
            last, now = len(knots) - 1, knots[-1]
            step = (span - now) / np.ceil((span - now) / step - 1e-6) if span - now < 2 * step else step
            past = slice(max(0, last + 1 - _PAST), last + 1)
            ahead, explicit, implicit, share = _formulas(tuple(round((knot - now) / step, 9) for knot in knots[past]))
            guess, known = ahead @ path[past], path[last, :states] + step * implicit[:-1] @ rates[past]
            guess[:states] = path[last, :states] + step * explicit @ rates[past]
            time, weight = times[0] + now + step, step * implicit[-1]
            units = control.tolerance * (control.scale + np.abs(path[last] - control.centre))
            if self._wasted > _REFACTORING:
                self._factor(guess, time, held, weight, control.scale)
            found = self._corrected(guess, time, known, weight, control.scale, units)
            error = np.inf if found is None else share * _rms((found - guess)[:states] / units[:states])
            growth = 0.85 / max(error, 1e-9) ** (1 / (len(explicit) + 1))
            if found is None or error > 1:
                step, steady = step * max(0.3, growth), 0
                continue
            path[last + 1], rates[last + 1] = found, (found[:states] - known) / weight
            knots.append(now + step)
            if knots[-1] >= span * (1 - 1e-9):
                return _interpolated(np.array(knots), path, times[1:] - times[0])
            steady += 1
            if growth > 1.5 or (growth > 1.1 and steady > _PAST):
                step, steady = min(control.longest, step * min(growth, 2)), 0
        return None

    def _factor(self, state: Array, time: float, held: Sequence[Array], weight: float, scale: Array) -> None:
        slopes = self._slopes(state, time, *held)[0]
        slopes = np.where(self._rows < self._states, (self._rows == self._columns) - weight * slopes, slopes)
        slopes *= scale[self._columns]
        self._row_factors = 1 / largest_in_rows(self._rows, len(state), slopes)
        self._solve(self._row_factors, slopes * self._row_factors[self._rows])
        self._contraction, self._wasted = 1.0, 0

    def _corrected(
        self, state: Array, time: float, known: Array, weight: float, scale: Array, units: Array
    ) -> Array | None:
        """The root of x = `known` + `weight` f and g = 0.

        The factor by which a correction shrinks the next is taken to grow with each step, until it is seen again.
        """
        states, before = self._states, 0.0
        for _ in range(_CORRECTIONS):
            residual = self._rates(state, time)[0]
            residual[:states] = state[:states] - known - weight * residual[:states]
            correction = scale * self._solve(self._row_factors * residual)[0]
            state, size = state - correction, _rms(correction / units)
            self._contraction = size / before if before else min(1.0, _AGEING * self._contraction + 1e-4)
            if size * self._contraction <= _CONVERGED:
                return state
            if not np.isfinite(size) or (before and self._contraction > 0.7):
                break
            before, self._wasted = size, self._wasted + 1
        self._wasted += _REFACTORING
        return None


def _rms(vector: Array) -> float:
    return float(np.sqrt(vector @ vector / len(vector)))


@lru_cache(maxsize=512)
def _formulas(past: tuple[float, ...]) -> tuple[Array, Array, Array, float]:
    """For a step from 0 to 1 after these knots: the weights that extrapolate values, and that integrate rates without
    and with the new one. Then the share of their difference that is the error of an implicit formula of lower order.
    """
    count, knots = len(past), np.array([*past, 1.0])
    powers, moments = knots ** np.arange(count + 1)[:, None], 1 / np.arange(1, count + 2)
    ahead, explicit = np.linalg.solve(powers[:-1, :-1], np.column_stack([np.ones(count), moments[:-1]])).T
    lower = np.linalg.solve(powers[:-1, 1:], moments[:-1])
    share = (lower @ powers[-1, 1:] - moments[-1]) / (explicit @ powers[-1, :-1] - moments[-1])
    return ahead, explicit, np.linalg.solve(powers, moments), abs(float(share))


def _interpolated(knots: Array, path: Array, times: Array) -> Array:
    """By Lagrange's polynomial through the nearest knots."""
    count = _PAST + 2
    firsts = np.clip(np.searchsorted(knots, times) - count // 2, 0, len(knots) - count)
    near = knots[firsts[:, None] + np.arange(count)]
    gaps, others = near[:, :, None] - near[:, None, :], ~np.eye(count, dtype=bool)
    weights = np.where(others, (times[:, None] - near)[:, None, :] / np.where(others, gaps, 1), 1).prod(axis=2)
    return np.array([row @ path[first : first + count] for row, first in zip(weights, firsts, strict=True)])
