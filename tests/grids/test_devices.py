"""Devices in the nine-bus grid, against their block diagrams and closed forms."""

import csv
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import block_diagrams as diagrams
import numpy as np
import pytest

import dae2sco
from dae2sco import language
from dae2sco.cli import main
from dae2sco.dynamics.symmetry import find_shifts

CASE = Path(__file__).parents[2] / "examples" / "wscc9" / "wscc9.m"
FILES = Path(__file__).parent / "files"
OTHERS = """1 'GENSAL' 1 8.96 0.05 0.06 23.64 2 0.146 0.0969 0.0608 0.05 0.034 0 0 /
3 'GENROU' 1 5.89 0.04 0.6 0.05 3.01 2 1.3125 1.2578 0.1813 0.25 0.14 0.074 0 0 /
"""
ROUND = "GENROU 6 0.04 0.535 0.05 6.4 2 0.8958 0.8645 0.1198 0.1969 0.09 0.052 0 0"
INVERTER = "REGCA1 0 0.02 10 0.9 0.4 1.22 1.2 0.2 0.1 -1.3 0.02 0 99 -99 0.7"
SOLAR = "REECB1 0 0 0 0 0 -99 99 0.02 -0.1 0.1 0 1 -1 0 0.02 2 -2 1.1 0.9 0 0.1 0 40 0.02 99 -99 3 0 3 0.02"
WIND = (
    "REECA1 0 0 0 0 0 0 0.9 9 0.02 -0.05 0.05 2 0.6 -0.6 0 0 0 0 0.02 2 -2 1.1 0.9 0 0.1 0 40 0 0.05 99 -99 3 0 3 0.02"
)
PLANT = "REPCA1 0 0 0 '0' 0 1 0 0.02 2 20 0.02 0.1 0 0 0 0.05 0.1 -0.1 -0.002 0.002 0.1 -0.4"
PLANT += " 1 0.05 0.25 0 0 9 -9 3 0 0.1 0 0"
DC = "0.02 50 0.05 0.5 0.2 3 -3 1 0.4 0.06 1 0 2 0.05 3 0.3"
GGOV1 = "GGOV1 1 0 0.04 1 0.02 -0.02 10 2 0 1 1 0.15 0.5 1.5 0.2 0.2 0.05 0"
GGOV1 += " 3 2 0.67 9 0 0.1 -0.1 0 9 10 0.1 250 0 4 5 99 -99"


@pytest.fixture
def fitted(imported, tmp_path):
    """Imports the grid with these records for unit 2."""

    def call(*records, options="--fault 4 --clearing 0.12"):
        lines = (f"2 '{name}' 1 {constants} /\n" for name, constants in (each.split(" ", 1) for each in records))
        (path := tmp_path / "units.dyr").write_text(OTHERS + "".join(lines))
        return imported(CASE, options, dynamics=path)

    return call


