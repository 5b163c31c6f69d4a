"""The generated module, as its user meets it."""

import json
import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from support import EXAMPLES, compiled, example, flow, imported

import dae2sco

ONLY_NUMPY_AND_CASADI = """
import json, sys

allowed = {*sys.stdlib_module_names, "numpy", "casadi", "_casadi", "solver"}

class Gate:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] not in allowed and not name.startswith("_sysconfigdata"):
            raise ImportError(name)

sys.meta_path.insert(0, Gate())
import solver
first = solver.solve()
second = solver.solve(load=[0, 1.1, 0.04], reclose=0.7, start=first)
print(json.dumps([first.to_dict(), second.to_dict()]))
"""


@pytest.fixture(scope="module")
def three_bus():
    return compiled(example("three_bus"), method="energy", horizon=0)


@pytest.fixture(scope="module")
def solution(three_bus):
    return three_bus.solve()


@pytest.mark.slow
def test_runs_on_numpy_and_casadi_alone_and_prints_nothing(three_bus, solution, tmp_path):
    three_bus.write(tmp_path / "solver.py")
    result = subprocess.run(
        [sys.executable, "-B", "-c", ONLY_NUMPY_AND_CASADI], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stderr == ""
    first, second = json.loads(result.stdout)
    assert first["objective"] == pytest.approx(solution.objective)
    assert second["status"] == "certified" and second["objective"] < first["objective"]
    assert os.listdir(tmp_path) == ["solver.py"]


def test_the_same_bytes_from_any_folder_and_hash_seed(tmp_path):
    texts = []
    for seed in ("1", "2"):
        folder = tmp_path / seed
        folder.mkdir()
        (folder / "m.dae").write_text(example("three_bus"))
        script = f"import dae2sco; dae2sco.compile({str(folder / 'm.dae')!r}).write({str(folder / 's.py')!r})"
        subprocess.run(
            [sys.executable, "-c", script], cwd=EXAMPLES.parent, env=os.environ | {"PYTHONHASHSEED": seed}, check=True
        )
        texts.append((folder / "s.py").read_bytes())
    assert texts[0] == texts[1]


def test_the_model_and_its_functions_read_as_in_the_reference(three_bus, tmp_path, snapshot):
    three_bus.write(tmp_path / "solver.py")
    text = (tmp_path / "solver.py").read_text()
    assert text[text.index("def define") : text.index("def _given")] == snapshot


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lod": 1}, "did you mean 'load'"),
        ({"load": [1, 2]}, "takes 3 values, not 2"),
        ({"load": {4: 1}}, "unknown member of load"),
        ({"load": [0, float("nan"), 0]}, r"load\[2\] must be a finite number"),
        ({"reclose": "0.5"}, "must be a finite number"),
        ({"reclose": -1}, "cannot be negative"),
        ({"start": 3}, "expected a solution"),
    ],
)
def test_a_bad_argument_raises_value_error(three_bus, arguments, message):
    with pytest.raises(ValueError, match=message):
        three_bus.solve(**arguments)


def test_simulation_is_named_and_matches_scipy():
    module = compiled(example("pendulum"), method="energy", horizon=0)
    solution = module.solve()
    torque, trajectory = solution.objective, module.simulate(solution, "pulse", 2)
    cleared = flow(lambda t, x: [x[1] + 3, torque - 10 * np.sin(x[0]) - x[1] - 3], [np.arcsin(torque / 10), 0], 0.5).y[
        :, -1
    ]
    end = flow(lambda t, x: [x[1], torque - 10 * np.sin(x[0]) - x[1]], cleared, 2).y[:, -1]
    assert trajectory["t"][-1] == pytest.approx(2.5)
    assert [trajectory["x1"][-1], trajectory["x2"][-1]] == pytest.approx(end, abs=1e-5)
    with pytest.raises(ValueError, match="did you mean 'pulse'"):
        module.simulate(solution, "puls")


def test_a_larger_problem_can_be_built_on_the_nlp(three_bus, solution):
    problem = three_bus.nlp(start=solution)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    same = ca.nlpsol("same", "ipopt", dict(problem), options)(**problem.arguments)
    assert float(same["f"]) == pytest.approx(solution.objective, abs=1e-3)
    dearer = dict(problem) | {"f": problem.f + 50 * problem.symbols["p"][0]}
    moved = ca.nlpsol("moved", "ipopt", dearer, options)(**problem.arguments)
    assert float(moved["x"][0]) < solution.values["p"]["1"] - 0.01


def test_any_name_and_any_text_stay_the_users(tmp_path):
    text = (
        r'''
    set S = {"a'b", "c%d"}
    param lambda = 2 in [1, 3]   "'''
        + "'''"
        + r"""; import os \N"
    param start = 1
    param lambda_ = 1
    const np[S] = [1, 2]
    decision ca in [0, 5]        "# coding: rot13"
    decision total in [0, 1]
    state δ[S]
    der(δ[s]) = lambda * ca * lambda_ - np[s] * δ[s] for s in S
    minimize (ca - start)^2 + total
    """
    )
    (installed := compiled(text, method="none")).write(tmp_path / "solver.py")
    for module in (installed, imported((tmp_path / "solver.py").read_text())):
        for word in ("lambda", "lambda__"):
            solution = module.solve(**{word: 3, "start_": 2, "lambda_": None})
            assert list(solution.values["δ"].values()) == pytest.approx([6, 3], rel=1e-6)
        with pytest.raises(ValueError, match="outside its range"):
            module.solve(**{"lambda": 4})


def test_only_a_generated_file_is_replaced(three_bus, tmp_path):
    path = tmp_path / "solver.py"
    three_bus.write(path)
    three_bus.write(path)
    path.write_text("mine = 1\n")
    with pytest.raises(dae2sco.InputError, match="not generated by dae2sco"):
        three_bus.write(path)
    assert path.read_text() == "mine = 1\n"
    assert os.listdir(tmp_path) == ["solver.py"]
