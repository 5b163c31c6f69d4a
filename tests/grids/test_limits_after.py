"""Ratings and voltage limits after a disturbance, against PYPOWER's power flow of the grid at rest."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from grid_referee import tables
from pypower.api import ppoption, runpf

import dae2sco
from dae2sco.cli import main

NINE = Path(__file__).parents[2] / "examples" / "wscc9"
HEAVY, MACHINES, DYNAMICS = NINE / "wscc9_heavy.m", NINE / "machines.csv", NINE / "wscc9.dyr"
RAW, DYR = (Path(__file__).parent / "files" / f"five.{suffix}" for suffix in ("raw", "dyr"))
FAULT = "--fault 7:5-7 --clearing 0.05"


def solved(result, **options):
    assert result.code == 0, result.err
    return dae2sco.compile(result.model, **options).solve()


def at_rest(result, solution):
    """The MVA of line 6-9 and the voltages, from the units' P and V alone at the end of a long simulation."""
    point, output = result.model.with_name("point.json"), result.model.with_suffix(".csv")
    point.write_text(json.dumps(solution.to_dict()))
    with pytest.raises(SystemExit):
        main(["simulate", str(result.model), "--at", str(point), "--duration", "100", "-o", str(output)])
    header, first, *_, last = csv.reader(output.read_text().splitlines())
    before, after = (dict(zip(header, map(float, row), strict=True)) for row in (first, last))
    case = tables(HEAVY)
    squares = np.array([before[f"v2[{bus}]"] for bus in range(1, 10)])
    case["bus"][:, 4], case["bus"][:, 5] = case["bus"][:, 2] / squares, -case["bus"][:, 3] / squares
    case["bus"][:, 2:4], case["branch"][5, 10] = 0, 0
    for row, unit in zip(case["gen"], (1, 2, 3), strict=True):
        row[1] = 100 * (after[f"vr[{unit}]"] * after[f"jr[{unit}]"] + after[f"vi[{unit}]"] * after[f"ji[{unit}]"])
        row[5] = np.sqrt(after[f"v2[{unit}]"])
    flow, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged and after["t"] >= 100
    return np.hypot(*flow["branch"][6, 13:17].reshape(2, 2).T).max(), flow["bus"][:, 7]


@pytest.mark.slow
@pytest.mark.parametrize(("limits", "cost", "flow"), [("", 10183, 150), ("--limits-after none", 10133.7, 167.5)])
def test_a_line_keeps_its_rating_after_a_fault_unless_told_otherwise(imported, limits, cost, flow):
    solution = solved(result := imported(HEAVY, FAULT, limits, dynamics=DYNAMICS))
    assert (solution.status, solution.objective) == ("certified", pytest.approx(cost, abs=0.5))
    found, voltages = at_rest(result, solution)
    assert found == pytest.approx(flow, abs=0.1) and (limits or (voltages.min() >= 0.9 and voltages.max() <= 1.1001))


@pytest.mark.slow
def test_no_dispatch_is_certified_that_leaves_a_voltage_low(imported):
    solution = solved(imported(HEAVY, "--fault 5:4-5 --clearing 0.05", dynamics=DYNAMICS))
    assert solution.status == "infeasible" and "final_voltage[5]" in solution.message


@pytest.mark.slow
def test_classical_machines_keep_the_same_limits_with_or_without_damping(imported):
    """A uniform D/M does not move the angles at rest, so the undamped grid swings about the same equilibrium."""
    damped = solved(result := imported(HEAVY, FAULT, "--damping 1", dynamics=MACHINES))
    assert at_rest(result, damped)[0] == pytest.approx(150, abs=0.1)
    undamped = solved(imported(HEAVY, FAULT, dynamics=MACHINES))
    assert (undamped.status, undamped.objective) == ("simulated", pytest.approx(damped.objective, rel=1e-5))


def test_a_lossless_line_keeps_its_rating(imported):
    """With 5-7 open, line 6-9 carries what units 2 and 3 give beyond the load at bus 8."""
    values = solved(imported(HEAVY, FAULT, "--damping 1 --network lossless", dynamics=MACHINES)).values
    v6, v9, power = values["v"]["6"], values["v"]["9"], (values["p"]["2"] + values["p"]["3"] - 150) / 100
    across = v9 * np.exp(1j * np.arcsin(power * 0.17 / v6 / v9))
    flows = [abs(near * ((near - far) / 0.17j + 0.179j * near)) for near, far in ((v6, across), (across, v6))]
    assert max(flows) == pytest.approx(1.5, abs=1e-3)


def test_a_frequency_that_never_comes_to_rest_is_refused(imported):
    result = imported(HEAVY, FAULT, "--min-frequency 59", dynamics=MACHINES)
    assert result.code == 2 and "--limits-after none" in result.err


@pytest.mark.parametrize(
    ("limits", "ratings", "voltages"),
    [("emergency", (240, 90, 330, 250), (0.85, 1.15)), ("normal", (200, None, 300, 250), (0.95, 1.05))],
)
def test_the_limits_of_a_raw_file(imported, edited, limits, ratings, voltages):
    changes = {
        "0.08,200.0,0.0": "0.08,200.0,240",
        "0.08,0.0,0.0": "0.08,0.0,90",
        "0.0,300.0,0.0,0.0,": "0.0,300,330,0,",
    }
    case = edited(RAW, changes | {"1.10,0.90,1.10,0.90": "1.05,0.95,1.15,0.85"})
    data = imported(case, f"--limits-after {limits}", dynamics=DYR).data
    assert tuple(map(data["rating_after"].get, ("2,30,A", "2,30,B", "2,1,1", "30,101,1"))) == ratings
    assert (data["vmin_after"]["1"], data["vmax_after"]["1"], data["vmin_after"]["101"]) == (*voltages, 0)


def test_the_limits_of_a_matpower_file(imported, edited):
    case = edited(
        HEAVY, {"0.358\t150\t150": "0.358\t150\t180", "0.209\t150\t150": "0.209\t140\t0", "1.1\t0.9": "1.04 1"}
    )
    data = imported(case, dynamics=MACHINES).data
    assert (data["rating_after"]["9,6,1"], data["rating_after"]["8,9,1"]) == (180, 140)
    assert (data["vmin_after"]["1"], data["vmax_after"]["1"]) == (0.9, 1.1)
    assert "\nfinally" not in imported(case, "--limits-after none", dynamics=MACHINES).model.read_text()


@pytest.mark.parametrize("by_current", [0, 1])
def test_a_rating_limits_the_current_where_the_file_says_so(imported, edited, by_current):
    case = edited(RAW, {"33, 0, 0, 50.00": f"33, 0, {by_current}, 50.00", "0.08,200.0": "0.08,50.0"})
    values = solved(imported(case)).values
    v2, v30 = (complex(values["vr"][bus], values["vi"][bus]) for bus in ("2", "30"))
    loading = max(
        abs((near - far) / (0.01 + 0.1j) + 0.04j * near) * (1 if by_current else abs(near))
        for near, far in ((v2, v30), (v30, v2))
    )
    assert loading == pytest.approx(0.5, abs=1e-5) and abs(abs(v2) - 1) > 1e-3
