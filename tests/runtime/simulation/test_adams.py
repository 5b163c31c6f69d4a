"""The integrator for large models, against SciPy on a ring of pendulums that hang on algebraic nodes."""

import numpy as np
import pytest
from scipy.optimize import bisect
from scipy.special import expit
from support import compiled, flow, passes

from dae2sco.runtime.simulation.adams import _TICKS, _formulas

COUNT = 70
RING = f"""
set K = 1..{COUNT}
decision load in [0, 0.9]
state angle[K]; state speed[K]; algebraic node[K]
input push[K] = 0
der(angle[k]) = speed[k] for k in K
der(speed[k]) = load + push[k] - {{0}} * speed[k] - 30 * sin(angle[k] - node[k]) - sin(angle[k]) for k in K
0 = angle[k] - node[k] - node[k]^3 + sum(node[j] - node[k] for j in K if j == k + 1 or j == k - 1) for k in K
maximize load
disturbance kick {{{{ during 0.3: push[1] = 25 }}}}
"""


def ring(damping, push):
    links = np.eye(COUNT, k=1) + np.eye(COUNT, k=-1)
    matrix, node = np.eye(COUNT) + np.diag(links.sum(axis=1)) - links, np.zeros(COUNT)

    def rates(_, x):
        angle, speed = np.split(x, 2)
        while np.abs(missed := matrix @ node + node**3 - angle).max() > 1e-13:
            node[:] -= np.linalg.solve(matrix + np.diag(3 * node**2), missed)
        force = 0.9 + push * np.eye(COUNT)[0] - damping * speed - 30 * np.sin(angle - node) - np.sin(angle)
        return np.append(speed, force)

    return rates


@pytest.mark.parametrize(("damping", "uses_cvodes"), [(0.5, False), (150, True)])
def test_a_large_model_follows_scipy_whether_or_not_it_is_stiff(damping, uses_cvodes):
    solver = compiled(RING.format(damping), method="none")
    solution = solver.solve()
    trajectory = solver.simulate(solution, "kick", 2)
    start = np.append(list(solution.values["angle"].values()), np.zeros(COUNT))
    cleared = flow(ring(damping, 25), start, 0.3).y[:, -1]
    later = trajectory["t"] > 0.3
    exact = flow(ring(damping, 0), cleared, 2).sol(trajectory["t"][later] - 0.3)
    assert np.ptp(exact[0]) > 0.3 or uses_cvodes
    for k in (1, 2, COUNT):
        assert trajectory["angle"][str(k)][later] == pytest.approx(exact[k - 1], abs=2e-6)
    assert ("_bdf" in vars(solver._solver.functions.contingencies.flow)) == uses_cvodes


def test_a_large_model_ends_where_one_of_its_branches_folds():
    """x = z - z^3 / 3 folds at x = 2/3."""
    text = """
    set K = 1..110
    state x[K]; algebraic z[K]
    input u[K] = 0
    der(x[k]) = u[k] - x[k] for k in K
    x[k] = z[k] - z[k]^3 / 3 for k in K
    disturbance d { during 2: u[7] = 1 }
    """
    solver = compiled(text, method="none")
    trajectory = solver.simulate(solver.solve(), "d", 1)
    assert trajectory.problem and 0.9 * np.log(3) < trajectory["t"][-1] <= np.log(3) + 1e-4


def test_even_steps_give_the_published_formulas():
    """Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section III.1."""
    ahead, (explicit, implicit), new, _ = _formulas(tuple(k * _TICKS for k in range(-4, 1)))
    assert ahead == pytest.approx([1, -5, 10, -10, 5])
    assert 720 * explicit == pytest.approx([251, -1274, 2616, -2774, 1901])
    assert 1440 * np.append(implicit, new) == pytest.approx([27, -173, 482, -798, 1427, 475])


SWITCHED = """
set K = 1..{0}
param p = 1
state x[K]; state v[K]; algebraic z[K] in [-1, 2]; algebraic y[K] in [-1, 2]
der(x[k]) = v[k] for k in K
der(v[k]) = -4 * x[k] + 10 * z[k] - 1.5 * v[k] for k in K
{2} * (z[k] - y[k]) + z[k] * (1 + exp((0.35 - x[k]) / {1})) = 1 for k in K
{2} * (y[k] - z[k]) = 0 for k in K
always low: x[1] <= 1
disturbance d {{ jump: v[1] = p }}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("count", "width", "tie"), [(50, 0.007, 1e5), (1, 0.004, 1e6)])
def test_a_switch_is_seen_whose_equation_was_far_steeper_before(count, width, tie):
    def peak(speed):
        def rates(_, x):
            return x[1], -4 * x[0] + 10 * expit((x[0] - 0.35) / width) - 1.5 * x[1]

        return flow(rates, [0, speed], 10, "LSODA").y[0].max()

    solver = compiled(SWITCHED.format(count, width, tie), path="integrated")
    limit = bisect(lambda speed: peak(speed) - 1, 0.5, 1.5, xtol=1e-3)
    assert [passes(solver.solve(p=speed)) for speed in (0.995 * limit, 1.005 * limit, 1.5)] == [True, False, False]
