"""Nonlinear programs with named rows: scaling, IPOPT, and a fresh look at what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.algebra import SX, Array, Kernel, depends, largest_in_rows, rows_of, stacked, steeper, take
from dae2sco.runtime.builder import label_in
from dae2sco.runtime.plant import Rows

FEASIBLE = 1e-8  # the largest violation that counts as none, in rows and variables scaled to order one
_FEW = 60
QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "error_on_fail": False,
}
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 0.0,
    "max_iter": 500,
    "nlp_scaling_method": "none",
    "mu_strategy": "adaptive",
}


@dataclass(frozen=True)
class Box:
    """Where a program's variables start, their bounds, and their typical sizes."""

    start: Array
    lower: Array
    upper: Array
    scale: Array

    def extended(self, start: Any, scale: Any = 1.0, lower: Any = -np.inf, upper: Any = np.inf) -> "Box":
        """With more variables at the end."""
        start = np.atleast_1d(start)
        pairs = ((self.start, start), (self.lower, lower), (self.upper, upper), (self.scale, scale))
        return Box(*(np.concatenate([old, np.broadcast_to(new, start.shape)]) for old, new in pairs))


@dataclass(frozen=True)
class Answer:
    """`feasible` comes from evaluating the rows again, and `optimal` is IPOPT's word. Multipliers are the cost's."""

    variables: Array
    cost: float
    feasible: bool
    optimal: bool
    multipliers: Array
    reason: str


