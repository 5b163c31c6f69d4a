"""Models from the literature, and awkward ones, are certified near their optima. SciPy confirms those with gains."""

import numpy as np
import pytest
from scipy.optimize import fsolve
from support import flow, passes, solved

from benchmarks.field import TRUE
from benchmarks.paths import MODELS

MINIMISED = ("seirs", "tank")
SLOW = ("gfm", "exciter", "slab", "ripple", "generator_rounded", "cstr_rounded", "column_sums")  # left to the benchmark


def through(rates, state, *stages):
    """Samples of the states over stages, each an input and a duration."""
    samples = []
    for value, length in stages:
        path = flow(lambda _, x, value=value: rates(x, value), state, length, "LSODA")
        samples.append(path.sol(np.linspace(0, path.t[-1], 40_001)))
        state = path.y[:, -1]
    return np.hstack(samples)


def boost(v):
    def rates(x, load):
        duty = np.clip(0.5 + 0.05 * (v["kp"] * (200 - x[1]) + x[2] - x[0]), 0, 0.85)
        current = (100 - 0.05 * x[0] - (1 - duty) * x[1]) / 1e-3
        return [current, ((1 - duty) * x[0] - load / x[1]) / v["C"], v["ki"] * (200 - x[1])]

    for stages in ([(2000, 0.02), (2000, 2)], [(2000, 0.02), (500, 0.02), (500, 2)]):
        bus = through(rates, [v["i"], v["v"], v["x"]], *stages)[1]
        assert np.abs(bus - 200).max() <= 20 and bus[-1] == pytest.approx(200, abs=1e-3)


def cstr(v):
    def rates(x, feed):
        rate, raw = 7.2e10 * np.exp(-8750 / x[1]) * x[0], v["Kc"] * (350 - x[1]) + x[3]
        jacket = np.clip(raw, v["Tmin"], 340)
        heating = feed - x[1] + 5e4 / 239 * rate + 500 / 239 * (x[2] - x[1])
        return [1 - x[0] - rate, heating, (jacket - x[2]) / 0.05, (v["Kc"] * (350 - x[1]) + jacket - raw) / v["Ti"]]

    heat = through(rates, [v["Ca"], v["T"], v["Tc"], v["I"]], (370, 1), (350, 100))[1]
    assert heat.max() <= 360 and heat[-1] == pytest.approx(350, abs=1e-3)


def generator(v):
    def rates(x, line):
        (bus, reactance), washed = line, v["Ks"] * x[1] - x[4]
        iq, id_ = bus * np.sin(x[0]) / (1.76 + reactance), (x[2] - bus * np.cos(x[0])) / (0.3 + reactance)
        vd, vq = 1.76 * iq, x[2] - 0.3 * id_
        signal = np.clip(x[5] + 0.154 / 0.033 * (washed - x[5]), -0.2, 0.2)
        field = np.clip(v["KA"] * (v["Vref"] - x[3] + signal), -6.4, 7)
        machine = [120 * np.pi * x[1], (v["Pm"] - vd * id_ - vq * iq) / 7, (field - x[2] - 1.51 * id_) / 8]
        return [*machine, (np.hypot(vd, vq) - x[3]) / 0.015, washed / 1.41, (washed - x[5]) / 0.033]

    start = [v[name] for name in ("delta", "dw", "Eq", "Vm", "xw", "xl")]
    path = through(rates, start, ((0, 0.15), 0.07), ((0.95, 0.65), 100))
    assert path[0].max() < np.pi and np.abs(rates(path[:, -1], (0.95, 0.65))).max() < 1e-5


