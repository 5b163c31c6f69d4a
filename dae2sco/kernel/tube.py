"""Proof that a trajectory stays in a tube about a path, which is a polynomial on each step.

`kernel.equations` bounds how the error from the path behaves within a box. On each step an `Ellipsoid` or a `Ball` then
shows that the error stays in that box. A period is claimed stretch by stretch, and none is kept once it has been
checked, so memory does not grow with the length of the path. Nothing in a claim is taken on trust.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dae2sco.kernel.basis import FINE
from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev import AT_END, AT_START, TERMS, UP
from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.ellipsoid import ErrorBox, ErrorSet, make_read_only
from dae2sco.kernel.equations import Steps
from dae2sco.kernel.fences import fenced_steps, fences_hold, is_fenced, step_ends
from dae2sco.kernel.intervals import Array, Interval, joined
from dae2sco.kernel.schedule import Jump, Period, Schedule, gaps
from dae2sco.kernel.tape import along

UNDEFINED = "the equations may not be defined on the path"
UNSLOPED = "the path meets a term with no bounded slope"
UNBRANCHED = "the algebraic variables cannot be shown to stay on their branch"
UNKEPT = "the error bound of the path is larger than the margin of"
TOO_WIDE = "the error bound of the path grows too wide for a proof"


class NotProvedError(ArithmeticError):
    """Why a claim is not accepted; for a path, from what time after the disturbance began."""

    def __init__(self, cause: str, time: float = np.nan) -> None:
        super().__init__(cause, time)
        self.cause, self.time = cause, time

    def __str__(self) -> str:
        return self.cause + f", at t = {self.time:.6g}" * bool(np.isfinite(self.time))


@dataclass(frozen=True)
class Corridor:
    """A `path` [variable, step, coefficient] between `knots` of a period's clock, with a `box` about each step, and
    the most by which the start of each may miss the end of the last, its `gap`. It has `fences`, or its roots are
    `transfers`, or neither: see the files of those names.
    """

    knots: Array
    path: Array
    box: Array
    gap: Array
    fences: Array | None = None
    transfers: bool = False

    def steps(self, period: Period) -> Steps:
        steps = period.steps(self.knots, self.path, self.box, self.gap)
        return steps if self.fences is None else fenced_steps(steps, self.fences)

    def ends(self, states: int) -> tuple[Interval, Array]:
        """Bounds of the states at the end of each step, and what `step_ends` says of those that are fenced."""
        path = self.path[:states]
        fences = np.full((*path.shape[:2], 2, 1), np.nan) * np.ones(TERMS) if self.fences is None else self.fences
        return step_ends(path, self.box[:states], fences)


class StepClaim(Protocol):
    def carried(self, before: ErrorSet, errors: Any, box: Array) -> ErrorSet | None:
        """A set that contains the error at the step's end; None unless the claim keeps the error within the box."""


@dataclass(frozen=True)
class Tube:
    """A claim about a stretch of one period: that on each step of the corridor one of the `sets` holds the error."""

    corridor: Corridor
    sets: Sequence[StepClaim]


class ErrorBounds:
    """Bounds the dynamics of the error in a corridor. It remembers the latest, since a search asks for them first.

    `reached` tells a search how far the check has come.
    """

    def __init__(self, schedule: Schedule, period: Period, entry: "Section", tick: Callable[[], None]) -> None:
        self._dynamics, self.period, self.reached, self._tick = schedule.dynamics, period, entry, tick
        self._known: dict[tuple[bool, bytes], Any] = {}

    def __call__(self, corridor: Corridor) -> list[Any]:
        knots, *arrays = corridor.knots, corridor.path, corridor.box, corridor.gap
        arrays += [] if corridor.fences is None else [corridor.fences]
        keys = [
            (corridor.transfers, b"".join([knots[k : k + 2].tobytes(), *(a[:, k].tobytes() for a in arrays)]))
            for k in range(len(knots) - 1)
        ]
        if missing := [step for step, key in enumerate(keys) if key not in self._known]:
            self._known = {key: self._known[key] for key in keys if key in self._known}
            steps = corridor.steps(self.period)
            equations = (corridor.transfers and self._dynamics.transfers) or self._dynamics.flowing
            for chunk in (missing[part] for part in equations.chunks(len(missing), corridor.path)):
                self._tick()
                make_read_only(errors := equations.errors(steps[chunk]))
                self._known |= {keys[step]: errors[place] for place, step in enumerate(chunk)}
        return [self._known[key] for key in keys]


