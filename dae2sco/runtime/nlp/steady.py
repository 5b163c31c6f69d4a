"""The problem without its disturbances: the plain optimum, and the feasible point nearest to any other."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

import casadi as ca
import numpy as np

from dae2sco.runtime.model.constraints import Constraints, named_rows
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.nlp.program import Answer, Box, Program
from dae2sco.runtime.simulation.flow import Flow, FlowError, Setting

_QUICK_SIZE, _RESTARTED_SIZE, _FEW_CORNERS = 200, 1000, 24


class UnsolvedError(Exception):
    """Ends a solve with a status and a message.

    `hopeless` has the cause for each disturbance that failed wherever it was tried, and `outcomes` go into the result.
    """

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message
        self.hopeless: dict[str, str] = {}
        self.outcomes: dict[str, dict[str, str]] = {}


class SteadyState:
    """Solves steady-state problems, whose only variables are `Plant.point`."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.rows = plant.feasibility.rows
        self.scale: Array | None = None  # overrides the model's own scale during the current solve

    @cached_property
    def program(self) -> Program:
        return self._pulled(self.plant.feasibility)

    @cached_property
    def _capped(self) -> Program:
        plant, cap = self.plant, ca.SX.sym("cap")
        rows = [*self.rows, named_rows("the cost", cap - plant.cost, 0)]
        return self._pulled(Constraints(plant.point, stacked([plant.params, cap]), rows, plant.feasibility))

    def _pulled(self, constraints: Constraints) -> Program:
        """Minimises a weight times the cost, plus a weighted squared distance to a target."""
        plant, count = self.plant, self.plant.point.numel()
        weight, pull, target = ca.SX.sym("weight"), ca.SX.sym("pull", count), ca.SX.sym("target", count)
        cost = weight * plant.cost + ca.sumsqr(pull * (plant.point - target))
        return Program(constraints, cost, [weight, pull, target], cornered=True)

    @cached_property
    def _cost(self) -> Numeric:
        plant = self.plant
        return Numeric.of([plant.point, plant.params], [plant.cost, ca.gradient(plant.cost, plant.point)])

    def cost_size(self, point: Array, params: Array, scale: Array) -> float:
        """The largest change of the cost near `point` when one variable moves by its scale; 1 if there is no cost."""
        slopes = [self._cost(point + share * scale, params)[1] * scale for share in (0.0, 0.01)]
        return float(np.max(np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)), initial=0)) or 1.0

    def cost(self, point: Array, params: Array) -> float:
        return float(self._cost(point, params)[0][0])

    def box(self, params: Array, start: Array | None = None) -> Box:
        lower, upper, guess, scale = self.plant.limits(params)
        return Box(guess if start is None else start, lower, upper, scale if self.scale is None else self.scale)

    def _optimising(self, params: Array, weight: float = 1.0) -> Array:
        return np.concatenate([params, [weight], np.zeros(2 * self.plant.point.numel())])

    def starts(self, params: Array) -> Iterator[Array]:
        """Yields the guess, and then pseudo-random points ever farther from it."""
        box = self.box(params)
        yield box.start
        yield np.clip(np.where(box.start == 0, box.scale, box.start), box.lower, box.upper)
        yield from _scattered(box, (0.1, 0.3, 0.5, 1.0))

    def _settled(self, params: Array) -> Iterator[Array]:
        """Yields the state that a simulation from the guess reaches. All time scales are tried, since none is known."""
        plant, box, flow = self.plant, self.box(params), Flow(self.plant, disturbed=False)
        point, own = box.start.copy(), slice(plant.decisions, None)
        inputs = Numeric.of([plant.point, plant.params], [plant.nominal])(point, params)[0]
        with contextlib.suppress(FlowError):
            for span in np.logspace(-9, 9, 19):
                scale = np.where(point != 0, np.abs(point), 1e-6 * box.scale)[own]
                setting = Setting(box.start, params, point[own].copy(), scale, 1e-6)
                state = flow.consistent(setting.centre, 0.0, inputs, setting)
                point[own] = flow.segment(state, 0.0, span, inputs, setting).states[-1]
        if (point != box.start).any():
            yield point

    def optimum(self, params: Array, start: Array | None = None) -> Answer:
        """The plain optimum, or `UnsolvedError` with the constraints or the line at fault."""
        given, tried = self._optimising(params), []
        starts = chain([] if start is None else [start], self.starts(params))
        for point in chain(starts, self._settled(params)) if self.plant.size < _QUICK_SIZE else islice(starts, 3):
            answer = self.program.solve(self.box(params, point), given)
            if answer.feasible and answer.optimal:
                return answer
            tried.append(answer)
        if any(answer.reason == "Diverging_Iterates" for answer in tried):
            raise UnsolvedError("failed", "the objective has no finite optimum: bound the decisions")
        if not any(answer.feasible for answer in tried):
            for point in (self.box(params).start, *(answer.variables for answer in tried)):
                if not self.plant.first_nan(point, params):
                    explain_conflict(self.plant, self.program, self.box(params, point), given)
                    break
        for point in (self.box(params).start, tried[0].variables):
            if problem := self.plant.first_nan(point, params):
                raise UnsolvedError("failed", f"{problem}: give bounds or a guess that keep it defined")
        advice = "give bounds or better guesses" + ", at which no limiter or dead band is flat" * bool(self.corners)
        raise UnsolvedError("failed", f"IPOPT found no steady state ({tried[0].reason}): {advice}")

    def restarted(self, answer: Answer, params: Array) -> Answer:
        """Multistart: the best of this optimum and a few from other starts, for a network whose guess is infeasible.

        A small model keeps to its guess, which chooses among its equilibria, and a large one would take too long.
        """
        box = self.box(params)
        if not _QUICK_SIZE <= len(box.start) <= _RESTARTED_SIZE:
            return answer
        if not self.plant.feasibility.violations(box.start, params, box.scale).max(initial=0) > 1e-3:
            return answer
        for start in _scattered(box, (0.03, 0.1, 0.2)):
            other = self.program.solve(self.box(params, start), self._optimising(params))
            if other.feasible and other.optimal and other.cost < answer.cost - 1e-6 * abs(answer.cost):
                answer = other
        return answer

    @property
    def corners(self) -> int:
        """The number of corners that may be crossed; 0 in a large model."""
        return self.program.corners if self.plant.size < _QUICK_SIZE else 0

    def across_corner(self, point: Array, params: Array) -> Array | None:
        """A better optimum on the other side of one corner, which IPOPT cannot see from a saturated limiter."""
        box, given = self.box(params, point), self._optimising(params)
        goal = self.cost(point, params) - 1e-4 * self.cost_size(point, params, box.scale)
        answers = (self.program.on_sides(box, given, corner) for corner in range(min(self.corners, _FEW_CORNERS)))
        better = [answer for answer in answers if answer.feasible and answer.optimal and answer.cost < goal]
        return min(better, key=lambda answer: answer.cost).variables if better else None

    def nearest(self, target: Array, params: Array) -> Array | None:
        """The feasible point nearest to `target`, in which decisions count for more than states."""
        return self._nearest(self.program, target, params, params)

    def nearest_within(self, cost: float, target: Array, params: Array) -> Array | None:
        """The nearest feasible point among those that cost at most `cost`."""
        return self._nearest(self._capped, target, params, np.append(params, cost))

    def _nearest(self, program: Program, target: Array, params: Array, given: Array) -> Array | None:
        box = self.box(params, target)
        pull = np.where(np.arange(len(target)) < self.plant.decisions, 1.0, 0.3) / box.scale
        answer = program.solve(box, np.concatenate([given, [0.0], pull, target]))
        return answer.variables if answer.feasible else None

    def nearest_to_guess(self, params: Array) -> Array | None:
        return self.nearest(self.box(params).start, params)

    def worst(self, params: Array) -> Array | None:
        """The feasible point of the highest cost, if there is one. It tends to be the farthest from any limit."""
        answer = self.program.solve(self.box(params), self._optimising(params, -1.0))
        return answer.variables if answer.feasible and answer.optimal else None

    def tangents(self, point: Array, params: Array) -> Array | None:
        """The directions along the equations, as in `Program.tangents`; None for a large model."""
        return self.program.tangents(self.box(params, point), self._optimising(params)) if len(point) <= 60 else None

    def least(self, expression: SX, params: Array) -> Array | None:
        program = Program(self.plant.feasibility, self.plant.at_rest(expression))
        answer = program.solve(self.box(params), params)
        return answer.variables if answer.feasible else None


