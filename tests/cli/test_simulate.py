"""`dae2sco simulate` writes the trajectory that the closed form gives, also for a model that is refused."""

import csv

import numpy as np
import pytest

TANKS = """
time "min"
set Tank = {"a", "b"}
decision feed in [0, 2] guess 1
state h[Tank]
input extra = 0
let twice[k in Tank] = 2 * h[k] + extra
der(h[k]) = feed + extra - h[k] for k in Tank
maximize feed
always h[k] <= 3 for k in Tank
disturbance small { during 1: extra = 0.1 }
disturbance large { during 1: extra = 2 }
"""


def columns(path):
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_the_columns_follow_the_closed_form(run, model, tmp_path):
    output = tmp_path / "out.csv"
    result = run("simulate", model(TANKS), "-o", output, "--at", "guess", "--disturbance", "large", "--duration", 3)
    found = columns(output)
    assert result.code == 0 and "t = 4 min" in result.out
    assert list(found) == ["t", "h[a]", "h[b]", "twice[a]", "twice[b]"]
    t = found["t"]
    assert found["h[b]"] == pytest.approx(1 + 2 * (1 - np.exp(-np.minimum(t, 1))) * np.exp(-np.maximum(t - 1, 0)), 1e-5)
    assert (found["twice[a]"] - 2 * found["h[a]"])[(t > 0) & (t != 1)] == pytest.approx(2 * (t < 1)[(t > 0) & (t != 1)])


def test_by_default_it_is_the_disturbance_that_binds(run, model, tmp_path):
    assert "large" in run("simulate", model(TANKS), "-o", tmp_path / "out.csv").out
    assert 2.99 < columns(tmp_path / "out.csv")["h[a]"].max() < 3


def test_a_model_that_is_refused_is_shown_at_its_plain_optimum(run, model, tmp_path):
    result = run("simulate", model(TANKS, {"extra = 2": "extra = 9"}), "-o", tmp_path / "out.csv")
    assert result.code == 0 and "plain optimum" in result.out and "it breaks" in result.out
    assert columns(tmp_path / "out.csv")["h[a]"][0] == pytest.approx(2)


def test_only_its_own_file_is_replaced(run, model, tmp_path):
    output, arguments = tmp_path / "out.csv", ("simulate", model(TANKS), "--at", "guess", "-o")
    assert run(*arguments, output).code == run(*arguments, output).code == 0
    output.write_text("t,h\n0,1\n")
    assert run(*arguments, output).code == 2 and output.read_text() == "t,h\n0,1\n"


@pytest.mark.parametrize(("flags", "cause"), [(["--disturbance", "larg"], "'large'"), (["--duration", "-1"], "-1")])
def test_bad_flags_are_named(run, model, tmp_path, flags, cause):
    result = run("simulate", model(TANKS), "-o", tmp_path / "out.csv", *flags)
    assert result.code == 2 and cause in result.err and not (tmp_path / "out.csv").exists()


def test_a_report_plots_the_lets_that_limits_name_in_the_unit_of_time(run, model, tmp_path):
    path = model(TANKS, {"always h[k] <= 3": "always twice[k] <= 8"})
    assert run("report", path, "-o", tmp_path / "report.html").code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "twice[a]" in page and "time, min" in page and "time, s" not in page


def test_a_limit_that_is_broken_at_rest_does_not_cut_the_simulation_short(run, model, tmp_path):
    text = "state x in [-1, 1]\ninput u = 0\nder(x) = u - x\nfinally low: x <= 0.5\n"
    text += "disturbance d { during 1: u = 1000; after: u = 1 }"
    out = run("simulate", model(text), "--at", "guess", "--duration", "20", "-o", tmp_path / "out.csv").out
    assert "up to t = 21 s" in out and "it breaks low where it comes to rest" in out
