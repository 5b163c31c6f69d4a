"""The `local` region: a ball |T e|² < level in the modes of the linearisation. `kernel.decrease` has its proof."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import starmap
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.decrease import BallShape, Decrease
from dae2sco.kernel.final_set import LocalClaim
from dae2sco.kernel.limits import Directions
from dae2sco.kernel.linearisation import Linearisation
from dae2sco.runtime.model.end_limits import TAIL
from dae2sco.runtime.model.numeric import Array, stacked, take
from dae2sco.runtime.regions.jacobians import largest_level
from dae2sco.runtime.regions.numbers import Numbers
from dae2sco.runtime.regions.radii import Radii
from dae2sco.runtime.regions.region import Frame, Region

_LARGEST = 1e3  # the largest radius, in scaled units
_THINNEST = 1e5  # a rounder set is sought if the ratio of length to thickness exceeds this


def _lyapunov(matrix: Array, weights: Array, pole: float) -> Array:
    """Solves A'P + PA = -diag(weights) by doubling (Smith, 1968), with the Cayley transform about `pole`."""
    resolvent = np.linalg.inv(pole * np.eye(len(matrix)) - matrix)
    step = 2 * pole * resolvent - np.eye(len(matrix))
    solution = 2 * pole * (resolvent.T * weights) @ resolvent
    for _ in range(60):
        term = step.T @ solution @ step
        solution, step = solution + term, step @ step
        if (np.diag(term) <= 1e-14 * np.diag(solution)).all():
            break
    return (solution + solution.T) / 2


def _transforms(matrix: Array, poles: Array, basis: Array) -> Iterator[Callable[[], Array]]:
    """Candidates for T: the modes; and roots of Lyapunov matrices, which serve where modes nearly coincide."""
    yield lambda: np.asarray(np.linalg.inv(basis), dtype=float)

    def root(share: float) -> Array:
        rate = -share * poles.real.max()
        speeds, diagonal = rate + np.abs(np.diag(matrix)), np.ones(len(matrix))
        pole = float(np.sqrt(np.abs(poles + rate).max() * np.abs(poles + rate).min()))
        for _ in range(3):  # each pass makes the weights depend less on the user's units
            quadratic = _lyapunov(matrix + rate * np.eye(len(matrix)), speeds * diagonal, pole)
            diagonal = np.diag(quadratic)
        return np.asarray(np.linalg.cholesky(quadratic).T, dtype=float)

    # A high rate leaves room for the remainder, and a low one keeps P well conditioned.
    yield from (partial(root, share) for share in (0.6, 0.1))


def _participation(modes: Array, mode: int) -> list[int]:
    """The few states with the largest participation factors in a mode."""
    shares = np.abs(modes[:, mode] * np.linalg.pinv(modes)[mode])
    return [int(state) for state in np.argsort(-shares)[:6] if shares[state] >= 0.3 * shares.max()]


def _aligned(transform: Array, matrix: Array) -> Array:
    """The same V, in coordinates that diagonalise its derivative, scaled to a largest half-width of 1."""
    inverse = np.linalg.inv(transform)
    turned = transform @ matrix @ inverse
    return np.linalg.eigh(turned + turned.T)[1].T @ transform * np.linalg.norm(inverse, axis=1).max()


def _levelled(transform: Array, decrease: Decrease) -> tuple[Array, Decrease, float]:
    return (
        transform,
        decrease,
        0.98 * largest_level(decrease.ratio, min(decrease.estimate, 1.0) ** 2, _LARGEST**2, 1e-2),
    )


