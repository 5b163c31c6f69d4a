"""The true equilibria: that of the operating point, and the one that it leads to after a permanent change."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dae2sco.runtime.bounds.bands import Band
from dae2sco.runtime.bounds.branch import Homotopy, Root, Standstill
from dae2sco.runtime.bounds.equations import Equations
from dae2sco.runtime.bounds.intervals import centred, joined
from dae2sco.runtime.bounds.schedule import Schedule
from dae2sco.runtime.model.constraints import FEASIBLE
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.kernels import Array, Kernel, stacked
from dae2sco.runtime.model.tape import Tape
from dae2sco.runtime.tubes.branches import BranchFinder

NEAR = 1e-5  # how far the true equilibrium may be from the operating point, in typical moves


@dataclass(frozen=True)
class Rests:
    """Roots of `Equilibria.equations`, whose first entries are the states and the algebraic variables."""

    before: Root
    after: Root


class RestProver:
    """Where nothing damps the speed of a shift, any speed is at rest, and none is unless the forces balance exactly.

    The speed is then held at its value. Its acceleration, an unknown, must be within the tolerance of the operating
    point, and the same after a permanent change. `speeds` are those directions.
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
        """The null vectors of the equilibrium's equations that move a shift, as columns over the states."""
        equations = self._equations(0)[0]
        values = np.concatenate([guess, schedule.nominal.polynomial[:, 0], centred(schedule.held)[0]])
        matrix = Kernel.of([equations.symbols], [equations.jacobian])(values)[0].reshape(len(guess), -1).T * scale
        _, sizes, directions = np.linalg.svd(matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300))
        null = directions[sizes < 1e-13]
        moves = np.linalg.matrix_rank(null[:, self._plant.size :], 1e-6) == len(null) if len(null) else False
        return (null * scale)[:, : self._plant.states].T if moves else np.zeros((self._plant.states, 0))

    def rests(
        self, schedule: Schedule, scale: Array, permanent: bool, undamped: bool, tick: Callable[[], None] = lambda: None
    ) -> Rests | str:
        """Or why they are not proved. A region that allows for `undamped` motion may have free speeds."""
        plant, anchors = self._plant, list(self._plant.anchors)
        steady = schedule.held[0][plant.decisions : plant.decisions + plant.size]
        guess, scale = np.append(steady, np.zeros(len(anchors))), np.append(scale, scale[anchors])
        speeds = self._speeds(schedule, guess, scale) if undamped and anchors else np.zeros((plant.states, 0))
        free, flat = speeds.shape[1], speeds.T.reshape(-1)
        (equations, finder), held = self._equations(free), joined(schedule.held, (flat, flat))
        guess, scale = np.append(guess, np.zeros(free)), np.append(scale, np.ones(free))

        def isolated(inputs: Band, near: Array) -> Root | None:
            still = Standstill(equations, inputs.span, inputs.span, held, inputs, schedule.axes)
            ends = still.ends(finder.single(still, near, scale))
            balanced = ends and (np.abs(ends[0].bounds)[:, len(near) - free :] < 1e2 * FEASIBLE).all()
            return ends[0] if ends and balanced else None

        before = isolated(schedule.nominal, guess)
        if before is None or not (np.abs(before.bounds - guess) <= NEAR * scale)[:, : plant.size].all():
            cause = "an uncertain value may move it" if plant.uncertain else "a guess far off"
            return f"no single equilibrium can be shown at the operating point: a force may be flat, or {cause}"
        if not permanent:
            return Rests(before, before)
        # Over a box of uncertain values, the change is followed at its middle. The rest of `after` is joined to that.
        lasting, middle = schedule.recovery.inputs_at(0.0), joined(schedule.middle, (flat, flat))
        change = Homotopy(equations, schedule.nominal.middle, lasting.middle, middle)
        found = finder.followed(change, before.centre[:, 0], scale)
        after = None if found is None else isolated(lasting, found)
        branch = after and finder.branch(change, before.middle, after.middle, scale, tick)
        if not (after and branch and change.links(before.middle, branch, after.middle)):
            cornered = after and any(
                batch.operation in ("fmin", "fmax", "fabs") for batch in Tape(equations.symbols, equations.rows).batches
            )
            advice = ": if it passes a limiter's corner, make that limiter's output an algebraic variable"
            advice += ", or ask for an integrated path"
            return "no equilibrium can be shown to follow it" + advice * bool(cornered)
        if (after.apart(before) > after.inner + before.inner)[len(guess) - free :].any():
            return "it leaves a net force along a shift that nothing damps"
        return Rests(before, after)
