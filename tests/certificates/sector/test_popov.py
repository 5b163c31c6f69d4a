"""The `popov` method from end to end, against `lure` and SciPy; its region; and its checker."""

import copy
from functools import cache

import numpy as np
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st

from dae2sco import proof
from dae2sco.errors import ProofError
from dae2sco.kernel.limits import Directions

PENDULUM, THREE_BUS = support.example("pendulum"), support.example("three_bus")
LOSSY = """
    set Bus = 1..3
    set Line = {(1, 2), (1, 3), (2, 3)}
    const B[Line] = [1.2, 1.5, 1.0]
    const G[Line] = [0.2, 0.25, 0.15]
    const M[Bus] = [0.12, 0.04, 0.02]
    const P[Bus] = [-0.1, 0.9, 0.5]
    const share[Bus] = [1, 0, 0]
    decision clearing in [0, 1] guess 0.05
    decision slack
    state delta[Bus] in [-1, 1]
    state omega[Bus]
    input live[Line] = 1
    let lost[(i, j) in Line] = live[i, j] * G[i, j] * cos(delta[i] - delta[j])
    let flow[(i, j) in Line] = live[i, j] * B[i, j] * sin(delta[i] - delta[j])
    let sent[k in Bus] = (sum(lost[i, j] + flow[i, j] for (i, j) in Line if i == k)
                        + sum(lost[i, j] - flow[i, j] for (i, j) in Line if j == k))
    der(delta[i]) = omega[i] for i in Bus
    M[i] * (der(omega[i]) + omega[i]) = P[i] + share[i] * slack - sent[i] for i in Bus
    subject to delta[1] = 0
    maximize clearing
    disturbance fault {
      during clearing: live[1, 2] = 0, live[2, 3] = 0
      after: live[2, 3] = 0.5
    }"""


@cache
def compiled(text, method="popov"):
    return support.compiled(text, method=method, horizon=0)


@cache
def solved(text, method="popov"):
    solution = compiled(text, method).solve()
    assert (solution.status, solution.claim) == ("certified", "converges")
    return solution


def pendulum_rates(torque, push=0):
    return lambda t, x: [x[1] - push, torque - 10 * np.sin(x[0]) - x[1] + push]


def test_the_pendulum_holds_far_more_than_under_any_ellipse():
    torque = solved(PENDULUM).objective
    assert 7.5 < torque < 9.2989 and support.pendulum_error(torque) < 1e-6


@pytest.mark.slow
def test_three_bus_costs_less_than_under_lure():
    solution = solved(THREE_BUS)
    assert 2500.847 < solution.objective < 2502.5  # lure: 2503.2
    assert support.three_bus_angle_error(solution.to_dict()["values"]) < 1e-6


@pytest.mark.slow
def test_a_lossy_network_keeps_step_at_a_shifted_frequency():
    values = solved(LOSSY, "auto").to_dict()["values"]

    def swing(first, last):
        live = np.array([[0, first, 1], [first, 0, last], [1, last, 0]])
        susceptance = live * [[0, 1.2, 1.5], [1.2, 0, 1], [1.5, 1, 0]]
        conductance = live * [[0, 0.2, 0.25], [0.2, 0, 0.15], [0.25, 0.15, 0]]

        def rates(t, x):
            apart = x[:3, None] - x[:3]
            sent = (susceptance * np.sin(apart) + conductance * np.cos(apart)).sum(axis=1)
            return [*x[3:], *(([values["slack"] - 0.1, 0.9, 0.5] - sent) / [0.12, 0.04, 0.02] - x[3:])]

        return rates

    def end(clearing):
        cleared = support.flow(swing(0, 0), [*values["delta"].values(), 0, 0, 0], clearing).y[:, -1]
        return support.flow(swing(1, 0.5), cleared, 40).y[:, -1]

    settled = end(values["clearing"])
    assert np.ptp(settled[:3]) < 1 and np.ptp(settled[3:]) < 1e-5 and abs(settled[3]) > 0.1
    assert np.ptp(end(1.3 * values["clearing"])[:3]) > np.pi
    assert values["clearing"] > 1.7 * solved(LOSSY, "lure").objective


@pytest.mark.slow
def test_auto_prefers_it_without_a_horizon():
    assert solved(LOSSY, "auto").method == "popov"


