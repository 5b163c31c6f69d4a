"""Whether a case survives its disturbance at one value of the decision. Nothing of dae2sco is used."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.campaign.case import Case, Jump, State
from benchmarks.campaign.motion import StalledError, function, integrated, integrated_explicitly, jacobian, number


@dataclass(frozen=True)
class Accuracy:
    """The integrator's tolerance, how far below zero a margin must be to count, and how near an equilibrium is home."""

    tolerance: float
    slack: float
    home: float


FINE = Accuracy(1e-12, 1e-10, 1e-8)
COARSE = Accuracy(1e-8, 0.0, 1e-3)  # for the many trials that locate a limit; it never decides that an answer is false

_SPACING = 0.1  # of samples while transients last: some 60 a period
_TRANSIENT = 300.0  # by when the slowest oscillation of any family has decayed
_GRADED = np.geomspace(1e-8, 2, 400)  # samples after a switch, for modes of every speed
_EDGE = 30  # widths on either side of an edge in which steps are shorter than it
_GONE = 100.0  # no family comes back from so far
_PATIENCE = 1e7  # the time allowed for settling, which is slow next to a fold
_ZOOMS = 5  # each makes the samples about a least margin 16 times as dense


class _FaultError(Exception):
    """The case does not survive, for the reason given."""


def _pieces(start: float, end: float, edges: Sequence[tuple[float, float]]) -> Iterator[tuple[float, Any, float]]:
    """Stretches of a stage, as their start, their sample times since then and their longest step."""
    windows = [(at - _EDGE * width, at + _EDGE * width, width) for at, width in edges]
    cuts = {start, end, start + _TRANSIENT, *(time for window in windows for time in window[:2])}
    for first, last in pairwise(sorted(time for time in cuts if start <= time <= end)):
        span = last - first
        spacings = [width / 10 for low, high, width in windows if low < (first + last) / 2 < high]
        spacing = min([_SPACING if first < start + _TRANSIENT else max(_SPACING, span / 1000), *spacings])
        even = np.linspace(0, span, int(span / spacing) + 9)
        graded = _GRADED[np.gradient(_GRADED) < even[1]] if first == start else _GRADED[:0]
        graded = graded[graded < span / 2]
        later = even[even > (1.01 * graded[-1] if len(graded) else 0)]
        yield first, np.concatenate([[0], graded, later]), 5 * spacing


class _Run:
    """One trajectory, which raises `_FaultError` where it goes wrong."""

    def __init__(self, case: Case, decision: float, accuracy: Accuracy) -> None:
        self._case, self._decision, self._accuracy = case, decision, accuracy
        self._margins = {f"{left} <= {limit}": f"{limit} - ({left})" for left, limit in case.always.items()}
        if case.algebraic:
            self._margins["the branch of z"] = case.algebraic.clearance

    def _watched(self, held: str, state: Any, start: float, times: Any, step: float, zooms: int = _ZOOMS) -> Any:
        """The state at the last of `times`, which count from `start`, under the input `held`."""
        rates = function(self._case, held, self._case.rates.values())
        method = integrated_explicitly if self._case.has_root_at_zero else integrated
        for part, states in method(rates, state, times, (start, self._decision), step, self._accuracy.tolerance):
            self._inspect(held, states, start, part, step, zooms)
        return states[-1]

    def _inspect(self, held: str, states: Any, start: float, times: Any, step: float, zooms: int) -> None:
        """Wherever a margin may dip below zero between samples, that stretch is run again with more of them."""
        case, arguments = self._case, (start, self._decision)
        margins = function(case, held, self._margins.values(), vector=True)(states.T, times, *arguments)
        for name, values in zip(self._margins, margins, strict=True):
            margin = np.broadcast_to(values, times.shape)
            if margin.min() < -self._accuracy.slack:
                raise _FaultError(f"{name} fails by {-margin.min():.3g} at t = {start + times[margin.argmin()]:.6g}")
            around = np.pad(margin, 1, "reflect")
            lower, higher = np.minimum(around[:-2], around[2:]), np.maximum(around[:-2], around[2:])
            doubtful = (margin <= lower) & (margin + self._accuracy.slack < higher - margin)
            for dip in np.flatnonzero(doubtful) if zooms else ():
                before, after = max(dip - 1, 0), min(dip + 1, len(times) - 1)
                closer = np.linspace(0, times[after] - times[before], 33)
                self._watched(held, states[before], start + times[before], closer, step, zooms - 1)

    def disturbed(self, rest: State) -> tuple[Any, float]:
        """The state and the time when the last stage is over."""
        case, state, now, held = self._case, np.array(rest), 0.0, "0"
        for step in case.steps:
            if isinstance(step, Jump):
                jump = function(case, held, (step.values.get(name, name) for name in case.rates))
                state = np.array(jump(state, 0.0, now, self._decision))
                continue
            end, held = now + number(step.duration, self._decision), step.input
            for start, times, longest in _pieces(now, end, step.edges):
                state = self._watched(held, state, start, times, longest)
            now = end
        return state, now

    def settle(self, state: Any, cleared: float, target: State) -> None:
        case, waited = self._case, 0.0
        rates = function(case, case.after, case.rates.values())
        while waited < _PATIENCE:
            span = max(20.0, waited / 2)
            if waited:
                times = np.linspace(0, span, 1 + int(min(span, _TRANSIENT) / _SPACING))
            else:
                ((_, times, _),) = _pieces(0.0, span, ())
            before, state = state, self._watched(case.after, state, cleared + waited, times, span / 10)
            waited += span
            if (distance := np.abs(state - target).max()) < self._accuracy.home:
                return
            if distance > _GONE:
                raise _FaultError("it runs away")
            if np.abs(state - before).max() < 100 * self._accuracy.tolerance and self._attracts(rates, state):
                raise _FaultError(f"it settles at {np.round(state, 6).tolist()}, not {np.round(target, 6).tolist()}")
        raise _FaultError("it does not settle")

    def _attracts(self, rates: Any, state: Any) -> bool:
        """Tells a wrong equilibrium from a slow passage by a saddle, and from the last of the way to the right one."""
        return np.linalg.eigvals(jacobian(rates, state, 0.0, 0.0, self._decision)).real.max() < -1e-2


def fault(case: Case, decision: float, accuracy: Accuracy = FINE) -> str:
    """What goes wrong, or nothing if the case keeps its limits and its branch and recovers to the right equilibrium."""
    rest, target = (case.equilibrium(decision, held) for held in (0.0, number(case.after, decision)))
    if rest is None or target is None:
        return "there is no equilibrium on the operating point's branch"
    run = _Run(case, decision, accuracy)
    try:
        with np.errstate(all="ignore"):
            run.settle(*run.disturbed(rest), target)
    except _FaultError as error:
        return str(error)
    except OverflowError:
        return "it blows up"
    except StalledError:
        return "the referee cannot follow it, and so cannot clear it"
    return ""
