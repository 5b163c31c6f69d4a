"""The sdist and the wheel made from it hold all that dae2sco needs, away from the checkout."""

import json
import os
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHIPPED = sorted(
    path.relative_to(ROOT).as_posix()
    for folder in ("grammar", "templates", "examples")
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts
)


def python(*arguments, **settings):
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **settings)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """`build` makes the wheel from the sdist."""
    folder = tmp_path_factory.mktemp("dist")
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT, cwd=folder)
    return folder


def test_both_archives_hold_the_resources_and_the_licence(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as sdist, zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        in_sdist, in_wheel = {name.partition("/")[2] for name in sdist.getnames()}, set(wheel.namelist())
    assert {name.partition("/")[0] for name in SHIPPED} == {"grammar", "templates", "examples"}
    assert {*SHIPPED, "LICENSE", "README.md"} <= in_sdist
    assert {f"dae2sco/{name}" for name in [*SHIPPED, "py.typed"]} <= in_wheel
    assert any(name.endswith("/LICENSE") for name in in_wheel)


@pytest.mark.slow
def test_the_installed_command_solves_the_bundled_example(dist, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, next(dist.glob("*.whl")))
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    found = python("-c", "from dae2sco.resources import resource; print(resource('examples'))", **elsewhere)
    assert Path(found.strip()) == site / "dae2sco" / "examples"
    answer = json.loads(python(next((site / "bin").iterdir()), "solve", "--json", **elsewhere))
    assert answer["status"] == "certified"
    assert 2500.847 <= answer["objective"] <= 2501
