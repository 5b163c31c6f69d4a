"""The semidefinite program of the methods `lure` and `popov`.

With φ_k in the sector [γ_k, β_k], V = e'Pe decreases strictly if, for some diagonal T > 0,

    [ A'P + PA − C'γβTC    PB + ½C'(γ + β)T ]
    [        ⋯                    −T        ]  ≺ 0.

It is solved in a congruent form whose entries are of order one in any units: each sector's middle moves into A, its
half-width is shared between b_k and c_k, and states and time are scaled by the linearisation's Lyapunov function.

For `popov`, a channel may add two terms to V, ∫(φ − γy) dy and ∫(βy − φ) dy. Neither is negative in the polytope, and
their derivatives are quadratic in (e, φ), so they enter the inequality linearly. On the facet c · e = d, V is at least
t d² plus the terms of that argument, for any t with P ⪰ t c c'.
Source: Boyd, El Ghaoui, Feron and Balakrishnan, "Linear Matrix Inequalities in System and Control Theory" (1994),
chapter 8, for the circle and Popov criteria as LMIs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from dae2sco.certificates.rounding import short
from dae2sco.certificates.sdp import Affine, Indices, Sdp, triangle
from dae2sco.runtime.model.numeric import Array

_ROUNDNESS = 1e-3  # the weight in the cost of V's trace, beside V at the ends of the disturbances
_FLATTEST = 1e-5  # the least eigenvalue of P, for a level of 1 in the loop's coordinates


@dataclass(frozen=True, eq=False)
class Loop:
    """A Lur'e system e' = A e + B φ(C e), in coordinates z = `basis` e and with time in units of 1 / `speed`.

    Its weights are the multipliers T, and then two for each of the channels that are `integrated` in V.
    """

    matrix: Array
    columns: Array
    rows: Array
    basis: Array
    speed: float
    margin: float
    integrated: list[int]

    @classmethod
    def scaled(cls, matrix: Array, columns: Array, rows: Array, slopes: Array, integrated: list[int]) -> "Loop | None":
        """Scales a system so that |z|² decreases along its linearisation, φ = slopes · y; None if unstable."""
        jacobian = matrix + (columns * slopes) @ rows
        if not np.isfinite(jacobian).all():
            return None
        balanced, (sizes, _) = scipy.linalg.matrix_balance(jacobian, permute=False, separate=True)
        speed = float(np.linalg.norm(balanced, 2))
        decay = -np.linalg.eigvals(balanced).real.max()
        if decay <= 1e-7 * speed:
            return None
        lyapunov = scipy.linalg.solve_continuous_lyapunov(balanced.T / speed, -np.eye(len(matrix)))
        values, vectors = np.linalg.eigh(lyapunov + lyapunov.T)
        if values[0] <= 0:
            return None
        basis = (vectors * np.sqrt(values)) @ vectors.T / sizes
        inverse = np.linalg.inv(basis)
        margin = max(1e-4 * decay / speed, 1e-7)
        system = basis @ matrix @ inverse / speed, basis @ columns / speed, rows @ inverse
        return cls(*system, basis, speed, margin, integrated)

    def covectors(self, rows: Array) -> Array:
        """Turns linear functions of the deviation e, a row each, into the same functions of the scaled state z."""
        return np.asarray(np.linalg.solve(self.basis.T, rows.T).T, dtype=float)

    def gains(self, sectors: Array) -> tuple[Array, Array]:
        """For each nonlinearity, |b| and the gain |b| |c| (β − γ) / 2 about the middle of its sector."""
        lengths = np.linalg.norm(self.columns, axis=0)
        return lengths, lengths * np.linalg.norm(self.rows, axis=1) * (sectors[:, 1] - sectors[:, 0]) / 2

    @property
    def term_units(self) -> Array:
        """The factor on each Popov term in V when its scaled weight is 1."""
        ratios = np.linalg.norm(self.columns, axis=0) / np.linalg.norm(self.rows, axis=1)
        return np.repeat(2 * ratios[self.integrated], 2)

    def units(self, sectors: Array) -> Array:
        """The factors that turn the scaled weights into the model's units."""
        lengths, gains = self.gains(sectors)
        return np.concatenate([lengths**2 / gains * self.speed, self.term_units])

    def centred(self, sectors: Array) -> tuple[Array, Array, Array]:
        """The matrices A, B and C after the loop transformation that makes every sector [−1, 1]."""
        lengths, gains = self.gains(sectors)
        middle = self.matrix + (self.columns * sectors.mean(axis=1)) @ self.rows
        columns = self.columns * np.sqrt(gains) / lengths
        rows = self.rows * (np.sqrt(gains) / np.linalg.norm(self.rows, axis=1))[:, None]
        return middle, columns, rows

    def inequality(self, sectors: Array, quadratic: Array, weights: Array) -> Array:
        """The matrix of the LMI, which must be negative definite. `quadratic` and `weights` may be stacks."""
        middle, columns, rows = self.centred(sectors)
        count, multipliers = len(rows), weights[..., : len(rows)]
        flow, coupling = quadratic @ middle, quadratic @ columns
        corner = flow + flow.mT + (rows.T * multipliers[..., None, :]) @ rows
        # In the transformed loop, whose nonlinearities have |u| ≤ |y|, the Popov terms grow at the rates 2 (y ± u) y'.
        rates = np.repeat((rows @ np.hstack([middle, columns]))[self.integrated], 2, axis=0)
        gaps = np.array([[*rows[k], *side * np.eye(count)[k]] for k in self.integrated for side in (1, -1)])
        growth = (gaps.reshape(rates.shape).T * weights[..., None, count:]) @ rates
        circle = np.block([[corner, coupling], [coupling.mT, -multipliers[..., None] * np.eye(count)]])
        return circle + growth + growth.mT