def _scattered(box: Box, spreads: Sequence[float]) -> Iterator[Array]:
    """Yields a pseudo-random point about the start for each spread, which is in scaled units."""
    random = np.random.default_rng(0)
    for spread in spreads:
        yield np.clip(box.start + spread * box.scale * random.uniform(-1, 1, len(box.start)), box.lower, box.upper)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Joins names for a message, without repeats and shortened to `most`."""
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:most]) + (f" and {len(unique) - most} more" if len(unique) > most else "")


def explain_conflict(
    plant: Plant, program: Program, box: Box, params: Array, advice: str = "", doubted: tuple[str, ...] = ()
) -> None:
    """Raises `UnsolvedError` if the program's rows conflict, unless one of their names starts with a `doubted` text."""
    rows, bounded = program.conflict(box, params)
    bounds = [f"the bounds of {plant.label(entry)}" for entry in bounded if entry < plant.point.numel()]
    if (rows or bounds) and not any(label.startswith(doubted) for label in rows):
        # An equation is seldom what a user can change, so it comes last.
        equations = {item.statement.name for item in plant.model.equations}
        rows.sort(key=lambda label: label.partition("[")[0] in equations)
        split = sum(label.partition("[")[0] not in equations for label in rows)
        names = listed([*rows[:split], *bounds, *rows[split:]])
        raise UnsolvedError("infeasible", f"no operating point was found that meets these together: {names}{advice}")