@dataclass(frozen=True)
class Section:
    """Where the system is at one instant: the states within `box` of `centre`, and the `algebraic` variables.

    Where there is an `error` set, they are also in that, about a point in `centre`.
    All this is up to a move of at most `slip` along each shift. `clock` is that of the period that ends here.
    Any further `bounds` of the states are for those that a fence holds.
    """

    centre: ChebModel
    box: Array
    algebraic: Root
    inputs: Interval
    error: ErrorSet | None = None
    slip: Array | float = 0.0
    clock: float = 0.0
    bounds: Interval | None = None

    @property
    def states(self) -> ChebModel:
        return self.centre.widened(self.box)

    @property
    def span(self) -> Interval:
        return ChebModel(self.states.polynomial, self.states.remainder, self.bounds).span

    @property
    def variables(self) -> ChebModel:
        return stacked_models(self.states, self.algebraic.enclosure)

    @property
    def given(self) -> Interval:
        return joined(self.states.span, self.inputs)


class Witness(Protocol):
    """The source of the claims: a search, or a proof file. It may be wrong, and may raise `NotProvedError`."""

    def tubes(self, period: Period, settled: Section, entry: Section, bounds: ErrorBounds) -> Iterator[Tube]:
        """The stretches of a period, from `entry` on. The algebraic variables last met their equations at `settled`."""

    def branch(self, switch: Homotopy, start: Root, end: Root | None) -> Continuation | None: ...


def error_about(section: Section, path: Array) -> ErrorSet:
    """A set that contains the error as a path begins. Unless the section has one, it counts from the path's start."""
    if section.error:
        return section.error
    return ErrorBox((section.states - ChebModel.of(path[: len(section.box), 0]).at(AT_START)).magnitude)


def _along(
    schedule: Schedule, period: Period, tube: Tube, entry: Section, bounds: ErrorBounds, tick: Callable[[], None]
) -> tuple[Root, Section]:
    """The algebraic variables at the start of one stretch, and the section at its end."""
    model, corridor, states = schedule.model, tube.corridor, schedule.model.states
    knots, path, box = corridor.knots, corridor.path, corridor.box

    def require(holds: Any, cause: str, first: int = 0) -> None:
        if not np.all(holds):
            raise NotProvedError(cause, period.time_at(knots[first + int(np.argmin(holds))]))

    shape = model.size, len(knots) - 1, len(FINE[len(schedule.axes)]) * TERMS
    require(
        [
            knots.ndim == 1
            and knots[0] == entry.clock
            and (np.diff(knots) >= 0).all()
            and len(tube.sets) == shape[1] > 0
        ],
        TOO_WIDE,
    )
    require(
        [path.shape == shape and box.shape == corridor.gap.shape == shape[:2] and (box[states:] > 0).all()], TOO_WIDE
    )
    fences = corridor.fences
    require([fences is None or (fences.shape == (states, shape[1], 2, shape[2]) and not corridor.transfers)], TOO_WIDE)
    (low, high), loose = corridor.ends(states)
    apart = gaps(path, states, entry.centre if entry.error else None)
    apart[:states, 1:] += loose[:, :-1] * UP
    require((apart <= corridor.gap).all(axis=0), TOO_WIDE)
    if fences is not None:
        starts = np.column_stack([entry.span[0], low[:, :-1]]), np.column_stack([entry.span[1], high[:, :-1]])
        require(np.abs(model.shifts[:states]).sum(axis=1) @ is_fenced(fences) == 0, TOO_WIDE)
        require(fences_hold(schedule.dynamics.flowing, corridor.steps(period), fences, starts), TOO_WIDE)
    found, error = bounds(corridor), error_about(entry, path)
    for step, (errors, claim) in enumerate(zip(found, tube.sets, strict=True)):
        tick()
        if not (errors.unique and (carried := claim.carried(error, errors, box[:states, step]))):
            raise NotProvedError(TOO_WIDE, period.time_at(knots[step]))
        if not (kept := errors.margins > 0).all():
            raise NotProvedError(f"{UNKEPT} {model.always[1][kept.argmin()]}", period.time_at(knots[step]))
        error = carried
    inner, slip = np.array([each.inner for each in found]).T, (entry.slip + sum(each.slip for each in found)) * UP
    first, last = (Root.at(weights, path[states:], inner, box[states:]) for weights in (AT_START, AT_END))
    require(last[:-1].is_also(first[1:]), UNBRANCHED, 1)
    ends, inputs = ChebModel.of(path[:states, -1]).at(AT_END).widened(loose[:, -1]), period.inputs_at(knots[-1]).span
    reach = np.minimum(error.radii, box[:states, -1])
    return first[0], Section(ends, reach, last[-1], inputs, error, slip, float(knots[-1]), (low[:, -1], high[:, -1]))


