"""A solver on the installed runtime, for the compiler's own use while it has no certificate yet."""

from dataclasses import asdict
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import casadi as ca

from dae2sco.backends.calls import Statements
from dae2sco.backends.data import model_data
from dae2sco.dynamics.system import System
from dae2sco.options import Options
from dae2sco.problem import structure_of
from dae2sco.runtime import regions
from dae2sco.runtime.model.builder import Change, Phase
from dae2sco.runtime.model.kernels import total
from dae2sco.runtime.solver import Solver


def draft(system: System, options: Options, ranged: bool = True) -> Solver:
    """Runs the same statements that a module would hold. See `Statements` for `ranged`."""
    for found in iter_modules(regions.__path__):
        import_module(f"{regions.__name__}.{found.name}")
    import_module("dae2sco.runtime.check.sparse")
    statements = Statements(system.model, ranged=ranged)
    body = [line for calls in statements.sections.values() for call in calls for line in call.lines()]
    scope: dict[str, Any] = {
        "ca": ca,
        "total": total,
        "Phase": Phase,
        "Change": Change,
        "DATA": statements.printer.data,
    }
    exec("\n".join(["def define(model):", "    pass", *body]), scope)
    record = {
        "options": asdict(options),
        "certificate": {"method": options.method, "reason": "", "pieces": [], "piece_of": {}},
        **structure_of(system),
        "model": model_data(system),
        "source": {"filename": system.model.sources.filename},
    }
    return Solver(scope["define"], statements.sets, record)
