"""`simulate`: optimises by shooting over a finite horizon, with no certificate. It suits undamped models."""

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.dynamics.system import System
from dae2sco.options import Options


def applies(system: System, options: Options) -> str:
    return "any model, up to a finite horizon and with no proof"


def search(optimiser: Optimiser) -> Certificate:
    return Certificate("simulate", ({"kind": "nearby", "horizon": optimiser.options.horizon},))
