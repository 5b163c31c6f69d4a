"""`local`: a quadratic V of the linearisation at the point found, with a proved bound on the remainder.

It covers any model whose linearisation decays, and needs no search, no envelope and no param ranges. Its set
is small, so it is for use with a horizon. The function is found and proved at solve time: see `runtime.regions.local`.
Source: Lyapunov's indirect method, as in Khalil, "Nonlinear Systems" (3rd ed.), sections 4.3 and 8.2.
"""

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.dynamics.system import System
from dae2sco.options import Options


def applies(system: System, options: Options) -> str:
    return "any model, wherever its linearisation decays"


def search(optimiser: Optimiser) -> Certificate:
    return Certificate("local", ({"kind": "local"},))
