"""A model at a known equilibrium, with the tubes that are proposed for its first disturbance."""

from dataclasses import dataclass, field

import numpy as np
from support import functions

from dae2sco.runtime.bounds.bands import Band, constants
from dae2sco.runtime.bounds.branch import Root
from dae2sco.runtime.bounds.schedule import Dynamics, Schedule
from dae2sco.runtime.bounds.tube import Section, final_section
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.tubes.proposals import Goal, TubeFinder

LOCAL = {"method": "local", "pieces": [{"kind": "local"}], "piece_of": {}}


def target_at(text, rest, scale=1.0):
    """The `local` set of the first disturbance, in a model with no decisions."""
    parts, rest = functions(text), np.array(rest, dtype=float)
    event = parts.plant.events[0]
    with np.errstate(all="ignore"):
        return parts.basins(LOCAL)[event].at(event, rest, param_vector(parts.plant, {}), scale + 0 * rest, exact=True)


@dataclass
class Recorder:
    """Keeps the claims of a witness."""

    witness: object
    claims: list = field(default_factory=list)
    branches: list = field(default_factory=list)

    def tube(self, period, settled, entry):
        self.claims.append(self.witness.tube(period, settled, entry))
        return self.claims[-1]

    def branch(self, switch, start, end):
        self.branches.append(self.witness.branch(switch, start, end))
        return self.branches[-1]


class Replay:
    """A witness that makes given claims, in turn."""

    def __init__(self, claims, branches):
        self._claims, self._branches = iter(claims), iter(branches)

    def tube(self, period, settled, entry):
        return next(self._claims)

    def branch(self, switch, start, end):
        return next(self._branches)


class Enclosed:
    """`rest` must be the equilibrium up to its rounding. There is a tube in `claims` for each period."""

    def __init__(self, text, rest, scale=1.0, horizon=100.0):
        target, rest = target_at(text, rest, scale), np.array(rest, dtype=float)
        assert not target.problem
        self.plant, dynamics = target.basin.plant, Dynamics(target.basin.plant)
        self.schedule = Schedule(dynamics, self.plant.events[0], (np.append(rest, target.params),) * 2)
        (states, algebraic), doubt = np.split(rest, [self.plant.states]), 2.0**-52
        root = Root(constants(algebraic), doubt * np.abs(algebraic), 0 * algebraic)
        self.start = Section(Band.of(constants(states)), doubt * np.abs(states), root, self.schedule.nominal.span)
        goal = Goal(target, Band.of(constants(target.rest)), target.level)
        recorder = Recorder(next(iter(TubeFinder(dynamics).witnesses(self.schedule, goal, horizon, lambda: None))))
        self.end = self.checked(recorder)
        self.claims, self.branches = recorder.claims, recorder.branches

    def checked(self, witness, schedule=None):
        with np.errstate(all="ignore"):
            return final_section(schedule or self.schedule, self.start, witness, lambda: None)
