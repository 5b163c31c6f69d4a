"""Finds the upper and lower bounds ("fences") of `kernel.fences`, for a state whose rate has a root of that state.

While the state moves, its fences follow its path. Once it rests at the root's zero, as a dry tank does, the fence on
the root's positive side closes in, so that almost nothing flows on. A fence that fails is moved outward.
"""

from dataclasses import dataclass, replace

import numpy as np

from dae2sco.kernel.chebyshev import AT_END, AT_START
from dae2sco.kernel.chebyshev_models import ChebModel, constants, norm
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.fences import fenced_steps, inward_rates, step_ends
from dae2sco.kernel.intervals import Interval, centred
from dae2sco.kernel.tape import Tape, estimate
from dae2sco.runtime.model.numeric import Array

_OUTWARD = np.array([-1.0, 1.0])
_CLOSING = 1e-8  # the smallest fraction of a fence's distance that is left after one step
_FENCE_ROUNDS = 8  # the rounds of widening for each state, since one state may feed the next


@dataclass(frozen=True)
class _Zeros:
    """The `place` [state, step] where a root vanishes, or NaN. On either side of it, a state at the distance d is drawn
    back at a rate of about `pull` d^`power`.
    """

    place: Array
    pull: Array
    power: Array


def root_readings(equations: Equations) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Lists the pairs of a root and a variable in its argument. For each pair it also says whether the root appears in
    that variable's rate, and whether it may act on that rate through an algebraic variable.
    """
    graph, roots, states, slopes = equations.graph, equations.roots, equations.states, equations.jacobian
    numbers, variables, _ = graph.jacobian([graph.nodes[power][1] for power in roots.powers], equations.variables)
    stands = np.zeros((equations.size, len(roots.powers)), dtype=bool)
    stands[graph.jacobian(roots.frozen, roots.given[len(roots.powers) :])[:2]] = True
    driven = np.isin(variables, slopes.rows[slopes.columns >= states]) & stands[states:, numbers].any(axis=0)
    return numbers, variables, stands[variables, numbers] & (variables < states), driven & (variables < states)


class Fencer:
    """Finds fences for the `states` whose rates have a root of themselves. It is `complete` if no root is left."""

    def __init__(self, equations: Equations) -> None:
        self._equations, graph = equations, equations.graph
        roots, variables, alone, _ = root_readings(equations)
        alone &= np.bincount(roots)[roots] == 1
        self.states, self.complete = variables[alone], bool(alone.all())
        (own,), self._probes = graph.symbols(1), list[Tape]()
        for root, state in zip(roots[alone].tolist(), self.states.tolist(), strict=True):
            outputs = [graph.nodes[equations.roots.powers[root]][1], equations.rows[state]]
            moved = graph.rebuilt(outputs, {equations.variables[state]: own})
            self._probes.append(Tape(graph, [own, *equations.symbols], moved))

    def beginnings(self, steps: Steps, reach: Array) -> list[int]:
        """The steps on which some state comes within `reach` of a zero."""
        fenced = np.isfinite(self._zeros(steps, reach).place)
        return list(np.flatnonzero((np.diff(1 * fenced, prepend=0) > 0).any(axis=0)).tolist())

    def fences(self, steps: Steps, start: Interval, reach: Array) -> tuple[Array, Array | None]:
        """The gaps between steps and the fences, for states that begin in `start` and come in `reach` of a zero."""
        states, zeros = self._equations.states, self._zeros(steps, reach)
        if not (fenced := np.isfinite(zeros.place)).any():
            return steps.gap, None
        path, (own, numbers, sides) = steps.path[:states], np.nonzero(np.repeat(fenced[..., None], 2, axis=2))
        ends = np.stack(ChebModel.of(path).at(AT_END).widened(steps.box[:states]).span, axis=-1)
        starts = np.concatenate([np.stack(start, axis=-1)[:, None], ends[:, :-1]], axis=1)
        beyond = _OUTWARD * (path[..., :1] - zeros.place[..., None]) <= 0
        dry = (zeros.pull > 0) & beyond & (norm(path[..., 1:]) < 1e-6 * reach[:, None])[..., None]
        base = np.where(dry.any(axis=2)[..., None], constants(zeros.place), np.where(fenced[..., None], path, np.nan))
        pushes = np.zeros(dry.shape)
        for attempt in range(_FENCE_ROUNDS * (1 + len(self.states))):
            fences = _drawn(base, starts, pushes, zeros.pull * dry, zeros.power)
            gap = steps.gap.copy()
            gap[:states, 1:] += 1.01 * step_ends(path, steps.box[:states], fences)[1][:, :-1]
            chosen = fenced_steps(replace(steps, gap=gap), fences)[numbers]
            inward = inward_rates(self._equations, chosen, own, sides, fences[own, numbers, sides])
            given = pushes[own, numbers, sides]
            # A step may have failed only because an earlier fence had not yet been widened.
            spare = np.where((inward > given / 2) & (attempt < _FENCE_ROUNDS), np.minimum(0.9 * inward, given), 0)
            widths = norm(fences[own, numbers, 1] - fences[own, numbers, 0])
            if ((inward > 0) & (spare < 0.01 * widths)).all() or not np.isfinite(inward).all():
                break
            pushes[own, numbers, sides] += np.where(inward > 0, -spare, 0.02 * attempt * given - 1.05 * inward)
        return gap, fences

    def _zeros(self, steps: Steps, reaches: Array) -> _Zeros:
        shape, middles = (self._equations.states, len(steps)), steps.path[..., 0]
        zeros = _Zeros(np.full(shape, np.nan), np.zeros((*shape, 2)), np.ones((*shape, 2)))
        held = np.tile(centred(steps.held)[0], (len(steps), 1))
        points = np.column_stack([middles.T, steps.given.polynomial[..., 0].T, held])
        for state, reach, probe in zip(self.states, reaches[self.states], self._probes, strict=True):

            def probed(values: Array, probe: Tape = probe) -> Array:
                return estimate(probe, np.vstack([values, points.T]))

            for side, way in enumerate(_OUTWARD):
                near, far = (probed(middles[state] + way * reach * each)[0] for each in (1, 2))
                offset = reach * (1 - near / (far - near))
                if (found := (np.abs(offset) + norm(steps.path[state, :, 1:]) < reach) & (near > 1e-300)).any():
                    place = middles[state] + way * offset
                    place[np.abs(place) < 1e-12 * reach] = 0
                    at, near, far = (probed(place + way * reach * each)[1] for each in (0, 1, 2))
                    power = np.clip(np.nan_to_num(np.log2((far - at) / (near - at))), 0.1, 1)
                    pull = way * (at - near) * steps.length.polynomial[:, 0] / reach**power
                    zeros.place[state, found] = place[found]
                    zeros.pull[state, found, side], zeros.power[state, found, side] = pull[found], power[found]
        return zeros


def _drawn(base: Array, starts: Array, pushes: Array, pulls: Array, powers: Array) -> Array:
    """Builds each fence as `base` plus a line, starting where the last one ended or else at `starts`. It moves outward
    by the `pushes`, as far as the `pulls` toward the zero do not balance them.
    """
    lines, before = np.zeros((*pushes.shape, 2)), np.full_like(starts[:, 0], np.nan)
    first_base, last_base, sizes = (each[..., None] for each in (base @ AT_START, base @ AT_END, norm(base)))
    for step in range(base.shape[1]):
        bounds, push = np.where(np.isnan(before), starts[:, step], before), pushes[:, step]
        rounding = 1e-13 * (sizes[:, step] + np.abs(bounds)) + 1e-200
        first, pull, root = _OUTWARD * (bounds - first_base[:, step]) + rounding, pulls[:, step], 1 / powers[:, step]
        first = np.where(pull.any(axis=1, keepdims=True), np.maximum(first, rounding), first)  # dry: bracket the zero
        least = np.maximum(_CLOSING * first, 1e3 * rounding + 1e-10 * np.abs(first).max(axis=1, keepdims=True))
        held, closed = (np.maximum(1.5 * (each / pull) ** root, least) for each in (push, push + np.abs(first) / 2))
        last = first + 2 * push + rounding
        last = np.where(held < last, np.minimum(closed, np.maximum(held, first + rounding)), last)
        first = np.where(held < last + rounding, np.maximum(first, held), first) + 1e-13 * np.abs(last)
        lines[:, step] = np.stack([first, last := last + 2e-13 * np.abs(last)], axis=-1)
        before = last_base[:, step] + _OUTWARD * (last + 1e-13 * (np.abs(first) + sizes[:, step]))
    lines *= _OUTWARD[:, None]
    return np.asarray(base[:, :, None] + ChebModel.line((lines[..., 0],) * 2, (lines[..., 1],) * 2).polynomial)