class Program:
    """Minimises `cost` over `variables` subject to `rows`, for given `params`."""

    def __init__(self, variables: SX, params: SX, cost: SX, rows: Sequence[Rows], **options: Any) -> None:
        self.variables, self.params, self.cost, self.rows, self._options = variables, params, cost, rows, options
        self.body, self.lower, self.upper = (
            stacked([rows_of(getattr(group, part), group.body.numel()) for group in rows])
            for part in ("body", "lower", "upper")
        )
        # Rows without variables would only make the Jacobian singular; they are checked all the same.
        self.live = np.flatnonzero(depends(self.body, variables))
        self._insets = np.repeat([group.inset for group in rows], [group.body.numel() for group in rows])
        self._values = Kernel.of([variables, params], [cost, self.body, self.lower, self.upper])

    @cached_property
    def _slopes(self) -> tuple[Kernel, Any, Any]:
        jacobian = ca.jacobian(stacked([self.cost, self.body]), self.variables)
        kernel = Kernel(ca.Function("slopes", [self.variables, self.params], [jacobian]))
        return kernel, jacobian.sparsity(), np.array(jacobian.sparsity().get_col(), dtype=int)

    def _sizes(self, variables: Array, params: Array, scale: Array) -> Array:
        """The most that one typical move of a variable changes the cost, and each row."""
        kernel, pattern, columns = self._slopes
        return largest_in_rows(pattern, steeper(kernel, variables, scale, params) * scale[columns])

    def _scaled(self) -> dict[str, SX]:
        count, live = self.variables.numel(), take(self.body, self.live.tolist())
        scaled, scale, sizes = ca.SX.sym("x", count), ca.SX.sym("scale", count), ca.SX.sym("size", 1 + live.numel())
        values = ca.substitute(stacked([self.cost, live]), self.variables, scale * scaled) / sizes
        return {"x": scaled, "p": stacked([self.params, scale, sizes]), "f": values[0], "g": values[1:, 0]}

    def _ipopt(self, problem: dict[str, SX]) -> Kernel:
        return Kernel(ca.nlpsol("program", "ipopt", problem, QUIET | {"ipopt": IPOPT_OPTIONS | self._options}))

    def _solver(self, spare: int) -> Kernel:
        """IPOPT refuses more equations than variables, even consistent ones: `spare` idle variables make room."""
        if spare not in self._solvers:
            problem, idle = self._scaled(), ca.SX.sym("idle", spare)
            self._solvers[spare] = self._ipopt(
                problem | {"x": stacked([problem["x"], idle]), "f": problem["f"] + ca.sumsqr(idle)}
            )
        return self._solvers[spare]

    @cached_property
    def _solvers(self) -> dict[int, Kernel]:
        return {}

    def _arguments(self, box: Box, params: Array, extra: Array, least: Any) -> tuple[list[Array], Array]:
        """IPOPT's arguments, with `extra` variables at the end that are no less than `least`."""
        start = np.clip(box.start, box.lower, box.upper)
        lower, upper = self._values(start, params)[2:]
        sizes = self._sizes(start, params, box.scale)[np.concatenate([[0], 1 + self.live]).astype(int)]
        pad = np.zeros(len(extra))
        return [
            np.concatenate([start / box.scale, extra]),
            np.concatenate([params, box.scale, sizes]),
            np.concatenate([box.lower / box.scale, pad + least]),
            np.concatenate([box.upper / box.scale, pad + np.inf]),
            lower[self.live] / sizes[1:] + self._insets[self.live],
            upper[self.live] / sizes[1:],
        ], sizes

    def solve(self, box: Box, params: Array) -> Answer:
        _, body, lower, upper = self._values(np.clip(box.start, box.lower, box.upper), params)
        if not ((lower <= upper).all() and (box.lower <= box.upper).all()):
            return Answer(box.start, np.inf, False, False, np.zeros(len(body)), "a lower bound exceeds its upper bound")
        equal = np.flatnonzero((lower == upper)[self.live])
        redundant = self._redundant(box, params, equal)
        answer = self._solve(box, params, len(equal) - len(redundant), redundant)
        return self._solve(box, params, len(equal), []) if redundant and not answer.feasible else answer

    def _dense(self, box: Box, params: Array) -> Array:
        """The Jacobian of the live rows at the start, in the scaled variables that are free to move."""
        kernel, pattern, columns = self._slopes
        slopes = np.zeros(pattern.shape)
        slopes[pattern.row(), columns] = kernel(np.clip(box.start, box.lower, box.upper), params)[0]
        return np.nan_to_num(slopes[1 + self.live]) * box.scale * (box.lower < box.upper)

    def tangents(self, box: Box, params: Array) -> Array:
        """Orthonormal rows that span the scaled moves from the start which keep the equations, to first order."""
        lower, upper = self._values(box.start, params)[2:]
        rows = self._dense(box, params)[(lower == upper)[self.live]]
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        _, sizes, directions = np.linalg.svd(np.vstack([rows, np.diag(1.0 * (box.lower == box.upper))]))
        return directions[np.sum(sizes > 1e-10) :]

    def _redundant(self, box: Box, params: Array, equal: Any) -> list[int]:
        """Of a few equations, those that follow from simpler ones at the start. IPOPT founders on them."""
        if not 1 < len(equal) <= _FEW:
            return []
        rows, counts = self._dense(box, params), np.bincount(self._slopes[1].row(), minlength=1 + self.body.numel())
        basis, redundant = np.zeros((0, len(box.start))), []
        for row in sorted(equal.tolist(), key=lambda row: counts[1 + self.live[row]]):
            left = rows[row] - basis.T @ (basis @ rows[row])
            if np.linalg.norm(left) > 1e-11 * np.linalg.norm(rows[row]):
                basis = np.vstack([basis, left / np.linalg.norm(left)])
            else:
                redundant.append(row)
        return redundant

    def _solve(self, box: Box, params: Array, equations: int, left_out: list[int]) -> Answer:
        spare = max(0, equations - int(np.sum(box.lower < box.upper)) + 1)
        arguments, sizes = self._arguments(box, params, np.zeros(spare), -np.inf)
        arguments[4][left_out], arguments[5][left_out] = -np.inf, np.inf
        solver = self._solver(spare)
        found, _, _, _, prices = solver(*arguments)[:5]
        found[np.abs(found) < 1e-20] = 0.0
        variables = np.clip(found[: len(box.start)] * box.scale, box.lower, box.upper)
        multipliers = np.zeros(self.body.numel())
        multipliers[self.live] = prices * sizes[0] / sizes[1:]
        feasible = bool((self.violations(variables, params, box.scale) <= FEASIBLE).all())
        cost = self._values(variables, params)[0][0]
        reason = solver.stats()["return_status"]
        optimal = reason in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
        return Answer(variables, float(cost), feasible and bool(np.isfinite(cost)), optimal, multipliers, reason)

    def violations(self, variables: Array, params: Array, scale: Array) -> Array:
        """By how much each row is missed, in typical moves of the variables; infinite where it is not a number."""
        _, body, lower, upper = self._values(variables, params)
        with np.errstate(invalid="ignore"):
            missed = np.maximum(lower - body, body - upper) / self._sizes(variables, params, scale)[1:]
        return np.where(np.isfinite(body) & ~np.isnan(missed), np.maximum(missed, 0), np.inf)

    def label(self, row: int) -> str:
        return label_in([group.statement for group in self.rows], row)

    def conflict(self, box: Box, params: Array) -> tuple[list[str], list[int], Array]:
        """The rows, and the variables with their bounds, that cannot be met together, and the point that comes nearest.

        They have a price in the problem that minimises the total violation. There are none if that is zero.
        """
        start = np.clip(box.start, box.lower, box.upper)
        lower, upper = self._values(start, params)[2:]
        idle = np.ones(len(lower), dtype=bool)
        idle[self.live] = False
        broken = np.flatnonzero((idle & (self.violations(start, params, box.scale) > FEASIBLE)) | (lower > upper))
        if len(broken) or (box.lower > box.upper).any():
            return [self.label(row) for row in broken.tolist()], np.flatnonzero(box.lower > box.upper).tolist(), start
        problem, count = self._scaled(), len(self.live)
        slack = ca.SX.sym("slack", 2 * count)
        elastic = {"x": stacked([problem["x"], slack]), "f": ca.sum1(slack), "p": problem["p"]}
        solver = self._ipopt(elastic | {"g": problem["g"] + slack[:count, 0] - slack[count:, 0]})
        found, missed, _, bound_prices, prices = solver(*self._arguments(box, params, np.ones(2 * count), 0.0)[0])[:5]
        nearest = np.clip(found[: len(start)] * box.scale, box.lower, box.upper)
        if not solver.stats()["success"] or missed[0] < 1e-7:
            return [], [], nearest
        rows = [
            self.label(self.live[row]) for row in np.argsort(-np.abs(prices), kind="stable") if abs(prices[row]) > 1e-4
        ]
        return rows, np.flatnonzero(np.abs(bound_prices[: len(start)]) > 1e-4).tolist(), nearest
