"""A model as vectors: its dynamics, its steady-state problem and its disturbances."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.feasibility import UNKNOWNS
from dae2sco.kernel.model import UNDISTURBED, Disturbance, Model
from dae2sco.runtime.model.builder import Builder, Comparison, Phase, Statement, changed, label_in
from dae2sco.runtime.model.constraints import Constraints, Rows
from dae2sco.runtime.model.mass import independent_rows, solved_for
from dae2sco.runtime.model.numeric import SX, Array, Numeric, depends, opaque_one, rows_of, stacked, take, triplets

PARAMS = ("param", "uncertain")


@dataclass(frozen=True)
class Stage:
    """A jump of the states to `jump`, or `inputs` that hold for `duration` and may depend on the time."""

    line: int
    jump: SX = None
    duration: SX = None
    inputs: SX = None
    timed: bool = False


class Event:
    """One disturbance of a family. `permanent` means that the inputs end at other values than they began with.

    `values` fixes its uncertain `axes`. If it is empty, they are at the middle of their ranges.
    """

    def __init__(self, plant: "Plant", family: Statement, phases: Sequence[Phase], member: int) -> None:
        self.plant, self.family, self.phases, self.member = plant, family, phases, member
        self.name = family.label(member)
        self.permanent = any(member in c.member for phase in phases if phase.kind == "after" for c in phase.changes)
        self._durations: Sequence[float] | None = None
        self._reach = 1.0
        self.values: tuple[float, ...] = ()

    def at(self, values: Iterable[float]) -> "Event":
        case = copy(self)
        case.values, case.axes, case.resting_axes = tuple(map(float, values)), self.axes, self.resting_axes
        return case

    @cached_property
    def resting_axes(self) -> tuple[int, ...]:
        """The positions in the params of the uncertain values on which its equilibrium and certified set depend."""
        return self.plant.uncertain_in([self.after]) if self.plant.uncertain else ()

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The positions in the params of all uncertain values on which this disturbance depends."""
        if not self.plant.uncertain:
            return ()
        parts = (part for stage in self.stages for part in (stage.jump, stage.duration, stage.inputs))
        return self.plant.uncertain_in([self.after, *(part for part in parts if part is not None)])

    def values_text(self, digits: int = 5) -> str:
        pairs = zip(self.axes, self.values, strict=False)
        return ", ".join(f"{self.plant.param_label(axis)} = {value:.{digits}g}" for axis, value in pairs)

    @property
    def label(self) -> str:
        return f"{self.name} at {self.values_text()}" if self.values else self.name

    def laid_over(self, params: Any) -> Any:
        """The params, as numbers or as symbols, with its `values` in their places."""
        if self.values:
            params = params.copy() if isinstance(params, np.ndarray) else ca.SX(params)
            for place, value in zip(self.axes, self.values, strict=True):
                params[place] = value
        return params

    def resized(self, durations: Sequence[float] | None, reach: float = 1.0) -> "Event":
        """A copy with other `durations` for its stages, and with its jumps multiplied by `reach`."""
        event = Event(self.plant, self.family, self.phases, self.member)
        event._durations, event._reach, event.axes = durations, reach, self.axes
        return event

    @property
    def exact(self) -> Disturbance:
        """The same disturbance as the kernel reads it."""
        model, resized = self.plant.exact, self._durations is not None or self._reach != 1
        return (
            model.resized(model.event(self.name), self._durations, self._reach) if resized else model.event(self.name)
        )

    def _inputs(self, phase: Phase) -> SX:
        return changed(self.plant.nominal, self.plant.input_slices, phase.changes, self.member)

    @cached_property
    def after(self) -> SX:
        """The inputs that hold once it is over."""
        return self._inputs(self.phases[-1]) if self.permanent else self.plant.nominal

    @cached_property
    def stages(self) -> list[Stage]:
        plant, stages, states = self.plant, list[Stage](), self.plant.state[: self.plant.states, 0]
        clock, latest = ca.SX(0), plant.nominal  # a jump reads the inputs of the last stage that took any time
        one = opaque_one(states[0]) if plant.states else 1  # so that CasADi folds no input or time into a jump
        for phase in self.phases:
            if phase.kind == "jump":
                jump = changed(states, plant.slices, phase.changes, self.member)
                jump = ca.substitute(jump, plant.inputs, one * latest)
                stages.append(Stage(phase.line, jump if self._reach == 1 else states + self._reach * (jump - states)))
            elif phase.kind == "during":
                duration = rows_of(phase.duration, len(self.family))[self.member]
                duration = duration if self._durations is None else ca.SX(self._durations[len(stages)])
                inputs, clock = self._inputs(phase), clock + ca.fmax(duration, 0)
                latest = ca.if_else(duration > 0, ca.substitute(inputs, plant.time, one * clock), latest)
                stages.append(Stage(phase.line, None, duration, inputs, bool(depends(inputs, plant.time).any())))
        return stages

    @cached_property
    def reached(self) -> np.ndarray:
        """A mask of the variables that it can move. The equations of the others depend on nothing that it changes."""
        plant, states = self.plant, self.plant.states
        changes = [change for phase in self.phases for change in phase.changes]
        reached, inputs = np.zeros(plant.size, dtype=bool), list[int]()
        for change in changes:
            own = [row for owner, row in zip(change.member, change.position, strict=True) if owner == self.member]
            if change.target in plant.slices:
                reached[plant.slices[change.target]][own] = True
            else:
                inputs += [plant.input_slices[change.target].start + row for row in own]
        (rows, columns), driven = (
            triplets(plant.jacobian),
            depends(plant.rates, take(plant.inputs, sorted(set(inputs)))),
        )
        solved = (rows >= states) & (columns >= states)  # an algebraic equation may move any algebraic variable in it
        while True:
            count = reached.sum()
            driven[rows[reached[columns]]] = True
            reached[:states] |= driven[:states]
            reached[columns[solved & driven[rows]]] = True
            if reached.sum() == count:
                return reached

    def stages_until(self, horizon: float) -> list[Stage]:
        """The stages and then the recovery. That may last no time, but algebraic variables still jump at its start."""
        return [*self.stages, Stage(self.family.line, None, ca.SX(horizon), self.after)]


