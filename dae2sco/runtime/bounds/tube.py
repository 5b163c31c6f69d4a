"""Proof that a trajectory stays in a tube: an ellipsoid e'Q⁻¹e <= 1 about a path, both polynomial on each step.

Let e' = A e + w with |w_i| <= δ_i. If, for some positive W_i and some β >= Σ δ_i² / W_i,

    Q' − AQ − QA' − βQ − diag(W)  is positive definite throughout a step,

then Q stays positive definite, and V = e'Q⁻¹e has V' < β (1 − V). So what starts in the ellipsoid stays in it.
A is a polynomial near the Jacobian, and the difference is part of w.

Over a box of uncertain values, the path is a polynomial of θ too, and A has further terms φ_k(θ) A_k with |φ_k| <= 1.
One Q serves for all θ: for any positive ε_k, such a term adds less than ε_k Q + A_k Q A_k' / ε_k. That is
taken off too.

Nothing about the path, A, Q, β, ε, W or the boxes is taken on trust.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dae2sco.runtime.bounds.bands import Band, stacked_bands
from dae2sco.runtime.bounds.basis import FINE
from dae2sco.runtime.bounds.branch import Continuation, Homotopy, Root
from dae2sco.runtime.bounds.chebyshev import (
    AT_END,
    AT_START,
    DERIVATIVE,
    SLOPE_ERROR,
    SUM_ERROR,
    TERMS,
    UP,
    matrix_product,
    mixed,
)
from dae2sco.runtime.bounds.definite import diagonal_above, is_definite
from dae2sco.runtime.bounds.intervals import EPSILON, TINY, Interval, joined
from dae2sco.runtime.bounds.operations import along
from dae2sco.runtime.bounds.schedule import Period, Schedule, gaps
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.tape import Tape

UNDEFINED = "the equations may not be defined on the path"
UNSLOPED = "the path meets a term with no bounded slope"
UNBRANCHED = "the algebraic variables cannot be shown to stay on their branch"
UNKEPT = "the tube about the path does not keep"
TOO_WIDE = "the tube about the path grows too wide to show anything"


class TubeError(ArithmeticError):
    """Why a path is not enclosed, and from what time after the disturbance began."""

    def __init__(self, cause: str, time: float) -> None:
        super().__init__(cause, time)
        self.cause, self.time = cause, time


@dataclass(frozen=True)
class Tube:
    """A claim about one period, between `knots` of its clock.

    `path` is [variable, step, coefficient]. `shapes` is Q, as [step, coefficient, row, column], and `slopes` is A,
    with an axis for its sheets after the step. `rates` is [step, sheet]: β, then each ε. `spreads` is W, and
    `outer` is the box of the algebraic variables.
    """

    knots: Array
    path: Array
    slopes: Array
    shapes: Array
    rates: Array
    spreads: Array
    outer: Array


@dataclass(frozen=True)
class Section:
    """Where the system is at one instant: the states within `box` of `centre`, and the `algebraic` variables.

    Where there is a `shape`, they are also in the ellipsoid of a Q within `doubt` of it, about a point in `centre`.
    All this is up to a move of at most `slip` along each shift. `clock` is that of the period that ends here.
    """

    centre: Band
    box: Array
    algebraic: Root
    inputs: Interval
    shape: Array | None = None
    doubt: Array | float = 0.0
    slip: Array | float = 0.0
    clock: float = 0.0

    @property
    def states(self) -> Band:
        return self.centre.widened(self.box)

    @property
    def variables(self) -> Band:
        return stacked_bands(self.states, self.algebraic.band)

    @property
    def given(self) -> Interval:
        return joined(self.states.span, self.inputs)


class Witness(Protocol):
    """What suggests the claims. It may be wrong, and may raise `TubeError`."""

    def tube(self, period: Period, settled: Section, entry: Section) -> Tube:
        """A tube from `entry`. The algebraic variables last met their equations at `settled`."""

    def branch(self, switch: Homotopy, start: Root, end: Root | None) -> Continuation | None: ...


def shape_at(weights: Array, shape: Array) -> tuple[Array, Array]:
    """Q at one end of a step, and its rounding."""
    return np.tensordot(weights, shape, 1), SUM_ERROR * np.abs(shape).sum(axis=0)


def radii(shapes: Array) -> Array:
    """The box [state, step] about the ellipsoids."""
    return np.sqrt(np.abs(np.diagonal(shapes, axis1=2, axis2=3)).sum(axis=1)).T * UP


def contains(matrix: Array, forcing: Array, shape: Array, rates: Array, spread: Array) -> bool:
    """Whether the matrix inequality holds on one step, for A, δ, Q, β with each ε, and W."""
    shared = (spread > 0).all() and np.sum(forcing / spread * forcing) * UP + TINY < rates[0]
    if not (shared and (rates > 0).all() and np.array_equal(shape, shape.transpose(0, 2, 1))):
        return False
    products, errors = matrix_product(matrix, shape[None])
    sizes, left, rate = np.abs(shape), -products[0] - products[0].transpose(0, 2, 1), rates.sum() * UP
    left[:TERMS] += mixed(DERIVATIVE.T, shape) - rate * shape
    error = errors[0] + errors[0].T + np.tensordot(2 * SLOPE_ERROR + 4 * EPSILON * rate, sizes, 1)
    if len(matrix) > 1:
        turned = matrix[1:].transpose(0, 1, 3, 2)
        (terms, lost), weights = matrix_product(products[1:], turned), 0.5 / rates[1:]
        lost += errors[1:] @ np.abs(turned).sum(axis=1) + 4 * len(rates) * EPSILON * np.abs(terms).sum(axis=1)
        half, lost = np.tensordot(weights, terms, 1), np.tensordot(weights, lost, 1)
        error += lost + lost.T + 4 * EPSILON * np.abs(left).sum(axis=0)
        left = np.pad(left, ((0, len(half) - len(left)), (0, 0), (0, 0))) - (half + half.transpose(0, 2, 1))
    error += np.abs(left[1:]).sum(axis=0) + 4 * EPSILON * np.abs(left[0])
    least = left[0] - np.diag(np.diag(error) + spread) * UP
    np.fill_diagonal(error, 0)
    return is_definite(least, error * UP)


def _covers(shape: Array, inner: Array, doubt: Array | float) -> bool:
    """Whether the ellipsoid at the start of a step holds that of the matrix `inner`."""
    first, rounding = shape_at(AT_START, shape)
    errors = rounding, doubt + 0 * inner, 2 * EPSILON * np.abs(inner)
    return is_definite(first - inner - sum(map(diagonal_above, errors)))


def _through(
    schedule: Schedule, period: Period, tube: Tube, entry: Section, tick: Callable[[], None]
) -> tuple[Section, Section]:
    """The sections at the start and at the end of a period."""
    equations, states, knots = schedule.dynamics.flowing, schedule.plant.states, tube.knots
    axes = len(schedule.axes)

    def require(holds: Any, cause: str, first: int = 0) -> None:
        if not np.all(holds):
            raise TubeError(cause, period.time_at(knots[first + int(np.argmin(holds))]))

    require([knots[0] == 0 and (np.diff(knots) >= 0).all() and (period.recovery or knots[-1] == 1)], TOO_WIDE)
    claims = tube.path[0], tube.slopes, tube.shapes, tube.rates, tube.spreads, tube.outer.T
    require([all(len(claim) == len(knots) - 1 for claim in claims) and (tube.outer > 0).all()], TOO_WIDE)
    require([tube.slopes.shape[2:] == tube.shapes.shape[1:] == (TERMS, states, states)], TOO_WIDE)
    require([tube.slopes.shape[:2] == tube.rates.shape and tube.path.shape[2] == len(FINE[axes]) * TERMS], TOO_WIDE)
    gap, box = gaps(tube.path, states, None if entry.shape is None else entry.centre), radii(tube.shapes)
    steps, inner = period.steps(knots, tube.path, np.vstack([box, tube.outer]), gap), np.empty_like(tube.outer)
    reach = (entry.states - Band.of(tube.path[:states, 0]).at(AT_START)).magnitude
    previous = (np.diag(states * reach**2 * UP), 0.0) if entry.shape is None else (entry.shape, entry.doubt)
    slip = entry.slip
    for chunk in equations.chunks(len(steps), steps.path):
        tick()
        errors, holds = equations.errors(steps[chunk]), []
        inner[:, chunk], slip = errors.inner.T, (slip + errors.slip.sum(axis=0)) * UP
        parts = (part[chunk] for part in (box.T, tube.slopes, tube.shapes, tube.rates, tube.spreads))
        for step, (reach, matrix, shape, rate, spread) in enumerate(zip(*parts, strict=True)):
            forcing = errors[step].forcing_beside(matrix, reach)
            holds.append(_covers(shape, *previous) and contains(matrix, forcing, shape, rate, spread))
            previous = shape_at(AT_END, shape)
        require(errors.unique & holds, TOO_WIDE, chunk.start)
        for row in np.flatnonzero(~(errors.margins > 0).all(axis=0)).tolist():
            cause = f"{UNKEPT} {schedule.plant.path_label(row)}"
            require(errors.margins[:, row] > 0, cause, chunk.start)
    first, last = (Root.at(weights, tube.path[states:], inner, tube.outer) for weights in (AT_START, AT_END))
    require(last[:-1].is_also(first[1:]), UNBRANCHED, 1)
    ends, inputs = Band.of(tube.path[:states, -1]).at(AT_END), period.inputs_at(knots[-1]).span
    return (
        Section(entry.centre, entry.box, first[0], period.inputs_at(0.0).span),
        Section(ends, box[:, -1], last[-1], inputs, previous[0], previous[1], slip, float(knots[-1])),
    )


def _jumped(schedule: Schedule, jump: Tape, before: Section) -> Section:
    """The states after a jump, with the algebraic variables and the inputs as they were."""
    slipped = (np.abs(schedule.plant.shifts) * before.slip).sum(axis=1) * UP
    after = along(jump, before.variables.widened(slipped)[:, None], schedule.held, schedule.axes)[:, 0]
    # A jump reads where the system truly is. The slip is then taken off again, as it is off the algebraic variables.
    box = (after.remainder + slipped[: schedule.plant.states]) * UP
    return Section(Band.of(after.polynomial), box, before.algebraic, before.inputs, slip=before.slip)


def _switched(schedule: Schedule, witness: Witness, before: Section, after: Section, end: Root | None) -> Root:
    """The algebraic variables that follow from one section to another. They must be `end`, if that is given."""
    if not len(before.algebraic.centre):
        return before.algebraic
    switch = schedule.switch(before.given, after.given)
    ends = (branch := witness.branch(switch, before.algebraic, end)) and switch.ends(branch)
    if not (ends and before.algebraic.is_also(ends[0]) and (end is None or end.is_also(ends[1]))):
        raise TubeError(UNBRANCHED, np.nan)
    return ends[1]


def final_section(schedule: Schedule, start: Section, witness: Witness, tick: Callable[[], None]) -> Section:
    """Where every trajectory from `start` is at the end of the last tube. Raises `TubeError` unless that is proved.

    Up to then the equations are defined, the algebraic variables stay on their branch, and every margin is positive.
    """
    settled = now = start  # the last section whose algebraic variables meet their equations, and the present one
    for part in schedule.parts:
        if not isinstance(part, Period):
            if now is not settled:
                settled = now = replace(now, algebraic=_switched(schedule, witness, settled, now, None))
            now = _jumped(schedule, part, now)
            continue
        entered, left = _through(schedule, part, witness.tube(part, settled, now), now, tick)
        try:
            _switched(schedule, witness, settled, entered, entered.algebraic)
        except TubeError as error:
            raise TubeError(error.cause, part.time_at(0)) from None
        settled = now = left
    return now
