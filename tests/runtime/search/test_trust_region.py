"""The search converges however poor its cuts are, and says truly how it ended."""

from dataclasses import replace

import numpy as np
import pytest
from support import flow, passes, solved

from dae2sco.backends.draft import draft
from dae2sco.compiler import analyse, certify
from dae2sco.language import parse
from dae2sco.options import Options
from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.search import trust_region
from dae2sco.runtime.search.damping import Damping
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.master import Proposer
from dae2sco.runtime.search.screening import Screener
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import Monitor

KICKED = """
decision kick in [0, 7] guess 0.1
state x in [-0.5, 0.5]
der(x) = -x + x^2
maximize kick
disturbance hit { jump: x = x + kick }
disturbance tap { jump: x = x + kick / 2 }
"""


def installed(text):
    """A solve by the installed runtime, which a test can patch."""
    system, options = analyse(parse(text)), Options(method="local")
    certificate, solver = certify(system, options).record["certificate"], draft(system, options)
    return solver.solve({}, basins=solver.functions.basins(certificate))


def spoil_cuts(monkeypatch, spoil):
    screen = Screener.screen

    def spoilt(self, request):
        report = screen(self, request)
        return replace(report, cuts=spoil(report.cuts))

    monkeypatch.setattr(Screener, "screen", spoilt)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda cuts: [],
        lambda cuts: [replace(cut, slack=cut.slack * (50 if cut.slack < 0 else 1)) for cut in cuts],
        lambda cuts: [replace(cut, slack=cut.slack * 1e-3) for cut in cuts if cut.slack < 0],
        lambda cuts: [replace(cut, slope=-cut.slope) for cut in cuts if cut.slack < 0],
    ],
    ids=["none", "too deep", "too shallow", "turned round"],
)
def test_it_reaches_the_limit_with_poor_cuts(spoil, monkeypatch):
    spoil_cuts(monkeypatch, spoil)
    solution = installed(KICKED)
    assert solution.optimal and 0.995 < solution.objective < 1
    assert solution.disturbances["hit"]["binding"] and not solution.disturbances["tap"]["binding"]


def test_a_search_that_runs_out_of_rounds_says_so(monkeypatch):
    spoil_cuts(monkeypatch, lambda cuts: [])
    monkeypatch.setattr(trust_region, "_SEARCH_ROUNDS", 2)
    solution = installed(KICKED)
    assert (solution.status, solution.optimal) == ("certified", False) and "stopped short" in solution.message


def test_a_solver_that_crashes_late_does_not_cost_the_point_that_was_found(monkeypatch):
    propose = Proposer.propose

    def crashing(self, start, places, cuts, retreat, trust):
        if trust:
            raise BreakdownError("IPOPT", "Internal_Error")
        return propose(self, start, places, cuts, retreat, trust)

    spoil_cuts(monkeypatch, lambda cuts: [])
    monkeypatch.setattr(Proposer, "propose", crashing)
    solution = installed(KICKED)
    assert (solution.status, solution.optimal) == ("certified", False) and "IPOPT" in solution.message


def test_a_window_of_safe_values_is_found_between_two_that_fail():
    """A coupled coil damps a capacitor's overshoot, but not if its resistor is too small or too large."""
    text = """
    decision R in [0.1, 50]
    state i1; state i2; state v guess 24
    input E = 24
    2e-3 * der(i1) + 1.9e-3 * der(i2) = E - 0.2 * i1 - v
    1.9e-3 * der(i1) + 2e-3 * der(i2) = -R * i2
    100e-6 * der(v) = i1 - v / 50
    maximize R
    always v <= 42.2
    disturbance step { after: E = 36 }
    """
    solution = solved(text)

    def peak(resistance):
        def rates(_, x):
            coils = np.linalg.solve([[2e-3, 1.9e-3], [1.9e-3, 2e-3]], [36 - 0.2 * x[0] - x[2], -resistance * x[1]])
            return [*coils, (x[0] - x[2] / 50) / 100e-6]

        start = [solution.values[name] for name in ("i1", "i2", "v")]
        return flow(rates, start, 0.01, "LSODA").sol(np.linspace(0, 0.01, 20_001))[2].max()

    assert peak(solution.objective) < 42.2 < min(peak(0.1), peak(1.01 * solution.objective))


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_recovery_may_take_nanoseconds_or_weeks(unit):
    solution = solved(KICKED.replace("der(x)", f"{unit} * der(x)"))
    assert solution.path == "enclosed" and 0.995 < solution.objective < 1


def test_a_probe_that_only_grazes_a_limit_has_not_passed():
    """x overshoots to 0.74 of the kick, and then settles."""
    text = "state x; state v; der(x) = v; der(v) = -x - 0.4 * v; always x <= 0.8; disturbance hit { jump: v = v + 1 }"
    system, options = analyse(parse(text)), Options(method="local")
    functions = draft(system, options).functions
    basins = functions.basins(certify(system, options).record["certificate"])
    instance = Instance(functions, basins, np.zeros(0), Monitor())
    probe, whole = (instance.attempt(instance.events["hit"], np.zeros(2), Horizon(60), probe=p) for p in (True, False))
    assert probe.unfinished and not whole.unfinished and not whole.problem


