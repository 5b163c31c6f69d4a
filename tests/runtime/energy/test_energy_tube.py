"""True trajectories lie in the sparse tube, also from a wide start or about a poor path; and forgeries are rejected."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from runtime.enclosing import Recorder, Replay
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from support import functions

from dae2sco import language
from dae2sco.certificates.structural.energy import energy_piece
from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev_models import ChebModel, constants
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tube import TOO_WIDE, UNBRANCHED, UNKEPT, NotProvedError, Section, final_section
from dae2sco.runtime.energy.finding import EnergyTubeFinder, EnergyTubeMaker
from dae2sco.runtime.energy.root import energy_root
from dae2sco.runtime.energy.tube import EnergyClaim, EnergyDynamics
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.regions.network import Forest
from dae2sco.runtime.tubes.goal import Goal, TubeOptions

# Every kind of coordinate and of channel, with rows that are scaled and out of order.
MIXED = """
state a
state b
state c
state v guess 1
state w
algebraic y
algebraic z
input tie = 1
0.001 * (4 * (z - y) + 3 * sin(z - b) + 2 * (z - c) - 0.5 * (a + b - 2 * z)) = 0
der(a) = 3 * (v - 1)
der(b) = w
0.6 * der(v) + 1.2 * (v - 1) = 1 - 3 * tie * sin(a - y) - 0.25 * (a + b - 2 * z)
0.5 * der(w) + 0.6 * w = -0.7 - 3 * sin(b - z) - (b - c) - (b - c)^3 - 0.25 * (a + b - 2 * z)
500 * (3 * tie * sin(a - y) + 4 * (z - y)) = 0
0.8 * der(c) = -0.3 + (b - c) + (b - c)^3 + 2 * (z - c)
always apart: a - y <= 2
disturbance cut { during 0.9: tie = 0 }
"""
# A stiffness that swings at twice the frequency pumps any error up, and so does a damping below zero.
PUMPED = """
state x
state v
input k = 25
input d = 1
der(x) = v
der(v) = -d * v - k * sin(x) + 0.01 * (k - 25)
disturbance pump { during 3: k = 25 + 10 * sin(10 * t), d = -0.2 }
"""
# It lingers near the top, where the stiffness is negative.
THROWN = """
state x
state v
input u = 0
der(x) = v
der(v) = u - 0.8 * v - 4 * sin(x)
disturbance throw { during 0.5: u = 9.5 }
"""
FIRST_ORDER = """
state x
state y
input u = 0
der(x) = u - 2 * sin(x - y)
3 * der(y) = 2 * sin(x - y) - 2 * y
disturbance push { during 1: u = 4 }
"""


def mixed_balance(x, yz, tie):
    (a, b, c), (y, z) = x[:3], yz
    return [3 * tie * np.sin(a - y) + 4 * (z - y), 4 * (z - y) + 3 * np.sin(z - b) + 2 * (z - c) - (a + b - 2 * z) / 2]


def mixed(_, x, during):
    (a, b, c, v, w), tie, yz = x, 1 - during, np.full(2, x[1])
    for _ in range(9):
        slopes = [[-3 * tie * np.cos(a - yz[0]) - 4, 4], [-4, 7 + 3 * np.cos(yz[1] - b)]]
        yz = yz - np.clip(np.linalg.solve(slopes, mixed_balance(x, yz, tie)), -0.5, 0.5)
    (y, z), spring, lever = yz, (b - c) + (b - c) ** 3, (a + b - 2 * yz[1]) / 4
    pulls = (1 - 3 * tie * np.sin(a - y) - lever) / 0.6 - 2 * (v - 1), 2 * (-0.7 - 3 * np.sin(b - z) - spring - lever)
    return [3 * (v - 1), w, (spring + 2 * (z - c) - 0.3) / 0.8, pulls[0], pulls[1] - 1.2 * w, y, z]


def pumped(t, x, during):
    swing = 10 * np.sin(10 * t) * during
    return [x[1], (0.2 if during else -1) * x[1] - (25 + swing) * np.sin(x[0]) + 0.01 * swing]


def thrown(_, x, during):
    return [x[1], 9.5 * during - 0.8 * x[1] - 4 * np.sin(x[0])]


def first_order(_, x, during):
    return [4 * during - 2 * np.sin(x[0] - x[1]), 2 * (np.sin(x[0] - x[1]) - x[1]) / 3]


def mixed_rest():
    b, c = fsolve(lambda q: np.take(mixed(0, [0, *q, 1, 0], False), [2, 4]), [0, 0], xtol=1e-13)
    return [0, b, c, 1, 0, *mixed(0, [0, b, c, 1, 0], False)[5:]]


# The text, the rates followed by the algebraic variables, and the equilibrium.
MODELS = {
    "mixed": (MIXED, mixed, mixed_rest()),
    "pumped": (PUMPED, pumped, [0, 0]),
    "thrown": (THROWN, thrown, [0, 0]),
    "first order": (FIRST_ORDER, first_order, [0, 0]),
}


@cache
def prepared(text, *rest):
    parts, rest = functions(text), np.array(rest, dtype=float)
    plant, certificate = (
        parts.plant,
        {"method": "energy", "pieces": [energy_piece(language.parse(text))], "piece_of": {}},
    )
    basin = parts.basins(certificate)[plant.events[0]]
    target = basin.at(plant.events[0], rest, param_vector(plant, {}), 1 + 0 * rest, exact=True)
    assert not target.problem
    dynamics = EnergyDynamics(plant, basin.exact.region.gradient(plant.inputs))
    return target, Schedule(dynamics, plant.events[0].exact, (np.append(rest, target.params),) * 2)


@dataclass
class Noted:
    """A claim that notes the box which the check derives from it."""

    claim: EnergyClaim
    boxes: list

    def carried(self, before, errors, box):
        self.boxes.append(self.claim.grown(before, errors)[1])
        return self.claim.carried(before, errors, box)


class Run:
    def __init__(self, name, width=1e-14, tolerance=1e-11):
        text, self.field, rest = MODELS[name]
        target, self.schedule = prepared(text, *rest)
        self.rest, algebraic = np.split(np.array(rest, dtype=float), [target.basin.plant.states])
        root = Root(constants(algebraic), 3 * width + 0 * algebraic, 0 * algebraic)
        self.start = Section(
            ChebModel.of(constants(self.rest)), width + 0 * self.rest, root, self.schedule.nominal.span
        )
        goal = Goal(
            target.basin.plant.events[0],
            target,
            ChebModel.of(constants(target.rest)),
            min(target.level, 1) / 20,
            times=np.array([4.0]),
        )
        finder, care = (
            EnergyTubeFinder(target.basin.plant, self.schedule.dynamics),
            TubeOptions(tolerance, 0, 0.8, wide_boxes=True),
        )
        self.recorder = Recorder(EnergyTubeMaker(finder, self.schedule, goal, 3.0, care, lambda: None))
        self.checked(self.recorder)

    def checked(self, witness, schedule=None):
        with np.errstate(all="ignore"):
            return final_section(schedule or self.schedule, self.start, witness, lambda: None)

    def forged(self, change=lambda tube: tube, branch=lambda branch: branch):
        periods = [[change(tube) for tube in tubes] for tubes in self.recorder.periods]
        return self.checked(Replay(periods, map(branch, self.recorder.branches)))

    def used(self, state):
        """The largest share of its proved bound that an error takes up. SciPy itself may be off by 2e-12."""
        boxes, shares, count = [], [], len(state)
        self.forged(lambda tube: replace(tube, sets=[Noted(claim, boxes) for claim in tube.sets]))
        for period, tubes in zip(self.schedule.parts, self.recorder.periods, strict=True):
            for corridor in (tube.corridor for tube in tubes):
                for k, gap in enumerate(corridor.gap.T):
                    times, during = np.linspace(*map(period.time_at, corridor.knots[k : k + 2]), 5), not period.recovery

                    def rates(t, x, during=during):
                        return self.field(t, x, during)[:count]

                    flow = solve_ivp(rates, times[[0, -1]], state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14)
                    true = flow.sol(times).T
                    whole = np.array(
                        [[*x, *self.field(t, x, during)[count:]] for t, x in zip(times, true, strict=True)]
                    )
                    errors = np.abs(whole - chebval(np.linspace(-1, 1, 5), corridor.path[:, k].T).T)
                    state = true[-1]
                    shares.append((errors / (boxes[len(shares)] + gap + 2e-12)).max())
        return max(shares)


@cache
def fine(name):
    return Run(name)


@pytest.mark.parametrize("name", MODELS)
def test_the_true_trajectory_is_in_a_narrow_tube(name):
    run = fine(name)
    assert run.used(run.rest) < 1
    assert run.forged().box.max() < 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_trajectories_from_the_corners_of_a_wide_start_are_in_the_tube(name):
    run, signs = Run(name, width=1e-8), np.array([[1, 1, 1, 1, 1], [1, -1, -1, 1, -1]])
    assert 0.05 < max(run.used(run.rest + 1e-8 * row[: len(run.rest)]) for row in signs) < 1


@pytest.mark.parametrize("row", range(7))
def test_the_defect_of_each_row_is_counted(row):
    """The path of one variable is bent, and still joins its neighbours."""

    def bent(tube):
        path = tube.corridor.path.copy()
        path[row, :, [0, 2]] += np.array([[1e-9], [-1e-9]])
        return replace(tube, corridor=replace(tube.corridor, path=path, box=np.full_like(tube.corridor.box, 2e-3)))

    run = Run("mixed")
    run.recorder.periods = [[refitted(bent(tube)) for tube in tubes] for tubes in run.recorder.periods]
    assert 1e-3 < run.used(run.rest) < 1


@dataclass
class Following:
    """Takes the least weights that the check allows."""

    ground: float

    def _claim(self, errors):
        return EnergyClaim(np.maximum(errors.high, 1e-100), self.ground)

    def grown(self, before, errors):
        return self._claim(errors).grown(before, errors)

    def carried(self, before, errors, box):
        return self._claim(errors).carried(before, errors, box)


def refitted(tube):
    corridor = replace(tube.corridor, gap=tube.corridor.gap + 1e-14 * (tube.corridor.gap > 0))
    return replace(tube, corridor=corridor, sets=[Following(claim.ground) for claim in tube.sets])


def with_claims(**changes):
    def change(tube):
        sets = [
            replace(each, **{name: how(getattr(each, name)) for name, how in changes.items()}) for each in tube.sets
        ]
        return replace(tube, sets=sets)

    return change


def with_corridor(name, how):
    return lambda tube: replace(tube, corridor=replace(tube.corridor, **{name: how(getattr(tube.corridor, name))}))


FORGERIES = {
    "weights below the stiffness": with_claims(weights=lambda each: 0.5 * each),
    "weights far above it": with_claims(weights=lambda each: 1e4 * each),
    "weights that are no numbers": with_claims(weights=lambda each: np.nan * each),
    "infinite weights": with_claims(weights=lambda each: np.inf * each),
    "too few pieces": with_claims(weights=lambda each: each[:1]),
    "no ground": with_claims(ground=lambda _: 0.0),
    "a negative ground": with_claims(ground=lambda each: -each),
    "a ground too weak for the box": with_claims(ground=lambda _: 1e-30),
    "a ground that makes it grow": with_claims(ground=lambda _: 1e6),
    "a narrow box": with_corridor("box", lambda box: 1e-6 * box),
    "a narrow algebraic box": with_corridor("box", lambda box: box * np.array([1] * 5 + [1e-7] * 2)[:, None]),
    "a box with other roots": with_corridor("box", lambda box: box + 3),
    "a wrong state": with_corridor("path", lambda path: path * np.array([1.001] + [1] * 6)[:, None, None]),
    "a wrong algebraic variable": with_corridor("path", lambda path: path * np.array([1] * 6 + [1.001])[:, None, None]),
    "no gaps": with_corridor("gap", lambda gap: 0 * gap),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_tube_is_rejected(name):
    with pytest.raises(NotProvedError, match=TOO_WIDE):
        fine("mixed").forged(FORGERIES[name])


@pytest.mark.parametrize(("moved", "widened"), [(0.01, 1), (0, 1e-14), (0, 1e4)])
def test_a_forged_switch_is_rejected(moved, widened):
    def forged(branch):
        return replace(branch, path=branch.path + constants(moved + 0 * branch.box), box=widened * branch.box)

    with pytest.raises(NotProvedError, match=UNBRANCHED):
        fine("mixed").forged(branch=forged)


def test_a_limit_that_the_path_breaks_is_not_kept():
    run, (_, schedule) = fine("mixed"), prepared(MIXED.replace("<= 2", "<= 0.8"), *mixed_rest())
    with pytest.raises(NotProvedError, match=f"{UNKEPT} apart"):
        run.checked(Replay(run.recorder.periods, run.recorder.branches), schedule)


def root_near(centre, outer):
    target, schedule = prepared(MIXED, *mixed_rest())
    others = np.append([1, 0], schedule.held[0])
    with np.errstate(all="ignore"):
        return energy_root(target.basin.plant, schedule.dynamics.flowing, centre, np.full(7, outer), (others, others))


@pytest.mark.parametrize("entry", range(1, 8))
def test_the_box_about_a_wrong_centre_holds_the_equilibrium(entry):
    """The first coordinate is the anchor, and the last entry is the speed of the shift."""
    error = 1e-6 * np.eye(8)[entry]
    inner = root_near(np.append(mixed_rest(), 0) + error, 1e-3).inner
    assert (error < inner).all()
    assert inner.max() < 1e-4


def test_a_box_with_several_equilibria_is_not_proved():
    assert root_near(np.append(mixed_rest(), 0), 7.0) is None


@pytest.mark.parametrize("seed", range(5))
def test_a_forest_bounds_what_dense_algebra_gives(seed):
    form, random = prepared(MIXED, *mixed_rest())[1].dynamics.flowing.form, np.random.default_rng(seed)
    directions, free = np.zeros((form.springs.factor.numel(), 7)), [1, 2, 5, 6]
    directions[form.channels, form.positions] = form.amounts
    stiffness, pushes = 10 ** random.uniform(-2, 2, len(directions)), random.uniform(size=7)
    flexibility = np.linalg.inv((directions.T * stiffness @ directions)[np.ix_(free, free)])
    forest = Forest(form, np.array([0]), stiffness, 7)
    assert (np.sqrt(np.diag(flexibility)) <= forest.reach(0.0, stiffness)[free]).all()
    assert pushes[free] @ np.abs(flexibility) @ pushes[free] <= forest.carried(pushes, stiffness)[1] ** 2
    assert not Forest(form, np.array([0]), stiffness * (directions[:, 2] == 0), 7).whole
