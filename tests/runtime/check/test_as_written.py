"""The proof is of the model as it is written, and not of what simplification makes of it."""

import numpy as np
import pytest
from support import compiled, solved

from dae2sco import language
from dae2sco.compiler import analyse
from dae2sco.dynamics.system import shift_records
from dae2sco.errors import ProofError
from dae2sco.margin.stored_answer import checked_again
from dae2sco.proof import shifts

DRAINED = "decision a in [0, 5]\nstate p guess 1\n{}\nmaximize a\ndisturbance d {{ jump: p = p - a }}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "equation",
    [
        "let q = sqrt(p)\nder(p) = 1 - q^2",
        "der(p) = 1 - exp(log(p))",
        "der(p) = 1 - p * p / p",
        "der(p) = 1 - 1 / (1 / p)",
        "der(p) = 1 - p + sum(log(p) for i in 1..2) - sum(log(p) for i in 1..2)",
        "der(p) = -sin(asin(p - 1))",
        "der(p) = 1 - p\nalways sqrt(p)^2 >= -9",
        "const n = 2\nder(p) = 1 - sqrt(p)^n",
        "const n = 0.5\nder(p) = 1 - (p^n)^2",
        "const c = 0\nlet q = sqrt(p) + c\nder(p) = 1 - q^2",
        "const c = 0\nder(p) = 1 - exp(log(p) + c)",
        "der(p) = 1 - sum(sqrt(p) for i in 1..1)^2",
        "const n = 2\nder(p) = 1 - p\nalways sqrt(p)^n >= -9",
        "sqrt(p) * der(p) = sqrt(p) * (1 - p)",
        "p * der(p) = p * (1 - p)",
        "const c = 0\nder(p) = 1 - 1 / (1 / p + c)",
        "const n = -1\nlet q = sum(1 / p for i in 1..1)\nder(p) = 1 - q^n",
    ],
)
def test_a_term_that_cancels_must_still_be_defined(equation):
    solution = solved(DRAINED.format(equation))
    assert solution.path == "enclosed" and 0.99 < solution.objective <= 1


def test_a_term_that_cancels_must_be_defined_on_the_set_too():
    """SciPy has the level reach zero from a kick of 0.57965."""
    text = """
    decision kick in [0, 5]
    state h guess 1; state v
    let q = 0.5 * sqrt(h)
    der(h) = v; der(v) = 0.25 - q^2 - 0.1 * v
    maximize kick
    disturbance d { jump: v = v - kick }
    """
    assert 0.575 < solved(text).objective < 0.5797


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "energy", "popov", "sos", "local"])
def test_a_limit_that_looks_linear_keeps_its_domain_on_the_set(method):
    """The first swing reaches x = 0 from a kick of 0.539554, by the closed form."""
    text = """
    decision kick in [0, 5]
    state x guess 0.5; state v
    der(x) = v; der(v) = 0.5 - x - 0.1 * v
    maximize kick
    always sqrt(x)^2 <= 4
    disturbance d { jump: v = v - kick }
    """
    solution = solved(text, method=method)
    assert solution.status == "certified" and 0.3 < solution.objective < 0.539554


@pytest.mark.parametrize("factor", ["0", "off"])
def test_a_factor_of_zero_switches_a_term_off(factor):
    equation = f"const off = 0\nder(p) = 1 - p + {factor} * log(p)"
    assert solved(DRAINED.format(equation)).objective == pytest.approx(5)


def test_a_shift_may_not_move_a_term_that_has_cancelled():
    text = "state x; state y\nder(x) = y - {}\nder(y) = x - y"
    found, rooted = analyse(language.parse(text.format("x"))), language.parse(text.format("sqrt(x)^2"))
    assert len(found.shifts) == 1 and not analyse(rooted).shifts
    with pytest.raises(ProofError, match="not defined everywhere"):
        shifts.check(rooted, shift_records(found))


@pytest.mark.parametrize("mass", ["1 / (j + k - 1)", "(2 + sin(i[j])) / (j + k)"])
def test_a_full_mass_matrix_is_not_inverted_carelessly(mass):
    """Whatever the matrix, this is i' = u - i."""
    size = 2 if "sin" in mass else 6
    text = f"""
    set S = 1..{size}
    decision q in [0, 10]
    state i[S]
    input u = 0
    sum({mass} * (der(i[j]) + i[j] - u) for j in S) = 0 for k in S
    maximize q
    always i[2] <= 1
    disturbance pulse {{ during 1: u = q }}
    """
    solution = solved(text)
    assert solution.path == "enclosed" and 0.99 < solution.objective * (1 - np.exp(-1)) < 1