class Plant:
    """The symbols and expressions that every solver works from.

    `point` is the operating point: decisions, then `steady`, which is ordered as `state`: states, then algebraic
    variables. `rates` are the states' derivatives, then the residuals of the algebraic equations; they and the
    `margins` of the `always` constraints are expressions of `arguments`. Those are the margins when a disturbance
    begins. The `timed_margins` hold the `time` too, in terms that the state and the inputs do not change.
    The last of the `params` are `uncertain`. A shift is a direction in which states can move together
    without changing the equations, as rotor angles can. The `unrestored` shifts may not drift: they move a state that
    is no angle and is not `relative`. Nothing restores the `dosed` states either, whose total a jump changes.
    The `displaced` statements are those of `finally` that such a shift changes.
    """

    def __init__(self, data: Mapping[str, Any], filename: str) -> None:
        self.data, self.filename, shifts = data, filename, data["shifts"]
        self.model = model = Builder(data)
        self.dosed: list[int] = data["dosed"]
        self.displaced = [model.finals[number].statement for number in data["displaced"]]
        self.state, self.states = model.column("state", "algebraic"), model.column("state").numel()
        self.size = self.state.numel()
        self.slices, self.input_slices = model.slices("state", "algebraic"), model.slices("input")
        self.steady = stacked([model.resting[name] for name in self.slices])
        self.point = stacked([model.column("decision"), self.steady])
        self.decisions = self.point.numel() - self.size
        self.params, self.inputs, self.time = model.column(*PARAMS), model.column("input"), model.time
        self.uncertain = range(model.column("param").numel(), self.params.numel())
        self.nominal = model.column("input", part="value")
        self.arguments = [self.state, self.inputs, self.point, self.params]
        self.derivatives = stacked([model.rates[item.statement.name] for item in model.of_kind("state")])
        self._solved: list[int] = []  # the equations that give the derivatives
        self.rates = self._explicit(stacked([item.sides[0] - item.sides[1] for item in model.equations]))
        self.paths = [Rows(item.statement, high - low) for item in model.paths for low, high in _pairs(item)]
        self.margins = self.timed_margins = stacked([rows.body for rows in self.paths])
        self.timed_rows = np.flatnonzero(depends(self.timed_margins, self.time)).tolist()
        if self.timed_rows:
            self.margins = ca.substitute(self.timed_margins, self.time, ca.SX(0))
        self.anchors = tuple(shift["anchor"] for shift in shifts)
        self.pinned = [shift["anchor"] for shift in shifts if shift["free"]]
        self.unrestored = [column for column, shift in enumerate(shifts) if not shift["relative"]]
        self.finals = [Rows(item.statement, high - low) for item in model.finals for low, high in _pairs(item)]
        self.shifts = np.zeros((self.size, len(shifts)))
        for column, shift in enumerate(shifts):
            self.shifts[shift["positions"], column] = [float(Fraction(amount)) for amount in shift["amounts"]]
        self.events = [
            Event(self, family, phases, member) for family, phases in model.families for member in range(len(family))
        ]
        if all(event.permanent for event in self.events):  # the operating point itself must be stable too
            self.events.append(Event(self, Statement(UNDISTURBED, None, 0), (), 0))

    def _explicit(self, residuals: SX) -> SX:
        """The rates in explicit form: the solved derivatives, then the algebraic residuals with those substituted."""
        if not self.states:
            return residuals
        solving = depends(residuals, self.derivatives)
        if solving.sum() > self.states:
            solving = independent_rows(ca.jacobian(residuals, self.derivatives))
        self._solved = np.flatnonzero(solving).tolist()
        differential, algebraic = (take(residuals, np.flatnonzero(mask).tolist()) for mask in (solving, ~solving))
        mass = ca.jacobian(differential, self.derivatives)
        force = -ca.substitute(differential, self.derivatives, ca.SX.zeros(self.states))
        rates = stacked([solved_for(mass, force)])
        if ca.depends_on(algebraic, self.derivatives):
            algebraic = ca.substitute(algebraic, self.derivatives, rates)
        return stacked([rates, algebraic])

    @cached_property
    def exact(self) -> Model:
        """The same model as the kernel reads it."""
        return Model({**self.data, "solved": self._solved})

    def at_rest(self, expression: SX) -> SX:
        """An expression at the operating point, under nominal inputs."""
        symbols = stacked([self.state, self.inputs, self.derivatives])
        return ca.substitute(expression, symbols, stacked([self.steady, self.nominal, ca.SX.zeros(self.states)]))

    def jumped(self, stage: Stage, state: SX) -> SX:
        """The state after a jump, with the algebraic variables as they were."""
        jump = ca.substitute(stage.jump, self.state, state)
        return stacked([jump, state[self.states :, 0]])

    def deviation(self, state: SX, rest: SX) -> SX:
        """`state - rest`, less the shifts that make it zero at their anchors."""
        difference = state - rest
        return difference - self.shifted(take(difference, self.anchors)) if self.anchors else difference

    def shifted(self, amounts: SX) -> SX:
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(self.shifts)), amounts))

    @cached_property
    def jacobian(self) -> SX:
        """The Jacobian of the `rates` with respect to the state."""
        return ca.jacobian(self.rates, self.state)

    @cached_property
    def falls(self) -> SX:
        """How far each of the `timed_rows` has fallen by the `time`, from its value at t = 0."""
        lowered = take(self.margins - self.timed_margins, self.timed_rows) if self.timed_rows else ca.SX(0, 1)
        return self.at_rest(lowered)

    @cached_property
    def cost(self) -> SX:
        return self.model.sense * self.at_rest(self.model.goal.sides[0])

    @cached_property
    def constraints(self) -> list[Rows]:
        """The steady-state problem: equations, the user's constraints, and a pin on each free shift."""
        found = []
        for item in self.model.equations + self.model.constraints:
            rows = partial(Rows, item.statement, stated=any(item is other for other in self.model.constraints))
            sides = ca.vertsplit(self.at_rest(stacked(item.sides)), len(item.statement))
            fixed = [not ca.depends_on(side, self.point) for side in sides]
            if all(fixed) and len(sides) == 2:  # kept apart, since their difference would hide its rounding
                found.append(rows(sides[1], sides[0], sides[0] if item.equal else ca.inf))
            elif item.equal:
                found.append(rows(sides[0] - sides[1], 0.0, 0.0))
            elif len(sides) == 3 and fixed[0] and fixed[2]:
                found.append(rows(sides[1], sides[0], sides[2]))
            else:
                found += [rows(sides[k + 1] - sides[k]) for k in range(len(sides) - 1)]
        for anchor in self.pinned:
            found.append(
                Rows(Statement(f"pin of {self.label(self.decisions + anchor)}", None, 0), self.steady[anchor], 0, 0)
            )
        return found

    @cached_property
    def durations(self) -> list[Rows]:
        """The constraints that no stage has a negative duration."""
        return [
            Rows(Statement(f"duration of {family.name}", family.keys, phase.line), rows_of(phase.duration, len(family)))
            for family, phases in self.model.families
            for phase in phases
            if phase.kind == "during"
        ]

    @cached_property
    def feasibility(self) -> Constraints:
        """All that an operating point must meet, besides its bounds."""
        chosen = [rows for rows in self.durations if self.is_chosen(rows.body)]
        return Constraints(self.point, self.params, [*self.constraints, *chosen])

    def uncertain_in(self, expressions: Sequence[SX]) -> tuple[int, ...]:
        """The uncertain values of nonzero width in these expressions, the equations, the limits or the inputs."""
        read, (_, low, high) = self._always_read | _symbols_in(expressions), self.param_table
        return tuple(k for k in self.uncertain if low[k] < high[k] and self.params[k].element_hash() in read)

    @cached_property
    def _always_read(self) -> set[int]:
        return _symbols_in([self.rates, self.timed_margins, self.nominal, *(rows.body for rows in self.finals)])

    def ends(self, axes: Sequence[int]) -> tuple[Array, Array]:
        """The lower and upper ends of the ranges of these params."""
        return self.param_table[1][list(axes)], self.param_table[2][list(axes)]

    def param_label(self, place: int) -> str:
        return label_in([item.statement for item in self.model.of_kind(*PARAMS)], place)

    def is_chosen(self, expression: SX) -> bool:
        """Whether an expression depends on the operating point."""
        return bool(depends(expression, self.point).any())

    @cached_property
    def param_table(self) -> list[Array]:
        """The params' defaults, and the lower and upper ends of their ranges."""
        return Numeric.of([], [self.model.column(*PARAMS, part=part) for part in ("value", "lower", "upper")])()

    @cached_property
    def _limits(self) -> Numeric:
        parts = [self.model.column(*UNKNOWNS, part=part) for part in ("lower", "upper", "guess")]
        return Numeric.of([self.params], parts)

    def limits(self, params: Array) -> tuple[Array, Array, Array, Array]:
        """The lower and upper bound, the guess and the typical size of each entry of `point`."""
        lower, upper, given = self._limits(params)
        boxed = np.isfinite(lower) & np.isfinite(upper)
        with np.errstate(invalid="ignore"):
            middle, width = np.where(boxed, (lower + upper) / 2, 0.0), np.where(boxed, upper - lower, 0.0)
        guess = np.clip(np.where(np.isnan(given), middle, given), lower, upper)
        size = np.abs(guess)
        # Bounds far wider than a guess say nothing of the size.
        telling = (width > 0) & (width < 100 * np.where(size > 0, size, 1.0))
        guessed = ~np.isnan(given) & (size > 0)
        if not self._has_small_units(width, self.largest_alike(size), guessed):
            size = np.maximum(size, 1.0)
        size = np.maximum(size, 0.01 * self.largest_alike(size))
        return lower, upper, guess, np.where(telling, width, np.where(size > 0, size, 1.0))

    def largest_alike(self, sizes: Array) -> Array:
        """For each entry of `point`, the largest size in its declaration, since one member may happen to be near 0."""
        places = self.model.slices(*UNKNOWNS).values()
        return np.concatenate([sizes[:0], *(np.full_like(sizes[at], sizes[at].max(initial=0)) for at in places)])

    @staticmethod
    def _has_small_units(width: Array, size: Array, guessed: Any) -> bool:
        """Whether the model uses small units. A guess of 0.05 is read as near zero, and one of 1e-6 as a scale."""
        return bool(np.any(guessed & (size < 1e-3)) or np.any((width > 0) & (width < 1e-3)))

    def label(self, entry: int) -> str:
        """The user's name for an entry of `point`."""
        return label_in([item.statement for item in self.model.of_kind(*UNKNOWNS)], entry)

    def state_label(self, position: int) -> str:
        return self.label(self.decisions + position)

    def path_label(self, row: int) -> str:
        return label_in([rows.statement for rows in self.paths], row)

    def first_nan(self, point: Array, params: Array) -> str:
        """Names the first statement that is not a number at an operating point, if one is not."""
        model = self.model
        suspects = [(item.statement, item.symbol) for item in model.of_kind("let")]
        suspects += [(item.statement, item.value) for item in model.of_kind("input")]
        for item in [*model.equations, *model.constraints, *model.paths, *model.finals, model.goal]:
            suspects += [(item.statement, side) for side in item.sides]
        suspects += [(rows.statement, rows.body) for rows in self.durations]
        for statement, expression in suspects:
            body = self.at_rest(expression)
            slope = ca.jtimes(body, self.point, ca.SX.ones(self.point.numel())) if self.point.numel() else body
            results = Numeric.of([self.point, self.params, self.time], [body, slope])(point, params, 0.0)
            for values, what in zip(results, ("", "the derivative of "), strict=True):
                if not np.isfinite(values).all():
                    label = statement.label(int(np.argmin(np.isfinite(values))))
                    label = "the statement" if label == f"line {statement.line}" else label
                    return f"{self.filename}:{statement.line}: {what}{label} is not a number"
        return ""


def _pairs(relation: Comparison) -> list[tuple[SX, SX]]:
    return list(zip(relation.sides, relation.sides[1:], strict=False))


def _symbols_in(expressions: Sequence[SX]) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(stacked([ca.SX(each) for each in expressions]))}
