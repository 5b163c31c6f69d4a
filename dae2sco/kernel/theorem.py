"""The theorem of docs/method.md, from its parts.

For each disturbance, and each piece of the box of uncertain values, `Checker.placed` proves the two equilibria and a
final set, and `Checker.outcome` a tube from the first equilibrium into that set. `Theorem` then checks the point
itself, and that nothing is left out.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import Any, Protocol

import numpy as np

from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.equilibria import Equilibria, RestWitness
from dae2sco.kernel.feasibility import PRECISION, Feasibility
from dae2sco.kernel.final_set import FinalSet, LocalSet, Surroundings
from dae2sco.kernel.intervals import Array, Interval
from dae2sco.kernel.model import Disturbance, Model
from dae2sco.kernel.schedule import Dynamics, Schedule
from dae2sco.kernel.tape import Tape, enclose
from dae2sco.kernel.tube import NotProvedError, Section, Witness, final_section

OUTSIDE = "the end of its tube is not inside the certified set"


class PlaceWitness(RestWitness, Protocol):
    def final_set(self) -> Any:
        """A `LocalClaim`, or what another kind of `Checker` takes."""


class Attempt(Witness, Protocol):
    def rejected(self, error: NotProvedError) -> None:
        """It is told why its claims were not accepted."""


@dataclass(frozen=True)
class Outcome:
    """What is proved of one disturbance, for the uncertain values from `low` to `high`.

    `subject` identifies the operating point and the params. V is at most `value`, which is below `level`, at `elapsed`
    after clearing. The final equilibrium moves along its shifts at about `drift`.
    """

    event: str
    subject: str
    low: Sequence[float]
    high: Sequence[float]
    value: float
    level: float
    elapsed: float
    claim: str
    drift: float


class Checker:
    """For one model. The paper's certificates have a subclass, which brings final sets of their own.

    All but the first `fixed` of the values that are held are uncertain.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.fixed = model, len(model.held) - len(model.uncertain)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.model)

    @cached_property
    def feasibility(self) -> Feasibility:
        return Feasibility(self.model)

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.model)

    @cached_property
    def equilibria(self) -> Equilibria:
        return Equilibria(self.model)

    def subject(self, held: Array) -> str:
        return hashlib.sha256(np.ascontiguousarray(held[: self.fixed]).tobytes()).hexdigest()

    @cached_property
    def _always_read(self) -> set[int]:
        model = self.model
        return set(
            model.graph.used(model.rates + model.always[0] + model.nominal + self.surroundings.end_limits.margins)
        )

    def _read(self, event: Disturbance, at_rest: bool) -> np.ndarray:
        """Which uncertain values a disturbance reads; or which its equilibria and its final set do."""
        nodes = [node for stage in event.stages if not at_rest for node in (*stage.values, stage.duration or 0)]
        read = self._always_read.union(self.model.graph.used(nodes + event.after)) if self.model.uncertain else set()
        return np.array([node in read for node in self.model.uncertain], dtype=bool)

    def place(self, schedule: Schedule) -> tuple[object, ...]:
        """Schedules with the same place have the same equilibria, and may share a final set."""
        event, read = schedule.event, np.append(np.ones(self.fixed, dtype=bool), self._read(schedule.event, True))
        return tuple(event.after), event.disturbed, schedule.axes, np.array(schedule.held)[:, read].tobytes()

    def placed(self, schedule: Schedule, witness: PlaceWitness) -> FinalSet:
        rests = self.equilibria.rests(schedule, witness, bool(self.surroundings.end_limits.labels))
        return LocalSet(self.surroundings, schedule, rests, witness.final_set())

    def outcome(
        self,
        schedule: Schedule,
        final: FinalSet,
        attempts: Callable[[Schedule], Iterable[Attempt]],
        horizon: float = np.inf,
        tick: Callable[[], None] = lambda: None,
        constrained: bool = True,
    ) -> Outcome:
        """The first of the `attempts` that holds is taken. Unless it is `constrained`, it counts in no theorem."""
        model, (low, high), rests = self.model, schedule.held, final.rests
        exact = np.array_equal(low[: self.fixed], high[: self.fixed]) and (low <= high).all()
        if not (
            exact and final.model is schedule.model is model and self.place(schedule) == self.place(final.schedule)
        ):
            raise NotProvedError("the certified set belongs to another operating point")
        point, params = np.split(low, [len(model.point)])
        for row in np.flatnonzero(constrained and self.feasibility.unproved(point, params, rests.operating)):
            raise NotProvedError(f"{self.feasibility.labels[row]} cannot be shown to hold at the true equilibrium")
        choices = chain.from_iterable(combinations(schedule.doubtful, k + 1) for k in range(len(schedule.doubtful)))
        ways = chain([schedule], (Schedule(schedule.dynamics, schedule.event, schedule.held, each) for each in choices))
        elapsed, value = max(self._reached(way, final, attempts(way), horizon, tick) for way in ways)
        speeds = slice(model.size, model.size + len(model.anchors))
        drift = np.ravel(ChebModel.of(rests.after.centre[speeds]).span)
        drift = drift[np.abs(drift) > 100 * np.tile((rests.before.enclosure.magnitude + rests.after.inner)[speeds], 2)]
        read, subject = self._read(schedule.event, False), self.subject(low) * constrained
        box = np.where(read, low[self.fixed :], -np.inf).tolist(), np.where(read, high[self.fixed :], np.inf).tolist()
        return Outcome(
            schedule.event.name,
            subject,
            *box,
            value,
            final.level,
            elapsed,
            final.claim,
            float(max(drift, key=abs, default=0)),
        )

    def _reached(
        self, schedule: Schedule, final: FinalSet, attempts: Iterable[Attempt], horizon: float, tick: Callable[[], None]
    ) -> tuple[float, float]:
        """The time after clearing at which the system is in the final set, and V there."""
        root, states, algebraic = (
            final.rests.before,
            slice(self.model.states),
            slice(self.model.states, self.model.size),
        )
        # The equilibrium's box is one of the algebraic equations' own only for its centre, so none is claimed.
        resting = Root(root.centre[algebraic], root.inner[algebraic], 0 * root.outer[algebraic])
        start = Section(ChebModel.of(root.centre[states]), root.inner[states], resting, schedule.nominal.span)
        failure = NotProvedError(OUTSIDE)
        for attempt in attempts:
            try:
                end = final_section(schedule, start, attempt, tick)
                if not ((value := final.value(end)) < final.level and end.clock <= horizon):
                    raise NotProvedError(OUTSIDE, schedule.recovery.time_at(end.clock))
                final.require_displaced_limits(schedule, end)
                return end.clock, value
            except NotProvedError as error:
                attempt.rejected(failure := error.with_traceback(None))
        raise failure


