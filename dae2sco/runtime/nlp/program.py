"""Nonlinear programs with named rows: scales them, calls IPOPT, and rechecks its answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.constraints import FEASIBLE, Constraints, named_rows
from dae2sco.runtime.model.numeric import (
    SX,
    Array,
    Numeric,
    largest_in_rows,
    stacked,
    steeper,
    take,
)
from dae2sco.runtime.model.one_sided import one_sided
from dae2sco.runtime.nlp.ipopt import Ipopt

_FEW = 30
_OFF_CORNER = 1e-6  # the distance kept from a corner, in scaled units


@dataclass(frozen=True)
class Box:
    """Where a program's variables start, their bounds, and their typical sizes."""

    start: Array
    lower: Array
    upper: Array
    scale: Array

    def extended(self, start: Any, scale: Any = 1.0, lower: Any = -np.inf, upper: Any = np.inf) -> "Box":
        """This box with more variables appended."""
        start = np.atleast_1d(start)
        pairs = ((self.start, start), (self.lower, lower), (self.upper, upper), (self.scale, scale))
        return Box(*(np.concatenate([old, np.broadcast_to(new, start.shape)]) for old, new in pairs))


@dataclass(frozen=True)
class Answer:
    """A solution. `feasible` is rechecked here, `optimal` is IPOPT's verdict, and the multipliers are unscaled."""

    variables: Array
    cost: float
    feasible: bool
    optimal: bool
    multipliers: Array
    reason: str


