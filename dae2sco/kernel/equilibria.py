"""The true equilibria: that of the operating point, and the one at which a disturbance ends.

Each is a root of: rates = speeds along the shifts, with the anchors at their values in the operating point.
The operating point must be its equilibrium, and stand still, but for the rounding of the equations' terms.
After a permanent change only the relative shifts may drift.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.elimination import solved
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.feasibility import PRECISION
from dae2sco.kernel.intervals import Array, Interval, centred, joined
from dae2sco.kernel.model import Model
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tape import Tape, enclose
from dae2sco.kernel.tube import NotProvedError

# What a box of uncertain values may add to a root, as a multiple of its rounding: about a millionth of its terms.
_RANGED = 2.0**24


@dataclass(frozen=True)
class Rests:
    """Roots, whose entries are the states, the algebraic variables, and the speeds along the shifts.

    `operating` and `final` bound the variables of each, and have no width where they are exact.
    """

    before: Root
    after: Root
    operating: Interval
    final: Interval


class RestWitness(Protocol):
    """The source of the claims about equilibria. It may be wrong."""

    def equilibrium(self, still: Homotopy, before: Root | None) -> Continuation | None:
        """The equilibrium of the operating point; or, given that, the one after a permanent change."""

    def exact(self, equations: Equations, root: Root, others: Interval) -> Array:
        """The entries of a root that are doubles exactly, such as a speed of zero, and NaN for the others."""


def _sharpened(equations: Equations, root: Root, others: Interval, values: Array) -> Interval:
    """The bounds of a root, with no width where it is shown to have these values.

    Hold the variables Z at their values, inside the root's box, and let R be the rows that are then exactly zero on all
    the rest of it. Every matrix in the interval Jacobian is regular, and one of them is zero in the rows R outside the
    columns Z. So R has no more rows than Z has variables. If it has as many, their block is regular, and by the mean
    value theorem those rows vanish only where Z has these values.
    """
    (low, high), held = (
        root.bounds,
        (ChebModel.of(root.centre) - ChebModel.level((values, values))).magnitude < root.outer,
    )
    box = np.where(held, values, low), np.where(held, values, high)
    least, most = equations.over(joined(box, others))
    return box if np.sum((least == 0) & (most == 0)) >= held.sum() else (low.copy(), high.copy())


class Equilibria:
    """Where nothing damps the speed of a shift, any speed is at rest, and none is unless the forces balance exactly.

    Such a speed is held at its value, and its acceleration is one more unknown that must be zero.
    """

    def __init__(self, model: Model) -> None:
        self._model, graph = model, model.graph
        self.equations = cache(self._equations)
        ends = (model.bounds(part, "state", "algebraic") for part in ("lower", "upper", "guess"))
        absent = graph.between(np.nan, np.nan)
        self._declared = Tape(graph, model.held, [absent if node is None else node for end in ends for node in end])

    def _equations(self, undamped: int) -> Equations:
        model, graph, rows = self._model, self._model.graph, list(self._model.rates)
        speeds, forces = graph.symbols(len(model.anchors)), graph.symbols(undamped)
        moves = [graph("sub", *pair) for pair in zip(model.state, model.steady, strict=True)]
        directions = [graph.symbols(model.states) for _ in forces]
        exact = [
            {k: graph.number(amount) for k, amount in each.items() if k < model.states} for each in model.directions
        ]
        for unknown, direction in zip(
            speeds + forces, exact + [dict(enumerate(each)) for each in directions], strict=True
        ):
            for position, amount in direction.items():
                rows[position] = graph("sub", rows[position], graph("mul", amount, unknown))
        rows += [moves[anchor] for anchor in model.anchors]
        rows += [graph.total([graph("mul", *pair) for pair in zip(each, moves, strict=False)]) for each in directions]
        held = model.held + [node for each in directions for node in each]
        return Equations(graph, rows, model.state + speeds + forces, model.inputs, held)

    def rests(self, schedule: Schedule, witness: RestWitness, limited: bool, undamped: Array | None = None) -> Rests:
        """The final one is sharpened if it is `limited`. `undamped` has a row over the states for each such speed."""
        model, anchors = self._model, list(self._model.anchors)
        undamped = np.zeros((0, model.states)) if undamped is None else undamped
        equations, held = self.equations(len(undamped)), joined(schedule.held, (undamped.ravel(),) * 2)
        speeds, numbers = model.size + np.arange(len(anchors)), np.arange(equations.size)
        still = np.isin(numbers, speeds[model.unrestored]) | (numbers >= model.size + len(anchors))

        def isolated(inputs: ChebModel, before: Root | None, failure: str) -> Root:
            problem = Homotopy(equations, inputs.span, inputs.span, held, inputs, schedule.axes)
            if not (ends := (claim := witness.equilibrium(problem, before)) and problem.ends(claim)):
                raise NotProvedError(failure)
            return ends[0]

        def measured(root: Root, inputs: ChebModel) -> tuple[Interval, Array]:
            """Its bounds, and how far the rounding of the equations' terms can move it."""
            others = joined(inputs.span, held)
            values = np.append(root.centre[:, 0], centred(others)[0])
            low, high = _sharpened(
                equations, root, others, witness.exact(equations, root, others).reshape(len(numbers))
            )
            # With the speeds at zero, the row of an anchor is its speed. That bound holds even a square of rounding.
            kept = ~np.isin(numbers, speeds)
            least, most = equations.over(joined((low * kept, high * kept), others))
            low[speeds], high[speeds] = np.maximum(low[speeds], least[anchors]), np.minimum(high[speeds], most[anchors])
            inverse = solved(equations.jacobian_at(values), np.eye(len(numbers)))
            return (low, high), 4 * np.abs(inverse) @ equations.noise(values, PRECISION)

        cause = "it may depend on an uncertain value" if model.uncertain else "a guess may be far off"
        before = isolated(
            schedule.nominal,
            None,
            f"no single equilibrium can be shown at the operating point: its Jacobian may be singular, or {cause}",
        )
        bounds, rounding = measured(before, schedule.nominal)
        steady = np.pad(schedule.held[0][model.decisions :][: model.size], (0, len(numbers) - model.size))
        allowed = rounding * (_RANGED if schedule.axes else 1) + PRECISION * np.pad(
            self._sizes(schedule), (0, len(undamped))
        )
        if (far := ~(np.abs(bounds - steady).max(axis=0) <= np.where(still, rounding, allowed))).any():
            cause = self._moving(int(np.flatnonzero(far)[-1]))
            raise NotProvedError(
                f"the operating point is not at rest{' for every uncertain value' * bool(schedule.axes)}: {cause}"
            )
        operating = bounds[0][: model.size], bounds[1][: model.size]
        rests = Rests(before, before, operating, operating)
        if schedule.event.after == model.nominal:
            return rests
        bounds = (after := isolated(schedule.lasting, before, "no equilibrium can be shown to follow it")).bounds
        if still.any() or limited:
            bounds, rounding = measured(after, schedule.lasting)
            if (moving := still & ~(np.abs(bounds).max(axis=0) <= rounding)).any():
                raise NotProvedError(self._moving(int(moving.argmax())))
        return replace(rests, after=after, final=(bounds[0][: model.size], bounds[1][: model.size]))

    def _sizes(self, schedule: Schedule) -> Array:
        """The size of each variable, and of each shift's speed: the least of 1, its guess and its bounds' width."""
        lower, upper, guess = np.mean(enclose(self._declared, *schedule.held), axis=0).reshape(3, -1)
        sizes = np.fmin.reduce([np.where(guess, np.abs(guess), 1), upper - lower, np.ones_like(guess)])
        return np.append(sizes, sizes[list(self._model.anchors)])

    def _moving(self, unknown: int) -> str:
        model = self._model
        if unknown < model.size:
            return f"{model.state_label(unknown)} may rest elsewhere"
        if unknown < model.size + len(model.anchors):
            return f"{model.state_label(model.anchors[unknown - model.size])} cannot be shown not to drift"
        return "a net force may be left along a shift that nothing damps"
