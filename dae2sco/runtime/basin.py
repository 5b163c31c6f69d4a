"""The set in which a disturbance must end: a region of the certificate, placed at the equilibrium after it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import SX, Array, Kernel, depends, stacked, take
from dae2sco.runtime.builder import Statement
from dae2sco.runtime.newton import Newton
from dae2sco.runtime.plant import Event, Plant, Rows
from dae2sco.runtime.region import Frame, Numbers, Region

SLACK = 1e-7  # the share of a level, and the part of an envelope, that is given up to rounding


class Equilibria:
    """Finds where the system rests under given inputs. It may drift along its shifts, at the speeds `drift`."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.rest, self.drift = ca.SX.sym("rest", plant.size), ca.SX.sym("drift", len(plant.anchors))
        self._after: dict[str, Kernel] = {}

    @cached_property
    def equations(self) -> SX:
        plant = self.plant
        rates = ca.substitute(plant.rates, plant.state, self.rest)
        moving = stacked([plant.shifted(self.drift)[: plant.states, 0], ca.SX.zeros(plant.size - plant.states)])
        return stacked([rates - moving, take(self.rest - plant.steady, plant.anchors)])

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.equations, stacked([self.rest, self.drift]), self.plant.arguments[1:])

    def inputs(self, event: Event, point: Array, params: Array) -> Array:
        key = event.name if event.permanent else ""
        if key not in self._after:
            self._after[key] = Kernel.of([self.plant.point, self.plant.params], [event.after])
        return self._after[key](point, params)[0]

    def find(self, inputs: Array, point: Array, params: Array, scale: Array) -> Array | None:
        """`rest` followed by `drift`, on the branch of the operating point."""
        anchors = list(self.plant.anchors)
        start = np.concatenate([point[self.plant.decisions :], np.zeros(len(anchors))])
        return self._newton.root(start, np.concatenate([scale, scale[anchors]]), inputs, point, params)


@dataclass(frozen=True)
class Target:
    """A basin at one operating point. Where `problem` says why, nothing is proved there.

    `unknowns` are the region's; `settled` says that `rest` is an equilibrium.
    """

    basin: "Basin"
    point: Array
    params: Array
    inputs: Array
    rest: Array
    drift: Array
    unknowns: Array
    scale: Array
    settled: bool = True
    level: float = 0.0
    problem: str = ""

    @property
    def held(self) -> list[Array]:
        """The numbers of `Basin.held`."""
        return [self.rest, self.unknowns, self.inputs, self.point, self.params]

    def measure(self, states: Array) -> tuple[Array, Any]:
        """For each row of `states`, the Lyapunov function, and whether it is in the set."""
        value, facet = (column[:, 0] for column in self.basin.measure.along(states, *self.held))
        return value, (value < self.level) & (facet > 0)

    def deviation(self, state: Array) -> Array:
        plant, difference = self.basin.plant, state - self.rest
        return difference - plant.shifts @ difference[list(plant.anchors)]


@dataclass(frozen=True)
class Embedding:
    """A basin inside an NLP: its further `variables`, the `rows` that hold them, and the arguments of its functions."""

    variables: SX
    rows: list[Rows]
    held: list[SX]
    levels: SX
    permanent: bool

    def start(self, target: Target) -> tuple[Array, Array]:
        """The variables' values at a target, and their typical sizes."""
        values, scale = [target.unknowns], [np.maximum(np.abs(target.unknowns), 1.0)]
        if self.permanent:
            values = [target.rest, target.drift, *values]
            scale = [target.scale, target.scale[list(target.basin.plant.anchors)], *scale]
        return np.concatenate(values), np.concatenate(scale)


