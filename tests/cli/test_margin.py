"""`dae2sco margin`, against closed forms."""

import json
from math import acos, asin, cos, exp, log, pi, sqrt

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from dae2sco.margin.bisection import Limit, first_failure
from dae2sco.runtime.check.encloser import Encloser
from dae2sco.runtime.check.verdict import Verdict

# x rises toward push + 2 while it is heated, and must stay under 2.
TANK = """\
param seconds = 0.2
decision push in [0, 1] guess 0.5
state x
input heat = 0
der(x) = push + heat - x
maximize push
always cool: x <= 2
disturbance surge {
  during seconds: heat = 2
}
"""
STAGE = "during seconds: heat = 2"


def limits(result, name="surge"):
    assert result.code == 0, result.err
    entry = result.json["disturbances"][name]
    return entry["certified"] and entry["certified"]["passes"], entry["simulated"]["passes"]


def test_the_equal_area_criterion(run, examples):
    start, edge = asin(0.9 / 1.35101), pi - asin(0.9 / 1.10239)
    angle = acos(0.9 / 1.10239 * (edge - start) + cos(edge))
    exact = sqrt(4 * 3.5 * (angle - start) / (2 * pi * 60 * 0.9))
    certified, simulated = limits(run("margin", examples / "smib.dae", "--json"), "fault")
    assert exact - 2e-5 < certified <= exact and simulated == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize(
    ("at", "changes", "exact"),
    [
        ("optimum", {}, log(2)),
        ("guess", {}, log(4)),
        ("file", {"seconds = 0.2": "seconds = 0"}, log(4)),
        ("guess", {"seconds = 0.2": "seconds = 9"}, log(4)),
        ("guess", {STAGE: f"during 3 * seconds: heat = 0\n  {STAGE}"}, 4 * log(4)),
        ("guess", {STAGE: f"jump: x = x + 1\n  {STAGE}"}, log(2)),  # the jump stays as it is
        ("guess", {STAGE: f"{STAGE}\n  after: heat = 1"}, log(4)),  # and so does the start
        ("guess", {STAGE: "jump: x = x + 0.25"}, 6),
    ],
)
def test_a_critical_size(run, model, at, changes, exact):
    for found in limits(run("margin", model(TANK, changes), "--at", at, "--json")):
        assert exact * (1 - 1.1e-4) <= found <= exact


@pytest.mark.parametrize(("path", "words"), [("enclosed", "proved to recover"), ("integrated", "no proof, since that")])
def test_only_an_enclosed_limit_is_called_proved(run, model, path, words):
    entry = run("margin", model(TANK), "--path", path, "--json").json["disturbances"]["surge"]
    assert entry["path"] == path and (entry["certified"] is None) == (path == "integrated")
    out = run("margin", model(TANK), "--path", path).out
    assert words in out and ("proved" in out) == (path == "enclosed")


@pytest.mark.parametrize(("longest", "tubes"), [(9, 1), (1.38, 3), (0.3, 6)])
def test_only_the_last_size_is_enclosed_and_lowered_until_it_can_be(run, model, monkeypatch, longest, tubes):
    sizes, verdict = [], Encloser.verdict

    def limited(self, task):
        sizes.append(float(task.event.stages[0].duration))
        return verdict(self, task) if sizes[-1] <= longest else Verdict("its tube grows too wide")

    monkeypatch.setattr(Encloser, "verdict", limited)
    entry = run("margin", model(TANK), "--at", "guess", "--json").json["disturbances"]["surge"]
    assert (len(sizes), entry["certified"]["passes"], entry["path"]) == (tubes, pytest.approx(sizes[-1]), "enclosed")
    assert entry["present"] <= sizes[-1] <= longest
    assert (entry["certified"]["cause"] == "its tube grows too wide") == (tubes > 1)


def test_a_short_horizon_lowers_only_the_certified_limit(run, examples):
    flags = ["--at", "guess", "--method", "local", "--json"]
    brief, patient = (
        limits(run("margin", examples / "reactor.dae", *flags, "--horizon", horizon), "warm_feed")
        for horizon in ("0", "auto")
    )
    assert brief[0] < 0.5 * patient[0] and patient[0] <= patient[1] == pytest.approx(brief[1], rel=2e-4)


