"""Tries a disturbance at an operating point: does the trajectory reach the certified set, and by what margin?"""

from dataclasses import dataclass, field

import numpy as np

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.basin import Target
from dae2sco.runtime.course import FULL, Course, Passage, Severity
from dae2sco.runtime.flow import FlowError, Leg, Setting, troughs

_PATIENCE = 16  # an automatic horizon is overrun at most this many times while V still falls
_MOST_LEGS = 3000


@dataclass(frozen=True)
class Horizon:
    """How long after clearing a trajectory may take. `patient` goes on past that while V is falling."""

    length: float
    patient: bool = False
    span: float = np.inf  # a first guess at how long a leg can be


@dataclass(frozen=True)
class Spot:
    """A sample of a trajectory."""

    passage: int
    leg: int
    sample: int


@dataclass
class Trial:
    """`lows` are the least margins of the `always` constraints. `value` is V at the last sample, and `problem` is
    empty only if the trajectory ended in the set and kept every margin.
    """

    course: Course
    target: Target
    severity: Severity
    setting: Setting
    passages: list[Passage] = field(default_factory=list)
    lows: Array = field(default_factory=lambda: np.zeros(0))
    value: float = np.inf
    problem: str = ""
    broke_down: bool = False

    @property
    def last(self) -> Leg:
        return self.passages[-1].legs[-1]

    @property
    def recovering(self) -> bool:
        return bool(self.passages) and self.passages[-1].stage is None

    def legs(self) -> list[tuple[int, int, Leg]]:
        return [(p, k, leg) for p, passage in enumerate(self.passages) for k, leg in enumerate(passage.legs)]

    def start(self) -> Array:
        """The operating point, moved toward the equilibrium that follows as the severity falls."""
        steady = self.target.point[self.course.plant.decisions :]
        share = self.severity.stretch * self.severity.strength if self.course.event.permanent else 1.0
        return steady + (1 - share) * (self.target.rest - steady)

    def note(self, passage: Passage) -> None:
        if not self.passages or self.passages[-1] is not passage:
            self.passages.append(passage)
        if passage.legs:
            lows = troughs(passage.legs[-1].margins)[0]
            self.lows = np.minimum(self.lows, lows) if len(self.lows) else lows


def attempt(course: Course, target: Target, horizon: Horizon, severity: Severity = FULL) -> Trial:
    """Integrates until the trajectory is in the set, breaks a constraint, or runs out of time."""
    plant = course.plant
    setting = Setting(target.point, target.params, target.rest, target.scale, 1e-7 if plant.size < 40 else 1e-6)
    trial = Trial(course, target, severity, setting, problem=target.problem)
    if trial.problem:
        return trial
    limit = horizon.length * (_PATIENCE if horizon.patient else 1)
    history: list[tuple[float, float]] = []
    inside = False
    try:
        for passage in course.unfold(trial.start(), setting, severity, limit, min(horizon.span, horizon.length)):
            trial.note(passage)
            if len(trial.lows) and trial.lows.min() < 0:
                trial.problem = f"it breaks {plant.path_label(int(trial.lows.argmin()))}"
                return trial
            if passage.stage is None:
                values, insides = target.measure(trial.last.states[-1:])
                trial.value, inside = float(values[0]), bool(insides[0])
                history.append((trial.last.start + trial.last.span - passage.start, trial.value))
                if (inside and target.basin.region.invariant) or _hopeless(history, horizon):
                    break
    except FlowError as error:
        trial.problem, trial.broke_down = str(error), True
        return trial
    if not inside:
        trial.problem = f"it is outside the certified set {history[-1][0]:.4g} s after clearing"
    return trial


def _hopeless(history: list[tuple[float, float]], horizon: Horizon) -> bool:
    elapsed, value = history[-1]
    if len(history) > _MOST_LEGS:
        return True
    if not horizon.patient or elapsed < 0.999 * horizon.length:
        return False
    earlier = [past for time, past in history if time <= 0.6 * elapsed]
    return bool(earlier) and not value < 0.7 * min(earlier)


@dataclass(frozen=True)
class Verdict:
    """A trial, repeated more exactly. `value` is V at `elapsed` after clearing, where it is shown to be in the set."""

    problem: str
    value: float = np.nan
    elapsed: float = np.nan
    lows: Array = field(default_factory=lambda: np.zeros(0))


def confirm(trial: Trial, target: Target) -> Verdict:
    """Repeats a passed trial with a tolerance 30 times finer, and takes the difference as the error of the finer.

    The margins must exceed that error, and the state must be in the set with twice the error added or taken away.
    Where they do not, the tolerance is made finer again, twice.
    """
    verdict = Verdict(trial.problem or target.problem)
    if verdict.problem:
        return verdict
    coarse = trial
    for _ in range(3):
        setting = Setting(target.point, target.params, target.rest, trial.setting.scale, coarse.setting.tolerance / 30)
        fine = Trial(trial.course, target, FULL, setting)
        try:
            for passage in trial.course.unfold(fine.start(), setting, FULL, np.inf, np.inf, trial.passages):
                fine.note(passage)
        except FlowError as error:
            return verdict if verdict.problem else Verdict(str(error))
        verdict = _compared(coarse, fine)
        if not verdict.problem:
            break
        coarse = fine
    return verdict


def _compared(coarse: Trial, fine: Trial) -> Verdict:
    plant, target = fine.course.plant, fine.target
    for (_, _, rough), (_, _, leg) in zip(coarse.legs(), fine.legs(), strict=True):
        lows = np.minimum(troughs(leg.margins)[0], troughs(2 * leg.margins - rough.margins)[0])
        lows = np.minimum(lows, troughs(rough.margins)[0])
        if len(lows) and not lows.min() > 0:
            return Verdict(f"{plant.path_label(int(lows.argmin()))} is within the integration error of failing")
    states, error = fine.last.states, coarse.last.states - fine.last.states
    values, inside = target.measure(states)
    candidates = (
        np.flatnonzero(inside) if target.basin.region.invariant else np.flatnonzero(inside[-1:]) + len(states) - 1
    )
    for sample in candidates:
        if target.measure(states[sample] + np.outer([2, -2], error[sample]))[1].all():
            return Verdict(
                "", float(values[sample]), float(fine.last.times[sample] - fine.passages[-1].start), fine.lows
            )
    return Verdict("it is not inside the certified set by more than the integration error")
