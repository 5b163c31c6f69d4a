"""The methods sos and level: their answers against SciPy, and models that are meant to trip them."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import compiled, example, flow, pendulum_error, solved

from dae2sco.errors import InputError, UncertifiedError

VAN_DER_POL_AREA = 13.7222


def kicked(body, disturbance="jump: x = x + kick", most=9):
    return f"decision kick in [0, {most}] guess 0.001\n{body}\nmaximize kick\ndisturbance hit {{\n{disturbance}\n}}\n"


def best(text, method="sos", horizon=0, **options):
    solution = solved(text, method=method, horizon=horizon, **options)
    assert solution.status == "certified", solution.message
    return solution


def returns(rates, start, rest=0.0, seconds=80):
    return np.abs(flow(rates, np.array(start, dtype=float), seconds).y[:, -1] - rest).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("method", "degree", "share"), [("sos", 4, 0.78), ("level", 6, 0.94)])
def test_van_der_pol_area(method, degree, share):
    module = compiled(example("van_der_pol"), method=method, degree=degree, horizon=0)
    kicks = []
    for angle in np.linspace(0, 2 * np.pi, 20, endpoint=False):
        solution = module.solve(angle=angle)
        assert solution.status == "certified"
        kicks.append(solution.objective)
        start = kicks[-1] * np.array([np.cos(angle), np.sin(angle)])
        assert returns(lambda t, x: [-x[1], x[0] - (1 - x[0] ** 2) * x[1]], start)
    assert share <= np.pi * np.mean(np.square(kicks)) / VAN_DER_POL_AREA < 1


@pytest.mark.slow
def test_pendulum():
    torque = best(example("pendulum")).objective
    assert 9.0 <= torque < 9.2989
    assert pendulum_error(torque) < 1e-6


@pytest.mark.slow
def test_dc_microgrid():
    values = best(example("dc_microgrid")).values
    assert 4500 <= values["power"] < 7665.7

    def rates(supply):
        return lambda t, x: [(supply - 0.5 * x[0] - x[1]) / 5e-3, (x[0] - values["power"] / x[1]) / 1e-3]

    rest = np.array([values["i"], values["v"]])
    assert returns(rates(380), flow(rates(228), rest, 0.004).y[:, -1], rest, 1)


@pytest.mark.slow
def test_reactor():
    values = best(example("reactor")).values
    assert 312 <= values["T"] < 313.501

    def rates(feed):
        def at(t, x):
            rate = 34930800 * np.exp(-11843 / (1.987 * x[1])) * x[0]
            return [10 - x[0] - rate, feed - x[1] + 11.92 * rate - 0.3 * (x[1] - values["jacket"])]

        return at

    rest = np.array([values["C"], values["T"]])
    assert returns(rates(298), flow(rates(313), rest, 1).y[:, -1], rest)


@pytest.mark.parametrize("method", ["sos", "level"])
def test_cubic(method):
    assert 0.98 <= best(example("cubic"), method).objective < 1


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [2, "auto"])
def test_a_horizon_closes_the_gap(horizon):
    assert 1.95 < best(example("van_der_pol"), horizon=horizon).objective < 2.0087


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "jump", "limit"),
    [
        pytest.param("state x in [-0.001, 0.001]\nder(x) = -x * (0.01 - x)", "kick", 0.01, id="close equilibrium"),
        pytest.param("state x in [-1e-9, 1e-9]\nder(x) = -x + 1e16 * x^3", "1e-8 * kick", 1, id="tiny"),
        pytest.param("state x in [-1e7, 1e7]\nder(x) = -x + 1e-16 * x^3", "1e8 * kick", 1, id="huge"),
        pytest.param("state x in [-0.5, 0.5]\nalgebraic z\nder(x) = z^2 - z\nz^3 + z = x", "kick", 2, id="dae"),
        pytest.param(
            "state x in [-0.1, 0.1]\nalgebraic z in [-0.3, 0.3]\nder(x) = -z\nz - z^3 = x",
            "kick",
            2 / 27**0.5,
            id="fold",
        ),
        pytest.param("param c = 1 in [1, 4]\nstate x in [-0.1, 0.1]\nder(x) = x^3 - c * x", "kick", 1, id="param"),
    ],
)
def test_comes_close_to_a_known_limit_and_stays_below(body, jump, limit):
    assert 0.95 * limit < best(kicked(body, f"jump: x = x + {jump}", 3)).objective < limit


@pytest.mark.slow
def test_a_permanent_change():
    body = "state x in [-1, 1]\nstate w\ninput p = 0\nder(x) = w\nder(w) = p - sin(x) - 0.5 * w"
    load = best(kicked(body, "after: p = kick", 3), degree=2).objective
    assert load > 0.6
    assert returns(lambda t, x: [x[1], load - np.sin(x[0]) - 0.5 * x[1]], [0, 0], [np.arcsin(load), 0])


@pytest.mark.slow
def test_a_shift_symmetry():
    body = "state a\nstate b\nstate w\nder(a) = w\nder(w) = -sin(a - b) - w\nder(b) = 0.5 * sin(a - b)"
    kick = best(kicked(body, "jump: w = w + kick")).objective
    assert kick > 4
    assert returns(lambda t, x: [x[1] - 0.5 * np.sin(x[0]), -np.sin(x[0]) - x[1]], [0, kick])


@pytest.mark.slow
def test_one_proof_serves_the_ranges_of_its_params():
    body = "param c = 1 in [0.5, 2]\nparam m = 1 in [0.8, 1.2]\nstate x in [-1, 1]\nstate w\nder(x) = w\n"
    text = kicked(body + "m * der(w) = -sin(x) - c * w", "jump: w = w + kick")
    module = compiled(text, method="sos", degree=2, horizon=0)
    for c, m in ((0.5, 1.2), (2, 0.8)):
        kick = module.solve(c=c, m=m).objective
        assert kick > 1
        assert returns(lambda t, x, c=c, m=m: [x[1], (-np.sin(x[0]) - c * x[1]) / m], [0, kick])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sos", "level"])
@pytest.mark.parametrize("limit", ["always top: x <= 0.5", "certificate {\nregion: x <= 0.5\n}"])
def test_a_linear_limit_is_a_facet(method, limit):
    def peak(kick):
        return flow(lambda t, x: [x[1], -np.sin(x[0]) - x[1]], np.array([0, kick]), 3).sol(np.linspace(0, 3, 999))[0]

    body = f"state x in [-1, 1]\nstate y\nder(x) = y\nder(y) = -sin(x) - y\n{limit}"
    true = brentq(lambda kick: peak(kick).max() - 0.5, 0.1, 2)
    assert 0.9 * true < best(kicked(body, "jump: y = y + kick"), method, degree=4).objective < true


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "share"), [("x^2 + y^2 <= 1", 0.98), ("x <= 0.3 + y^2", 0.9)])
def test_the_set_is_shaped_to_a_curved_limit(limit, share):
    def margin(kick):
        x, y = flow(lambda t, x: [x[1], -x[0] - x[1]], np.array([0, kick]), 9).sol(np.linspace(0, 9, 9999))
        return (1 - x**2 - y**2 if limit.endswith("1") else 0.3 + y**2 - x).min()

    body, true = f"state x\nstate y\nder(x) = y\nder(y) = -x - y\nalways near: {limit}", brentq(margin, 0.1, 2)
    assert share * true < best(kicked(body, "jump: y = y + kick")).objective <= true


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "true"),
    [
        pytest.param("der(x) = -z\nz = 2 * x\nalways top: z <= 1", 0.5, id="linear"),
        pytest.param("der(x) = 1 - z\nz = exp(x)\nalways top: z <= 2", np.log(2), id="eliminated"),
        pytest.param("der(x) = -z\nz^3 + z = x\nalways top: x * z <= 2", 2, id="implicit"),
        pytest.param("der(x) = -x\nz = x * exp(-x)\nalways top: z <= 0.5 * exp(-0.5)", 0.5, id="ridge"),
    ],
)
def test_a_limit_through_an_algebraic_variable(body, true):
    assert 0.95 * true < best(kicked(f"state x in [-0.1, 0.1]\nalgebraic z\n{body}")).objective <= true


@pytest.mark.slow
def test_each_row_of_an_indexed_limit_is_kept():
    body = "set S = 1..2\nconst c[S] = [4, 0.25]\nstate x\nder(x) = -x\nalways top: -9 <= x^3 + x^2 <= c[i] for i in S"
    true = brentq(lambda x: x**3 + x**2 - 0.25, 0, 1)
    assert 0.98 * true < best(kicked(body)).objective <= true


def test_a_limit_with_a_param_that_has_no_range_lowers_the_level():
    module = compiled(kicked("param c = 1\nstate x\nder(x) = -x\nalways top: c * x^2 <= 1"), method="sos", horizon=0)
    assert 0.1 < module.solve(c=4).objective <= 0.5


def test_a_curved_limit_that_comes_closer_is_not_broken():
    module = compiled(kicked("param c = 1\nstate x\nder(x) = -x\nalways top: x^2 <= c"), method="sos", horizon=0)
    assert 0.99 < module.solve().objective <= 1
    closer = module.solve(c=0.25)
    assert closer.status != "certified" or closer.objective <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_systems_return(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.3, 1.2, 4).round(2)
    body = f"state x in [-0.1, 0.1]\nstate y\nder(x) = y + {a} * x * tanh(x)\n"
    kick = best(kicked(body + f"der(y) = 1 - exp({b} * x) - {c} * y + {d} * x * y"), degree=2).objective
    assert kick > 0.05

    def rates(t, v):
        return [v[1] + a * v[0] * np.tanh(v[0]), 1 - np.exp(b * v[0]) - c * v[1] + d * v[0] * v[1]]

    assert returns(rates, [kick, 0], seconds=200)


@pytest.mark.parametrize(
    ("body", "error", "words"),
    [
        ("state x\nder(x) = -x^3", UncertifiedError, "not asymptotically stable"),
        ("state x\nstate y\nder(x) = y\nder(y) = -x + 1e-6 * y - y^3", UncertifiedError, "not asymptotically stable"),
        ("param c = 1\nstate x\nder(x) = x^3 - c * x", InputError, "'c', which has no range"),
        (
            "state x in [-0.5, 0.5]\nder(x) = -x / (1 + x)\ncertificate {\nregion: -2 <= x <= 1\n}",
            UncertifiedError,
            r"x/\(x \+ 1\) can be undefined in the region",
        ),
        (
            "set S = 1..6\nstate x\nstate y[S]\nder(x) = -x\nder(y[i]) = x^2 - y[i] for i in S",
            UncertifiedError,
            r"(?s)Gram matrix of 119 rows.*--degree 2",
        ),
    ],
)
def test_refuses_with_the_cause(body, error, words):
    with pytest.raises(error, match=words):
        compiled(kicked(body), method="sos", degree=4, horizon=0)


def test_a_limit_on_an_algebraic_variable_is_a_wall():
    body = "state x in [-0.5, 0.5]\nalgebraic z\nder(x) = -z\nz^3 + z = x\nalways top: 2 * z <= 1"
    assert 0.6 < best(kicked(body)).objective <= 0.5**3 + 0.5


def test_the_nearer_of_two_parallel_limits_binds():
    body = "state x\nder(x) = -x\nalways far: x <= 2\nalways near: 2 * x <= 1"
    assert 0.49 < best(kicked(body), "level").objective <= 0.5
