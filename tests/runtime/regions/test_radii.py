"""The `local` set reaches far along a slow mode, and V still falls on all of its edge."""

import numpy as np
import pytest
from runtime.enclosing import target_at

SLOW_AND_FAST = """
state x
state y
der(x) = -0.01 * x + 50 * y^2
der(y) = -y + 0.001 * x^2 + {corner}
disturbance kick {{ jump: x = x + 0.01 }}
"""


def edge(target):
    matrix = target.basin.region.claimed(target.fitted, None).transform
    angles = np.linspace(0, 2 * np.pi, 2000)
    return matrix, np.linalg.solve(matrix, np.sqrt(target.level) * np.array([np.cos(angles), np.sin(angles)]))


@pytest.mark.parametrize(("corner", "reach"), [("0", 0.1), ("100 * max(x - 0.02, 0)", 0.015)])
def test_the_set_reaches_along_the_slow_mode_as_far_as_its_terms_or_a_corner_allow(corner, reach):
    """A round set in x and y ends at a radius of 0.003, where 50 y² outweighs the decay of both."""
    matrix, (x, y) = edge(target_at(SLOW_AND_FAST.format(corner=corner), (0, 0)))
    rates = np.array([-0.01 * x + 50 * y**2, -y + 0.001 * x**2 + 100 * np.maximum(x - 0.02, 0) * (corner != "0")])
    assert x.max() > reach and (((matrix @ [x, y]) * (matrix @ rates)).sum(axis=0) < 0).all()


def test_a_check_valve_may_be_closed_at_rest():
    text = "state p\nder(p) = sqrt(max(1 - p, 0)) + 2 - p\ndisturbance kick { jump: p = 3 }"
    target = target_at(text, (2,))
    assert not target.problem and 0.5 < abs(edge_of_one(target)) <= 1


def edge_of_one(target):
    return np.sqrt(target.level) / target.basin.region.claimed(target.fitted, None).transform.item()
