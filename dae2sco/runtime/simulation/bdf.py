"""The BDF method of CVODES (Hindmarsh and others, 2005), which serves for any model.

CasADi's IDAS writes each failure to the process's standard error whatever its options. So an algebraic equation g = 0
is given to CVODES as z' = K g. A BDF step of length h then solves g = O(1 / hK), of either sign: for a large K that is
the DAE's own BDF step, with the same sparse matrix and the same control of errors. That holds while the condition
number of the algebraic equations is below about 10⁸.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.explicit_roots import ExplicitRoots
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked
from dae2sco.runtime.simulation.steps import SAMPLES, StepControl

_STIFFNESS = 1e18  # K, for equations whose largest slope is 1


class Bdf:
    """The integrator. `arguments` are the state, the time, and then everything that stays constant.

    It integrates (state - centre) / scale, in a time that runs from 0 to 1 over a segment.
    """

    def __init__(self, rates: SX, arguments: Sequence[SX], states: int, explicit: ExplicitRoots) -> None:
        size, self._algebraic = rates.numel(), rates.numel() - states
        self._explicit = explicit.variables
        if self._explicit:  # these are held constant, and computed afterwards
            rates = ca.substitute(rates, arguments[0][self._explicit], explicit.values)
            self._values = Numeric.of([stacked(arguments[:2]), stacked(arguments[2:])], [explicit.values])
        scaled, centre, scale = (ca.SX.sym(name, size) for name in ("scaled", "centre", "scale"))
        clock, start, span = (ca.SX.sym(name) for name in ("clock", "start", "span"))
        rates = ca.substitute(rates, stacked(arguments[:2]), stacked([centre + scale * scaled, start + span * clock]))
        rates[explicit.rows, 0] = scaled[self._explicit, 0]
        stiffness = ca.SX.sym("stiffness", self._algebraic)
        # The start is consistent, and K must not amplify its rounding errors into an initial slope.
        algebraic = (clock > 0) * stiffness * rates[states:, 0]
        self._equations = {
            "t": clock,
            "x": scaled,
            "p": stacked([start, span, centre, scale, *arguments[2:], stiffness]),
            "ode": stacked([span * rates[:states, 0] / scale[:states, 0], algebraic]),
        }
        self._integrators: dict[tuple[float, float], Numeric] = {}

    def _integrator(self, tolerance: float, longest: float) -> Numeric:
        if (tolerance, longest) not in self._integrators:
            options: dict[str, Any] = {"abstol": tolerance, "reltol": tolerance, "max_step_size": longest}
            options |= {"max_num_steps": 400, "disable_internal_warnings": True, "show_eval_warnings": False}
            if self._algebraic:
                # At a quarter of the tolerance, errors are about those of IDAS. Steps near 1 / K would leave g = 0.
                options |= dict.fromkeys(("abstol", "reltol", "step0"), tolerance / 4)
                options["min_step_size"] = 10 / _STIFFNESS
            try:
                function = ca.integrator(
                    "flow", "cvodes", self._equations, 0, np.linspace(0, 1, SAMPLES + 1)[1:], options
                )
            except RuntimeError as error:
                raise BreakdownError("CVODES", str(error).strip().rpartition("\n")[2]) from error
            self._integrators[tolerance, longest] = Numeric(function)
        return self._integrators[tolerance, longest]

    def samples(
        self, state: Array, start: float, span: float, held: Sequence[Array], control: StepControl, sizes: Array
    ) -> Array:
        """A segment's later samples, or `ArithmeticError`. `sizes` are the algebraic rows' largest slopes."""
        centre, scale = control.centre, control.scale
        given = np.concatenate([[start, span], centre, scale, *held, _STIFFNESS / sizes])
        first = (state - centre) / scale
        first[self._explicit] = 0
        later = self._integrator(control.tolerance, control.longest)(first, 0.0, given)[0]
        later = centre + scale * later.reshape(SAMPLES, len(state))
        if self._explicit:
            timed = np.column_stack([later, np.linspace(start, start + span, SAMPLES + 1)[1:]])
            later[:, self._explicit] = self._values.along(timed, np.concatenate(held))[0]
        return later
