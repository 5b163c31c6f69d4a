"""What a search gives where the final check rejects its point, cannot decide, or runs out of time."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from support import compiled, example, pendulum_error

from dae2sco import language
from dae2sco.cli.summary import solution_blocks
from dae2sco.cli.terminal import rendered
from dae2sco.kernel.tube import TOO_WIDE, UNKEPT
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options
from dae2sco.report import words
from dae2sco.runtime.check.encloser import Encloser
from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.nlp.program import Program
from dae2sco.runtime.regions.local import LocalRegion
from dae2sco.runtime.search import retreat
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work import monitor

# Its peak is push + 1, so the answer is push = 3.
LAG = """
decision push in [0, 10]
state x
der(x) = push - x
maximize push
always top: x <= 4
disturbance knock { jump: x = x + 1 }
"""


@pytest.fixture
def tubes(monkeypatch):
    """The first decision of each point whose tube is asked for. `fault` may stand in for the verdict there."""
    seen, verdict = SimpleNamespace(points=[], fault=lambda _: ""), Encloser.verdict

    def spied(self, task):
        seen.points.append(task.target.point[0])
        return Verdict(cause) if (cause := seen.fault(task.target.point[0])) else verdict(self, task)

    monkeypatch.setattr(Encloser, "verdict", spied)
    return seen


def prepared(text=LAG, **options):
    return Prepared(language.parse(text), Options.of({"method": "local"} | options))


def exhausted(_):
    raise MemoryError


@pytest.mark.parametrize(("fault", "cause"), [(lambda _: TOO_WIDE, "too wide"), (exhausted, "memory")])
def test_a_point_for_which_no_proof_is_found_is_simulated(tubes, fault, cause):
    tubes.fault = fault
    solution = prepared().optimum()
    assert (solution.status, solution.path, solution.claim) == ("simulated", "integrated", None)
    assert 2.98 < solution.objective < 3 and cause in solution.message and len(tubes.points) <= 6
    assert prepared(path="enclosed").optimum().status == "uncertified"


def test_the_better_simulated_point_stands_beside_the_proved_one(tubes):
    tubes.fault = lambda push: TOO_WIDE * bool(push > 2)
    solution = (case := prepared()).optimum()
    assert (solution.status, solution.optimal) == ("certified", False) and 1.96 < solution.objective <= 2
    other = solution.to_dict()["simulated"]
    assert 2.98 < other["objective"] == other["values"]["push"] < 3 and "too wide" in other["cause"]
    shown = rendered(solution_blocks(solution, case.model), SimpleNamespace(isatty=bool, write=len, flush=bool))
    assert re.search(r"better, not proved: +2\.9", shown)
    assert any("objective of 2.9" in line for line in words.verdict(case, solution, [], 0, 1))


def test_once_the_check_has_seen_danger_no_point_is_given_as_simulated(tubes):
    tubes.fault = lambda push: f"{UNKEPT} top" if push > 2.9 else TOO_WIDE
    assert prepared().optimum().status == "uncertified"
    tubes.fault = lambda push: f"{UNKEPT} top" if push > 2.9 else TOO_WIDE * bool(push > 2)
    solution = prepared().optimum()
    assert (solution.status, solution.simulated) == ("certified", None) and 1.96 < solution.objective <= 2


@pytest.mark.parametrize("path", ["auto", "enclosed"])
def test_a_proof_that_outlasts_the_time_limit_leaves_a_simulated_point(tubes, monkeypatch, path):
    def late(_):
        monkeypatch.setattr(monitor.Monitor, "time_left", lambda _: -1.0)

    tubes.fault, case, kept = late, prepared(path=path), []
    case._solver.attach(keep=kept.append)
    solution = case._solver.solve({}, time_limit=1e6, basins=case.basins)
    assert len(tubes.points) == 1 and "time limit" in solution.message
    assert (kept[-1].status, kept[-1].values) == (solution.status, solution.values)
    if path == "auto":
        assert solution.status == "simulated" and 2.98 < solution.objective < 3
    else:
        assert (solution.status, solution.values) == ("failed", {})


def test_the_amplification_is_that_of_a_path_that_leaves_an_unstable_point():
    """From x = e, x' = x - x³ multiplies an error by the ratio of its speeds, which is at most 2 / √27 e."""
    case = prepared("state x in [0.5, 2]\nder(x) = x - x^3\ndisturbance d { jump: x = 1e-4 }")
    instance = case.instance(case.basins, point := np.ones(1))
    trial = instance.trial(instance.events["d"], point, Horizon(30.0))
    assert case.functions.amplification.of(trial, bool) == pytest.approx(2e4 / np.sqrt(27), rel=0.05)


def test_the_search_keeps_back_from_a_saddle_before_the_first_check(tubes, monkeypatch):
    monkeypatch.setattr(retreat, "_MOST_AMPLIFICATION", 200)
    solution = prepared(example("pendulum")).optimum()
    given_up = (9.2989 - solution.objective) / solution.stability_cost
    assert (solution.status, solution.optimal, len(tubes.points)) == ("certified", True, 1)
    assert 0.005 < given_up < 0.02 and pendulum_error(solution.objective) < 1e-6


def test_the_point_is_shown_as_not_yet_proved_and_then_the_share_that_is_done(monkeypatch):
    lines, solver = [], compiled(LAG.replace("knock {", "knock[i in 1..2] {"))
    solver._solver.attach(report=lines.append)
    monkeypatch.setattr("dae2sco.runtime.work.pace._BETWEEN_LINES", 0)
    solution = solver.solve()
    first, *later = (line for line in lines if "final check" in line)
    assert first == f"making the final check of a point at {solution.objective:.7g}, not yet proved"
    shares = [int(re.search(r"(\d+)% done", line)[1]) for line in later]
    assert shares == sorted(shares) and 50 in shares and shares[-1] == 99 and later[-1].endswith(" s left")


@pytest.mark.parametrize(("cause", "step"), [(TOO_WIDE, "making the final check of"), (f"{UNKEPT} top", "trying")])
def test_the_way_to_a_safer_point_is_shown_with_why_the_proof_failed(tubes, cause, step):
    tubes.fault, case, lines = lambda push: cause * bool(push > 2.99), prepared(), []
    case._solver.attach(report=lines.append)
    assert case.optimum().status == "certified"
    first = next(number for number, line in enumerate(lines) if "final check" in line)
    assert not any("failed" in line for line in lines[: first + 1])
    assert any(line.startswith(f"the proof failed (knock: {cause}), so {step} a safer point at 2.9") for line in lines)


def test_a_certificate_that_cannot_be_fitted_does_not_make_the_model_infeasible(monkeypatch):
    monkeypatch.setattr(Program, "conflict", lambda *_: (["the facets of knock", "line 4"], []))
    monkeypatch.setattr(LocalRegion, "fit", lambda *_: "no set was found")
    solution = prepared().optimum()
    assert solution.status == "uncertified" and "knock: no set was found" in solution.message


def test_the_undisturbed_point_is_blamed_only_where_no_disturbance_explains_the_failure():
    drifting = "state x; state v\ninput u = 0\nder(x) = v\nder(v) = u - v\nalways v <= 2 - tanh(x)\n"
    message = prepared(drifting + "disturbance start { after: u = 1 }").optimum().message
    assert "start: " in message and "undisturbed" not in message
    unstable = "state x\ninput k = -1\nder(x) = -k * x\ndisturbance closing { after: k = 1 }"
    message = prepared(unstable).optimum().message
    assert "(undisturbed): " in message and "closing" not in message