@pytest.mark.slow
def test_a_gain_that_costs_nothing_is_moved_to_where_recovery_is_fast(monkeypatch):
    """A kick recovers if it is below the gain. With no cuts at all, only the compass search can raise that."""
    text = """
    decision kick in [0, 7] guess 0.1; decision gain in [0.5, 4] guess 1
    state x in [-0.2, 0.2]
    der(x) = -gain * x + x^2
    maximize kick
    disturbance hit { jump: x = x + kick }
    """
    spoil_cuts(monkeypatch, lambda cuts: [])
    assert 3.5 < installed(text).objective < 4


def test_gains_that_are_stable_in_a_narrow_range_are_found(monkeypatch):
    text = """
    decision gain in [0, 100] guess 50
    state x
    der(x) = (gain - 0.5) * (gain - 2) * x
    maximize gain
    disturbance hit { jump: x = x + 1 }
    """
    monkeypatch.setattr(Damping, "cuts", lambda *_: [])
    assert 1.9 < installed(text).objective < 2


def test_a_hopeless_disturbance_is_named_and_the_others_are_still_judged():
    """The peak after a kick is the push and the kick together."""
    text = """set Kick = 1..3; const size[Kick] = [0.1, 0.5, 5]
    decision push in [0, 2]; state x
    der(x) = push - x
    maximize push
    always x <= 2
    disturbance kick[k in Kick] { jump: x = x + size[k] }"""
    solution = solved(text)
    assert solution.status != "certified" and not solution.values and not solution.disturbances
    assert [entry["outcome"] for entry in solution.outcomes.values()] == ["passes", "binds", "fails"]
    assert float(solution.message.split("in simulation at ")[1]) == pytest.approx(1.5, abs=0.01)


@pytest.mark.slow
def test_the_answer_is_no_worse_than_a_guess_that_is_safe():
    """From the plain optimum, at the torque's upper limit, the cuts lead to its lower one. SciPy's limit is 1.12264."""
    text = """decision wref in [0.3, 1.3] guess 0.8
    state w guess 0.8; state q guess 0.5; state xi guess 0.5
    input valve = 1; input supply = 1
    let head = w^2 * interp(q / w, [0, 0.4, 0.8, 1.2, 1.6], [1.3, 1.25, 1.1, 0.8, 0.3])
    let torque = clip(xi + 4 * (wref - w), 0, 1.2 * supply)
    2 * der(w) = torque - (0.4 * w^2 + 0.5 * w * q)
    der(xi) = 2 * (wref - w) + 3 * (torque - xi - 4 * (wref - w))
    0.7 * der(q) = head - 0.3 - 0.7 * q * abs(q) / valve^2
    maximize q
    always w >= 0.8 * wref; always head <= 1.5
    disturbance dip { during 0.6: supply = 0.3 }
    disturbance shut { after: valve = 0.6 }"""
    assert 1.115 < solved(text).objective < 1.12265


SHARED_LOAD = """
set K = 1..12
decision p[K] in [0, 8]
state x[K]; state v[K]
input u[K] = 0
der(x[k]) = v[k] for k in K
der(v[k]) = u[k] * p[k] - x[k] - 2 * v[k] for k in K
subject to demand: sum(p[k] for k in K) = 5
minimize sum(k * p[k] for k in K)
always low: x[k] <= 1 for k in K
disturbance hit[k in K] { during 2: u[k] = 1 }
"""


@pytest.mark.parametrize("method", ["auto", "local"])
def test_a_disturbance_that_was_easy_may_come_to_bind(method):
    """Each unit takes up what the last must shed. The peak for a unit of p is from the closed form."""
    time = np.linspace(2, 4, 20001)
    peak = np.max((time - 1) * np.exp(2 - time) - (1 + time) * np.exp(-time))
    solution = solved(SHARED_LOAD, path="integrated", method=method)
    assert passes(solution) and solution.optimal, solution.message
    wanted = [1 / peak] * 3 + [5 - 3 / peak] + [0] * 8
    assert list(solution.values["p"].values()) == pytest.approx(wanted, abs=0.01)
    assert max(solution.values["p"].values()) * peak < 1


def test_a_disturbance_that_is_near_a_margin_at_first_may_break_it_later():
    """After its jump, x[k] = (0.98 + z t² / 2) exp(-t): it falls at first, and peaks again near t = 2."""
    text = """
    set K = 1..12
    decision p in [0, 9]
    state x[K]; state y[K]; state z[K]
    der(x[k]) = y[k] - x[k] for k in K
    der(y[k]) = z[k] - y[k] for k in K
    der(z[k]) = -z[k] for k in K
    maximize p
    always low: x[k] <= 1 for k in K
    disturbance hit[k in K] { jump: x[k] = 0.98, z[k] = p * k / 12 }
    """
    time = np.linspace(0.1, 9, 20001)
    limit = np.min(2 * (np.exp(time) - 0.98) / time**2)
    solution = solved(text, path="integrated")
    assert passes(solution) and 0.99 * limit < solution.objective < limit
