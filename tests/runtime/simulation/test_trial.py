"""A long stage is given up early only where the trajectory is lost."""

import numpy as np
import pytest
from support import compiled, passes

ARM = """
param push = 4
state angle in [0, pi/2]; state speed in [-1, 1]
input u = 0
der(angle) = speed
der(speed) = 8 + u - 10 * sin(angle) - speed
disturbance d { during 1e6: u = push }
"""
WINCH = """
state rope in [-1, 1]; state x in [-1, 1]; state v in [-1, 1]
input u = 0
der(rope) = u - (1 - u) * rope
der(x) = v
der(v) = 30 * u - 100 * x - 20 * (1 - u) * v
disturbance d { during 400: u = 1 }
"""


def test_an_arm_that_spins_is_not_followed_through_its_million_turns():
    solver = compiled(ARM, path="integrated")
    assert passes(solver.solve(push=1))
    assert "it has run away by t = " in solver.solve().message


def test_a_state_that_goes_far_and_comes_back_is_followed():
    """The undamped swing keeps the segments short while the rope is paid out."""
    solver = compiled(WINCH, path="integrated")
    assert passes(solution := solver.solve())
    assert np.max(solver.simulate(solution, "d", 1)["rope"]) == pytest.approx(400)
