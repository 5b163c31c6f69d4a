"""Gradients along a trajectory, by the adjoint of the implicit midpoint rule on its samples.

One backward pass costs one sparse factorisation per sample, whatever the number of decisions, and serves several
quantities at once. It is accurate to second order in the samples' spacing. Gradients only steer the search:
every value that decides anything comes from the error-controlled integration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked
from dae2sco.runtime.simulation.contingency import Contingency
from dae2sco.runtime.simulation.flow import Flow
from dae2sco.runtime.simulation.trial import SampleIndex, Trial


@dataclass(frozen=True)
class Seed:
    """The partial derivatives of a quantity at one sample: in the state, the time, the inputs and the point."""

    spot: SampleIndex
    state: Array
    others: Array


class Adjoint:
    """Computes gradients along trials, and caches the CasADi functions for that."""

    def __init__(self) -> None:
        self._functions: dict[tuple[object, ...], Numeric] = {}

    def _step(self, flow: Flow, width: int) -> Numeric:
        """One backward step. It maps seeds s to μ = K⁻ᵀ s for the states and to -B'μ, where K and B are the Jacobians
        of a midpoint step in its state and in (half step, time, inputs, point).
        """
        if (flow, width) not in self._functions:
            plant, states = flow.plant, flow.plant.states
            half, scale, weights = ca.SX.sym("half"), ca.SX.sym("scale", plant.size), ca.SX.sym("mu", plant.size)
            residual = stacked([plant.state[:states, 0] - half * flow.rates[:states, 0], flow.rates[states:, 0]])
            varying, fixed = stacked([plant.state, half, plant.time]), stacked([*flow.arguments[2:], scale])
            transposed = ca.mtimes(ca.diag(scale), flow.midpoint_jacobian(half).T)
            pulled = ca.jtimes(residual, stacked([half, *flow.arguments[1:4]]), weights, True)
            matrix = ca.Function("matrix", [varying, fixed], [transposed])
            pull = ca.Function("pull", [varying, fixed, weights], [ca.densify(pulled)])
            at, held = ca.MX.sym("at", varying.numel()), ca.MX.sym("held", fixed.numel())
            seeds = ca.MX.sym("seeds", plant.size, width)
            scaled = seeds * ca.repmat(held[-plant.size :], 1, width)
            solved = ca.solve(matrix(at, held), scaled, "qr", {"eps": 0.0})
            self._functions[flow, width] = Numeric.of([at, seeds, held], [solved[:states, :], -pull(at, held, solved)])
        return self._functions[flow, width]

    def _pullback(self, key: tuple[object, ...], outputs: SX, inputs: Sequence[SX], params: SX) -> Numeric:
        if key not in self._functions:
            weights = ca.SX.sym("weights", outputs.numel())
            self._functions[key] = Numeric.of(
                [weights, *inputs, params], [ca.jtimes(outputs, stacked(inputs), weights, True)]
            )
        return self._functions[key]

    def margin_seed(self, trial: Trial, spot: SampleIndex, row: int) -> Seed:
        """The seed of one margin of the `always` constraints."""
        arc = trial.arcs[spot.arc]
        flow, segment = arc.flow, arc.segments[spot.segment]
        function = self._pullback((flow, "margins"), flow.margins, flow.arguments[:4], flow.arguments[4])
        at = (
            segment.states[spot.sample],
            segment.times[spot.sample],
            arc.inputs,
            trial.setting.point,
            trial.setting.params,
        )
        gradient = function(np.eye(1, flow.margins.numel(), row)[0], *at)[0]
        return Seed(spot, gradient[: flow.plant.size], gradient[flow.plant.size :])

    def gradients(self, trial: Trial, seeds: Sequence[Seed]) -> Array:
        """For each seed, the derivatives of its quantity in the point and then in the two factors of the severity."""
        contingency, setting, plant = trial.contingency, trial.setting, trial.contingency.plant
        width = 1 << (len(seeds) - 1).bit_length()
        inputs, count = plant.inputs.numel(), len(setting.point)
        costate, gradient = np.zeros((width, plant.states)), np.zeros((width, count + 2))
        timetable = np.zeros((width, len(contingency.timetable), 2 + inputs))
        arguments = (setting.point, trial.severity.array, setting.params)
        for index in range(max(seed.spot.arc for seed in seeds), -1, -1):
            arc = trial.arcs[index]
            if arc.stage in contingency.jumps:
                pulled = self._jump(contingency, arc.stage).along(costate, arc.before, *arguments)[0]
                costate, gradient = pulled[:, : plant.states], gradient + pulled[:, plant.size :]
            else:
                costate, start, length, others = self._back(trial, index, seeds, costate)
                gradient[:, :count] += others[:, inputs:]
                stage = -1 if arc.stage is None else arc.stage
                timetable[:, stage] = np.column_stack([start, length, others[:, :inputs]])
        pull = self._pullback(
            (contingency, "timetable"), stacked(contingency.timetable), contingency.arguments[:2], plant.params
        )
        gradient += pull.along(timetable.reshape(width, -1), *arguments)[0]
        gradient[:, plant.decisions : plant.decisions + plant.states] += costate
        if contingency.event.permanent:
            offset = costate @ (setting.point[plant.decisions :] - trial.target.rest)[: plant.states]
            gradient[:, count:] += np.outer(offset, trial.severity.array[::-1])
        return gradient[: len(seeds)]

    def _jump(self, contingency: Contingency, stage: int) -> Numeric:
        inputs = [contingency.plant.state, *contingency.arguments[:2]]
        return self._pullback((contingency, stage), contingency.jumps[stage], inputs, contingency.plant.params)

    def _back(
        self, trial: Trial, index: int, seeds: Sequence[Seed], costate: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Integrates back over one arc. Returns the costate, and the gradients in start, length, inputs and point."""
        arc, setting, plant = trial.arcs[index], trial.setting, trial.contingency.plant
        width, states = len(costate), plant.states
        step = self._step(arc.flow, width)
        held = np.concatenate([arc.inputs, setting.point, setting.params, setting.scale])
        start, length = np.zeros(width), np.zeros(width)
        others = np.zeros((width, len(arc.inputs) + len(setting.point)))
        per_length = 1 / arc.length if arc.stage is not None else 0.0

        def pulled(state: Array, half: float, time: float, right: Array, direct: Array | float = 0.0) -> Array:
            solved, partial = step(np.concatenate([state, [half, time]]), right.reshape(-1), held)
            partial = np.nan_to_num(partial.reshape(width, -1))  # a steep sigmoid overflows in its flat part
            partial[:, 1:] += direct
            start[:] += partial[:, 1]
            length[:] += (partial[:, 0] * half + partial[:, 1] * (time - arc.start)) * per_length
            others[:] += partial[:, 2:]
            return solved.reshape(width, states)

        waiting = {(seed.spot.segment, seed.spot.sample) for seed in seeds if seed.spot.arc == index}
        right, begun = np.zeros((width, plant.size)), bool(costate.any())
        for number, segment in reversed(list(enumerate(arc.segments))):
            # A segment that a stage cut short has more samples than its motion needs.
            times, stride = segment.times, int(np.clip(segment.onward / (segment.span or 1.0) / 1.5, 1, 4))
            used = sorted({*range(0, len(times), stride), len(times) - 1, *(k for n, k in waiting if n == number)})
            for sample, before in zip(used[::-1], [*used[-2::-1], 0], strict=True):
                if (number, sample) in waiting:  # a step of length zero moves algebraic seeds onto the states
                    fresh, direct = np.zeros_like(right), np.zeros((width, 1 + others.shape[1]))
                    for row, seed in enumerate(seeds):
                        if seed.spot == SampleIndex(index, number, sample):
                            fresh[row], direct[row] = seed.state, seed.others
                    costate, begun = costate + pulled(segment.states[sample], 0.0, times[sample], fresh, direct), True
                if begun and sample:
                    half, right[:, :states] = (times[sample] - times[before]) / 2, 2 * costate
                    middle = (segment.states[sample] + segment.states[before]) / 2
                    costate = pulled(middle, half, times[sample] - half, right) - costate
        return costate, start, length, others
