"""Evaluates the equations with each corner fixed to one side, and locates where a step first crosses a corner.

The fixed equations are smooth, so a step can be as long as if there were no corner. It is then cut at the crossing.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from dae2sco.kernel.chebyshev import DEGREE
from dae2sco.kernel.elimination import solved
from dae2sco.kernel.intervals import EPSILON
from dae2sco.kernel.schedule import Dynamics
from dae2sco.runtime.model.explicit_roots import ExplicitRoots
from dae2sco.runtime.model.numeric import POWERS, SX, Array, Numeric, stacked, triplets
from dae2sco.runtime.model.one_sided import one_sided
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.model.rewriting import operation_on, rewritten
from dae2sco.runtime.tubes.radau import NODES
from dae2sco.runtime.tubes.resolvent import Nonzeros, Resolvent

_GRID = -np.cos(np.linspace(0, np.pi, 129))
_FROM_NODES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE - 1))
_ON_GRID = chebyshev.chebvander(_GRID, DEGREE - 1)
_CLEARANCE = 4.0  # the steps beside a corner stay this many box widths away from it
_UNSEEN = 1e-5  # a path at a smoothed root's zero wanders by less than this fraction of the allowed errors
_LONGEST_CROSSING = 1e-3  # as a fraction of the step


class Crossing(NamedTuple):
    """The fractions of a step between which it crosses a corner."""

    before: float
    after: float


def _mirrored(operation: int, _: SX, operands: list[SX]) -> SX:
    """Extends a root to negative arguments by symmetry, so that a step can end at its zero."""
    if operation != ca.OP_SQRT and not (operands[1].is_constant() and float(operands[1]) % 1):
        return None
    return operation_on(operation, [ca.fabs(operands[0]), *operands[1:]])


def _softened(state: SX, errors: Array, operation: int, _: SX, operands: list[SX]) -> SX:
    """Makes a root linear within `errors` of its zero, so that a path can reach the zero smoothly and stay there."""
    power = 0.5 if operation == ca.OP_SQRT else float(operands[1]) if operands[1].is_constant() else 0
    if not 0 < power < 1:
        return _mirrored(operation, _, operands)
    width = ca.mtimes(ca.fabs(ca.jacobian(operands[0], state)), ca.DM(errors)) + 1e-100
    return operands[0] * ca.hypot(operands[0], width) ** (power - 1)


def at_nodes(arguments: Sequence[SX], expression: SX, samples: int) -> Numeric:
    """Maps an expression over a step's nodes. Its arguments are indexed [sample, node, row] and [sample, row]."""
    function = ca.Function("nodes", list(arguments), [ca.densify(expression)]).map(DEGREE, [False, True])
    return Numeric(function.map(samples) if samples > 1 else function)


