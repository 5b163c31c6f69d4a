"""Files are read as other tools and their own stored solutions say, or refused by line."""

import cmath
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from grid_referee import tables
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import ppoption, runpf

from dae2sco.errors import InputError
from dae2sco.grids.case import Branch, Notes
from dae2sco.grids.matlab_expressions import evaluate
from dae2sco.grids.model_data import as_json, study_data
from dae2sco.grids.study import Choices, prepare, read_case
from dae2sco.grids.topology import Graph

NINE = Path(__file__).parents[2] / "examples" / "wscc9"
CASE, MACHINES = NINE / "wscc9.m", NINE / "machines.csv"
RAW, DYR = (Path(__file__).parent / "files" / f"five.{suffix}" for suffix in ("raw", "dyr"))


def read(path):
    return read_case(path, Notes())


def voltages(case):
    return np.array([bus.voltage for bus in case.buses])


def admittances(case):
    return [y for branch in case.branches for end in branch.ends() for y in (end.own, end.mutual)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2 + 3 4 - 5, -6]", [1, 1, -1, -6]),
        ("[-2^2 2^-1 2^3^2 2^-1*4]", [-4, 0.5, 64, 2]),
        ("[12/sqrt(4) 1d2 (1) 1.*3]", [6, 100, 1, 3]),
        ("t(end, [1 3]) ./ t(1, 1:2)", [4, 3]),
    ],
)
def test_matlab_arithmetic(text, value):
    assert evaluate(text, {"t": np.array([[1.0, 2, 3], [4, 5, 6]])}).tolist() == [value]


def test_code_after_the_tables_is_applied(edited):
    code = """
define_constants;
k = 2; mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) * ...
    k;  % it's doubled
%{
mpc.bus(:, PD) = 0;
%}
if 0
    mpc.bus(find(x), PD) = 0;
else
    mpc.branch(end, BR_STATUS) = 0;
end
mpc.bus_name = { 'a % ]'; 'it''s' };
"""
    case = read(edited(CASE, tail=code))
    assert sum(bus.load for bus in case.buses) == 630 + 230j
    assert [branch.in_service for branch in case.branches] == [True] * 8 + [False]


# Losses in kW, from the papers that the feeders come from.
@pytest.mark.parametrize(("name", "load", "loss"), [("case33bw", 3.715, 202.7), ("case69", 3.802, 225.0)])
def test_feeders_in_kilowatts_and_ohms(matpower, name, load, loss):
    case = prepare(matpower / f"{name}.m", Choices()).case
    drawn = sum(bus.load.real for bus in case.buses)
    assert (drawn, 1e3 * (case.units[0].power.real - drawn)) == pytest.approx((load, loss), rel=1e-3)


