"""A shift is taken to leave an expression unchanged only if it does so exactly."""

import copy

import numpy as np
import pytest
from support import functions

from dae2sco.kernel.model import Model
from dae2sco.kernel.shifts import Invariance

PAIR = "param m = 0.1; param n = 0.7\nstate a; state b\nder(a) = sin(b - a)\nder(b) = sin(a - b)\n"


def changes(side, low=(0.1, 0.7), high=(0.1, 0.7)):
    """Where the two params are within these ends."""
    model = functions(f"{PAIR}always {side} <= 1").plant.exact
    return Invariance(model, model.always[0]).changed((np.append([0, 0], low), np.append([0, 0], high))).item()


@pytest.mark.parametrize(
    ("side", "changed"),
    [
        ("a - (m * a + n * b) / (m + n)", False),
        ("abs(b - m / (m + n) * a - n / (m + n) * b)", False),
        ("max(a, b) - min(a, b + 1)", False),
        ("a - (m * a + n * b) / 0.8", True),  # the doubles of the params do not add up to 0.8
        ("a - (m * a + n * b) / (m + n + 1e-17)", True),
        ("a - b + 1e-17 * a", True),
        ("max(a, 2 * b) - a", True),
    ],
)
def test_a_centre_of_inertia_cancels_and_nothing_that_is_off_by_less_than_rounding(side, changed):
    assert changes(side) == changed


def test_a_weight_that_is_not_known_exactly_has_no_value_to_cancel_with():
    assert not changes("m * a - n * b", (2, 2), (2, 2))
    assert changes("m * a - n * b", (2, 2), (2, np.nextafter(2, 3)))
    assert not changes("m * a - m * b", (1, 1), (2, 2))


@pytest.mark.parametrize("amounts", [["2", "2"], [f"{10**20 + 1}/{10**20}"] * 2])
def test_a_shift_must_be_exactly_one_at_its_anchor(amounts):
    data = copy.deepcopy(functions(PAIR).plant.exact.data)
    data["shifts"][0]["amounts"] = amounts
    with pytest.raises(ValueError, match="must be 1 at its anchor"):
        Model(data)
