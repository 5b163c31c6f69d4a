"""Estimates how much a trajectory amplifies a small error, since a tube about it must allow for that.

Near the stability boundary a trajectory lingers by a saddle, and the factor grows as the reciprocal of its distance
from the boundary. The estimate applies the implicit midpoint rule to the linearised equations.
"""

from collections.abc import Callable
from itertools import pairwise

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import Numeric, stacked
from dae2sco.runtime.simulation.flow import Flow
from dae2sco.runtime.simulation.trial import Trial

_FADED = 0.03  # once the error has fallen to this fraction of its peak, the saddle has been passed


class Amplification:
    """Estimates the amplification along trials, and caches the CasADi function for each flow."""

    def __init__(self) -> None:
        self._steps: dict[Flow, Numeric] = {}

    def _step(self, flow: Flow) -> Numeric:
        """The function that advances an error in the states by one step."""
        if flow not in self._steps:
            size, states, half = flow.plant.size, flow.plant.states, ca.SX.sym("half")
            matrix = ca.Function("matrix", [stacked([half, *flow.arguments])], [flow.midpoint_jacobian(half)])
            at, error = ca.MX.sym("at", matrix.numel_in(0)), ca.MX.sym("error", states)
            middle = ca.solve(matrix(at), ca.vertcat(error, ca.MX.zeros(size - states)), "qr", {"eps": 0.0})
            self._steps[flow] = Numeric.of([at, error], [2 * middle[:states] - error])
        return self._steps[flow]

    def of(self, trial: Trial, tick: Callable[[], None]) -> float:
        """The largest factor by which a scaled error grows between any two times, ignoring common shifts."""
        plant, setting = trial.contingency.plant, trial.setting
        scale, anchors = trial.target.scale[: plant.states], list(plant.anchors)
        fresh = scale * np.cos(np.arange(plant.states))
        error, peak = fresh, 1.0
        for arc, _, segment in trial.segments():
            tick()
            step, held = self._step(trial.arcs[arc].flow), [trial.arcs[arc].inputs, setting.point, setting.params]
            most = 0.0
            for (start, before), (end, after) in pairwise(zip(segment.times, segment.states, strict=True)):
                at = np.concatenate([[(end - start) / 2], (before + after) / 2, [(start + end) / 2], *held])
                (error,) = step(at, error)
                error = error - plant.shifts[: plant.states] @ error[anchors]
                size = float(np.abs(error / scale).max())
                error, most = error + max(0.0, 1 - size) * fresh, max(most, size)
            peak = max(peak, most)
            if 0 < most < _FADED * peak:
                break
        return peak
