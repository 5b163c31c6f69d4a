"""A module, and the compiler, as guests in another program: they leave it as it is, and own their failures."""

import gc
import importlib.util
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import casadi as ca
import clarabel
import numpy as np
import pytest
from support import EXAMPLES, compiled, example

import dae2sco
from dae2sco.cli import main
from dae2sco.options import METHODS

GIVEN = example("cubic") + "certificate {\n lyapunov = (x - 2)^2\n}\n"
TWO_PULSES = example("pendulum") + "disturbance shove {\n during 0.3: u = -4\n}\n"
# z^2 = x has a fold at x = 0, which a strong pull reaches. The unit makes the equation's slope tiny or huge.
FOLD = """
param pull = 0
state x guess 1
algebraic z in [-2, 0] guess -1
input side = 0
der(x) = (1 - x) / 3 - side
{unit} * z^2 = {unit} * x
disturbance drag {{
  during 2: side = pull
}}
"""


def loaded(path):
    """As a plug-in is: from its file, and never in `sys.modules`."""
    spec = importlib.util.spec_from_file_location("plug_in", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def module_of(text, folder, **options):
    compiled(text, **options).write(folder / "solver.py")
    return loaded(folder / "solver.py")


def answer(solution):
    return solution.to_dict() | {"seconds": None}


def process_state():
    options = ca.GlobalOptions
    return {
        "streams": (sys.stdin, sys.stdout, sys.stderr),
        "descriptors": [os.fstat(number)[1:3] for number in (1, 2)],
        "environment": dict(os.environ),
        "warnings": (id(warnings.filters), list(warnings.filters), warnings.showwarning),
        "random": np.random.get_state()[1].tobytes(),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "modules": len(sys.modules),
        "casadi": (options.getSimplificationOnTheFly(), options.getHierarchicalSparsity(), options.getMaxNumDir()),
        "folder": os.getcwd(),
        "collector": (gc.isenabled(), gc.get_threshold()),
    }


def touched(work):
    """What of the process differs at any time that is looked at during `work`, where another thread would see it."""
    before, changed, calls = process_state(), set(), 0

    def look(frame=None, event="call", _=None):
        nonlocal calls
        calls += 1
        if event == "call" and (not frame or calls % 200 == 0 or frame.f_code.co_name in ("dataclass", "invert")):
            changed.update(name for name, value in process_state().items() if value != before[name])
        elif event == "call" and sys.stderr is not before["streams"][2]:
            changed.add("streams")

    with np.errstate(all="raise"):  # the host's choice, which is neither to be changed nor to get in the way
        sys.setprofile(look)
        try:
            work()
        finally:
            sys.setprofile(None)
        assert set(np.geterr().values()) == {"raise"}
    look()
    return changed


@pytest.mark.slow
def test_a_module_touches_nothing_and_prints_nothing_though_integrations_fail(tmp_path, capfd):
    compiled(example("dc_microgrid")).write(tmp_path / "solver.py")
    plain = compiled(example("dc_microgrid"), method="none").solve()

    def work():
        module = loaded(tmp_path / "solver.py")
        assert module.solve().status == "certified"
        assert "cannot be continued" in module.simulate(plain, "sag", 0.1).problem

    work()  # NumPy imports some of its parts on first use
    with warnings.catch_warnings(action="error"):
        assert touched(work) == set()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", ["1e-9", "1", "1e9"])
def test_an_algebraic_variable_is_exact_on_its_branch_and_ends_silently_at_a_fold(unit, capfd):
    module = compiled(FOLD.format(unit=unit), method="none")
    for pull, end in ((0.5, 2.0), (1.0, 3 * np.log(1.5))):
        trajectory = module.simulate(module.solve(pull=pull), "drag", 0)
        exact = 1 - 3 * pull * (1 - np.exp(-trajectory["t"] / 3))
        assert trajectory["x"] == pytest.approx(exact, abs=1e-7)
        assert trajectory["z"] ** 2 == pytest.approx(trajectory["x"], abs=1e-7) and (trajectory["z"] < 0).all()
        assert 0.9 * end < trajectory["t"][-1] <= end + 1e-7 and bool(trajectory.problem) == (end < 2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (example("pendulum"), {"method": "lure", "horizon": 0}),
        ("set S = 1..1001\nstate x[S]\nder(x[i]) = 1 - x[i] for i in S\n", {"method": "none"}),
    ],
    ids=["lure", "large"],
)
def test_the_compiler_touches_nothing(text, options, tmp_path, capfd):
    (tmp_path / "model.dae").write_text(text)

    def work():
        kept.append(dae2sco.compile(tmp_path / "model.dae", **options))
        assert kept[-1].solve().values

    kept = []
    work()  # the libraries are imported
    assert touched(work) == set()
    assert capfd.readouterr() == ("", "")