@dataclass(frozen=True, eq=False)
class Lmi:
    """The conditions on V for one polytope, in the loop's coordinates.

    V is to be small at the `targets`, which are the cleared states. Facet k lies at `distances[k]` along the unit
    vector `normals[directions[k]]`. `terms` has a column for each Popov term, and a row for each target and facet.
    """

    loop: Loop
    sectors: Array
    targets: Array
    normals: Array
    directions: Indices
    distances: Array
    terms: Array

    def values(self, quadratic: Array, weights: Array, curvatures: Array) -> Array:
        """V at the targets, then its lower bound on each facet. `curvatures` are the t in P ⪰ t c c'."""
        at_targets = np.einsum("ti,...ij,tj->...t", self.targets, quadratic, self.targets)
        on_facets = curvatures[..., self.directions] * self.distances**2
        return np.concatenate([at_targets, on_facets], axis=-1) + weights[..., len(self.sectors) :] @ self.terms.T

    def rows(self, quadratic: Array, weights: Array, curvatures: Array) -> Array:
        """The constraints that depend on the polytope, as one vector: minus the LMI's matrix, and then `values`."""
        inequality = triangle(self.loop.inequality(self.sectors, quadratic, weights))
        return np.concatenate([-inequality, self.values(quadratic, weights, curvatures)], axis=-1)


@dataclass(frozen=True, eq=False)
class Shape:
    """A solution in a loop's coordinates, whose set has the level `level`.

    `merit` is the value minimised, and `prices` are its derivatives in `Lmi.rows`. `step` is the relative change of
    each squared radius that was chosen with it.
    """

    quadratic: Array
    weights: Array
    curvatures: Array
    level: float
    merit: float
    prices: Array
    step: Array


