"""The checker of polynomial certificates: it rejects corrupted ones, and its enclosures hold."""

import copy
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import sympy
from flint import fmpq
from hypothesis import given, settings
from hypothesis import strategies as st

from dae2sco import language
from dae2sco.certificates.squares.enclosures import Degrees, enclosure_of
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.compiler import analyse, certify
from dae2sco.errors import ProofError
from dae2sco.options import Options
from dae2sco.proof import check
from dae2sco.proof.functions import S
from dae2sco.proof.polynomial.curves import follows_slope

THROW = "decision kick in [0, 9] guess 0.1\nmaximize kick\ndisturbance throw {\njump: x = x + kick\n}\n"
SWING = THROW + "state x in [0, 1]\nstate w\nder(x) = w\nder(w) = 0.3 - sin(x) - w\nalways fast: w <= 3\n"
FOLD = THROW + "state x in [-0.1, 0.1]\nalgebraic z in [-0.3, 0.3]\nder(x) = -z\nz - z^3 = x\n"
DISC = THROW + "state x\nstate w\nder(x) = w\nder(w) = -x - w\nalways disc: -3 <= x^2 + w^2 + x <= 1\n"


@cache
def found(text):
    problem = certify(analyse(language.parse(text)), Options(method="sos", horizon=0))
    return problem.certificate.to_dict()


def checked(text, path=(), change=None, model=None):
    certificate = copy.deepcopy(found(text))
    if path:
        holder = certificate["pieces"][0]
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = change(holder[path[-1]])
    return check(language.parse(model or text), certificate, [])


def times(factor):
    return lambda value: (factor * np.array(value)).tolist()


@pytest.mark.slow
def test_accepts_what_the_search_found():
    assert any("SOS-convex" in line for line in checked(SWING))
    assert any("one branch" in line for line in checked(FOLD))


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        (["V"], lambda terms: [], "not shown to be positive"),
        (["V", 0, 1], times(0.9), "not shown"),
        (["V"], lambda terms: [*terms, [[0, 0], 0.5]], "zero at the equilibrium"),
        (["level"], times(1.05), "not shown"),
        (["level"], times(0), "level must be positive"),
        (["floor"], times(2), "not shown to be positive"),
        (["radius"], times(0.3), "radius"),
        (["basis"], times(1.3), "not shown"),
        (["proofs", "decrease", "inequalities", 0, "gram", 0, 0], times(-1), "decrease"),
        (["proofs", "decrease", "inequalities", 0, "gram"], lambda rows: list(map(times(3), rows)), "decrease"),
        (["proofs", "decrease", "squares"], lambda squares: [], "malformed"),
        (["proofs", "walls"], lambda walls: walls[1:], "polytope"),
        (["proofs", "convex", "monomials"], lambda rows: rows[::-1], "convex"),
        (["auxiliaries", 0, "error"], times(0.8), "enclosure of sin"),
        (["auxiliaries", 0, "polynomial", 1], times(1.05), "enclosure of sin"),
        (["auxiliaries", 0, "range"], times(0.9), "may leave the range"),
        (["auxiliaries", 0, "function"], lambda tree: ["tanh", ["var", "s"]], "not the model's equation"),
        (["envelope", 0, "range"], lambda ends: [ends[0], ends[1] + 0.5], "may leave the range"),
        (["envelope", 0, "quantity"], lambda tree: ["ref", "w", [0]], "does not bound"),
        (["coordinates", 0, "reach"], times(0.7), "inside the polytope"),
        (["facets", 0, "reach"], times(0.3), "inside the polytope"),
        (["eliminations", 0, "pivot"], lambda tree: ["num", "2"], "not the coefficient"),
        (["rates"], lambda rates: rates[:1], "needs a rate"),
    ],
)
def test_rejects_a_corrupted_certificate(path, change, words):
    with pytest.raises(ProofError, match=words):
        checked(SWING, path, change)


