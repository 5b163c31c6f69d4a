"""Answers hold for every uncertain value: against closed forms and SciPy, and where samples would mislead."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import brentq
from support import compiled, flow, functions, solved

from benchmarks import ranges
from benchmarks.paths import MODELS
from dae2sco.runtime.check.final import Certified, Rejection
from dae2sco.runtime.model.arguments import param_vector
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import Monitor

LAG = "decision a in [0, 10]\nstate x\ninput u = 0\nmaximize a\nalways top: x <= 1\n"
KICK = "decision a in [0, 10]\nstate x\nder(x) = -x + x^2\nmaximize a\n"
# Each with the true limit of `a`, and the worst values.
CLOSED = {
    "a size that is worst inside its range": (
        KICK + "uncertain s in [0, 3]\ndisturbance d { jump: x = a * s * exp(1 - s) }",
        1,
        {"s": 1},
    ),
    "a duration from zero, and a time constant": (
        LAG
        + "uncertain T in [0, 1]; uncertain tau in [0.5, 2]\ntau * der(x) = u - x\ndisturbance d { during T: u = a }",
        1 / (1 - np.exp(-2)),
        {"T": 1, "tau": 0.5},
    ),
    "a lasting change that moves the equilibrium": (
        LAG + "uncertain s in [-1, 2]\nder(x) = u - x - x^3\ndisturbance d { after: u = a * s }",
        1,
        {"s": 2},
    ),
    "terms that cancel only at rest": (
        LAG + "uncertain C in [1, 2]\nder(x) = u / C - x / C + 0.5 / C\ndisturbance d { during 1: u = a }",
        0.5 / (1 - np.exp(-1)),
        {"C": 1},
    ),
    "an algebraic variable, and a duration from zero": (
        LAG + "uncertain T in [0, 1]\nalgebraic z guess 1\nz^2 = 1 + u\nder(x) = z - 1 - x\n"
        "disturbance d { during T: u = a }",
        (1 + 1 / (1 - np.exp(-1))) ** 2 - 1,
        {"T": 1},
    ),
    "a limit that is itself uncertain": (
        "decision a in [0, 10]\nstate x\nder(x) = -x\nmaximize a\nuncertain most in [2, 3]\nalways x <= most\n"
        "disturbance d { jump: x = a }",
        2,
        {"most": 2},
    ),
    "a limit that narrows with time": (
        "decision a in [0, 10]\nstate x\nder(x) = -k * x\nmaximize a\nuncertain k in [1, 2]\n"
        "always x <= interp(t, [2, 2.001], [20, 0.5])\ndisturbance d { jump: x = a }",
        0.5 * np.exp(2.001),
        {"k": 1},
    ),
    "a limiter": (
        LAG + "uncertain g in [0.5, 4]\nder(x) = u - clip(g * x, -0.2, 0.2)\ndisturbance d { during 2: u = a }",
        brentq(lambda a: 0.4 + (a - 0.2) * (2 + 2 * np.log(1 - 0.2 / a)) - 1, 0.3, 2),
        {"g": 0.5},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED)
def test_the_answer_is_near_the_true_limit_and_not_beyond(name):
    text, limit, worst = CLOSED[name]
    solution = solved(text)
    assert (solution.status, solution.path) == ("certified", "enclosed"), solution.message
    assert 0.97 * limit < solution.objective < limit
    entry = solution.disturbances["d"]
    assert entry["worst"] == pytest.approx(worst, abs=0.06) and entry["proved"] == 1 and "tried" not in entry


@pytest.mark.slow
def test_a_failure_in_a_thousandth_of_the_range_is_found():
    """The kick is a tenth as large but within 0.0005 of 0.3712, where no sample lies."""
    spike = "(0.1 + 0.9 * exp(-((s - 0.3712) / 0.0002)^2))"
    solution = solved(f"{KICK}uncertain s in [0, 1]\ndisturbance d {{ jump: x = 0.5 * a * {spike} }}")
    assert solution.status == "certified" and 0.97 * 2 < solution.objective < 2
    assert solution.disturbances["d"]["worst"]["s"] == pytest.approx(0.3712, abs=1e-4)


def evidence(text, point):
    parts = functions(text)
    basins = parts.basins({"method": "local", "pieces": [{"kind": "local"}], "piece_of": {}})
    with np.errstate(all="ignore"):
        instance = Instance(parts, basins, param_vector(parts.plant, {}), Monitor())
        return instance.check.evidence(np.array(point, dtype=float), Horizon(30.0, True))


def test_the_final_check_needs_no_search_to_see_a_narrow_band_of_instability():
    text = "uncertain s in [0, 1]\nstate x\nder(x) = -x * (1 - {} * exp(-((s - 0.61) / 0.001)^2))"
    assert isinstance(evidence(text.format(0.5), [0]), Certified)
    found = evidence(text.format(1.1), [0])
    assert isinstance(found, Rejection) and found.values == pytest.approx([0.61], abs=4e-4)


def test_a_value_that_moves_the_point_only_between_its_samples_is_not_certified():
    text = "uncertain s in [0, 1]\nstate x\nder(x) = 0.01 * exp(-((s - 0.61) / 0.001)^2) - x"
    solution = solved(text)
    assert solution.status == "simulated" and "x may rest elsewhere" in solution.message


def test_a_limit_that_a_shift_changes_for_all_values_but_the_middle_is_not_kept():
    text = (
        "uncertain k in [0, 2]\nstate a; state b\nder(a) = b - a\nder(b) = a - b + (a - b)^2\nalways k * a - b <= 5\n"
    )
    assert not isinstance(evidence(text, [0, 0]), Certified)


@pytest.mark.slow
def test_each_disturbance_has_its_own_values_and_workers_change_nothing():
    text = (
        "set S = 1..6\nuncertain s[k in S] in [0, k]\n"
        f"{KICK}disturbance d[k in S] {{ jump: x = a * s[k] }}\ndisturbance plain {{ jump: x = a }}"
    )
    solver = compiled(text)
    solution = solver.solve()
    assert solution.status == "certified" and 0.97 / 6 < solution.objective < 1 / 6
    assert solution.disturbances["d[4]"]["worst"] == {"s[4]": 4} and "worst" not in solution.disturbances["plain"]
    assert solution.disturbances["d[6]"]["binding"]
    with ThreadPoolExecutor(2) as pool:
        assert solver.solve(executor=pool).disturbances == solution.disturbances


SAMPLED = CLOSED["a size that is worst inside its range"][0]
MANY = f"{KICK}set S = 1..5\nuncertain s[S] in [0, 1]\ndisturbance d {{ jump: x = a * sum(s[k] for k in S) / 5 }}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (SAMPLED, {"path": "integrated"}, "its path is only integrated"),
        (SAMPLED, {"method": "simulate"}, "the method has no proof"),
        (MANY, {}, "it reads 5 uncertain values, and a proof can take 4"),
    ],
)
def test_samples_never_give_certified(text, options, cause):
    solution = solved(text, **options)
    assert (solution.status, solution.claim, solution.path) == ("simulated", None, None) and cause in solution.message
    entry = solution.disturbances["d"]
    assert entry["proved"] == 0 and all(len(values) >= 25 for values in entry["tried"].values())
    assert solution.objective == pytest.approx(1, rel=0.01)


def test_a_proof_that_is_stopped_gives_the_share_that_it_has_reached():
    lines, solver = [], compiled(SAMPLED)
    solver._solver.attach(report=lines.append)
    solver.stop_when(lambda: "of the range proved" in lines[-1] and " 0%" not in lines[-1])
    solution = solver.solve()
    assert solution.status == "simulated" and 0 < solution.disturbances["d"]["proved"] < 1
    assert "the proof was stopped" in solution.message and solution.objective < 1


def test_a_module_simulates_the_worst_values_or_those_given_and_has_no_nlp():
    solver = compiled(SAMPLED)
    solution = solver.solve()
    assert solver.simulate(solution, "d", 0)["x"].max() == pytest.approx(solution.objective, rel=1e-3)
    assert solver.simulate(solution, "d", 0, {"s": 3})["x"].max() == pytest.approx(solution.objective * 3 / np.e**2)
    for call, cause in [
        (lambda: solver.simulate(solution, "d", 0, {"s": 4}), "outside its range"),
        (lambda: solver.simulate(solution, "d", 0, {"z": 1}), "unknown uncertain value"),
        (lambda: solver.solve(s=1), "is an uncertain value"),
        (solver.nlp, "no one NLP"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["energy", "lure", "popov", "sos"])
def test_a_certificate_with_no_horizon_covers_the_range(method):
    text = """
    uncertain friction in [0.9, 1.1]; decision a in [0, 5]
    state x; state v
    der(x) = v
    der(v) = -sin(x) - friction * v
    maximize a
    disturbance d { jump: v = a }
    """
    solution = solved(text, method=method, horizon=0)
    assert solution.status == "certified" and solution.objective > 0.5, solution.message
    for friction in (0.9, 1, 1.1):
        ends = flow(lambda _, x, c=friction: (x[1], -np.sin(x[0]) - c * x[1]), [0, solution.objective], 60).y[:, -1]
        assert np.abs(ends).max() < 1e-6


@pytest.mark.slow
def test_a_certificate_is_tuned_at_the_worst_values():
    """At the middle of the box, its envelope would hold no point that survives the worst corner, where 8.955 does."""
    text = """
    uncertain c in [0.5, 1.5]; uncertain g in [2, 3]; decision u in [0, 9.9]
    state x in [0, pi/2]; state v; input f = 0
    der(x) = v
    der(v) = u + f - 10 * sin(x) - c * v
    maximize u
    disturbance gust { during 0.5: f = g }
    """
    solution = solved(text, method="popov", horizon=0)
    assert solution.status == "certified" and 8.7 < solution.objective < 8.955


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "true", "box", "worst"),
    [
        ("shake", 5.552, [(1, 6, 101)], {"w": 2.54}),
        ("lull", 7.877, [(0.2, 3, 29), (0.8, 1.2, 3)], {"length": 1.05, "friction": 0.8}),
    ],
)
def test_the_arm_survives_a_scan_with_scipy_and_does_not_with_more_torque(name, true, box, worst):
    solution, survives = solved((MODELS / "ranges" / f"{name}.dae").read_text()), getattr(ranges, name)
    assert solution.status == "certified" and 0.97 * true < solution.objective < true
    found = solution.disturbances[name]["worst"]
    assert found == pytest.approx(worst, abs=0.05)
    values = np.stack(np.meshgrid(*(np.linspace(*axis) for axis in box)), -1).reshape(-1, len(box))
    assert all(survives(solution.values, *each) for each in values)
    assert not survives({"torque": 1.03 * solution.objective}, *found.values())
