"""`discretize`: discretizes the dynamics on a time grid and optimises. It is the usual method, kept for comparison."""

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.dynamics.system import System
from dae2sco.errors import InputError, UncertifiedError
from dae2sco.options import Options


def applies(system: System, options: Options) -> str:
    if system.model.is_ranged:
        raise UncertifiedError("discretize cannot cover a range of uncertain values", hint="use --method simulate")
    return "any model, on a time grid up to a finite horizon and with no proof"


def search(optimiser: Optimiser) -> Certificate:
    order = optimiser.options.order or 2
    if order != 2 and (order % 2 == 0 or order > 17):
        raise InputError(
            f"discretize has no scheme of order {order}", hint="2 is the trapezoid rule; 1, 3, … 17 are Radau"
        )
    return Certificate("discretize", ({"kind": "nearby", "horizon": optimiser.options.horizon},))
