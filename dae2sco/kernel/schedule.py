"""One disturbance at one operating point: its jumps, and its stages with their times and inputs."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dae2sco.kernel.branch import Homotopy
from dae2sco.kernel.chebyshev import AT_END, AT_START
from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.graph import Nodes
from dae2sco.kernel.intervals import Array, Interval, subtract
from dae2sco.kernel.model import Disturbance, Model
from dae2sco.kernel.operations import OPERATIONS
from dae2sco.kernel.tape import Tape, along
from dae2sco.kernel.transfers import Transfers

_PLUS, _TIMES = OPERATIONS["add"], OPERATIONS["mul"]


class Dynamics:
    """A model's equations: for a path in time, and for a switch, which takes none."""

    def __init__(self, model: Model) -> None:
        graph, rates, state, states = model.graph, model.rates, model.state, model.states
        self.model, shifts = model, (list(model.anchors), model.shifts[:states])
        self.flowing = Equations(
            graph, rates, state, [*model.inputs, model.time], model.held, states, model.always[0], *shifts
        )
        self.switching = Equations(graph, rates[states:], state[states:], state[:states] + model.inputs, model.held)

    @cached_property
    def transfers(self) -> Transfers | None:
        """None where there is no such root; and where states can shift, which a root's radicand might feel."""
        return found if not self.model.anchors and (found := Transfers(self.flowing)).count else None


@dataclass(frozen=True)
class Jump:
    """A tape from the state and the inputs to the new states. It reads the `inputs` of the last stage that lasted."""

    tape: Tape
    inputs: ChebModel


@dataclass(frozen=True)
class Period:
    """A stage that lasts, or the recovery. Its own clock σ gives the time `start` + σ `duration`.

    `stage` is its number in the disturbance, and `tape` gives the inputs. In a stage σ runs from 0 to 1, and in the
    recovery it is the time since clearing.
    """

    stage: int
    tape: Tape
    start: ChebModel
    duration: ChebModel
    held: Interval
    axes: tuple[int, ...]
    recovery: bool

    def time_at(self, clock: float) -> float:
        """The approximate time, in the middle of the box of uncertain values. It serves messages and searches."""
        return float(self.start.polynomial[0, 0] + clock * self.duration.polynomial[0, 0])

    def _given(self, clock: ChebModel) -> tuple[ChebModel, ChebModel]:
        time = _PLUS(self.start[:, None], _TIMES(self.duration[:, None], clock))
        return along(self.tape, time, self.held, self.axes), time

    def inputs_at(self, clock: float) -> ChebModel:
        return self._given(ChebModel.level((np.array([[clock]]),) * 2))[0][:, 0]

    def steps(self, knots: Array, path: Array, box: Array, gap: Array) -> Steps:
        given = stacked_models(*self._given(ChebModel.line((knots[None, :-1],) * 2, (knots[None, 1:],) * 2)))
        halves = ChebModel.level(subtract((knots[1:] / 2,) * 2, (knots[:-1] / 2,) * 2))
        return Steps(path, box, given, _TIMES(self.duration, halves), self.held, gap, self.axes)


def gaps(path: Array, states: int, before: ChebModel | None) -> Array:
    """How far each step's path starts from where the last ended; for the first step, from `before`, if given."""
    starts, ends = ChebModel.of(path[:states]).at(AT_START), ChebModel.of(path[:states]).at(AT_END)
    gap = np.zeros(path.shape[:2])
    gap[:states, 1:] = (starts[:, 1:] - ends[:, :-1]).magnitude
    if before is not None:
        gap[:states, 0] = (starts[:, 0] - before).magnitude
    return gap


class Schedule:
    """`held` has the point and the params, and θ stands for those that have any width, the `axes`.

    `parts` are the jumps and the periods. A stage that lasts no time is left out. One that may or may not is
    `doubtful`: this schedule is for where it does, unless it is `skipped`.
    """

    def __init__(self, dynamics: Dynamics, event: Disturbance, held: Interval, skipped: Collection[int] = ()) -> None:
        self.dynamics, self.model, self.event, self.held = dynamics, dynamics.model, event, held
        model, self.axes = self.model, tuple(np.flatnonzero(held[0] < held[1]).tolist())
        self.nominal, self.doubtful = self._values(model.nominal), list[int]()
        self.parts: list[Jump | Period] = []
        clock, latest = ChebModel.level((np.zeros(1),) * 2), None

        def period(number: int, inputs: Nodes, duration: ChebModel) -> Period:
            tape = Tape(model.graph, [model.time, *model.held], inputs)
            return Period(number, tape, clock, duration, held, self.axes, number == len(event.stages))

        for number, stage in enumerate(event.stages):
            if stage.duration is None:
                tape = Tape(model.graph, model.state + model.inputs + model.held, stage.values)
                self.parts.append(Jump(tape, latest.inputs_at(1.0) if latest else self.nominal))
                continue
            low, high = (duration := self._values([stage.duration])).span
            if not (high <= 0 or number in skipped):
                self.doubtful += [] if low > 0 else [number]
                duration = ChebModel(duration.polynomial, duration.remainder, (np.maximum(low, 0), high))
                self.parts.append(latest := period(number, stage.values, duration))
                clock = _PLUS(clock, duration)
        self.recovery = period(len(event.stages), event.after, ChebModel.level((np.ones(1),) * 2))
        self.lasting = self._values(event.after)
        self.parts.append(self.recovery)

    def _values(self, outputs: Nodes) -> ChebModel:
        nothing = ChebModel.level((np.zeros((0, 1)),) * 2)
        return along(Tape(self.model.graph, self.model.held, outputs), nothing, self.held, self.axes)[:, 0]

    def switch(self, start: Interval, end: Interval) -> Homotopy:
        """The algebraic equations, from one value of the states and inputs to another."""
        return Homotopy(self.dynamics.switching, start, end, self.held)
