"""Refines an optimiser's point until its equations hold to rounding, as the final check asks."""

import casadi as ca
import numpy as np

from dae2sco.kernel.feasibility import PRECISION, Feasibility
from dae2sco.runtime.model.numeric import Array, flat
from dae2sco.runtime.model.plant import Plant

_REFINEMENTS = 12
_DENSE_POINT = 500  # the most variables for which steps come from a singular value decomposition
# In scaled units: a value that is treated as zero, a margin that counts as active, and the least margin to leave.
_NEGLIGIBLE, _NEARLY_ACTIVE, _LEAST_INSET = 1e-13, 1e-8, 1e-19


def polished(
    plant: Plant, feasibility: Feasibility, point: Array, params: Array, scale: Array, limited: bool = True
) -> Array:
    """Refines the point by the Gauss-Newton method with minimum-norm steps. Returns it unchanged if that fails.

    If `limited`, it also moves slightly inside each inequality, since the exact equilibrium must satisfy it too.
    """
    found, own = point, _kernel_rows(plant, len(feasibility.labels))
    lower, upper = plant.limits(params)[:2] if limited else (-np.inf, np.inf)
    inset = 1e-6 if plant.uncertain else 1e-11  # as a fraction of a row's terms
    ends = np.hstack([plant.feasibility.values(point, params)[1:], plant.limits(params)[:2]])
    equal = ends[0] == ends[1]
    for attempt in range(_REFINEMENTS):
        allowed = feasibility.roundings(found, params)[own]
        margins, rows, columns, slopes = _margins(plant, found, params)
        slopes, terms = slopes * scale[columns], allowed / PRECISION
        sizes = terms + 1e-300
        np.maximum.at(sizes, rows, np.abs(slopes))
        wanted = np.where(equal, 0.0, inset * terms + _LEAST_INSET * sizes)
        wanted[len(wanted) - len(found) :][: plant.decisions] = 0  # decisions are exact, and may be on a bound
        unequal = ~equal & limited
        for candidate in (np.where(np.abs(found) < _NEGLIGIBLE * scale, 0.0, found), found):
            candidate = np.clip(candidate, lower, upper)
            # The equilibrium may lie on a limit for all decisions, so only two attempts are made to move inside.
            tight = attempt < 2 and (unequal & (_margins(plant, candidate, params)[0] < wanted / 2)).any()
            if not (tight or feasibility.missed(candidate, params)[own][equal | unequal].any()):
                return candidate
        active = unequal & (margins < wanted + _NEARLY_ACTIVE * sizes)
        # Rows that hold well are left as they are, so that their rounding does not swamp rows of much smaller terms.
        errors = np.where(equal, -margins * (np.abs(margins) > allowed / 16), np.maximum(wanted - margins, 0))
        used = equal | active
        if not (np.isfinite(slopes[used[rows]]).all() and np.isfinite(errors[used]).all()):
            break
        taken, solver = used[rows], _prioritised if len(found) <= _DENSE_POINT else _regularised
        matrix = (np.cumsum(used) - 1)[rows[taken]], columns[taken], (slopes / sizes[rows])[taken]
        try:
            step = solver(*matrix, (errors / sizes)[used], equal[used], len(found))
        except RuntimeError:
            break
        found = found + step * scale
        found[np.abs(found) < 1e-12 * np.abs(step).max() * scale] = 0.0  # anything smaller is the step's rounding error
    return point


def _kernel_rows(plant: Plant, count: int) -> np.ndarray:
    """Maps the plant's constraints and bounds to the kernel's rows, where a two-sided constraint is one row."""
    starts, end = dict[int, int](), 0
    for statement in (group.statement for group in [*plant.constraints, *plant.durations]):
        end += len(statement) * (starts.setdefault(id(statement), end) == end)
    groups = (starts[id(group.statement)] + np.arange(len(group.statement)) for group in plant.feasibility.rows)
    return np.concatenate([*groups, np.arange(end, count)])


def _margins(plant: Plant, point: Array, params: Array) -> tuple[Array, np.ndarray, np.ndarray, Array]:
    """How far each constraint and bound is inside the nearer of its two limits, and the nonzeros of its gradient."""
    constraints, (lower, upper) = plant.feasibility, plant.limits(params)[:2]
    body, least, most = np.hstack([constraints.values(point, params), [point, lower, upper]])
    (function, rows, columns), own = constraints.slopes, np.arange(len(point))
    rows = np.append(constraints.live[rows], len(body) - len(point) + own)
    slopes = np.append(function(point, params)[0], np.ones(len(point)))
    above = (body - least < most - body) | (least == most)
    return (
        np.where(above, body - least, most - body),
        rows,
        np.append(columns, own),
        np.where(above[rows], slopes, -slopes),
    )


def _regularised(
    rows: np.ndarray, columns: np.ndarray, entries: Array, errors: Array, first: np.ndarray, size: int
) -> Array:
    """Approximates the step of `_prioritised` by a sparse system in which the `first` rows weigh far more."""
    diagonal = np.append(np.full(size, 1e-6), np.where(first, -1e-16, -1e-11))
    own, count = np.arange(len(diagonal)), len(diagonal)
    places = np.concatenate([own, size + rows, columns]).tolist(), np.concatenate([own, columns, size + rows]).tolist()
    matrix = ca.DM.triplet(*places, ca.DM(np.concatenate([diagonal, entries, entries])), count, count)
    return flat(ca.solve(matrix, ca.DM(np.append(np.zeros(size), errors)), "qr", {"eps": 0.0}))[:size]


def _prioritised(
    rows: np.ndarray, columns: np.ndarray, entries: Array, errors: Array, first: np.ndarray, size: int
) -> Array:
    """The shortest step that solves the `first` rows, and then the others as far as the remaining freedom allows."""
    slopes, second = np.zeros((len(errors), size)), ~first
    slopes[rows, columns] = entries
    left, sizes, right = np.linalg.svd(slopes[first], full_matrices=False)
    rank = int(np.sum(sizes > 1e-13))
    step = right[:rank].T @ (errors[first] @ left[:, :rank] / sizes[:rank])
    free = slopes[second] - slopes[second] @ right[:rank].T @ right[:rank]
    lengths = np.linalg.norm(free, axis=1)
    if not (movable := lengths > 1e-13).any():
        return step
    rest = (errors[second] - slopes[second] @ step)[movable] / lengths[movable]
    return step + np.linalg.lstsq(free[movable] / lengths[movable, None], rest, rcond=1e-9)[0]
