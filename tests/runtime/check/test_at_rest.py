"""What is proved of the equilibria: their bounds and constraints, `finally`, and the states that nothing restores."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import compiled, solved

from dae2sco import InputError, UncertifiedError, language
from dae2sco.compiler import analyse
from dae2sco.kernel.decrease import Decrease
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options
from dae2sco.runtime.check.final import Certified, Rejection
from dae2sco.runtime.model.end_limits import EndLimits
from dae2sco.runtime.regions.basin import Basin
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.simulation.trial import Horizon


def checked(text, point, scale=1.0, **options):
    """The final check alone, with no refinement of the point, on a scale that a search may have got wrong."""
    case = Prepared(language.parse(text), Options.of(options))
    case.functions.steady.scale = np.full(len(point), scale)
    instance = Instance(case.functions, case.basins, case.params, case._solver.monitor)
    with np.errstate(all="ignore"):
        return instance.check.evidence(np.array(point, dtype=float), Horizon(100.0))


@pytest.fixture
def blind(monkeypatch):
    """A search that sees nothing wrong at rest, so that only the proof stands in the way."""
    displaced = EndLimits.displaced_at
    for name in ("_drifting", "_end_objection"):
        monkeypatch.setattr(Basin, name, lambda *_: "")
    monkeypatch.setattr(EndLimits, "displaced_at", lambda *given: [np.ones(len(displaced(*given)[0]))])


@pytest.mark.parametrize("scale", [1, 1e9])
@pytest.mark.parametrize(
    "limit", ["state x in [-inf, 1e-6]", "state x\nsubject to x <= 1e-6", "state x\nsubject to x = 1e-6"]
)
def test_no_scale_excuses_a_point_that_is_not_its_equilibrium(limit, scale):
    text = f"decision a\n{limit}\nder(x) = 1e-6 * a - x"
    assert isinstance(checked(text, [8, 1e-6], scale), Rejection)
    assert isinstance(checked(text, [1 + 1e-9, 1e-6], scale), Rejection)
    assert isinstance(checked(text, [1, 1e-6]), Certified)


@pytest.mark.parametrize("limit", ["1e-6", "0"])
def test_a_bound_holds_at_the_true_equilibrium_though_rounding_hides_it(limit):
    """The point meets its equation to the rounding of the large terms, but x truly rests at 2^-7."""
    text = f"param big = 2^40\ndecision a\nstate x in [-inf, {limit}]\nder(x) = a - big - x"
    assert "a bound of x cannot be shown" in str(checked(text, [2**40 + 2**-7, float(limit)]))
    assert isinstance(checked(text, [2**40 - 1, -1]), Certified)


@pytest.mark.parametrize(
    "text",
    [
        "state x in [0, 1]; state v in [0, 1]\nder(x) = v\nder(v) = u - sin(x) - v",
        "state x in [0, 1]; state s guess 0.9\nder(s) = 0.1 * (1 - s) - s * x\nder(x) = 0.3 * s * x - 0.7 * x + u",
        "state x in [293.15, 400]\nder(x) = 0.3 * (293.15 - x) + u",
        "state x in [0, 5]; state v guess 1\nder(x) = 1.3 - v - 0.2 * x\nder(v) = x - u",
    ],
)
def test_an_equilibrium_that_lies_on_its_bound_is_certified(text):
    solution = solved(f"input u = 0\n{text}\ndisturbance d {{ during 1: u = 0.1 }}")
    assert solution.status == "certified", solution.message


def test_a_root_that_is_only_near_zero_is_not_taken_for_zero():
    assert isinstance(checked("state x in [-1, 0]; state y\nder(x) = y - x\nder(y) = 1e-200 - y", [0, 0]), Rejection)


LINE = """
decision p in [0, 5]
state flow
input share = 1
der(flow) = share * p - flow - 0.1 * flow^3
maximize p
finally rating: flow <= 2
disturbance trip { after: share = 2 }
"""


@pytest.mark.parametrize(
    "options", [{}, {"method": "local"}, {"method": "simulate"}, {"horizon": 0}, {"path": "integrated"}]
)
def test_finally_limits_the_equilibrium_after_a_change(options):
    assert 1.39 < solved(LINE, **options).objective < 1.4


def test_finally_leaves_the_transient_free_and_reads_the_lasting_inputs():
    text = LINE.replace("after: share = 2", "during 5: share = 9; after: share = 0.5")
    assert 4.99 < solved(text).objective <= 5
    assert 2.19 < solved(text.replace("flow <= 2", "flow <= 2 * share")).objective < 2.2
    assert 2.79 < solved(LINE.replace("after:", "during 1:")).objective < 2.8


def test_finally_holds_for_every_uncertain_value():
    solution = solved("uncertain s in [1.5, 2]" + LINE.replace("share = 2", "share = s"))
    assert solution.status == "certified" and 1.37 < solution.objective < 1.4


def test_the_proof_itself_keeps_finally(blind):
    assert "cannot be shown to rest within rating" in str(checked(LINE, [2.8, 2]))
    assert isinstance(checked(LINE, [1.1, 1]), Certified)


TANK = """
decision extra in [0, 5]
state level in [0, 2]
state pump
input demand = 0
der(level) = pump + pump^2
der(pump) = demand - pump
subject to level = 0.5
maximize extra
disturbance storm { during 1: demand = extra }
"""


def final_level(extra):
    def rates(t, x):
        return [x[1] + x[1] ** 2, extra * (t < 1) - x[1]]

    return solve_ivp(rates, (0, 40), [0.5, 0], rtol=1e-11, atol=1e-12).y[0, -1]


@pytest.mark.parametrize(("more", "top"), [("", 2), ("finally level <= 1.5", 1.5)])
def test_a_state_that_nothing_restores_comes_to_rest_within_its_limits(more, top):
    solution = solved(TANK + more)
    assert solution.status == "certified" and 0.995 * top < final_level(solution.objective) < top


def test_the_proof_itself_keeps_where_it_comes_to_rest(blind):
    assert final_level(1.07) < 2 < final_level(1.08)
    assert isinstance(checked(TANK, [1.07, 0.5, 0]), Certified)
    assert "the upper bound of level" in str(checked(TANK, [1.08, 0.5, 0]))


def test_the_proof_counts_the_way_that_is_left_inside_the_set(blind, monkeypatch):
    """With a large set the tube ends early, at a level that is still within the bound."""
    travel, calls = Decrease.travel, []

    def once_too_small(self, level):
        calls.append(level)
        return travel(self, level) * (1e-9 if len(calls) == 1 else 1)

    monkeypatch.setattr(Decrease, "travel", once_too_small)
    assert "bound of level" in str(checked(TANK, [1.08, 0.5, 0])) and len(calls) > 1


def test_the_proof_itself_refuses_a_drift(blind):
    text = "state a\nstate x\ninput d = 0\nder(x) = d - x\nder(a) = 1e-30 * x\ndisturbance p { after: d = 1 }"
    assert "a cannot be shown not to drift" in str(checked(text, [0, 0]))
    assert isinstance(checked(text + "\nrelative a", [0, 0]), Certified)


def test_the_proof_itself_sees_a_drift_at_some_uncertain_values(blind, monkeypatch):
    monkeypatch.setattr("dae2sco.compiler.require_unmoved", lambda _: None)
    text = "uncertain g in [-1, 1]; uncertain h in [-1, 1]\nstate a; state x\nder(a) = x + {} * g * h\nder(x) = -x\n"
    for marked in ("", "relative a"):
        assert not isinstance(checked(text.format(0.2) + marked, [0, 0]), Certified)
        assert isinstance(checked(text.format(0) + marked, [0, 0]), Certified)


def test_a_dose_that_is_conserved_must_fit_within_the_bounds():
    text = """
    decision dose in [0, 9]
    state a in [0, 2]; state b in [0, 3]
    der(a) = b^3 - a^3
    der(b) = a^3 - b^3
    subject to a + b = 1
    maximize dose
    disturbance pour { jump: a = a + dose }
    """
    solution = solved(text)
    assert solution.status == "certified" and 2.99 < solution.objective < 3


EPIDEMIC = """
decision contact in [0, 0.5]
state S in [0, 2] guess 1; state I in [0, 1] guess 0; state R in [0, 1] guess 0
der(I) = contact * S * I - 0.7 * I
der(S) = 0.1 * R - contact * S * I
der(R) = 0.7 * I - 0.1 * R
subject to S + I + R = 1
maximize contact
disturbance visitors { jump: I = I + 0.01 }
"""


@pytest.mark.parametrize("more", ["", "finally I <= 0"])
def test_a_conserved_system_may_rest_on_its_bounds(more):
    solution = solved(EPIDEMIC + more)
    assert solution.status == "certified" and solution.objective > 0.499, solution.message


def test_only_local_bounds_where_it_comes_to_rest():
    with pytest.raises(UncertifiedError, match="nothing restores level"):
        compiled(TANK, method="sos")


PAIR = """
set S = 1..2
state x[S]; state v[S]
input push = 0
der(x[i]) = v[i] for i in S
der(v[1]) = x[2] - x[1] - {0} * v[1] + push
der(v[2]) = x[1] - x[2] - {0} * v[2]
disturbance shove {{ during 1: push = 1 }}
"""


def test_a_common_shift_is_named_with_its_size():
    """The impulse of 1 is taken up by two dampers of 0.5."""
    solution = solved(PAIR.format(0.5))
    assert (solution.status, solution.method) == ("certified", "energy")
    assert solution.disturbances["shove"]["moved"] == pytest.approx({"x[1]": 1, "x[2]": 1}, rel=1e-4)


def test_masses_that_fly_off_together_are_certified_only_if_they_are_relative():
    refused = solved(PAIR.format(0))
    assert refused.status != "certified" and "relative" in refused.message
    marked = solved(PAIR.format(0) + "relative x[i] for i in S")
    assert (marked.status, marked.claim) == ("certified", "bounded")
    assert solved(PAIR.format(0) + "relative x[1]").status != "certified"


@pytest.mark.parametrize(
    ("equations", "relative"),
    [
        ("der(a) = sin(b - a)\nder(b) = cos(a - b)\nder(c) = -c", [True]),
        ("der(a) = sin(b - a)\nder(b) = a - b\nder(c) = -c", [False]),
        ("der(a) = b - a\nder(b) = a - b - sin(b - c)\nder(c) = sin(b - c)", [False]),
        ("algebraic z\nz = a - b\nder(a) = -sin(z)\nder(b) = sin(z)\nder(c) = sin(z)", [True, False]),
        ("der(a) = tanh(b - a)\nder(b) = tanh(a - b)\nder(c) = -c", [False]),
    ],
)
def test_angles_are_the_states_in_which_the_equations_are_periodic(equations, relative):
    system = analyse(language.parse(f"state a; state b; state c\n{equations}"))
    assert [shift.relative for shift in system.shifts] == relative


COAST = """
decision push in [0, 3000]
state x; state v {}
relative x
input f = 0
der(x) = v
1500 * der(v) = f
maximize push
disturbance shove {{ during 5: f = push }}
"""


@pytest.mark.parametrize("limit", ["in [-0.1, 0.1]", "\nfinally v <= 0.1"])
def test_a_speed_that_nothing_damps_is_not_taken_to_end_where_it_began(limit):
    """It ends at push / 300."""
    assert "state it with `always`" in str(checked(COAST.format(limit), [3000, 0, 0]))


def test_a_speed_that_is_gained_for_good_is_named():
    solution = solved(COAST.format(""))
    assert solution.status == "certified" and solution.disturbances["shove"]["moved"] == pytest.approx({"v": 10})


def test_a_carriage_is_no_angle_though_a_spring_ties_it_to_one():
    """The field turns by 2 rate, and the carriage follows it by 0.05 times as much."""
    text = """
    decision rate in [0, 5]
    state field; state rotor; state x in [0, 0.3]
    input u = 0
    der(field) = u
    der(rotor) = 50 * sin(field - rotor) + 20 * (x - 0.1 - 0.05 * rotor)
    der(x) = -10 * (x - 0.1 - 0.05 * rotor)
    subject to field = 0
    maximize rate
    disturbance move { during 2: u = rate }
    """
    solution = solved(text)
    assert solution.status == "certified" and 1.99 < solution.objective < 2


def test_a_lone_tank_is_certified_up_to_its_top():
    text = "decision q in [0.02, 1]\nstate h in [0, 4]\ninput inflow = 0.02\n3 * der(h) = inflow - 0.02\n"
    solution = solved(text + "subject to h = 2\nmaximize q\ndisturbance surge { during 60: inflow = q }")
    assert solution.status == "certified" and 0.1195 < solution.objective < 0.12


def test_a_state_on_its_bound_may_be_left_alone_by_a_disturbance():
    text = """
    decision load in [0, 100]
    state charge in [0.1, 1]; state current; state heat
    input demand = 0; input sun = 0
    der(charge) = -current / 100
    der(current) = demand - current
    der(heat) = current^2 + sun - heat
    subject to charge = 1
    maximize load
    disturbance draw { during 2: demand = load }
    disturbance hot { after: sun = 5 }
    """
    solution = solved(text)
    assert solution.status == "certified" and 44.8 < solution.objective < 45
    assert list(solution.disturbances["hot"]["moved"]) == ["heat"]


@pytest.mark.parametrize("order", [1, -1])
def test_each_disturbance_answers_for_the_states_that_it_moves(blind, order):
    text = "state level in [0, 1]; state heat\ninput feed = 0; input fire = 0\n"
    text += "der(level) = feed\nder(heat) = fire - heat\n"
    lines = ["disturbance warm { during 1: fire = 1 }", "disturbance fill { during 1: feed = 0.6 }"][::order]
    assert str(checked(text + "\n".join(lines), [0.5, 0])).startswith("fill: it cannot be shown to rest within")
    assert isinstance(checked(text + "\n".join(lines), [0, 0]), Certified)


def test_an_integral_of_a_squared_error_comes_to_rest():
    text = (
        "state v guess 20; state wear\ninput b = 0\n1500 * der(v) = 800 * (20 - v) - b\nder(wear) = 0.1 * (v - 20)^2\n"
    )
    assert solved(text + "disturbance brake { during 1: b = 1000 }").status == "certified"


def test_finally_may_be_met_exactly_and_may_read_the_differences_of_any_states():
    tracking = "state w guess 0.7; state z\ninput r = 0.7\nder(z) = r - w\nder(w) = z - w\nfinally w >= r\n"
    assert solved(tracking + "disturbance step { after: r = 0.9 }").status == "certified"
    assert solved(PAIR.format(1) + "finally x[1] - x[2] <= 3", method="energy").status == "certified"


def test_a_drift_that_holds_the_answer_back_is_explained():
    text = "decision a in [0, 1]\n" + PAIR.format(1).replace("during 1: push = 1", "after: push = a") + "maximize a"
    assert "mark them `relative`" in solved(text).message


def test_finally_may_not_limit_what_drifts():
    with pytest.raises(InputError, match="differences") as error:
        compiled(PAIR.format(1) + "relative x\nfinally x[1] <= 3")
    assert error.value.location.line == 10
    assert solved(PAIR.format(1) + "relative x\nfinally x[1] - x[2] <= 3").status == "certified"


@pytest.mark.parametrize("name", ["finally", "relative"])
def test_a_model_may_use_the_new_words_as_names(name):
    text = f"set S = 1..2\nstate x\nalgebraic {name}\nder(x) = 2 - x\n{name} - sum(x for i in S if i > 0) = 0"
    assert solved(text).values[name] == pytest.approx(4)


@pytest.mark.parametrize("line", ["finally -flow >= -2", "finally (flow) <= 2", "finally flow in [-2, 2]"])
def test_finally_may_begin_with_a_sign_or_a_bracket(line):
    assert len(language.parse(LINE.replace("finally rating: flow <= 2", line)).final) == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("finally flow = 2", "takes inequalities"),
        ("finally flow <= t", "cannot use the time"),
        ("relative p", "marks states"),
    ],
)
def test_a_bad_use_is_refused(line, cause):
    with pytest.raises(InputError, match=cause):
        language.parse(LINE + line)