class Program:
    """Minimises `cost` subject to `constraints`. `params` are those of the constraints, followed by `more`.

    `cornered` means that the expressions may contain corners, such as a model's limiters.
    """

    def __init__(
        self, constraints: Constraints, cost: SX, more: Sequence[SX] = (), cornered: bool = False, **options: Any
    ) -> None:
        self.constraints, self.cost, self._cornered, self._options = constraints, cost, cornered, options
        self.variables, self.params = constraints.variables, stacked([constraints.params, *more])
        # Rows without variables would only make the Jacobian singular; they are checked all the same.
        self.live, self._shared = constraints.live, slice(0, constraints.params.numel())
        rows = constraints.rows
        self._insets = np.repeat([group.inset for group in rows], [group.body.numel() for group in rows])
        self._solvers: dict[tuple[int, bool], Numeric] = {}

    @cached_property
    def _outputs(self) -> SX:
        return stacked([self.cost, take(self.constraints.body, self.live.tolist())])

    @cached_property
    def _cost(self) -> Numeric:
        """The function that returns the cost's gradient and then its value."""
        return Numeric.of([self.variables, self.params], [ca.gradient(self.cost, self.variables), self.cost])

    def _rows(self, variables: Array, params: Array) -> list[Array]:
        return self.constraints.values(variables, params[self._shared])

    def _missed(self, variables: Array, params: Array, scale: Array) -> Any:
        return self.constraints.violations(variables, params[self._shared], scale) > FEASIBLE

    def _sizes(self, variables: Array, params: Array, scale: Array) -> Array:
        """The largest change of the cost, and of each live row, when one variable moves by its scale."""
        slopes = steeper(self._cost, variables, scale, params) * scale
        cost = largest_in_rows(np.zeros(len(slopes), dtype=np.int64), 1, slopes)
        return np.append(cost, self.constraints.sizes(variables, params[self._shared], scale))

    @cached_property
    def _functions(self) -> tuple[Any, Any]:
        weight, (prices, hessian) = ca.SX.sym("weight"), self.constraints.bends
        prices, hessian = (
            stacked([weight, prices]),
            hessian + ca.triu(ca.hessian(weight * self.cost, self.variables)[0]),
        )
        return (
            ca.Function("values", [self.variables, self.params], [self._outputs]),
            ca.Function("bends", [self.variables, self.params, prices], [hessian]),
        )

    def _solver(self, extra: int, elastic: bool = False) -> Numeric:
        """IPOPT on the scaled problem, with `extra` variables at the end.

        If `elastic`, they are the rows' violations upward and downward, and their sum is the cost. Otherwise they are
        dummies, because IPOPT refuses more equations than variables, even consistent ones.
        """
        if (extra, elastic) not in self._solvers:
            count, rows = self.variables.numel(), len(self.live)
            x, p = ca.MX.sym("x", count + extra), ca.MX.sym("p", self.params.numel() + count + 1 + rows)
            weight, prices = ca.MX.sym("weight"), ca.MX.sym("prices", rows)
            params, scale, sizes = ca.vertsplit(p, [0, self.params.numel(), p.numel() - 1 - rows, p.numel()])
            at, rest, stretch = scale * x[:count], x[count:], ca.diag(scale)
            kept = ca.vertcat(0.0 if elastic else 1.0, ca.DM.ones(rows)) / sizes
            links = ca.DM(1 + rows, extra)
            if elastic:
                links = ca.vertcat(ca.DM.ones(1, extra), ca.horzcat(ca.DM.eye(rows), -ca.DM.eye(rows)))
            values = kept * self._functions[0](at, params) + (ca.mtimes(links, rest) if elastic else 0)
            jacobian = self.constraints.slopes[0].function(at, params[self._shared, 0])
            gradient = kept[0] * scale * self._cost.function(at, params)[0]
            slopes = ca.horzcat(ca.mtimes([ca.diag(kept[1:, 0]), jacobian, stretch]), links[1:, :])
            bends = ca.mtimes([stretch, self._functions[1](at, params, kept * ca.vertcat(weight, prices)), stretch])
            derivatives = {
                "grad_f": ca.Function("grad_f", [x, p], [values[0], ca.densify(ca.vertcat(gradient, links[0, :].T))]),
                "jac_g": ca.Function("jac_g", [x, p], [values[1:], slopes]),
                "hess_lag": ca.Function("hess_lag", [x, p, weight, prices], [ca.diagcat(bends, ca.MX(extra, extra))]),
            }
            options = ({"mumps_pivot_order": 0} if count < 1000 else {}) | self._options
            problem = {"x": x, "p": p, "f": values[0], "g": values[1:]}
            self._solvers[extra, elastic] = Ipopt(problem, derivatives, options)
        return self._solvers[extra, elastic]

    def _arguments(self, box: Box, params: Array, extra: Array, least: Any) -> tuple[list[Array], Array]:
        """IPOPT's arguments, with `extra` variables at the end that are within ±1, or from 0 up if `least` is 0."""
        start = np.clip(box.start, box.lower, box.upper)
        lower, upper = self._rows(start, params)[1:]
        sizes = self._sizes(start, params, box.scale)
        pad = np.zeros(len(extra))
        return [
            np.concatenate([start / box.scale, extra]),
            np.concatenate([params, box.scale, sizes]),
            np.concatenate([box.lower / box.scale, pad + least]),
            np.concatenate([box.upper / box.scale, pad + (1.0 if least < 0 else np.inf)]),
            lower[self.live] / sizes[1:] + self._insets[self.live],
            upper[self.live] / sizes[1:],
        ], sizes

    def solve(self, box: Box, params: Array) -> Answer:
        """Solves the program. If IPOPT fails, as on a corner, retries with each corner fixed to one of its sides."""
        answer = self._solved(box, params)
        if (answer.feasible and answer.optimal) or not self._sided:
            return answer
        ends = np.where(np.isfinite(answer.variables), answer.variables, box.start)
        tries = [answer, *(self.on_sides(replace(box, start=start), params) for start in (ends, box.start))]
        return min(tries, key=lambda each: (not each.feasible, not each.optimal, each.feasible and each.cost))

    @cached_property
    def _sided(self) -> "tuple[Program, Numeric] | None":
        """This program with each corner fixed to a given side, and the function whose signs give a point's sides."""
        constraints = self.constraints
        found = self._cornered and one_sided(stacked([constraints.body, self.cost]), self.variables, self.params)
        if not found:
            return None
        ends = np.cumsum([0, *(group.body.numel() for group in constraints.rows)]).tolist()
        rows = [replace(group, body=found.smooth[ends[k] : ends[k + 1], 0]) for k, group in enumerate(constraints.rows)]
        kept = replace(named_rows("a corner", found.sides * found.gaps, 0), inset=_OFF_CORNER)
        held = Constraints(self.variables, stacked([self.params, found.sides]), [kept, *rows])
        gaps = Numeric.of([self.variables, self.params, found.sides], [found.gaps])
        return Program(held, found.smooth[-1], **self._options), gaps

    @property
    def corners(self) -> int:
        return self._sided[0].constraints.rows[0].body.numel() if self._sided else 0

    def on_sides(self, box: Box, params: Array, crossed: int | None = None) -> Answer:
        """The optimum with each corner fixed to the side of the start, except that the corner `crossed` is flipped."""
        assert self._sided
        (program, gaps), sides = self._sided, np.ones(self.corners)
        for _ in range(min(len(sides), _FEW)):  # corners may be nested
            sides = np.where(gaps(box.start, params, sides)[0] < 0, -1.0, 1.0)
            sides[[] if crossed is None else crossed] *= -1
        answer = program._solved(box, np.append(params, sides))
        feasible = answer.feasible and not self._missed(answer.variables, params, box.scale).any()
        return replace(answer, feasible=feasible, multipliers=answer.multipliers[len(sides) :])

    def _solved(self, box: Box, params: Array) -> Answer:
        body, lower, upper = self._rows(np.clip(box.start, box.lower, box.upper), params)
        if not ((lower <= upper).all() and (box.lower <= box.upper).all()):
            return Answer(box.start, np.inf, False, False, np.zeros(len(body)), "a lower bound exceeds its upper bound")
        equal = np.flatnonzero((lower == upper)[self.live])
        redundant = self._redundant(box, params, equal)
        answer = self._solve(box, params, len(equal) - len(redundant), redundant)
        return self._solve(box, params, len(equal), []) if redundant and not answer.feasible else answer

    def _dense(self, box: Box, params: Array) -> Array:
        """The Jacobian of the live rows at the start, in the scaled variables that are free to move."""
        function, rows, columns = self.constraints.slopes
        slopes = np.zeros((len(self.live), len(box.start)))
        slopes[rows, columns] = function(np.clip(box.start, box.lower, box.upper), params[self._shared])[0]
        return np.nan_to_num(slopes) * box.scale * (box.lower < box.upper)

    def tangents(self, box: Box, params: Array) -> Array:
        """Orthonormal rows that span the scaled moves from the start which keep the equations, to first order."""
        lower, upper = self._rows(box.start, params)[1:]
        rows = self._dense(box, params)[(lower == upper)[self.live]]
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        _, sizes, directions = np.linalg.svd(np.vstack([rows, np.diag(1.0 * (box.lower == box.upper))]))
        return directions[np.sum(sizes > 1e-10) :]

    def _redundant(self, box: Box, params: Array, equal: Any) -> list[int]:
        """The equations that are linearly dependent on sparser ones at the start, which would make IPOPT fail."""
        if not 1 < len(equal) <= _FEW:
            return []
        rows, counts = self._dense(box, params), np.bincount(self.constraints.slopes[1], minlength=len(self.live))
        basis, redundant = np.zeros((0, len(box.start))), []
        for row in sorted(equal.tolist(), key=lambda row: counts[row]):
            left = rows[row] - basis.T @ (basis @ rows[row])
            if np.linalg.norm(left) > 1e-11 * np.linalg.norm(rows[row]):
                basis = np.vstack([basis, left / np.linalg.norm(left)])
            else:
                redundant.append(row)
        return redundant

    def _solve(self, box: Box, params: Array, equations: int, left_out: list[int]) -> Answer:
        spare = max(0, equations - int(np.sum(box.lower < box.upper)) + 1)
        arguments, sizes = self._arguments(box, params, np.zeros(spare), -1.0)
        arguments[4][left_out], arguments[5][left_out] = -np.inf, np.inf
        solver = self._solver(spare)
        found, _, _, _, prices = solver(*arguments)[:5]
        found[np.abs(found) < 1e-20] = 0.0
        variables = np.clip(found[: len(box.start)] * box.scale, box.lower, box.upper)
        multipliers = np.zeros(self.constraints.body.numel())
        multipliers[self.live] = prices * sizes[0] / sizes[1:]
        feasible = not self._missed(variables, params, box.scale).any()
        cost = self._cost(variables, params)[1][0]
        reason = solver.stats()["return_status"]
        optimal = reason in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
        return Answer(variables, float(cost), feasible and bool(np.isfinite(cost)), optimal, multipliers, reason)

    def conflict(self, box: Box, params: Array) -> tuple[list[str], list[int]]:
        """The rows and the variable bounds that cannot be met together.

        They are those with nonzero multipliers when the total violation is minimised; none if that minimum is zero.
        """
        start = np.clip(box.start, box.lower, box.upper)
        lower, upper = self._rows(start, params)[1:]
        idle, label = np.ones(len(lower), dtype=bool), self.constraints.label
        idle[self.live] = False
        broken = np.flatnonzero((idle & self._missed(start, params, box.scale)) | (lower > upper))
        if len(broken) or (box.lower > box.upper).any():
            return [label(row) for row in broken.tolist()], np.flatnonzero(box.lower > box.upper).tolist()
        count = len(self.live)
        solver = self._solver(2 * count, elastic=True)
        _, missed, _, bound_prices, prices = solver(*self._arguments(box, params, np.ones(2 * count), 0.0)[0])[:5]
        if not solver.stats()["success"] or missed[0] < 1e-7:
            return [], []
        rows = [label(self.live[row]) for row in np.argsort(-np.abs(prices), kind="stable") if abs(prices[row]) > 1e-4]
        return rows, np.flatnonzero(np.abs(bound_prices[: len(start)]) > 1e-4).tolist()