def test_rejects_the_certificate_of_another_model():
    with pytest.raises(ProofError, match="not the model's equation"):
        checked(SWING, model=SWING.replace("- w\n", "- 0.999 * w\n"))


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        (["coordinates", 1, "reach"], lambda ends: [ends[0], 0.6], "singular"),
        (["constraints", 0], lambda tree: ["add", tree, ["var", "a1"]], "algebraic equations"),
        (["proofs", "decrease", "equalities"], lambda terms: [[]], "decrease"),
    ],
)
def test_rejects_a_corrupted_branch(path, change, words):
    with pytest.raises(ProofError, match=words):
        checked(FOLD, path, change)


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        (["limits", 1, "reach"], times(0.95), "not shown to keep the limit"),
        (["limits", 1, "reach"], times(-1), "must be positive"),
        (["limits", 1, "row"], lambda row: 0, "not the margin"),
        (["limits", 1, "row"], lambda row: -1, "no such"),
        (["limits", 1, "margin"], lambda tree: ["mul", ["num", "1/2"], tree], "not the margin"),
        (["proofs", "limits"], lambda proofs: proofs[:1], "malformed"),
        (["proofs", "limits", 1, "equalities"], lambda terms: [[]], "not shown to keep the limit"),
    ],
)
def test_rejects_a_corrupted_limit(path, change, words):
    assert any("curved" in line for line in checked(DISC))
    with pytest.raises(ProofError, match=words):
        checked(DISC, path, change)


def test_rejects_the_proof_of_another_limit():
    with pytest.raises(ProofError, match="not the margin"):
        checked(DISC, model=DISC.replace("+ w^2", "+ 1.01 * w^2"))


def test_a_slope_bound_is_sharp_and_sees_a_pole():
    ends, line = (fmpq(-1), fmpq(1)), [fmpq(0), fmpq(1)]
    gap = 1 - np.cos(1)
    assert follows_slope(sympy.sin(S), ends, line, fmpq(int(1e6 * gap) + 2, 10**6))
    assert not follows_slope(sympy.sin(S), ends, line, fmpq(int(1e6 * gap) - 1, 10**6))
    assert not follows_slope(S + 1 / (10**30 * (3 * S - 1)), ends, line, fmpq(1))


_TERMS = ("sin(x - y)", "c * exp(x)", "y / (3 + x)", "tanh(c * x * y)", "(3 + y)^1.5 / c", "x^5 * y^3", "2^sin(x + c)")


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.sampled_from(_TERMS), st.sampled_from(_TERMS), st.sampled_from([0.001, 0.05, 0.2]), st.sampled_from([2, 4]))
def test_the_inclusion_holds_the_true_rates(first, second, width, degree):
    text = f"param c = 1 in [0.5, 2]\nstate x\nstate y\nder(x) = ({first}) * ({second})\nder(y) = {second} - y\n"
    lifting = Lifting(analyse(language.parse(text)))
    plan, items = Degrees.of(lifting, Options(degree=degree), degree, True), lifting.quantities.items
    values = {"x": 0.3, "y": -0.2, "c": 1.0}
    centre = np.array([float(sympy.sympify(item.label).subs(values)) for item in items])
    box, basis = centre + width * np.array([[-1], [1]]), np.array([[0.4, 0.1], [-0.1, 0.3]])
    enclosure = enclosure_of(plan, box, np.ones(len(items)), basis, np.linalg.norm(plan.walls @ basis, axis=1), 1.0)
    rates = sympy.lambdify(list(map(sympy.Symbol, values)), sympy.sympify([f"({first}) * ({second})", f"{second} - y"]))
    random = np.random.default_rng(0)
    for _ in range(60):
        x, y, c = np.array(list(values.values())) + random.uniform(-0.5, 0.5, 3) * width
        u, weights = random.uniform(-0.7, 0.7, (2, 1, 2))
        dx, dy = basis @ u[0]
        true = weights[0] @ np.linalg.solve(basis, np.subtract(rates(x + dx, y + dy, c), rates(x, y, c)))
        corners = [plan.space.at(corner, u)[0] @ weights[0] for corner in enclosure.rates.corners]
        assert true <= max(corners) + plan.space.at(enclosure.rates.radius, abs(u))[0] @ abs(weights[0]) + 1e-12


def test_the_checker_imports_nothing_of_the_search():
    code = "import sys, dae2sco.proof.polynomial; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not [name for name in loaded if name.startswith(("dae2sco.dynamics", "dae2sco.cert", "clarabel"))]
