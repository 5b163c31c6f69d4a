"""A solver for the compiler's own use, while it has no certificate yet."""

from dataclasses import asdict
from importlib import import_module
from pkgutil import iter_modules

from dae2sco.backends.data import model_data
from dae2sco.backends.loading import method_files
from dae2sco.dynamics.system import System
from dae2sco.options import Options
from dae2sco.runtime import regions
from dae2sco.runtime.solver import Solver


def draft(system: System, options: Options, ranged: bool = True) -> Solver:
    """It takes a certificate of any kind later. Unless it is `ranged`, its uncertain values are params."""
    pieces = [{"kind": found.name} for found in iter_modules(regions.__path__)]
    for name in method_files({"method": options.method, "pieces": pieces}):
        import_module(name)
    data = model_data(system)
    for item in data["quantities"]:
        if item["kind"] == "uncertain" and not ranged:
            item["kind"] = "param"
    record = {
        "options": asdict(options),
        "certificate": {"method": options.method, "reason": "", "pieces": [], "piece_of": {}},
        "source": {"filename": system.model.sources.filename},
    }
    return Solver(data, record)