@pytest.mark.slow
def test_every_matpower_case_has_the_tables_that_another_reader_finds(matpower):
    """That reader skips the code after the tables, so the conversions that the code names are applied here."""
    paths = [path for path in sorted(matpower.glob("case*.m")) if path.stat().st_size < 3e6]
    assert len(paths) > 70
    for path in paths:
        case, text = read(path), path.read_text(errors="replace")
        if "mpc.baseMVA = 50/3" in text:
            assert (case.base, len(case.buses)) == (50 / 3, 533)
            continue
        bus, gen, branch = map(tables(path).get, ("bus", "gen", "branch"))
        load = (bus[:, 2] + 1j * bus[:, 3]) / (1e3 if "QD]) / 1e3" in text else 1)
        if "pf = 0.85" in text:
            load = load.real * cmath.rect(1, np.arccos(0.85))
        ohms = bus[0, 9] ** 2 / case.base if "Vbase^2 / Sbase" in text else 1
        if "mpc.dcline" not in text:
            np.testing.assert_allclose([item.load for item in case.buses], load, 1e-12, err_msg=path.name)
        found = [item.impedance for item in case.branches], [unit.power.real for unit in case.units]
        np.testing.assert_allclose(found[0], (branch[:, 2] + 1j * branch[:, 3]) / ohms, 1e-12, err_msg=path.name)
        np.testing.assert_allclose(found[1], gen[:, 1], err_msg=path.name)


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case89pegase", "case300", "case1354pegase"])
def test_the_power_flow_is_pypowers(matpower, name):
    theirs, converged = runpf(tables(matpower / f"{name}.m"), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    expected = theirs["bus"][:, 7] * np.exp(1j * np.radians(theirs["bus"][:, 8]))
    assert voltages(prepare(matpower / f"{name}.m", Choices()).case) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_every_shared_raw_imports_and_keeps_its_stored_solution(shared, imported):
    folders = ("activsg200", "hawaii40", "ieee14", "kundur", "new_england", "wecc179")
    paths = [path for name in folders for path in sorted((shared / name).iterdir()) if path.suffix.lower() == ".raw"]
    assert len(paths) >= 8
    for path in paths:
        result = imported(path, "--leave-out all", dynamics=min(path.parent.glob("*.dyr")))
        assert result.data["Machine"]
        rounding = 2e-3 if "14" in path.name else 1e-4  # that file keeps three decimals
        assert voltages(prepare(path, Choices()).case) == pytest.approx(voltages(read(path)), abs=rounding), path


def test_three_versions_of_one_grid_are_one_network(shared):
    first, *others = (read(path) for path in sorted(shared.glob("wecc179/*.raw")))
    assert len(others) == 2
    for other in others:
        assert (other.buses, other.units, other.branches) == (first.buses, first.units, first.branches)


def test_a_raw_file_by_hand():
    case = read(RAW)
    town = case.buses[3]
    assert (case.frequency, town.load, town.current, town.shunt) == (50, 120 + 30j, 20 + 5j, 10 + 11j)
    assert [str(unit) for unit in case.units if unit.in_service] == ["1", "50_G1", "50_W"]
    line, _, step_up, *arms = case.branches[1:]
    assert (line.start, line.end, line.shunts) == (30, 2, (-0.02j, 0))
    series = 1 / (0.003 + 0.04j)
    near, far = step_up.ends()
    assert [near.own, near.mutual, far.own] == pytest.approx(series * np.array([1.025**-2, -1 / 1.0045, 0.98**-2]))
    pairs = [arms[n].impedance + arms[(n + 1) % 3].impedance for n in range(3)]
    assert pairs == pytest.approx([0.002 + 0.05j, 0.003 + 0.08j, 0.004 + 0.09j])
    assert [(arm.tap, round(np.degrees(arm.shift))) for arm in arms] == [(1.01, 0), (1.03, 0), (1, 30)]


@pytest.mark.parametrize(
    "changes",
    [
        {"'1 ',1,1,1,0.0,0.0,2,'STEP": "'1 ',2,1,1,0.0,0.0,2,'STEP", "1.025,0.0": "225.5,0.0", "0.98,0.0": "19.6,0"},
        {"'1 ',1,1,1,0.0,0.0,2,'STEP": "'1 ',3,1,1,0.0,0.0,2,'STEP", "1.025,0.0": "1.1,205"},
        {"'1 ',1,1,1,0.0,0.0,2,'STEP": "'1 ',1,2,1,0.0,0.0,2,'STEP", "0.003,0.04,100.0": "0.009,0.12,300"},
        {"'1 ',1,1,1,0.0,0.0,2,'STEP": "'1 ',1,3,1,0.0,0.0,2,'STEP", "0.003,0.04,100.0": "2.7e6,0.120337026721,300"},
    ],
)
def test_one_transformer_in_other_units(edited, changes):
    assert admittances(read(edited(RAW, changes))) == pytest.approx(admittances(read(RAW)), rel=1e-9)


def test_a_winding_off_its_buss_base_voltage_is_named(imported, edited):
    assert "NOMV" not in imported(edited(RAW, {"1.025,0.0": "1.025,220"})).out
    assert "other readers scale it: line 25." in imported(edited(RAW, {"1.025,0.0": "1.025,205"})).out


def test_magnetising_admittance_in_either_unit(edited):
    for fields in ("1,0.003,-0.004", "2,300000,0.005"):
        case = read(edited(RAW, {"1,0.0,0.0,2,'STEP": f"{fields},2,'STEP"}))
        assert case.branches[3].shunts == pytest.approx((0.003 - 0.004j, 0))


def in_version(version):
    """The small case, with the fields that another version adds or lacks."""
    head, text = RAW.read_text().replace(" 33,", f" {version},", 1).split("right.\n")
    if version == 31:
        return f"{head}\n" + text.replace("40,1,0,1,1.05", "40,1,1.05")
    text = re.sub(r"(?m)^(.*'[ABC] '(,[^,]*){3})((,[^,]*){3})", r"\1,'NAME'\3" + ",0" * 9, text)
    text = re.sub(r"(?m)^(.*),0,0,1.1,0.9", r"\1" + ",0" * (version - 23) + ",1.1,0.9", text)
    text = text.replace("BEGIN TRANSFORMER DATA", "BEGIN SWITCHING DEVICES\n@! I, J\n0 / END OF SWITCHING DEVICES")
    if version == 35:
        text = re.sub(r"(,1\.0[12],0),", r"\1,0,", text).replace("40,1,0,1,1.05,0.95,0", "40,'1',1,0,1,1.05,0.95,0,0")
        return f'@!IC,SBASE\n{head}\nGENERAL, THRSHZ=0.0001\nRATING, 1, "RATE1"\n0 / END OF SYSTEM-WIDE DATA\n{text}'
    return f"{head}\n{text}"


@pytest.mark.parametrize("version", [31, 34, 35])
def test_other_versions(tmp_path, version):
    (path := tmp_path / "other.raw").write_text(in_version(version))
    case, expected = read(path), read(RAW)
    assert (case.units, case.branches) == (expected.units, expected.branches)
    ours, theirs = ([replace(bus, limits=None, emergency=None) for bus in each.buses] for each in (case, expected))
    assert ours == theirs


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [
        ("duplicate_load.raw", 19, "load 1 at bus 5 is already on line 18"),
        ("two_records_on_a_line.dyr", 7, "a second record follows the closing /"),
    ],
)
def test_an_ambiguous_file_is_refused(imported, name, line, cause):
    path = RAW.with_name(name)
    result = imported(CASE, dynamics=path) if path.suffix == ".dyr" else imported(path)
    assert result.code == 2 and result.err.startswith(f"{path}:{line}:") and cause in result.err


