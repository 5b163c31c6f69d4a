"""The semidefinite program of the `lure` method.

With φ_k in the sector [γ_k, β_k], V = e'Pe decreases strictly if, for some diagonal T > 0,

    [ A'P + PA − C'γβTC    PB + ½C'(γ + β)T ]
    [        ⋯                    −T        ]  ≺ 0.

It is solved in a congruent form whose entries are of order one in any units: each sector's middle moves into A, its
half-width is shared between b_k and c_k, and states and time are scaled by the linearisation's Lyapunov function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from dae2sco.certificates.conic import conic_solution, load_clarabel
from dae2sco.runtime.model.kernels import Array

ROUNDNESS = 1e-3  # the weight of all other directions, against the cleared deviations


@dataclass(frozen=True, eq=False)
class Loop:
    """e' = A e + B φ(C e), in coordinates z = `basis` e and with time in units of 1 / `speed`."""

    matrix: Array
    columns: Array
    rows: Array
    basis: Array
    speed: float
    margin: float

    @classmethod
    def scaled(cls, matrix: Array, columns: Array, rows: Array, slopes: Array) -> "Loop | None":
        """The loop in coordinates where |z|² decreases for φ = slopes · y; nothing if that system is not stable."""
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
        return cls(basis @ matrix @ inverse / speed, basis @ columns / speed, rows @ inverse, basis, speed, margin)

    def covectors(self, rows: Array) -> Array:
        """Rows that act on e, as rows that act on z."""
        return np.asarray(np.linalg.solve(self.basis.T, rows.T).T, dtype=float)

    def gains(self, sectors: Array) -> tuple[Array, Array]:
        """For each channel, |b| and the gain |b| |c| (β − γ) / 2 of what its sector leaves uncertain."""
        lengths = np.linalg.norm(self.columns, axis=0)
        return lengths, lengths * np.linalg.norm(self.rows, axis=1) * (sectors[:, 1] - sectors[:, 0]) / 2

    def units(self, sectors: Array) -> Array:
        """What a weight of 1 is in the model's units."""
        lengths, gains = self.gains(sectors)
        return lengths**2 / gains * self.speed

    def centred(self, sectors: Array) -> tuple[Array, Array, Array]:
        """A, B and C of the same loop with every sector made [−1, 1]."""
        lengths, gains = self.gains(sectors)
        middle = self.matrix + (self.columns * sectors.mean(axis=1)) @ self.rows
        columns = self.columns * np.sqrt(gains) / lengths
        rows = self.rows * (np.sqrt(gains) / np.linalg.norm(self.rows, axis=1))[:, None]
        return middle, columns, rows

    def inequality(self, sectors: Array, quadratic: Array, weights: Array) -> Array:
        """The matrix that must be negative definite. Leading axes of `quadratic` and `weights` are kept."""
        middle, columns, rows = self.centred(sectors)
        flow, coupling = quadratic @ middle, quadratic @ columns
        corner = flow + flow.mT + (rows.T * weights[..., None, :]) @ rows
        return np.block([[corner, coupling], [coupling.mT, -weights[..., None] * np.eye(len(rows))]])


@dataclass(frozen=True, eq=False)
class Shape:
    """A solution in a loop's coordinates, whose set has the level `level`.

    `merit` is the value minimised, and `dual` prices changes of the inequality in it. `step` is the relative change
    of each squared radius that was chosen with it.
    """

    quadratic: Array
    weights: Array
    level: float
    merit: float
    dual: Array
    step: Array


@dataclass(frozen=True, eq=False)
class Step:
    """Lets the first facets' squared distances change by a share of up to `trust`, at `slopes` of the inequality."""

    slopes: Sequence[Array]
    trust: float