def balls(
    linear: Linearisation, scale: Array, radii: Radii | None = None
) -> Iterator[tuple[Array, Decrease, float]] | str:
    """Candidates for T, the best first, each with its proof and a level that may be zero; or why there are none.

    If modal coordinates are best, `radii` chooses a radius for each mode.
    """
    sizes = scale[linear.free]
    if not len(sizes):  # every state is an anchor, so the ball is a point
        return iter([(np.zeros((0, 0)), Decrease(linear, np.zeros((0, 0))), 1.0)])
    matrix = linear.matrix * sizes / sizes[:, None]
    poles, modes = np.linalg.eig(matrix)
    slowest = poles[np.argmax(poles.real)]
    if not slowest.real < -1e-10 * np.abs(poles).max():
        kind = "unstable" if slowest.real > 1e-7 * np.abs(poles).max() else "undamped"
        parts = _participation(modes, int(np.argmax(poles.real)))
        names = [linear.slopes.model.state_label(int(linear.free[part])) for part in parts]
        mostly = f", in a mode mostly of {', '.join(names)}" * (len(sizes) > 2 * len(names))
        return f"the equilibrium is {kind}: its linearisation has the eigenvalue {slowest:.3g}{mostly}"
    candidates, basis = [], np.where(poles.imag < 0, modes.imag, modes.real)
    for number, made in enumerate(_transforms(matrix, poles, basis)):
        try:
            transform = _aligned(made(), matrix)
            if (decrease := Decrease(linear, transform / sizes)).decays:
                volume = len(sizes) * np.log(min(decrease.estimate, 1.0)) - np.linalg.slogdet(transform)[1]
                candidates.append((-volume, number, transform / sizes, decrease))
        except np.linalg.LinAlgError:
            continue
        if number and candidates and np.abs(min(candidates)[2] * sizes).max() < _THINNEST:
            break
    ranked = [(transform, decrease) for *_, transform, decrease in sorted(candidates)]
    if radii and candidates and min(candidates)[1] == 0:
        weights = radii.weights(linear, poles, basis * sizes[:, None], scale)
        transform = weights[:, None] * np.linalg.inv(basis) * np.linalg.norm(basis / weights, axis=1).max() / sizes
        if (decrease := Decrease(linear, transform)).decays:
            ranked.insert(0, (transform, decrease))
    return starmap(_levelled, ranked)


class LocalRegion(Region, kind="local"):
    """The region whose matrix and level are found and proved anew at each equilibrium."""

    needs_damping = True

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self._free = [position for position in range(frame.states) if position not in frame.anchors]
        size = len(self._free)
        self._radii: Radii | None = None
        self._shaped: tuple[Numbers, BallShape] | None = None  # cached, since its extents are needed many times
        self._entries, self.levels = ca.SX.sym("T", size * size), ca.SX.sym("level")
        widths = ca.SX.sym("width", frame.state.numel() - frame.states)
        self.fitted = stacked([self._entries, self.levels, widths])
        # V depends only on the states. These facets exclude a trajectory that returns on another algebraic branch.
        algebraic = frame.deviation[frame.states :, 0]
        self.facets = stacked([widths - algebraic, widths + algebraic])
        self.value = ca.sumsqr(ca.mtimes(ca.reshape(self._entries, size, size).T, take(frame.deviation, self._free)))

    def fit(self, linearise: Callable[[], Linearisation], scale: Array) -> Array | str:
        linear, watched = linearise(), list(self.frame.watched)
        self._radii = self._radii or Radii(self.frame.plant)
        if isinstance(candidates := balls(linear, scale, self._radii), str):
            return candidates
        for transform, decrease, level in candidates:
            if watched and level > 0:
                level *= min(1.0, float(np.min(TAIL * scale[watched] / decrease.travel(level)[watched]))) ** 2
            for room in (1e-3, 1e-5, 1e-7, 0.0) if level > 0 else ():  # for the error of the integration
                if found := decrease.branch(level, room * scale[linear.states :]):
                    return np.concatenate([transform.reshape(-1), [level], found[0][linear.states :]])
        bends = linear.slopes.bends(linear.rest, linear.held)
        if not linear.slopes.hessian_remainders(linear.around(1e-9 * scale), bends)[1].all():
            return "the equilibrium lies on a corner, and V does not fall on both sides of it"
        return "no set around the equilibrium is both larger than rounding errors and small enough to be nearly linear"

    def claimed(self, fitted: Array, levels: Array) -> LocalClaim:
        size = len(self._free)
        return LocalClaim(fitted[: size**2].reshape(size, size), fitted[size**2 + 1 : self.fitted.numel()], levels)

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        if self._shaped is None or self._shaped[0] is not numbers:
            self._shaped = numbers, BallShape(numbers(self._entries).reshape(len(self._free), len(self._free)))
        dense, free = directions.dense(self.frame.state.numel()), np.array(self._free, dtype=int)
        return self._shaped[1].reach(dense, free, self.frame.states, level)