def simulated(result, duration=1.5):
    assert result.code == 0, result.err
    output = result.model.with_suffix(".csv")
    with pytest.raises(SystemExit):
        main(["simulate", str(result.model), "--at", "file", "--duration", str(duration), "-o", str(output)])
    header, *rows = csv.reader(output.read_text().splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("records", "signal", "diagram", "limited"),
    [
        ([ROUND, "IEEET1 0.02 50 0.05 3 -3 1 0.4 0.06 1 0 2 0.05 3 0.3"], "Efd", diagrams.rotating(0, 0, False), "VR"),
        ([ROUND, f"ESDC1A {DC}"], "Efd", diagrams.rotating(0.2, 0.5, False), "VR"),
        ([ROUND, f"IEEEX1 {DC}"], "Efd", diagrams.rotating(0.2, 0.5, False), "VR"),
        ([ROUND, f"ESDC2A {DC}"], "Efd", diagrams.rotating(0.2, 0.5, True), "VR"),
        ([ROUND, f"EXDC2 {DC}"], "Efd", diagrams.rotating(0.2, 0.5, True), "VR"),
        (
            [ROUND, "ESST1A 1 1 0.02 0.3 -0.3 1 2 0.2 0.1 100 0.02 5 -5 6 -4 0.05 0.01 1 2 2.5"],
            "Efd",
            diagrams.st1a,
            "VA",
        ),
        ([ROUND, "ESST4B 0.02 4 10 0.2 -0.8 0.02 1 0 9 -9 0 5 0 7 0.1 0 0"], "Efd", diagrams.st4b, "VR"),
        ([ROUND, "SCRX 0.2 10 100 0.05 -4 4 0 0"], "Efd", diagrams.scrx, "VR"),
        (
            [ROUND, "IEEEG1 0 0 60 0.3 0.1 0.2 0.3 -0.5 3 1.4 0.25 0.3 0 2 0.4 0 0.4 0.3 0 0 0 0"],
            "Pm",
            diagrams.ieeeg1,
            "valve",
        ),
        ([ROUND, GGOV1], "Pm", diagrams.ggov1, ""),
        ([INVERTER, SOLAR, PLANT], "Qext", diagrams.plant_voltage, "Q integral"),
        ([INVERTER, WIND + " 0" * 16], "Iqcmd", diagrams.wind_reactive, ""),
    ],
    ids=lambda value: value[-1].split()[0] if isinstance(value, list) else "",
)
def test_a_control_follows_its_diagram_through_a_fault(fitted, records, signal, diagram, limited):
    columns = simulated(fitted(*records, options=f"--fault {4 if records[0] == ROUND else 6} --clearing 0.12"))
    time = np.arange(0, columns["t"][-1], diagrams.STEP)
    own = {name.removesuffix("[2]"): values for name, values in columns.items() if name.endswith("[2]")}
    own = {name: own[name] for name in (signal, "V", "Ifd", "speed", "Pe", "Qe", "Qext") if name in own}
    rest, blocks = SimpleNamespace(**{name: values[0] for name, values in own.items()}), diagrams.Blocks()
    changes = np.array([np.interp(time + 1e-9, columns["t"], values - values[0]) for values in own.values()])
    expected = [
        diagram(blocks, rest, SimpleNamespace(**dict(zip(own, row, strict=True)))) for row in changes.T.tolist()
    ]
    size = np.abs(expected).max()
    assert size > 0.02 and np.quantile(np.abs(changes[0] - expected), 0.99) < 0.01 * size
    assert not limited or limited in blocks.met


@pytest.mark.parametrize("model", ["GENSAL", "GENSAE"])
def test_salient_poles_rest_where_the_phasor_diagram_puts_them(fitted, model):
    data = fitted(f"{model} 6 0.04 0.05 6.4 2 0.9 0.6 0.2 0.15 0.1 0.1 0.4").data
    voltage, power = complex(data["vr0"]["2"], data["vi0"]["2"]), complex(data["p0"]["2"], data["q0"]["2"]) / 100
    current = (power / voltage).conjugate()
    flux = abs(voltage + 0.15j * current)
    saturation = 0.1 * flux ** (np.log(4) / np.log(1.2))
    q_reactance = 0.6 if model == "GENSAL" else 0.15 + 0.45 / (1 + saturation * 0.5 / 0.8)
    angle = np.angle(voltage + 1j * q_reactance * current)
    along, across = (voltage * np.exp(-1j * angle)).real, -(current * np.exp(-1j * angle)).imag
    root = np.sqrt(0.1) + (np.sqrt(1.2 * 0.4) - np.sqrt(0.1)) / 0.2 * (along + 0.2 * across - 1)
    added = root**2 if model == "GENSAL" else saturation * (along + 0.15 * across)
    assert (data["delta0"]["2"], data["E0"]["2"]) == pytest.approx((angle, along + 0.9 * across + added), abs=1e-7)


@pytest.mark.slow
def test_time_constants_of_zero_are_the_limit_of_short_ones(fitted):
    runs = [
        simulated(fitted(ROUND, f"SEXS 1 {time} 20 {time} -9 30", f"TGOV1 0.05 {time} 3 0 0 {time} 0"))
        for time in (0, 1e-5)
    ]
    assert len(runs[0]) < len(runs[1])
    assert runs[0]["angle[2]"][-1] == pytest.approx(runs[1]["angle[2]"][-1], abs=1e-4)


