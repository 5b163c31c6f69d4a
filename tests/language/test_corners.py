"""Limiters, tables, conditionals, functions and the unit of time: what they compute, and what is refused."""

import numpy as np
import pytest
from support import functions, solved

from dae2sco.errors import InputError, InputWarning
from dae2sco.language import parse
from dae2sco.runtime.model.numeric import Numeric

HEAD = "set S = 1..3\nconst xs[S] = [-1, 0, 2]\nconst ys[S] = [4, 1, 3]\nstate x\nstate y\nder(y) = -y\n"
POINTS = np.vstack([np.random.default_rng(0).uniform(-3, 3, (40, 2)), [[0, 1], [1, 1], [2, -1], [-1, 0.5]]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("abs(x - y)", lambda x, y: abs(x - y)),
        ("min(x, y, 1) + 2 * max(x, -y)", lambda x, y: min(x, y, 1) + 2 * max(x, -y)),
        ("clip(x, -1, y^2)", lambda x, y: np.clip(x, -1, y**2)),
        ("max(ys[i] * x for i in S if i > 1)", lambda x, y: max(x, 3 * x)),
        ("atan2(y, x)", lambda x, y: np.arctan2(y, x)),
        ("interp(x, xs, ys)", lambda x, y: np.interp(x, [-1, 0, 2], [4, 1, 3])),
        ("interp(x, [0, 1], [y, 2 * y])", lambda x, y: np.interp(x, [0, 1], [y, 2 * y])),
        ("sum((x if i == 1 else y if i == 2 else xs[i]) * i for i in S)", lambda x, y: x + 2 * y + 6),
        ("sum(x * (ys[i - 1] if i > 1 else 0) for i in S if i != 2)", lambda x, y: x),
        ("f(x, y) + f(y, 1)\nlet f(x, b) = x * g(b)\nlet g(a) = a + y", lambda x, y: 2 * x * y + y * (1 + y)),
        ("sum(at(i, x) for i in S)\nlet at(k, a) = ys[k] * a", lambda x, y: 8 * x),
        ("x * sqrt(x^2 + y^2)", lambda x, y: x * np.hypot(x, y)),
    ],
)
def test_an_expression_has_the_value_that_numpy_gives(text, expected):
    plant = functions(f"{HEAD}der(x) = {text}").plant
    found = Numeric.of([plant.state], [plant.rates[0]]).along(POINTS)[0][:, 0]
    assert found == pytest.approx([expected(*point) for point in POINTS], abs=1e-12)


@pytest.mark.parametrize("name", ["abs", "min", "max", "clip", "atan2", "interp", "time", "else"])
def test_a_model_may_go_on_using_a_new_word_as_its_own_name(name):
    text = (
        f"decision {name} in [0, 2]\nstate x\nder(x) = {name} - x\nmaximize {name} + sum({name} for i in 1..2 if i > 1)"
    )
    assert solved(text, method="none").objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "cause", "hint"),
    [
        ("sign(x)", "since it jumps", "is another system"),
        ("1 if x > 0 else 0", "a condition cannot use the state 'x'", "min, max or clip"),
        ("delay(x, 1)", "is a delay", "are another system"),
        ("x(t - 1)", "unknown function 'x'", "are another system"),
        ("2 kW - x", "kW", "numbers have no units"),
        ("sat(x)", "unknown function", "clip(x, low, high)"),
        ("clip(x, 1)", "clip takes 3 arguments, not 2", "commas"),
        ("clip(x, 1, -1)", "lower limit above its upper", "clip(x, low, high)"),
        ("interp(x, [1, 0], [1, 2])", "do not increase", "sort the table"),
        ("interp(x, xs, [1, 2])", "3 values of x and 2 of y", "one y for each x"),
        ("interp(x, [y, 2], [1, 2])", "the x of a table cannot use", "numbers and consts"),
        ("min(x for i in S if i > 3)", "has no term", "filter"),
        ("f(x)\nlet f(a) = f(a)", "f", ""),
        ("f\nlet f(a) = a", "'f' is a function", "f(a)"),
        ("-x\nalways x * t <= 1", "the time multiplies a variable", "band"),
        ("-x\nalways abs(x - t) <= 1", "shares a function", "band"),
        ('-x\ntime ""', "a unit of time", "min"),
    ],
)
def test_what_is_outside_the_language_is_refused_with_its_line_and_the_way_round(text, cause, hint):
    with pytest.raises(InputError) as caught:
        parse(f"{HEAD}der(x) = {text}")
    assert cause in caught.value.cause and hint in caught.value.hint and caught.value.location.line >= 7


def test_the_unit_of_time_is_in_results_and_converts_nothing():
    text = "decision u in [0, 9]\nstate x\ninput d = 0\nder(x) = d - x\nmaximize u\nalways x <= 1\n"
    plain, named = (solved(f"{text}disturbance p {{ during 1: d = u }}\n{line}") for line in ("", 'time "min"'))
    assert (plain.time_unit, named.time_unit) == ("s", "min") and plain.objective == named.objective


def test_two_inductors_in_series_are_one():
    """The voltage between them is 3/4 of the step at once, and then falls."""
    text = """
    decision step in [0, 9]
    state i; algebraic v; input e = 0
    1 * der(i) = e - v - 2 * i
    3 * der(i) = v
    maximize step
    always v <= 1
    disturbance on { after: e = step }
    """
    solution = solved(text)
    assert solution.path == "enclosed" and 0.995 * 4 / 3 < solution.objective < 4 / 3


PIPES = "set Pipe = {(1, 2), (2, 3), (3, 1), (1, 3)}\nconst g[Pipe] = [1, 20, 300, 4000]\nconst at[1..1] = [2]\n"


@pytest.mark.parametrize(
    ("call", "expected"),
    [("drain(1)", 4001), ("drain(at[1])", 20), ("sum(drain(i + 1) for i in 1..2)", 320), ("outer(1)", 20)],
)
def test_an_argument_fixes_its_part_of_a_pattern(call, expected):
    lets = "let drain(k) = sum(g[k, j] for (k, j) in Pipe)\nlet outer(j) = drain(j + 1)\n"
    assert solved(f"{PIPES}{lets}algebraic r\nr = {call}", method="none").values["r"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("body", "cause"),
    [("sum(k for k in 1..3)", "already an argument"), ("sum(j for j in {j for (k, j) in Pipe})", "a set cannot use")],
)
def test_a_loop_cannot_hide_an_argument(body, cause):
    with pytest.raises(InputError, match=cause):
        parse(f"{PIPES}let f(k) = {body}\nalgebraic r\nr = f(1)")


@pytest.mark.parametrize(
    "side", ["sum(g[k, j] for (k, j) in Pipe)\nconst k = 1", "sum(j for k in 1..2 for j in {j for (k, j) in Pipe})"]
)
def test_a_name_that_seems_to_fix_a_part_of_a_pattern_and_does_not_gets_a_warning(side):
    with pytest.warns(InputWarning, match="'k' is a new index"):
        parse(f"{PIPES}algebraic r\nr = {side}")
