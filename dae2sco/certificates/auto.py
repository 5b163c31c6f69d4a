"""`auto`: chooses the method that certifies the model with the least work.

Given time enough, a small set serves as well as a large one, so no SDP is worth its time: `energy` is read off the
equations where it applies, and `local` covers the rest. With a fixed horizon the set's size decides the cost, and
`local`, whose set is the smallest, comes last.
"""

from dataclasses import replace

from dae2sco.certificates import method_named
from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.conic import answered
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.dynamics.symmetry import limited_state
from dae2sco.dynamics.system import System
from dae2sco.errors import InputError, UncertifiedError
from dae2sco.options import Options

_LOCAL_SIZE = 2000  # With more variables than this, `local` and its dense matrices are too slow to keep as a fallback.


def applies(system: System, options: Options) -> str:
    return "chooses among the other methods"


def candidates(system: System, options: Options) -> tuple[tuple[str, ...], list[str]]:
    """The methods to try, in order; and why any others are ruled out beforehand."""
    if state := limited_state(system):
        return ("local",), [f"any other: only local bounds where {state} comes to rest"]
    if system.model.lyapunov:
        return ("given",), []
    return ("energy", "local") if options.horizon == "auto" else ("energy", "popov", "lure", "sos", "local"), []


def search(optimiser: Optimiser) -> Certificate:
    """The certificate of the first method that finds one, with the reason for that choice."""
    system, options = optimiser.system, optimiser.options
    order, passed_over = candidates(system, options)
    for name in order:
        method = method_named(name)
        try:
            if name in optimiser.rejected:
                raise UncertifiedError(optimiser.rejected[name], hint="try another method")
            structure = method.applies(system, options)
            with answered():
                certificate = method.search(optimiser)
            break
        except (UncertifiedError, InputError) as error:  # A param without a range rules out only this method.
            if name in ("given", "local"):
                raise
            passed_over.append(f"{name}: {error.cause.splitlines()[0]}")
    reason = f"auto chose {name} ({structure})" + (f", and not {'; '.join(passed_over)}" if passed_over else "")
    is_small = system.model.size("state", "algebraic") <= _LOCAL_SIZE
    if name not in ("given", "local") and options.horizon != 0 and is_small:
        certificate = replace(certificate, fallback=method_named("local").search(optimiser))
    return replace(certificate, reason=reason)
