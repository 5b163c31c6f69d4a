"""`auto`: the first method that applies, of those that give a proof."""

from dataclasses import replace

from dae2sco.certificates import method_named
from dae2sco.certificates.method import Certificate, Workbench
from dae2sco.dynamics.system import System
from dae2sco.errors import UncertifiedError
from dae2sco.options import Options

_ORDER = ("energy", "lure")


def applies(system: System, options: Options) -> str:
    return "picks among the others"


def search(bench: Workbench) -> Certificate:
    refusals = []
    for name in _ORDER:
        try:
            method = method_named(name)
            reason = method.applies(bench.system, bench.options)
            return replace(method.search(bench), reason=reason)
        except UncertifiedError as error:
            refusals.append(f"{name}: {error}")
    raise UncertifiedError("no method covers this model\n" + "\n".join(refusals))
