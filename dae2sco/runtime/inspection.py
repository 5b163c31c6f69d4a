"""The work on one disturbance at one point: small requests and small results, so that it can be done anywhere."""

from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.cuts import DAMPING, ENTRY, Cut, Cutter
from dae2sco.runtime.study import Study
from dae2sco.runtime.trial import Horizon, Trial, Verdict, confirm

_KEPT_BYTES = 2e8  # of trajectories, which spare a second integration when the point turns out to be the answer


@dataclass(frozen=True)
class Request:
    """`watched` are the subjects that have cuts. With `renew`, those get new ones even if the disturbance passes."""

    event: str
    point: Array
    horizon: Horizon
    watched: frozenset[int] = frozenset()
    renew: bool = False


@dataclass(frozen=True)
class Report:
    """`problem` is empty if the disturbance passed. `unplaced` says that the certificate does not reach the point.

    `lows` are the slacks of the watched subjects, where the trial shows them, and `legs` is a measure of the work.
    """

    event: str
    problem: str
    cuts: list[Cut] = field(default_factory=list)
    unplaced: bool = False
    lows: dict[int, float] = field(default_factory=dict)
    legs: int = 0
    elapsed: float = 0.0  # from clearing until it was in the set
    settling: bool = False  # it failed, but may only have needed more time


class Inspector:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._trials: OrderedDict[tuple[str, bytes], tuple[Horizon, Trial, int]] = OrderedDict()

    def _trial(self, request: Request) -> Trial:
        key = (request.event, request.point.tobytes())
        if key in self._trials and self._trials[key][0] == request.horizon:
            return self._trials[key][1]
        trial = self._study.attempt(self._study.events[request.event], request.point, request.horizon)
        if not trial.problem:
            self._trials[key] = request.horizon, trial, sum(leg.states.nbytes for _, _, leg in trial.legs()) + 10_000
            while sum(size for _, _, size in self._trials.values()) > _KEPT_BYTES:
                self._trials.popitem(last=False)
        return trial

    def inspect(self, request: Request) -> Report:
        study, point, horizon = self._study, request.point, request.horizon
        event, trial = study.events[request.event], self._trial(request)
        target, damping = trial.target, study.machinery.damping
        cutter = Cutter(study.machinery.adjoint, partial(study.attempt, event, point, horizon))
        brief, cuts = horizon.length == 0, []
        if trial.problem and target.settled and target.basin.region.needs_damping:
            poles = damping.poles(target)
            if len(poles) and -poles.real.max() < (
                horizon.least_decay * 0.9 if horizon.patient or target.problem else 0
            ):
                cuts = damping.cuts(event, target, max(horizon.least_decay, 1e-3 * np.abs(poles[poles.real.argmax()])))
        if trial.problem and not target.problem and not cuts:
            cuts = cutter.against(trial, request.watched, brief)
        elif request.renew and not trial.problem:
            cuts = cutter.around(trial, request.watched, brief)
            if DAMPING in request.watched:
                cuts += damping.cuts(event, target, horizon.least_decay)
        lows = {row: float(trial.lows[row]) for row in request.watched if 0 <= row < len(trial.lows)}
        if ENTRY in request.watched and brief and not trial.problem:
            lows[ENTRY] = float(np.sqrt(target.level) - np.sqrt(max(trial.value, 0)))
        settling = bool(trial.problem and trial.history and not trial.broke_down and trial.is_settling())
        elapsed = 0.0 if trial.problem else float(trial.last.times[trial.entry()] - trial.passages[-1].start)
        return Report(
            request.event, trial.problem, cuts, bool(target.problem), lows, len(trial.legs()), elapsed, settling
        )

    def confirm(self, request: Request) -> Verdict:
        """The third check, about an equilibrium that is refined first."""
        target = self._study.target(self._study.events[request.event], request.point, exact=True)
        return confirm(self._trial(request), target)
