"""Proof that a state stays between two polynomials of time, its fences, because on each its rate points inward.

That needs no slope, so it serves a tank that is dry. To all other equations such a state is given, anywhere between
its fences. Its entry of the error stands for nothing then, and does not change.

`fences` are [state, step, side, coefficient], the lower first, and NaN where a state has none.
"""

from dataclasses import replace

import numpy as np

from dae2sco.kernel.chebyshev import AT_END, AT_START, UP, least_values
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.intervals import Array, Interval
from dae2sco.kernel.operations import OPERATIONS


def is_fenced(fences: Array) -> np.ndarray:
    return ~np.isnan(fences[:, :, 0, 0])


def fenced_steps(steps: Steps, fences: Array) -> Steps:
    """The steps, with each fenced state as a given value between its fences."""
    places = np.nonzero(is_fenced(fences))
    lower, upper = (ChebModel.of(fences[places][:, side]) * 0.5 for side in (0, 1))
    between = (lower + upper).widened((upper - lower).magnitude)
    path, box, gap, fenced = steps.path.copy(), steps.box.copy(), steps.gap.copy(), np.zeros(steps.box.shape, bool)
    path[places], gap[places], box[places], fenced[places] = between.polynomial, between.remainder, 0, True
    return replace(steps, path=path, box=box, gap=gap, fenced=fenced)


def inward_rates(equations: Equations, steps: Steps, states: np.ndarray, sides: np.ndarray, fences: Array) -> Array:
    """For each step and one fence of one state: the least rate at which a state on the fence moves inward."""
    own, path, widths = (states, np.arange(len(steps))), steps.path.copy(), (steps.box + steps.gap) * UP
    path[own], widths[own] = fences, 0
    rates = OPERATIONS["mul"](equations.values(ChebModel(path, widths), steps)[own], steps.length)
    rising = OPERATIONS["sub"](rates, ChebModel.of(fences).slope())
    least = least_values(np.where(sides[:, None], -rising.polynomial, rising.polynomial)) - rising.remainder * UP
    return np.fmax(least, np.where(sides, -rising.span[1], rising.span[0]))


def step_ends(path: Array, box: Array, fences: Array) -> tuple[Interval, Array]:
    """Bounds of each state at the end of each step; and for a fenced one, how much the next step's gap must add,
    since its error has not followed it.
    """
    ends, walls, fenced = ChebModel.of(path).at(AT_END), ChebModel.of(fences).at(AT_END).span, is_fenced(fences)
    low, high = (np.where(fenced, walls[side][..., side], ends.widened(box).span[side]) for side in (0, 1))
    return (low, high), np.where(fenced, ((ChebModel.level((low, high)) - ends).magnitude + box) * UP, 0)


def fences_hold(equations: Equations, steps: Steps, fences: Array, starts: Interval) -> np.ndarray:
    """Whether all fences hold on each of the `fenced_steps`, for states that begin it within `starts`."""
    low, high = ChebModel.of(fences).at(AT_START).span
    holds = ~is_fenced(fences) | ((high[..., 0] <= starts[0]) & (starts[1] <= low[..., 1]))
    states, numbers, sides = np.nonzero(np.repeat(is_fenced(fences)[..., None], 2, axis=2))
    for part in equations.chunks(len(states), steps.path):
        which = states[part], numbers[part], sides[part]
        inward = inward_rates(equations, steps[which[1]], which[0], which[2], fences[which])
        np.logical_and.at(holds, which[:2], inward > 0)
    return np.asarray(holds.all(axis=0))