def test_comments_and_empty_rows_change_nothing(imported, edited):
    assert imported(RAW.with_name("empty_row.raw")).data == imported(RAW.with_name("nine.raw")).data
    plain = imported(CASE, dynamics=NINE / "wscc9.dyr").data
    assert imported(CASE, dynamics=RAW.with_name("bang_comment.dyr")).data == plain
    remarks = {"2.0 /": "2.0 / 2 units in one\n/ 1 'SEXS' 1 /", "0.05 0.1\n": "0.05 0.1 ! it's H/D next\n,,,\n"}
    case = edited(RAW, {"1,'NORTH, G/1'": "! buses\n,,\n1,'NORTH! G/1'", "0.0,12.0": "0.0,12.0 ! a bank's Mvar"})
    assert imported(case, dynamics=edited(DYR, remarks)).data == imported(RAW, dynamics=DYR).data


def test_a_dc_line_becomes_the_loads_that_the_solved_voltages_imply(edited, imported):
    link = {"TWO-TERMINAL DC DATA\n": "TWO-TERMINAL DC DATA\n'LINK',1,5.0,60.0,500.0\n30,2,30,5\n2,2,30,5\n"}
    assert "--leave-out unsolved-equipment" in imported(edited(RAW, link)).err
    lines = RAW.read_text().split("\n")
    *buses, star = prepare(RAW, Choices()).case.buses
    for line, bus in zip(lines[3:], buses, strict=False):
        link[line] = ",".join([line.rsplit(",", 6)[0], f"{abs(bus.voltage)},{np.angle(bus.voltage, deg=True)}"])
    link["100.0,1.0,0.0\n"] = f"100.0,{abs(star.voltage)},{np.angle(star.voltage, deg=True)}\n"
    for unit in prepare(RAW, Choices()).case.units:
        link[",".join(unit.place.text.split(",")[:4])] = f"{unit.bus},{unit.name},{unit.power.real},{unit.power.imag}"
    result = imported(edited(RAW, link | {"30,'1 ',1,1,1, 60.0": "30,'1 ',0,1,1, 60.0"}))
    assert "two-terminal DC line on line" in result.out
    assert (result.data["pd"]["30"], result.data["qd"]["30"]) == pytest.approx((60, 10))


