"""An output is checked before the work, and is written whole or not at all."""

import errno
from pathlib import Path

import pytest

from dae2sco.cli.inputs import Inputs
from dae2sco.grids import study

COMMANDS = ("compile", "explain", "import", "report", "simulate", "sweep")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def refuse(monkeypatch, method, refused):
    """Makes a method of paths fail as it does without permission, which a test that runs as root cannot arrange."""
    original = getattr(Path, method)

    def guarded(*paths, **options):
        if refused(*paths):
            raise PermissionError(errno.EACCES, "Permission denied")
        return original(*paths, **options)

    monkeypatch.setattr(Path, method, guarded)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("obstacle", ["a file for a folder", "a closed folder", "a file in use"])
def test_an_output_that_cannot_be_written_is_found_before_the_work(run, tmp_path, monkeypatch, command, obstacle):
    monkeypatch.setattr(Inputs, "read", lambda *_: pytest.fail("the model was read"))
    monkeypatch.setattr(study, "prepare", lambda *_: pytest.fail("the case was read"))
    (empty := tmp_path / "empty").touch()
    output = empty / "out"
    if obstacle == "a closed folder":
        output = tmp_path / "new" / "out"
        refuse(monkeypatch, "touch", lambda path: path.parent == tmp_path)
    elif obstacle == "a file in use":
        output = empty
        refuse(monkeypatch, "open", lambda path, mode="r": path == empty and "+" in mode)
    result = run(command, "input", "-o", output, *["--over", "most=1"] * (command == "sweep"))
    assert (result.code, list(tmp_path.iterdir())) == (2, [empty])
    assert result.err.startswith(str(output)) and "cannot write this file" in result.err


@pytest.mark.parametrize("imported_before", [False, True])
@pytest.mark.parametrize("failing", ["grid.dae", "grid.json"])
def test_an_import_writes_both_files_or_neither(run, examples, tmp_path, monkeypatch, imported_before, failing):
    if imported_before:
        assert run("import", examples / "wscc9" / "wscc9.m", "-o", tmp_path / "grid.dae").code == 0
    before = contents(tmp_path)
    refuse(monkeypatch, "replace", lambda _, target: target.name == failing)
    result = run("import", examples / "wscc9" / "wscc9_heavy.m", "-o", tmp_path / "grid.dae")
    assert (result.code, contents(tmp_path)) == (2, before)
    assert f"{failing}: cannot write this file" in result.err
