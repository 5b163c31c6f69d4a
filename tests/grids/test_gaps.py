"""Whatever the files give and the model would lack stops the import, until `--leave-out` names it."""

from pathlib import Path

import pytest

NINE = Path(__file__).parents[2] / "examples" / "wscc9"
CASE, DYNAMICS = NINE / "wscc9.m", NINE / "wscc9.dyr"
RAW, DYR = (Path(__file__).parent / "files" / f"five.{suffix}" for suffix in ("raw", "dyr"))
LACKING = """2 'PSS2A' 1 1 2 3 /
3 'PSS2A' 1 1 2 3 /
5 'CLODBL' * 1 2 3 /
1 'IEEEST' 1 7 0 0 0 0 0 0 0 0.3 0.6 0.7 1 0.1 0.1 10 0.1 -0.1 0 0 /
"""


def test_one_refusal_lists_every_model_and_option(imported, edited):
    dynamics = edited(DYNAMICS, tail=LACKING)
    result = imported(CASE, dynamics=dynamics)
    assert (result.code, result.model.exists()) == (2, False) and result.err.startswith(f"{dynamics}:15:")
    for line in ("PSS2A of unit 2, 3 (wscc9.dyr:15)", "CLODBL at 5 (wscc9.dyr:17)", "IEEEST with an unknown input of"):
        assert line in result.err
    rest = imported(CASE, "--leave-out PSS2A --leave-out IEEEST", dynamics=dynamics)
    assert rest.code == 2 and "CLODBL" in rest.err and "PSS2A" not in rest.err
    plain = imported(CASE, dynamics=DYNAMICS).data
    for options in ("--leave-out all", "--leave-out PSS2A --leave-out clodbl --leave-out IEEEST"):
        assert imported(CASE, options, dynamics=dynamics).data == plain


def test_a_model_of_a_unit_out_of_service_is_no_gap(imported, edited):
    assert imported(RAW, dynamics=edited(DYR, tail="50 'PSS2A' G2 1 2 3 /\n")).code == 0


def test_a_machine_that_the_library_lacks_needs_one_name(imported, edited):
    dynamics = edited(DYNAMICS, {"3 'GENROU'": "3 'GENTPJ'"})
    assert "GENTPJ of unit 3" in imported(CASE, dynamics=dynamics).err
    assert imported(CASE, "--leave-out GENTPJ", dynamics=dynamics).data["Machine"] == [1, 2]


def test_a_device_runs_on_without_an_option_that_is_left_out(imported, edited):
    source = RAW.with_name("dead_band.dyr")
    delayed = edited(source, {"0.2 0.1 0 0 3": "0.2 0.1 0 0.05 3"})
    assert "Teng in GGOV1 of unit 1 " in imported(CASE, dynamics=delayed).err
    assert imported(CASE, "--leave-out GGOV1", dynamics=delayed).data == imported(CASE, dynamics=source).data


def test_a_name_that_matches_nothing_leaves_nothing_out(imported):
    result = imported(CASE, "--leave-out TGOV1", dynamics=DYNAMICS)
    assert result.data["TGOV1"] == [1, 2, 3] and "--leave-out has no effect on TGOV1" in result.out


@pytest.mark.parametrize(
    ("name", "source", "changes"),
    [
        ("unmatched-records", DYR, {"'SEXS' G1": "'SEXS' G7"}),
        ("missing-machines", DYR, {"1 'GENCLS' 1 4.0 2.0 /": ""}),
        ("impedance-correction", RAW, {"0.9,33,0,": "0.9,33,1,"}),
        ("power-factors", RAW, {"25.0,0.0,1,1.0": "25.0,0.0,1,1.0,0,0,0,0,0,0,3,0.95"}),
        ("multi-section-lines", RAW, {"MULTI-SECTION LINE DATA\n": "MULTI-SECTION LINE DATA\n1,30,'&1',1,2\n"}),
        ("gne-devices", RAW, {"BEGIN GNE DATA\n": "BEGIN GNE DATA\n'SVC','MODEL',1,30\n"}),
        ("missing-sections", RAW, {RAW.read_text().partition("BEGIN AREA DATA\n")[2]: ""}),
        ("wide-angle-limits", CASE, {"-360\t360": "-360\t120"}),
        ("other-fields", CASE, {"% model": "mpc.reserves.req = 50; %"}),
        ("capability-curves", CASE, {f"{most}\t10;": f"{most} 10 0 {most} -99 99 -50 50;" for most in (250, 300, 270)}),
    ],
)
def test_other_parts_of_the_grid_have_names_too(imported, edited, name, source, changes):
    path = edited(source, changes)
    case, dynamics = {DYR: (RAW, path), RAW: (path, DYR), CASE: (path, DYNAMICS)}[source]
    trip = "--trip 5-7" if source == CASE else "--trip 2-30"
    refused = imported(case, trip, dynamics=dynamics)
    assert refused.code == 2 and f"add --leave-out {name}, or" in refused.err
    assert 'caveat "Left out: ' in imported(case, trip, f"--leave-out {name}", dynamics=dynamics).model.read_text()
