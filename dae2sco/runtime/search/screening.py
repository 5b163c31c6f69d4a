"""Simulates one disturbance at one point. Requests and results are small, so that any worker can do this."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.search.cuts import DAMPING, ENTRY, LONG_SETTLING, RESTING, Cut, Cutter
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.simulation.contingency import Severity
from dae2sco.runtime.simulation.trial import Horizon, Trial
from dae2sco.runtime.work.workers import Job

_ABRIDGED_SIZE, _WATCHED = 100, 5
_AMPLE, _CLEAR = 0.05, 0.005  # the fractions of a margin that must be left to be easy, and to pass on first swings
_FIRST_SWING = 1 / 64  # the fraction of the horizon that counts as the first swings


@dataclass(frozen=True)
class Request:
    """A disturbance to simulate. The `watched` subjects have cuts, which `renew` regenerates even if it passes.

    With `first_swing`, the simulation ends after the first swings if they keep well within the margins.
    """

    event: str
    point: Array
    horizon: Horizon
    watched: frozenset[int] = frozenset()
    renew: bool = False
    first_swing: bool = False


@dataclass(frozen=True)
class Screening:
    """The result of a request. `problem` is empty if it passed, and `unplaced` means that no certified set exists.

    `lows` are the slacks of the watched subjects, where the trial gives them. `segments` and `probed` count the
    segments that were integrated for the trial and for the cuts.
    """

    event: str
    problem: str
    cuts: list[Cut] = field(default_factory=list)
    unplaced: bool = False
    lows: dict[int, float] = field(default_factory=dict)
    segments: int = 0
    elapsed: float = 0.0  # the time from clearing until it was in the set
    settling: bool = False  # it failed, but may only have needed more time
    probed: int = 0
    lost: bool = False  # it kept its margins, but did not recover
    easy: bool = False  # it passed with much margin and time to spare
    first_swing_only: bool = False  # only its first swings were tried


def _restored(fields: dict[str, Any]) -> Screening:
    cuts = [Cut(**cut) for cut in fields.pop("cuts")]
    return Screening(**fields, cuts=cuts)


def _abridged(trial: Trial, horizon: Horizon) -> Horizon | None:
    """A shorter horizon for the milder trials, if a large model breaks a margin early; otherwise None."""
    if trial.contingency.plant.size < _ABRIDGED_SIZE or not (trial.lows < 0).any():
        return None
    broken = trial.time_at(trial.crossing(int(trial.lows.argmin())))
    return Horizon(_WATCHED * broken) if 0 < LONG_SETTLING * broken < horizon.length else None


def _room(trial: Trial) -> float:
    """The smallest fraction of any margin that was left during a trial."""
    if trial.broke_down or trial.target.problem:
        return 0.0
    return float(np.min(trial.lows / trial.target.margins)) if len(trial.lows) else 1.0


class Screener:
    """Simulates a disturbance, and derives cuts from its trajectory."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self.job = Job("tried", Request, self.screen, _restored)

    def screen(self, request: Request) -> Screening:
        instance, point, horizon = self._instance, request.point, request.horizon
        event = instance.events[request.event]
        swings, may_stop_early = Horizon(_FIRST_SWING * horizon.length), request.first_swing and horizon.patient
        if may_stop_early and (room := _room(instance.first_swing(event, point, swings))) > _CLEAR:
            return Screening(request.event, "", easy=room > _AMPLE, first_swing_only=True)
        trial = instance.trial(event, point, horizon)
        target, damping = trial.target, instance.functions.damping
        brief, cuts, probes = horizon.length == 0, [], list[int]()

        abridged = _abridged(trial, horizon)

        def attempt(severity: Severity, probe: bool) -> Trial:
            tried = instance.attempt(event, point, abridged or horizon, severity, probe)
            probes.append(len(tried.segments()))
            return (
                replace(tried, problem="") if abridged and not (tried.broke_down or (tried.lows < 0).any()) else tried
            )

        cutter = Cutter(instance.functions.adjoint, attempt, abridged is not None)
        if trial.problem and target.settled and target.basin.region.needs_damping:
            poles = damping.poles(target)
            slowness_counts = target.problem or (horizon.patient and not (trial.lows < 0).any())
            if len(poles) and -poles.real.max() < (horizon.least_decay * 0.9 if slowness_counts else 0):
                cuts = damping.cuts(event, target, max(horizon.least_decay, 1e-3 * np.abs(poles[poles.real.argmax()])))
        if trial.problem and not target.problem and not cuts:
            cuts = cutter.against(trial, request.watched, brief)
        elif request.renew and not trial.problem:
            cuts = cutter.around(trial, request.watched, brief)
            if DAMPING in request.watched:
                cuts += damping.cuts(event, target, horizon.least_decay)
        cuts = [replace(cut, event=request.event) for cut in cuts]
        lows = {row: float(trial.lows[row]) for row in request.watched if 0 <= row < len(trial.lows)}
        if ENTRY in request.watched and brief and not trial.problem:
            lows[ENTRY] = float(np.sqrt(target.level) - np.sqrt(max(trial.value, 0)))
        lows |= {RESTING - row: float(low) for row, low in enumerate(trial.ends) if RESTING - row in request.watched}
        unrecovered = bool(trial.problem) and not len(trial.ends)
        settling = bool(unrecovered and trial.history and not trial.broke_down and trial.is_settling())
        work, unplaced, lost = (
            len(trial.segments()),
            bool(target.problem),
            bool(unrecovered and (trial.lows >= 0).all()),
        )
        elapsed = 0.0 if trial.problem else trial.elapsed
        easy = not trial.problem and not horizon.is_slow(elapsed) and _room(trial) > _AMPLE
        figures = work, elapsed, settling, sum(probes), lost, easy
        return Screening(request.event, trial.problem, cuts, unplaced, lows, *figures)