def _through(
    schedule: Schedule, period: Period, witness: Witness, settled: Section, entry: Section, tick: Callable[[], None]
) -> tuple[Section, Section]:
    """The sections at the start and at the end of a period."""
    now, entered = replace(entry, clock=0.0), None
    bounds = ErrorBounds(schedule, period, now, tick)
    make_read_only(entry, entry.centre, settled, settled.centre, settled.algebraic, entry.error or entry)
    for tube in witness.tubes(period, settled, entry, bounds):
        first, left = _along(schedule, period, tube, now, bounds, tick)
        if entered and not now.algebraic.is_also(first):
            raise NotProvedError(UNBRANCHED, period.time_at(now.clock))
        entered, now = entered or Section(entry.centre, entry.box, first, period.inputs_at(0.0).span), left
        make_read_only(left, left.centre, left.algebraic, left.error)
        bounds.reached = left
    if not (entered and (period.recovery or now.clock == 1)):
        raise NotProvedError(TOO_WIDE, period.time_at(now.clock))
    return entered, now


def _jumped(schedule: Schedule, jump: Jump, before: Section) -> Section:
    """The states after a jump, with the algebraic variables and the inputs as they were."""
    slipped = (np.abs(schedule.model.shifts) * before.slip).sum(axis=1) * UP
    after = along(
        jump.tape, stacked_models(before.variables.widened(slipped), jump.inputs)[:, None], schedule.held, schedule.axes
    )[:, 0]
    # A jump reads where the system truly is. The slip is then taken off again, as it is off the algebraic variables.
    box = (after.remainder + slipped[: schedule.model.states]) * UP
    return Section(ChebModel.of(after.polynomial), box, before.algebraic, before.inputs, slip=before.slip)


def _switched(schedule: Schedule, witness: Witness, before: Section, after: Section, end: Root | None) -> Root:
    """The algebraic variables that follow from one section to another. They must be `end`, if that is given."""
    if not len(before.algebraic.centre):
        return before.algebraic
    switch = schedule.switch(before.given, after.given)
    ends = (branch := witness.branch(switch, before.algebraic, end)) and switch.ends(branch)
    if not (ends and before.algebraic.is_also(ends[0]) and (end is None or end.is_also(ends[1]))):
        raise NotProvedError(UNBRANCHED)
    return ends[1]


def final_section(schedule: Schedule, start: Section, witness: Witness, tick: Callable[[], None]) -> Section:
    """Where every trajectory from `start` is at the end of the last tube; or else `NotProvedError`.

    Up to then the equations are defined, the algebraic variables stay on their branch, and every margin is positive.
    """
    settled = now = start  # the last section whose algebraic variables meet their equations, and the present one
    for part in schedule.parts:
        if not isinstance(part, Period):
            if now is not settled:
                settled = now = replace(now, algebraic=_switched(schedule, witness, settled, now, None))
            now = _jumped(schedule, part, now)
            continue
        entered, left = _through(schedule, part, witness, settled, now, tick)
        try:
            _switched(schedule, witness, settled, entered, entered.algebraic)
        except NotProvedError as error:
            raise NotProvedError(error.cause, part.time_at(0)) from None
        settled = now = left
    return now
