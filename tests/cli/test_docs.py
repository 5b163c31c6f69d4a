"""The examples in the README, the guides and the page on embedding run, and give what they show."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import flow

ROOT = Path(__file__).parents[2]


def blocks(page, language=""):
    found = re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(encoding="utf-8"))
    return [text for kind, text in found if kind == language]


def assert_shows(shown, printed, tolerance=2e-3):
    """Each line that a page shows was printed, with the same words and nearly the same decimals."""
    decimal = re.compile(r"\d+\.\d+")
    lines = [(decimal.sub("#", line).split(), list(map(float, decimal.findall(line)))) for line in printed.splitlines()]
    for line in shown.splitlines():
        numbers = pytest.approx(list(map(float, decimal.findall(line))), rel=tolerance)
        assert (decimal.sub("#", line).split(), numbers) in lines


@pytest.fixture
def project(tmp_path, monkeypatch):
    """An empty folder to work in and to import from."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in ("solver", "arm_solver"):
        sys.modules.pop(name, None)


def test_the_readmes_model(run, model):
    shown, printed = blocks("README.md", "console")[0], run("solve", model(blocks("README.md")[0])).out
    assert_shows(shown.partition("\n")[2], printed)


def test_the_page_on_the_papers_method(run, examples, project):
    shutil.copytree(examples, project / "examples")
    printed = "\n".join(run(*command.split()[1:]).out for command in blocks("docs/paper.md", "sh"))
    assert_shows("".join(blocks("docs/paper.md", "text")), printed, tolerance=0.02)
    files = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/paper.md").read_text(encoding="utf-8"))
    assert files and all((ROOT / "dae2sco" / name).exists() for name in files)


def test_the_tutorial(run, model, project):
    assert run("compile", model(blocks("docs/tutorial.md")[0]), "-o", "arm_solver.py").code == 0
    code, scope = blocks("docs/tutorial.md", "python")[0], {}
    exec(code, scope)
    found = [scope["solution"].values["torque"], scope["trajectory"]["angle"].max()]
    assert found == pytest.approx([float(shown) for shown in re.findall(r"([\d.]+)…", code)], abs=0.02)


@pytest.mark.slow
def test_embedding(run, examples, project):
    shutil.copytree(examples, project / "examples")
    assert run(*blocks("docs/embedding.md", "sh")[0].split()[1:]).code == 0
    scope = {}
    exec("\n".join(blocks("docs/embedding.md", "python")), scope)
    assert scope["again"].status == "certified"
    assert len(scope["time"]) == len(scope["angle"])
    assert float(scope["result"]["g"][-1]) == pytest.approx(0.4, abs=1e-6)


@pytest.mark.slow
def test_the_guide_to_tuning(run, examples, project):
    shutil.copytree(examples, project / "examples")
    assert set(blocks("docs/tuning.md")[0].splitlines()) <= set((examples / "speed_loop.dae").read_text().splitlines())
    simulated, solved, reported = (run(*command.split()[1:]) for command in blocks("docs/tuning.md", "sh"))
    broken, answer = blocks("docs/tuning.md", "text")
    assert broken in simulated.out and answer.splitlines()[0] in solved.out and reported.code == 0
    shown, rating = (float(re.search(r"objective: +([\d.]+)", text)[1]) for text in (answer, solved.out))
    assert rating == pytest.approx(shown, abs=0.02)

    def holds(rating):
        def rates(t, x):
            asked = 3 * (100 - x[0]) + x[2]
            command = np.clip(asked, -rating, rating)
            torque = 0.8 * x[1] - 0.01 * x[0] - (10 if t < 0.2 else 4)
            return [torque / 0.05, (command - x[1]) / 0.01, (command - x[2]) / 0.05]

        times = np.linspace(0, 3, 30_001)
        error = 100 - flow(rates, [100, 3.75, 3.75], 3).sol(times)[0]
        return error.max() <= 10 and np.abs(error[times > 0.61]).max() <= 1

    assert holds(rating) and not holds(0.995 * rating)
