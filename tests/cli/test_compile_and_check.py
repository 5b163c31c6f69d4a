"""`dae2sco compile` and `dae2sco check`."""

import pytest
from support import imported

from dae2sco import compiler
from dae2sco.options import METHODS

PAIR = "state a\nstate b\nder(a) = sin(b - a)\nder(b) = sin(a - b)\n"


def _forbidden(*_):
    pytest.fail("this work should not have been started")


def test_compile_writes_a_working_module_and_says_what_was_proved(run, model, tmp_path):
    target = tmp_path / "new folder" / "solver.py"
    result = run("compile", model(), "-o", target, "--set", "most=3")
    assert result.code == 0
    assert "Proved of the certificate:\n  - " in result.out
    solver = imported(target.read_text(encoding="utf-8"))
    assert solver.solve().objective == pytest.approx(3, abs=1e-5)
    assert solver.solve(most=1).objective == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "changes", "words"),
    [
        ([], {}, "a certified answer is proved to recover"),
        (["--path", "integrated"], {}, "integrated numerically, since that was asked for"),
        (
            ["--method", "local"],
            {"state x": "state x\nset S = 1..1000\nstate y[S]\nder(y[i]) = -y[i] for i in S"},
            "more than 1,000 states",
        ),
    ],
    ids=["enclosed", "asked for", "large"],
)
def test_only_an_enclosed_path_is_promised_as_a_proof(run, model, tmp_path, flags, changes, words):
    given = [model(changes=changes), *flags]
    compiled = run("compile", *given, "-o", tmp_path / "solver.py").out
    docstring = imported((tmp_path / "solver.py").read_text(encoding="utf-8")).__doc__
    for text in (compiled, docstring, run("explain", *given).out):
        text = " ".join(text.split())
        assert words in text
        assert ("proved to recover" in text) == ("proved" in words)


def test_compile_replaces_its_own_file(run, model, tmp_path):
    target = tmp_path / "solver.py"
    run("compile", model(), "-o", target)
    result = run("compile", model(), "-o", target, "--method", "none")
    assert result.code == 0
    assert "Nothing is proved" in result.out
    assert "method=none" in target.read_text(encoding="utf-8")


def test_compile_refuses_a_foreign_file_before_any_work(run, model, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "analyse", _forbidden)
    path, mine = model(), tmp_path / "mine.py"
    mine.write_text("print('mine')\n")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for target in (mine, path, tmp_path):
        result = run("compile", path, "-o", target)
        assert result.code == 2
        assert result.err.startswith(f"{target}: ")
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_without_a_certificate_the_old_module_stays(run, model, examples, tmp_path):
    target = tmp_path / "solver.py"
    run("compile", model(), "-o", target)
    before = target.read_bytes()
    result = run("compile", examples / "van_der_pol.dae", "-o", target, "--method", "energy")
    assert result.code == 1
    assert result.err.startswith("uncertified: ")
    assert target.read_bytes() == before


def test_check_shows_sizes_structure_and_methods_and_solves_nothing(run, examples, monkeypatch):
    monkeypatch.setattr("casadi.nlpsol", _forbidden)
    result = run("check", examples / "three_bus.dae")
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in result.out.splitlines() if line}
    assert result.code == 0
    assert rows["states"] == "6 delta (3), omega (3)"
    assert "shift of delta leaves the equations unchanged; the model itself pins it" in result.out
    assert set(METHODS) <= set(rows)
    assert rows["energy"].startswith("applies: gradient form")


def test_check_names_a_shift_that_the_compiler_pins(run, model):
    assert "shift of a, b leaves the equations unchanged; the compiler pins it at a" in run("check", model(PAIR)).out


def test_check_says_why_a_method_does_not_apply(run, examples):
    result = run("check", examples / "van_der_pol.dae")
    assert result.code == 0
    assert "does not apply" in next(line for line in result.out.splitlines() if line.split()[:1] == ["lure"])
    assert "x^2*y" in result.out


@pytest.mark.parametrize(
    ("name", "flags", "choice"),
    [
        ("pendulum", [], "chooses energy, the first that applies of energy, local"),
        ("van_der_pol", ["--horizon", "0"], "chooses sos, the first that applies of energy, popov, lure, sos, local"),
    ],
)
def test_check_says_which_method_auto_chooses(run, examples, name, flags, choice):
    assert choice in " ".join(run("check", examples / f"{name}.dae", *flags).out.split())


def test_check_takes_a_model_without_states(run, model):
    result = run("check", model("decision w\nminimize (w - 1)^2\n"))
    assert result.code == 0
    assert "no states" in result.out
    assert "does not apply" in next(line for line in result.out.splitlines() if line.split()[:1] == ["energy"])
