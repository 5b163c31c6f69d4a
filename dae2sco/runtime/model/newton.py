"""Newton's method with continuation, which keeps a solution on the branch of its starting point."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from dae2sco.runtime.model.numeric import CORNERS, SX, Array, Numeric, equilibrated, flat, operations_in, triplets

_MOST_PARTS = 400
_AT_CORNER, _OVER_CORNER = 1e-7, 1e-4  # fractions of the path: a step so short signals a corner, and one that passes it
_DENSE = 2000  # the largest singular system that is handed to dense least squares


class Newton:
    """Solves `residual = 0` for `unknown`, given the `others`.

    An iteration is accepted only while each step is at most half the last, which holds only near a regular root.
    Otherwise the starting residual is reduced to zero in stages (a Newton homotopy), which fails where the branch ends.
    """

    def __init__(self, residual: SX, unknown: SX, others: Sequence[SX], jacobian: SX = None) -> None:
        jacobian = ca.jacobian(residual, unknown) if jacobian is None else jacobian
        self._linear = not ca.depends_on(jacobian, unknown)  # a linear system has only one branch
        self._residual, self._pattern = residual, jacobian.sparsity()
        self._places = triplets(jacobian)
        self._evaluate = Numeric(ca.Function("newton", [unknown, *others], [ca.densify(residual), jacobian]))
        self._solve = None
        if unknown.numel() and not self._pattern.is_singular():
            matrix, vector = ca.MX.sym("matrix", self._pattern), ca.MX.sym("vector", unknown.numel())
            self._solve = Numeric.of([matrix, vector], [ca.solve(matrix, vector, "qr")])

    @cached_property
    def _is_cornered(self) -> bool:
        return not operations_in(self._residual).isdisjoint(CORNERS)

    def root(self, start: Array, scale: Array, *others: Array) -> Array | None:
        """The root that is connected to `start`, or None. `scale` is the unknowns' typical size."""
        if not len(start):
            return start
        first = self._evaluate(start, *others)[0]
        point, done, part = start, 0.0, 1.0
        for _ in range(60):
            found = self._converge(point, (1 - min(1.0, done + part)) * first, scale, others)
            if found is None:
                part /= 2
            else:
                point, done, part = found, min(1.0, done + part), 2 * part
            if done == 1.0 or part < 1e-4:
                break
        return point if done == 1.0 else None

    def followed(self, start: Array, scale: Array, before: Sequence[Array], after: Sequence[Array]) -> Array | None:
        """Follows the root from `start` as the others move linearly from `before` to `after`; None if its branch ends.

        A step is accepted only if its midpoint is nearly a root too, which rules out a jump to another branch. At a
        corner the first Newton step uses the wrong slopes, so one attempt there lets the second step be longer.
        """
        if not len(start) or self._linear:
            return self.root(start, scale, *after)
        start = start if (refined := self.root(start, scale, *before)) is None else refined

        def others(share: float) -> list[Array]:
            return [first + share * (last - first) for first, last in zip(before, after, strict=True)]

        point, done, part, none = start, 0.0, 1.0, np.zeros(len(start))
        corner = -1.0
        for _ in range(_MOST_PARTS):
            if cornered := part < _AT_CORNER and done > corner + _OVER_CORNER and self._is_cornered:
                corner, part = done, _OVER_CORNER
            reach = min(1.0, done + part)
            found = self._converge(point, none, scale, others(reach), cornered)
            if found is not None and (moved := np.abs((found - point) / scale).max()) > 1e-7:
                shares = np.array([0.5] if moved < 0.1 and not cornered else [0.29, 0.62])
                for share in shares:
                    between = self._evaluate(point + share * (found - point), *others(done + share * (reach - done)))
                    step = self._step(between[0], between[1], scale)
                    if step is None or np.abs(step).max() > 0.2 * moved:
                        found = None
                        break
            if found is None:
                part = (reach - done) / 3
            else:
                point, done, part = found, reach, 2 * part
            if done == 1.0 or part < 1e-9:
                break
        return point if done == 1.0 else None

    def solved(self, at: Array, right: Array, scale: Array, *others: Array) -> Array | None:
        """The solution of the linear equations whose matrix is the Jacobian at a point; None if they have none."""
        step = self._step(right, self._evaluate(at, *others)[1], scale)
        return None if step is None else step * scale

    def jacobian(self, at: Array, *others: Array) -> Array:
        matrix = np.zeros(self._pattern.shape)
        matrix[self._places] = self._evaluate(at, *others)[1]
        return matrix

    def sizes(self, at: Array, scale: Array, *others: Array) -> Array:
        """The largest change of each equation when one unknown moves by its scale."""
        return 1 / equilibrated(self._places, self._evaluate(at, *others)[1], scale)[1]

    def _converge(
        self, point: Array, target: Array, scale: Array, others: Sequence[Array], cornered: bool = False
    ) -> Array | None:
        last = np.inf
        for count in range(30):
            residual, slopes = self._evaluate(point, *others)
            step = self._step(residual - target, slopes, scale)
            if step is None:
                return None
            size = np.max(np.abs(step) / (1 + 1e-3 * np.abs(point) / scale))
            if size < 1e-11 or (size < 1e-8 and size > last / 2):  # the second case is rounding noise
                return point - step * scale
            if size > last / 2:
                return None
            point, last = point - step * scale, np.inf if cornered and not count else size
        return None

    def _step(self, residual: Array, slopes: Array, scale: Array) -> Array | None:
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            return None
        slopes, factors = equilibrated(self._places, slopes, scale)
        residual = residual * factors
        if np.abs(residual).max() < 1e-15:
            return np.zeros(len(residual))
        try:
            if self._solve:
                return self._solve(slopes, residual)[0]
        except ArithmeticError:
            pass
        if len(residual) > _DENSE:
            return np.zeros(len(residual)) if np.abs(residual).max() < 1e-12 else None
        matrix = flat(ca.DM(self._pattern, slopes)).reshape(self._pattern.shape, order="F")
        step = np.linalg.lstsq(matrix, residual, rcond=1e-11)[0]
        return step if np.abs(matrix @ step - residual).max() < 1e-12 + 1e-3 * np.abs(residual).max() else None
