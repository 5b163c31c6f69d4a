"""Named constraints, and their violation at a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.builder import Statement, label_in
from dae2sco.runtime.model.numeric import (
    SX,
    Array,
    Numeric,
    depends,
    largest_in_rows,
    rows_of,
    stacked,
    steeper,
    take,
    triplets,
)

FEASIBLE = 1e-8  # the largest violation that counts as none, in rows and variables scaled to order one
_TERMS = 1e2  # times FEASIBLE, this is the largest violation of a user's constraint relative to its terms
_CANCELLED = 1e-4  # the size assumed for constant terms that CasADi has already summed


@dataclass(frozen=True)
class Rows:
    """Constraints `lower <= body <= upper`, whose limits may depend on params only.

    An NLP stays `inset` above the lower limit, in scaled units. The violation of a row that the user has `stated` is
    also measured against the size of its own terms, since the scales may be far too large.
    """

    statement: Statement
    body: SX
    lower: SX = 0.0
    upper: SX = ca.inf
    inset: float = 0.0
    stated: bool = False


def named_rows(name: str, body: SX, line: int, lower: float = 0.0, upper: float = np.inf) -> Rows:
    """Rows that share one name."""
    return Rows(Statement(name, None, line, body.numel()), body, lower, upper)


class Constraints:
    """Groups of rows stacked into one column. The `live` rows are those that depend on the variables.

    If its rows and its variables begin with those of a `base`, it takes their derivatives from there.
    """

    def __init__(self, variables: SX, params: SX, rows: Sequence[Rows], base: "Constraints | None" = None) -> None:
        self.variables, self.params, self.rows, self._base = variables, params, rows, base
        self.body = stacked([group.body for group in rows])
        self.lower = stacked([rows_of(group.lower, group.body.numel()) for group in rows])
        self.upper = stacked([rows_of(group.upper, group.body.numel()) for group in rows])
        self.live = np.flatnonzero(depends(self.body, variables))
        self.values = Numeric.of([variables, params], [self.body, self.lower, self.upper])

    @cached_property
    def _own(self) -> Any:
        """The live rows that do not come from the base."""
        return self.live[len(self._base.live) if self._base else 0 :]

    @cached_property
    def _jacobian(self) -> SX:
        """The Jacobian of the live rows. The last group is differentiated separately, since it may be dense."""
        count, own = self.variables.numel(), self._own
        last = int(np.sum(own < self.body.numel() - self.rows[-1].body.numel())) if self.rows else 0
        parts = (take(self.body, rows.tolist()) for rows in np.split(own, [last]) if len(rows))
        known = self._base._jacobian if self._base else ca.SX(0, count)
        known = ca.horzcat(known, ca.SX(known.size1(), count - known.size2()))
        return ca.vertcat(known, *(ca.jacobian(part, self.variables) for part in parts))

    @cached_property
    def slopes(self) -> tuple[Numeric, Any, Any]:
        """The Jacobian of the live rows, with the row and column of each nonzero."""
        function = ca.Function("slopes", [self.variables, self.params], [self._jacobian])
        return Numeric(function), *triplets(self._jacobian)

    @cached_property
    def bends(self) -> tuple[SX, SX]:
        """Symbols for the live rows' multipliers, and the upper triangle of the Hessian of their weighted sum."""
        prices = ca.SX.sym("prices", len(self._own))
        hessian = ca.triu(ca.hessian(ca.dot(prices, take(self.body, self._own.tolist())), self.variables)[0])
        if not self._base:
            return prices, hessian
        more = self.variables.numel() - self._base.variables.numel()
        return stacked([self._base.bends[0], prices]), hessian + ca.diagcat(self._base.bends[1], ca.SX(more, more))

    def sizes(self, variables: Array, params: Array, scale: Array) -> Array:
        """The largest change of each live row when one variable moves by its scale."""
        function, rows, columns = self.slopes
        return largest_in_rows(rows, len(self.live), steeper(function, variables, scale, params) * scale[columns])

    def violations(self, variables: Array, params: Array, scale: Array) -> Array:
        """Each row's violation, in scaled units of the variables; infinite if the row is not a number."""
        body, lower, upper = self.values(variables, params)
        # Near a pole the slope is large only over a tiny distance, so the least of three nearby values is used.
        beside = 1e2 * FEASIBLE * scale * np.cos(np.arange(len(scale)))
        sizes = np.min([self.sizes(variables + side * beside, params, scale) for side in (-1, 0, 1)], axis=0)
        with np.errstate(invalid="ignore"):
            missed = np.maximum(lower - body, body - upper)
            units = np.full(len(body), np.inf)
            units[self.live] = sizes
            if (doubtful := (missed > 0) & self._held_to_terms).any():
                units[doubtful] = np.fmin(units, self._term_units(variables, params, scale, lower, upper))[doubtful]
            missed = np.where(missed > 0, missed / units, missed)
        return np.where(np.isfinite(body) & ~np.isnan(missed), np.maximum(missed, 0), np.inf)

    @cached_property
    def stated(self) -> Any:
        return np.repeat([group.stated for group in self.rows], [group.body.numel() for group in self.rows]) > 0

    @cached_property
    def _held_to_terms(self) -> Any:
        """The rows that are measured against their own terms: the user's, and those without variables."""
        return self.stated | ~np.isin(np.arange(len(self.stated)), self.live)

    @cached_property
    def _param_terms(self) -> Numeric:
        idle = ca.SX(self.body)
        idle[self.live.tolist()] = 0
        terms = ca.mtimes(ca.fabs(ca.jacobian(idle, self.params)), ca.fabs(self.params)) if self.params.numel() else 0
        return Numeric.of([self.params], [rows_of(terms, idle.numel())])

    def _term_units(self, variables: Array, params: Array, scale: Array, lower: Array, upper: Array) -> Array:
        """Units of violation from the size of each row's terms. A row with no constant term also counts the scales."""
        function, rows, columns = self.slopes
        slopes, at_zero = np.abs(function(variables, params)[0]), self.values(0 * variables, params)[0]
        fixed = np.fmin(np.abs(at_zero - lower), np.abs(at_zero - upper))
        terms = np.nan_to_num(fixed, posinf=0) + np.nan_to_num(self._param_terms(params)[0], posinf=0)
        idle = np.where(terms > np.abs(fixed), terms, _CANCELLED)
        least = np.full(len(self.live), np.inf)
        np.minimum.at(least, rows, np.where(slopes > 0, slopes * scale[columns], np.inf))
        moving = np.bincount(rows, slopes * np.abs(variables[columns]), len(self.live))
        idle[self.live] = _TERMS * (terms[self.live] + moving + np.where(terms[self.live] > 0, 0, least))
        return idle

    def label(self, row: int) -> str:
        return label_in([group.statement for group in self.rows], row)