class Rates:
    """The rates and their Jacobian, as functions of (state, inputs) and (constants, sides of any fixed corners).

    Roots are smoothed if the allowed `errors` of the variables are given.
    """

    def __init__(self, plant: Plant, dynamics: Dynamics, errors: Array | None = None) -> None:
        self.dynamics, self.plant, self.held = dynamics, plant, stacked([plant.point, plant.params])
        moving = stacked([plant.state, plant.inputs])
        self.sided = one_sided(plant.rates, moving, self.held)
        self._forms = {False: ([moving, self.held], plant.rates, plant.jacobian)}
        rule = _mirrored if errors is None else partial(_softened, plant.state, errors)
        self._unseen = 0.0 if errors is None else np.pad(_UNSEEN * errors, (0, plant.inputs.numel()))
        if errors is not None:
            soft = rewritten(plant.rates, stacked([moving, self.held]), POWERS, rule)
            self._forms[False] = [moving, self.held], soft, ca.jacobian(soft, plant.state)
        if self.sided:
            arguments = [moving, stacked([self.held, self.sided.sides])]
            smooth = rewritten(self.sided.smooth, stacked(arguments), POWERS, rule)
            self._forms[True] = arguments, smooth, ca.jacobian(smooth, plant.state)
            slopes = ca.jacobian(self.sided.gaps, moving)
            self._gaps, self._gaps_at_nodes = (
                Numeric.of(arguments, [self.sided.gaps]),
                at_nodes(arguments, self.sided.gaps, 1),
            )
            self._gap_slopes = Numeric(ca.Function("slopes", arguments, [slopes])), triplets(slopes)
        self._slopes = {
            sided: (Numeric(ca.Function("slopes", arguments, [jacobian, ca.densify(rates)])), triplets(jacobian))
            for sided, (arguments, rates, jacobian) in self._forms.items()
        }
        self.explicit = ExplicitRoots(plant.rates, plant.jacobian, plant.state, plant.states).variables
        self._mapped: dict[tuple[int, bool], Numeric] = {}

    def at_nodes(self, samples: int, sided: bool) -> Numeric:
        if (samples, sided) not in self._mapped:
            self._mapped[samples, sided] = at_nodes(*self._forms[sided][:2], samples)
        return self._mapped[samples, sided]

    def jacobian(self, state: Array, inputs: Array, held: Array, sides: Array | None = None) -> Nonzeros:
        function, (rows, columns) = self._slopes[sides is not None]
        slopes = function(np.append(state, inputs), held if sides is None else np.append(held, sides))[0]
        return Nonzeros(rows, columns, np.nan_to_num(slopes, posinf=0, neginf=0), len(state))

    def resolvent(self, jacobian: Nonzeros, states: int) -> Any:
        return Resolvent(jacobian, states)

    def consistent(self, state: Array, inputs: Array, held: Array) -> Array:
        """The state with its algebraic variables moved onto their equations, just past a corner."""
        state, states = state.copy(), self.plant.states
        for _ in range(2 * (len(state) > states)):
            residual = self._slopes[False][0](np.append(state, inputs), held)[1][states:]
            slopes = self.jacobian(state, inputs, held).dense[states:, states:]
            state[states:] -= np.nan_to_num(solved(slopes, residual))
        return state

    def sides(self, moving: Array, held: Array) -> Array | None:
        """The side of each corner on which these states and inputs lie; None if the model has no corner."""
        if not self.sided:
            return None
        sides = np.ones(self.sided.sides.numel())
        for _ in range(len(sides)):  # corners may be nested
            sides, last = np.where(self._gaps(moving, np.append(held, sides))[0] < 0, -1.0, 1.0), sides
            if np.array_equal(sides, last):
                break
        return sides

    def crossing(self, nodes: Array, held: Array, sides: Array, box: Array) -> Crossing | None:
        """The first crossing of a corner on a step, given the states and inputs at each node."""
        held, (function, (rows, columns)) = np.append(held, sides), self._gap_slopes
        gaps = _FROM_NODES @ (self._gaps_at_nodes(nodes.ravel(), held)[0].reshape(DEGREE, -1) * sides)
        if (np.abs(gaps[1:]).sum(axis=0) < gaps[0]).all():
            return None
        slopes, sizes = np.abs(np.nan_to_num(function(nodes[DEGREE // 2], held)[0])), np.abs(nodes).max(axis=0)
        noise, blur = (
            np.bincount(rows, slopes * each[columns], len(sides))
            for each in (300 * EPSILON * sizes + self._unseen, np.pad(box, (0, len(sizes) - len(box))))
        )
        beyond = (_ON_GRID @ gaps < -noise - 1e-11 * np.abs(gaps).sum(axis=0))[1:]
        if not beyond.any():
            return None
        first = int(beyond.any(axis=1).argmax())
        found = []
        for corner in np.flatnonzero(beyond[first]):
            root = _fall(gaps[:, corner], _GRID[first + 1])
            speed = abs(chebyshev.chebval(root, chebyshev.chebder(gaps[:, corner]))) + 1e-300
            half = min((_CLEARANCE * blur[corner] + 10 * noise[corner]) / speed / 2 + 1e-10, _LONGEST_CROSSING)
            found.append(((root + 1) / 2 - half, half, corner))
        before, half, corner = min(found)
        slowing = self._slowing(nodes[np.abs(NODES - 2 * before + 1).argmin()], held, int(corner) - len(sides))
        return Crossing(before, before + half + min(half * slowing, _LONGEST_CROSSING))

    def _slowing(self, moving: Array, held: Array, side: int) -> float:
        """The factor, at least 1, by which the motion slows on passing a corner that lies in an algebraic loop."""
        size, states, flipped = self.plant.size, self.plant.states, held.copy()
        if size == states:
            return 1.0
        flipped[side] *= -1
        first, second = (
            self.jacobian(moving[:size], moving[size:], each, each[:0]).dense[states:, states:]
            for each in (held, flipped)
        )
        change = (first != second).any() and np.linalg.slogdet(second)[1] - np.linalg.slogdet(first)[1]
        return float(np.exp(np.clip(np.nan_to_num(change), 0, 30)))


def _fall(polynomial: Array, end: float) -> float:
    """The last τ before `end` at which the polynomial is not negative, or -1. It is negative at `end`."""
    low = -1.0
    for _ in range(6):
        grid = np.linspace(low, end, 129)
        last = min(int(np.flatnonzero(chebyshev.chebval(grid, polynomial) >= 0).max(initial=0)), 127)
        low, end = grid[last], grid[last + 1]
    return float(low)
