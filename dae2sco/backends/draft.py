"""A solver for the compiler's own use, while it has no certificate yet."""

from dataclasses import asdict
from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING

from dae2sco.backends.data import model_data
from dae2sco.backends.loading import load, method_files
from dae2sco.dynamics.system import System
from dae2sco.options import Options
from dae2sco.runtime import regions

if TYPE_CHECKING:
    from dae2sco.runtime.solver import Solver


def draft(system: System, options: Options, ranged: bool = True) -> "Solver":
    """It can be given a certificate of any kind later. Unless it is `ranged`, its uncertain values are params."""
    certificate = {"method": options.method, "reason": "", "pieces": [], "piece_of": {}}
    every_kind = [{"kind": found.name} for found in iter_modules(regions.__path__)]
    for name in method_files(certificate | {"pieces": every_kind}):
        import_module(name)
    data = model_data(system)
    for item in data["quantities"]:
        if item["kind"] == "uncertain" and not ranged:
            item["kind"] = "param"
    source = {"filename": system.model.sources.filename}
    return load(data, {"options": asdict(options), "certificate": certificate, "source": source})
