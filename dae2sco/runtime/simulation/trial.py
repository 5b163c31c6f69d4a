"""Tries a disturbance at an operating point: does the trajectory reach the certified set, and by what margin?"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.simulation.contingency import FULL, Arc, Contingency, Severity
from dae2sco.runtime.simulation.flow import LARGE, FlowError, Segment, Setting, troughs

GRAZING = 0.2  # a margin below this fraction of its value at rest is near enough to zero to linearise
_PATIENCE = 16  # an automatic horizon is overrun at most this many times while V still falls
_RISES = 40  # a trajectory counts as unstable once V has risen over this many segments in a row
_DEPTHS = 0.7, 0.9  # a trial ends below this fraction of the level, in a small and in a large model
_SWINGING = 20  # this many segments, of about six swings each, without progress suggest a limit cycle
_RUNNING, _EARLY = 4, 0.125  # a runaway must show in this many segments, within this fraction of its stage


@dataclass(frozen=True)
class Horizon:
    """The time after clearing in which to reach the set. A `patient` trial goes on past it while V is falling."""

    length: float
    patient: bool = False

    @property
    def least_decay(self) -> float:
        """The slowest decay rate of the linearisation for which this horizon is long enough."""
        return 2.5 / self.length if self.length else 0.0

    def is_slow(self, elapsed: float) -> bool:
        """Whether a recovery has used a large part of the horizon."""
        return elapsed > 0.4 * self.length


@dataclass(frozen=True)
class SampleIndex:
    """A sample of a trajectory."""

    arc: int
    segment: int
    sample: int


@dataclass
class Trial:
    """One simulation of a disturbance. `problem` is empty only if it ended in the set and kept every margin. `lows` are
    the minima of the `always` margins, and `value` is V at the last sample. `ends` are the margins of the limits that
    depend on where along its shifts the system comes to rest.
    """

    contingency: Contingency
    target: Target
    severity: Severity
    setting: Setting
    arcs: list[Arc] = field(default_factory=list)
    lows: Array = field(default_factory=lambda: np.zeros(0))
    ends: Array = field(default_factory=lambda: np.zeros(0))
    value: float = np.inf
    problem: str = ""
    broke_down: bool = False
    unfinished: bool = False  # a probe that ended where a margin came near zero
    history: list[tuple[float, float]] = field(default_factory=list)  # the time since clearing, and V

    @property
    def last(self) -> Segment:
        return next(arc.segments[-1] for arc in reversed(self.arcs) if arc.segments)

    @property
    def recovering(self) -> bool:
        return bool(self.arcs) and self.arcs[-1].stage is None

    def segments(self) -> list[tuple[int, int, Segment]]:
        return [(p, k, segment) for p, arc in enumerate(self.arcs) for k, segment in enumerate(arc.segments)]

    def samples(self) -> tuple[Array, Array]:
        """The times, and the state at each."""
        segments = [segment for _, _, segment in self.segments()]
        return np.concatenate([each.times[::4] for each in segments]), np.vstack(
            [each.states[::4] for each in segments]
        )

    def trough(self, row: int) -> SampleIndex:
        """The sample at which a margin is least."""
        arc, number, segment = min(self.segments(), key=lambda found: found[2].margins[:, row].min())
        return SampleIndex(arc, number, int(segment.margins[:, row].argmin()))

    def crossing(self, row: int) -> SampleIndex:
        """The first sample at which a margin is negative."""
        for arc, number, segment in self.segments():
            if segment.margins[:, row].min() < 0:
                return SampleIndex(arc, number, int(np.argmax(segment.margins[:, row] < 0)))
        return self.trough(row)

    def ends_at(self, spot: SampleIndex) -> bool:
        """Whether the trial was broken off at this sample, with time left."""
        arc = self.arcs[spot.arc]
        final = arc.segments[spot.segment] is self.last and spot.sample == len(self.last.states) - 1
        return final and self.last.start + self.last.span < (arc.start + arc.length) * (1 - 1e-12)

    def entry(self) -> SampleIndex:
        """The sample after which the trajectory stays in the set. In a long stage that may be before clearing."""
        for arc, number, segment in reversed(self.segments() if self.target.basin.region.invariant else ()):
            if self.arcs[arc].stage is None:
                first = self.target.entered(segment.states)
            else:
                first = 1 + int(np.flatnonzero(~self.target.measure(segment.states)[1]).max(initial=-1))
            if first:
                return SampleIndex(arc, number, min(len(segment.states) - 1, first))
        return self.end

    @property
    def elapsed(self) -> float:
        """The time from clearing until the trajectory is in the set."""
        return max(0.0, self.time_at(self.entry()) - self.arcs[-1].start)

    @property
    def end(self) -> SampleIndex:
        arc, number, segment = self.segments()[-1]
        return SampleIndex(arc, number, len(segment.states) - 1)

    def time_at(self, spot: SampleIndex) -> float:
        return float(self.arcs[spot.arc].segments[spot.segment].times[spot.sample])

    def within_facets(self) -> bool:
        """Whether V is meaningful at the last sample. A fitted region's facets only separate algebraic branches."""
        return bool(self.target.basin.region.fitted.numel() or self.target.measure(self.last.states[-1:])[2][0])

    def is_settling(self) -> bool:
        """Whether V ends well below its first values, and is still falling."""
        values = self.target.measure(self.arcs[-1].segments[0].states[:1])[0].tolist() + [
            value for _, value in self.history
        ]
        return self.within_facets() and values[-1] < 0.5 * values[0] and values[-1] < 0.95 * values[-2]

    def end_margins(self) -> list[Array]:
        """The margins of the limits on the final state, with their gradients, from `EndLimits.displaced_at`."""
        target, limits = self.target, self.target.basin.equilibria.limits
        return limits.displaced_at(self.last.states[-1], target.rest, target.circumstances, target.scale)

    def start(self) -> Array:
        """The operating point, moved toward the equilibrium that follows as the severity falls."""
        steady = self.target.point[self.contingency.plant.decisions :]
        share = self.severity.stretch * self.severity.strength if self.contingency.event.permanent else 1.0
        return steady + (1 - share) * (self.target.rest - steady)

    def note(self, arc: Arc) -> None:
        if not self.arcs or self.arcs[-1] is not arc:
            self.arcs.append(arc)
        if arc.segments:
            lows = troughs(arc.segments[-1].margins)[0]
            self.lows = np.minimum(self.lows, lows) if len(self.lows) else lows