def test_a_channel_without_an_antiderivative_keeps_the_quadratic():
    text = "decision k in [0, 3] guess 0.1\nstate x in [-0.1, 0.1]\nder(x) = -x + sin(x^2) * 2\nmaximize k\n"
    kick = solved(text + "disturbance throw { jump: x = k }").objective
    assert 0.5 < kick < 0.51 and 2 * np.sin(kick**2) < kick


def test_a_given_region_and_a_margin_are_kept():
    torque = solved(PENDULUM + "always x1 <= 2\ncertificate {\n region: -0.6 <= x1 <= 2.1\n}").objective
    cleared = support.flow(pendulum_rates(torque, -3), [np.arcsin(torque / 10), 0], 0.5).y[:, -1]
    assert torque > 7 and support.flow(pendulum_rates(torque), cleared, 30).y[0].max() < 2


@cache
def pendulum_target():
    solver, values = compiled(PENDULUM)._solver, solved(PENDULUM).values
    (event,) = solver.functions.plant.events
    return solver.basins[event].at(event, np.array([values["torque"], values["x1"], 0]), np.zeros(0), np.ones(3))


@pytest.mark.slow
@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.floats(0, 2 * np.pi), st.sampled_from([1.0, 0.1]))
def test_from_the_edge_of_a_sublevel_set_v_falls_and_the_state_stays_within_its_extent(angle, share):
    target = pendulum_target()
    ray = target.rest + np.outer(np.linspace(0, 3, 3000), [np.cos(angle), 3 * np.sin(angle)])
    values, _, within = target.measure(ray)
    edge = np.flatnonzero(values < share * target.level)[-1]
    path = support.flow(pendulum_rates(target.point[0]), ray[edge], 8).sol(np.linspace(0, 8, 400)).T
    extent = target.basin.region.extent(target.basin.numbers(target), Directions.of(np.eye(2)), share * target.level)
    assert within[edge] and (np.diff(target.measure(path)[0]) < 0).all()
    assert (abs(path - target.rest) <= extent).all()


def test_a_slipped_pole_is_outside():
    target = pendulum_target()
    values, inside, within = target.measure(target.rest + np.outer([-1, 1], [2 * np.pi, 0]))
    assert not inside.any() and not within.any() and (values > target.level).all()


Y = ["var", "y"]
HOLE = ["mul", ["num", "1/9"], ["atan", ["pow", ["add", Y, ["num", "-1"]], ["num", "-1"]]]]
STEP = ["add", HOLE, ["mul", ["num", "1/9"], ["atan", ["add", Y, ["num", "-1"]]]]]  # flat, but for a jump at 1


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("weights", lambda old: [1.2 * weight for weight in old], "LMI does not hold"),
        ("weights", lambda old: old[::-1], "LMI does not hold"),
        ("weights", lambda old: [weight - max(old) / 2 for weight in old], "negative"),
        ("weights", lambda old: old[:1], "malformed"),
        ("multiplier", lambda old: -old, "LMI does not hold"),
        ("sector", lambda old: [old[0] + 0.01, old[1]], "sector"),
        ("potential", lambda old: ["mul", ["num", "1000001/1000000"], old], "not an antiderivative"),
        ("potential", lambda old: ["add", old, ["ref", "x2", [0]]], "does not bound"),
        ("potential", lambda old: ["add", old, STEP], "undefined|not an antiderivative"),
        ("potential", lambda old: ["add", old, ["log", ["add", ["pi"], ["num", "-4"]]]], "undefined|malformed"),
    ],
)
def test_a_corrupted_certificate_is_rejected(key, change, message):
    problem = compiled(PENDULUM)._problem
    certificate = copy.deepcopy(problem.record["certificate"])
    assert proof.check(problem.system.model, certificate, [])
    (channel,) = certificate["pieces"][0]["channels"]
    channel[key] = change(channel[key])
    with pytest.raises(ProofError, match=message):
        proof.check(problem.system.model, certificate, [])


def test_the_quadratic_part_alone_is_no_certificate():
    problem = compiled(PENDULUM)._problem
    certificate = copy.deepcopy(problem.record["certificate"])
    certificate["pieces"][0]["kind"] = "lure"
    with pytest.raises(ProofError, match="LMI does not hold"):
        proof.check(problem.system.model, certificate, [])


def test_a_tanh_channel_has_its_integral():
    text = "decision kick in [0, 2]\nstate x; state v\nder(x) = v\nder(v) = -tanh(x) - v\nmaximize kick\n"
    assert solved(text + "always x <= 5\ndisturbance hit { jump: v = v + kick }").objective > 1.5
