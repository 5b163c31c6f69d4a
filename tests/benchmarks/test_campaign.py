"""The campaign's referee against closed forms, and a few of its models against the product."""

import json
import math
import subprocess
import sys
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from benchmarks.campaign.__main__ import main
from benchmarks.campaign.case import Algebraic, Case, During, Jump
from benchmarks.campaign.families import FAMILIES
from benchmarks.campaign.limits import nearest_edge, true_limit
from benchmarks.campaign.models import FIRST_PLANT, model
from benchmarks.campaign.motion import function, number
from benchmarks.campaign.outcome import judged
from benchmarks.campaign.plants import PLANTS, exhausted
from benchmarks.campaign.product import Answer
from benchmarks.campaign.record import append, recorded
from benchmarks.campaign.referee import fault
from benchmarks.campaign.running import Settings, outcomes
from benchmarks.campaign.text import written
from benchmarks.measure import ROOT

SPRING = {"x": "v", "v": "u - x - 0.2 * v"}
RINGING = math.sqrt(0.99)
WIDTH = 1e-3
CLOSED_FORMS = {
    "overshoot in a long stage": (
        Case(SPRING, [During("1e4", "p")], always={"x": 1}),
        1 / (1 + math.exp(-0.1 * math.pi / RINGING)),
        "x <= 1 fails",
    ),
    "stiff spike": (
        Case({"x": "u - x", "y": "1e6 * (u - x - y)"}, [During("5", "p")], always={"y": 1}),
        1e6 ** (1 / (1e6 - 1)),
        "y <= 1 fails",
    ),
    "narrow pulse": (  # the peak after an impulse, which a pulse lowers by its variance over 2
        Case(
            SPRING,
            [During("100", f"p * exp(-((t - 40) / {WIDTH})**2) / {WIDTH} / sqrt(pi)", [(40, WIDTH)])],
            always={"x": 1},
        ),
        math.exp(0.1 * math.acos(0.1) / RINGING + WIDTH**2 / 4),
        "x <= 1 fails",
    ),
    "end of a branch": (
        Case(SPRING, [Jump({"v": "v + p"})], algebraic=Algebraic("sin(z) - x", "asin(x)", "1 - x**2")),
        math.exp(0.1 * math.acos(0.1) / RINGING),
        "the branch of z fails",
    ),
    "another pole": (Case({"x": "-sin(x)"}, [Jump({"x": "x + p"})]), math.pi, "it settles at [6.283185]"),
    "dry tank": (  # x = (1 - t / 2)² until it is dry at t = 2, where y = 1/2 - 1 / 2e². Then y decays
        Case(
            {"x": "1 + u - sqrt(max(x, 0))", "y": "sqrt(max(x, 0)) - y"},
            [During("p", "-1"), Jump({"x": "1"})],
            always={"-y": -0.1},
            rest=lambda p, u: (1.0, 1.0),
        ),
        2 + math.log(5 - 5 / math.e**2),
        "-y <= -0.1 fails",
    ),
    "limited force": (Case({"x1": "x1 - clip(3 * x1, -1, 1)"}, [Jump({"x1": "x1 + p"})]), 1, "it runs away"),
    "blow-up": (Case({"x": "x**2 - x"}, [Jump({"x": "x + p"})]), 1, "it blows up"),
    "fold": (
        Case({"x": "u - sin(x)"}, after="p", rest=lambda p, u: (math.asin(u),) if u < 1 else None),
        1,
        "there is no equilibrium",
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_referee_agrees_with_a_closed_form(name):
    case, limit, cause = CLOSED_FORMS[name]
    assert fault(case, limit * (1 - 1e-8)) == ""
    assert fault(case, limit * (1 + 1e-8)).startswith(cause)


def test_the_limit_is_the_highest_of_several_safe_stretches():
    case = Case({"x": "-x"}, [Jump({"x": "sin(p)"})], always={"x": 0.5})
    edge = nearest_edge(case)
    assert edge == pytest.approx(math.pi / 6, rel=2e-4)
    assert not true_limit(case, edge, 2).gaps
    limit = true_limit(case, edge, 8)
    assert limit.gaps and limit.value == pytest.approx(13 * math.pi / 6, rel=2e-4)


@pytest.mark.parametrize(
    "kind", [kind for kinds in (FAMILIES | PLANTS).values() for kind in kinds], ids=lambda kind: kind.__name__
)
def test_equilibria_and_branches_solve_their_equations(kind):
    for seed in range(12):
        case = kind(Random(seed))
        equations = [*case.rates.values(), *([case.algebraic.residual] if case.algebraic else [])]
        for held in ("0", case.after):
            rest = np.array(case.equilibrium(0.1, number(held, 0.1)))
            assert np.abs(function(case, held, equations)(rest, 0, 0, 0.1)).max() < 1e-12
        if case.algebraic:
            assert abs(function(case, "0.05", equations)(rest + 0.001, 0, 0, 0.1)[-1]) < 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_an_exhausted_controller_ends_on_its_limit(seed):
    case = exhausted(Random(seed))
    rests = [np.array(case.equilibrium(load, load)) for load in (1.0, 2.0)]
    assert rests[1][0] - rests[0][0] == pytest.approx(1)
    assert function(case, "p", case.rates.values())(rests[0], 0, 0, 1.0) == pytest.approx([0, 0], abs=1e-12)


def test_numbered_states_are_rescaled_like_the_others():
    case = Case({"x1": "-x1", "x12": "x1 - 1e2 * x12"})
    assert "der(x12) = 5 * ((x1 / 3) - 1e2 * (x12 / 5))" in written(case, 1, {"x1": 3, "x12": 5})


def test_the_later_numbers_are_of_the_other_families():
    assert model(0, FIRST_PLANT - 1).family in FAMILIES and model(0, FIRST_PLANT + 1).family == "limiters"


def test_the_referee_imports_nothing_of_the_product():
    code = "import sys, benchmarks.campaign.outcome; sys.exit('dae2sco' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=60)


def test_a_model_depends_only_on_the_seed_and_its_number():
    first, other, again = (model(*key).text for key in ((0, 5), (1, 5), (0, 5)))
    assert first == again != other


def claimed(share, x=0.0):
    posed = model(0, 2)
    values = {
        name: value * posed.units.get(name, 1) for name, value in {"p": share * posed.edge, "x": x, "v": 0}.items()
    }
    return judged(0, 2, "auto", Answer("certified", "", path="enclosed", values=values))


def test_a_false_certificate_is_listed_and_fails_the_campaign(tmp_path, capsys):
    assert claimed(0.999).share == pytest.approx(0.999)
    assert "the operating point has x" in claimed(0.5, x=0.1).fault
    append(record := tmp_path / "record.jsonl", claimed(1.001))
    assert main(["--first", "2", "--models", "1", "--record", str(record)]) == 1
    assert "False certificates:\n\n- 2 (held" in capsys.readouterr().out


def test_a_record_outlives_a_line_that_was_cut_short(tmp_path):
    (record := tmp_path / "record.jsonl").write_text('{"seed": 0, "num')
    append(record, outcome := claimed(0.5))
    append(record, replace(outcome, number=3, asked="integrated"))
    assert recorded(record, 0, "auto") == {2: outcome}


@pytest.mark.slow
def test_a_time_limit_refuses_one_model_and_the_next_still_runs():
    assert [each.status for each in outcomes([6, 13], Settings(limit=0.01))] == ["timeout"] * 2


@pytest.mark.slow
def test_no_certificate_is_false_in_a_few_families(tmp_path):
    record = tmp_path / "record.jsonl"
    assert main(["--first", "4", "--models", "3", "--time-limit", "10", "--record", str(record)]) == 0
    lines = [json.loads(line) for line in record.read_text().splitlines()]
    assert len({line["family"] for line in lines}) == 3
    assert any(line["status"] == "certified" for line in lines)