def test_machines_come_to_the_system_base(imported):
    result = imported(RAW, "--machines classical", dynamics=DYR)
    found = [result.data[name] for name in ("H", "xd", "D")]
    assert found == [pytest.approx({"1": a, "50_G1": b}) for a, b in [(12, 5.25), (0.08, 0.2), (6, 1.5)]]
    assert "SEXS of unit 50_G1; REGCA1 of unit 50_W" in result.out
    assert "No machine data for 1 unit with 20.0 MW: 50_W" in result.out


def test_a_reactance_that_the_file_leaves_out_is_reported(imported, edited):
    assert "may not be the true x'd of unit 1." in imported(edited(RAW, {"0.0,0.24,": "0.0,,"}), dynamics=DYR).out


@pytest.mark.parametrize(
    ("source", "changes", "line", "cause"),
    [
        (CASE, {"125\t50": "125"}, 12, "12 numbers, but others have 13"),
        (CASE, {"125\t50": "125,5\t50"}, 12, "14 numbers"),
        (CASE, {"125\t50": "12S\t50"}, 12, "cannot read this row"),
        (CASE, {"125\t50": "NaN\t50"}, 12, "not a number"),
        (CASE, {"\t6\t1\t90": "\t5\t1\t90"}, 13, "bus 5 is already on line 12"),
        (CASE, {"8\t9\t0.0119": "8\t19\t0.0119"}, 36, "no bus 19"),
        (CASE, {"250\t10;": "5\t10;"}, 21, "no active power lies within"),
        (CASE, {"335;\n];": "335;"}, 40, "never closed"),
        (CASE, {"\t2\t0\t0\t3\t0.11\t5\t150;\n": ""}, 41, "2 rows for 3 units"),
        (CASE, {"% model": "mpc = scale_load(2, mpc);%"}, 39, "'scale_load' is not"),
        (CASE, {"% model": "for k = 1:3, mpc.bus(k, 3) = 1; end %"}, 39, "'for' is not supported"),
        (CASE, {"% model": "mpc.bus(10, 3) = 1; %"}, 39, "outside the table"),
        (RAW, {" 33,": " 29,"}, 1, "version 29 is not supported"),
        (RAW, {" 33,": " 30,"}, 15, "ends the fixed shunt data"),
        (RAW, {"0, 100.00": "1, 100.00", "20.0,3,": "20.0,2,"}, 1, "changes to another case"),
        (RAW, {"120.0,30.0": "12O.0,30.0"}, 10, "PL must be a number"),
        (RAW, {"'TOWN'": "'TOWN"}, 7, "never closed"),
        (RAW, {"30,'1 ',1,0.0": "31,'1 ',1,0.0"}, 14, "no bus 31"),
        (RAW, {"1.025,0.0": "225.5,0.0"}, 27, "ratio comes to 225.5"),
        (RAW, {"1,1,1,0.0,0.0,2,'STEP": "1,4,1,0.0,0.0,2,'STEP"}, 25, "CZ must be from 1 to 3"),
        (RAW, {RAW.read_text().partition("30,-2,")[2]: "'B ',0.012,0.1"}, 22, "ends inside the branch data"),
        (RAW, {"40,'2 ',0": "40,1,0"}, 11, "load 1 at bus 40 is already on line 10"),
        (RAW, {"0.0,12.0\n": "0.0,12.0\n30,'1',1,0,5\n"}, 15, "fixed shunt 1 at bus 30 is already on line 14"),
        (RAW, {"30,-2,'B '": "30,-2,'a'"}, 22, "branch A between buses 30 and 2 is already on line 21"),
        (RAW, {"0.98,0.0\n": "0.98,0.0\n1,2,0,'1'\n0,0.1\n1\n1\n"}, 29, "transformer 1 between buses 1 and 2 is"),
        (RAW, {"3,5.0\n": "3,5.0\n40,1\n"}, 46, "switched shunt at bus 40 is already on line 45"),
        (RAW, {"0.24,0.0,0.0,1.0": "0.24,0.0,0.1,20"}, 16, "GTAP cannot be 20"),
        (DYR, {"2.0 /": "2.0 / 1 SEXS 1 0.1 10 100 0.05 0 5 /"}, 1, "a second record follows"),
        (DYR, {"2.0 /": "2.0 /1,'PSS2A',1,"}, 1, "a second record follows"),
        (DYR, {"4.0 2.0 /": "4.0 2.0"}, 1, "runs into the next"),
        (DYR, {"3.5 1.0": "3.5"}, 2, "has 12 constants"),
        (DYR, {"4.0 2.0": "-4.0 2.0"}, 1, "H of unit 1 cannot be -4"),
        (DYR, {"0.7 /": "0.7"}, 7, "no closing /"),
        (DYR, {"G2 7": "G1 7"}, 6, "already has a machine on line 2"),
        (MACHINES, {"xd": "x"}, 1, "no column 'xd'"),
        (MACHINES, {"3,3.01": "4,3.01"}, 4, "no unit at bus 4"),
        (MACHINES, {"0.1198": "0"}, 3, "x'd of unit 2 cannot be 0"),
    ],
)
def test_a_damaged_file_is_refused_by_line(imported, edited, source, changes, line, cause):
    path = edited(source, changes)
    case = {DYR: RAW, MACHINES: CASE}.get(source)
    result = imported(case, dynamics=path) if case else imported(path)
    assert (result.code, result.model.exists()) == (2, False)
    assert result.err.startswith(f"{path}:{line}:")
    assert cause in result.err


