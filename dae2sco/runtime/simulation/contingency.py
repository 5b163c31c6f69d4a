"""Simulates one disturbance: its jumps and stages, and then the recovery."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import Array, Numeric, stacked
from dae2sco.runtime.model.plant import Event, Plant
from dae2sco.runtime.simulation.flow import Flow, Segment, Setting, Settled


@dataclass(frozen=True)
class Severity:
    """A disturbance made milder or worse. Both factors scale its jumps; `stretch` scales its durations, and
    `strength` its changes of the inputs. At zero the system starts at the equilibrium that it must return to.
    """

    stretch: float = 1.0
    strength: float = 1.0

    @property
    def array(self) -> Array:
        return np.array([self.stretch, self.strength])


FULL = Severity()


@dataclass
class Arc:
    """The part of a trajectory that one stage covers. `stage` is None for the recovery; a jump has no segments."""

    stage: int | None
    flow: Flow
    inputs: Array
    before: Array
    start: float = 0.0
    length: float = 0.0
    segments: list[Segment] = field(default_factory=list)


class Contingency:
    """The functions that take one disturbance from the operating point to the cleared state."""

    def __init__(self, event: Event, flow: Flow, flows: list[Flow] | None = None) -> None:
        plant = event.plant
        self.event, self.plant, self.recovery = event, plant, flow
        self.severity = ca.SX.sym("severity", 2)
        stretch, strength = self.severity[0], self.severity[1]
        self.flows = flows or [Flow(plant, stage.inputs) if stage.timed else flow for stage in event.stages]
        self.arguments = [plant.point, self.severity, plant.params]
        # For each stage and then the recovery: its start, its length and its inputs.
        self.timetable, self.jumps, clock = [], {}, ca.SX(0)
        for index, stage in enumerate(event.stages):
            length, inputs = ca.SX(0), plant.nominal
            if stage.jump is not None:
                states = plant.state[: plant.states, 0]
                self.jumps[index] = states + stretch * strength * (stage.jump - states)
            else:
                length = stretch * stage.duration
                milder = stage.inputs + (1 - strength) * (plant.nominal - stage.inputs)
                inputs = (1 - strength) * ca.SX.ones(plant.inputs.numel()) if stage.timed else milder
            self.timetable.append(stacked([clock, length, inputs]))
            clock = clock + length
        self.timetable.append(stacked([clock, 0, event.after]))
        self._timetable = Numeric.of(self.arguments, [*self.timetable, plant.nominal])

    @cached_property
    def _jumps(self) -> dict[int, Numeric]:
        return {index: Numeric.of([self.plant.state, *self.arguments], [jump]) for index, jump in self.jumps.items()}

    def times(self, point: Array, severity: Severity, params: Array) -> list[Array]:
        """Evaluates the `timetable`."""
        return self._timetable(point, severity.array, params)[:-1]

    def nominal(self, setting: Setting) -> Array:
        return self._timetable(setting.point, FULL.array, setting.params)[-1]

    def undefined(self, point: Array, params: Array) -> str:
        """Names the first stage whose values are not numbers."""
        plant, steady = self.plant, point[self.plant.decisions :]
        for stage, row in zip(self.event.stages, self.times(point, FULL, params), strict=False):
            values = row
            if stage.timed or stage.jump is not None:
                given = stage.inputs if stage.timed else plant.jumped(stage, plant.state)
                function = Numeric.of([plant.time, plant.state, plant.point, plant.params], [given])
                values = function.along(row[0] + row[1] * np.linspace(0, 1, 129)[:, None], steady, point, params)[0]
            if not np.isfinite(values).all():
                return f"{plant.filename}:{stage.line}: a value of {self.event.name} is not a number"
        return ""

    def entered(self, stage: int, row: Array, settled: Settled, state: Array, setting: Setting) -> Array:
        """The consistent state at the start of the stage or recovery that has this `row` of the timetable."""
        inputs = [*self.flows, self.recovery][stage].inputs_at(row[0], row[2:], setting)
        return self.recovery.switched(settled, state, inputs, row[0], setting)

    def jumped(
        self, stage: int, settled: Settled, state: Array, setting: Setting, severity: Severity
    ) -> tuple[Settled, Array]:
        """The consistent state before a jump, and the state after it, which still has the old algebraic variables."""
        if state is not settled[0]:
            settled = self.recovery.switched(settled, state, settled[1], np.nan, setting), settled[1]
        jumped = self._jumps[stage](settled[0], setting.point, severity.array, setting.params)[0]
        return settled, np.concatenate([jumped, settled[0][self.plant.states :]])

    def unfold(
        self,
        state: Array,
        setting: Setting,
        severity: Severity,
        horizon: float,
        span: float,
        plan: list[Arc] | None = None,
    ) -> Iterator[Arc]:
        """Yields the current arc after each new segment and after each jump. May raise `FlowError`.

        The recovery lasts `horizon`, from a first segment of at most `span`. A `plan` gives segments to repeat.
        """
        longest, settled = span, (state, self.nominal(setting))
        plans = {arc.stage: arc.segments for arc in plan or ()}
        for index, row in enumerate(self.times(setting.point, severity, setting.params)):
            stage = index if index < len(self.flows) else None
            flow = self.recovery if stage is None else self.flows[stage]
            arc = Arc(stage, flow, row[2:], state, row[0], horizon if stage is None else row[1])
            if stage in self.jumps:
                settled, state = self.jumped(index, settled, state, setting, severity)
                arc.before = settled[0]
                yield arc
            elif stage is None or arc.length > 0:
                first = span if stage is None else arc.length
                arc.before = self.entered(index, row, settled, state, setting)
                if stage is None and horizon > 0 and not plan:  # the cleared state may already be in the set
                    arc.segments += flow.segments(arc.before, arc.start, 0.0, 0.0, arc.inputs, setting)
                    arc.before = arc.segments[0].states[0]
                    yield arc
                for segment in self._segments(arc, first, setting, plans.get(stage) if plan else None):
                    arc.segments.append(segment)
                    state, span = segment.states[-1], min(longest, 0.7 * segment.onward) or longest
                    yield arc
                settled = state, flow.inputs_at(arc.start + arc.length, arc.inputs, setting)

    @staticmethod
    def _segments(arc: Arc, span: float, setting: Setting, plan: list[Segment] | None) -> Iterator[Segment]:
        flow, state = arc.flow, arc.before
        if plan is None:
            yield from flow.segments(state, arc.start, arc.length, span, arc.inputs, setting)
            return
        for planned in plan:
            segment = flow.repeated(state, planned.start, planned.span, arc.inputs, setting, planned.seed)
            state = segment.states[-1]
            yield segment


class Contingencies:
    """Each disturbance's contingency, built when first needed. They share the flow under constant inputs."""

    def __init__(self, plant: Plant) -> None:
        self.flow = Flow(plant)
        self._built: dict[str, Contingency] = {}

    def __getitem__(self, event: Event) -> Contingency:
        if event.name not in self._built:
            shares = event.phases or not event.plant.timed_rows
            self._built[event.name] = Contingency(event, self.flow if shares else Flow(event.plant, disturbed=False))
        return self._built[event.name]
