"""The Taylor map: one step of any order along the dynamics, as a CasADi function."""

from functools import cached_property
from typing import Any

import casadi as ca

from dae2sco.kernel.tape import Tape
from dae2sco.runtime.model.importing import tape_of
from dae2sco.runtime.model.numeric import SX, stacked
from dae2sco.runtime.model.plant import Plant, Stage
from dae2sco.runtime.simulation.series import Series


class Taylor:
    """Steps of x' = f(x, z), 0 = g(x, z) from a state that meets the algebraic equations.

    Coefficient k + 1 of x is coefficient k of f over k + 1. Coefficient k of g is linear in coefficient k of z,
    with the same Jacobian for every k, so each is one linear solve. A step of order N errs by O(h^(N+1)).
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._held = stacked([plant.inputs, plant.point, plant.params])
        self._steps: dict[tuple[int, int], Any] = {}

    @cached_property
    def _tape(self) -> Tape:
        return tape_of(stacked([self._plant.state, self._plant.time, self._held]), self._plant.rates)

    def step(self, order: int, stage: Stage) -> Any:
        """A function (state, time, length, inputs, point, params) -> (next state, size of the last two terms).

        Where the stage's inputs depend on the time, they are built in and the argument is not used.
        """
        key = (order, id(stage) if stage.timed else 0)
        if key not in self._steps:
            self._steps[key] = self._build(order, stage.inputs if stage.timed else None)
        return self._steps[key]

    def _build(self, order: int, inputs: SX) -> Any:
        plant, states = self._plant, self._plant.states
        rates, tape = plant.rates, self._tape
        if inputs is not None:
            rates = ca.substitute(rates, plant.inputs, inputs)
            tape = tape_of(stacked([plant.state, plant.time, self._held]), rates)
        series, length = Series(tape), ca.SX.sym("length")
        still = ca.SX.zeros(self._held.numel())
        algebraic = plant.state[states:, 0]
        factors = ca.qr_sparse(ca.jacobian(rates[states:, 0], algebraic), True) if algebraic.numel() else None
        terms = [plant.state]
        slope = series.coefficient(0, stacked([plant.state, plant.time, self._held]))
        for k in range(1, order + 1):
            x, z, clock = slope[:states, 0] / k, ca.SX.zeros(algebraic.numel()), ca.SX(int(k == 1))
            if factors:
                z = -ca.qr_solve(series.coefficient(k, stacked([x, z, clock, still]))[states:, 0], *factors)
            terms.append(stacked([x, z]))
            if k < order:
                slope = series.coefficient(k, stacked([x, z, clock, still]))
        end = terms[order]
        for term in reversed(terms[:order]):
            end = term + length * end
        tail = sum(ca.fabs(terms[k]) * length**k for k in range(max(1, order - 1), order + 1))
        arguments = [plant.state, plant.time, length, plant.inputs, plant.point, plant.params]
        return ca.Function("taylor", arguments, [end, tail], {"cse": True, "never_inline": True})