def column(v):
    reflux, boil = v["R"], v["R"] + v["D"]
    liquid = np.where(np.arange(32) < 16, reflux, reflux + 0.4)

    def rates(x, feed):
        y = 1.6 * x / (1 + 0.6 * x)
        trays = liquid[:-2] * x[:-2] - liquid[1:-1] * x[1:-1] + boil * (y[2:] - y[1:-1])
        trays[15] += 0.4 * feed
        return [2 * boil * (y[1] - x[0]), *(4 * trays), liquid[30] * x[30] - (0.4 - v["D"]) * x[31] - boil * y[31]]

    for feed in (0.4, 0.6):
        path = through(rates, list(v["x"].values()), (feed, 20), (0.5, 2000))
        assert path[0].min() >= 0.95 and path[-1].max() <= 0.05


def gfl(v):
    """The inductors in series are written as one, and the voltage between them is found from the filter."""

    def motion(x, vq, grid):
        slip = v["kp"] * vq + x[1]
        speed = 1 + slip / (100 * np.pi)
        ed, eq = v["idref"] - x[2] + x[4] - 0.1 * x[3], x[5] - x[3] + 0.1 * x[2]
        d = (ed - grid * np.cos(x[0]) - 0.065 * x[2]) / 0.7 + speed * x[3]
        q = (eq + grid * np.sin(x[0]) - 0.065 * x[3]) / 0.7 - speed * x[2]
        moves = [slip, v["ki"] * vq, 100 * np.pi * d, 100 * np.pi * q, 100 * (v["idref"] - x[2]), -100 * x[3]]
        return moves, eq - vq - 0.005 * x[3] - 0.1 * speed * x[2] - 0.1 * q

    def rates(x, grid):
        at_zero, at_one = (motion(x, vq, grid)[1] for vq in (0, 1))
        return motion(x, at_zero / (at_zero - at_one), grid)[0]

    start = [v[name] for name in ("delta", "xpll", "id", "iq", "xd", "xq")]
    assert fsolve(rates, start, (1,)) == pytest.approx(start, abs=1e-6)
    assert through(rates, start, (0.4, 0.1), (1, 5))[:, -1] == pytest.approx(start, abs=1e-5)


REFEREES = {referee.__name__: referee for referee in (boost, cstr, generator, column, gfl)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TRUE if name.partition("/")[2] not in SLOW])
def test_an_answer_is_within_one_percent_and_holds(name):
    solution, short = solved((MODELS / f"{name}.dae").read_text()), name.partition("/")[2]
    assert passes(solution, "enclosed")
    assert solution.objective == pytest.approx(TRUE[name], rel=0.01) and solution.optimal
    assert any(item["binding"] for item in solution.disturbances.values())
    if short in REFEREES:
        REFEREES[short](solution.to_dict()["values"])
    else:
        assert (solution.objective / TRUE[name] - 1) * (-1 if short in MINIMISED else 1) < 1e-4


@pytest.mark.slow
def test_a_search_leaves_the_local_optimum_at_high_gain():
    """The cuts lead to the greatest gain, and so does this guess. There a limit cycle holds the power to 0.84."""
    text = (MODELS / "field" / "exciter.dae").read_text().replace("guess 30", "guess 90")
    solution = solved(text, path="integrated")
    assert passes(solution) and solution.objective == pytest.approx(TRUE["field/exciter"], rel=0.01)
    v = solution.values

    def rates(x, bus):
        id_, iq = (x[2] - bus * np.cos(x[0])) / 0.7, bus * np.sin(x[0]) / 0.7
        field = np.clip(2 + v["Ka"] * (1.03 - np.hypot(0.3 * iq, x[2] - 0.3 * id_) + v["Ks"] * x[1]), -4, 5)
        return [314.16 * x[1], (v["Pm"] - x[2] * iq - 2 * x[1]) / 7, (x[3] - x[2] - 1.5 * id_) / 6, 20 * (field - x[3])]

    start = [v[name] for name in ("delta", "w", "Eq", "Efd")]
    path = through(rates, start, (0.2, 0.15), (1, 20), (1, 600))
    assert path[0].max() <= 2 and path[:, -1] == pytest.approx(start, abs=1e-4)
