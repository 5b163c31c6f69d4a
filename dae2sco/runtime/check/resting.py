"""The true equilibria: that of the operating point, and the one that it leads to after a permanent change."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.branch import Homotopy, Root, Standstill
from dae2sco.runtime.bounds.elimination import solved
from dae2sco.runtime.bounds.energy_root import energy_root
from dae2sco.runtime.bounds.energy_tube import EnergyEquations
from dae2sco.runtime.bounds.equations import Equations
from dae2sco.runtime.bounds.exact_roots import sharpened
from dae2sco.runtime.bounds.feasibility import PRECISION
from dae2sco.runtime.bounds.intervals import Interval, centred, joined
from dae2sco.runtime.bounds.schedule import Schedule
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.kernels import Array, stacked
from dae2sco.runtime.tubes.branches import BranchFinder

# What a box of uncertain values may add to a root, as a multiple of its rounding: about a millionth of its terms.
_RANGED = 2.0**24
NO_SPARSE_REST = "the sparse proof does not cover these equations at their equilibrium"


@dataclass(frozen=True)
class Rests:
    """Roots of `Equilibria.equations`, whose first entries are the states and the algebraic variables.

    `operating` and `final` bound those entries of each, and have no width where they are exact. The `undamped`
    variables are those that change with a speed that nothing damps: a disturbance may leave them anywhere.
    """

    before: Root
    after: Root
    operating: Interval
    final: Interval
    undamped: np.ndarray


class RestProver:
    """The operating point must be its equilibrium, and stand still, but for the rounding of the equations' terms.
    After a permanent change only the relative shifts may drift.

    Where nothing damps the speed of a shift, any speed is at rest, and none is unless the forces balance exactly.
    The speed is then held at its value, and its acceleration is one more unknown that must be zero. `speeds` are those
    directions.
    """

    def __init__(self, equilibria: Equilibria) -> None:
        self._equilibria, self._plant = equilibria, equilibria.plant
        self._built: dict[int, tuple[Equations, BranchFinder]] = {}

    def _equations(self, free: int) -> tuple[Equations, BranchFinder]:
        if free not in self._built:
            plant, equilibria, states = self._plant, self._equilibria, self._plant.states
            forces, speeds = ca.SX.sym("force", free), ca.SX.sym("speeds", states, free)
            rows = ca.SX(equilibria.equations)
            rows[:states] -= ca.mtimes(speeds, forces)
            rows = stacked([rows, ca.mtimes(speeds.T, (equilibria.rest - plant.steady)[:states, 0])])
            unknowns, held = [equilibria.rest, equilibria.drift, forces], [plant.point, plant.params, ca.vec(speeds)]
            equations = Equations(rows, stacked(unknowns), plant.inputs, stacked(held))
            self._built[free] = equations, BranchFinder(equations)
        return self._built[free]

    def _speeds(self, schedule: Schedule, guess: Array, scale: Array) -> Array:
        """The null vectors of the equilibrium's equations that move a shift, as columns over the variables."""
        equations = self._equations(0)[0]
        values = np.concatenate([guess, schedule.nominal.polynomial[:, 0], centred(schedule.held)[0]])
        matrix = equations.jacobian_at(values) * scale
        _, sizes, directions = np.linalg.svd(matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300))
        null = directions[sizes < 1e-13]
        moves = np.linalg.matrix_rank(null[:, self._plant.size :], 1e-6) == len(null) if len(null) else False
        return (null * scale)[:, : self._plant.size].T if moves else np.zeros((self._plant.size, 0))

    def rests(self, schedule: Schedule, scale: Array, permanent: bool, undamped: bool) -> Rests | str:
        """Or why they are not proved. A region that allows for `undamped` motion may have free speeds."""
        plant, anchors = self._plant, list(self._plant.anchors)
        steady = schedule.held[0][plant.decisions : plant.decisions + plant.size]
        guess, scale = np.append(steady, np.zeros(len(anchors))), np.append(scale, scale[anchors])
        speeds = self._speeds(schedule, guess, scale) if undamped and anchors else np.zeros((plant.size, 0))
        free, flat = speeds.shape[1], speeds[: plant.states].T.reshape(-1)
        loose = np.abs(speeds).sum(axis=1) > 1e-13 * scale[: plant.size]
        (equations, finder), held = self._equations(free), joined(schedule.held, (flat, flat))
        guess, scale = np.append(guess, np.zeros(free)), np.append(scale, np.ones(free))

        def isolated(inputs: Band, near: Array) -> Root | None:
            still = Standstill(equations, inputs.span, inputs.span, held, inputs, schedule.axes)
            ends = still.ends(finder.single(still, near, scale))
            return ends[0] if ends else None

        def measured(root: Root, inputs: Band) -> tuple[Interval, Array]:
            """Its bounds, and how far the rounding of the equations' terms can move it."""
            others = joined(inputs.span, held)
            values = np.append(root.centre[:, 0], centred(others)[0])
            inverse = solved(equations.jacobian_at(values), np.eye(len(guess)))
            low, high = sharpened(equations, root, others)
            # With the speeds at zero, the row of an anchor is its speed. That bound holds even a square of rounding.
            still = np.isin(np.arange(len(guess)), speed := plant.size + np.arange(len(anchors)))
            least, most = equations.over(joined((low * ~still, high * ~still), others))
            low[speed], high[speed] = np.maximum(low[speed], least[anchors]), np.minimum(high[speed], most[anchors])
            return (low, high), 4 * np.abs(inverse) @ equations.noise(values, PRECISION)

        if (before := isolated(schedule.nominal, guess)) is None:
            cause = "an uncertain value may move it" if plant.uncertain else "a guess far off"
            return f"no single equilibrium can be shown at the operating point: a force may be flat, or {cause}"
        bounds, rounding = measured(before, schedule.nominal)
        operating = bounds[0][: plant.size], bounds[1][: plant.size]
        if problem := self._misplaced(schedule, np.abs(bounds - guess).max(axis=0), rounding):
            return problem
        if not permanent:
            return Rests(before, before, operating, operating, loose)
        # The continuation only chooses which equilibrium counts as recovery. That the system gets there is the tube's
        # to prove. Over a box of uncertain values, the change is followed at its middle.
        lasting, middle = schedule.recovery.inputs_at(0.0), joined(schedule.middle, (flat, flat))
        change = Homotopy(equations, schedule.nominal.middle, lasting.middle, middle)
        found = finder.followed(change, before.centre[:, 0], scale)
        if found is None or (after := isolated(lasting, found)) is None:
            return "no equilibrium can be shown to follow it"
        bounds, still = after.bounds, self._still(len(guess))
        if len(still) or self._equilibria.limits.fixed:
            bounds, rounding = measured(after, lasting)
            if (moving := ~(np.abs(bounds).max(axis=0) <= rounding)[still]).any():
                return self._drifting(int(still[moving.argmax()]))
        return Rests(before, after, operating, (bounds[0][: plant.size], bounds[1][: plant.size]), loose)

    def _still(self, count: int) -> np.ndarray:
        """Of so many unknowns, the speeds that must be zero at any equilibrium, and the accelerations."""
        plant = self._plant
        return plant.size + np.array([*plant.unrestored, *range(len(plant.anchors), count - plant.size)], dtype=int)

    def _drifting(self, unknown: int) -> str:
        plant = self._plant
        if unknown >= plant.size + len(plant.anchors):
            return "a net force may be left along a shift that nothing damps"
        return f"{plant.state_label(plant.anchors[unknown - plant.size])} cannot be shown not to drift"

    def _misplaced(self, schedule: Schedule, distance: Array, rounding: Array) -> str:
        """Why a root at this distance is not the operating point at rest.

        Its values need be no finer than the precision of the size that the model declares for them.
        """
        plant, still = self._plant, self._still(len(distance))
        sizes = plant.limits(centred(schedule.held)[0][plant.point.numel() :])[3][plant.decisions :]
        allowed = rounding * (_RANGED if schedule.axes else 1)
        allowed[: plant.size + len(plant.anchors)] += PRECISION * np.append(sizes, sizes[list(plant.anchors)])
        allowed[still] = rounding[still]
        if (near := distance <= allowed).all():
            return ""
        first = len(near) - 1 - int(near[::-1].argmin())
        cause = self._drifting(first) if first >= plant.size else f"{plant.state_label(first)} may rest elsewhere"
        return f"the operating point is not at rest{' for every uncertain value' * bool(schedule.axes)}: {cause}"