class Basin:
    """One piece of a certificate, for any disturbance that uses it."""

    def __init__(self, equilibria: Equilibria, piece: Mapping[str, Any], facets: str) -> None:
        plant, model, rest = equilibria.plant, equilibria.plant.model, equilibria.rest
        self.plant, self.equilibria = plant, equilibria
        fixed = {item.statement.name: item.symbol for item in model.of_kind("const", "param", "decision", "input")}
        deviation = plant.deviation(plant.state, rest)
        frame = Frame(
            plant.state, rest, deviation, plant.margins, plant.states, plant.anchors, plant.slices, fixed, model.resting
        )
        self.region = region = Region.kinds[piece["kind"]](piece, frame, facets)
        self.held = [rest, region.unknowns, plant.inputs, plant.point, plant.params]
        self.inside = ca.Function("inside", [plant.state, *self.held], [region.value, region.facets])
        self.measure = Kernel.of([plant.state, *self.held], [region.value, ca.mmin(stacked([1, region.facets]))])
        self.resting_margins = ca.substitute(plant.margins, plant.state, rest)
        self._limits = Kernel.of(self.held, [region.levels, region.envelope, self.resting_margins])
        self._kernels: dict[int, tuple[SX, Kernel]] = {}

    def numbers(self, target: Target) -> Numbers:
        def evaluate(expression: SX) -> Array:
            if id(expression) not in self._kernels:
                if len(self._kernels) > 64:
                    self._kernels.clear()
                self._kernels[id(expression)] = expression, Kernel.of(self.held, [expression])
            return self._kernels[id(expression)][1](*target.held)[0]

        return evaluate

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.region.conditions, self.region.unknowns, [self.held[0], *self.held[2:]])

    def at(self, event: Event, point: Array, params: Array, scale: Array, exact: bool = False) -> Target:
        """Places the basin. With `exact`, the operating point is not taken for an equilibrium but refined to one."""
        plant, region = self.plant, self.region
        inputs = self.equilibria.inputs(event, point, params)
        rest, drift, unknowns = (
            point[plant.decisions :],
            np.zeros(len(plant.anchors)),
            np.zeros(region.unknowns.numel()),
        )
        target = Target(self, point, params, inputs, rest, drift, unknowns, scale[plant.decisions :])
        if event.permanent or exact:
            found = self.equilibria.find(inputs, point, params, target.scale)
            if found is None:
                return replace(target, settled=False, problem="no equilibrium follows it")
            target = replace(target, rest=found[: plant.size], drift=found[plant.size :])
        if len(unknowns):
            target = replace(target, unknowns=self.numbers(target)(region.guess))
            root = self._newton.root(
                target.unknowns, np.maximum(np.abs(target.unknowns), 1), target.rest, *target.held[2:]
            )
            if root is None:
                return replace(target, problem="the least value on a facet was not found")
            target = replace(target, unknowns=root)
        return self._levelled(target)

    def levels(self, target: Target) -> Array:
        return self._limits(*target.held)[0]

    def _levelled(self, target: Target) -> Target:
        region = self.region
        levels, envelope, margins = self._limits(*target.held)
        target = replace(target, level=(1 - SLACK) * float(np.min(levels, initial=np.inf)))
        if not (envelope >= 0).all():
            broken = region.envelope_labels[int(np.argmin(envelope >= 0))]
            return replace(target, problem=f"the proof does not cover this point: {broken}")
        if not (margins > 0).all():
            return replace(target, problem=f"{self.plant.path_label(int(np.argmin(margins > 0)))} has no room at rest")
        if not target.level > 0:
            return replace(target, problem="the certified set is empty")
        if len(region.kept) < len(margins):
            return replace(target, problem="this certificate cannot keep the `always` constraints")
        return replace(target, problem=region.objection(self.numbers(target)))

    @cached_property
    def _parts(self) -> Any:
        region, equilibria = self.region, self.equilibria
        outputs = [region.conditions, region.envelope, self.resting_margins, region.levels]
        return ca.Function("parts", [*self.held, equilibria.drift], [*outputs, equilibria.equations])

    def embed(self, event: Event) -> Embedding:
        plant, region = self.plant, self.region
        unknowns = ca.SX.sym("facet", region.unknowns.numel())
        rest, drift = plant.steady, ca.SX.zeros(len(plant.anchors))
        if event.permanent:
            rest, drift = ca.SX.sym("rest", plant.size), ca.SX.sym("drift", len(plant.anchors))
        variables = stacked([rest, drift, unknowns] if event.permanent else [unknowns])
        held = [rest, unknowns, event.after, plant.point, plant.params]
        conditions, envelope, margins, levels, equations = self._parts.call([*held, drift])
        line, after = event.family.line, f" after {event.name}" if event.permanent else ""
        rows = [named_rows(f"the facets{after}", conditions, line, 0.0, 0.0)]
        if event.permanent:
            rows.append(named_rows(f"the equilibrium{after}", equations, line, 0.0, 0.0))
        live = np.flatnonzero(depends(envelope, stacked([plant.point, variables]))).tolist()
        labels = [region.envelope_labels[row] for row in live]
        rows.append(Rows(Statement(f"the certificate's envelope{after}", labels, line), take(envelope, live), SLACK))
        start = 0
        for path in plant.paths:
            rows.append(Rows(path.statement, margins[start : start + len(path.statement), 0], SLACK))
            start += len(path.statement)
        return Embedding(variables, rows, held, levels, event.permanent)


def named_rows(name: str, body: SX, line: int, lower: float = 0.0, upper: float = np.inf) -> Rows:
    """Rows that share one name."""
    return Rows(Statement(name, None, line, body.numel()), body, lower, upper)
