"""Constants are exact from the text to the model's data, and are rounded once for the search."""

import json
import pickle
from fractions import Fraction

import mpmath
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import solved

from dae2sco import InputError, UncertifiedError
from dae2sco.backends.data import model_data
from dae2sco.dynamics.system import System
from dae2sco.language import load, parse, reload
from dae2sco.language.expressions import Ref
from dae2sco.language.scalars import scalars
from dae2sco.language.trees import decode, encode
from dae2sco.proof.algebra import Algebra

THIRD = sympy.Rational(1, 3)
CANCELLED_DAMPING = """
const bearing = 0.1; const air = 0.2; const flutter = 0.3
const net = bearing + air - flutter
decision size in [0, 1]
state x; state v
input push = 0
der(x) = v
der(v) = push - sin(x) - net * v
maximize size
disturbance pulse { during 1: push = size }
"""


def exact_rows(model, name="c"):
    size = len(model.declarations[name].domain)
    return scalars(model, Ref(name, range(size)), size)


def written(model, name="c"):
    quantities = json.loads(json.dumps(model_data(System(model, ()))))["quantities"]
    return next(item for item in quantities if item["name"] == name)


@pytest.mark.parametrize("method", ["auto", "energy", "local"])
def test_a_damping_that_cancels_is_not_certified_to_converge(method):
    try:
        solution = solved(CANCELLED_DAMPING, method=method)
    except UncertifiedError:
        return
    assert solution.status != "certified" or solution.claim == "bounded" or solution.objective <= 0


@pytest.mark.parametrize(
    "zero", ["sin(1.1)^2 + cos(1.1)^2 - 1", "sqrt(2) * sqrt(0.1) - sqrt(0.2)", "log(21) - log(3) - log(7)"]
)
def test_nor_is_one_that_cancels_among_irrational_constants(zero):
    text = f"const net = {zero}; state x; state v; der(x) = v; der(v) = -sin(x) - net * v"
    solution = solved(text, method="energy")
    assert solution.claim != "converges"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("const a = 0.1; const b = 0.2; const c = a + b - 0.3", 0),
        ("const a = 3; const c = 1 / a", ["div", 1, 3]),
        ("const a = 0.1; const c = a^-2 + a^3", 100.001),
        ("const a = 0.09; const c = sqrt(a)", 0.3),
        ("const a[1..10] = 0.1; const c = sum(a[i] for i in 1..10)", 1),
        ("const c[i in 1..3] = i / 3", ["table", [["div", 1, 3], ["div", 2, 3], 1]]),
        ("const c[1..2] = [1/3, 0.1 + 0.2]", ["table", [["div", 1, 3], 0.3]]),
        ("const a = 0.1; const c = 1 if a + 0.2 - 0.3 > 0 else 2", 2),
        ("const a = 1e-30; const c = 1 if 1 + a > 1 and 1 + a != 1 and (1 + a, 1) != (1, 1) else 2", 1),
        ("const a = 0.1; const b[1..3] = [5, 6, 7]; const c = b[(a + 0.2) * 10]", 7),
        ("const a = 8; const c = sum(1 for i in 1..log(a) / log(a) * 3)", 3),
        ("const a = 1; const c = interp(a, [0, 3], [0, 1])", ["div", 1, 3]),
        ("const a[i in 1..3] = 1 / (i + 2); const c = max(a[i] for i in 1..3)", ["div", 1, 3]),
        ("const a = 2^53; const c = (a + 1) - 2^53", 1),
        ("const a = 3; const c = sqrt(a)", ["sqrt", ["ref", "a", None]]),
        ("const c = pi", ["pi"]),
        ("const c = 24^0.777", ["pow", 24, 0.777]),
        ("const c = 1.0001^10000", ["pow", 1.0001, 10000]),
        ("const a = sqrt(2); const b = sqrt(2); const c = 1 if a == b and a <= a and a < 1.5 else 2", 1),
    ],
)
def test_the_data_holds_the_exact_value(text, value):
    assert written(parse(text))["value"] == value


