"""`simulate`: a finite horizon, by shooting, with no certificate. It is for models that nothing damps."""

from dae2sco.certificates.method import Certificate, Workbench
from dae2sco.dynamics.system import System
from dae2sco.options import Options


def applies(system: System, options: Options) -> str:
    return "any model, up to a finite horizon and with no proof"


def search(bench: Workbench) -> Certificate:
    return Certificate("simulate", ({"kind": "nearby", "horizon": bench.options.horizon},))
