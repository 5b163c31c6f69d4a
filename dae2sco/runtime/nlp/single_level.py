"""s-SCO, the single-level problem: the Taylor map and the certificate's facets as constraints of one NLP."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from dae2sco.runtime.model.constraints import Constraints, Rows, named_rows
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked, take
from dae2sco.runtime.model.plant import Event, Plant, Stage
from dae2sco.runtime.nlp.program import Box, Program
from dae2sco.runtime.regions.basin import Embedding, Target
from dae2sco.runtime.simulation.contingency import FULL, Contingency
from dae2sco.runtime.simulation.flow import FlowError, Setting
from dae2sco.runtime.simulation.taylor import Taylor

TAYLOR_TOLERANCE = 1e-7  # bounds the last two terms, summed over the steps, in units of each state's scale
_ORDER = math.ceil(-math.log(TAYLOR_TOLERANCE) / 2) + 1  # the least work for that tolerance (Jorba and Zou, 2005)
_MOST_STEPS = 4096


@dataclass(frozen=True)
class Resolution:
    order: int
    steps: int


@dataclass(frozen=True)
class Rollout:
    """The Taylor map of one disturbance at one point: a resolution for each stage that lasts, and the values of the
    NLP's variables for it, with their sizes.
    """

    resolutions: tuple[Resolution, ...]
    nodes: Array
    scale: Array


class TaylorMap:
    """Chooses the map's order and steps, evaluates it, and writes it as constraints."""

    def __init__(self, plant: Plant, order: int | None, steps: int | None) -> None:
        self.plant, self.order, self.steps = plant, order, steps
        self.taylor = Taylor(plant)
        self._functions: dict[int, Numeric] = {}

    def rollout(
        self, contingency: Contingency, target: Target, horizon: float, least: Sequence[Resolution] = ()
    ) -> Rollout:
        """Evaluates the map, at a resolution of at least `least`. Raises `FlowError` if none is accurate enough."""
        plant, point, params = self.plant, target.point, target.params
        setting = Setting(point, params, target.rest, target.scale, TAYLOR_TOLERANCE)
        state, nodes, scale = point[plant.decisions :], [np.zeros(0)], [np.zeros(0)]
        resolutions: list[Resolution] = []
        flows = [*contingency.flows, contingency.recovery]
        timetable, settled = contingency.times(point, FULL, params), (state, contingency.nominal(setting))
        for index, (stage, row) in enumerate(zip(contingency.event.stages_until(horizon), timetable, strict=True)):
            if stage.jump is not None:
                settled, state = contingency.jumped(index, settled, state, setting, FULL)
                continue
            last = index == len(timetable) - 1
            state = contingency.entered(index, row, settled, state, setting)
            nodes.append(state[plant.states :])
            scale.append(target.scale[plant.states :])
            resolution = Resolution(0, 0)
            if horizon or not last:
                floor = (
                    least[len(resolutions)] if least else Resolution(self.order or (_ORDER if not self.steps else 4), 1)
                )
                resolution, states = self._resolved(
                    stage, floor, state, row[0], horizon if last else row[1], row[2:], setting
                )
                nodes += states
                scale += [target.scale] * len(states)
                state = states[-1]
            resolutions.append(resolution)
            settled = state, flows[index].inputs_at(row[0] + row[1], row[2:], setting)
        return Rollout(tuple(resolutions), np.concatenate(nodes), np.concatenate(scale))

    def _resolved(
        self,
        stage: Stage,
        floor: Resolution,
        state: Array,
        start: float,
        length: float,
        inputs: Array,
        setting: Setting,
    ) -> tuple[Resolution, list[Array]]:
        resolution = replace(floor, steps=self.steps or floor.steps)
        while True:
            function = self.taylor.step(resolution.order, stage)
            if id(function) not in self._functions:
                self._functions[id(function)] = Numeric(function)
            states, error, size = [state], 0.0, length / resolution.steps
            for step in range(resolution.steps):
                arguments = (states[-1], start + step * size, size, inputs, setting.point, setting.params)
                end, tail = self._functions[id(function)](*arguments)
                states.append(end)
                error += float(np.max(tail / setting.scale))
            if error <= TAYLOR_TOLERANCE or (
                np.isfinite(error) and self.steps and (self.order or resolution.order >= 24)
            ):
                return resolution, states[1:]
            if self.steps and not self.order and resolution.order < 24:
                resolution = replace(resolution, order=resolution.order + 4)
            elif not self.steps and resolution.steps < _MOST_STEPS:
                wanted = (error / TAYLOR_TOLERANCE) ** (1 / max(1, resolution.order - 2)) if np.isfinite(error) else 4.0
                resolution = replace(
                    resolution, steps=min(_MOST_STEPS, math.ceil(resolution.steps * min(4.0, 1.1 * wanted)))
                )
            elif self.order and np.isfinite(error):
                return resolution, states[1:]
            else:
                raise FlowError(f"the Taylor map does not converge in {resolution.steps} steps")

    def constraints(self, event: Event, horizon: float, resolutions: Sequence[Resolution]) -> tuple[SX, SX, SX, SX]:
        """The map's variables, its equations, the `always` margins at its nodes, and the state at its end.

        The state after each step is a variable, which keeps the NLP sparse and well conditioned.
        """
        plant, states = self.plant, self.plant.states
        local = ca.Function("local", [plant.time, *plant.arguments], [plant.rates[states:, 0], plant.timed_margins])
        state, clock, remaining = plant.steady, ca.SX(0), iter(resolutions)
        variables, equations, margins = [], [], []

        def at(inputs: SX, time: SX) -> list[SX]:
            return local.call([time, state, ca.substitute(inputs, plant.time, time), plant.point, plant.params])

        for stage in event.stages_until(horizon):
            if stage.jump is not None:
                state = plant.jumped(stage, state)
                continue
            resolution = next(remaining)
            variables.append(ca.SX.sym("jumped", plant.size - states))
            state = stacked([state[:states, 0], variables[-1]])
            residual, margin = at(stage.inputs, clock)
            equations.append(residual)
            margins.append(margin)
            for _ in range(resolution.steps):
                size, inputs = stage.duration / resolution.steps, plant.nominal if stage.timed else stage.inputs
                end = self.taylor.step(resolution.order, stage)(state, clock, size, inputs, plant.point, plant.params)[
                    0
                ]
                state, clock = ca.SX.sym("node", plant.size), clock + size
                variables.append(state)
                equations.append(state - end)
                margins.append(at(stage.inputs, clock)[1])
        return stacked(variables), stacked(equations), stacked(margins), state


