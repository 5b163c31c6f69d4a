"""Tries a disturbance at an operating point: does the trajectory reach the certified set, and by what margin?"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.basin import Target
from dae2sco.runtime.course import FULL, Course, Passage, Severity
from dae2sco.runtime.flow import FlowError, Leg, Setting, troughs

GRAZING = 0.2  # the share of its value at rest below which a margin is near enough to zero to linearise
_PATIENCE = 16  # an automatic horizon is overrun at most this many times while V still falls


@dataclass(frozen=True)
class Horizon:
    """How long after clearing a trajectory may take. `patient` goes on past that while V is falling."""

    length: float
    patient: bool = False

    @property
    def least_decay(self) -> float:
        """The slowest decay of a linearisation at which this is time enough."""
        return 2.5 / self.length if self.length else 0.0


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
    history: list[tuple[float, float]] = field(default_factory=list)  # the time since clearing, and V

    @property
    def last(self) -> Leg:
        return next(passage.legs[-1] for passage in reversed(self.passages) if passage.legs)

    @property
    def recovering(self) -> bool:
        return bool(self.passages) and self.passages[-1].stage is None

    def legs(self) -> list[tuple[int, int, Leg]]:
        return [(p, k, leg) for p, passage in enumerate(self.passages) for k, leg in enumerate(passage.legs)]

    def trough(self, row: int) -> Spot:
        """The sample at which a margin is least."""
        passage, number, leg = min(self.legs(), key=lambda found: found[2].margins[:, row].min())
        return Spot(passage, number, int(leg.margins[:, row].argmin()))

    def crossing(self, row: int) -> Spot:
        """The first sample at which a margin is negative."""
        for passage, number, leg in self.legs():
            if leg.margins[:, row].min() < 0:
                return Spot(passage, number, int(np.argmax(leg.margins[:, row] < 0)))
        return self.trough(row)

    def ends_at(self, spot: Spot) -> bool:
        """Whether the trial was broken off at this sample, with time left."""
        passage = self.passages[spot.passage]
        final = passage.legs[spot.leg] is self.last and spot.sample == len(self.last.states) - 1
        return final and self.last.start + self.last.span < (passage.start + passage.length) * (1 - 1e-12)

    def entry(self) -> int:
        """The first sample of the last leg from which on the trajectory is in the set."""
        outside = np.flatnonzero(~self.target.measure(self.last.states)[1])
        last = len(self.last.states) - 1
        return min(last, int(outside[-1]) + 1 if len(outside) else 0) if self.target.basin.region.invariant else last

    def within_facets(self) -> bool:
        """Whether V means something at the end. The facets of a fitted region only tell algebraic branches apart."""
        return bool(self.target.basin.region.fitted.numel() or self.target.measure(self.last.states[-1:])[2][0])

    def is_settling(self) -> bool:
        """Whether V ends well below its first values, and is still falling."""
        values = self.target.measure(self.passages[-1].legs[0].states[:1])[0].tolist() + [
            value for _, value in self.history
        ]
        return self.within_facets() and values[-1] < 0.5 * values[0] and values[-1] < 0.95 * values[-2]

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


def attempt(
    course: Course,
    target: Target,
    horizon: Horizon,
    severity: Severity = FULL,
    probe: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> Trial:
    """Integrates until the trajectory is in the set, breaks a constraint, or runs out of time.

    A `probe` only looks for the edge of failure: it also ends, unfinished, once a margin has come near zero.
    """
    plant, invariant = course.plant, target.basin.region.invariant
    tolerance = 1e-7 if plant.size < 40 else 1e-6
    setting = Setting(target.point, target.params, target.rest, target.resolution, tolerance, restless=invariant)
    trial = Trial(course, target, severity, setting, problem=target.problem)
    if trial.problem:
        return trial
    patient = horizon.patient and invariant
    limit, reached = horizon.length * (_PATIENCE if patient else 1), False
    try:
        for passage in course.unfold(trial.start(), setting, severity, limit, horizon.length / 8):
            tick()
            trial.note(passage)
            if passage.legs and _is_broken(trial):
                break
            if probe and passage.legs and _has_grazed(trial):
                return trial
            if passage.stage is None:
                values, inside, _ = target.measure(trial.last.states[-1:])
                trial.value = float(values[0])
                trial.history.append((trial.last.start + trial.last.span - passage.start, trial.value))
                reached = bool(inside[0]) and (invariant or trial.history[-1][0] >= limit * (1 - 1e-9))
                # Stopping well inside leaves room for the error of the integration.
                if (reached and trial.value < 0.7 * target.level) or _is_hopeless(
                    trial, horizon.length if patient else np.inf
                ):
                    break
    except FlowError as error:
        trial.problem, trial.broke_down = str(error), True
    if (trial.lows < 0).any():
        trial.problem = f"it breaks {plant.path_label(int(trial.lows.argmin()))}"
    elif not reached and not trial.problem:
        goal = "the certified set" if invariant else "the neighbourhood of its equilibrium"
        trial.problem = f"it is outside {goal} {trial.history[-1][0]:.4g} s after clearing"
    return trial


def _is_broken(trial: Trial) -> bool:
    """A margin is negative, and either past its trough or so far gone that it has none worth waiting for."""
    if not (trial.lows < 0).any():
        return False
    row = int(np.argmin(trial.lows / trial.target.margins))
    margins = trial.last.margins[:, row]
    return bool(margins.argmin() < len(margins) - 1 or margins[-1] < -trial.target.margins[row])


def _has_grazed(trial: Trial) -> bool:
    shares = trial.lows / trial.target.margins if len(trial.lows) else np.ones(1)
    return bool(0 <= shares.min() < GRAZING) and not trial.ends_at(trial.trough(int(shares.argmin())))


def _is_hopeless(trial: Trial, enough: float) -> bool:
    """The trajectory has escaped, or has had time `enough` and V is no longer falling."""
    elapsed, value = trial.history[-1]
    target, states = trial.target, trial.passages[-1].legs[0].states
    first, now = (np.abs(target.deviation(state) / target.scale).max() for state in (states[0], trial.last.states[-1]))
    if now > 10 * max(first, 1) and (value > 10 * target.measure(states[:1])[0][0] or not trial.within_facets()):
        return True
    earlier = [past for time, past in trial.history if time <= 0.6 * elapsed]
    return elapsed >= 0.999 * enough and bool(earlier) and not 0 <= value < 0.7 * min(earlier)


@dataclass(frozen=True)
class Verdict:
    """A trial, repeated more exactly. V is `value`, below `level`, at `elapsed` after clearing."""

    problem: str
    value: float = np.nan
    level: float = np.nan
    elapsed: float = np.nan
    claim: str = ""
    drift: float = 0.0  # how fast the equilibrium moves along its shifts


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
        setting = replace(trial.setting, centre=target.rest, tolerance=coarse.setting.tolerance / 30)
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
    values, inside, _ = target.measure(states)
    candidates = (
        np.flatnonzero(inside) if target.basin.region.invariant else np.flatnonzero(inside[-1:]) + len(states) - 1
    )
    for sample in candidates:
        if target.measure(states[sample] + np.outer([2, -2], error[sample]))[1].all():
            elapsed = float(fine.last.times[sample] - fine.passages[-1].start)
            claim = target.basin.region.claim(target.basin.numbers(target))
            return Verdict(
                "", float(values[sample]), target.level, elapsed, claim, float(max(target.drift, key=abs, default=0.0))
            )
    return Verdict("it is not inside the certified set by more than the integration error")