def test_the_optimum_keeps_a_control_within_its_limits(fitted):
    result = fitted(ROUND, "TGOV1 0.05 0.5 3 1.5 2 7 0")
    assert dae2sco.compile(result.model, method="none").solve().values["p"]["2"] == pytest.approx(150.01, abs=1e-3)


def test_a_control_past_its_limit_at_the_dispatch_is_named_and_starts_at_rest(fitted):
    result = fitted(ROUND, "TGOV1 0.05 0.5 1.5 0 2 7 0")
    assert "valve of the TGOV1 of unit 2 is 1.63, against 1.5" in " ".join(result.out.split())
    assert simulated(result)["Pm[2]"][0] == pytest.approx(1.63)


def test_the_optimum_keeps_a_limit_that_the_files_dispatch_is_past(fitted):
    """The plain optimum has 134 MW at unit 2, and the file 163 MW."""
    model = fitted(ROUND, "TGOV1 0.05 0.5 1.2 0 2 7 0").model
    assert dae2sco.compile(model, method="none").solve().values["p"]["2"] == pytest.approx(119.99, abs=1e-3)
    model.write_text(model.read_text().replace("const move_limits = 0", "const move_limits = 1"))
    assert dae2sco.compile(model, method="none").solve().objective == pytest.approx(5296.69, abs=0.01)


@pytest.mark.parametrize("trip", ["--trip 5-7", "--lose 3"])
def test_a_governor_rests_in_the_middle_of_its_dead_band(imported, trip):
    """The first raises the frequency and the second lowers it. Either way the error leaves zero only past the band."""
    columns = simulated(imported(CASE, trip, "--limits-after none", dynamics=FILES / "dead_band.dyr"))
    drooped = columns["ggov1_measured_x[1]"]
    error = -columns["speed[1]"] - 0.04 * (drooped - drooped[0])
    assert columns["ggov1_error[1]"] == pytest.approx(error - np.clip(error, -0.002, 0.002), abs=1e-7)
    assert np.abs(error).max() > 0.001


@pytest.mark.parametrize("event", ["--trip 5-7", "--lose 3", "--lose 2", "--fault 7:5-7 --lose 1"])
@pytest.mark.parametrize("records", [[ROUND], [INVERTER, SOLAR, PLANT]], ids=["machines", "with an inverter"])
def test_the_rotors_may_drift_together_at_a_new_frequency(fitted, records, event):
    (shift,) = find_shifts(language.load(fitted(*records, options=f"{event} --limits-after none").model))
    assert shift.relative


@pytest.mark.slow
@pytest.mark.parametrize("valve", ["2.6", "1.1"], ids=["within its limits", "a valve ends on its limit"])
def test_the_plain_optimum_is_proved_to_ride_through_the_loss_of_a_unit(imported, edited, valve):
    dynamics = edited(CASE.with_suffix(".dyr"), {"0.5 2.6": f"0.5 {valve}"})
    answer = dae2sco.compile(imported(CASE, "--lose 3 --limits-after none", dynamics=dynamics).model).solve()
    assert answer.status == "certified" and answer.objective == pytest.approx(5296.69, abs=0.01)


def test_a_plants_control_rests_in_the_middle_of_its_dead_band(fitted):
    data = fitted(INVERTER, SOLAR, PLANT).data
    assert data["repca1_reference_0"]["2"] == pytest.approx(1.025 + 0.05 * data["q0"]["2"] / 100, abs=1e-9)