@settings(max_examples=30, deadline=None)
@given(st.lists(st.floats(1e-3, 1e3), min_size=3, max_size=3))
def test_a_double_is_the_exact_value_rounded_once(numbers):
    text = "const a[1..3]; const c = (a[1] + a[2]) / a[3] - a[1] * a[2]; const root = sqrt(a[1] / a[2])"
    model, (a, b, c) = parse(text, data={"a": numbers}), (Fraction(repr(number)) for number in numbers)
    assert exact_rows(model) == [(a + b) / c - a * b]
    assert model.declarations["c"].values[0] == float((a + b) / c - a * b)
    with mpmath.workprec(200):
        assert model.declarations["root"].values[0] == float(mpmath.sqrt(mpmath.mpmathify(a / b)))


def test_many_rows_that_repeat_keep_their_own_values():
    model = parse("const c[i in 1..20, j in 1..20] = (i - j) / 3 + 0.1 * j")
    assert exact_rows(model) == [THIRD * (i - j) + sympy.Rational(j, 10) for i in range(1, 21) for j in range(1, 21)]


def test_overrides_are_exact_and_are_read_back_so(tmp_path):
    (tmp_path / "m.dae").write_text("const c[i in 1..4] = sqrt(i); const d[1..2] = 0; uncertain u in [0, 1/3]")
    model = load(tmp_path / "m.dae", overrides={"c[1]": "pi/2", "c[3]": "1/3", "d": "[0.1 + 0.2, 2/3]"})
    for each in (model, reload(model.sources), pickle.loads(pickle.dumps(model))):
        assert exact_rows(each) == [sympy.pi / 2, sympy.sqrt(2), THIRD, 2]
        assert exact_rows(each, "d") == [sympy.Rational("0.3"), 2 * THIRD]
    assert json.loads(json.dumps(model.sources.data)) == {"c": {"1": "=pi/2", "3": "=1/3"}, "d": [0.3, "=2/3"]}
    assert written(model, "u")["upper"] == ["div", 1, 3]


def test_a_param_is_the_nearest_double():
    assert written(parse("param c = 1/3"))["value"] == 1 / 3


@pytest.mark.parametrize(("y", "x"), [(1, 2), (2, -1), (-1, -2), (-2, 1), (0, -1), (0, 1), (1, 0), (0, 0)])
def test_the_angle_of_a_constant_point(y, x):
    model = parse(f"const y = {y}; const x = {x}; const c = atan2(y, x)")
    with mpmath.workprec(200):
        assert model.declarations["c"].values[0] == float(mpmath.atan2(y, x))
        assert abs(exact_rows(model)[0].evalf(50) - mpmath.atan2(y, x)) < 1e-40


@pytest.mark.parametrize(
    "condition", ["sin(a)^2 + cos(a)^2 == 1", "pi > 3.141592653589793", "exp(a) <= exp(a + 1e-30)"]
)
def test_irrational_constants_that_are_too_close_are_not_compared(condition):
    with pytest.raises(InputError, match="too close to compare"):
        parse(f"const a = 1; const c = 1 if {condition} else 2")


def test_an_index_that_only_rounds_to_a_member_is_none():
    with pytest.raises(InputError, match="there is no b"):
        parse("const a = 1e-30; const b[1..2] = 0; const c = b[1 + a]")


def test_a_fraction_past_the_limit_keeps_its_expression():
    model = parse("const a0 = 0.3\n" + "".join(f"const a{k + 1} = 3.5 * a{k} * (1 - a{k})\n" for k in range(60)))
    assert "ref" not in str(written(model, "a5")["value"]) and "a59" in str(written(model, "a60")["value"])
    with mpmath.workprec(400):
        value = mpmath.mpf("0.3")
        for _ in range(60):
            value = mpmath.mpf("3.5") * value * (1 - value)
    assert model.declarations["a60"].values[0] == float(value)
    assert exact_rows(model, "a60") == [Ref("a60")]


def test_the_checker_reads_the_exact_values():
    algebra = Algebra(parse("const a = 3; const b = 1 / (a * pi)"))
    assert algebra.rows(3 * sympy.pi * Ref("b"), 1) == [1]


@pytest.mark.parametrize("value", ["i / 3", "24^0.7771234567891 * i"])
def test_a_certificate_stores_a_constant_exactly(value):
    expr = parse(f"const c[i in 1..2] = {value}").declarations["c"].definition
    assert decode(json.loads(json.dumps(encode(expr)))) == expr
