"""The `lure` method from end to end, against SciPy simulations; and its checker, against corrupted certificates."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dae2sco
from dae2sco import proof
from dae2sco.certificates.sector.lmi import Lmi, Loop, best_shape
from dae2sco.errors import ProofError, UncertifiedError

EXAMPLES = Path(__file__).parents[3] / "examples"
PENDULUM = (EXAMPLES / "pendulum.dae").read_text()
THREE_BUS = (EXAMPLES / "three_bus.dae").read_text()
MICROGRID = (EXAMPLES / "dc_microgrid.dae").read_text()


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    @cache
    def build(text, horizon=0, **options):
        path = tmp_path_factory.mktemp("lure") / "model.dae"
        path.write_text(text)
        return dae2sco.compile(path, method="lure", horizon=horizon, **options)

    return build


def final(rate, state, *stages):
    for duration, setting in stages:
        state = solve_ivp(rate, (0, duration), state, "LSODA", args=(setting,), rtol=1e-9, atol=1e-11).y[:, -1]
    return state


@pytest.mark.slow
@pytest.mark.parametrize("pinned", [True, False])
def test_three_bus_is_certified_though_its_matrix_is_not_hurwitz(compiled, pinned):
    solver = compiled(THREE_BUS) if pinned else compiled(THREE_BUS.replace("subject to reference", "#"), "auto")
    solution = solver.solve()
    assert (solution.status, solution.claim) == ("certified", "converges")
    assert 2500.847 < solution.objective < (2505 if pinned else 2500.86)
    p, v, delta = (np.array(list(solution.to_dict()["values"][name].values())) for name in ("p", "v", "delta"))

    def rate(_, x, closed):
        strength = np.array([[0, 0.739 * closed, 1.096], [0.739 * closed, 0, 0.845], [1.096, 0.845, 0]])
        sent = (np.outer(v, v) * strength * np.sin(x[:3, None] - x[:3])).sum(axis=1)
        return [*x[3:], *(p - [0, 1.2, 0.0378] - sent - 0.1 * x[3:]) / 0.02]

    end = final(rate, [*delta, 0, 0, 0], (0.8, 0), (40, 1))
    assert [*np.diff(end[:3]), *end[3:]] == pytest.approx([*np.diff(delta), 0, 0, 0], abs=1e-5)


def test_a_compiled_solver_takes_new_loads_and_outage_times(compiled):
    assert compiled(THREE_BUS).solve(load=[0, 1.1, 0.04], reclose=0.7).status == "certified"


def test_the_pendulum_recovers(compiled):
    solution = compiled(PENDULUM).solve()
    torque, angle = solution.objective, solution.values["x1"]
    assert solution.status == "certified" and 4.3 < torque < 9.2989
    end = final(lambda _, x, u: [x[1] - u, torque - 10 * np.sin(x[0]) - x[1] + u], [angle, 0], (0.5, -3), (40, 0))
    assert end == pytest.approx([angle, 0], abs=1e-5)


def test_the_microgrid_recovers_in_si_units(compiled):
    solution = compiled(MICROGRID).solve()
    power, rest = solution.objective, [solution.values["i"], solution.values["v"]]
    assert solution.status == "certified" and 4900 < power < 7665.7

    def rate(_, x, source):
        return [(source - 0.5 * x[0] - x[1]) / 5e-3, (x[0] - power / x[1]) / 1e-3]

    assert final(rate, rest, (0.004, 228), (0.6, 380)) == pytest.approx(rest, rel=1e-5)


def test_the_cubic_is_certified_up_to_its_true_limit(compiled):
    solution = compiled((EXAMPLES / "cubic.dae").read_text()).solve()
    assert solution.status == "certified" and 0.999 < solution.objective < 1


def test_an_unstable_plain_optimum_is_left_behind(compiled):
    text = "decision g in [0, 10] guess 0.2\nstate x in [-0.1, 0.1]\nder(x) = x - g*tanh(x)\nminimize g\n"
    solution = compiled(text + "disturbance throw {\n jump: x = 2\n}").solve()
    assert solution.status == "certified" and 1 < solution.objective / (2 / np.tanh(2)) < 1.005


def test_a_param_is_covered_over_its_range(compiled):
    text = "param m = 1 in [0.8, 1.3]\ndecision kick in [0, 9]\nstate x in [-1, 1]\nstate w\nmaximize kick\n"
    solver = compiled(text + "der(x) = w\nm*der(w) = -sin(x) - 2*w\ndisturbance throw {\n jump: w = kick\n}")
    for mass in (0.8, 1.3):
        solution = solver.solve(m=mass)
        end = final(lambda _, x, m: [x[1], (-np.sin(x[0]) - 2 * x[1]) / m], [0, solution.objective], (60, mass))
        assert solution.status == "certified" and solution.objective > 2 and end == pytest.approx([0, 0], abs=1e-5)


PLL = """
    param V = 325 in [300, 340]
    decision current in [0, 160]
    state angle in [0, 1.5]
    state integral
    input sag = 1
    let error = 2 * current - sag * V * sin(angle)
    der(angle) = 0.2 * error + integral
    der(integral) = 10 * error
    maximize current
    disturbance dip { during 0.02: sag = 0.3 }"""


def pll_locks(current, volts):
    def rate(_, x, sag):
        error = 2 * current - sag * volts * np.sin(x[0])
        return [0.2 * error + x[1], 10 * error]

    rest = [np.arcsin(2 * current / volts), 0]
    return final(rate, rest, (0.02, 0.3), (3, 1)) == pytest.approx(rest, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "shortfall"), [(0, 0.1), ("auto", 0.005)])
def test_a_module_answers_at_both_ends_of_a_range_that_moves_the_optimum(compiled, horizon, shortfall):
    for volts in (300, 340):
        solution = compiled(PLL, horizon).solve(V=volts)
        assert solution.status == "certified" and pll_locks(solution.objective, volts)
        assert not pll_locks(solution.objective * (1 + shortfall), volts)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", ["auto", 20])
def test_a_long_horizon_centres_a_roomy_envelope_on_the_true_optimum(compiled, horizon):
    solver = compiled(PENDULUM, horizon)
    solution = solver.solve()
    assert solution.status == "certified" and 0.99 * 9.2989 < solution.objective < 9.2989
    low, high = solver._problem.certificate.pieces[0]["envelope"][0]["range"]
    assert low + 0.01 < solution.values["x1"] < high - 0.01


def test_a_permanent_change_that_drifts_along_a_shift(compiled):
    text = """
        decision step in [0, 3] guess 0.1
        state a
        state b in [-1, 1]
        input u = 0
        der(a) = u - sin(a - b)
        der(b) = sin(a - b)
        subject to a = 0
        maximize step
        disturbance push {
          after: u = step
        }"""
    solution = compiled(text).solve()
    assert solution.status == "certified" and 1.6 < solution.objective < 2


def test_a_region_gives_the_polytope(compiled):
    solver = compiled(PENDULUM + "certificate {\n region: -1.5 <= x1 <= 1.5\n}")
    assert solver.solve().status == "certified"
    assert solver._problem.certificate.pieces[0]["arguments"][0]["range"] == pytest.approx([-1.5, 1.5], abs=1e-4)
    with pytest.raises(UncertifiedError, match="make the region smaller"):
        compiled(PENDULUM + "certificate {\n region: -4 <= x1 <= 4\n}")


@pytest.mark.slow
@pytest.mark.parametrize(("facets", "status"), [("inner", "certified"), ("hull", "relaxed")])
def test_only_the_hull_is_relaxed(compiled, facets, status):
    solution = compiled(PENDULUM, facets=facets).solve()
    assert solution.status == status and solution.objective > 4


def test_an_undamped_system_is_refused(compiled):
    with pytest.raises(UncertifiedError, match="not asymptotically stable"):
        compiled((EXAMPLES / "smib.dae").read_text())


def check(problem, piece):
    return proof.check(problem.system.model, {"format": 1, "pieces": [piece]}, problem.record["shifts"])


def test_the_printed_lmi_admits_an_unstable_system_and_ours_does_not(compiled):
    p, tau, low, high = 1.0, 10.0, 0.5, 2.0
    printed = [[-2 * p - tau * low * high, p + (low + high) / 2], [p + (low + high) / 2, -tau]]
    assert np.linalg.eigvalsh(printed).max() < 0
    one = np.ones((1, 1))
    loop = Loop.scaled(-one, one, one, np.array([0.6]), [])
    for top, feasible in ((high, False), (0.9, True)):
        lmi = Lmi(loop, np.array([[low, top]]), one, one, np.array([0]), np.ones(1), np.empty((2, 0)))
        assert bool(best_shape(lmi)) == feasible

    text = "param k = 0.6 in [0.55, 0.9]\nstate x\nder(x) = -x + k*x\ndisturbance throw {\n jump: x = 1\n}"
    problem = compiled(text)._problem
    piece = copy.deepcopy(problem.record["certificate"]["pieces"][0])
    assert check(problem, piece)
    piece["P"], piece["envelope"][0]["range"] = [[p]], [0.55, 1.9]
    piece["channels"][0] |= {"sector": [low, high], "multiplier": tau}
    with pytest.raises(ProofError, match="LMI does not hold"):
        check(problem, piece)


@pytest.mark.parametrize(
    ("text", "path", "change", "message"),
    [
        (THREE_BUS, ("P", 0, 0), lambda old: -old, "not positive definite"),
        (THREE_BUS, ("P", 0, 1), lambda old: old + 1e-9, "not positive definite"),
        (THREE_BUS, ("P", 3, 3), lambda old: 1.5 * old, "LMI does not hold"),
        (THREE_BUS, ("P", 3, 3), lambda old: float("nan"), "malformed"),
        (THREE_BUS, ("channels", 0, "multiplier"), lambda old: -old, "LMI does not hold"),
        (THREE_BUS, ("channels", 0, "sector", 0), lambda old: old + 0.002, "sector"),
        (THREE_BUS, ("channels", 0, "sector", 1), lambda old: old - 0.002, "sector"),
        (THREE_BUS, ("channels", 0, "function"), lambda old: ["mul", ["num", "1000001/1000000"], old], "equation"),
        (THREE_BUS, ("A", 2, 2), lambda old: "-50000000001/10000000000", "not the model's equation"),
        (THREE_BUS, ("arguments", 0, "range", 0), lambda old: old - 0.05, "sector"),
        (THREE_BUS, ("arguments", 0, "rest"), lambda old: "q1", "does not bound"),
        (THREE_BUS, ("envelope", 0, "range", 0), lambda old: old - 0.05, "sector"),
        (THREE_BUS, ("envelope", 0, "range", 1), lambda old: 9, "not inside the polytope"),
        (THREE_BUS, ("envelope", 3, "range", 0), lambda old: old / 2, "sector"),
        (THREE_BUS, ("envelope", 3, "quantity"), lambda old: ["num", "1"], "not the model's equation"),
        (THREE_BUS, ("envelope", 3, "quantity"), lambda old: ["ref", "omega", [0]], "does not bound"),
        (THREE_BUS, ("states",), lambda old: old[:-1], "every state"),
        (THREE_BUS, ("eliminations",), lambda old: old[:-1], "once"),
        (PENDULUM, ("arguments", 0), lambda old: {"row": old["row"]}, "sector"),
        (MICROGRID, ("arguments", 0, "range", 0), lambda old: -1, "may vanish"),
        (MICROGRID, ("eliminations", -1, "factors"), lambda old: [], "stated coefficient"),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_a_corrupted_certificate_is_rejected(compiled, text, path, change, message):
    problem = compiled(text)._problem
    piece = parent = copy.deepcopy(problem.record["certificate"]["pieces"][0])
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = change(parent[path[-1]])
    with pytest.raises(ProofError, match=message):
        check(problem, piece)
