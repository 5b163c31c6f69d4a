"""Whether samples meet the algebraic equations, whatever integrator they came from.

An integrator keeps its Newton matrix. Where the slopes have since fallen by many orders, every correction is small,
and it leaves an algebraic variable behind unawares, at any tolerance. So here a matrix serves for a sample only if no
slope has fallen far from it, and it is seen to undo the slopes that there are.
"""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from dae2sco.runtime.model.kernels import SX, Array, Kernel, equilibrated, stacked, triplets

_PROBE = 3.0  # in what a step may be, so a matrix must give two thirds of it back
_PROBES = 32  # of signs, which take turns
_FALL = 1e3  # how many times smaller a slope may have become


class Consistency:
    """`slopes` are the `rows`' in the algebraic variables. `arguments` are the state, the time, and what is held."""

    def __init__(self, rows: SX, slopes: SX, arguments: Sequence[SX]) -> None:
        inputs, self._pattern = [stacked(arguments[:2]), *arguments[2:]], triplets(slopes)
        self._equations = Kernel(ca.Function("equations", inputs, [ca.densify(rows), slopes]))
        sample, *held = self._equations.function.mx_in()
        kept, least = (ca.MX.sym("matrix", slopes.sparsity()) for _ in range(2))
        probe, factors, units = (ca.MX.sym("vector", rows.numel()) for _ in range(3))
        missed, now = self._equations.function(sample, *held)
        step = (
            ca.solve(kept, factors * (missed + ca.mtimes(now, units * probe)), "qr", {"cache": 1, "eps": 0.0}) - probe
        )
        fallen = ca.norm_inf(ca.fabs(now) < least)
        self._examined = Kernel.of([sample, probe, kept, least, factors, units, *held], [ca.fabs(step) + fallen])
        self._probes = _PROBE * np.sign(np.cos(np.arange(rows.numel() + _PROBES) ** 2.0))

    def holds(self, samples: Iterable[Array], units: Array, held: Sequence[Array]) -> bool:
        """For rows of a state and its time: Newton's step from each is within the `units`.

        One solve gives that step, plus what an old matrix fails to give back of a probe.
        """
        try:
            for number, sample in enumerate(samples):
                probe = self._probes[number % _PROBES :][: len(units)]
                if number and self._examined(sample, probe)[0].max() < 1:  # it keeps the other arguments
                    continue
                slopes = self._equations(sample, *held)[1]
                kept, factors = equilibrated(self._pattern, slopes, units)
                if not self._examined(sample, probe, kept, np.abs(slopes) / _FALL, factors, units, *held)[0].max() < 1:
                    return False
        except ArithmeticError:
            return False
        return True
