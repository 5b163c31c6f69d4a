"""The checker's normal form and intervals, against SymPy and mpmath."""

import math
from fractions import Fraction

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational, cos, exp, log, sin, sqrt, tan, tanh

from dae2sco.language import parse
from dae2sco.language.expressions import FUNCTIONS, Ref
from dae2sco.proof.algebra import Algebra
from dae2sco.proof.boxes import enclose, proves_at_least, proves_joined_at_least

x, y = sympy.symbols("x y")
MODEL = """
set S = 1..2
const c[S] = [0.1, 0.2]
state z[S]
let all = sum(c[i] * z[i] for i in S)
der(z[i]) = -z[i] - all for i in S
"""
quick = settings(derandomize=True, max_examples=150, deadline=None, database=None)
expressions = st.recursive(
    st.sampled_from([x, y, x - y, x + Rational(1, 3), 2 * y]),
    lambda parts: st.one_of(
        st.builds(lambda a, b: a + b, parts, parts),
        st.builds(lambda a, b: a * b, parts, parts),
        st.builds(lambda a, n: a**n, parts, st.sampled_from([-1, 2, 3, Rational(1, 2), Rational(-3, 2)])),
        st.builds(lambda f, a: f(a), st.sampled_from(list(FUNCTIONS.values())), parts),
    ),
    max_leaves=4,
).filter(lambda expr: expr.free_symbols and not expr.has(sympy.zoo, sympy.nan, sympy.I))


@pytest.fixture(scope="module")
def algebra():
    return Algebra(parse(MODEL))


def as_sympy(algebra, form):
    def atom(kind, *parts):
        inner = [part if isinstance(part, str) else as_sympy(algebra, part) for part in parts]
        rules = {"var": sympy.Symbol, "call": lambda f, a: FUNCTIONS[f](a), "power": sympy.Pow, "group": lambda a: a}
        return sympy.pi if kind == "pi" else rules[kind](*inner)

    return sympy.Add(
        *(
            Rational(str(number)) * sympy.Mul(*(atom(*algebra.atoms[k]) ** power for k, power in monomial))
            for monomial, number in form.terms.items()
        )
    )


@quick
@given(expressions)
def test_forms_derivatives_and_substitutions_keep_their_values(algebra, expr):
    point = {x: Rational(3, 7), y: Rational(2, 11)}
    (form,) = algebra.rows(expr, 1)
    (moved,) = algebra.substitute([form], {("var", "x"): algebra.rows(x + y, 1)[0]})
    pairs = [(form, expr), (algebra.derivative(form, ("var", "x")), expr.diff(x)), (moved, expr.subs(x, x + y))]
    for ours, theirs in pairs if enclose(expr, {x: (0.4, 0.7), y: (0.18, 0.19)}) else ():
        assert complex(as_sympy(algebra, ours).evalf(30, point)) == pytest.approx(complex(theirs.evalf(30, point)))


def test_parity_and_denominators(algebra):
    a, b = algebra.atom("var", "x"), algebra.atom("var", "y")
    assert algebra.call("sin", b - a) == -algebra.call("sin", a - b)
    assert algebra.call("cos", b - a) == algebra.call("cos", a - b)
    assert algebra.call("exp", b - a) != algebra.call("exp", a - b)
    assert algebra.power(a * b, -1) * a * b == 1
    assert algebra.power(2 * a + 2 * b, -1) * 2 == algebra.power(a + b, -1)
    assert algebra.vanishes(algebra.power(a + b, -1) * (a + b) - 1)
    assert not algebra.vanishes(algebra.power(a + b, -1) * (a - b) - 1)


def test_consts_are_decimals_and_lets_are_expanded(algebra):
    (form,) = algebra.rows(Ref("all"), 1)
    assert algebra.substitute([form], {("ref", "z", k): algebra.rows(sympy.S.One, 1)[0] for k in (0, 1)}) == [
        Fraction(3, 10)
    ]


@quick
@given(expressions, st.integers(-40, 40), st.integers(0, 60), st.integers(0, 10))
def test_enclosures_hold_the_values(expr, start, width, share):
    lo, hi = Fraction(start, 8), Fraction(start + width, 8)
    found = enclose(expr, {x: (lo, hi), y: (Fraction(1, 4), Fraction(1, 2))})
    if found and all(abs(float(end)) < 1e100 for end in found):
        value = float(expr.evalf(30, {x: Rational(lo + (hi - lo) * share / 10), y: Rational(1, 3)}))
        assert float(found.lo) - 1e-25 <= value <= float(found.hi) + 1e-25


@pytest.mark.parametrize("expr", [log(x), sqrt(x), 1 / x, tan(2 * x), sympy.asin(2 * x)])
def test_nothing_is_known_outside_the_domain(expr):
    assert enclose(expr, {x: (-1, 1)}) is None
    assert not proves_at_least(expr, {x: (-1, 1)}, -math.inf)


@pytest.mark.parametrize(
    ("expr", "box", "least"),
    [
        (x**2 - 2 * x, {x: (-10, 10)}, -1),
        (x * exp(x), {x: (-5, 1)}, -1 / math.e),
        (sin(x) + cos(x) + y**2 - y, {x: (0, 7), y: (0, 1)}, -math.sqrt(2) - 0.25),
        (1 - tanh(x) ** 2, {x: (-math.inf, math.inf)}, 0),
    ],
)
def test_lower_bounds_are_sharp(expr, box, least):
    assert proves_at_least(expr, box, least - 1e-6)
    assert not proves_at_least(expr, box, least + 1e-6)


def test_terms_that_cancel_are_joined_but_must_be_defined():
    slope = (x / sqrt(1 + x**2)).diff(x)
    assert not proves_at_least(slope, {x: (0, 1e6)}, 0, 50)
    assert proves_joined_at_least(slope, {x: (-math.inf, math.inf)}, 0, 50)
    assert proves_joined_at_least(slope, {x: (0, 1)}, 2**-1.5 - 1e-6, 50)
    assert not proves_joined_at_least(slope, {x: (0, 1)}, 2**-1.5 + 1e-6, 50)
    one = (x + 1) / x - 1 / x
    assert proves_joined_at_least(one, {x: (1e-9, 1)}, 1, 50)
    assert not proves_joined_at_least(one, {x: (-1, 1)}, 0, 50)
