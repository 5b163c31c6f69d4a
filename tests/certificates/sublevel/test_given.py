"""The method `given`: right functions against SciPy and closed forms, wrong ones, and corrupted certificates."""

import re
from functools import cache

import numpy as np
import pytest
from flint import arb, fmpq
from hypothesis import given, settings
from hypothesis import strategies as st
from support import compiled, example, flow, pendulum_error, solved

from dae2sco import language, proof
from dae2sco.compiler import analyse, certify
from dae2sco.errors import InputError, ProofError, UncertifiedError
from dae2sco.options import Options
from dae2sco.proof.algebra import Algebra
from dae2sco.proof.cells import Centred, spanning

GIVEN = {"method": "given", "horizon": 0}
ENERGY = "x2^2/2 + 10*(cos(steady(x1)) - cos(x1)) - torque*(x1 - steady(x1))"
SWING = "H*w0*omega^2 + Pmax*(cos(steady(delta)) - cos(delta)) - Pm*(delta - steady(delta))"
ELLIPSE = "1.5*x^2 - x*y + y^2"
KICKED = "decision kick in [0, 3] guess 0.01\nstate x\nmaximize kick\ndisturbance throw {\n jump: x = x + kick\n}\n"


def offered(model, function, *lines):
    text = model if "\n" in model else example(model)
    return text + "\n".join(["certificate {", f"lyapunov = {function}", *lines, "}\n"])


@cache
def problem(name, function):
    return certify(analyse(language.parse(offered(name, function))), Options.of(GIVEN))


@pytest.mark.parametrize(
    ("lines", "low", "high"),
    [((), 0.98, 1), (("region: 1 <= x <= 3",), 0.98, 1), (("region: x >= 1.5",), 0.49, 0.5)],
)
def test_cubic(lines, low, high):
    solution = solved(offered("cubic", "(x - 2)^2", *lines), **GIVEN)
    assert (solution.status, solution.claim) == ("certified", "converges")
    assert low < solution.objective < high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "horizon", "least"),
    [(ENERGY, 0, 1.4), (ENERGY, 2, 9), ("8*(x1 - steady(x1))^2 + (x1 - steady(x1))*x2 + x2^2", 0, 4.8)],
)
def test_pendulum(function, horizon, least):
    solution = solved(offered("pendulum", function), method="given", horizon=horizon)
    assert (solution.status, solution.claim) == ("certified", "converges")
    assert solution.objective > least
    assert pendulum_error(solution.objective) < 1e-6


@pytest.mark.parametrize("function", [SWING, SWING.replace("Pmax", "1.10239")])
def test_an_undamped_machine_is_only_bounded(function):
    solution = solved(offered("smib", function), **GIVEN)
    before, after = np.arcsin(0.9 / 1.35101), np.arcsin(0.9 / 1.10239)

    def energy(delta, omega):
        return 3.5 * 120 * np.pi * omega**2 + 1.10239 * (np.cos(after) - np.cos(delta)) - 0.9 * (delta - after)

    omega = 0.9 / 7 * solution.objective
    cleared = energy(before + 60 * np.pi * omega * solution.objective, omega)
    assert (solution.status, solution.claim) == ("certified", "bounded")
    assert 0.97 < cleared / energy(np.pi / 2, 0) < 1


@pytest.mark.parametrize(("horizon", "least"), [(0, 1.2), ("auto", 1.99)])
def test_van_der_pol(horizon, least):
    kick = solved(offered("van_der_pol", ELLIPSE), method="given", horizon=horizon).objective
    assert kick > least
    assert abs(flow(lambda t, x: [-x[1], x[0] - (1 - x[0] ** 2) * x[1]], [kick, 0], 60).y[:, -1]).max() < 1e-6


def test_microgrid():
    function = "5*(i - steady(i))^2 + 0.3*(i - steady(i))*(v - steady(v)) + (v - steady(v))^2"
    values = solved(offered("dc_microgrid", function), **GIVEN).values

    def rates(supply):
        return lambda t, x: [(supply - 0.5 * x[0] - x[1]) / 5e-3, (x[0] - values["power"] / x[1]) / 1e-3]

    rest = np.array([values["i"], values["v"]])
    assert values["power"] > 1500
    assert flow(rates(380), flow(rates(228), rest, 0.004).y[:, -1], 1).y[:, -1] == pytest.approx(rest)


@pytest.mark.parametrize(("always", "lines"), [("always high: x + y <= 1\n", ()), ("", ("region: x + y <= 1",))])
def test_a_slanted_limit_is_touched_and_not_crossed(always, lines):
    kick = solved(offered("van_der_pol", ELLIPSE, *lines) + always, **GIVEN).objective
    reach = np.sqrt(1.5 * kick**2 * np.linalg.inv([[1.5, -0.5], [-0.5, 1]]).sum())
    assert 0.97 < reach <= 1


def test_a_state_that_never_settles_is_not_said_to_converge():
    text = KICKED + "state y\nstate z\nder(x) = -x\nder(y) = z\nder(z) = -y\n"
    assert solved(offered(text, "x^2 + y^2 + z^2"), **GIVEN).claim == "bounded"


def test_a_ridge_between_the_samples_is_not_crossed():
    text = KICKED + "der(x) = -x + 3 * x * exp(-1000000 * (x - 0.4)^2)\n"
    assert 0.01 < solved(offered(text.replace("[0, 3]", "[0, 0.5]"), "x^2"), **GIVEN).objective < 0.399


