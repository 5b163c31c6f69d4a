"""Where `Decrease` says that V falls, it does; and it says so of no ball that is too large."""

import mpmath
import numpy as np
import pytest
from runtime.enclosing import target_at
from support import functions

from dae2sco.kernel.decrease import BallShape, Decrease
from dae2sco.kernel.linearisation import Linearisation, Slopes
from dae2sco.runtime.regions.jacobians import largest_level


def decrease(text, transform, doubt=0.0):
    """About the origin."""
    model = functions(text).plant.exact
    linear = Linearisation(Slopes(model, model.rates), np.zeros(model.size), np.zeros(len(model.point)), doubt)
    with np.errstate(all="ignore"):
        return Decrease(linear, np.array(transform, dtype=float))


def highest(proof, start=1.0):
    with np.errstate(all="ignore"):
        return largest_level(proof.ratio, start, 1e6 * start)


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("equations", "edge", "share"),
    [
        ("der(x) = -x + x^2 / s", 1, 0.97),
        ("der(x) = -x + x^3 / s^2", 1, 0.5),
        ("der(x) = -s * sin(x / s)", np.pi, 0.4),
        ("der(x) = -x + x * sqrt(x^2) / s", 1, 0.4),
        ("der(x) = -x + 0.001 * s * (sqrt(1 + x / s) - 1)", 1, 0.9),  # where it stops being defined
        ("der(x) = -x + 2 * (sqrt((x - s / 2)^2) + x - s / 2)", 2 / 3, 0.7),  # a kink
        ("algebraic z\nder(x) = -x + x * z / s\nz = x^2 / s", 1, 0.4),
        ("algebraic z\nder(x) = -z\nz = x - x^2 / s", 1, 0.4),
        ("algebraic z\nder(x) = -x - z / 1000\nz + z^2 / s = x", 0.25, 0.3),  # a fold
    ],
)
def test_the_ball_of_one_state_ends_before_its_known_edge(equations, edge, share, size):
    proof = decrease(f"const s = {size:.0e}\nstate x\n{equations}", [[1 / size]])
    assert share * edge < np.sqrt(highest(proof)) < edge
    with np.errstate(all="ignore"):
        assert all(proof.ratio((factor * edge) ** 2) >= 1 for factor in (1, 1.01, 2, 1e3, 1e100))


@pytest.mark.parametrize("level", [-1, np.nan, np.inf])
def test_a_level_that_is_no_radius_is_rejected(level):
    with np.errstate(all="ignore"):
        assert not decrease("state x\nder(x) = -x", [[1]]).ratio(level) < 1


@pytest.mark.parametrize("scale", [1e-150, 1e-90, 1e-30, 1e30, 1e82, 1e90, 1e150])
def test_no_scale_of_the_matrix_hides_the_curvature_in_an_underflow(scale):
    proof = decrease("state x\nder(x) = -x + x^2", [[scale]])
    with np.errstate(all="ignore"):
        assert not proof.ratio((2 * scale) ** 2) < 1
        assert proof.ratio((0.5 * scale) ** 2) < 1 or not 1e-50 < scale < 1e50


def test_a_spike_inside_the_ball_is_seen_though_the_hessian_at_rest_is_flat():
    proof = decrease("state x\nder(x) = -x + x * 2 * exp(-((x - 0.5) * 1000)^2)", [[1]])
    assert 0.4 < np.sqrt(highest(proof)) < 0.5


def test_doubt_about_the_equilibrium_narrows_the_ball():
    """About 0.4, the slope is only -0.2."""
    assert 0 < np.sqrt(highest(decrease("state x\nder(x) = -x + x^2", [[1]], doubt=0.4))) < 0.2


def test_a_wrong_matrix_or_an_unstable_system_is_rejected():
    text, modes = "state x\nstate y\nder(x) = y\nder(y) = -x - y", np.array([[1, 0.5], [0, 0.75**0.5]])
    assert decrease(text, modes).ratio(1.0) < 1
    assert decrease(text, np.eye(2)).ratio(1e-6) == np.inf
    assert decrease(text.replace("-x - y", "x + y").replace("= y", "= -y"), modes).ratio(1e-6) == np.inf


