"""Proof that a root of algebraic equations continues, alone and regular, while what is given moves along a line."""

from dataclasses import dataclass

import numpy as np

from dae2sco.kernel.basis import FINE
from dae2sco.kernel.chebyshev import AT_END, AT_START, TERMS, UP
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.intervals import Array, Interval, add, multiply, subtract


@dataclass(frozen=True)
class Root:
    """There is a root within `inner` of `centre`, and no other within `outer`.

    The centre is a polynomial of θ alone. The roots of several steps have a column each.
    """

    centre: Array
    inner: Array
    outer: Array

    @classmethod
    def at(cls, weights: Array, path: Array, inner: Array, outer: Array) -> "Root":
        """The root at the start or at the end of each step."""
        end = ChebModel.of(path).at(weights)
        return cls(end.polynomial, (inner + end.remainder) * UP, (outer - end.remainder) / UP)

    def __getitem__(self, steps: int | slice) -> "Root":
        return Root(self.centre[:, steps], self.inner[:, steps], self.outer[:, steps])

    @property
    def enclosure(self) -> ChebModel:
        return ChebModel(self.centre, self.inner)

    @property
    def bounds(self) -> Interval:
        return self.enclosure.span

    def apart(self, other: "Root") -> Array:
        """The greatest distance between the two centres, at any θ."""
        return (ChebModel.of(self.centre) - ChebModel.of(other.centre)).magnitude

    def is_also(self, other: "Root") -> np.ndarray:
        """Whether two roots of the same equations are shown to be one."""
        apart = self.apart(other)
        within = ((apart + self.inner) * UP <= other.outer).all(axis=0)
        return np.asarray(within | ((apart + other.inner) * UP <= self.outer).all(axis=0))


@dataclass(frozen=True)
class Continuation:
    """A claim: between `knots` from 0 to 1, the root is within `box` of `path` [variable, step]."""

    knots: Array
    path: Array
    box: Array


@dataclass(frozen=True)
class Homotopy:
    """Equations whose given values move straight from somewhere in `start` to somewhere in `end`.

    Or they stay at `values`, which are polynomials of θ; that stands for the `axes` of what is held.
    """

    equations: Equations
    start: Interval
    end: Interval
    held: Interval
    values: ChebModel | None = None
    axes: tuple[int, ...] = ()

    def steps(self, branch: Continuation) -> Steps:
        share = branch.knots[None, :], branch.knots[None, :]
        start, end = ((low[:, None], high[:, None]) for low, high in (self.start, self.end))
        rest = subtract((np.ones(1), np.ones(1)), share)
        low, high = add(multiply(start, rest), multiply(end, share))
        low, high = np.maximum(low, np.minimum(start[0], end[0])), np.minimum(high, np.maximum(start[1], end[1]))
        given = ChebModel.line((low[:, :-1], high[:, :-1]), (low[:, 1:], high[:, 1:]))
        if self.values:
            given = self.values[np.repeat(np.arange(len(low))[:, None], len(branch.knots) - 1, axis=1)]
        timeless = ChebModel.of(np.zeros(branch.path.shape[1:]))
        return Steps(branch.path, branch.box, given, timeless, self.held, 0 * branch.box, self.axes)

    def ends(self, branch: Continuation) -> tuple[Root, Root] | None:
        """The root at the start and at the end, if the claim is true."""
        if not (
            branch.knots.ndim == 1
            and branch.knots[0] == 0
            and branch.knots[-1] == 1
            and (np.diff(branch.knots) > 0).all()
        ):
            return None
        shape = self.equations.size, len(branch.knots) - 1, len(FINE[len(self.axes)]) * TERMS
        if not (branch.path.shape == shape and branch.box.shape == shape[:2] and (branch.box > 0).all()):
            return None
        steps, inner = self.steps(branch), np.empty_like(branch.box)
        for chunk in self.equations.chunks(len(steps), steps.path):
            errors = self.equations.errors(steps[chunk])
            if not errors.unique.all():
                return None
            inner[:, chunk] = errors.inner.T
        first, last = (Root.at(weights, branch.path, inner, branch.box) for weights in (AT_START, AT_END))
        return (first[0], last[-1]) if last[:-1].is_also(first[1:]).all() else None
