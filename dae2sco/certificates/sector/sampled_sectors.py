"""Sectors by sampling: the range of the difference quotient (h(y) − h(s)) / (y − s) over a box.

These are estimates, widened slightly. `proof.sectors` proves them.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np
import sympy

from dae2sco.certificates.rounding import rounded_down, rounded_up
from dae2sco.certificates.tuning.envelope import Box
from dae2sco.language.expressions import Expr
from dae2sco.runtime.model.numeric import Array

_MARGIN = 2e-4  # A sampled sector is widened by this fraction of its width.
_ALONG, _ACROSS = 129, 300  # the number of samples of y, and the most for all other variables together
_LINE = np.linspace(-1.0, 1.0, 17)


class Sampler:
    """A function h(y; θ) on boxes whose columns are y, its value s at rest, and then `symbols`."""

    def __init__(self, function: Expr, argument: Expr, symbols: Sequence[Expr]) -> None:
        self._value = sympy.lambdify([argument, *symbols], function, [np], docstring_limit=0)
        self._slope = sympy.lambdify([argument, *symbols], function.diff(argument), [np], docstring_limit=0)

    def quotients(self, box: Box) -> Array:
        """The least and the greatest difference quotient found; not finite where h is undefined."""
        close = 1e-5 * (box[1, 0] - box[0, 0])

        def quotient(points: Array) -> Array:
            y, rest, *others = points
            chord = (self._value(y, *others) - self._value(rest, *others)) / (y - rest)
            return np.where(abs(y - rest) > close, chord, self._slope((y + rest) / 2, *others))

        return _extremes(quotient, box)

    def sector(self, box: Box) -> Array | None:
        """The sampled sector, rounded outwards to short decimals. None if h is undefined somewhere in the box."""
        low, high = self.quotients(box)
        if not np.isfinite(high - low):
            return None
        margin = _MARGIN * (high - low) + 1e-8 * (max(abs(low), abs(high)) or 1.0)
        return np.array([rounded_down(low - margin, margin / 10), rounded_up(high + margin, margin / 10)])

    def keeps_sign(self, box: Box) -> bool:
        """Whether the samples of h on the box all have one sign, and none is near zero."""
        low, high = _extremes(lambda points: self._value(points[0], *points[2:]) + 0 * points[0], box)
        return bool(np.isfinite(high - low) and low * high > 0 and min(abs(low), abs(high)) > 1e-6 * (high - low))


def _extremes(function: Callable[[Array], Array], box: Box) -> Array:
    """The least and the greatest value on a grid, each then improved along one axis at a time."""
    points = box[0, :, None] + (box[1] - box[0])[:, None] * _grid(box.shape[1])
    with np.errstate(all="ignore"):
        values = function(points)
        if not np.isfinite(values).all():
            return np.array([np.nan, np.nan])
        return np.array([_polished(function, box, points[:, np.argmin(sign * values)], sign) for sign in (1, -1)])


def _polished(function: Callable[[Array], Array], box: Box, point: Array, sign: int) -> float:
    reach = (box[1] - box[0]) / 2
    reach[0] /= 8
    for _ in range(4):
        for axis in range(len(point)):
            line = np.repeat(point[:, None], len(_LINE), axis=1)
            line[axis] = np.clip(point[axis] + reach[axis] * _LINE, *box[:, axis])
            values = sign * function(line)
            point = line[:, np.argmin(values)]
        reach /= 4
    return float(sign * values.min())


@cache
def _grid(size: int) -> Array:
    """Points of the unit cube, a column each: fine along the first axis, with the corners of the others."""
    count = min(9, int(_ACROSS ** (1 / (size - 1))))
    if count >= 2:
        across = np.array(list(product(np.linspace(0, 1, count), repeat=size - 1)))
    else:
        across = np.random.default_rng(0).integers(0, 2, (_ACROSS, size - 1)).astype(float)
    return np.vstack([np.repeat(np.linspace(0, 1, _ALONG), len(across)), np.tile(across.T, _ALONG)])
