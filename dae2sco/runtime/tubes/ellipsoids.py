"""Finds the ellipsoids of a tube, by collocation of the Lyapunov equation Q' = AQ + QA' + βQ + diag(W).

Q is the ellipsoid's shape matrix, A the Jacobian along the path, and β and W allow for the forcing of the error. With
uncertain values the equation also has the terms of `kernel.ellipsoid`, each with a multiplier ε.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dae2sco.kernel.basis import COARSE
from dae2sco.kernel.chebyshev import AT_END, DEGREE, mixed
from dae2sco.kernel.definite import diagonal_above
from dae2sco.kernel.ellipsoid import Ellipsoid, ErrorSet, Quadric, shape_at
from dae2sco.kernel.equations import ErrorDynamics
from dae2sco.kernel.metric import Ball, Sphere
from dae2sco.kernel.tube import TOO_WIDE, NotProvedError
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.paths import FINEST, MOST_STEPS, TOO_LONG, Mesh
from dae2sco.runtime.tubes.radau import (
    AT_NODES,
    FROM_MODES,
    FROM_RISES,
    INTO_MODES,
    MODES,
    NODE_SLOPES,
    NODES,
    restricted,
)

_ALLOWANCE = 1.5  # the safety factor on the measured forcing
ROUNDING_ROOM = 5  # the safety factor on the rounding error where two ellipsoids meet
_INFLATION = 1.0  # the logarithm of the growth that β may give Q while the number of steps grows e-fold
_EARLY_RATE = 0.25  # step n may use a β of about this over n, since early errors may be amplified greatly
_LEAST_SLACK = 0.1  # the least slack, as a fraction of the sum of the multipliers ε
_CLAIMED = 0.2  # the fraction of the slack that is claimed in case the forcing turns out larger
_PASSING = 0.05
_SUDDEN = 0.3  # a forcing above this fraction of a radius may use a β of this over the number of states
_SETTLING = 0.05  # on a step where no state decays this fast, as at a corner, W is not raised for later steps
_ITERATIONS = 16
# These convert between real and complex modes. Columns: second of a complex pair, real mode, first of a pair.
_INTO_PAIRS, _FROM_PAIRS = np.array([[[0.5j, 1, 0.5], [0.5, 0, -0.5j]], [[-1j, 1, 1], [1j, 0, 1]]])


@dataclass(frozen=True)
class Front:
    """The end of the ellipsoids so far: Q, its radii, W per unit of the period's clock, the longest next step, and the
    number of steps.
    """

    shape: Array
    sizes: Array
    pushing: Array | float = 0.0
    width: float = np.inf
    count: int = 0

    @classmethod
    def about(cls, error: ErrorSet, least: Array | float = 0.0) -> "Front":
        """An ellipsoid that contains an error set, with room for rounding and radii of at least about `least`."""
        inner = error.quadric
        shape = 1.01 * inner.shape + ROUNDING_ROOM * diagonal_above(inner.doubts)
        shape += np.diag(len(shape) * np.square(least + np.zeros(len(shape))))
        return cls(shape, np.sqrt(np.diag(shape)))

    @property
    def quadric(self) -> Quadric:
        return Quadric(self.shape)

    @property
    def radii(self) -> Array:
        return self.sizes


@dataclass(frozen=True)
class Piece:
    """The set claimed on a `part` of the mesh, which is a step and two fractions of it. `reach` is its bounding box,
    and `strain` is about the fraction by which the forcing makes it grow.
    """

    part: tuple[int, float, float]
    claim: Ellipsoid | Ball
    reach: Array
    strain: float
    front: Front | Sphere  # the error set at the end of this part


class _Frozen:
    """The modes of A's mean over a step, in units of `sizes`. A small perturbation separates modes that coincide."""

    def __init__(self, matrix: Array, sizes: Array) -> None:
        count, self.sizes = len(sizes), sizes
        blur = 1e-3 * np.cos(np.arange(count * count) ** 2.0).reshape(count, count) / np.sqrt(count)
        self.poles, vectors = np.linalg.eig(matrix * sizes / sizes[:, None] + blur)
        self.vectors, self.inverse = vectors.astype(complex), np.linalg.inv(vectors).astype(complex)
        self._lasting = self._harm(0.5)
        self.weights = np.sqrt(self._lasting) / sizes  # the lasting effect on Q of each entry of a forcing

    def _weights(self, delay: float) -> Array:
        sums = self.poles.conj()[:, None] + self.poles + 1e-9
        sums = np.minimum(sums.real, 3) + 1j * sums.imag
        return np.asarray((self.vectors.conj().T @ self.vectors) * np.expm1(2 * sums) / sums * np.exp(delay * sums))

    def _harm(self, delay: float) -> Array:
        """For each state, about how much a unit of W over the step adds to Q's diagonal, `delay` after the step."""
        harm = (self.inverse.conj() * (self._weights(delay) @ self.inverse)).sum(axis=0).real
        return np.clip(harm, 1e-4 / (1 + np.abs(self.poles).max()), 100)

    def multipliers(self, terms: Array, shape: Array) -> tuple[Array, Array]:
        """The multipliers ε that minimise the lasting growth of Q, raised if a fast mode would diverge; and a W that
        covers their effect on the fast modes.
        """
        if not len(terms):
            return np.zeros(0), 0 * self.sizes
        scale, values = np.outer(self.sizes, self.sizes), mixed(AT_NODES[:, : terms.shape[1]], terms)
        harm = (self.inverse.conj().T @ self._weights(2.0) @ self.inverse).real
        pushes = (values @ shape @ values.transpose(0, 1, 3, 2)).mean(axis=1) / scale
        multipliers = np.sqrt(np.abs((pushes * harm).sum(axis=(1, 2)) / (shape / scale * harm).sum())) + 1e-9
        diagonal = (1 / multipliers) @ np.diagonal(pushes, axis1=1, axis2=2) * (self._lasting < 0.3)
        excess = max(1.0, 3 * float((diagonal * self._harm(0.0)).max()))
        return multipliers * excess, 0.5 * diagonal / excess * self.sizes**2

    def affordable(self, slack: float) -> Array:
        """The W that enlarges Q's diagonal by the fraction `slack` for good. It is larger where it decays quickly."""
        return self.sizes**2 * np.minimum(slack / self._lasting, _PASSING / self._harm(0.0))

    def shared(self, forcing: Array, remainders: Array, rates: tuple[float, float]) -> tuple[float, Array]:
        """Chooses β and W for a forcing. The entries that would do most harm get the largest share of β.

        The remainder of the linearisation grows with Q, so β is raised to the growth that it would cause anyway. In
        early steps the same is done for the whole forcing, but only within the limits `rates`.
        """
        weights = self.weights
        rate, harm = float(np.clip(remainders @ weights, np.clip(forcing @ weights, *rates), 1.0)), forcing * weights
        return rate, forcing**2 / (rate * (0.3 / len(harm) + 0.69 * harm / harm.sum()))

    def settled(self, rise: Array) -> Array:
        """The fast transient that a `rise` of W causes in Q. A polynomial cannot follow it, so Q starts with it."""
        fast = np.abs(self.poles).max() > DEGREE and (self._lasting < 0.3) * rise / self.sizes**2
        if not np.any(fast):
            return np.zeros((len(rise), len(rise)))
        sums = 2 + 2 * max(self.poles.real.max(), 0) - self.poles[:, None] - self.poles
        added = (self.vectors @ ((self.inverse * fast) @ self.inverse.T / sums) @ self.vectors.T).real
        values, axes = np.linalg.eigh(added + added.T)
        added = axes * np.maximum(values, 0) @ axes.T / 2
        added = (added + added.T) / 2 + 1e-7 * np.diag(np.abs(np.diag(added)) + 1e-6 * np.abs(added).max())
        return added * np.outer(self.sizes, self.sizes)

    def _correction(self, missed: Array, divisors: Array) -> Array:
        """One Newton correction of Q at the nodes. The large products use real modal coordinates, which is faster."""
        side = np.sign(self.poles.imag)
        partner, basis = (
            np.arange(len(side)) + side.astype(int),
            np.where(side < 0, -self.vectors.imag, self.vectors.real),
        )
        inverse = np.where(side[:, None] < 0, self.inverse.imag, self.inverse.real) * (1 + np.abs(side[:, None]))
        own, other = _INTO_PAIRS[:, 1 + side.astype(int)]

        def paired(matrices: Array, own: Array, other: Array) -> Array:
            matrices = own[:, None] * matrices + other[:, None] * matrices[:, partner]
            return np.asarray(own * matrices + other * matrices[:, :, partner])

        nodes = _congruent(inverse, missed).reshape(DEGREE, -1)
        modes = paired((INTO_MODES.real @ nodes + 1j * (INTO_MODES.imag @ nodes)).reshape(divisors.shape), own, other)
        modes = paired(modes * divisors, *_FROM_PAIRS[:, 1 + side.astype(int)]).reshape(len(MODES), -1)
        return _congruent(basis, (FROM_MODES @ modes).real.reshape(missed.shape))

    def shape(self, matrix: Array, start: Array, forcing: tuple[Array, Array], rates: Array) -> Array | None:
        """The Chebyshev coefficients of Q, for a W that varies linearly between two values; None on divergence."""
        sizes, count, scale = self.sizes, len(start), np.outer(self.sizes, self.sizes)
        rate, values = rates.sum(), mixed(AT_NODES[:, : matrix.shape[1]], matrix * sizes / sizes[:, None])
        slopes, terms = values[0] + rate / 2 * np.eye(count), values[1:] / np.sqrt(rates[1:, None, None, None])
        pushes = (forcing[0] + np.outer((NODES + 1) / 2, forcing[1] - forcing[0])) / sizes**2
        divisors = 1 / (MODES[:, None, None] - self.poles[:, None] - self.poles - rate)
        room = 1 / np.sqrt(np.outer(*[pushes.min(axis=0)] * 2))
        first, rises, diagonal, last = start / scale, np.zeros((DEGREE, count, count)), np.arange(count), np.inf
        for iteration in range(_ITERATIONS):
            missed = slopes @ (first + rises)
            missed = missed + missed.transpose(0, 2, 1) - (NODE_SLOPES @ rises.reshape(DEGREE, -1)).reshape(rises.shape)
            missed[:, diagonal, diagonal] += pushes
            if len(terms):
                missed += (terms @ (first + rises) @ terms.transpose(0, 1, 3, 2)).sum(axis=0)
            left = float((np.abs(missed).max(axis=0) * room).sum(axis=1).max())
            if left < 0.1:
                break
            if not left < (30 * last if iteration < 3 else 0.9 * last):
                return None
            change, last = self._correction(missed, divisors), left
            rises += (change + change.transpose(0, 2, 1)) / 2
        shape = np.tensordot(FROM_RISES, rises, 1) * scale
        shape[0] += start
        return (shape + shape.transpose(0, 2, 1)) / 2


