"""A bound on the error in a weighted 1-norm, which serves where flows such as √max(a − b, 0) stay at their zeros.

A root has no bounded slope there, but it rises with its radicand. Let d_r be the error of root r, so that

    e' = A e + B d + w,    |w| <= δ,    |d_r| <= D_r.

If d_r is not zero, some state j that the radicand reads errs in the direction that explains the sign of d_r. So for
N = Σ W_i |e_i|, and σ the sign of the radicand's slope in j, that root adds to N' at most D_r times the greatest

    σ W_j B_jr + Σ_(i≠j) W_i |B_ir|,

or nothing where that is negative. Between tanks it is zero if the weights are their areas, since a flow only moves an
error from one to another. The same sums over the columns of A give its logarithmic norm. This is the contraction of
compartmental systems: Maeda, Kodama and Ohta, IEEE Trans. Circuits Syst. 25, 1978.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.ellipsoid import ErrorSet, Quadric
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.graph import ZERO
from dae2sco.kernel.intervals import EPSILON, TINY, Array, joined
from dae2sco.kernel.tape import Tape, along, enclose


@dataclass(frozen=True)
class TransferErrors:
    """On each step: A beside B as `columns` [coefficient, row, column], δ as `pushes`, D as `ranges`, and by how much
    the path may jump at the start. `causes` [sign, state, column] say which σ, of 1 and -1, each j may have.
    The rest is as in `ErrorDynamics`.
    """

    columns: Array
    causes: np.ndarray
    pushes: Array
    ranges: Array
    jump: Array
    inner: Array
    margins: Array
    unique: Any
    slip: Array

    def __getitem__(self, step: int) -> "TransferErrors":
        return TransferErrors(*(part[step] for part in vars(self).values()))

    @cached_property
    def cases(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cases on one step: each σ, with its j and its column."""
        signs, states, columns = np.nonzero(self.causes)
        return 1.0 - 2 * signs, states, columns

    def sums(self, weights: Array) -> Array:
        """An upper bound of the sum of each case. The entries are added as polynomials, so that they may cancel."""
        (sigmas, states, columns), entries = self.cases, self.columns
        signs, sizes = np.sign(entries[0]), np.abs(entries).sum(axis=0)
        own = weights[states] * (sigmas - signs[states, columns]) * entries[:, states, columns]
        total = (weights @ (signs * entries))[:, columns] + own
        crossing = 2 * np.maximum(sizes - 2 * np.abs(entries[0]), 0)  # of an entry that may change its sign
        rest = weights @ (crossing + 4 * (len(weights) + len(entries)) * EPSILON * sizes)
        return np.asarray(total[0] + np.abs(total[1:]).sum(axis=0) + rest[columns] * UP + TINY)


class Transfers:
    """The equations, in which each root that reads no algebraic variable is a further state with a given path."""

    def __init__(self, equations: Equations) -> None:
        graph, states, variables = equations.graph, equations.states, equations.variables

        def rises(operation: str, _: int, exponent: int) -> bool:
            """A power that is not whole is defined only where its base is not negative."""
            value = graph.values.get(exponent, 0)
            return operation == "sqrt" or (value > 0 and value % 1 != 0)

        rising = [node for node in equations.roots.powers if rises(*graph.nodes[node])]
        roots = [
            node for node, looped in zip(rising, graph.reading(rising, variables[states:]), strict=True) if not looped
        ]
        self.count, self._states, named = len(roots), states, dict(zip(roots, graph.symbols(len(roots)), strict=True))
        rows = graph.rebuilt(equations.rows, {}, lambda node, *_: named.get(node)) if roots else equations.rows
        rows, variables = (
            each[:states] + more + each[states:]
            for each, more in ((rows, [ZERO] * len(roots)), (variables, [*named.values()]))
        )
        self._lifted = replace(equations, rows=rows, variables=variables, states=states + len(roots))
        self._radicands = graph.jacobian([graph.nodes[root][1] for root in roots], equations.variables)
        self._roots, self._slopes = (Tape(graph, equations.symbols, each) for each in (roots, self._radicands.entries))

    def chunks(self, count: int, path: Array) -> list[slice]:
        return self._lifted.chunks(count, path)

    def errors(self, steps: Steps) -> TransferErrors:
        """The error counts from the path itself, with no line to close its gaps."""
        states, count, jump, steps = self._states, self.count, steps.gap, steps.unjoined
        on_path, on_box = (along(self._roots, each, steps.held, steps.axes) for each in (steps.exact, steps.boxes))
        ranges = (on_box - on_path.coarse()).magnitude
        path, box, gap = (
            np.insert(own, [states] * count, further, axis=0)
            for own, further in ((steps.path, on_path.polynomial), (steps.box, ranges), (steps.gap, on_path.remainder))
        )
        found = self._lifted.errors(replace(steps, path=path, box=box, gap=gap))
        held = (np.repeat(end[:, None], len(steps), 1) for end in steps.held)
        low, high = enclose(self._slopes, *joined(steps.boxes.span, tuple(held)))  # type: ignore[arg-type]
        causes, (roots, read, _) = np.zeros((len(steps), 2, states, states + count), bool), self._radicands
        causes[:, 0, :, :states] = np.eye(states)
        causes[:, :, read, states + roots] = np.array([high > 0, low < 0]).transpose(2, 0, 1)
        columns = found.matrix.reshape(len(steps), -1, *found.matrix.shape[3:])[:, :, :states]
        unique = found.unique & np.isfinite(ranges).all(axis=0)
        bounds = columns, causes, found.forcing[:, :states], ranges.T, jump[:states].T
        return TransferErrors(*bounds, found.inner, found.margins, unique, found.slip)


@dataclass(frozen=True)
class Diamond:
    """Σ W_i |e_i| <= `radius`."""

    weights: Array
    radius: float

    @property
    def radii(self) -> Array:
        return np.asarray(self.radius / self.weights * UP)

    @property
    def quadric(self) -> Quadric:
        return Quadric(np.diag(self.radii**2 * UP))


@dataclass(frozen=True)
class TransferClaim:
    """A claim about one step: the weights W."""

    weights: Array

    def grown(self, before: ErrorSet, errors: TransferErrors) -> tuple[Diamond, Array]:
        """A set that contains the error throughout the step, over which τ grows by 2, and the box that this needs."""
        weights, (_, states, columns) = np.array(self.weights, dtype=float), errors.cases
        sums, worst = errors.sums(weights), np.zeros(errors.columns.shape[2])
        np.maximum.at(worst, columns, np.where(columns < len(weights), sums / weights[states], sums))
        rates, leaks = np.split(worst, [len(weights)])
        start = weights @ before.radii
        if isinstance(before, Diamond):
            start = before.radius * np.max(weights / before.weights)
        added = weights @ (errors.jump + 2 * errors.pushes) + 2 * leaks @ errors.ranges
        after = Diamond(weights, float((start + added + TINY) * np.exp(2 * rates.max() * UP)) * UP)
        return after, np.append(after.radii, errors.inner)

    def carried(self, before: ErrorSet, errors: TransferErrors, box: Array) -> Diamond | None:
        """A set that contains the error at the step's end; None unless that stays within the box."""
        if not (self.weights.shape == box.shape and (self.weights > 0).all()):
            return None
        after = self.grown(before, errors)[0]
        return after if (after.radii < box).all() else None