def attempt(
    contingency: Contingency,
    target: Target,
    horizon: Horizon,
    severity: Severity = FULL,
    probe: bool = False,
    tick: Callable[[], None] = lambda: None,
    rough: bool = False,
) -> Trial:
    """Integrates until the trajectory is in the set, breaks a constraint, or runs out of time.

    A `probe` only looks for the edge of failure: it also ends, unfinished, once a margin has come near zero.
    A `rough` trial uses a coarse tolerance, which is enough to see the margins.
    """
    plant, invariant = contingency.plant, target.basin.region.invariant
    tolerance = 1e-5 if rough else 1e-7 if plant.size < 40 else 1e-6
    setting = Setting(target.point, target.params, target.rest, target.resolution, tolerance)
    trial = Trial(contingency, target, severity, setting, problem=target.problem)
    if trial.problem:
        return trial
    patient = horizon.patient and invariant
    limit, reached = horizon.length * (_PATIENCE if patient else 1), False
    try:
        for arc in contingency.unfold(trial.start(), setting, severity, limit, horizon.length / 8):
            tick()
            trial.note(arc)
            if arc.segments and _is_broken(trial):
                break
            if probe and arc.segments and _has_grazed(trial):
                return replace(trial, unfinished=True)
            if _has_run_away(trial, horizon, tick, rough):
                raise FlowError(f"it has run away by t = {trial.time_at(trial.end):.4g}, long before clearing")
            if arc.stage is None:
                values, inside, _ = target.measure(trial.last.states[-1:])
                trial.value = float(values[0])
                trial.history.append((trial.last.start + trial.last.span - arc.start, trial.value))
                reached = bool(inside[0]) and (invariant or trial.history[-1][0] >= limit * (1 - 1e-9))
                deep = reached and trial.value < _DEPTHS[plant.size >= LARGE] * target.level
                if deep or _is_hopeless(trial, horizon.length if patient else np.inf):
                    break
    except FlowError as error:
        trial.problem, trial.broke_down = str(error), True
    if (trial.lows < 0).any():
        row = int(trial.lows.argmin())
        trial.problem = f"it breaks {plant.path_label(row)}, at t = {trial.time_at(trial.crossing(row)):.4g}"
    elif not reached and not trial.problem:
        goal = "the certified set" if invariant else "the neighbourhood of its equilibrium"
        trial.problem = f"it is outside {goal} {trial.history[-1][0]:.4g} {plant.model.time_unit} after clearing"
    elif not trial.problem and contingency.event.phases and (limits := target.basin.equilibria.limits).displaced:
        trial.ends = trial.end_margins()[0]
        trial.ends[limits.unmoved(contingency.event)] = np.inf
        if not (trial.ends > 0).all():
            label = limits.displaced_label(int(trial.ends.argmin()))
            trial.problem = f"where it comes to rest, it breaks {label}, or is too near that limit to tell"
    return trial


