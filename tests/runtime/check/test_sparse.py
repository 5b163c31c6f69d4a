"""A model in gradient form is proved without the dense tube, and one that is too large for any proof says so."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import example, flow, grid, passes, solved

from dae2sco import language
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options
from dae2sco.runtime.check import capacity

SWING = """
decision p in [0, 1.5]
{damping}
state x guess 0.3
state v
input line = 1
der(x) = v
der(v) = p - d * v - 2 * line * sin(x)
maximize p
always near: x <= 1.2
disturbance trip {{
  during 0.5: line = 0
  jump: v = 1.5 * v
  after: line = 0.8
}}
"""
PAIR = """
state a
state b
state v
state w
input m = 1
der(a) = v
der(b) = w
m * der(v) = -{0} * v - sin(a - b)
der(w) = -{0} * w + sin(a - b)
disturbance kick {{
  jump: a = a + 0.3
  during 1: m = {1}
}}
"""


@pytest.fixture
def sparsely(monkeypatch):
    """Solves with the installed runtime, whose limit on memory then leaves no room for a dense tube."""
    monkeypatch.setattr(capacity, "MOST_BYTES", 0)
    return lambda text, data=None: Prepared(language.parse(text, data=data), Options.of({"method": "energy"})).optimum()


def widest_swing(p, d):
    cleared = flow(lambda _, x: [x[1], p - d * x[1]], [np.arcsin(p / 2), 0], 0.5).y[:, -1] * [1, 1.5]
    swing = flow(lambda _, x: [x[1], p - d * x[1] - 1.6 * np.sin(x[0])], cleared, 4)
    return swing.sol(np.linspace(0, 4, 4000))[0].max()


@pytest.mark.parametrize("damping", ["const d = 1", pytest.param("uncertain d in [1, 1.01]", marks=pytest.mark.slow)])
def test_a_jump_and_a_lasting_change_are_proved_up_to_the_true_limit(sparsely, damping):
    solution, limit = sparsely(SWING.format(damping=damping)), brentq(lambda p: widest_swing(p, 1) - 1.2, 0.1, 1.5)
    assert passes(solution, "enclosed")
    assert 0.99 * limit < solution.objective < limit


def test_a_network_is_proved_at_its_limit(sparsely):
    solution = sparsely(example("grid"), grid("case39", 0.35))
    assert passes(solution, "enclosed") and solution.objective == pytest.approx(42036.5, rel=5e-5)


@pytest.mark.parametrize(("damping", "inertia"), [(0, 1), (1, 2)], ids=["undamped shift", "switched inertia"])
def test_what_the_sparse_proof_does_not_cover_is_only_simulated(sparsely, damping, inertia):
    solution = sparsely(PAIR.format(damping, inertia))
    assert passes(solution, "integrated") and "the sparse proof does not cover" in solution.message


@pytest.mark.slow
def test_case1354_is_certified_with_a_binding_disturbance():
    data = grid("case1354pegase", 0.8)
    solution = solved(example("grid"), data)
    assert passes(solution, "enclosed") and solution.objective > solution.plain_objective + 1
    # While the machine is cut off it moves by itself, and its bus falls back by the power that it no longer gets.
    row = data["Machine"].index(data["Faulted"][0])
    power = list(solution.values["p"].values())[row]
    gained = power / data["D"][row] * (0.8 - 1 + np.exp(-0.8))
    assert np.pi / 2 - 0.3 < np.arcsin(power / data["a"][row]) + gained < np.pi / 2


@pytest.mark.parametrize("path", ["auto", "enclosed"])
def test_a_dense_proof_that_would_not_fit_is_refused_with_its_size(path):
    assert "11.5 GB of memory, and the limit is 4 GB" in capacity.why_unenclosed("enclosed", "local", 10, 6000)
    assert capacity.why_unenclosed(path, "local", 5000, 0)
    assert not capacity.why_unenclosed(path, "local", 100, 500)
    assert not capacity.why_unenclosed(path, "energy", 5000, 20_000)