THREE_THREADS = """
import json, sys
from concurrent.futures import ThreadPoolExecutor
import first, second, third

def answer(module):
    return module.solve().to_dict() | {"seconds": None}

sys.setswitchinterval(1e-4)
with ThreadPoolExecutor(3) as pool:
    together = list(pool.map(answer, [first, second, third]))
print(json.dumps([sys.stderr is sys.__stderr__, together, [answer(module) for module in (first, second, third)]]))
"""


@pytest.mark.slow
def test_modules_in_threads_give_the_serial_answers(tmp_path):
    for name, model in {"first": "dc_microgrid", "second": "three_bus", "third": "reactor"}.items():
        compiled(example(model)).write(tmp_path / f"{name}.py")
    result = subprocess.run([sys.executable, "-c", THREE_THREADS], cwd=tmp_path, capture_output=True, text=True)
    assert result.stderr == ""
    kept, together, apart = json.loads(result.stdout)
    assert kept and together == apart
    assert {solution["status"] for solution in apart} == {"certified"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["none", "energy", "discretize"])
def test_an_options_file_of_ipopt_is_not_read(method, tmp_path, monkeypatch, capfd):
    expected = answer(compiled(example("pendulum"), method=method).solve())
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\noutput_file ipopt.log\n")
    monkeypatch.chdir(tmp_path)
    assert answer(compiled(example("pendulum"), method=method).solve()) == expected
    assert (os.listdir(), capfd.readouterr()) == (["ipopt.opt"], ("", ""))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_module_of_each_method_works_outside_sys_modules(method, tmp_path):
    solution = module_of(GIVEN if method == "given" else example("cubic"), tmp_path, method=method).solve()
    assert solution.objective == pytest.approx(3 if method == "none" else 1, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "executor",
    [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_such_a_module_gives_the_same_answer_with_an_executor(executor, tmp_path, capfd):
    module = module_of(TWO_PULSES, tmp_path)
    with executor() as pool:
        assert answer(module.solve(executor=pool)) == answer(module.solve())
    assert capfd.readouterr() == ("", "")


class PanicException(BaseException):
    """Named as the one that Clarabel raises."""


def raising(error):
    def call(*_, **__):
        raise error

    return call


def _stalled(*_):
    return SimpleNamespace(solve=lambda: SimpleNamespace(status="NumericalError"))


@pytest.fixture
def failure(tmp_path, capsys):
    """The message of `dae2sco solve`, whose status must be `failed`."""

    def call(text, *options):
        (tmp_path / "model.dae").write_text(text)
        with pytest.raises(SystemExit) as ended:
            main(["solve", str(tmp_path / "model.dae"), "--json", "--workers", "1", *options])
        result = json.loads(capsys.readouterr().out)
        assert (ended.value.code, result["status"]) == (1, "failed"), result["message"]
        assert not any(word in result["message"] for word in ("infeasible", "uncertified", "a bug"))
        return result["message"]

    return call


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lure", "popov", "sos", "level", "auto"])
@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        (None, "cannot be imported"),
        (raising(OSError("out of order")), "out of order"),
        (raising(PanicException("no eigenvalues")), "no eigenvalues"),
        (_stalled, "NumericalError"),
    ],
    ids=["missing", "crashing", "panicking", "stalled"],
)
def test_a_failure_of_clarabel_is_no_verdict(method, solver, cause, failure, monkeypatch):
    if solver:
        monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    else:
        monkeypatch.setitem(sys.modules, "clarabel", None)
    # With a fixed horizon and no energy function, auto comes to the semidefinite programs.
    message = failure(example("van_der_pol" if method == "auto" else "pendulum"), "--method", method, "--horizon", "0")
    assert "Clarabel" in message and cause in message