def _is_broken(trial: Trial) -> bool:
    """Whether a margin is negative, and has either passed its minimum or fallen too far to wait for that."""
    if not (trial.lows < 0).any():
        return False
    row = int(np.argmin(trial.lows / trial.target.margins))
    margins = trial.last.margins[:, row]
    return bool(margins.argmin() < len(margins) - 1 or margins[-1] < -trial.target.margins[row])


def _has_grazed(trial: Trial) -> bool:
    shares = trial.lows / trial.target.margins if len(trial.lows) else np.ones(1)
    return bool(0 <= shares.min() < GRAZING) and not trial.ends_at(trial.trough(int(shares.argmin())))


def _has_run_away(trial: Trial, horizon: Horizon, tick: Callable[[], None], rough: bool) -> bool:
    """Whether the rest of a long last stage can be skipped because the state runs away, as in pole slipping.

    That is so if the state has moved ever farther under constant inputs, and does not recover even if the disturbance
    ends now. The test is made whenever the number of segments has doubled.
    """
    arc, target, stages = trial.arcs[-1], trial.target, trial.contingency.event.stages
    count = len(arc.segments)
    if arc.stage != len(stages) - 1 or stages[-1].timed or count < _RUNNING or count.bit_count() > 1:
        return False
    share = (trial.last.start + trial.last.span - arc.start) / arc.length
    far = [np.abs(target.deviation(each.states[-1]) / target.scale).max() for each in arc.segments[count // 4 :]]
    if share > _EARLY or far[-1] < 10 or not (np.diff(far) > 0).all():
        return False
    severity = replace(trial.severity, stretch=share * trial.severity.stretch)
    shorter = attempt(trial.contingency, target, horizon, severity, tick=tick, rough=rough)
    return bool(shorter.problem) and not (shorter.lows < 0).any()


def _is_hopeless(trial: Trial, enough: float) -> bool:
    """Whether to give up: the trajectory has escaped, V only rises, or V has stopped falling by time `enough`.

    After many swings without progress, as on a limit cycle, a part of that time is sufficient.
    """
    elapsed, value = trial.history[-1]
    target, states = trial.target, trial.arcs[-1].segments[0].states
    first, now = (np.abs(target.deviation(state) / target.scale).max() for state in (states[0], trial.last.states[-1]))
    if now > 10 * max(first, 1) and (value > 10 * target.measure(states[:1])[0][0] or not trial.within_facets()):
        return True
    recent = [past for _, past in trial.history[-_RISES - 1 :]]
    if len(recent) > _RISES and (np.diff(recent) > 0).all() and value >= max(past for _, past in trial.history):
        return True
    earlier = [past for time, past in trial.history if time <= 0.6 * elapsed]
    later = [past for _, past in trial.history[len(earlier) :]]
    if earlier and len(later) > _SWINGING and elapsed > 0.2 * enough and min(later) > 0.9 * min(earlier) > 0:
        return True
    return elapsed >= 0.999 * enough and bool(earlier) and not 0 <= value < 0.7 * min(earlier)
