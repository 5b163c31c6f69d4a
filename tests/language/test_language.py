"""What models mean, against Python's own loops and expressions written out by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
import sympy

from dae2sco.dynamics.structure import check_structure
from dae2sco.errors import InputError
from dae2sco.language import load, parse
from dae2sco.language.expressions import TIME, Der, Ref, Steady
from dae2sco.language.scalars import scalars
from dae2sco.language.trees import encode

EXAMPLES = Path(__file__).parents[2] / "examples"
KEYWORDS = """data order model set method degree guess level state input lambda E I t δ let const always minimize region
jump during after certificate disturbance subject sum der steady param not_x index format"""
NETWORK = """
const n = 4
set N = 1..n
set L in N * N = {(1, 2), (2, 3), (3, 3), (4, 1), (1, 3)}
set Alias = L
set Nothing = {}
set Town = {"a", "b c"}
const w[L] = [5, 0, 7, 11, 13]
const at[Town] = [3, 1]
"""
N, W = range(1, 5), {(1, 2): 5, (2, 3): 0, (3, 3): 7, (4, 1): 11, (1, 3): 13}


def values(text, name="c"):
    return parse(text).declarations[name].values.tolist()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("sum(w[i, j] for (i, j) in L if i == k)", lambda k: sum(w for (i, j), w in W.items() if i == k)),
        ("sum(w[k, j] for (k, j) in L)", lambda k: sum(w for (i, j), w in W.items() if i == k)),
        ("sum(w[i, j] for i, j in L if i == k or k == j)", lambda k: sum(w for e, w in W.items() if k in e)),
        ("sum(w[e] for e in Alias if e != (1, 2))", lambda k: 31),
        ("sum(w[i, i] for (i, i) in L)", lambda k: 7),
        ("sum(j for (1, j) in L)", lambda k: 5),
        ("sum(w[k, j] for j in N if (k, j) in L)", lambda k: sum(w for (i, j), w in W.items() if i == k)),
        ("sum(j for j in N if (k, j) not in L)", lambda k: sum(j for j in N if (k, j) not in W)),
        (
            "sum(1 for (i, j) in L if w[i, j] > 0 and not j <= k)",
            lambda k: sum(w > 0 and e[1] > k for e, w in W.items()),
        ),
        ("sum(i * j for i in N, j in N if i < j <= k)", lambda k: sum(i * j for i in N for j in N if i < j <= k)),
        ("sum(j for i in 1..k for j in i..k)", lambda k: sum(j * j for j in range(k + 1))),
        ("sum(sum(i - j for j in N if j == i + 1) for i in N if i >= k)", lambda k: k - 4),
        ("sum(10 for s in Town if at[s] == k)", lambda k: 10 * (k in (1, 3))),
        ('w[at["a"], 3] + sum(at[s] for s in Town if s == "b c")', lambda k: 8),
        ("sum(1 for j in N if k == 1 and j > 1 and j < 4 and w[k, j] == 13)", lambda k: k == 1),
        ("sum(w[e] for e in Nothing) + sum(i for (i, j) in Nothing)", lambda k: 0),
        ("sum(i for i in N - {k2 for k2 in N if k2 > 2} + {9})", lambda k: 12),
    ],
)
def test_loops_and_filters(expression, expected):
    assert values(f"{NETWORK}const c[k in N] = {expression}") == [expected(k) for k in N]


@pytest.mark.parametrize("test", ["i == k", "i == k or j == k + 20000", "k > 0 and k + 1 == j", "(k, j) in L"])
def test_equality_filter_stays_below_the_limit_on_combinations(test):
    text = "set N = 1..10000\nset L = {(i, i + 1) for i in N}\n"
    assert set(values(f"{text}const c[k in N] = sum(j - k for (i, j) in L if {test})")) == {1}


def test_three_bus_swing_equation():
    model = load(EXAMPLES / "three_bus.dae")
    row = scalars(model, model.equations[1].rhs, 3)[1]
    point = {Ref("p", [1]): 0.3, Ref("load", [1]): 1.2} | {Ref("closed", [k]): 1 for k in range(3)}
    point |= {Ref("v", [k]): 1 + k / 10 for k in range(3)} | {Ref("delta", [k]): k * k / 10 for k in range(3)}
    expected = 0.3 - 1.2 - 1.1 * 0.739 * math.sin(0.1) - 1.1 * 1.2 * 0.845 * math.sin(-0.3)
    assert float(row.xreplace(point)) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    "name",
    KEYWORDS.split(),
)
def test_words_are_keywords_only_by_position(name):
    model = parse(
        f"algebraic {name} guess 1\nstate x\nder(x) = -{name}\n{name}: {name} - x = 0\nminimize {name}\n"
        f"algebraic y\n{name} + y = 1\nalgebraic z\n{name} = z\ncertificate {{ region: {name} <= 1 }}"
    )
    check_structure(model)
    assert model.objective.expression == model.equations[3].lhs == Ref(name)


def test_declarations():
    model = parse(
        "let y[i in S] = x[i, 1] * p\nstate x[S, T] guess 1 in [[1, 2, 3, 4], inf] 'a # b'\n"
        "set S = 1..2; set T = 0..1\nparam p = 2 in [0, 3]\ninput u[S] = [1, 2]\nconst c[S, T] = [[1, 2], [3, 4]]"
    )
    x = model.declarations["x"]
    assert list(model.declarations) == ["x", "p", "y", "u", "c"]
    assert (x.domain.keys, x.description, x.upper, x.guess) == (("1,0", "1,1", "2,0", "2,1"), "a # b", None, 1)
    assert x.lower.values.tolist() == model.declarations["c"].values.tolist() == [1, 2, 3, 4]
    assert model.declarations["y"].definition == Ref("x", [1, 3]) * Ref("p", [0, 0])
    assert model.declarations["u"].domain is model.sets["S"]


def test_constraints():
    model = parse("decision w\nsubject to 2 > w >= 0.1\nsubject to cap: -inf <= w ≤ 1\nsubject to w <= inf")
    found = [(item.label, item.sides) for item in model.constraints]
    assert found == [("line 2", (sympy.Rational(1, 10), Ref("w"), 2)), ("cap", (Ref("w"), 1))]


def test_steady_and_certificate():
    model = parse(
        "state x\ndecision w\ninput u = 2 * w\nlet y = u * x\nalways y - steady(y) <= 1\n"
        "certificate {\n  method = lure\n  order = 4, horizon = auto\n  lyapunov = (x - steady(x))^2\n"
        "  region: box: -1 <= x <= 1\n}"
    )
    assert model.always[0].sides[0] == Ref("y") - 2 * Ref("w") * Steady("x")
    assert model.settings == {"method": "lure", "order": 4, "horizon": "auto"}
    assert model.lyapunov.expression == (Ref("x") - Steady("x")) ** 2
    assert model.region[0].label == "box"


def test_disturbance_rows():
    model = parse(
        NETWORK + 'input on[L] = 1\ninput u = 0\ndisturbance cut[k in {1, 3}] "trip"\n{\n'
        "  during k / 10: on[i, j] = 0 for (i, j) in L if i == k, u = t\n  during 1:\n  after: u = 1\n}"
    )
    (family,) = model.disturbances
    lines, pulse = family.stages[0].assignments
    assert (lines.member.tolist(), lines.position.tolist(), pulse.value) == ([0, 0, 1], [0, 4, 2], TIME)
    assert scalars(model, family.stages[0].duration, 2) == [sympy.Rational(1, 10), sympy.Rational(3, 10)]
    assert (family.description, [stage.kind for stage in family.stages]) == ("trip", ["during", "during", "after"])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("tan(x + pi/2)", math.tan(0.7 + math.pi / 2)),
        ("tan(x + right)", math.tan(0.7 + math.pi / 2)),
        ("(24 * x)^0.777777777", (24 * 0.7) ** 0.777777777),
        ("x * 1.0000001^1e7", 0.7 * 1.0000001**1e7),
        ("sqrt(x^2) − exp(1)", 0.7 - math.e),
    ],
)
def test_sympy_stays_inside_the_language(expression, expected):
    model = parse(f"decision x\nlet right = pi / 2\nminimize {expression}")
    full = model.inline(model.objective.expression)
    encode(full)
    assert float(full.subs(Ref("x"), 0.7)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "expression",
    [
        "tan(pi/2)",
        "x / (x - x)",
        "log(-1)",
        "(-8)^(1/3)",
        "exp(1e9 * log(2 * x))",
        "((x + 1)^999 + 1)^999",
        "x^c^c",
        "steady(u^u^u^u)",
    ],
)
def test_what_has_no_value_is_refused(expression):
    with pytest.raises(InputError) as caught:
        parse(f"decision x\nconst c = 9; input u = 9\nminimize {expression}")
    assert caught.value.location.line == 3


def test_long_input_needs_no_deep_recursion():
    model = parse("decision x\nminimize " + " + ".join(f"x^{k}" for k in range(1, 2001)))
    assert len(model.objective.expression.args) == 2000
    chain = "".join(f"const c{k} = c{k + 1} + 1\n" for k in range(1200))
    assert values(chain + "const c1200 = 0", "c0") == [1200]
    for text in ("-" * 3000 + "1", "1" + "^1" * 3000):
        with pytest.raises(InputError, match="nested deeper"):
            parse(f"const c = {text}")


def test_sums_within_lets_are_limited():
    text = "set S = 1..9000\nstate x[S]\nlet all = sum(x[i] for i in S)\nder(x[i]) = all for i in S"
    with pytest.raises(InputError, match="more terms in its sums"):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "decision w\nminimize w^2",
        "state x\nstate y\nder(x) + x * der(y) = 1\nder(x) = y",
        "state x\nlet rate = 2 * der(x)\nrate = -x",
        "set S = 1..2\nstate x\nalgebraic z\nsum(der(x) for j in S if j < i) + z = x for i in S",
    ],
)
def test_sound_structures(text):
    model = parse(text)
    check_structure(model)
    assert sum(len(equation.domain) for equation in model.equations) == model.size("state", "algebraic")


def test_empty_sets():
    text = "set S\nset P in S * S\nconst c[P]\nstate x[S]\nder(x[i]) = c[i, j] for (i, j) in P\nstate y\nder(y) = 1"
    model = parse(text, data={"S": [], "P": [], "c": []})
    check_structure(model)
    assert [equation.lhs for equation in model.equations] == [Der("y")]
    assert np.shape(model.declarations["c"].values) == (0,)