def test_no_limit_and_no_certificate_in_words(run, model):
    out = run("margin", model(TANK, {"heat = 2": "heat = 0.5"}), "--method", "simulate").out
    assert "more than 4 s" in out and "not certified: the method simulate has no certificate" in out


@pytest.mark.parametrize(("heat", "word"), [(1, "passes"), (2, "fails")])
def test_a_permanent_change_passes_or_fails(run, model, heat, word):
    out = run("margin", model(TANK, {STAGE: f"after: heat = {heat}"}), "--at", "guess").out
    assert next(line for line in out.splitlines() if line.startswith("surge")).split()[3] == word


def test_a_guess_is_held_beyond_its_limits(run, model):
    text = TANK.replace("guess 0.5", "guess 1.5") + "subject to low: x <= 1.2\n"
    result = run("margin", model(text), "--at", "guess", "--json")
    assert result.json["broken"] == ["the bounds of push", "low"]
    assert limits(result)[1] == pytest.approx(log(4 / 3), abs=1e-4)


def test_a_guess_that_is_no_equilibrium_is_said_to_move(run, model):
    text = TANK + "decision other\nsubject to same: other = 2 * push\ndecision third guess 3\nsubject to third = 1\n"
    answer = run("margin", model(text), "--at", "guess", "--json").json
    assert "third" in answer["moved"] and "push" not in answer["moved"]
    assert answer["values"]["other"] == pytest.approx(1, abs=1e-4)


def test_at_a_result(run, model, tmp_path):
    path, result = model(TANK), tmp_path / "result.json"
    result.write_text(run("solve", path, "--set", "seconds=1", "--json").out)
    assert json.loads(result.read_text())["objective"] == pytest.approx(2 * exp(-1), abs=1e-3)
    certified, _ = limits(run("margin", path, "--at", result, "--json"))
    assert 1 - 1e-4 <= certified < 1.002


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot read this file"),
        ("{\n nope", "result.json:2:2: this is not JSON"),
        ("[1]", "no operating point"),
        ('{"values": {"push": 1}}', "no value for x"),
        ('{"values": {"push": 1, "x": NaN}}', "x must be a finite number"),
        ('{"values": {"push": 1, "x": 0.5}}', "no equilibrium of the model: line 5 is not met"),
    ],
)
def test_a_bad_result_is_refused(run, model, tmp_path, text, cause):
    if text:
        (tmp_path / "result.json").write_text(text)
    result = run("margin", model(TANK), "--at", tmp_path / "result.json")
    assert (result.code, result.out) == (2, "") and cause in result.err


def test_models_with_nothing_to_measure(run, model):
    result = run("margin", model(TANK + "subject to x >= 5\n"))
    assert result.code == 1 and result.err.startswith("infeasible") and "--at guess" in result.err
    result = run("margin", model(TANK.partition("disturbance")[0]))
    assert result.code == 2 and "no disturbances" in result.err


@settings(derandomize=True, deadline=None)
@given(st.floats(0.01, 15), st.floats(0.3, 3), st.floats(0.01, 19))
def test_the_search_stops_at_the_first_failure_and_under_another_limit(start, width, other):
    """The test passes again beyond a gap, as a fault does that ends on the backswing."""

    def problem_at(size):
        return "gap" * (start < size < start + width * max(start, 1))

    found = first_failure(problem_at, 1.0)
    assert found.passes <= start < found.fails <= found.passes * 1.00011
    capped = first_failure(problem_at, 1.0, below=Limit(other, other * 1.0001, "other"))
    assert min(start, other) * 0.9998 <= capped.passes <= min(start, other)


def test_a_large_model_is_watched_until_its_slowest_mode_has_settled(run, model):
    """Most states are 1000 times as fast as x, which escapes once it has been pushed past 1."""
    text = """
    set S = 1..50
    state x; state fast[S]
    input push = 0
    der(x) = 0.1 * (x^2 - x) + push
    der(fast[i]) = 100 * (x - fast[i]) for i in S
    disturbance shove { during 0.5: push = 1 }
    """
    true = quad(lambda x: 1 / (0.1 * (x**2 - x) + 1), 0, 1)[0]
    entry = run("margin", model(text), "--at", "guess", "--method", "local", "--json").json["disturbances"]["shove"]
    assert 0.99 * true < entry["certified"]["passes"] <= entry["simulated"]["passes"] < true
