"""Finds the polynomials and the boxes with which a root, or a branch of roots, can be proved."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev import AT_END, AT_START
from dae2sco.kernel.chebyshev_models import ChebModel, constants, norm
from dae2sco.kernel.elimination import solved
from dae2sco.runtime.model.newton import Newton
from dae2sco.runtime.model.numeric import SX, Array
from dae2sco.runtime.tubes.radau import FROM_RISES, NODES
from dae2sco.runtime.tubes.sampling import Sampling

_MOST_LINKS = 200
_CONTRACTION = 0.6
_ROOMY = 1e-3  # the radius of a generous box, as a fraction of the scale
_CORNER = 1e-5  # if the Jacobian changes much on a piece this short, the piece crosses a corner


def least_box(path: Array, scale: Array) -> Array:
    """The smallest box that covers the rounding of a path's ends, with a column for each step."""
    return 1e-13 * np.abs(path).sum(axis=-1) + 1e-16 * scale[:, None]


def widened(departure: Array, factor: float = 4.0) -> Array:
    """Boxes [variable, step] that contain those of the neighbouring steps too, with a safety factor."""
    padded = np.pad(departure, ((0, 0), (1, 1)), "edge")
    return factor * np.maximum.reduce([padded[:, :-2], departure, padded[:, 2:]])


class BranchFinder:
    """Solves the kernel's equations in floating point: `rows` are functions of the `unknowns` and the `others`."""

    def __init__(self, rows: SX, unknowns: SX, others: SX) -> None:
        self._newton = Newton(rows, unknowns, [others])

    def followed(
        self, homotopy: Homotopy, start: Array, scale: Array, low: float = 0.0, high: float = 1.0
    ) -> Array | None:
        """Follows the root `start` from the fraction `low` of the homotopy to the fraction `high`."""
        sizes = np.maximum(scale, np.abs(start))
        return self._newton.followed(start, sizes, [_values_at(homotopy, low)], [_values_at(homotopy, high)])

    def sampled(self, sampling: Sampling, given: ChebModel, guess: Array, scale: Array) -> Array:
        """The root [sample, variable] that a guess leads to at each sample; or the guess, where there is none."""
        others, sizes = np.hstack([sampling.of(given.polynomial), sampling.held]), np.maximum(scale, np.abs(guess))
        return np.array([guess if (root := self._newton.root(guess, sizes, row)) is None else root for row in others])

    def single(self, still: Homotopy, guess: Array, scale: Array) -> Continuation:
        assert still.values
        sampling = Sampling(still.held, still.axes)
        path = sampling.fitted(constants(self.sampled(sampling, still.values, guess, scale)))[:, None]
        return _boxed(still, Continuation(np.array([0.0, 1.0]), path, least_box(path, scale)), ())[0]

    def branch(
        self, homotopy: Homotopy, start: Root, end: Root | None, scale: Array, tick: Callable[[], None] = lambda: None
    ) -> Continuation | None:
        """Finds a branch whose boxes contain the roots at both ends. Steps that fail the kernel's test are halved."""
        knots, ends = self._knots(homotopy, start.centre[:, 0], scale), [(0, start), *([(-1, end)] if end else [])]
        most = (
            min(4 * len(knots), _MOST_LINKS) if start.enclosure.is_ranged else _MOST_LINKS
        )  # halving may never help if the uncertain range is too wide
        cornered = np.diff(knots).min() < 2 * _CORNER  # at a corner, halving soon stops helping
        pieces: dict[tuple[float, float], Array | None] = {}
        while len(knots) <= most and np.diff(knots).min() > 1e-12:
            tick()
            root, path = start.centre[:, 0], []
            for piece in zip(knots[:-1].tolist(), knots[1:].tolist(), strict=True):
                if piece not in pieces:
                    pieces[piece] = self._piece(homotopy, root, *piece, scale)
                if (polynomial := pieces[piece]) is None:
                    break
                root = polynomial @ AT_END
                path.append(polynomial)
            passed = np.arange(len(knots) - 1) != len(path)
            if passed.all():
                whole = np.stack(path, axis=1)
                branch, passed = _boxed(homotopy, Continuation(knots, whole, least_box(whole, scale)), ends)
                if passed.all():
                    return branch
                if np.diff(knots)[~passed].min() < 1e-3 * _CORNER and cornered:
                    break
            knots = np.union1d(knots, (knots[:-1] + np.diff(knots) / 2)[~passed])
        return None

    def roomy(self, homotopy: Homotopy, start: Root, end: Root | None, scale: Array, links: int) -> Continuation | None:
        """A branch of equal steps in one generous box, for equations whose test allows the Jacobian to vary."""
        knots, root, path = np.linspace(0, 1, links + 1), start.centre[:, 0], []
        for low, high in pairwise(knots):
            if (polynomial := self._piece(homotopy, root, low, high, scale)) is None:
                return None
            root = polynomial @ AT_END
            path.append(polynomial)
        ends = [each.inner + norm(each.centre[:, 1:]) for each in (start, end or start)]
        box = _ROOMY * scale + 4 * np.maximum(*ends)
        return Continuation(knots, np.stack(path, axis=1), np.repeat(box[:, None], links, axis=1))

    def _knots(self, homotopy: Homotopy, root: Array, scale: Array) -> Array:
        """Divides the branch into pieces on which the Jacobian changes little enough to be proved nonsingular."""
        knots, width, before = [0.0], 1.0, self._jacobian(homotopy, root, 0.0)
        while knots[-1] < 1 and len(knots) < _MOST_LINKS and width > 1e-12:
            reach = min(1.0, knots[-1] + width)
            width, found = (reach - knots[-1]) / 2, self.followed(homotopy, root, scale, knots[-1], reach)
            if found is not None:
                after = self._jacobian(homotopy, found, reach)
                change, vector = np.abs(solved(before + after, after - before)), scale
                for _ in range(5):
                    vector, last = change @ vector + 1e-3 * vector, vector
                if (vector <= (_CONTRACTION if width > _CORNER else 1) * last).all():
                    knots.append(reach)
                    root, before, width = found, after, 4 * width
        return np.union1d(knots, 1.0)

    def _jacobian(self, homotopy: Homotopy, root: Array, share: float) -> Array:
        slopes = self._newton.jacobian(root, _values_at(homotopy, share))
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _piece(self, homotopy: Homotopy, start: Array, low: float, high: float, scale: Array) -> Array | None:
        roots, shares = list[Array](), low + (high - low) * (np.append(-1.0, NODES) + 1) / 2
        sizes = np.maximum(scale, np.abs(start))
        for share in shares:
            if (root := self._newton.root(roots[-1] if roots else start, sizes, _values_at(homotopy, share))) is None:
                return None
            roots.append(root)
        polynomial = (FROM_RISES @ (np.array(roots[1:]) - roots[0])).T
        polynomial[:, 0] += roots[0]
        return polynomial


