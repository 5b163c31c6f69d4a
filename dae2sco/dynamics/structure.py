"""Whether the equations form a semi-explicit DAE of index 1, element by element.

The rows must be matched one to one with the derivatives and the algebraic variables that they hold. That is necessary
for the equations to determine those; whether they do at a given point is a numerical question, and is not settled here.
A fault is explained by the usual form, in which the rows with a derivative match the states.
Source: Dulmage and Mendelsohn, "Coverings of bipartite graphs" (1958), for the equations and variables at fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy
from numpy.typing import NDArray

from dae2sco.dynamics.terms import degree
from dae2sco.errors import InputError
from dae2sco.language.expressions import Der, Expr, Positions, Ref, Steady, Table, Total
from dae2sco.language.model import Declaration, Equation, Model
from dae2sco.language.text import counted, listed

Mask = NDArray[np.bool_]


def check_structure(model: Model) -> None:
    """Raise an `InputError` that names the variables or equations at fault, unless the structure is sound."""
    graph = _Graph.of(model)
    if graph.shape[0] == graph.shape[1] and not ca.Sparsity.triplet(*graph.shape, *graph.holds.tolist()).is_singular():
        return
    is_state = np.arange(graph.edges.shape[1]) < model.size("state")
    partner = scipy.sparse.csgraph.maximum_bipartite_matching(graph.edges, perm_type="column")
    spare_rows = np.flatnonzero(partner < 0)
    spare_columns = np.setdiff1d(np.arange(len(is_state)), partner)
    if len(absent := np.flatnonzero(is_state & (graph.edges.sum(axis=0) == 0))):
        raise _no_derivative(graph, absent)
    constraints = spare_rows[~graph.differential[spare_rows] & graph.has_state[spare_rows]]
    if len(constraints) and not is_state[spare_columns].all():
        raise _higher_index(graph, constraints, spare_columns[~is_state[spare_columns]])
    if len(spare_columns):
        raise _too_few(graph, partner, spare_columns[is_state[spare_columns] == is_state[spare_columns[0]]])
    if len(spare_rows):
        raise _too_many(graph, partner, spare_rows)


@dataclass(frozen=True)
class _Graph:
    """Which equation rows can determine which variables. Columns follow `Model.offsets`."""

    model: Model
    shape: tuple[int, int]
    holds: Positions  # each pair of an equation and a variable in it, as a column
    differential: Mask  # rows that hold a derivative
    has_state: Mask
    derived: Mask  # columns whose derivative is written somewhere, if only times zero

    @classmethod
    def of(cls, model: Model) -> "_Graph":
        shape = (sum(len(equation.domain) for equation in model.equations), model.size("state", "algebraic"))
        differential, has_state, derived = np.zeros(shape[0], bool), np.zeros(shape[0], bool), np.zeros(shape[1], bool)
        pairs = [np.empty((2, 0), dtype=np.int64)]
        start = 0
        for equation in model.equations:
            residual, size = model.inline(equation.residual), len(equation.domain)
            if degree(residual, lambda symbol: isinstance(symbol, Der)) > 1:
                hint = "write it as M * der(x) = f, where M and f hold no derivative"
                raise InputError("this equation is not linear in the derivatives", equation.location, hint)
            for ref, rows, live in _occurrences(model, residual, start + np.arange(size), np.ones(size, bool)):
                columns = model.offsets[ref.target] + ref.index
                if isinstance(ref, Der):
                    differential[rows] = derived[columns] = True
                elif model.declarations[ref.target].kind == "state":
                    has_state[rows] = True
                    continue
                pairs.append(np.stack([rows[live], columns[live]]))
            start += size
        return cls(model, shape, np.hstack(pairs), differential, has_state, derived)

    @cached_property
    def edges(self) -> Any:
        """The graph as a sparse matrix. An equation that holds a derivative can determine only states."""
        rows, columns = self.holds.astype(np.int32)
        kept = self.differential[rows] == (columns < self.model.size("state"))
        return scipy.sparse.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), self.shape)

    def variables(self, columns: Positions) -> tuple[Declaration, str]:
        """The declaration of the first of these variables, and the names of all of them."""
        every = [(item, row) for item in self.model.of_kind("state", "algebraic") for row in range(len(item.domain))]
        found = [every[column] for column in columns]
        return found[0][0], listed(item.domain.label(item.name, row) for item, row in found)

    def equations(self, rows: Positions) -> tuple[Equation, str]:
        """The statement of the last of these equations, and the names of all of them."""
        every = [(item, row) for item in self.model.equations for row in range(len(item.domain))]
        found = [every[row] for row in rows]
        return found[-1][0], listed(item.domain.label(item.label, row) for item, row in found)


def _occurrences(model: Model, expr: Expr, rows: Positions, live: Mask) -> Iterator[tuple[Ref, Positions, Mask]]:
    """Each variable in `expr`, with the equation rows that it is in, and whether its factor there can be nonzero."""
    if isinstance(expr, Total):
        yield from _occurrences(model, expr.body, rows[expr.owner], live[expr.owner])
    elif isinstance(expr, Ref) and not isinstance(expr, Steady) and expr.target in model.offsets:
        yield expr, rows, live
    for factor in expr.args if expr.is_Mul else ():
        if isinstance(factor, Table):
            live = live & (factor.values != 0)
        elif isinstance(factor, Ref) and (item := model.declarations[factor.target]).kind == "const":
            live = live & (np.asarray(item.values)[factor.index] != 0)
    for argument in expr.args:
        yield from _occurrences(model, argument, rows, live)


def _rivals(edges: Any, partner: Positions, spare: Positions) -> Positions:
    """The rows that compete for the same variables: those on alternating paths from the unmatched rows `spare`."""
    size = edges.shape[0]
    owner = np.full(edges.shape[1], size)
    owner[partner[partner >= 0]] = np.flatnonzero(partner >= 0)
    rows, columns = edges.nonzero()
    steps = np.hstack([[rows, owner[columns]], [np.full(len(spare), size), spare]]).astype(np.int32)
    paths = scipy.sparse.csr_array((np.ones(steps.shape[1]), tuple(steps)), (size + 1, size + 1))
    return np.sort(scipy.sparse.csgraph.breadth_first_order(paths, size, return_predecessors=False)[1:])


def _no_derivative(graph: _Graph, columns: Positions) -> InputError:
    item, names = graph.variables(columns)
    hint = "add an equation with der( ) for each; a variable that has no derivative is declared 'algebraic'"
    if graph.derived[columns[0]]:
        hint = "its der( ) is multiplied by a const that is zero; declare such a variable 'algebraic'"
    return InputError(f"no equation gives the derivative of {names}", item.location, hint)


def _higher_index(graph: _Graph, rows: Positions, columns: Positions) -> InputError:
    equation, labels = graph.equations(rows)
    names = graph.variables(columns)[1]
    cause = f"the DAE has an index above 1: {labels} constrains states, and no equation without der determines {names}"
    hint = f"differentiate the constraint until {names} appears in it, or eliminate a state"
    return InputError(cause, equation.location, hint)


def _too_few(graph: _Graph, partner: Positions, spare: Positions) -> InputError:
    row_of = np.full(graph.edges.shape[1], -1)
    row_of[partner[partner >= 0]] = np.flatnonzero(partner >= 0)
    columns = _rivals(graph.edges.T.tocsr(), row_of, spare)
    item, names = graph.variables(columns)
    kind = "with der( )" if item.kind == "state" else "without der( )"
    cause = f"too few equations: {counted(len(columns) - len(spare), 'equation')} {kind} for {names}"
    hint = f"add {counted(len(spare), 'equation')} {kind}; what the optimiser is to choose is declared 'decision'"
    return InputError(cause, item.location, hint)


def _too_many(graph: _Graph, partner: Positions, spare: Positions) -> InputError:
    rows = _rivals(graph.edges, partner, spare)
    equation, labels = graph.equations(rows)
    columns = np.sort(partner[rows][partner[rows] >= 0])
    cause = f"too many equations: {labels} has no variable left to determine"
    if len(columns):
        cause = f"too many equations: {len(rows):,} ({labels}) for {graph.variables(columns)[1]}"
    hint = f"remove {len(spare):,}; write a condition on the operating point with 'subject to'"
    return InputError(cause, equation.location, hint)
