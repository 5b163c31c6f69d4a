"""The examples in the README, the tutorial and the page on embedding run, and give what they show."""

import re
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def blocks(page, language=""):
    found = re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(encoding="utf-8"))
    return [text for kind, text in found if kind == language]


@pytest.fixture
def project(tmp_path, monkeypatch):
    """An empty folder to work in and to import from."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in ("solver", "arm_solver"):
        sys.modules.pop(name, None)


def test_the_readmes_model(run, model):
    shown = re.search(r"certified: torque = ([\d.]+)", "".join(blocks("README.md", "sh")))[1]
    answer = run("solve", model(blocks("README.md")[0]), "--json").json
    assert (answer["status"], answer["objective"]) == ("certified", pytest.approx(float(shown), abs=1e-3))


def test_the_tutorial(run, model, project):
    assert run("compile", model(blocks("docs/tutorial.md")[0]), "-o", "arm_solver.py").code == 0
    code, scope = blocks("docs/tutorial.md", "python")[0], {}
    exec(code, scope)
    found = [scope["solution"].values["torque"], scope["trajectory"]["angle"].max()]
    assert found == pytest.approx([float(shown) for shown in re.findall(r"([\d.]+)…", code)], abs=0.02)


def test_embedding(run, examples, project):
    shutil.copytree(examples, project / "examples")
    assert run(*blocks("docs/embedding.md", "sh")[0].split()[1:]).code == 0
    scope = {}
    exec("\n".join(blocks("docs/embedding.md", "python")), scope)
    assert scope["again"].status == "certified"
    assert len(scope["time"]) == len(scope["angle"])
    assert float(scope["result"]["g"][-1]) == pytest.approx(0.4, abs=1e-6)
