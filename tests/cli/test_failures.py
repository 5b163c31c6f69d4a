"""Bad input exits with 2, a bug with 1, and neither shows a traceback."""

from dataclasses import fields
from pathlib import Path

import pytest

from dae2sco import InputError, compiler, language
from dae2sco.options import METHODS, Options

BAD_MODELS = sorted((Path(__file__).parents[1] / "bad_models").glob("*.dae"))


@pytest.mark.parametrize("path", BAD_MODELS, ids=lambda path: path.stem)
def test_bad_models(run, path):
    with pytest.raises(InputError) as raised:
        compiler.analyse(language.load(path))
    result = run("solve", path, "--json")
    assert (result.code, result.out) == (2, "")
    assert result.err.split() == str(raised.value).split()


@pytest.mark.parametrize("command", ["solve", "check", "compile"])
def test_an_error_has_place_caret_and_hint(run, model, tmp_path, command):
    path = model(changes={"push - x": "psuh - x"})
    result = run(command, path, *["-o", tmp_path / "solver.py"] * (command == "compile"))
    place, line, caret, hint = result.err.splitlines()
    assert (result.code, result.out) == (2, "")
    assert place.startswith(f"{path}:5:10: ")
    assert caret.index("^") == line.index("psuh")
    assert "push" in hint
    assert not (tmp_path / "solver.py").exists()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["solve", "absent.dae"], "absent.dae"),
        (["solve", "--data", "absent.json"], "absent.json"),
        (["solve", "--method", "magic"], METHODS[-1]),
        (["solve", "--order", "2.5"], "order"),
        (["solve", "--steps", "0"], "steps"),
        (["solve", "--degree", "3"], "even"),
        (["solve", "--horizon", "nan"], "horizon"),
        (["solve", "--epsilon", "-1"], "epsilon"),
        (["solve", "--facets", "hull", "--method", "energy"], "lure"),
        (["solve", "--set", "reclose"], "NAME=VALUE"),
        (["solve", "--set", "lod=1"], "'load'"),
        (["solve", "--set", "load[9]=1"], "load[9]"),
        (["solve", "--set", "reclose=-1"], "negative"),
        (["solve", "--time-limit", "0"], "--time-limit"),
        (["solve", "--time-limit", "nan"], "--time-limit"),
        (["solve", "--workers", "0"], "--workers"),
        (["solve", "--scheduler", " "], "--scheduler"),
        (["solve", "--frobnicate"], "--frobnicate"),
        (["compile", "model.dae"], "-o"),
        (["check"], "MODEL"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_bad_arguments(run, arguments, named):
    result = run(*arguments)
    assert (result.code, result.out) == (2, "")
    assert named in result.err


@pytest.mark.parametrize("command", ["solve", "sweep", "compile", "check"])
def test_every_option_and_method_is_in_the_help(run, command):
    result = run(command, "--help")
    assert result.code == 0
    assert all(f"--{field.name.replace('_', '-')}" in result.out for field in fields(Options))
    assert all(name in result.out for name in METHODS)


def _raising(error):
    def broken(*_):
        raise error

    return broken


def test_a_bug_is_status_failed(run, model, monkeypatch):
    monkeypatch.delenv("DAE2SCO_DEBUG", raising=False)
    monkeypatch.setattr(compiler, "analyse", _raising(ValueError("shapes differ\nand much more")))
    result = run("solve", model(), "--json")
    assert (result.code, result.json["status"], result.err) == (1, "failed", "")
    assert "shapes differ\nhint" in result.json["message"]
    result = run("check", model())
    assert result.code == 1
    assert result.err.startswith("failed: unexpected ValueError")
    assert "Traceback" not in result.err
    monkeypatch.setenv("DAE2SCO_DEBUG", "1")
    assert "Traceback" in run("check", model()).err


def test_a_keyboard_interrupt_is_quiet(run, model, monkeypatch):
    monkeypatch.setattr(compiler, "analyse", _raising(KeyboardInterrupt()))
    result = run("solve", model())
    assert (result.code, result.out, result.err.strip()) == (130, "", "")
