"""Each command on a model with an uncertain value."""

import json
import re

import numpy as np
import pytest

# The kick is largest at s = 1, and is recovered from if it is less than 1.
TEXT = """\
uncertain s in [0, 3]
decision a in [0, 10]
state x
der(x) = -x + x^2
maximize a
disturbance kick { jump: x = a * s * exp(1 - s) }
"""


@pytest.mark.slow
def test_solve_shows_the_worst_values_and_set_fixes_one(run, model):
    shown = run("solve", model(TEXT))
    assert shown.code == 0 and "for every value of s in [0, 3]" in " ".join(shown.out.split())
    assert re.search(r"kick +s = (1|0\.9|1\.0)\S* +100%", shown.out)
    fixed = run("solve", model(TEXT), "--set", "s=3", "--json").json
    assert fixed["objective"] == pytest.approx(np.e**2 / 3, rel=2e-3) and "worst" not in fixed["disturbances"]["kick"]
    grid = "solve", model(TEXT), "--method", "discretize", "--json"
    assert [run(*grid, *more).json["status"] for more in ((), ("--set", "s=3"))] == ["uncertified", "simulated"]


@pytest.mark.slow
def test_verify_proves_the_whole_range_again(run, model, tmp_path):
    module, answer = tmp_path / "solver.py", tmp_path / "answer.json"
    result = run("solve", model(TEXT), "--json").json
    answer.write_text(json.dumps(result))
    assert run("compile", model(TEXT), "-o", module).code == 0
    assert "is proved again" in run("verify", module, "--at", answer).out
    assert run("verify", module, "--at", answer, "--path", "integrated").code == 1
    result["values"]["a"] = result["objective"] = 1.01
    result["disturbances"]["kick"]["worst"] = {"s": 3}
    answer.write_text(json.dumps(result))
    refused = run("verify", module, "--at", answer)
    assert refused.code == 1 and "rejected" in refused.out


def test_margin_and_simulate_are_at_the_worst_values_and_say_so(run, model, tmp_path):
    path = model(TEXT, {"[0, 10]": "[0, 10] guess 0.5"})
    entry = run("margin", path, "--at", "guess", "--json").json["disturbances"]["kick"]
    assert entry["uncertain"]["s"] == pytest.approx(1, abs=0.02) and 1.98 < entry["certified"]["passes"] < 2.001
    assert "not for their whole range" in run("margin", path, "--at", "guess").out
    assert "kick at s = 1" in run("simulate", path, "--at", "guess", "-o", tmp_path / "x.csv").out
    assert np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1)[:, 1].max() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow
def test_the_report_has_the_band_and_the_margin_over_the_range(run, model, tmp_path):
    assert run("report", model(TEXT), "-o", tmp_path / "r.html").code == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "Margin over the range of s" in page and "The band holds 25 trajectories" in page and "opacity: 0.2" in page
    assert "every value of s in [0, 3]" in page


def test_check_explain_and_sweep_know_it_from_a_param(run, model, tmp_path):
    assert re.search(r"uncertain values +1 +s", run("check", model(TEXT)).out)
    assert "any value in its range" in run("explain", model(TEXT)).out
    moved = run("check", model(TEXT, {"-x + x^2": "s - 1.5 - x"}))
    assert moved.code == 2 and "model.dae:1" in moved.err and "moves the operating point" in moved.err
    assert "is not a param" in run("sweep", model(TEXT), "--over", "s=1,2", "-o", tmp_path / "s.csv").err


@pytest.mark.slow
@pytest.mark.parametrize("machines", ["machines.csv", "wscc9.dyr"])
def test_import_writes_ranges(run, examples, tmp_path, machines):
    grid, nine = tmp_path / "grid.dae", examples / "wscc9"
    command = "import", nine / "wscc9.m", "--dynamics", nine / machines, "--fault", "7:5-7", "-o", grid
    assert "cleared after 0.1 to 0.2 s" in " ".join(
        run(*command, "--clearing", "0.1:0.2", "--inertia", "0.9:1.1").out.split()
    )
    assert re.search(r"uncertain values +2 +inertia, clearing", run("check", grid).out)

    def limit(factor):
        found = run(
            "margin",
            grid,
            "--at",
            "guess",
            "--json",
            "--method",
            "simulate",
            "--horizon",
            "2",
            "--set",
            "clearing=0.1",
            "--set",
            f"inertia={factor}",
        )
        return next(iter(found.json["disturbances"].values()))["simulated"]["passes"]

    assert limit(1.1) / limit(0.9) == pytest.approx((1.1 / 0.9) ** 0.5, rel=0.05)  # time goes with the root of H
    for option, bad in [
        ("--clearing", "0.2:0.1"),
        ("--clearing", "a:b"),
        ("--clearing", "-1:1"),
        ("--inertia", "0.9"),
        ("--inertia", "0:1"),
    ]:
        refused = run(*command, option, bad)
        assert refused.code == 2 and f"{option} cannot be" in refused.err
