"""A radius for each mode of the `local` set, so that it reaches far along the slow ones, where a trajectory comes in.

The set is Σ x_k z_k² <= 1 in modal coordinates z. Its size is limited by the second derivatives, as `kernel.decrease`
weighs them, and by the nearest corners. The weights x make a trajectory's end small beside that size. Each of those
terms is a sum of powers of x, so that at the best weights what rises with each x_k balances what falls.
"""

import casadi as ca
import numpy as np

from dae2sco.kernel.linearisation import Linearisation
from dae2sco.runtime.model.numeric import Array, Numeric, stacked
from dae2sco.runtime.model.one_sided import one_sided
from dae2sco.runtime.model.plant import Plant

_LEFT = 0.03  # a fast mode's assumed amplitude relative to the slowest, which leaves room for a tube's error
_BALANCINGS, _MOST_ENTRIES = 16, 2e7
_WIDEST = 0.3  # the half-width, in scaled units, beyond which second derivatives are no guide


class Radii:
    def __init__(self, plant: Plant) -> None:
        held = stacked(plant.arguments[1:])
        sided = one_sided(plant.rates, plant.state, held)
        gaps = sided.originals if sided else ca.SX(0, 1)
        self._gaps = Numeric.of([plant.state, held], [gaps, ca.jacobian(gaps, plant.state).T])

    def weights(self, linear: Linearisation, poles: Array, modes: Array, scale: Array) -> Array:
        """The square roots of x, for real `modes` of the free states, in which a complex pair has two columns."""
        images = np.zeros((len(linear.rest), len(poles)))
        images[linear.free], images[linear.states :] = modes, linear.gain @ modes
        rows, used, bends = _hessians(linear)
        if used.size * len(poles) > _MOST_ENTRIES:
            return np.ones(len(poles))
        decay, pair = -poles.real, np.cumsum(poles.imag >= 0) - 1
        driven, read = np.linalg.solve(modes, linear.reduction[:, rows]) ** 2 / decay[:, None], images[used]
        bent, squares, walls = bends @ read, images**2, self._walls(linear, scale)
        left, x = np.exp(-4 * (decay / decay.min() - 1)) + _LEFT**2, np.ones(len(poles))

        def spread(weights: Array) -> Array:
            """For each row and mode, the weighted sum over the other modes of its squared second derivatives."""
            return np.asarray(((read * weights) @ read.mT @ bent * bent).sum(axis=1))

        for _ in range(_BALANCINGS):
            first, second = spread(1 / (x * decay)), spread(1 / x) / decay
            into, out = np.sqrt(x @ driven) + 1e-150, np.sqrt(np.abs(first @ (1 / x))) + 1e-150
            reach = np.sqrt(squares @ (1 / x)) + 1e-150
            shares = np.append(walls @ reach, into @ out / 2)  # the reciprocal of the radius that each limit allows
            weights = (shares / shares.max()) ** 3
            weights /= weights @ shares
            rising = left / (left @ x) + weights[-1] * driven @ (out / into) / 2
            falling = weights[-1] * (into / out) @ (first + second) / 2 + weights[:-1] @ walls / reach @ squares
            x = np.sqrt(x * np.sqrt(np.bincount(pair, np.abs(falling)) / np.bincount(pair, rising))[pair])
        return np.sqrt(x) if np.isfinite(np.log(x)).all() else np.ones(len(x))

    def _walls(self, linear: Linearisation, scale: Array) -> Array:
        """One row for each nearby corner and each state, whose product with the half-widths should be below 1."""
        gaps, slopes = self._gaps(linear.rest, linear.held)
        walls = np.abs(slopes.reshape(len(gaps), len(scale)) / gaps[:, None])
        own = np.eye(len(scale))[linear.free] / (_WIDEST * scale)
        return np.vstack([walls[(walls @ scale > 1) & (walls @ scale < 1e9)], own])


def _hessians(linear: Linearisation) -> tuple[np.ndarray, np.ndarray, Array]:
    """The nonlinear rows at rest, the variables of each (padded to one length), and its Hessian in those."""
    bends = linear.slopes.bends(linear.rest, linear.held)
    rows, first, second = (each[bends != 0] for each in linear.slopes.hessian_pattern)
    size, (live, owners) = len(linear.rest), np.unique(rows, return_inverse=True)
    keys, places = np.unique([owners * size + first, owners * size + second], return_inverse=True)
    ranks = np.arange(len(keys)) - np.searchsorted(keys // size, keys // size)
    used = np.zeros((len(live), ranks.max(initial=0) + 1), dtype=int)
    used[keys // size, ranks] = keys % size
    hessians = np.zeros((*used.shape, used.shape[1]))
    hessians[owners, *ranks[places.reshape(2, -1)]] = bends[bends != 0]
    return live, used, hessians
