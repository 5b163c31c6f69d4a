"""`none`: the plain optimum, to compare with. Nothing is checked."""

from dae2sco.certificates.method import Certificate, Workbench
from dae2sco.dynamics.system import System
from dae2sco.options import Options


def applies(system: System, options: Options) -> str:
    return "ignores the disturbances"


def search(bench: Workbench) -> Certificate:
    return Certificate("none")