class SingleLevel:
    """The NLP for given disturbances and resolutions. Its last param is the share of each level that is held back.

    Each equilibrium has one variable for V^min, which no facet's least value may be below.
    """

    def __init__(
        self,
        taylor: TaylorMap,
        rows: Sequence[Rows],
        cases: Sequence[tuple[Event, Target, Rollout]],
        horizon: float,
        epsilon: float,
    ) -> None:
        plant = taylor.plant
        self.resolutions = [rollout.resolutions for _, _, rollout in cases]
        reserve, cost, rows = ca.SX.sym("reserve"), plant.cost, list(rows)
        variables: list[SX] = [plant.point]
        self._embeddings: dict[int, tuple[Embedding, SX]] = {}
        shared: dict[int, int] = {}
        for index, (event, target, rollout) in enumerate(cases):
            line = event.family.line
            first = index if event.permanent else shared.setdefault(id(target.basin), index)
            if first == index:
                embedding, level = self._embeddings[index] = (
                    target.basin.embed(event, ca.DM(target.fitted)),
                    ca.SX.sym("level"),
                )
                variables += [embedding.variables, level]
                finite = target.basin.live_levels(target)
                rows += embedding.rows
                rows.append(named_rows(f"the facets of {event.name}", take(embedding.levels, finite) - level, line))
                cost = cost - epsilon * level if finite else cost
            embedding, level = self._embeddings[first]
            nodes, equations, margins, end = taylor.constraints(event, horizon, rollout.resolutions)
            value, facets = target.basin.inside.call([end, *embedding.held])
            variables.append(nodes)
            rows.append(named_rows(event.name, equations, line, 0.0, 0.0))
            rows.append(named_rows(event.name, stacked([(1 - reserve) * level - value, facets, margins]), line))
        self.program = Program(
            Constraints(stacked(variables), stacked([plant.params, reserve]), rows), cost, max_iter=200
        )

    def box(self, steady: Box, cases: Sequence[tuple[Event, Target, Rollout]]) -> Box:
        """The steady-state box, with the further variables started from `cases`."""
        box = steady
        for index, (_, target, rollout) in enumerate(cases):
            if index in self._embeddings:
                level = target.level if 0 < target.level < 1e11 else 1.0
                box = box.extended(*self._embeddings[index][0].start(target)).extended(level, level, 0.0)
            box = box.extended(rollout.nodes, rollout.scale)
        return box
