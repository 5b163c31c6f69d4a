"""Imports against trajectories from PSS/E and ANDES, and against files that readers get wrong."""

import csv
import json

import numpy as np
import pytest

import dae2sco
from dae2sco.cli import main


def table(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def beside(result, reference, *options):
    """The simulation at the reference's times; at a switch, just before it."""
    assert result.code == 0, result.err
    output, times = result.model.with_suffix(".csv"), reference["t"]
    with pytest.raises(SystemExit):
        main(["simulate", str(result.model), "--at", "file", "--duration", str(times[-1]), "-o", str(output), *options])
    columns = table(output)
    return {name: np.interp(times - 1e-9, columns["t"], values) for name, values in columns.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["genrou", "genroe", "gensal", "sexs", "esac1a", "exst1", "tgov1", "gast", "hygov", "ieeest", "inverter"]
)
def test_a_device_follows_the_trace_of_psse(imported, shared, name):
    files, branch = shared / "psse_traces" / name, {"exst1": "1-4", "inverter": "101-103"}.get(name, "101-102")
    reference = table(files.with_suffix(".csv"))
    ours = beside(
        imported(files.with_suffix(".raw"), f"--trip {branch} --limits-after none", dynamics=files.with_suffix(".dyr")),
        reference,
    )
    for column, expected in list(reference.items())[1:]:
        kind, bus = column.split("_")
        found = np.degrees(ours[f"angle[{bus}]"]) if kind == "angle" else np.sqrt(ours[f"v2[{bus}]"])
        error = np.abs(found - expected).max()
        print(name, column, error)
        assert error < (0.15 if kind == "angle" else 1e-3 if name == "inverter" else 5e-4)


def test_loads_of_constant_current_follow_the_trace_of_psse(imported, edited, shared):
    """The trace's loads were converted within PSS/E, so here the file is given their currents."""
    files = shared / "psse_traces" / "current"
    reference, changes = table(files.with_suffix(".csv")), {}
    for line in files.with_suffix(".raw").read_text().splitlines()[7:10]:
        fields = line.split(",")
        currents = [str(float(power) / reference[f"v_{int(fields[0])}"][0]) for power in fields[5:7]]
        changes[line] = ",".join([*fields[:5], "0", "0", *currents, *fields[9:]])
    case = edited(files.with_suffix(".raw"), changes)
    ours = beside(imported(case, "--trip 101-102 --limits-after none", dynamics=files.with_suffix(".dyr")), reference)
    for bus in (102, 103):
        assert np.sqrt(ours[f"v2[{bus}]"]) == pytest.approx(reference[f"v_{bus}"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case", "dynamics", "fault", "first"),
    [
        ("kundur", "11BUS_KUNDUR.raw", "11BUS_KUNDUR_TGOV.dyr", "7:7-8", 1),
        ("new_england", "IEEE39.raw", "IEEE39_ieeet1.dyr", "16:16-17", 30),
    ],
)
def test_a_grid_follows_the_trajectory_of_andes(imported, shared, name, case, dynamics, fault, first):
    result = imported(
        shared / name / case, f"--fault {fault} --clearing 0.11 --limits-after none", dynamics=shared / name / dynamics
    )
    ours = beside(result, reference := table(shared / "detailed" / f"{name}.csv"), "--set", "fault_reactance=1e-4")
    for column in (column for column in reference if column.startswith("angle_deg_")):
        found = np.degrees(ours[f"delta[{column.split('_')[-1]}]"] - ours[f"delta[{first}]"])
        assert found == pytest.approx(reference[column], abs=0.5)


@pytest.mark.parametrize(
    ("case", "dynamics", "critical", "said"),
    [
        ("netted.raw", "netted.dyr", 0.1612, "type 1 are left out"),
        ("dc_tie.raw", "cls.dyr", 0.2015, "Fixed loads"),
        ("nine.raw", "genroe.dyr", 0.1612, "GENROE"),
    ],
)
def test_an_awkward_file_has_the_right_clearing_time(capsys, imported, shared, case, dynamics, critical, said):
    result = imported(
        shared / "small" / case, "--fault 7:5-7 --machines classical", dynamics=shared / "small" / dynamics
    )
    with pytest.raises(SystemExit):
        main(["margin", str(result.model), "--at", "file", "--json"])
    (entry,) = json.loads(capsys.readouterr().out)["disturbances"].values()
    assert entry["simulated"]["passes"] == pytest.approx(critical, abs=5e-4) and said in result.out


def test_a_dc_line_delivers_what_it_takes_less_its_losses(imported, shared):
    model = imported(shared / "small" / "dcline_pt0.m").model
    assert dae2sco.compile(model).solve().objective == pytest.approx(4679.71, abs=0.01)


def test_a_converter_at_a_tie_draws_its_power(imported, shared):
    plain, tied = (
        imported(shared / "small" / f"{name}.raw", name=f"{name}.dae").data for name in ("nine", "dc_at_tie")
    )
    assert max(load - plain["pd"].get(bus, 0) for bus, load in tied["pd"].items()) == pytest.approx(60, abs=0.5)


def test_a_whole_case_that_is_marked_as_changes_is_read_with_a_note(imported, shared):
    result = imported(shared / "small" / "ic1.raw")
    assert len(result.data["Bus"]) == 9 and "IC = 1" in result.out


def test_a_subtransient_reactance_is_not_taken_for_the_transient_one(imported, shared):
    result = imported(shared / "wscc9" / "wscc9.m", dynamics=shared / "small" / "xd_pp.csv")
    assert result.code == 2 and "subtransient" in result.err


def test_more_starts_reach_the_published_optimum(imported, shared):
    model = imported(shared / "pglib" / "pglib_opf_case179_goc__sad.m").model
    assert dae2sco.compile(model).solve().objective == pytest.approx(762530, rel=1e-5)