def _congruent(factor: Array, symmetric: Array) -> Array:
    """F S F' for each S, in two large products."""
    half = (symmetric.reshape(-1, len(factor)) @ factor.T).reshape(symmetric.shape)
    return np.asarray(half.mT.reshape(-1, len(factor)) @ factor.T).reshape(symmetric.shape)


def ellipsoids(
    mesh: Mesh,
    found: Sequence[ErrorDynamics],
    front: Front,
    slack: float,
    widest: Array,
    tick: Callable[[], None],
) -> list[Piece]:
    """The ellipsoids after `front`, from each step's A and forcing δ. Raises `NotProvedError` beyond `widest`."""
    start, sizes, pushing, width = front.shape, front.sizes, front.pushing + 0 * front.sizes, front.width
    count, widths = len(start), np.diff(mesh.knots)
    parts, whole_rate = list[Piece](), min(0.05, _INFLATION / 2 / (front.count + len(found)))
    for step, errors in enumerate(found):
        forcing = np.maximum(_ALLOWANCE * errors.forcing, 1e-100 * widest)
        low, span = 0.0, widths[step] or 1.0
        while low < 1:
            tick()
            pieces = np.ceil((1 - low) * span / width - 0.1)
            share = (1 - low) / max(pieces, 1)
            high = 1.0 if pieces <= 1 else low + share
            if len(parts) > MOST_STEPS or share * span < FINEST * max(mesh.knots[step], FINEST * span):
                raise NotProvedError(TOO_LONG if len(parts) > MOST_STEPS else TOO_WIDE, mesh.time(step))
            terms = errors.matrix.shape[1]
            known = restricted(errors.matrix.transpose(0, 2, 3, 1), low, high).transpose(0, 3, 1, 2)
            matrix = np.zeros((len(COARSE[len(mesh.period.axes)]), terms, count, count))
            matrix[: len(known)] = share * known[:, :terms]
            rate, number = whole_rate * np.sqrt(share), front.count + len(parts) + 1
            rates = rate, max(rate, _EARLY_RATE / (number + 4))
            # Dividing a step adds rounding that does not shrink with it.
            sizes_on_path = np.abs(mesh.path[:count, step]).sum(axis=1) * errors.matrix.any(axis=(0, 1, 3))
            pushes = share * forcing + (share < 1) * 1e-14 * sizes_on_path
            pushes += 1e-11 * np.abs(matrix[0]).sum(axis=0) @ sizes  # for the rounding of A
            settles = np.abs(np.diag(matrix[0, 0])).max() > _SETTLING
            part = _part(
                matrix, start, (pushes, share * errors.remainders), rates, sizes, slack, pushing * share * span
            )
            if part is None:
                width = share * span / 2.5
                continue
            claim, pushed, strain, easy = part
            (start, doubt), sizes = shape_at(AT_END, claim.shape), claim.radii
            if not (sizes < widest).all():
                raise NotProvedError(TOO_WIDE, mesh.time(step))
            start = start + ROUNDING_ROOM * diagonal_above(doubt)
            pushing = np.minimum(pushed / (share * span), np.inf if settles else pushing)
            width = max(width if share == 1 else 0, share * span * (2.5 if easy else 1.2))
            reached = Front(start, sizes, pushing, width, number)
            parts.append(Piece((step, low, high), claim, claim.radii, strain, reached))
            low = high
    return parts