class EnergyRestProver:
    """The same with no dense matrix, for equations in gradient form whose shifts are damped and may drift.

    The operating point is at rest if its residuals are within the rounding of their terms, and the root is the only
    one in a box that holds the point.
    """

    def __init__(self, equilibria: Equilibria, equations: EnergyEquations) -> None:
        self._equilibria, self._plant, self._equations = equilibria, equilibria.plant, equations

    def rests(self, schedule: Schedule, scale: Array, permanent: bool, undamped: bool) -> Rests | str:
        plant, equations, anchors = self._plant, self._equations, list(self._plant.anchors)
        point, params = np.split(centred(schedule.held)[0], [plant.point.numel()])
        steady, time = point[plant.decisions :], (np.zeros(1), np.zeros(1))

        def isolated(inputs: Band, centre: Array | None, apart: Array) -> Root | None:
            outer = 2 * apart + 1e-8 * scale
            if centre is None:
                return None
            for _ in range(3):
                root = energy_root(plant, equations, centre, outer, joined(inputs.span, time, schedule.held))
                if root is None or (root.inner < root.outer).all():
                    return root
                outer = np.maximum(outer, 2 * root.inner[: plant.size])
            return None

        def found(inputs: Band) -> Array | None:
            if (centre := self._equilibria.find(centred(inputs.middle)[0], point, params, scale)) is not None:
                centre[anchors] = steady[anchors]
            return centre

        others = joined(schedule.nominal.span, time, schedule.held)
        residuals = np.abs(equations.over(joined((steady, steady), others))).max(axis=0)
        if not (residuals <= 4 * equations.noise(np.append(steady, centred(others)[0]), PRECISION)).all():
            return f"the operating point is not at rest{' for every uncertain value' * bool(schedule.axes)}"
        centre = found(schedule.nominal)
        if centre is None or not (before := isolated(schedule.nominal, centre, np.abs(centre[: plant.size] - steady))):
            return NO_SPARSE_REST
        lasting = schedule.recovery.inputs_at(0.0)
        if not (after := isolated(lasting, found(lasting), 0 * scale) if permanent else before):
            return "no equilibrium can be shown to follow it"
        operating, final = (root.band[: plant.size].span for root in (before, after))
        return Rests(before, after, operating, final, np.zeros(plant.size, dtype=bool))