def test_params():
    text = offered(
        KICKED + "der(x) = -(x - c) + a * (x - c)^3\nparam c = 0.25 in [0, 0.5]\nparam a = 1 RANGE\n", "(x-c)^2"
    )
    with pytest.raises(InputError, match="'a', which has no range"):
        compiled(text.replace("RANGE", ""), **GIVEN)
    assert 0.45 < compiled(text.replace("RANGE", "in [1, 4]"), **GIVEN).solve(a=4, c=0.1).objective < 0.5


@pytest.mark.parametrize(
    ("name", "function", "lines", "cause"),
    [
        ("cubic", "x^2", (), "not zero at rest: V = 4 at x = 2"),
        ("cubic", "(x - 2)^2 + (x - 2)", (), r"negative: V = -0.09 at x = 1\.9"),
        ("van_der_pol", "x^2 - y^2", (), "negative: V = -.* at x = .*, y = "),
        ("van_der_pol", "x^2", (), "not positive: V = .* at x = "),
        ("cubic", "(x - 2)^4", (), "not strictly convex at rest, x = 2"),
        ("cubic", "(x - 2)^2", ("region: 0.5 <= x <= 3.5",), "increasing: V' = .* at x = .*in the region"),
        ("cubic", "(x - 2)^2", ("region: x <= 3.5",), "increasing: V' = .* at x = 3.*in the region"),
        ("pendulum", ENERGY, ("region: -2.5 <= x1 <= 2.5",), "not convex: .* at x1 = .*, x2 = "),
    ],
)
def test_a_wrong_function_is_refused_with_a_point(name, function, lines, cause):
    with pytest.raises(UncertifiedError, match=cause) as caught:
        compiled(offered(name, function, *lines), **GIVEN)
    assert caught.value.location.text.startswith("lyapunov")


def test_the_point_shown_is_a_real_fault():
    with pytest.raises(UncertifiedError, match="increasing") as caught:
        compiled(offered("van_der_pol", "5*x^2 + y^2"), **GIVEN)
    shown, x, y = map(float, re.search(r"V' = (\S+) at x = (\S+), y = (\S+)", caught.value.cause).groups())
    assert 0 < shown == pytest.approx(-10 * x * y + 2 * y * (x - (1 - x**2) * y), rel=1e-3)


def test_what_is_refused_beforehand():
    with pytest.raises(InputError, match="needs a Lyapunov function"):
        compiled(example("cubic"), **GIVEN)
    large = "set S = 1..6\nstate x[S]\nder(x[i]) = -x[i] for i in S\n"
    with pytest.raises(UncertifiedError, match="6 states are too many"):
        compiled(offered(large, "sum(x[i]^2 for i in S)"), **GIVEN)


def scaled(piece, level, bounds):
    return {"level": level * piece["level"], "bounds": (bounds * np.array(piece["bounds"])).tolist()}


@pytest.mark.parametrize(
    ("name", "function", "change", "cause"),
    [
        ("pendulum", ENERGY, lambda p: scaled(p, 1.05, 1), "boundary"),
        ("pendulum", ENERGY, lambda p: scaled(p, 1, 1.05), "convex"),
        ("van_der_pol", ELLIPSE, lambda p: scaled(p, 1.05, 2), "V' ≤ 0"),
        ("van_der_pol", ELLIPSE, lambda p: {"facets": [{"row": [1, 1], "distance": 0.5}]}, "boundary"),
        ("van_der_pol", ELLIPSE, lambda p: {"V": ["mul", ["num", "1/2"], p["V"]]}, "not the model's"),
        ("van_der_pol", ELLIPSE, lambda p: {"trend": ["num", "2"]}, "fixed"),
        ("pendulum", ENERGY, lambda p: {"envelope": []}, "does not bound"),
        ("pendulum", ENERGY, lambda p: {"inputs": [p["inputs"][0] | {"value": ["num", "1"]}]}, "zero at the equi"),
        ("smib", SWING, lambda p: {"claim": "converges"}, "convergence"),
        ("cubic", "(x - 2)^2", lambda p: {"centre": None}, "zero at the equilibrium"),
        ("cubic", "(x - 2)^2", lambda p: {"centre": [p["centre"][0] | {"value": ["num", "5/2"]}]}, "not an equi"),
    ],
)
def test_corrupted_certificates_are_rejected(name, function, change, cause):
    found = problem(name, function)
    certificate = found.record["certificate"]
    piece = certificate["pieces"][0]
    with pytest.raises(ProofError, match=cause):
        proof.check(found.system.model, certificate | {"pieces": [piece | change(piece)]}, [])


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(-90, 90), st.integers(-90, 90), st.integers(-20, 20), st.integers(-20, 20))
def test_a_cell_encloses_its_points(e, q, de, dq):
    algebra = Algebra(language.parse(example("cubic")))
    variables = [("var", "e"), ("ref", "kick", 0)]
    a, b = (algebra.atom(*variable) for variable in variables)
    form = (b * b - 3 * b) * algebra.power(a + b + 4, -3) + algebra.call("sin", a * b) * algebra.power(a, 3)
    cell = [spanning((fmpq(centre - 20, 100), fmpq(centre + 20, 100))) for centre in (e, q)]
    x, y = (e + de) / 100, (q + dq) / 100
    (ball,) = Centred(algebra, [form], variables, 1)(cell)
    assert ball.is_finite()
    assert ball.overlaps(arb((y * y - 3 * y) / (x + y + 4) ** 3 + np.sin(x * y) * x**3, 1e-14))
