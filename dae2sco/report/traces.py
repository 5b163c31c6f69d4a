"""Trajectories to draw, and the choice of the variables to show."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dae2sco.language.expressions import Ref, references
from dae2sco.language.model import Model
from dae2sco.margin.finder import MarginFinder
from dae2sco.runtime.model.numeric import Array, Numeric, stacked
from dae2sco.runtime.model.plant import Event, Plant
from dae2sco.runtime.simulation.contingency import FULL
from dae2sco.runtime.simulation.flow import FlowError, Setting

_DIVERGED = 30  # a failed trajectory is cut off this far from the equilibrium, in units of each state's scale
MOST_CURVES = 6


@dataclass(frozen=True)
class Trace:
    """Samples, a row each. `relative` is `states` less the common shifts, and `recovery` the first row after clearing.

    `problem` says why the trajectory fails, if it does.
    """

    times: Array
    states: Array
    relative: Array
    margins: Array
    inputs: Array
    rest: Array
    cleared: float
    recovery: int
    problem: str
    params: Array

    def until(self, time: float) -> slice:
        return slice(0, int(np.searchsorted(self.times, time, "right")) + 1)


def traced(finder: MarginFinder, event: Event, seconds: float, legs: int = 400) -> Trace:
    """From the operating point until `seconds` after clearing, or until it has escaped."""
    plant, target, problem = finder.case.plant, finder.rest(event), finder.simulated(event)
    contingency, steady = finder.case.functions.contingencies[event], finder.point[plant.decisions :]
    setting = Setting(finder.point, target.params, target.rest, target.scale, 1e-9 if plant.size < 40 else 1e-7)
    times, states, margins = [np.zeros(1)], [steady[None, :]], [np.full((1, plant.margins.numel()), np.nan)]
    lost = problem and not (target.settled and target.problem)  # a limit broken only at rest is no divergence
    inputs, recovery = [contingency.nominal(setting)], 1
    try:
        for arc in contingency.unfold(steady, setting, FULL, seconds, seconds / 16):
            if arc.segments:
                segment = arc.segments[-1]
                times.append(segment.times)
                states.append(segment.states)
                margins.append(segment.margins)
                inputs += [arc.flow.inputs_at(time, arc.inputs, setting) for time in segment.times]
                recovery += len(segment.states) * (arc.stage is not None)
                escaped = np.abs(target.deviation(segment.states[-1]) / target.scale).max() > _DIVERGED
                if (lost and escaped) or len(times) > legs:
                    break
    except FlowError as error:
        problem = problem or str(error)
    samples = np.vstack(states)
    relative = samples - (samples - steady)[:, list(plant.anchors)] @ plant.shifts.T
    columns = np.concatenate(times), samples, relative, np.vstack(margins), np.array(inputs)
    return Trace(*columns, target.rest, finder.duration(event), recovery, problem, target.params)


def lets_along(finder: MarginFinder, trace: Trace, names: Sequence[str]) -> dict[str, Array]:
    """The values of these lets, with a row for each sample."""
    plant = finder.case.plant
    lets = [plant.model.quantities[name].symbol for name in names]
    lets = ca.substitute(lets, [plant.derivatives], [plant.rates[: plant.states, 0]]) if lets else []
    kernel = Numeric.of([stacked([plant.time, plant.state, plant.inputs]), plant.point, plant.params], lets)
    samples = np.column_stack([trace.times, trace.states, trace.inputs])
    return dict(zip(names, kernel.along(samples, finder.point, trace.params), strict=True)) if lets else {}


def named_in_goals(model: Model) -> list[str]:
    """The states, algebraic variables and lets that the `always` constraints and the objective name."""
    exprs = [side for item in model.always for side in item.sides]
    exprs += [model.objective.expression] if model.objective else []
    names = dict.fromkeys(ref.target for expr in exprs for ref in references(expr) if type(ref) is Ref)
    return [name for name in names if model.declarations[name].kind in ("state", "algebraic", "let")]


def motion(trace: Trace) -> Array:
    """How far each variable moves."""
    return np.asarray(np.ptp(trace.relative, axis=0))


def turning_points(trace: Trace, scale: Array) -> NDArray[np.intp]:
    """The samples at which the variable that moves most turns back."""
    steps = np.diff(trace.relative[:, np.argmax(motion(trace) / scale)])
    moves = np.flatnonzero(steps)
    return moves[1:][np.diff(np.sign(steps[moves])) != 0]


def ranked_by_motion(plant: Plant, trace: Trace, scale: Array) -> list[str]:
    """The declarations that move, states first and then by how much."""
    shares = {name: np.max((motion(trace) / scale)[place], initial=0) for name, place in plant.slices.items()}
    ranked = sorted(shares, key=lambda name: (plant.slices[name].start >= plant.states, -shares[name]))
    return [name for name in ranked if shares[name] > 1e-9]


def plane(plant: Plant, trace: Trace, scale: Array) -> tuple[int, ...]:
    """The two states of a phase portrait, or the only one.

    The first is the member of the first moving declaration that moves most. The second best follows its derivative.
    """
    moved = motion(trace)
    free = [row for row in range(plant.states) if row not in plant.anchors]
    moving = [row for row in free if moved[row] > 1e-9 * scale[row]]
    if len(free) < 2 or not moving:
        return tuple(free[:2])
    family = next(place for place in plant.slices.values() if place.start <= moving[0] < place.stop)
    first = max((row for row in moving if row < family.stop), key=lambda row: moved[row])
    others = [row for row in free if not family.start <= row < family.stop] or [row for row in free if row != first]
    steps, values = np.diff(trace.relative[:, first]), trace.relative[1:, others] - trace.rest[others]
    sizes = np.sqrt(np.maximum(np.diff(trace.times), 0) @ values**2) + 1e-300
    return first, others[int(np.argmax(np.abs(steps @ values) / sizes))]