def best_shape(lmi: Lmi, slopes: Sequence[Array] = (), trust: float = 0.0) -> Shape | None:
    """The V that is least at the worst of the targets, for a sublevel set inside the polytope; if there is one.

    Each of `slopes` is the derivative of `Lmi.rows` in one squared radius, which may change by a share of `trust`.
    """
    loop, size, channels, targets = lmi.loop, len(lmi.loop.matrix), len(lmi.sectors), len(lmi.targets)
    # The unknowns are the entries of P, the weights, the curvatures, the changes of the radii, and the worst V.
    counts = [size * (size + 1) // 2, channels + lmi.terms.shape[1], len(lmi.normals), len(slopes), 1]
    entries, weights, curvatures, steps, worst = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1], axis=1)
    quadratics, (i, j) = np.zeros((sum(counts), size, size)), np.tril_indices(size)
    quadratics[:, i, j] = quadratics[:, j, i] = entries
    rows = lmi.rows(quadratics, weights, curvatures)
    rows += steps @ np.reshape(slopes, (len(slopes), rows.shape[1]))
    level = float((lmi.distances**2).min())
    reach = max(float((lmi.targets**2).sum(axis=1).max()), 1e-4 * level)
    identity = triangle(np.eye(size + channels))
    units = np.repeat([1.0, -1 / reach, 1 / level], [len(identity), targets, len(lmi.distances)])
    inequality, at_targets, on_facets = np.split(rows * units, [len(identity), len(identity) + targets], axis=1)

    program = Sdp()
    unknowns = program.free(sum(counts))

    def linear(columns: Array, constant: Array | float = 0.0) -> Affine:
        return unknowns.map(np.matmul, columns.T) + np.broadcast_to(constant, columns.shape[1])

    program.semidefinite(linear(inequality, -loop.margin * identity))
    program.at_least_zero(linear(at_targets + worst))
    program.at_least_zero(linear(on_facets, -1.0))
    program.at_least_zero(linear(np.hstack([weights, curvatures])))
    if len(slopes):
        program.at_least_zero(linear(-steps, trust))
        program.at_least_zero(linear(steps, trust / (1 + trust)))
    if loop.integrated:
        for normal, curvature in zip(lmi.normals, curvatures.T, strict=True):
            excess = quadratics - curvature[:, None, None] * np.outer(normal, normal)
            program.semidefinite(linear(triangle(excess), -_FLATTEST * triangle(np.eye(size))))
    else:
        # The curvature t₀ that each normal c needs is now known, so one matrix serves them all, which is quicker:
        # [[R, C], [C', P]] ⪰ 0, with the rows √t₀ c in C, shows t₀ c'P⁻¹c ≤ R's diagonal, 2 − t / t₀ ≤ t₀ / t.
        count, needed = len(lmi.normals), np.zeros(len(lmi.normals))
        np.maximum.at(needed, lmi.directions, level / lmi.distances**2)
        block, constant = np.zeros((sum(counts), count + size, count + size)), np.zeros((count + size, count + size))
        block[:, count:, count:], block[:, range(count), range(count)] = quadratics, -curvatures / needed
        constant[:count, :count], constant[count:, :count] = 2 * np.eye(count), lmi.normals.T * np.sqrt(needed)
        i, j = np.tril_indices(count + size)
        free = program.polynomial(np.flatnonzero((j < i) & (i < count)), len(i))  # the rest of R
        program.semidefinite(linear(triangle(block), triangle(constant)) + free)
    term_sizes = np.append(np.zeros(channels), np.repeat(loop.gains(lmi.sectors)[1][loop.integrated], 2))
    cost = worst[:, 0] + _ROUNDNESS / size * (np.trace(quadratics, axis1=1, axis2=2) + weights @ term_sizes)
    program.cost = linear(cost[:, None])
    if (answer := program.solve(tolerance=np.inf)) is None:
        return None

    x = answer.unknowns[: sum(counts)]
    quadratic, found = np.tensordot(x, quadratics, 1), np.maximum(x @ weights, 0)

    def holds(chosen: Array) -> bool:
        return bool(np.linalg.eigvalsh(loop.inequality(lmi.sectors, quadratic, chosen))[-1] <= -loop.margin / 4)

    pruned = found * ((term_sizes == 0) | (found * term_sizes > 1e-7))  # Drops the Popov terms that are nearly zero.
    if np.linalg.eigvalsh(quadratic)[0] <= 0 or not (len(slopes) or holds(pruned) or holds(found)):
        return None
    chosen, scale = pruned if len(slopes) or holds(pruned) else found, reach / level
    prices = -answer.prices[: len(units)] * units * scale
    reached = x @ curvatures if loop.integrated else needed
    return Shape(quadratic, chosen, reached, level, float(x @ cost) * scale, prices, x @ steps)


def unscaled(loop: Loop, sectors: Array, shape: Shape) -> tuple[Array, Array]:
    """P and the weights in the model's units, for the level 1, with as few digits as keep the inequality."""
    to_multipliers = loop.units(sectors) / shape.level
    quadratic = loop.basis.T @ shape.quadratic @ loop.basis / shape.level
    inverse = np.linalg.inv(loop.basis)
    for digits in range(5, 18):
        stored = np.array(short((quadratic + quadratic.T) / 2, digits))
        multipliers = np.array(short(shape.weights * to_multipliers, digits))
        scaled = inverse.T @ stored @ inverse * shape.level
        change = scipy.linalg.eigvalsh(scaled, shape.quadratic) - 1
        worst = np.linalg.eigvalsh(loop.inequality(sectors, scaled, multipliers / to_multipliers))[-1]
        if worst < -loop.margin / 8 and abs(change).max() < 1e-5:
            break
    return stored, multipliers
