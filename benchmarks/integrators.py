"""The ways to carry a grid through one second of swinging, and what it takes to build a Taylor map."""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.measure import seconds, table
from benchmarks.scale import GRID, data_file
from dae2sco import language
from dae2sco.backends.draft import draft
from dae2sco.compiler import analyse
from dae2sco.options import Options
from dae2sco.runtime.model.numeric import Numeric, stacked
from dae2sco.runtime.simulation.contingency import FULL
from dae2sco.runtime.simulation.flow import Setting

_TEN_MACHINES = """
set G = 1..10
decision p[G]
state delta[G]
state omega[G]
input on = 1
der(delta[i]) = omega[i] for i in G
der(omega[i]) = p[i] - 0.1 * omega[i] - on * sum(sin(delta[i] - delta[j]) / (i + j) for j in G if j != i) for i in G
disturbance fault { during 0.2: on = 0.5 }
"""


def _timed(action: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = action(*arguments)
    return time.perf_counter() - began, result


def _functions(model: Any) -> Any:
    return draft(analyse(model), Options(method="none")).functions


def _ways(case: str) -> list[list[str]]:
    parts = _functions(language.load(GRID, [data_file(case, 0.2, 1)]))
    plant, params = parts.plant, parts.plant.param_table[0]
    point, event = parts.plain(params), plant.events[0]
    setting = Setting(point, params, point[plant.decisions :], np.ones(plant.size), 1e-8)
    *_, recovery = parts.contingencies[event].unfold(setting.centre, setting, FULL, 0.0, 0.0)
    start, held = recovery.segments[0].states[0], np.concatenate([recovery.inputs, point, params])
    x, z = ca.vertsplit(plant.state, [0, plant.states, plant.size])
    f, g = ca.vertsplit(plant.rates, [0, plant.states, plant.size])
    equations = {"x": x, "z": z, "p": stacked(plant.arguments[1:]), "ode": f, "alg": g}

    def idas(tolerance: float, **options: Any) -> Callable[[], Any]:
        kernel = Numeric(
            ca.integrator("flow", "idas", equations, 0, 1, {"abstol": tolerance, "reltol": tolerance} | options)
        )
        return lambda: kernel(start[: plant.states], start[plant.states :], held)[0]

    def taylor() -> Callable[[], Any]:
        kernel = Numeric(parts.taylor.taylor.step(8, event.stages[0]))

        def run() -> Any:
            state = start
            for _ in range(25):
                state = kernel(state, 0.0, 1 / 25, recovery.inputs, point, params)[0]
            return state[: plant.states]

        return run

    ways = {"IDAS, tolerance 1e-6": lambda: idas(1e-6), "25 Taylor steps of order 8": taylor}
    if shutil.which("gcc") and plant.size < 1000:
        ways["IDAS on compiled C"] = lambda: idas(1e-6, jit=True, compiler="shell", jit_options={"flags": "-O1"})
    exact, rows = idas(1e-11)(), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, make in ways.items():
            build, run = _timed(make)
            took, end = min((_timed(run) for _ in range(3)), key=lambda pair: pair[0])
            rows.append([case, name, seconds(build), f"{1e3 * took:.3g} ms", f"{np.abs(end - exact).max():.0e}"])
            del run
    return rows


def integrators(_: int) -> str:
    rows = [row for case in ("case39", "case118", "case1354pegase") for row in _ways(case)]
    parts = _functions(language.parse(_TEN_MACHINES))
    build, _step = _timed(parts.taylor.taylor.step, 20, parts.plant.events[0].stages[0])
    rows.append(["ten coupled machines", "a Taylor step of order 20", seconds(build), "", ""])
    return table(["Case", "Integrator", "Build", "Run", "Error"], rows)