def test_a_dead_band_about_a_voltage_that_the_record_gives_stays_there(fitted):
    solar = SOLAR.replace("-0.1 0.1 0 1 -1 0 ", "-0.01 0.01 2 1 -1 1.055 ")
    assert simulated(fitted(INVERTER, solar), 0.1)["reecb1_support[2]"][0] == pytest.approx(2 * (1.055 - 1.025 - 0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("records", "signal"),
    [
        ([ROUND, GGOV1.replace("10 2 0 1", "10 {} 0 1")], "Pm"),
        ([ROUND, GGOV1.replace("2 0.67 9", "2 {} 0.7")], "Pm"),
        ([ROUND, GGOV1.replace("10 2 0 1", "10 {} 0 1").replace("-0.1 0 9", "-0.1 0.01 9")], "Pm"),
        ([ROUND, "ESST4B 0.02 4 {} 0.5 -0.8 0.02 1 5 9 -9 0.1 5 0 7 0.1 0 0"], "Efd"),
        ([INVERTER, SOLAR, PLANT.replace("2 20", "2 {}")], "Qext"),
    ],
    ids=["Kigov", "Kiload", "Kigov with Kimw", "KIR", "Ki"],
)
def test_an_integral_gain_of_zero_is_the_limit_of_small_ones(fitted, records, signal):
    ends = []
    for gain in (0, 1e-5):
        result = fitted(*(each.format(gain) for each in records), options="--lose 3 --limits-after none")
        ends.append(simulated(result)[f"{signal}[2]"][[0, -1]])
    assert ends[0] == pytest.approx(ends[1], abs=1e-4) and abs(ends[0][1] - ends[0][0]) > 5e-3


def test_a_governor_whose_load_limiter_has_no_integral_gain_has_headroom(imported):
    result = imported(CASE, "--lose 3 --limits-after none", dynamics=FILES / "zero_gain.dyr")
    power = simulated(result, 5)["Pm[2]"]
    assert "past a limit" not in result.out and power.max() > power[0] + 0.2


@pytest.mark.slow
def test_a_model_that_the_library_lacks_is_named_by_import_result_and_report(fitted, tmp_path):
    result, report = fitted(ROUND, "PSS2A 1 2 3", options="--leave-out pss2a"), tmp_path / "report.html"
    solution = dae2sco.compile(result.model, method="none").solve()
    with pytest.raises(SystemExit):
        main(["report", str(result.model), "--method", "none", "-o", str(report)])
    assert all("PSS2A of unit 2" in text for text in (result.out, solution.caveats[0], report.read_text("utf-8")))


def test_asking_for_damping_makes_the_machines_classical_with_a_warning(fitted):
    result = fitted(ROUND, options="--fault 4 --damping 1")
    assert result.data["xd"]["2"] == 0.1198 and "far too optimistic" in result.out
    assert "xd" not in fitted(ROUND, options="--fault 4 --damping 1 --machines detailed").data


def test_the_device_of_the_manual_is_one_file_beside_the_dyr(fitted, tmp_path):
    manual = (CASE.parents[2] / "docs" / "devices.md").read_text("utf-8")
    (tmp_path / "devices").mkdir()
    (tmp_path / "devices" / "PIAVR.dae").write_text(manual.split("```\n")[1])
    columns = simulated(fitted(ROUND, "PIAVR 0.02 10 10 0.1 5 0", options="--trip 5-7"), 40)
    assert columns["V[2]"][-1] == pytest.approx(1.025, abs=1e-4) and np.ptp(columns["V[2]"]) > 5e-3


@pytest.mark.slow
def test_governors_share_the_loss_of_a_unit_by_their_droop(imported, tmp_path):
    dynamics = Path(shutil.copy(CASE.with_suffix(".dyr"), tmp_path))
    columns = simulated(imported(CASE, "--lose 3 --min-frequency 58 --min-voltage 0.9", dynamics=dynamics), 80)
    gained = [columns[f"Pm[{unit}]"][-1] - columns[f"Pm[{unit}]"][0] for unit in (1, 2)]
    fall = 1 - columns["hertz"][-1] / 60
    assert gained == pytest.approx([fall / 0.02, fall / 0.0167], rel=1e-4) and 0.7 < sum(gained) < 1
    assert columns["jr[3]"][-1] == 0 and columns["hertz"].min() < columns["hertz"][-1] - 0.1


def test_units_share_a_device_though_they_decide_its_conditions_by_different_constants(fitted):
    """Neither saturates: unit 3 for its S(1.0), and unit 2 for its S(1.2)."""
    result = fitted(ROUND.removesuffix("0 0") + "0.1 0")
    assert result.data["GENROU"] == [2, 3] and "points is 0: GENROU of unit 2." in result.out


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--trip 4-5", "--trip 4-5 --fault 8 --clearing 0.01"])
def test_the_time_for_a_voltage_to_recover_counts_from_a_trip_whatever_the_clearing_time(imported, capsys, options):
    limits = "--min-voltage 0.95 --voltage-after 0.1 --limits-after none"
    model = imported(CASE, options, limits, dynamics=CASE.with_suffix(".dyr")).model
    arguments = ["--at", "file", "--disturbance", "open[4,5,1]", "--set", "clearing=5", "--duration", "1"]
    with pytest.raises(SystemExit):
        main(["simulate", str(model), *arguments, "-o", str(model.with_suffix(".csv"))])
    broken = re.search(r"breaks recovery_unfaulted\[5\], at t = ([\d.]+)", capsys.readouterr().out)
    assert float(broken[1]) == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_the_field_voltage_of_the_later_dc_exciters_stays_positive(fitted):
    constants = "0 400 0.02 0 0 9 -9 1 0.2 0.001 1 0 0 0 0 0"
    old, new = (simulated(fitted(ROUND, f"{name} {constants}"))["Efd[2]"].min() for name in ("IEEEX1", "ESDC1A"))
    assert old < -0.1 and new == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_dispatch_on_the_edge_of_losing_step_is_moved_back_until_its_path_is_enclosed(imported):
    result = imported(CASE, "--fault 7:5-7 --clearing 0.2", dynamics=CASE.with_suffix(".dyr"))
    solution = dae2sco.compile(result.model).solve()
    assert solution.path == "enclosed" and solution.disturbances["trip[7,5,7,1]"]["binding"]
    assert 0.3 < solution.stability_cost < 1


def test_a_record_whose_identifier_matches_no_unit_is_named_by_the_result(imported, edited):
    dynamics = edited(CASE.with_suffix(".dyr"), {"2 'GENROU' 1": "2 'GENROU' G2"})
    model = imported(CASE, "--leave-out all", dynamics=dynamics).model
    caveats = " ".join(dae2sco.compile(model, method="none").solve().caveats)
    assert "GENROU on line 5 (bus 2)" in caveats and "No machine data for 1 unit" in caveats


def test_the_faults_that_are_skipped_are_named_by_the_result(fitted):
    caveat, *_ = dae2sco.compile(fitted(ROUND, options="--all-faults").model, method="none").solve().caveats
    assert "1-4, 2-7, 3-9" in caveat


@pytest.mark.slow
def test_nominal_loads_shed_nothing_when_a_unit_is_lost(imported):
    runs = [
        simulated(
            imported(CASE, f"--lose 3 --min-frequency 58 --load-voltage {loads}", dynamics=CASE.with_suffix(".dyr"))
        )
        for loads in ("solved", "nominal")
    ]
    assert runs[0]["hertz"].min() == pytest.approx(runs[1]["hertz"].min(), abs=1e-5)


@pytest.mark.parametrize(("reactive", "rise", "fall"), [(0.2, 0.1, 1000), (-0.2, 1000, 0.3)])
def test_an_inverters_reactive_current_at_rest_says_which_of_its_rates_is_limited(fitted, reactive, rise, fall):
    model = fitted(INVERTER.replace("99 -99", "0.1 -0.3"), SOLAR).model
    probes = "algebraic rise; rise = regca1_fastest_rise[2]; algebraic fall; fall = -regca1_fastest_fall[2]"
    model.write_text(f"{model.read_text()}\n{probes}\nsubject to q[2] = {100 * reactive}\n")
    values = dae2sco.compile(model, method="none").solve().values
    assert (values["rise"], values["fall"]) == pytest.approx((rise, fall), rel=1e-3)
