"""The examples with limiters and several decisions. Each `least` is from SLSQP on a SciPy model of its own."""

import numpy as np
import pytest
from support import example, flow, solved


def path(rates, start, *stages):
    """Times and states over stages, each a law for the inputs and a duration."""
    times, states, clock = [], [], 0.0
    for law, length in stages:
        found = flow(lambda t, x, law=law: rates(x, law(t)), start, length, "LSODA")
        grid = np.linspace(0, length, 20_001)
        times.append(clock + grid)
        states.append(found.sol(grid))
        start, clock = found.y[:, -1], clock + length
    return np.concatenate(times), np.hstack(states)


def buck_converter(v):
    def rates(x, given):
        duty = np.clip((x[1] + 8 * (v["kp"] * (48 - x[1]) + x[2] - x[0])) / 100, 0.05, 0.7)
        current = (duty * given[1] - x[1] - 0.05 * x[0]) / 1e-3
        return [current, (x[0] - given[0] / x[1]) / v["C"], v["ki"] * (48 - x[1])]

    for stages in ([(lambda _: (500, 100), 0.2)], [(lambda _: (250, 80), 0.02), (lambda _: (250, 100), 0.2)]):
        voltage = path(rates, [v["current"], v["voltage"], v["integral"]], *stages)[1][1]
        assert np.abs(voltage - 48).max() <= 2.4 and voltage[-1] == pytest.approx(48, abs=1e-5)


def wind_turbine(v):
    def rates(x, wind):
        felt, slip = (wind - x[4]) / 16, x[0] - 1.267
        driving = felt * (2 * felt - x[0] / 1.267) * (1.84 - 0.07 * x[1])
        pitching = np.clip(5 * (np.clip(x[2] + v["kp"] * slip, 0, 90) - x[1]), -v["rate"], v["rate"])
        tower = felt**2 * (1.72 - 0.06 * x[1]) - 4.25 * x[3] - 0.05 * x[4]
        return [0.095 * (driving - 1), pitching, v["ki"] * slip, x[4], tower]

    start = [v[name] for name in ("speed", "pitch", "integral", "sway", "swaying")]
    _, states = path(rates, start, (lambda t: 18.5 - 2.5 * np.cos(np.pi * t / 4), 8), (lambda _: 16, 500))
    assert states[0].max() <= 1.394 and np.abs(states[3]).max() <= 0.5
    assert states[:, -1] == pytest.approx(start, abs=1e-4)


def suspension(v):
    def force(x):
        damping = np.clip(v["damper"] * (x[3] - x[1]), -v["blowoff"], v["blowoff"])
        return v["spring"] * (x[2] - x[0]) + damping + 1e5 * np.maximum(x[2] - x[0] - 0.04, 0)

    def rates(x, road):
        return [x[1], force(x) / 300, x[3], (1.8e5 * (road - x[2]) - force(x)) / 40]

    def road(t):
        return 0.05 * np.sin(5 * np.pi * t) * (t < 0.2)

    times, states = path(rates, np.zeros(4), (road, 0.2), (lambda _: 0, 15))
    assert np.abs(states[2] - states[0]).max() <= 0.045 and np.abs(force(states)).max() <= 1800
    assert 1.8e5 * (states[2] - road(times)).max() <= 3335 and np.abs(states[:, -1]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("referee", "least"), [(buck_converter, 0.5406), (wind_turbine, 2.2711), (suspension, 2.1787)])
def test_an_answer_is_within_one_percent_and_holds(referee, least):
    solution = solved(example(referee.__name__))
    assert (solution.status, solution.path, solution.optimal) == ("certified", "enclosed", True)
    assert least < solution.objective < 1.01 * least
    referee(solution.to_dict()["values"])
