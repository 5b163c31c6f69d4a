"""The printed model rebuilds exactly the data that it was printed from, and that data gives the right numbers."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, example, functions, grid

from dae2sco import language
from dae2sco.backends.calls import Statements
from dae2sco.backends.data import model_data
from dae2sco.compiler import analyse
from dae2sco.grids.study import Choices, prepare
from dae2sco.grids.writing import write
from dae2sco.runtime.model import recorder
from dae2sco.runtime.model.builder import Builder
from dae2sco.runtime.model.numeric import Numeric

GRID_FILES = EXAMPLES.parent / "tests" / "grids" / "files"
SELF_CONTAINED = [path for path in sorted(EXAMPLES.glob("*.dae")) if path.stem != "grid"]
AWKWARD = """
set S = 1..14
set Nothing = {}
const exact[S] = 2
param fabs = 1 in [0, 1e300]   "it's \\d"
decision change in [-1/3, 2 * pi]
state total[S]
state none[Nothing]
state lambda
input table[S] = 0
der(total[i]) = table[i] + i / 3 - abs(total[i])^(2/3) * exact[i] - total[1] / (1 + 1 / fabs) for i in S
der(lambda) = change * 2^lambda - sqrt(lambda^2 + change^2 + fabs^2) - 1e-30 * lambda * lambda / lambda
always low: -exp(1) <= lambda - steady(lambda) + exp(-t)
finally total[2] <= 7
disturbance kick[i in S] {
  jump: total[i] = total[i] + i
  during i / 7: table[i] = sin(t)
  after: table[1] = 0.1
}
"""


def data_of(model):
    return model_data(analyse(model))


def assert_rebuilt(data):
    statements = Statements(data)
    printer = statements.printer
    lines = [f"    {word} = function({name!r})" for name, word in printer.functions.items()]
    lines += [line for calls in statements.sections.values() for call in calls for line in call.lines()]
    scope = {word: getattr(recorder, word) for word in printer.words} | {"DATA": json.loads(json.dumps(printer.lists))}
    exec("\n".join(["def define(model):", *lines]), scope)
    rebuilt = recorder.recorded(scope["define"], data["sets"], statements.structure)
    assert json.dumps(rebuilt, sort_keys=True) == json.dumps(data, sort_keys=True)


@pytest.mark.parametrize("path", SELF_CONTAINED, ids=lambda path: path.stem)
def test_each_example_is_rebuilt(path):
    assert_rebuilt(data_of(language.load(path)))


def test_the_grid_example_is_rebuilt():
    assert_rebuilt(data_of(language.parse(example("grid"), data=grid("case39", 0.1, 2))))


def test_an_imported_grid_is_rebuilt(tmp_path):
    write(prepare(GRID_FILES / "nine.raw", Choices(GRID_FILES / "nine.dyr")), tmp_path / "grid.dae")
    assert_rebuilt(data_of(language.load(tmp_path / "grid.dae")))


def test_awkward_names_and_every_kind_of_statement_are_rebuilt():
    assert_rebuilt(data_of(language.parse(AWKWARD)))


@pytest.fixture(scope="module")
def three_rows():
    return data_of(language.parse("set S = 1..3\nparam p = 1\nparam q[S] = 1\nlet e[i in S] = p * q[i]"))


NUMBERS = st.sampled_from([0, 2, -3, 0.1, -0.0, -2.5, 1e-30, 10**30, math.inf, -math.inf])
LEAVES = NUMBERS | st.sampled_from(
    [
        ["pi"],
        ["time"],
        ["ref", "p", [0, 0, 0]],
        ["ref", "q", None],
        ["ref", "q", [1, 1, 1]],
        ["ref", "q", [2, 0, 0]],
        ["table", [0.5, ["div", -1, 3], -2]],
        ["sum", ["ref", "q", [2, 2]], [0, 2], 3],
    ]
)


def _operations(trees):
    binary = st.tuples(st.sampled_from(["add", "sub", "mul", "div", "pow", "fmax"]), trees, trees)
    return (binary | st.tuples(st.sampled_from(["neg", "erf"]), trees)).map(list)


@given(tree=st.recursive(LEAVES, _operations, max_leaves=12))
def test_any_tree_is_rebuilt(three_rows, tree):
    *params, let = three_rows["quantities"]
    assert_rebuilt(three_rows | {"quantities": [*params, let | {"value": tree}]})


def test_exact_constants_and_any_function_of_casadi_are_evaluated(three_rows):
    p, q, let = three_rows["quantities"]
    const = q | {"name": "c", "kind": "const", "value": ["mul", ["pi"], ["table", [1, ["div", 1, 3], 0.5]]]}
    tree = ["add", ["ref", "c", None], ["erf", ["ref", "p", [0, 0, 0]]]]
    model = Builder(three_rows | {"quantities": [p, const, let | {"value": tree}]})
    (values,) = Numeric.of([model.column("param")], [model.column("let")])(0.3)
    assert values == pytest.approx(np.pi / np.array([1, 3, 2]) + math.erf(0.3))


@pytest.mark.parametrize(
    ("lets", "rate", "outside"),
    [
        ("let r = sqrt(x)", "r * r", -1),
        ("let r = log(x)", "exp(r)", -1),
        ("let r = x^0.25", "r^4", -1),
        ("let r = 1 / x", "1 / r", 0),
    ],
)
def test_casadi_does_not_cancel_a_term_that_is_not_defined_everywhere(lets, rate, outside):
    plant = functions(f"state x guess 1\n{lets}\nder(x) = 1 - {rate}", method="none").plant
    rates = Numeric.of([plant.state], [plant.rates])
    assert rates(2.0)[0] == pytest.approx(-1) and np.isnan(rates(outside)[0])


@pytest.mark.parametrize("root", ["sqrt(r)", "sqrt(x^2 + y^2)"])
def test_a_root_that_may_reach_zero_has_a_slope_there(root):
    plant = functions(f"state x\nstate y\nlet r = max(x, 0)\nder(x) = -x * {root}\nder(y) = -y", method="none").plant
    assert np.isfinite(Numeric.of([plant.state], [plant.jacobian])(0.0)[0]).all()
