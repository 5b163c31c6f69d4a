"""Finds the entries of a root that are doubles exactly, such as a speed of zero, and proves that they are.

Hold the variables Z at given doubles inside the box of a root, and let the rows R be those that are then exactly zero
on all the rest of that box. Every matrix in the interval Jacobian is regular, and one of them is zero in the rows R
outside the columns Z. So R has no more rows than Z has variables. If it has as many, their block is regular, and by
the mean value theorem those rows vanish only where Z has the given values.
"""

import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.branch import Root
from dae2sco.runtime.bounds.equations import Equations
from dae2sco.runtime.bounds.intervals import Interval, centred, joined
from dae2sco.runtime.model.kernels import Array


def sharpened(equations: Equations, root: Root, others: Interval) -> Interval:
    """The bounds of a root for all of these `others`, with no width where it is exact."""
    low, high = root.bounds
    values = np.where((low <= 0) & (high >= 0), 0.0, root.centre[:, 0])
    held = (Band.of(root.centre) - Band.level((values, values))).magnitude < root.outer
    pattern = equations.jacobian_at(np.append(values, centred(others)[0])) != 0
    while held.any():
        box = np.where(held, values, low), np.where(held, values, high)
        least, most = equations.over(joined(box, others))
        zero = (least == 0) & (most == 0)
        if zero.sum() >= held.sum():
            return box
        determined = _determined(pattern[zero] & held)
        if np.array_equal(determined, held):
            break
        held = determined
    return low.copy(), high.copy()


def _determined(pattern: np.ndarray) -> np.ndarray:
    """The variables that linear equations with these nonzeros fix, if their coefficients are in general position."""
    used, fixed = pattern.any(axis=0), np.zeros(pattern.shape[1], dtype=bool)
    if used.any():
        matrix: Array = pattern[:, used] * np.random.default_rng(0).uniform(1, 2, (len(pattern), used.sum()))
        _, sizes, directions = np.linalg.svd(matrix, full_matrices=False)
        fixed[used] = np.square(directions[sizes > 1e-10]).sum(axis=0) > 1 - 1e-10
    return fixed