def _part(
    matrix: Array,
    start: Array,
    pushes: tuple[Array, Array],
    rates: tuple[float, float],
    sizes: Array,
    slack: float,
    before: Array,
) -> tuple[Ellipsoid, Array, float, bool] | None:
    """Finds the ellipsoid for one step, given its forcing and remainder. Returns the claim, W at the end (continued
    from `before` if possible), the relative growth, and whether a much longer step might work.
    """
    forcing, remainders = pushes
    added = forcing / np.sqrt(1 + np.abs(matrix[0, 0]).sum(axis=1).max())
    if (added > _SUDDEN * sizes).any():  # a small β would amplify such a forcing greatly
        rates = max(rates[0], _SUDDEN / len(sizes)), max(rates[1], _SUDDEN / len(sizes))
    sizes = np.maximum(sizes, added / np.sqrt(rates[0]))
    for _ in range(3):
        try:
            frozen = _Frozen(matrix[0, 0], sizes)
        except np.linalg.LinAlgError:
            return None
        rate, spread = frozen.shared(forcing, remainders, rates)
        multipliers, settling = frozen.multipliers(matrix[1:], start + np.diag(0.01 * sizes**2))
        taken, room = np.append(rate, multipliers), max(slack, _LEAST_SLACK * multipliers.sum())
        wanted = np.maximum(1.5 * spread, frozen.affordable(room) + settling)
        first = np.maximum(before, wanted)
        last = np.maximum(wanted, first / 10)
        if (shape := frozen.shape(matrix, start + frozen.settled(first - before), (first, last), taken)) is None:
            return None
        reached = np.sqrt(np.abs(np.diagonal(shape, axis1=1, axis2=2)).sum(axis=0))
        shape[0] += ROUNDING_ROOM * diagonal_above(shape_at(AT_END, shape)[1])
        spread = np.maximum(spread, _CLAIMED * wanted)
        if (claim := Ellipsoid(matrix, shape, taken, spread)).bears(forcing) and claim.holds:
            tail = np.abs(shape[-2:]).max(axis=0) / np.outer(reached, reached)
            return claim, last, float(forcing @ frozen.weights), bool(tail.max() < 1e-5 * room)
        if (reached < 2 * sizes).all():
            break
        sizes = np.minimum(reached, 1e6 * sizes)
    return None
