"""The enclosed check believes nothing of the target that the search gives it."""

from dataclasses import replace

import numpy as np
import pytest
from runtime.enclosing import schedule_of, target_at

from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev_models import ChebModel, constants
from dae2sco.kernel.equilibria import Equilibria
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tube import NotProvedError, Section
from dae2sco.runtime.check.encloser import Encloser, Task
from dae2sco.runtime.tubes.rests import PlaceMaker, RestFinder

KICKED = "state x\nder(x) = -x + x^2\ndisturbance kick {{ jump: x = {} }}\n"
ROOTED = "state x\nalgebraic z\nder(x) = -x\nz^2 = 1 + x\n"


def encloser_of(target):
    return Encloser(target.basin.equilibria, target.basin.jacobians)


def verdict(target, horizon=50.0):
    with np.errstate(all="ignore"):
        return encloser_of(target).verdict(Task(target.basin.plant.events[0], target, horizon))


def proved(target):
    """The final set, or why there is none."""
    encloser, event = encloser_of(target), target.basin.plant.events[0]
    with np.errstate(all="ignore"):
        schedule = Schedule(encloser.checker.dynamics, event.exact, (target.point,) * 2)
        return encloser.placed(Task(event, target, 0.0), encloser.checker, schedule)


def fitted(target, place, value):
    numbers = target.fitted.copy()
    numbers[place] = value
    return replace(target, fitted=numbers)


def test_a_kick_passes_up_to_the_edge_of_its_basin_and_not_beyond():
    passed = verdict(target_at(KICKED.format(0.999999), [0]))
    assert (passed.problem, passed.path, passed.claim) == ("", "enclosed", "converges")
    assert passed.value < passed.level and passed.elapsed > 5
    assert verdict(target_at(KICKED.format(1.000001), [0])).problem


def test_a_path_that_arrives_after_the_horizon_does_not_pass():
    assert "outside the certified set" in verdict(target_at(KICKED.format(0.999999), [0]), horizon=2.0).problem


@pytest.mark.parametrize("level", [1.5, 100, np.inf, np.nan])
def test_a_level_that_is_too_high_passes_no_kick_beyond_the_edge(level):
    target = target_at(KICKED.format(1.1), [0])
    assert verdict(replace(fitted(target, 1, level), level=level), horizon=0.0).problem


@pytest.mark.parametrize("entry", [0, 0.1, np.nan])
def test_a_matrix_that_makes_v_small_passes_no_kick_beyond_the_edge(entry):
    assert verdict(fitted(target_at(KICKED.format(1.1), [0]), 0, entry), horizon=0.0).problem


def test_a_level_that_is_too_high_for_a_margin_is_lowered_or_refused():
    target = target_at(KICKED.format(0.1) + "always floor: x >= -0.5", [0])
    assert proved(target).level == pytest.approx(0.25, rel=1e-3)
    assert proved(replace(target, level=0.3)).level == 0.15
    assert "does not hold" in proved(replace(target, level=0.9))


def section(x, box, z):
    algebraic = Root(constants(np.array([z])), np.array([1e-12]), np.array([1e-9]))
    return Section(ChebModel.of(constants(np.array([x]))), np.array([box]), algebraic, (np.zeros(0),) * 2)


def test_the_value_is_that_of_the_farthest_corner_and_only_on_the_right_branch():
    found = proved(target_at(ROOTED, [0, 1]))
    assert 0.03**2 <= found.value(section(-0.01, 0.02, 1.0)) < 0.031**2
    assert found.value(section(0.0, 0.0, -1.0)) == np.inf
    assert not found.value(section(np.nan, 0.0, 1.0)) < found.level


def test_facets_so_wide_that_they_hold_both_branches_are_refused():
    assert "does not hold" in proved(fitted(target_at(ROOTED, [0, 1]), 2, 3.0))


def rests(text, point):
    """The equilibria, or why there are none."""
    finder, schedule = RestFinder(target_at(text, point).basin.equilibria), schedule_of(text, point)
    witness = PlaceMaker(finder, schedule.nominal, np.ones(len(point)), None)
    try:
        with np.errstate(all="ignore"):
            return Equilibria(schedule.model).rests(schedule, witness, False)
    except NotProvedError as error:
        return str(error)


def test_the_true_equilibrium_is_enclosed_only_if_the_point_is_near_it():
    (low,), (high,) = rests("state x\nder(x) = 2 - x^2", [2**0.5]).before.bounds
    assert low**2 < 2 < high**2 and high - low < 1e-12
    assert "x may rest elsewhere" in rests("state x\nder(x) = 2 - x^2", [1.41421356237])
    assert "no single equilibrium" in rests("state x\nder(x) = -x^3", [0])


@pytest.mark.parametrize("load", [0.3, 0.38, 0.39, 2])
def test_the_equilibrium_after_a_change_is_on_the_same_branch_or_there_is_none(load):
    """The branch through 1 folds at a load of 0.3849, and another is stable beyond."""
    found = rests(f"state x\ninput u = 0\nder(x) = x - x^3 - u\ndisturbance step {{ after: u = {load} }}", [1])
    if load > 0.385:
        assert found == "no equilibrium can be shown to follow it"
    else:
        assert found.after.centre[0, 0] == pytest.approx(np.roots([-1, 0, 1, -load]).real.max(), abs=1e-12)
