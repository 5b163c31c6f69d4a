"""Proof of a single equilibrium in a box, for equations in gradient form, in the terms of `regions.network`.

The unknowns are those of `Equilibria.equations`. From a centre to a root, let the coordinates move by q, which is zero
at the anchors, and the speeds along the shifts S by δ. Then K q + D S δ is at most the residuals as forces, where D has
the dampings. No shift moves a channel, so S'K = 0, which bounds δ; and a forest on the anchors then bounds q. With no
residual these bounds are zero, so the Jacobian is regular and there is at most one root. There is one if they are
inside the box, since they hold while the residuals are scaled up from zero.
"""

import numpy as np

from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev_models import constants
from dae2sco.kernel.intervals import EPSILON, Interval, around, centred, joined
from dae2sco.kernel.tape import enclose
from dae2sco.runtime.energy.tube import EnergyEquations
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.regions.network import FAINT, SAFE, Forest, moduli


def energy_root(plant: Plant, equations: EnergyEquations, centre: Array, outer: Array, others: Interval) -> Root | None:
    """With its anchors where `centre` has them, for all of the `others`: the inputs, the time and what is held.

    It is not proved unless its `inner` box is strictly inside `outer`, which sets no limit to the speeds of the shifts.
    """
    form, size, shifts = equations.form, plant.size, np.abs(plant.shifts)
    (state, drift), second = np.split(centre, [size]), len(form.speeds)
    bounds = np.array(enclose(equations.tape, *joined(around(state, outer[:size]), others)))
    rates, _, stiffness, mass, gains, decay, weights = np.split(bounds, equations.cuts[1:-1], axis=1)
    middle, radius = centred(equations.over(joined((state, state), others)))
    moves = np.arange(size) < plant.states
    missed = np.abs(middle - moves * (plant.shifts @ drift)) + radius + 8 * EPSILON * shifts @ np.abs(drift)
    damping, gains = mass.copy(), moduli(gains)
    damping[:, :second] *= decay
    forces = equations.forces(missed, mass[1], gains[1], moduli(weights)[1])
    forces[form.moving] += damping[1] * missed[form.moving]
    speeds = forces @ shifts / (damping[0] @ shifts[form.moving] ** 2) * SAFE
    forces[form.moving] += damping[1] * (shifts[form.moving] @ speeds)
    forest = Forest(form, np.array(plant.anchors, dtype=int), stiffness[0], size)
    hung, firmness = forest.held(stiffness[0])
    signed = (mass[0] > 0).all() and (decay[0] >= 0).all() and (np.count_nonzero(shifts, axis=1) <= 1).all()
    if not (signed and firmness > 0 and np.isfinite(rates).all()):
        return None
    inner = hung * forest.carried(forces, np.maximum(stiffness[0], 0))[1] / firmness
    inner[form.speeds] = (missed + shifts @ speeds)[form.moving[:second]] / gains[0]
    inner = np.append(inner, speeds) * SAFE + FAINT
    return Root(constants(centre), inner, np.append(outer[:size], 2 * inner[size:]))
