"""One disturbance at one operating point, in bands: its jumps, and its stages with their times and inputs."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.basis import FINE
from dae2sco.runtime.bounds.branch import Homotopy
from dae2sco.runtime.bounds.chebyshev import AT_END, AT_START
from dae2sco.runtime.bounds.equations import Equations, Steps
from dae2sco.runtime.bounds.intervals import Interval, applied
from dae2sco.runtime.bounds.operations import along, operated
from dae2sco.runtime.bounds.transfers import Transfers
from dae2sco.runtime.model.kernels import SX, Array, stacked
from dae2sco.runtime.model.plant import Event, Plant
from dae2sco.runtime.model.tape import Tape


class Dynamics:
    """A plant's equations, for a path in time and for a switch that takes none."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.held = plant, stacked([plant.point, plant.params])

    @cached_property
    def flowing(self) -> Equations:
        plant = self.plant
        return Equations(plant.rates, plant.state, stacked([plant.inputs, plant.time]), self.held, plant)

    @cached_property
    def transfers(self) -> Transfers | None:
        """None where there is no such root; and where states can shift, which a root's radicand might feel."""
        return found if not self.plant.anchors and (found := Transfers(self.flowing)).count else None

    @cached_property
    def switching(self) -> Equations:
        plant, states = self.plant, self.plant.states
        given = stacked([plant.state[:states, 0], plant.inputs])
        return Equations(plant.rates[states:, 0], plant.state[states:, 0], given, self.held)


@dataclass(frozen=True)
class Period:
    """A stage that lasts, or the recovery. Its own clock σ gives the time `start` + σ `duration`.

    In a stage σ runs from 0 to 1, and in the recovery it is the time since clearing.
    """

    inputs: SX
    tape: Tape
    start: Band
    duration: Band
    held: Interval
    axes: tuple[int, ...]
    recovery: bool

    def time_at(self, clock: float) -> float:
        """About, and at the middle of the uncertain values."""
        return float(self.start.polynomial[0, 0] + clock * self.duration.polynomial[0, 0])

    def _given(self, clock: Band) -> tuple[Band, Band]:
        with np.errstate(all="ignore"):
            time = operated("add", self.start[:, None], operated("mul", self.duration[:, None], clock))
        return along(self.tape, time, self.held, self.axes), time

    def inputs_at(self, clock: float) -> Band:
        return self._given(Band.level((np.array([[clock]]),) * 2))[0][:, 0]

    def steps(self, knots: Array, path: Array, box: Array, gap: Array) -> Steps:
        given = stacked_bands(*self._given(Band.line((knots[None, :-1],) * 2, (knots[None, 1:],) * 2)))
        halves = Band.level(applied("sub", (knots[1:] / 2,) * 2, (knots[:-1] / 2,) * 2))
        with np.errstate(all="ignore"):
            return Steps(path, box, given, operated("mul", self.duration, halves), self.held, gap, self.axes)


def gaps(path: Array, states: int, before: Band | None) -> Array:
    """How far the states of each step start from where the last ended. Of the first, from `before`, if given."""
    starts, ends = Band.of(path[:states]).at(AT_START), Band.of(path[:states]).at(AT_END)
    gap = np.zeros(path.shape[:2])
    gap[:states, 1:] = (starts[:, 1:] - ends[:, :-1]).magnitude
    if before is not None:
        gap[:states, 0] = (starts[:, 0] - before).magnitude
    return gap


class Schedule:
    """`held` has the point and the params, and θ stands for those at `axes`.

    `parts` are the jumps, each as a tape of the state, and the periods. A stage that lasts no time is left out. One
    that may or may not is `doubtful`: this schedule is for where it does, unless it is `skipped`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        event: Event,
        held: Interval,
        axes: tuple[int, ...] = (),
        skipped: Collection[int] = (),
    ) -> None:
        self.dynamics, self.plant, self.held, self.axes = dynamics, dynamics.plant, held, axes
        self.event = event
        self.nominal, self.doubtful = self._values(self.plant.nominal), list[int]()
        self.parts: list[Tape | Period] = []
        clock, symbols = Band.level((np.zeros(1),) * 2), stacked([self.plant.time, dynamics.held])

        def period(inputs: SX, duration: Band, recovery: bool) -> Period:
            return Period(inputs, Tape(symbols, inputs), clock, duration, held, axes, recovery)

        for number, stage in enumerate(event.stages):
            if stage.jump is not None:
                self.parts.append(Tape(stacked([self.plant.state, dynamics.held]), stage.jump))
                continue
            low, high = (duration := self._values(stage.duration)).span
            if not (high <= 0 or number in skipped):
                self.doubtful += [] if low > 0 else [number]
                duration = Band(duration.polynomial, duration.remainder, (np.maximum(low, 0), high))
                self.parts.append(period(stage.inputs, duration, False))
                with np.errstate(all="ignore"):
                    clock = operated("add", clock, duration)
        self.recovery = period(event.after, Band.level((np.ones(1),) * 2), True)
        self.parts.append(self.recovery)

    def _values(self, expression: SX) -> Band:
        nothing = Band.level((np.zeros((0, 1)),) * 2)
        return along(Tape(self.dynamics.held, ca.SX(expression)), nothing, self.held, self.axes)[:, 0]

    @property
    def middle(self) -> Interval:
        """What is held, where θ is zero."""
        (low, high), axes = np.array(self.held), list(self.axes)
        low[axes], high[axes] = Band.over((low[axes], high[axes]), FINE[len(axes)]).middle
        return low, high

    def switch(self, start: Interval, end: Interval) -> Homotopy:
        """The algebraic equations, from one value of the states and inputs to another."""
        return Homotopy(self.dynamics.switching, start, end, self.held)