def best_shape(loop: Loop, sectors: Array, facets: Array, targets: Array, step: Step | None = None) -> Shape | None:
    """The V that is least at the worst of `targets`, for a sublevel set inside |facets · z| ≤ 1; if there is one."""
    import cvxpy as cp

    size, channels, sides = len(loop.matrix), len(loop.rows), len(facets)
    moves = len(step.slopes) if step else 0
    level = 1 / float((facets**2).sum(axis=1).max())
    units = symmetric_units(size)
    count = len(units) + channels + moves
    quadratics = np.concatenate([units, np.zeros((channels + moves, size, size))])
    images = loop.inequality(sectors, quadratics, np.eye(count, channels, -len(units)))
    if step and moves:
        images[-moves:] = step.slopes

    unknowns, worst = cp.Variable(count), cp.Variable()
    reach = cp.Variable((sides, sides), symmetric=True)
    quadratic = cp.reshape(quadratics.reshape(count, -1).T @ unknowns, (size, size), order="C")
    inequality = cp.reshape(images.reshape(count, -1).T @ unknowns, images.shape[1:], order="C")
    changes = np.eye(sides, count, count - moves) @ unknowns
    normals = facets * np.sqrt(level)
    constraints = [
        inequality << -loop.margin * np.eye(size + channels),
        cp.bmat([[reach, normals], [normals.T, quadratic]]) >> 0,
        np.eye(sides) @ cp.reshape(cp.diag(reach), (sides,), order="C") <= 1 + changes,
        np.einsum("ti,kij,tj->tk", targets, quadratics, targets) @ unknowns <= worst,
    ]
    if step:
        constraints += [changes <= step.trust, changes >= -step.trust / (1 + step.trust)]
    problem = cp.Problem(cp.Minimize(worst + ROUNDNESS / size * cp.trace(quadratic)), constraints)
    if not is_solved(problem, loop, inequality, quadratic):
        return None
    weights, chosen = np.split(unknowns.value[len(units) :], [channels])
    return Shape(quadratic.value, weights, level, problem.value / level, constraints[0].dual_value / level, chosen)


def is_solved(problem: Any, loop: Loop, inequality: Any, quadratic: Any) -> bool:
    """Solves a program, and says whether its inequality and its quadratic came out definite."""
    settings = {"max_iter": 60, "max_threads": 1}

    # In steps, since `problem.solve` hides how Clarabel ended, and warns of an inaccurate solution.
    load_clarabel()
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=settings)
    if not all(np.isfinite(part).all() for part in (data["A"].data, data["b"], data["c"])):
        return False
    result = conic_solution(lambda: chain.solve_via_data(problem, data, solver_opts=settings))
    if result is None:
        return False
    problem.unpack(chain.invert(result, inverse))
    return bool(
        np.linalg.eigvalsh(inequality.value)[-1] <= -loop.margin / 4 < 0 < np.linalg.eigvalsh(quadratic.value)[0]
    )


def unscaled(loop: Loop, sectors: Array, shape: Shape) -> tuple[Array, Array]:
    """P and the weights in the model's units, for the level 1, with as few digits as keep the inequality."""
    to_multipliers = loop.units(sectors) / shape.level
    quadratic = loop.basis.T @ shape.quadratic @ loop.basis / shape.level
    inverse = np.linalg.inv(loop.basis)
    for digits in range(5, 18):
        short = np.vectorize(lambda value, digits=digits: float(f"{value:.{digits - 1}e}"), otypes=[float])
        stored, multipliers = short((quadratic + quadratic.T) / 2), short(shape.weights * to_multipliers)
        scaled = inverse.T @ stored @ inverse * shape.level
        change = scipy.linalg.eigvalsh(scaled, shape.quadratic) - 1
        worst = np.linalg.eigvalsh(loop.inequality(sectors, scaled, multipliers / to_multipliers))[-1]
        if worst < -loop.margin / 8 and abs(change).max() < 1e-5:
            break
    return stored, multipliers


def symmetric_units(size: int) -> Array:
    """A basis of the symmetric matrices."""
    rows, columns = np.triu_indices(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1.0
    return units
