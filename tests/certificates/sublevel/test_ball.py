"""The method `ball`, against closed forms and SciPy, and its checker against corrupted certificates."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from support import compiled, example, flow, pendulum_error, solved

from dae2sco import language, proof
from dae2sco.certificates.clock import WorkClock
from dae2sco.certificates.sublevel import ball
from dae2sco.compiler import analyse, certify
from dae2sco.errors import InputError, ProofError, UncertifiedError
from dae2sco.options import Options

BALL = {"method": "ball", "horizon": 0}
KICKED = "decision kick in [0, 3] guess 0.01\nstate x\nmaximize kick\ndisturbance throw {\n jump: x = x + kick\n}\n"


@cache
def problem(name):
    return certify(analyse(language.parse(example(name))), Options.of(BALL))


def test_cubic_comes_close_to_its_true_limit():
    solution = solved(example("cubic"), **BALL)
    assert (solution.status, solution.claim) == ("certified", "converges")
    assert 0.98 < solution.objective < 1


def test_van_der_pol_returns_from_every_direction():
    module = compiled(example("van_der_pol"), **BALL)
    for angle in (0, 1, 2.5):
        kick = module.solve(angle=angle).objective
        start = kick * np.array([np.cos(angle), np.sin(angle)])
        assert kick > 0.5
        assert abs(flow(lambda t, x: [-x[1], x[0] - (1 - x[0] ** 2) * x[1]], start, 40).y[:, -1]).max() < 1e-6


def test_an_eliminated_algebraic_variable():
    values = solved(example("dc_microgrid"), **BALL).values

    def rates(supply):
        return lambda t, x: [(supply - 0.5 * x[0] - x[1]) / 5e-3, (x[0] - values["power"] / x[1]) / 1e-3]

    rest = np.array([values["i"], values["v"]])
    assert values["power"] > 3000
    assert flow(rates(380), flow(rates(228), rest, 0.004).y[:, -1], 1).y[:, -1] == pytest.approx(rest)


@pytest.mark.slow
def test_a_horizon_gains_and_stays_sound():
    torque = solved(example("pendulum"), method="ball", horizon=2).objective
    assert torque > 5
    assert pendulum_error(torque) < 1e-6
    assert 0.995 < solved(example("cubic"), method="ball", horizon="auto").objective < 1


def test_always_is_proved_on_the_ball():
    assert 0.49 < solved(example("cubic") + "always low: x >= 1.5\n", **BALL).objective <= 0.5


def test_the_printed_inequality_fails_where_the_corrected_one_holds():
    (piece,) = problem("cubic").record["certificate"]["pieces"]
    linear = np.array(piece["A"])
    least = np.linalg.eigvalsh(-linear - linear.T)[0]
    assert -least < 0 < 2 * piece["gamma"] < least


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_the_printed_inequality_fails_even_for_a_linear_system(entries):
    matrix = np.reshape(entries, (2, 2))
    stable = matrix - (np.linalg.eigvals(matrix).real.max() + 0.1) * np.eye(2)
    p = solve_continuous_lyapunov(stable.T, -np.eye(2))
    least, gamma = np.linalg.eigvalsh(-p @ stable - stable.T @ p)[0], 0.0
    assert -least < 2 * gamma * np.linalg.norm(p, 2) < least


@pytest.mark.parametrize("name", ["cubic", "pendulum"])
@pytest.mark.parametrize(
    "change",
    [
        lambda piece: {"level": 1.1 * piece["level"]},
        lambda piece: {"gamma": 1.01 * piece["gamma"]},
        lambda piece: {"gamma": 0.9 * piece["gamma"]},
        lambda piece: {"A": (2 * np.array(piece["A"])).tolist()},
        lambda piece: {"T": (0.9 * np.array(piece["T"])).tolist()},
        lambda piece: {"envelope": []},
        lambda piece: {"envelope": [entry | {"range": [0, 3]} for entry in piece["envelope"]]},
        lambda piece: {"eliminations": []},
        lambda piece: {"states": []},
        lambda piece: {"trend": ["num", "2"]},
    ],
)
def test_corrupted_certificates_are_rejected(name, change):
    found = problem(name)
    certificate = found.record["certificate"]
    (piece,) = certificate["pieces"]
    with pytest.raises(ProofError):
        proof.check(found.system.model, certificate | {"pieces": [piece | change(piece)]}, [])


def test_work_alone_ends_a_search(monkeypatch):
    monkeypatch.setattr(ball, "_MOST_WORK", 1e-4)
    with pytest.raises(UncertifiedError, match="limit of work or time"):
        compiled(example("pendulum"), **BALL)


def test_a_check_is_dropped_once_the_time_is_up(monkeypatch):
    monkeypatch.setattr(WorkClock, "left", lambda self: -60.0)
    with pytest.raises(UncertifiedError, match="limit of work or time"):
        compiled(example("pendulum"), **BALL)


def test_a_certificate_does_not_prove_another_model():
    other = language.parse(example("cubic").replace("+ (x - 2)^3", "+ 1.1 * (x - 2)^3"))
    with pytest.raises(ProofError):
        proof.check(other, problem("cubic").record["certificate"], [])


@pytest.mark.parametrize(
    ("rate", "limit"),
    [
        ("-x + 1000 * x^2", 1e-3),
        ("-sin(2 * x)", np.pi / 2),
        ("-x / (1 - x)", 1.0),
        ("-x + 3 * x * exp(-10000 * (x - 0.4)^2)", 0.3896),  # a ridge that sampling steps over
    ],
)
def test_the_ball_stops_short_of_a_trap(rate, limit):
    assert limit / 20 < solved(f"{KICKED}der(x) = {rate}\n", **BALL).objective < limit


@pytest.mark.slow
def test_the_ball_is_not_drawn_into_a_needle():
    """The nonlinear term is constant along x = -y, so samples alone would stretch the ball without end."""
    kick = solved(KICKED + "state y\nder(x) = y - 3 * tanh(x + y)\nder(y) = x\n", **BALL).objective
    assert kick > 0.4
    assert abs(flow(lambda t, x: [x[1] - 3 * np.tanh(x.sum()), x[0]], np.array([kick, 0]), 40).y[:, -1]).max() < 1e-6


def test_a_param_needs_its_range_and_is_covered_in_it():
    text = KICKED + "der(x) = -x + a * x^3\nparam a = 1"
    with pytest.raises(InputError, match="'a', which has no range"):
        compiled(text, **BALL)
    assert 0.45 < compiled(text + " in [1, 4]", **BALL).solve(a=4).objective < 0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (example("smib"), "not asymptotically stable"),
        (KICKED + "algebraic z\nder(x) = -z\nz + z^3 = x\n", "no equation can be solved for the algebraic variable z"),
        ("set S = 1..11\nstate x[S]\nder(x[i]) = -x[i] for i in S\n", "11 states are too many"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(UncertifiedError, match=cause):
        compiled(text, **BALL)
