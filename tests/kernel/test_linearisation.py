"""How far margins can fall on a set, and which of them a shift may change."""

import numpy as np
import pytest
from support import functions

from dae2sco.kernel.limits import Margins
from dae2sco.kernel.linearisation import Linearisation, Slopes
from dae2sco.runtime.regions.jacobians import largest_level

PAIR = "param k = 2\nstate a\nstate b\ninput u = 0\nder(a) = u + sin(b - a)\nder(b) = sin(a - b)\n"


def losses(text, extents):
    """About the origin, on a box whose half-widths are `extents`."""
    model = functions(text).plant.exact

    def extent(rows, _level):
        sizes = np.abs(rows.dense(model.size))
        return np.where(sizes > 0, sizes * extents, 0).sum(axis=1)

    rest, held, bounds = np.zeros(model.size), np.zeros(len(model.point)), (np.zeros(2 * model.size),) * 2
    with np.errstate(all="ignore"):
        linear = Linearisation(Slopes(model, model.rates), rest, held)
        return Margins(model).losses(lambda: linear, rest, held, bounds, extent)(1)


def test_a_margin_that_is_level_at_rest_still_falls():
    assert 4 <= losses("state x\nder(x) = -x\nalways x^2 <= 1", [2])[0] < 4.001


def test_a_margin_is_not_spared_its_curvature_because_another_has_no_bound():
    text = "state x\nstate y\nder(x) = -x\nder(y) = -y\nalways x^2 <= 1\nalways y <= 1"
    curved, unbounded = losses(text, [2, np.inf])
    assert curved >= 4 and unbounded == np.inf


def test_a_loss_counts_from_the_least_value_within_the_very_bounds_of_the_equilibrium():
    """The set reaches the limit, where a double has no digits after the point."""
    model = functions("state x\nder(x) = 2^52 - x\nalways x <= 2^52 + 40").plant.exact
    margins, rest, bounds = Margins(model), np.array([2.0**52]), (np.full(2, 2.0**52 - 1), np.full(2, 2.0**52 + 1))
    with np.errstate(all="ignore"):
        loss = margins.losses(None, rest, rest, bounds, lambda *_: np.array([39.0]))(1)
    assert loss >= margins.least(bounds, False)


def test_a_margin_that_may_be_undefined_is_lost():
    assert losses("state x\nder(x) = -x\nalways sqrt(1 + x) <= 9", [2]) == np.inf


@pytest.mark.parametrize(("radius", "most"), [(0.05, 0.07), (0.26, np.inf)])
def test_a_margin_of_an_algebraic_variable_falls_as_far_as_its_branch_goes(radius, most):
    text = "state x\nalgebraic z\nder(x) = -x\nz + z^2 = x\nalways z >= -1"
    true = 0.5 - np.sqrt(0.25 - radius) if radius < 0.25 else np.inf
    assert true <= losses(text, [radius, np.inf])[0] <= most


@pytest.mark.parametrize(
    ("side", "changes"),
    [
        ("a - b", False),
        ("k * a - 2 * b + cos(a - b) * u", False),
        ("0.1 * a + 0.2 * (a + u) - 0.3 * b", False),
        ("a", True),
        ("a - 1.000000001 * b", True),
        ("a - b - 1e-17 * b", True),
        ("a^2 - b^2", True),
        ("sin(a) - sin(b)", True),
        ("u * a", True),
        ("a * (a - b)", True),
        ("(a - b) / (1 + a)", True),
    ],
)
def test_a_margin_is_taken_to_ignore_a_shift_only_if_its_expression_does(side, changes):
    model = functions(f"{PAIR}always {side} <= 1").plant.exact
    assert Margins(model).shifted.changed((np.array([0, 0, 2.0]),) * 2).tolist() == [[changes]]


@pytest.mark.parametrize(("power", "most"), [(0.5, 2), (0.7, 4), (1.5, 5), (0.1, 30), (6, 30)])
@pytest.mark.parametrize("start", [0.02, 40.0])
def test_the_largest_level_of_a_power_law_takes_few_evaluations(power, most, start):
    tried = []
    level = largest_level(lambda level: tried.append(level) or (level / 3) ** power, start, 1e6, 1e-3)
    assert 1 - 1e-3 * max(1, power) < (level / 3) ** power < 1 and len(tried) <= most
