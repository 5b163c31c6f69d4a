"""What many tests need: compiling from text, and SciPy models of the examples, written apart from the product."""

import json
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.grid_data import grid_data
from dae2sco import language
from dae2sco.backends.draft import draft
from dae2sco.compiler import analyse, compile_model
from dae2sco.options import Options

EXAMPLES = Path(__file__).parent.parent / "examples"


def example(name):
    return (EXAMPLES / f"{name}.dae").read_text()


def compiled(text, data=None, **options):
    return compile_model(language.parse(text, data=data), options)


def imported(text):
    """A generated module, run from its text."""
    module = ModuleType("solver")
    exec(compile(text, "solver.py", "exec"), vars(module))
    return module


def solved(text, data=None, **options):
    return compiled(text, data, **options).solve()


def passes(solution, path="integrated"):
    """Whether it has the status that a point earns by recovering on that path."""
    return (solution.status, solution.path) == ({"enclosed": "certified", "integrated": "simulated"}[path], path)


def functions(text, data=None, **options):
    """The runtime's view of a model, with no certificate."""
    return draft(analyse(language.parse(text, data=data)), Options.of(options)).functions


def flow(rates, state, seconds, method="DOP853"):
    """SciPy's trajectory, which stops if it escapes."""

    def escaped(t, x):
        return 1e4 * (1 + np.abs(state).max()) - np.abs(x).max()

    escaped.terminal = True
    return solve_ivp(rates, (0, seconds), state, method, rtol=1e-10, atol=1e-12, events=escaped, dense_output=True)


def three_bus_angle_error(values, load=(0, 1.2, 0.0378), reclose=0.8):
    """How far the angle differences end from where they began, 40 s after the outage."""
    p, v, delta = (np.array(list(values[name].values())) for name in ("p", "v", "delta"))

    def swing(first_line):
        lines = np.array([[0, first_line, 1.096], [first_line, 0, 0.845], [1.096, 0.845, 0]]) * np.outer(v, v)

        def rates(t, x):
            sent = (lines * np.sin(x[:3, None] - x[None, :3])).sum(axis=1)
            return np.concatenate([x[3:], (p - load - sent - 0.1 * x[3:]) / 0.02])

        return rates

    cleared = flow(swing(0), np.concatenate([delta, np.zeros(3)]), reclose).y[:, -1]
    return np.ptp(flow(swing(0.739), cleared, 40).y[:3, -1] - delta)


def pendulum_error(torque):
    rest = np.array([np.arcsin(torque / 10), 0])

    def rates(u):
        return lambda t, x: [x[1] - u, torque - 10 * np.sin(x[0]) - x[1] + u]

    return np.abs(flow(rates(0), flow(rates(-3), rest, 0.5).y[:, -1], 60).y[:, -1] - rest).max()


def grid(case, clearing, faults=1):
    """The data of examples/grid.dae for a MATPOWER case."""
    return json.loads(json.dumps(grid_data(case, clearing, faults)))