@pytest.mark.slow
def test_a_mass_matrix_that_rounding_changes_is_not_taken_as_exact():
    """As written, y' = u - y, and the limit is 1.05083. With its entries rounded to doubles it would be 1.16."""
    text = """
    decision q in [0, 10]
    state x; state y
    input u = 0
    der(x) + der(y) = -x
    der(x) + 1.000000000000001 * der(y) = 1e-15 * (u - y) - x
    maximize q
    always y <= 0.1
    disturbance pulse { during 0.1: u = q }
    """
    solution = solved(text)
    assert solution.status != "certified" or solution.objective < 1.05084


def test_a_lasting_force_on_heavy_undamped_masses_is_no_rounding():
    text = """
    const m = 1e12
    state x1; state x2; state v1; state v2
    input push = 0
    der(x1) = v1; der(x2) = v2
    m * der(v1) = push - m * (x1 - x2)
    m * der(v2) = m * (x1 - x2)
    subject to v1 = 0
    disturbance thrust { after: push = 0.5 }
    """
    assert solved(text).status != "certified"


@pytest.mark.parametrize(("constraint", "value"), [("log(w) >= 0", 1e-10), ("sqrt(w) >= 1", 1e-20)])
def test_a_steep_constraint_is_not_met_from_afar(constraint, value, tmp_path):
    module = compiled(f"decision w in [0, 2]\nstate x\nder(x) = -x\nsubject to far: {constraint}")
    (tmp_path / "at.json").write_text(f'{{"values": {{"w": {value}, "x": 0}}}}')
    with pytest.raises(ProofError, match="far is not met"):
        checked_again(module._problem, tmp_path / "at.json", {})


@pytest.mark.slow
@pytest.mark.parametrize("path", ["enclosed", "integrated"])
@pytest.mark.parametrize("length", [0, 1e-9])
def test_a_jump_reads_inputs_and_algebraic_variables_that_agree(length, path):
    """z = d at all times, so x jumps to u, and escapes from 1 on."""
    text = f"""
    param length = {length}
    decision u in [0, 10]
    state x guess 0; algebraic z; input d = 0
    z = d
    der(x) = -x + x^2
    maximize u
    disturbance p {{ during length: d = 1; jump: x = x + u * (1 + z - d) }}
    """
    assert 0.99 < solved(text, path=path).objective < 1


@pytest.mark.parametrize("kind", ["param", "const"])
@pytest.mark.parametrize(
    ("line", "status"),
    [("R * C <= 1e-9", "infeasible"), ("R * C - 1e-9 <= 0", "infeasible"), ("R * C / 3 - 1e-8 / 3 = 0", "unchecked")],
)
def test_a_constraint_with_no_variable_is_held_in_its_own_units(kind, line, status):
    text = f"{kind} R = 50; {kind} C = 200e-12\ndecision u in [0, 1]\nmaximize u\nsubject to {line}"
    assert solved(text, method="none").status == status


def test_a_constraint_is_not_met_by_a_move_that_is_huge_in_its_units():
    text = "decision u in [0, 6]; decision C in [1e-12, inf]\nmaximize u\nsubject to u + 1e12 * C <= 3"
    solution = solved(text, method="none")
    assert solution.status != "unchecked" or solution.objective < 2 + 1e-5


def test_a_slow_drift_is_reported_too():
    text = "state a\nstate x\ninput d = 0\nder(x) = d - x\nder(a) = 5e-9 * x\ndisturbance p { after: d = 1 }"
    assert "rising by up to 5e-09" in solved(text + "\nrelative a").message
    assert "a rises without end, by 5e-09" in solved(text).message


@pytest.mark.parametrize("duration", ["T - 0.5", "2 * T - 1"])
def test_a_stage_that_may_last_no_time_is_not_taken_to_last(duration):
    """Without the stage z is 1, and x jumps to a. With it, x would stay at rest."""
    text = f"""
    param T = 0.5
    decision a in [0, 1.5]
    state x; algebraic z; input u = 1
    der(x) = -x + x^2
    z = u
    maximize a
    disturbance d {{ during {duration}: u = 0; jump: x = x + a * z }}
    """
    solution = solved(text)
    assert solution.status == "certified" and 0.99 < solution.objective < 1


def test_the_rounding_of_the_time_that_a_jump_reads_is_enclosed():
    """At the jump u is 0.3, and the limit is 1. In doubles, 0.1 + 0.2 is more."""
    text = """
    decision k in [0, 5]
    state x; input u = 0
    der(x) = -x
    always x <= 1
    maximize k
    disturbance d { during 0.1: u = 0; during 0.2: u = t; jump: x = x + k * (1 - (u - 0.3) * 1e13) }
    """
    solution = solved(text)
    assert solution.status == "certified" and 0.98 < solution.objective < 1
