"""The checker's rules for functions are right, and a function without one is refused by name."""

import math
from dataclasses import replace

import pytest
import sympy

from dae2sco import language, proof
from dae2sco.certificates import method_named
from dae2sco.compiler import analyse
from dae2sco.dynamics.system import shift_records
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.language import expressions
from dae2sco.options import Options
from dae2sco.proof.algebra import Algebra
from dae2sco.proof.boxes import enclose
from dae2sco.proof.domains import open_edges, partial_forms
from dae2sco.proof.functions import RULES, S

PAIR = "state a\nstate b\nder(a) = tanh(b - a)\nder(b) = tanh(a - b)\ncertificate { lyapunov = (a - b)^2 }"


@pytest.mark.parametrize("name", RULES)
def test_a_rule_agrees_with_sympy(name):
    rule, function = RULES[name], expressions.FUNCTIONS[name](S)
    for x in (0.1, 0.5, 0.9):
        value = float(function.subs(S, x))
        assert float(rule.antiderivative.diff(S).subs(S, x)) == pytest.approx(value)
        assert rule.series is None or float(rule.series.subs(S, x)) == pytest.approx(value)
        low, high = enclose(function, {S: (0.1, 0.9)})
        assert float(low) - 1e-15 <= value <= float(high) + 1e-15
    assert (enclose(function, {S: (-math.inf, math.inf)}) is None) == (rule.edge is not None)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("log", (0, 1)),
        ("log", (-2, -1)),
        ("tan", (1, 2)),
        ("tan", (0, 7)),
        ("asin", (0, 1.01)),
        ("acos", (-math.inf, 0)),
    ],
)
def test_nothing_is_known_past_the_edge_of_a_domain(name, ends):
    assert enclose(expressions.FUNCTIONS[name](S), {S: ends}) is None


def test_a_new_function_serves_local_and_the_other_methods_name_it(monkeypatch):
    model = language.parse(PAIR)
    for table in (expressions.FUNCTIONS, expressions.CALLS):
        monkeypatch.setitem(table, "erf", sympy.erf)
    monkeypatch.setattr(language.arithmetic, "_ALLOWED", (*language.arithmetic._ALLOWED, sympy.erf))
    equations = tuple(replace(item, rhs=item.rhs.replace(sympy.tanh, sympy.erf)) for item in model.equations)
    system = analyse(replace(model, equations=equations))
    assert len(system.shifts) == 1
    assert proof.check(system.model, {"format": 1, "pieces": [{"kind": "local"}]}, shift_records(system))
    for name in ("energy", "lure", "popov", "sos", "level", "ball", "given"):
        with pytest.raises(UncertifiedError, match=r"cannot bound erf\(a - b\)"):
            method_named(name).applies(system, Options())
    algebra = Algebra(system.model)
    with pytest.raises(ProofError, match="where erf is defined"):
        open_edges(algebra, partial_forms(algebra), [], [])
    assert algebra.is_antiderivative(sympy.erf(S), 2 * sympy.exp(-(S**2)) / sympy.sqrt(sympy.pi), S)