def test_one_failure_of_clarabel_does_not_end_a_search(monkeypatch):
    solvers = iter([raising(PanicException())])
    sound = clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *given: next(solvers, sound)(*given))
    assert compiled(example("pendulum"), method="lure").solve().status == "certified"
    assert next(solvers, None) is None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ball", "given", "energy", "local"])
def test_other_methods_do_without_clarabel(method, monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    assert compiled(GIVEN if method == "given" else example("cubic"), method=method).solve().status == "certified"


def _with_ipopt(monkeypatch, change, after=0):
    """Lets `change` replace the arguments of `nlpsol`, in all calls but the first few."""
    sound, calls = ca.nlpsol, iter(range(10**6))

    def nlpsol(name, plugin, problem, options):
        return sound(name, *((plugin, problem, options) if next(calls) < after else change(problem, options)))

    monkeypatch.setattr(ca, "nlpsol", nlpsol)


def _absent(problem, options):
    return "absent", problem, options


def _without_linear_solver(problem, options):
    return "ipopt", problem, options | {"ipopt": options["ipopt"] | {"linear_solver": "custom"}}


def _never_converging(problem, options):
    return "ipopt", problem, options | {"ipopt": options["ipopt"] | {"max_iter": 0}}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("change", "cause"),
    [(_absent, "absent"), (_without_linear_solver, "Invalid_Option"), (_never_converging, "Maximum_Iterations")],
    ids=["missing", "crashing", "stalled"],
)
def test_a_failure_of_ipopt_is_no_verdict(method, change, cause, failure, monkeypatch):
    _with_ipopt(monkeypatch, change)
    message = failure(GIVEN if method == "given" else example("cubic"), "--method", method)
    assert "IPOPT" in message and cause in message


@pytest.mark.parametrize("method", ["lure", "sos", "ball"])
def test_nor_is_it_where_a_search_has_no_point_to_start_from(method, failure, monkeypatch):
    _with_ipopt(monkeypatch, _never_converging)
    assert "IPOPT found no steady state" in failure(example("pendulum"), "--method", method)


@pytest.mark.parametrize("method", ["lure", "sos", "ball", "auto", "discretize"])
def test_nor_is_a_crash_of_ipopt_after_the_plain_optimum(method, failure, monkeypatch):
    _with_ipopt(monkeypatch, _without_linear_solver, after=1)
    assert "IPOPT did not run" in failure(example("pendulum"), "--method", method, "--horizon", "0")


@pytest.mark.parametrize(("function", "solver"), [("nlpsol", "IPOPT"), ("integrator", "CVODES")])
def test_from_python_a_missing_solver_is_a_status_or_a_plain_error(function, solver, monkeypatch):
    module = compiled(example("pendulum"))
    monkeypatch.setattr(ca, function, raising(RuntimeError("Plugin is not found")))
    solution = module.solve()
    assert solution.status == "failed" and solver in solution.message and "not found" in solution.message
    with pytest.raises(dae2sco.Dae2scoError, match=solver) as caught:
        dae2sco.compile(EXAMPLES / "pendulum.dae", method="lure")
    assert not isinstance(caught.value, dae2sco.UncertifiedError)
