"""Loads of constant current, and step-up transformers that are part of a unit's record."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import dae2sco
from dae2sco.cli import main

RAW, DYR = (Path(__file__).parent / "files" / name for name in ("current_loads.raw", "nine.dyr"))
INVERTER = """2 'REGCA1' 1 0 0.02 10 0.9 0.4 1.22 1.2 0.2 0.1 -1.3 0.02 0 99 -99 0.7 /
2 'REECB1' 1 0 0 0 0 0 -99 99 0.02 -0.01 0.01 2 1 -1 0 0.02 2 -2 1.1 0.9 0 0.1 0 40 0.02 99 -99 3 0 3 0.02 /
"""


def simulated(result):
    assert result.code == 0, result.err
    output = result.model.with_suffix(".csv")
    with pytest.raises(SystemExit):
        main(["simulate", str(result.model), "--at", "file", "--duration", "1", "-o", str(output)])
    header, *rows = csv.reader(output.read_text().splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_loads_of_constant_current_shorten_the_clearing_time(imported, capsys):
    """ANDES finds 0.110 to 0.113 s. With admittances in their place it would be 0.125 s."""
    model = imported(RAW, "--fault 7:5-7 --limits-after none", dynamics=DYR).model
    with pytest.raises(SystemExit):
        main(["margin", str(model), "--at", "file", "--method", "none", "--horizon", "5", "--json"])
    (entry,) = json.loads(capsys.readouterr().out)["disturbances"].values()
    assert 0.110 <= round(entry["simulated"]["passes"], 3) <= 0.113


@pytest.mark.parametrize("machines", ["detailed", "classical --damping 1"])
@pytest.mark.parametrize("bus", [7, 8])
def test_the_current_of_a_load_falls_only_below_half_its_voltage(imported, machines, bus):
    columns = simulated(imported(RAW, f"--fault {bus} --machines {machines}", dynamics=DYR))
    size = np.sqrt(columns["v2[8]"])
    current = columns["g_bus[8]"] * size / 0.984368
    assert size.min() < 0.25 and current[size >= 0.5] == pytest.approx(1)
    low = size[size < 0.5]
    assert current[size < 0.5] == pytest.approx(2 * np.sqrt(low * (1 - low)), abs=1e-6)


@pytest.mark.slow
def test_a_bolted_fault_at_a_load_of_constant_current_is_proved(imported):
    solution = dae2sco.compile(imported(RAW, "--fault 5:5-7", dynamics=DYR).model).solve()
    assert (solution.status, solution.path) == ("certified", "enclosed")


@pytest.mark.parametrize("kind", ["detailed", "classical", "inverter"])
def test_a_units_own_transformer_acts_as_the_same_one_among_the_branches(imported, edited, tmp_path, kind):
    records = [line for line in DYR.read_text().splitlines(True) if kind != "inverter" or line[0] != "2"]
    (dynamics := tmp_path / "units.dyr").write_text(text := "".join(records) + INVERTER * (kind == "inverter"))
    options = "--trip 4-6 --limits-after none" + " --machines classical --damping 1" * (kind == "classical")
    branch = {"2,7,0,'1'": "7,2,0,'1'", "0,0.0625,100\n1,": "0.01,0.0625,100\n1.04,"}
    apart = simulated(imported(edited(RAW, branch), options, dynamics=dynamics))

    voltage = complex(apart["vr[7]"][0], apart["vi[7]"][0])
    power = -100 * voltage * complex(apart["ir[7,2,1]"][0], -apart["ii[7,2,1]"][0])
    unit = f"7,'1',{power.real},{power.imag},300,-300,{abs(voltage)},0,100,0,0.09,0.01,0.0625,1.04"
    own = {
        "2,'1',163,6.654,300,-300,1.025,0,100,0,0.09,0,0,1": unit,
        "'B2',18,2": "'B2',18,4",
        "'B7',230,1": "'B7',230,2",
    }
    dynamics.write_text(text.replace("\n2 '", "\n7 '"))
    within = simulated(imported(edited(RAW, own), options, dynamics=dynamics))
    for name in ("v2[7]", "v2[5]", "angle[3]"):
        assert within[name][[0, -1]] == pytest.approx(apart[name][[0, -1]], abs=1e-5)
        assert np.ptp(apart[name]) > 5e-3
