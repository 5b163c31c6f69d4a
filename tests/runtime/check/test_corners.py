"""The proof is of the model as written, corners and all. Each limit here has a closed form."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from runtime.precise import SEEDS, examples, precise, symbolic
from support import compiled, solved

from dae2sco.errors import UncertifiedError
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.graph import Graph
from dae2sco.kernel.tape import Tape, along, enclose

CORNERS = {
    "abs": ("fabs", ("sub", 0, 1)),
    "clip": ("fmin", ("fmax", ("mul", Fraction(3), 0), ("sub", 1, Fraction(1))), Fraction(1, 2)),
    "drag": ("mul", 0, ("hypot", 0, 1)),
}
SATURATED = """
decision kick in [0, 5] guess 0.5
state x in [-0.5, 0.5]
der(x) = x - 2 * clip(x, -1, 1)
maximize kick
disturbance hit { jump: x = x + kick }
"""


@pytest.mark.parametrize("name", CORNERS)
@examples(60)
@given(SEEDS)
def test_the_bounds_of_a_slope_hold_every_difference_quotient_across_a_corner(name, seed):
    random, term = np.random.default_rng(seed), CORNERS[name]
    first, last = random.choice([0, 1, 1], (2, 2)) * random.uniform(-1, 1, (2, 2))
    symbols, rise = (graph := Graph()).symbols(2), precise(term, last) - precise(term, first)
    _, columns, entries = graph.jacobian([symbolic(term, graph, symbols)], symbols)
    moves = (graph.number(Fraction(move)) for move in (last - first)[columns])
    slope = Tape(graph, symbols, [graph.total([graph("mul", *pair) for pair in zip(entries, moves, strict=True)])])
    with np.errstate(all="ignore"):
        line = ChebModel.line((first[:, None],) * 2, (last[:, None],) * 2)
        band = along(slope, line, (np.zeros(0),) * 2).span
        box = enclose(slope, np.minimum(first, last), np.maximum(first, last))
    assert box[0][0] - 1e-14 <= rise <= box[1][0] + 1e-14 and np.isfinite(box).all()
    assert not (rise < band[0].item() - 1e-14 or rise > band[1].item() + 1e-14)


@pytest.mark.parametrize(
    ("method", "horizon", "least"), [("auto", "auto", 1.99), ("lure", 0, 1.6), ("popov", 0, 1.6), ("auto", 0, 1.6)]
)
def test_a_saturated_controller_holds_an_unstable_plant_up_to_its_limit(method, horizon, least):
    solution = solved(SATURATED, method=method, horizon=horizon)
    assert (solution.status, solution.path) == ("certified", "enclosed") and least < solution.objective < 2


@pytest.mark.parametrize("method", ["energy", "sos", "level", "ball"])
def test_a_method_that_cannot_take_a_corner_names_it(method):
    with pytest.raises(UncertifiedError, match=r"min\(max\(x, -1\), 1\) has a corner"):
        compiled(SATURATED, method=method)


def test_an_operating_point_may_be_held_at_a_limit():
    """The integrator rests on its upper limit, 1. It unwinds at 1 a second, and y = x must stay above a half."""
    text = """
    decision length in [0, 3]
    state x guess 1
    input error = 1
    der(x) = clip(error, (0 - x) / 0.001, (1 - x) / 0.001)
    maximize length
    always x >= 0.5
    disturbance dip { during length: error = -1 }
    """
    solution = solved(text)
    assert solution.path == "enclosed" and 0.497 < solution.objective < 0.5 and solution.values["x"] == pytest.approx(1)


@pytest.mark.parametrize(("slope", "status"), [(0.2, "certified"), (1.2, "uncertified")])
def test_an_equilibrium_on_a_corner_must_be_stable_on_both_sides(slope, status):
    text = f"state x\nder(x) = -x + {slope} * max(x, 0)\ndisturbance hit {{ jump: x = x - 1 }}"
    assert solved(text).status == status


TABLE = "interp(v, [0, 0.25, 0.5, 0.75, 1], [0, 0.3, 0.7, 1.3, 2.2])"


@pytest.mark.parametrize(
    "rest",
    [
        f"state v guess 0.6; der(v) = k * (q - {TABLE}); disturbance cut {{ after: q = 0.6 }}",
        f"state x guess 1; algebraic v guess 0.6; der(x) = k * (q - x); x = {TABLE}\n"
        "disturbance dip { during 5: q = 0.5 }",
    ],
    ids=["an equilibrium", "an algebraic variable"],
)
def test_a_root_is_followed_past_an_inner_point_of_a_table(rest):
    solution = solved(f"decision k in [0.5, 1]; input q = 1; minimize k\n{rest}")
    assert solution.path == "enclosed" and solution.values["v"] == pytest.approx(0.625)
    assert solution.objective == pytest.approx(0.5)


def test_an_optimum_may_lie_on_a_corner():
    text = """
    decision u in [0, 3] guess 0.5; decision k in [0.1, 2]
    state x guess 0.5; state y; input w = 0
    der(x) = min(u, 2.5 - 0.7 * u) - x + w
    der(y) = k * (x - y)
    maximize y - 0.1 * abs(k - 1)
    disturbance d { during 1: w = 1 }
    """
    solution = solved(text)
    assert solution.status == "certified" and solution.objective == pytest.approx(2.5 / 1.7, rel=1e-5)


def test_a_guess_at_which_a_limiter_is_held_does_not_hide_the_optimum():
    text = """
    decision asked in [0, 1] guess 0.1
    state x guess 0.6
    der(x) = clip(asked, 0.6, 0.9) - x
    maximize x
    always x <= 1
    disturbance hit { jump: x = x + 0.2 }
    """
    solution = solved(text)
    assert (
        solution.optimal and 0.795 < solution.objective < 0.8 and solution.plain_objective == pytest.approx(0.9, 1e-5)
    )


@pytest.mark.parametrize(
    "term",
    [
        "atan2(0, x)",
        "atan2(zero * y, x)",
        "atan2(y - y, x)",
        "sum(atan2(size[i], x + 9 * size[i]) - atan2(size[i], 9) for i in S) * 1e-3",
        "sum(atan2((y + 1) * size[i], x + 9 * size[i]) for i in S) * 1e-3",
    ],
)
def test_the_angle_of_a_point_that_stays_on_the_axis_is_undefined_on_its_negative_half(term):
    text = f"""
    set S = 1..2; const zero = 0; const size[i in S] = i - 1
    decision a in [0.1, 3] guess 0.2
    state x guess 1; state y
    der(x) = 1 - x; der(y) = -y
    always {term} <= 1
    maximize a
    disturbance hit {{ jump: x = x - a }}
    """
    solution = solved(text, horizon=10)
    assert solution.status == "certified" and 0.98 < solution.objective < 1


def test_a_corner_at_rest_that_is_too_sharp_is_named():
    text = """
    state x; state v
    der(x) = v
    der(v) = -x - 30 * max(v, 0) - 0.1 * min(v, 0)
    disturbance hit { jump: v = v + 1 }
    """
    solution = solved(text)
    assert solution.status == "uncertified" and "lies on a corner" in solution.message


@pytest.mark.parametrize(
    "gain",
    [
        "interp(w[i], [0, 0.3, 0.300000000001, 100], [0, 0, 1.1, 1.1])",
        "interp(w[i], [0, 0.3, 1, 100], [0, 1e12, 1.1, 1.1])",
        "interp(x if i == 1 else w[i], [0, 0.3, 0.300000000001, 100], [0, 0, 1.1, 1.1])",
    ],
)
def test_a_table_of_a_constant_loses_no_digits_to_a_step_elsewhere(gain):
    text = f"""
    decision p in [0.1, 2]; state x; input u = 0
    set S = 1..2; const w[S] = [0.1, 20]
    let gain[i in S] = {gain}
    der(x) = -x + u * gain[2]
    always x <= 1
    maximize p
    disturbance d {{ during 3: u = p }}
    """
    solver = compiled(text)
    solution = solver.solve()
    peak = solver.simulate(solution, "d")["x"].max()
    assert 0.99 < peak < 1 and peak == pytest.approx(1.1 * solution.objective * (1 - np.exp(-3)), rel=1e-6)


def test_a_lasting_change_may_take_the_equilibrium_past_a_corner():
    """With the pump at its limit, the level rests at (2 inflow - 1) / 0.2."""
    text = """decision inflow in [0.1, 2] guess 0.3
    state a in [0, 10] guess 0.3; state b in [0, 10] guess 0.3
    input more = 1
    let pump = min(4 * a, 1)
    der(a) = more * inflow - pump - 0.2 * a; der(b) = pump - b
    maximize inflow
    always a <= 3
    disturbance rain { after: more = 2 }"""
    solution = solved(text)
    assert solution.path == "enclosed" and 0.795 < solution.objective < 0.8
