"""The explicit form and the Lur'e form that are read off a model's equations."""

from pathlib import Path

import numpy as np
import pytest
import sympy

from dae2sco.certificates.sector.lure_system import LureSystem
from dae2sco.dynamics.explicit import explicit
from dae2sco.dynamics.lure_form import ARGUMENT, lure_form
from dae2sco.dynamics.symmetry import find_shifts
from dae2sco.dynamics.system import System
from dae2sco.errors import InputError, UncertifiedError
from dae2sco.language import load
from dae2sco.language.expressions import Ref

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def system(tmp_path):
    def read(text):
        (tmp_path / "model.dae").write_text(text)
        model = load(tmp_path / "model.dae")
        return System(model, find_shifts(model))

    return read


def test_an_algebraic_variable_is_eliminated_with_its_pivot(system):
    form = explicit(system((EXAMPLES / "dc_microgrid.dae").read_text()))
    i, v, power = Ref("i"), Ref("v"), Ref("power")
    assert not form.algebraic and form.solved == {Ref("drawn"): power / v}
    assert sympy.expand(form.rates[1] - 1000 * (i - power / v)) == 0
    assert [step.pivot for step in form.eliminations if step.position == 2] == [v]


def test_a_full_mass_matrix_is_solved(system):
    form = explicit(system("state x\nstate y\n2*der(x) + der(y) = -x\nder(x) + 3*der(y) = -y"))
    jacobian = np.array(sympy.Matrix(form.rates).jacobian(form.states), dtype=float)
    assert jacobian == pytest.approx(-np.linalg.inv([[2, 1], [1, 3]]))


def test_an_implicit_variable_stays_and_is_not_lure(system):
    form = explicit(system("state x\nalgebraic z\nder(x) = -z\nz + z^3 = x"))
    assert form.algebraic == (Ref("z"),) and len(form.constraints) == 1
    with pytest.raises(UncertifiedError, match="algebraic variable z"):
        lure_form(form)


def test_swing_equations_have_a_channel_a_line_and_no_hurwitz_matrix(system):
    form = lure_form(explicit(system((EXAMPLES / "three_bus.dae").read_text())))
    assert (len(form.matrix), len(form.channels)) == (5, 3)
    assert np.linalg.eigvals(np.array(form.matrix, dtype=float)).real.max() == pytest.approx(0)


def test_terms_on_one_argument_merge(system):
    text = "state x\nstate w\nder(x) = -x\nder(w) = -w + 2*sin(x - w) + 4*tanh(3*w - 3*x + 1)"
    form = lure_form(explicit(system(text)))
    (channel,) = form.channels
    assert form.arguments == ((1, -1),) and channel.column[0] == 0
    value = channel.column[1] * channel.curve.function.subs(ARGUMENT, 0.3)
    assert float(value) == pytest.approx(2 * np.sin(0.3) + 4 * np.tanh(0.1))


def test_a_product_is_multiplied_out_where_that_separates_it(system):
    form = lure_form(explicit(system("state x\nstate w\nder(x) = w\nder(w) = (x*w - 1)/x - 2*w")))
    assert form.matrix == ((0, 1), (0, -1)) and len(form.channels) == 1


def test_the_smallest_term_in_the_way_is_shown_with_its_line(system):
    with pytest.raises(UncertifiedError, match=r"system: w\*x is not") as caught:
        lure_form(explicit(system("state x\nstate w\nder(x) = w\nder(w) = -x + 3*tanh(1 + sin(2*x*w))")))
    assert caught.value.location.line == 4


def test_a_large_system_is_refused_with_its_size(system):
    with pytest.raises(UncertifiedError, match="500 states") as caught:
        explicit(system("set S = 1..500\nstate x[S]\nder(x[i]) = -x[i] for i in S"))
    assert "energy" in caught.value.hint


@pytest.mark.parametrize("line", ["der(x) = -k * x + u", "der(x) = -g * sin(x)"])
def test_a_param_in_the_proof_needs_a_range(system, line):
    with pytest.raises(InputError, match="param 'k', which has no range") as caught:
        LureSystem(system(f"state x\nparam k = 2\ninput u = 0\ninput g = k\n{line}"))
    assert caught.value.location.line == 2


@pytest.mark.parametrize("region", ["x^2 <= 1", "sin(x) >= -1/2"])
def test_a_region_must_be_a_polytope(system, region):
    with pytest.raises(InputError, match="not a facet") as caught:
        LureSystem(system(f"state x\nder(x) = -sin(x)\ncertificate {{\n  region: {region}\n}}"))
    assert caught.value.location.line == 4


def test_a_long_table_is_refused_before_it_is_written_out(system):
    text = "set K = 1..200\nconst xs[k in K] = k\nconst ys[k in K] = k^2\nstate x\nder(x) = 5 - interp(x, xs, ys)"
    with pytest.raises(UncertifiedError, match="too long for a semidefinite program"):
        explicit(system(text))
    assert len(lure_form(explicit(system(text.replace("200", "20")))).channels) == 1
