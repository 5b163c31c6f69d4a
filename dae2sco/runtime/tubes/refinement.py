"""Halves the steps of a path until the kernel's enclosures bound its defect tightly and show its margins to hold."""

from collections.abc import Callable

import numpy as np

from dae2sco.kernel.chebyshev import AT_END, AT_START, least_values
from dae2sco.kernel.chebyshev_models import ChebModel, norm
from dae2sco.kernel.schedule import Dynamics
from dae2sco.kernel.tube import NotProvedError
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.tubes.paths import Mesh

AT_ONCE = 64  # the most steps that are halved in one round, since halving may never succeed
UNRESOLVED = 30  # the largest ratio of a step's remainder to its allowed defect
_CROWDED = 400  # beyond this many steps, only the first two unresolved ones are halved in each round
_MISSED = 1e3  # a defect this many times its allowance means that the path has missed a feature
_FUTILE_HALVINGS = 2  # after this many halvings without gain, a remainder is attributed to the uncertain values


def _worst_end(margins: ChebModel) -> Array:
    """An approximate upper bound of each margin, at the worse end of each step and the worst uncertain values."""
    ends = (margins.at(weights) for weights in (AT_START, AT_END))
    return np.fmin(*(end.polynomial[..., 0] - norm(end.polynomial[..., 1:]) + end.remainder for end in ends))


def refined(dynamics: Dynamics, mesh: Mesh, tick: Callable[[], None]) -> tuple[Mesh, np.ndarray]:
    """Returns the mesh refined until remainders are small and margins hold, and which steps have a large defect."""
    equations, model, size = dynamics.flowing, dynamics.model, dynamics.model.size
    unseen, missed = np.ones(len(mesh), dtype=bool), np.zeros(len(mesh), dtype=bool)
    broken, vain, excess = np.full(len(mesh), -1), np.zeros(len(mesh)), np.full((len(mesh), 2), np.inf)
    parents = np.arange(len(mesh))
    while unseen.any():
        steps, numbers, before = mesh.steps(model.states).unjoined, np.flatnonzero(unseen), excess.copy()
        for chunk in (numbers[part] for part in equations.chunks(len(numbers), steps.path)):
            tick()
            defects, allowed = equations.defects(steps[chunk]), (mesh.errors + mesh.drifts)[:, chunk]
            margins = defects[size:]
            least = least_values(margins.polynomial.reshape(-1, mesh.path.shape[2])).reshape(margins.remainder.shape)
            kept = np.fmax(least - 2 * margins.remainder, margins.span[0]) > 0
            lost = _worst_end(margins) < 0
            broken[chunk] = np.where(lost.any(axis=0), lost.argmax(axis=0), -1) if len(lost) else -1
            over = np.nan_to_num(defects.remainder[:size] / allowed, nan=np.inf, posinf=np.inf).max(axis=0)
            clear = (defects.remainder[:size] <= UNRESOLVED * allowed).all(axis=0)
            # A defect halves with its step in any case, and a margin's remainder does not.
            blurred = np.nan_to_num(np.where(kept, 0, margins.remainder), nan=np.inf, posinf=np.inf)
            excess[chunk] = np.column_stack([np.where(clear, 0, over), blurred.max(axis=0, initial=0) ** 2])
            missed[chunk] = clear & (defects[:size].magnitude > _MISSED * allowed).any(axis=0)
            unseen[chunk] = ~(clear & (kept | (margins.remainder < 1e-13 * margins.magnitude) & (least > 0)).all(0))
        if mesh.period.axes:
            better = np.full_like(excess, np.inf)
            np.minimum.at(better, parents, excess)
            gained = ((better[parents] < 0.4 * before) & (excess > 0)).any(axis=1)
            vain[numbers] = np.where(gained, 0, vain + 1)[numbers]
        # Steps after a missed feature or a violated margin are not refined.
        unseen &= mesh.divisible & (np.cumsum(broken >= 0) == 0) & ~missed & (vain < _FUTILE_HALVINGS)
        unseen &= np.cumsum(unseen) <= (AT_ONCE if len(mesh) < _CROWDED else 2)
        if unseen.any():
            mesh, parents = mesh.halved(unseen)
            unseen, missed, broken, vain, excess = (each[parents] for each in (unseen, missed, broken, vain, excess))
    if (broken >= 0).any() and not missed[: np.argmax(broken >= 0) + 1].any():
        step = int(np.argmax(broken >= 0))
        raise NotProvedError(f"it breaks {model.always[1][broken[step]]}", mesh.time(step))
    return mesh, missed
