"""A model at a known equilibrium, with the tubes that are proposed for its first disturbance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from support import functions

from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.chebyshev_models import ChebModel, constants
from dae2sco.kernel.ellipsoid import Ellipsoid
from dae2sco.kernel.schedule import Dynamics, Schedule, gaps
from dae2sco.kernel.tube import Corridor, Section, Tube, final_section
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.proposals import TubeFinder

LOCAL = {"method": "local", "pieces": [{"kind": "local"}], "piece_of": {}}


def target_at(text, rest, scale=1.0):
    """The `local` set of the first disturbance, in a model with no decisions."""
    parts, rest = functions(text), np.array(rest, dtype=float)
    event = parts.plant.events[0]
    with np.errstate(all="ignore"):
        return parts.basins(LOCAL)[event].at(event, rest, param_vector(parts.plant, {}), scale + 0 * rest, exact=True)


def schedule_of(text, held):
    """Of the first disturbance, where the point and the params are `held`."""
    plant = functions(text).plant
    return Schedule(Dynamics(plant.exact), plant.events[0].exact, (np.array(held, dtype=float),) * 2)


@dataclass(frozen=True)
class Claim:
    """All the ellipsoids of one period, as arrays that are easy to corrupt. `outer` is the algebraic variables' box."""

    knots: np.ndarray
    path: np.ndarray
    box: np.ndarray
    outer: np.ndarray
    slopes: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, tubes):
        sets, corridors = [each for tube in tubes for each in tube.sets], [tube.corridor for tube in tubes]
        knots = np.concatenate([corridors[0].knots[:1], *(each.knots[1:] for each in corridors)])
        path, box = (np.concatenate([getattr(each, name) for each in corridors], 1) for name in ("path", "box"))
        parts = (np.array([getattr(each, name) for each in sets]) for name in ("shape", "rates", "spread"))
        slopes = [np.pad(each.slopes, ((0, 0), (0, TERMS - each.slopes.shape[1]), (0, 0), (0, 0))) for each in sets]
        return cls(knots, path, *np.split(box, [len(sets[0].spread)]), np.array(slopes), *parts)

    def tubes(self, entry):
        """Two steps at a time, and with the gaps that a forger would claim."""
        sets = list(map(Ellipsoid, self.slopes, self.shapes, self.rates, self.spreads))
        gap = 1.5 * gaps(self.path, len(self.box), entry.centre if entry.error else None)
        for first in range(0, len(self.knots) - 1, 2):
            arrays = (each[:, first : first + 2] for each in (self.path, np.vstack([self.box, self.outer]), gap))
            yield Tube(Corridor(self.knots[first : first + 3], *arrays), sets[first : first + 2])


@dataclass
class Recorder:
    """Keeps the claims of a witness: a list of tubes for each period."""

    witness: object
    periods: list = field(default_factory=list)
    branches: list = field(default_factory=list)

    def tubes(self, *given):
        self.periods.append([])
        for tube in self.witness.tubes(*given):
            self.periods[-1].append(tube)
            yield tube

    def branch(self, switch, start, end):
        self.branches.append(self.witness.branch(switch, start, end))
        return self.branches[-1]


class Replay:
    """A witness that makes given claims, in turn: for each period a `Claim`, or a list of tubes."""

    def __init__(self, claims, branches):
        self._claims, self._branches = iter(claims), iter(branches)

    def tubes(self, period, settled, entry, bounds):
        claim = next(self._claims)
        return claim.tubes(entry) if isinstance(claim, Claim) else iter(claim)

    def branch(self, switch, start, end):
        return next(self._branches)


class Enclosed:
    """`rest` must be the equilibrium up to its rounding. `periods` has the tubes of each period."""

    def __init__(self, text, rest, scale=1.0, horizon=100.0, samples=(), care=0, transfers=True):
        target, rest = target_at(text, rest, scale), np.array(rest, dtype=float)
        assert not target.problem
        self.plant, dynamics = target.basin.plant, Dynamics(target.basin.plant.exact)
        if not transfers:
            dynamics.transfers = None
        self.schedule = Schedule(dynamics, self.plant.events[0].exact, (np.append(rest, target.params),) * 2)
        (states, algebraic), doubt = np.split(rest, [self.plant.states]), 2.0**-52
        root = Root(constants(algebraic), doubt * np.abs(algebraic), 0 * algebraic)
        self.start = Section(ChebModel.of(constants(states)), doubt * np.abs(states), root, self.schedule.nominal.span)
        goal = Goal(
            self.plant.events[0], target, ChebModel.of(constants(target.rest)), target.level, lambda _: 0.0, *samples
        )
        witnesses = TubeFinder(self.plant, dynamics).witnesses(self.schedule, goal, horizon, lambda: None)
        recorder = Recorder(list(witnesses)[care])
        self.end = self.checked(recorder)
        self.periods, self.branches = recorder.periods, recorder.branches

    @cached_property
    def claims(self):
        return list(map(Claim.of, self.periods))

    def checked(self, witness, schedule=None):
        with np.errstate(all="ignore"):
            return final_section(schedule or self.schedule, self.start, witness, lambda: None)