def _values_at(homotopy: Homotopy, share: float) -> Array:
    start, end = (low / 2 + high / 2 for low, high in (homotopy.start, homotopy.end))
    return np.concatenate([start + share * (end - start), homotopy.held[0] / 2 + homotopy.held[1] / 2])


def _boxed(homotopy: Homotopy, branch: Continuation, ends: Sequence[tuple[int, Root]]) -> tuple[Continuation, Any]:
    """Grows the boxes until they contain the roots. Returns the branch, and which of its steps pass the test."""
    least, equations = branch.box.copy(), homotopy.equations
    for step, root in ends:
        centre, spread = root.centre[:, 0], norm(root.centre[:, 1:])
        apart = np.abs(branch.path[:, step] @ (AT_END if step else AT_START) - centre)
        least[:, step] += np.minimum(apart, 1e3 * (root.outer + spread) + 1e-6 * np.abs(centre)) + root.inner + spread
    for attempt in range(4):
        steps = homotopy.steps(branch)
        found = [equations.errors(steps[chunk]) for chunk in equations.chunks(len(steps), steps.path)]
        departure, passed = np.vstack([each.departure for each in found]).T, np.hstack([each.unique for each in found])
        if not np.isfinite(departure).all():
            return branch, np.isfinite(departure).all(axis=0)
        if attempt and passed.all() and (widened(departure + least) < 3 * branch.box).all():
            return branch, passed
        branch = replace(branch, box=widened(departure + least))
    if not passed.all():
        return branch, passed
    narrow = departure.max(axis=0) < 0.1 * departure.max()
    # At a corner the root's distance from the path is a fixed fraction of any box, so shorter steps would not help.
    cornered = np.diff(branch.knots)[~narrow].min(initial=1) < _CORNER and homotopy.ends(branch) is not None
    return branch, narrow | cornered