def _is_covered(box: Interval, lows: Array, highs: Array) -> bool:
    """Whether some boxes, a row each, cover another. That is cut along their faces until each part lies in one."""
    pending = [(*box, lows, highs)]
    while pending:
        low, high, lows, highs = pending.pop()
        if ((lows <= low) & (high <= highs)).all(axis=1).any():
            continue
        meeting = np.where(low < high, (lows < high) & (low < highs), (lows <= low) & (high <= highs)).all(axis=1)
        if not meeting.any():
            return False
        faces = np.array([lows[meeting][0], highs[meeting][0]])
        side, axis = np.argwhere((low < faces) & (faces < high))[0]
        cut, inside = np.arange(len(low)) == axis, (lows[meeting], highs[meeting])
        pending += [(low, np.where(cut, faces[side], high), *inside), (np.where(cut, faces[side], low), high, *inside)]
    return True


class Theorem:
    """That the operating point is certified. Making one raises `NotProvedError` unless the `outcomes` show that.

    `ranges` has the ends of each uncertain value's range, as doubles within rounding of those that the model declares.
    """

    status = "certified"

    def __init__(
        self, checker: Checker, point: Array, params: Array, ranges: Interval, outcomes: Sequence[Outcome]
    ) -> None:
        model, graph, feasibility = checker.model, checker.model.graph, checker.feasibility
        self.model, self.point, self.params, self.outcomes = model, point.copy(), params.copy(), outcomes
        self.point.flags.writeable = self.params.flags.writeable = False
        if (point.shape, params.shape) != ((len(model.point),), (len(model.params),)):
            raise NotProvedError("the operating point does not fit the model")
        for row in np.flatnonzero(feasibility.missed(point, params)):
            raise NotProvedError(f"{feasibility.labels[row]} is not met")
        if model.uncertain and graph.reading(feasibility.limits, model.uncertain).any():
            raise NotProvedError("a bound or a `subject to` constraint holds an uncertain value")
        ends = (Tape(graph, [], model.bounds(part, "uncertain")) for part in ("lower", "upper"))  # type: ignore[arg-type]
        (lower, _), (_, upper) = (enclose(tape, np.zeros(0), np.zeros(0)) for tape in ends)
        inner = lower + PRECISION * np.abs(lower), upper - PRECISION * np.abs(upper)
        if not (
            np.shape(ranges) == (2, len(lower))
            and np.all([ranges[0] <= np.minimum(inner[0], ranges[1]), inner[1] <= ranges[1]])
        ):
            raise NotProvedError("the ranges of the uncertain values cannot be shown to be those of the model")
        self.ranges, subject = ranges, checker.subject(np.append(point, params))
        proved: dict[str, list[Any]] = {name: [] for name in model.members}
        for outcome in (each for each in outcomes if each.subject == subject and each.event in proved):
            proved[outcome.event].append((outcome.low, outcome.high))
        for name, boxes in proved.items():
            if not (boxes and _is_covered(self.ranges, *np.array(boxes).transpose(1, 0, 2))):
                raise NotProvedError(f"{name} is not proved" + " for every uncertain value" * bool(boxes))
        self.claim = "converges" if all(outcome.claim == "converges" for outcome in outcomes) else "bounded"