def test_decay_along_each_axis_is_not_enough():
    assert decrease("state x\nstate y\nder(x) = 3 * y - x\nder(y) = -y", np.eye(2)).ratio(1e-6) == np.inf


def test_a_growing_mode_is_not_lost_where_the_terms_of_a_slope_cancel():
    """x grows at the rate 9e-9, which floating point rounds to -1e-9."""
    text = """
    const big = 200000000
    const small = 1e-8
    const least = 1e-9
    state x
    state y
    der(x) = big * (x - y) + small * (x - y) - big * (x - 2 * y) - least * x
    der(y) = -y
    """
    assert target_at(text, [0, 0]).problem


@pytest.mark.parametrize("seed", range(12))
def test_v_falls_at_random_points_of_the_ball_of_a_random_dae(seed):
    random = np.random.default_rng(seed)
    a, units = random.uniform(-2, 2, 7).round(2).tolist(), 10.0 ** random.integers(-8, 9, 3)
    rows = [
        f"y + {a[0]} * x * z + {a[1]} * y^2",
        f"-z - 0.4 * y + {a[2]} * sin(x * y) + {a[3]} * (exp(z) - 1) * x",
        f"z + {a[4]} * z^2 - x - {a[5]} * x * y - {a[6]} * y^2",
    ]
    lets = "".join(f"let {name} = {name.upper()} / {unit:.0e}\n" for name, unit in zip("xyz", units, strict=True))
    rates = "".join(f"der({name}) = {unit:.0e} * ({row})\n" for name, unit, row in zip("XY", units, rows, strict=False))
    target = target_at(f"state X\nstate Y\nalgebraic Z\n{lets}{rates}0 = {rows[2]}", np.zeros(3), units)
    assert not target.problem and target.level > 1e-5
    transform, width = target.fitted[:4].reshape(2, 2) * units[:2], target.fitted[5] / units[2]
    f, g, h = (eval(f"lambda x, y, z: {row.replace('^', '**')}", dict(vars(mpmath))) for row in rows)
    for angle, share in zip(random.uniform(0, 7, 40), [1] * 25 + [0.5, 1e-3, 1e-6] * 5, strict=True):
        u = share * np.sqrt(target.level) * np.array([np.cos(angle), np.sin(angle)])
        x, y = np.linalg.solve(transform, u).tolist()
        z = mpmath.findroot(lambda z, x=x, y=y: h(x, y, z), x, solver="newton")
        assert abs(z) < width and u @ transform @ [f(x, y, z), g(x, y, z)] < 0


def test_v_falls_where_the_states_drift_along_a_shift():
    """Only d = b − a counts, and d' = −2 sin(d) + d² / 2 has its next root at 1.93."""
    text = "state a\nstate b\nder(a) = 5 + sin(b - a)\nder(b) = 5 + sin(a - b) + (a - b)^2 / 2"
    assert 0.8 < np.sqrt(highest(decrease(text, [[1]]))) < 1.93


@pytest.mark.parametrize("seed", range(10))
def test_the_extents_of_a_thin_ball_hold_the_precise_ones(seed):
    random = np.random.default_rng(seed)
    turns, units = np.linalg.qr(random.normal(size=(2, 4, 4)))[0], 10.0 ** random.integers(-8, 9, 4)
    transform = turns[0] * [1, 1, 1e-5, 1e-11] @ turns[1] * units
    directions = np.vstack([np.eye(4), transform])
    with mpmath.workdps(60):
        images = mpmath.matrix(directions.tolist()) * mpmath.matrix(transform.tolist()) ** -1
        for row, extent in enumerate(BallShape(transform).reach(directions, np.arange(4), 4, 1.0)):
            assert mpmath.norm(images[row, :]) <= extent < 1.1 * mpmath.norm(images[row, :])
