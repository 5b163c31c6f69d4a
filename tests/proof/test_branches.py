"""Certificates of small DAEs hold on the branch that the solver is on, and only where every variable is defined."""

import numpy as np
import pytest
from support import compiled, flow, solved

from dae2sco import language, proof
from dae2sco.compiler import analyse, certify
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language.expressions import Ref
from dae2sco.language.trees import encode
from dae2sco.options import Options
from dae2sco.proof.polynomial.identities import check_equations

TANK = """
decision kick in [0, 5] guess 0.1
state x guess 1
state y
algebraic z guess 1
der(x) = y
der(y) = 1 - x - 0.3 * y
maximize kick
disturbance hit { jump: y = y + kick }
certificate { lyapunov = (x - 1)^2 + y^2 + 0.2 * (x - 1) * y }
"""
# Stable where a = 0, and unstable on the other branch, where b = 0.
SWITCH = "state x\nalgebraic a\nalgebraic b\nder(x) = x * (a - b)\na * b = 0\na + b = 1\n"
LOSING = [{"unknown": 1, "equation": 1}, {"unknown": 2, "equation": 2}, {"unknown": 0, "equation": 0}]
BALL = {
    "kind": "ball",
    "states": [0],
    "inputs": [],
    "envelope": [],
    "T": [[1]],
    "A": [[-1]],
    "gamma": 0.9,
    "level": 0.01,
}


def checked(text, piece):
    return proof.check(language.parse(text), {"format": 1, "pieces": [piece]}, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "output"),
    [
        ("ball", "sqrt(x)"),
        ("given", "log(x)"),
        ("given", "atan(1 / x)"),
        ("given", "asin(x - 1)"),
        ("lure", "asin(x - 1)"),
        ("lure", "sqrt(x + y^2 * x)"),
        ("popov", "log(x)"),
        ("sos", "asin(x - 1)"),
        ("level", "asin(x - 1)"),
    ],
)
def test_a_variable_that_no_rate_reads_stays_defined(method, output):
    solution = solved(f"{TANK}z = {output}\n", method=method, horizon=0)
    assert (solution.status, solution.path) == ("certified", "enclosed")
    assert solution.objective > 0.5
    path = flow(lambda t, x: [x[1], 1 - x[0] - 0.3 * x[1]], np.array([1, solution.objective]), 20)
    assert abs(path.sol(np.linspace(0, 20, 2000))[0] - 1).max() < 1


def test_a_param_moves_the_edge_of_a_domain():
    module = compiled(f"{TANK}param gap = 0 in [0, 0.5]\nz = sqrt(x - gap)\n", method="lure", horizon=0)
    solution = module.solve(gap=0.5)
    assert solution.status == "certified"
    assert solution.objective > 0.25
    path = flow(lambda t, x: [x[1], 1 - x[0] - 0.3 * x[1]], np.array([1, solution.objective]), 20)
    assert path.sol(np.linspace(0, 20, 2000))[0].min() > 0.5


def test_a_variable_that_is_defined_everywhere_costs_nothing():
    assert solved(f"{TANK}z = sqrt(1 + x^2 + y^2)\n", method="lure", horizon=0).objective == pytest.approx(5)


@pytest.mark.parametrize("method", ["lure", "popov", "ball", "given", "sos"])
def test_the_checker_rejects_a_set_that_reaches_beyond_a_domain(method):
    """The certificate is found for a model in which z is defined everywhere."""
    record = certify(analyse(language.parse(f"{TANK}z = x\n")), Options(method=method, horizon=0)).record
    assert proof.check(language.parse(f"{TANK}z = x\n"), record["certificate"], [])
    with pytest.raises(ProofError):
        proof.check(language.parse(f"{TANK}z = sqrt(x)\n"), record["certificate"], [])


@pytest.mark.parametrize("method", ["energy", "lure", "ball", "given"])
def test_a_term_that_cancels_must_be_defined_too(method):
    text = TANK.replace("algebraic z guess 1\n", "").replace(
        "0.3 * y", "0.3 * y + (y + 1) * log(x) - y * log(x) - log(x)"
    )
    try:
        solution = solved(text, method=method, horizon=0)
    except UncertifiedError:
        return
    path = flow(lambda t, x: [x[1], 1 - x[0] - 0.3 * x[1]], np.array([1, solution.objective]), 20)
    assert path.sol(np.linspace(0, 20, 2000))[0].min() > 0


def test_a_ball_cannot_choose_a_branch():
    with pytest.raises(ProofError, match="may lose a branch"):
        checked(SWITCH, BALL | {"eliminations": LOSING})


def test_a_polynomial_piece_cannot_choose_a_branch():
    piece = {
        "states": [0],
        "coordinates": [{"name": "c", "row": [1]}],
        "eliminations": [step | {"pivot": ["num", "1"], "label": "1"} for step in LOSING],
        "rates": [["mul", ["num", "-1"], ["var", "c"]]],
    } | {key: [] for key in ("algebraic", "envelope", "auxiliaries", "constraints", "outputs")}
    with pytest.raises(ProofError, match="may lose a branch"):
        check_equations(language.parse(SWITCH), piece, [])


def test_a_ball_cannot_choose_an_equilibrium():
    """The solver would place this ball at the unstable x = 1 as well."""
    centre = [{"state": encode(Ref("x", [0])), "value": ["num", "0"]}]
    with pytest.raises(ProofError, match="cannot name a centre"):
        checked(
            "state x\nder(x) = x^3 - x\n", BALL | {"eliminations": [{"unknown": 0, "equation": 0}], "centre": centre}
        )
