"""Whether samples meet the algebraic equations, whatever integrator they came from.

An integrator keeps its Newton matrix. Where the slopes have since fallen by many orders, every correction is small,
and it leaves an algebraic variable behind unawares, at any tolerance. So here a matrix serves for a sample only if no
slope has fallen far from it, and it is seen to undo the slopes that there are.
"""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from dae2sco.runtime.model.kernels import SX, Array, Kernel, largest_in_rows, stacked, triplets

_STALE = 0.3  # how much of a probe a matrix may fail to give back
_PROBES = 32  # of signs, which take turns
_FALL = 1e3  # how many times smaller a slope may have become


class Consistency:
    """`slopes` are the `rows`' in the algebraic variables. `arguments` are the state, the time, and what is held."""

    def __init__(self, rows: SX, slopes: SX, arguments: Sequence[SX]) -> None:
        inputs, (self._rows, self._columns) = [stacked(arguments[:2]), *arguments[2:]], triplets(slopes)
        self._equations = Kernel(ca.Function("equations", inputs, [ca.densify(rows), slopes]))
        (sample, *held), kept = self._equations.function.mx_in(), ca.MX.sym("kept", slopes.sparsity())
        probe, factors, units = (ca.MX.sym("vector", rows.numel()) for _ in range(3))
        missed, now = self._equations.function(sample, *held)
        right = ca.repmat(factors, 1, 2) * ca.horzcat(missed, ca.mtimes(now, units * probe))
        solved = ca.solve(kept, right, "qr", {"cache": 1, "eps": 0.0})
        least = ca.MX.sym("least", slopes.sparsity())
        stale = ca.norm_inf(solved[:, 1] - probe) + ca.norm_inf(ca.fabs(now) < least)
        self._examined = Kernel.of([sample, probe, kept, least, factors, units, *held], [solved[:, 0], stale])
        self._probes = np.sign(np.cos(np.arange(rows.numel() + _PROBES) ** 2.0))

    def holds(self, samples: Iterable[Array], units: Array, within: float, held: Sequence[Array]) -> bool:
        """For rows of a state and its time: Newton's step from each is `within` so many `units`."""
        step, stale, count = np.zeros(0), np.full(1, np.inf), len(units)
        try:
            for number, sample in enumerate(samples):
                probe = self._probes[number % _PROBES :][:count]
                if number:
                    step, stale = self._examined(sample, probe)  # it keeps the other arguments
                if not stale[0] < _STALE:
                    slopes = self._equations(sample, *held)[1]
                    factors = 1 / largest_in_rows(self._rows, count, scaled := slopes * units[self._columns])
                    matrices = scaled * factors[self._rows], np.abs(slopes) / _FALL
                    step, stale = self._examined(sample, probe, *matrices, factors, units, *held)
                if not np.abs(step).max() < within:
                    return False
        except ArithmeticError:
            return False
        return True
