"""The linear dynamics near an equilibrium, for a search: quickly in floating point, or with the kernel's bounds."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.kernel.linearisation import Linearisation, Tangent
from dae2sco.kernel.theorem import Checker
from dae2sco.runtime.model.numeric import Array, Numeric, stacked, triplets
from dae2sco.runtime.model.plant import Plant


class Jacobians:
    """Evaluates the Jacobian, building functions on first use. `held` has the inputs, the point and the params."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.plant.exact)

    @cached_property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return triplets(self.plant.jacobian)

    @cached_property
    def _nonzeros(self) -> Numeric:
        return Numeric(ca.Function("jacobian", [stacked(self.plant.arguments)], [self.plant.jacobian]))

    def nonzeros(self, rest: Array, held: Array) -> Array:
        return self._nonzeros(np.concatenate([rest, held]))[0]

    def tangent(self, rest: Array, held: Array) -> Tangent:
        plant, jacobian = self.plant, np.zeros((self.plant.size,) * 2)
        jacobian[self.pattern] = self.nonzeros(rest, held)
        return Tangent(jacobian, plant.states, plant.anchors, plant.shifts)

    def linearisation(self, rest: Array, held: Array) -> Linearisation:
        return Linearisation(self.checker.surroundings.slopes, rest, held)


def is_pinned_down(linear: Linearisation, scale: Array) -> bool:
    """Whether the equilibrium is insensitive to the rounding of the rates, as it is unless a force is flat."""
    low, high, _ = linear.slopes.over(linear.around(0 * linear.rest), linear.nonzeros, 0 * linear.rest)
    doubt = np.abs(linear.reduction) @ (high - low)
    matrix = linear.matrix * scale[linear.free]
    sizes = np.abs(matrix).max(axis=1, initial=1e-100)
    inverse = np.linalg.pinv(matrix / sizes[:, None], 1e-13)
    # Along a shift that nothing damps, the speed is free too.
    unresolved = np.abs(np.eye(len(sizes)) - (matrix / sizes[:, None]) @ inverse) > 1e-6
    free = bool(linear.anchors) or not (unresolved @ (doubt > 1e-200)).any()
    return free and bool((np.abs(inverse) @ (doubt / sizes) < 1e-5).all())


def largest_level(ratio: Callable[[float], float], start: float, most: float, spare: float = 1e-5) -> float:
    """Nearly the largest level, up to `most`, at which `ratio` is below 1; or 0.

    This is a secant method in logarithms, safeguarded by bisection. The ratio should grow like a power of the level.
    """
    good, bad, level, before = 0.0, np.inf, min(start, most), (0.0, 0.0)
    for attempt in range(80):
        value = ratio(level)
        good, bad = (level, bad) if value < 1 else (good, level)
        if good == most or 1 - spare < value < 1 or bad < good * (1 + spare) or level < 1e-200:
            break
        known = 0 < before[1] < np.inf and 0 < value < np.inf and level != before[0]
        power = float(np.clip(np.log(value / before[1]) / np.log(level / before[0]), 0.25, 2)) if known else 0.5
        before, bracketed = (level, value), good > 0 and bad < np.inf
        level *= float(np.clip(((1 - spare / 2) / max(value, 1e-30)) ** (1 / power), 1e-4, 1e4))
        if attempt > 2 and not bracketed:  # beyond a corner, the ratio may be constant
            level = max(level, 16 * good) if good else min(level, bad / 16)
        if not good < level < bad or (bracketed and attempt > 3 and attempt % 2):
            level = np.sqrt(good * bad) if bracketed else bad / 4 if bad < np.inf else good * 4
        level = min(level, most)
    return good
