"""The levels, facets and envelope of a quadratic certificate at solve time."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

from dae2sco.kernel.limits import Directions
from dae2sco.runtime.regions.lure import QuadraticRegion
from dae2sco.runtime.regions.region import Frame

STATE, REST = ca.SX.sym("state", 2), ca.SX.sym("rest", 2)
FRAME = Frame(STATE, REST, STATE - REST, ca.SX(0, 1), 2, (), {"x": slice(0, 2)}, {}, {})
TILTED = [[2.0, 0.7], [0.7, 1.0]]
STRIP = {
    "arguments": [{"row": ["1", "0"], "range": [-1.0, 2.0], "rest": "q0", "centre": 0.3}],
    "envelope": [{"name": "q0", "label": "x[1]", "quantity": ["ref", "x", [0]], "range": [-0.5, 1.5]}],
}


def region(mode="exact", **data):
    blank = {"states": [0, 1], "P": TILTED, "arguments": [], "envelope": [], "facets": []}
    return QuadraticRegion(blank | data, FRAME, mode)


def at(expr, rest):
    return ca.Function("at", [REST], [expr])([rest, 0]).full().ravel()


def test_a_hyperplane_whose_minimiser_lies_outside_the_polytope_does_no_harm():
    rows = {"1": [1, 0], "9/10": [1, 0.1]}
    facets = [{"row": row, "distance": ["num", bound], "touch": 1} for bound, row in rows.items()]
    levels = at(region(P=np.eye(2), facets=facets).levels, 0)
    angles = np.linspace(-1.5, 1.5, 200_001)
    boundary = np.minimum(1 / np.cos(angles), 0.9 / abs(np.cos(angles) + 0.1 * np.sin(angles)))
    assert levels == pytest.approx([1, 0.81 / 1.01])
    assert levels.min() == pytest.approx(boundary.min() ** 2) and levels.min() < 0.81 / 1.01


def test_a_level_is_the_least_value_on_its_facet():
    least = [minimize(lambda w, d=d: np.array([d, *w]) @ TILTED @ np.array([d, *w]), [0]).fun for d in (-1.4, 1.6)]
    assert at(region(**STRIP).levels, 0.4) == pytest.approx(least)


def test_inner_is_inside_exact_which_is_inside_hull():
    regions = [region(mode, **STRIP) for mode in ("inner", "exact", "hull")]
    inner, exact, hull = (np.array([at(item.levels, rest) for rest in np.linspace(-0.5, 1.5, 41)]) for item in regions)
    assert (inner <= exact + 1e-12).all() and (exact <= hull + 1e-12).all()
    assert inner[16] == pytest.approx(exact[16]) and hull[[0, -1]] == pytest.approx(exact[[0, -1]])
    assert (inner[0] < exact[0]).all() and (exact[20] < hull[20]).all()


@pytest.mark.parametrize("mode", ["inner", "exact", "hull"])
@pytest.mark.parametrize("rest", [-30, -1.01, 2.01, 30])
def test_a_rest_outside_the_polytope_never_passes(mode, rest):
    strip = region(mode, **STRIP)
    assert at(strip.levels, rest).min() < 0 and at(strip.envelope, rest).min() < 0


def test_the_extent_is_that_of_the_ellipse():
    angles = np.linspace(0, 2 * np.pi, 100_001)
    ellipse = np.linalg.solve(np.linalg.cholesky(TILTED).T, [np.cos(angles), np.sin(angles)]) * np.sqrt(0.3)
    directions = np.array([[1, 0], [2, -3]])
    extent = region().extent(None, Directions.of(np.array(directions, dtype=float)), 0.3)
    assert extent == pytest.approx((directions @ ellipse).max(axis=1))
    assert (extent >= (directions @ ellipse).max(axis=1)).all()