@pytest.mark.slow
@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.sampled_from([CASE, RAW, DYR]), st.randoms(use_true_random=True), st.data())
def test_any_damage_gives_finite_data_or_a_message(tmp_path_factory, source, random, data):
    words = re.split(r"([\s,;]+)", source.read_text())
    for _ in range(data.draw(st.integers(1, 3))):
        junk = ["", "0", "-1", "1e308", "1e-320", "Inf", "4", "'", "/", "]", "(", "\n", "2.5", "x", "=", "é"]
        words[random.randrange(len(words))] = data.draw(st.sampled_from(junk))
    (path := tmp_path_factory.getbasetemp() / source.name).write_text("".join(words), encoding="utf-8")
    files = {CASE: (path, MACHINES), RAW: (path, DYR), DYR: (RAW, path)}[source]
    try:
        assert "Bus" in as_json(study_data(prepare(files[0], Choices(files[1]))))
    except InputError as error:
        assert error.location


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.integers(1, 8), min_size=2, max_size=2, unique=True), max_size=12))
def test_a_bridge_is_a_branch_whose_ends_nothing_else_joins(pairs):
    branches = [Branch(start, end, str(n), 1j, True, None) for n, (start, end) in enumerate(pairs)]
    graph = Graph(branches)
    assert graph.bridges() == {item for item in branches if item.end not in graph.reached([item.start], item)}


def test_whatever_in_service_is_left_out_becomes_a_caveat(imported, edited):
    corrected = edited(RAW, {"1.1,0.9,1.1,0.9,33,0,": "1.1,0.9,1.1,0.9,33,1,"})
    model = imported(corrected, "--leave-out impedance-correction", dynamics=DYR).model
    caveats = [line for line in model.read_text().splitlines() if line[:6] == "caveat"]
    assert any("impedance correction" in line for line in caveats) and "Out of service" not in "".join(caveats)


def test_a_classical_machine_keeps_the_resistance_that_the_case_gives_it(imported, edited, tmp_path):
    (dynamics := tmp_path / "one.dyr").write_text("1 'GENCLS' 1 4.0 2.0 /\n")
    resistive = edited(RAW, {"300.0,0.0,0.24": "300.0,0.003,0.24"})
    assert imported(resistive, "--leave-out missing-machines", dynamics=dynamics).data["gencls_ra"] == {"1": 0.003}
