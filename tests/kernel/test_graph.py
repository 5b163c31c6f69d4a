"""The table of operations and the graph's derivatives against mpmath, and its constants against fractions."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime import precise as referee
from runtime.precise import SEEDS, examples, precise, random_tree, symbolic

from dae2sco.kernel.chebyshev import AT_END
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.graph import ZERO, Graph
from dae2sco.kernel.operations import FUNCTIONS, OPERATIONS
from dae2sco.kernel.tape import Tape, along, enclose
from dae2sco.language import expressions

# Those that only derivatives bring in are here too.
REFERENCE = referee.OPERATIONS | {
    "step": lambda a, b: mpmath.mpf(a > b),
    "chain": lambda a, b: a * b,
    "direction": lambda a, b: a / mpmath.hypot(a, b),
}
POINTS = [(0.3, 0.8), (0.9, 0.2), (-0.6, 1.7), (2.5, -1.25), (-3.0, -0.4)]


def derivatives(tree, count):
    """A tape of the value and of each first and second derivative, with the orders of each."""
    symbols = (graph := Graph()).symbols(count)
    level = {(): symbolic(tree, graph, symbols)}
    found = dict(level)
    for _ in range(2):
        rows, columns, entries = graph.jacobian(list(level.values()), symbols)
        known = {(*list(level)[row], column): entry for row, column, entry in zip(rows, columns, entries, strict=True)}
        level = {(*path, k): known.get((*path, k), ZERO) for path in level for k in range(count)}
        found |= level
    return Tape(graph, symbols, list(found.values())), [[path.count(k) for k in range(count)] for path in found]


def test_the_table_has_the_functions_of_the_language():
    assert set(FUNCTIONS) == set(expressions.FUNCTIONS)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_and_its_first_and_second_derivatives_are_those_of_mpmath(name):
    count, compared = len(OPERATIONS[name].slopes), 0
    tape, orders = derivatives((name, *range(count)), count)
    for point in (np.array(each[:count]) for each in POINTS):
        with mpmath.workdps(40), np.errstate(all="ignore"):
            low, high = enclose(tape, point, point)
            if mpmath.im(REFERENCE[name](*map(mpmath.mpf, point))):
                assert (low[0], high[0]) == (-np.inf, np.inf)
                continue
            true = np.array([mpmath.diff(REFERENCE[name], point.tolist(), order) for order in orders])
            line = ChebModel.line((point[:, None] - 1e-3,) * 2, (point[:, None],) * 2)
            ends = np.array(along(tape, line, (np.zeros(0),) * 2).at(AT_END).span)[..., 0]
        for least, most, width in ((low, high, 1e-12), (*ends, 1e-7)):
            assert (least - 1e-30 <= true).all() and (true <= most + 1e-30).all()
            assert (most - least <= width * (1 + np.abs(true))).all()
        compared += 1
    assert compared >= 2


@examples(60)
@given(SEEDS)
def test_the_derivatives_of_a_random_expression_are_those_of_mpmath(seed):
    random = np.random.default_rng(seed)
    tree, point = random_tree(random, 3, 2), random.uniform(0.1, 1, 2)
    tape, orders = derivatives(tree, 2)
    low, high = enclose(tape, point, point)
    with mpmath.workdps(60):
        if np.abs([low, high]).max() < 1e20 and precise(tree, point) is not None:
            true = np.array([mpmath.diff(lambda *x: precise(tree, x), point.tolist(), order) for order in orders])
            assert (low - 1e-30 <= true).all() and (true <= high + 1e-30).all()


@pytest.mark.parametrize("name", [name for name, operation in OPERATIONS.items() if operation.rationals])
def test_an_operation_on_rationals_is_exact(name):
    graph, operands = Graph(), [Fraction(-1, 3), Fraction(7, 10)][: len(OPERATIONS[name].slopes)]
    assert graph.values[graph(name, *map(graph.number, operands))] == REFERENCE[name](*operands)


@given(st.fractions(), st.integers(-400, 400))
def test_a_constant_is_between_the_nearest_doubles_and_is_exact_if_it_is_one(ratio, exponent):
    graph, value = Graph(), ratio * Fraction(10) ** exponent
    low, high = graph.constants[graph.number(value)]
    assert low <= value <= high
    if abs(value) < 1e307:
        assert (low == high) == (Fraction(float(value)) == value) and np.nextafter(
            np.nextafter(low, np.inf), np.inf
        ) >= high


def test_decimals_cancel_exactly_and_a_division_by_zero_is_undefined():
    graph = Graph()
    a, b, c = (graph.number(Fraction(each)) for each in ("0.1", "0.2", "0.3"))
    assert graph("sub", graph("add", a, b), c) == ZERO
    tape = Tape(graph, [], [graph("div", a, ZERO), graph("pow", ZERO, graph.number(-2))])
    assert np.isinf(enclose(tape, np.zeros(0), np.zeros(0))).all()


def test_a_rational_that_grows_too_long_is_left_to_intervals():
    node = (graph := Graph()).number(Fraction(10**9 + 1, 10**9))
    for _ in range(30):
        node = graph("sq", node)
    (low,), (high,) = enclose(Tape(graph, [], [node]), np.zeros(0), np.zeros(0))
    with mpmath.workdps(40):
        assert node not in graph.values and low < (1 + mpmath.mpf("1e-9")) ** 2**30 < high < low + 1e-5


@pytest.mark.parametrize("tree", [("fabs", 0), ("sqrt", ("sq", 0)), ("fmax", 0, ("neg", 0)), ("hypot", 0, Fraction(0))])
def test_a_slope_at_a_corner_holds_both_sides(tree):
    low, high = enclose(derivatives(tree, 1)[0], np.zeros(1), np.zeros(1))
    assert -1.001 < low[1] <= -1 and 1 <= high[1] < 1.001
