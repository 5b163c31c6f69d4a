"""A polynomial V that need not be convex, on a level set that is proved to lie in the polytope.

Choose it over `sos` where the region of attraction is far from convex. Convexity serves only the facet conditions;
without them, the set cannot shrink at solve time to fit a facet that has moved closer.
A search over more functions can end at a worse one, so where the set's size matters that of `sos` is made too.
Source: Parrilo, "Structured Semidefinite Programs and Semialgebraic Geometry Methods in Robustness and Optimization"
(thesis, 2000).
"""

from contextlib import suppress

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.squares.enclosures import Degrees
from dae2sco.certificates.squares.family import best_certificate, described
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.dynamics.system import System
from dae2sco.errors import UncertifiedError
from dae2sco.options import Options


def _plan(system: System, options: Options) -> Degrees:
    lifting = Lifting(system)
    return Degrees.of(lifting, options, 6 if len(lifting.variables) <= 2 else 4, convex=False)


def applies(system: System, options: Options) -> str:
    """Describes the size of the semidefinite program, or raises `UncertifiedError` if it is too large."""
    return described(_plan(system, options))


def search(optimiser: Optimiser) -> Certificate:
    """The polynomial certificate with the least cost."""
    system, options = optimiser.system, optimiser.options
    plans, found, failures = [_plan(system, options)], [], []
    if options.horizon != "auto":
        with suppress(UncertifiedError):
            plans.append(Degrees.of(Lifting(system), options, 4, convex=True))
    for plan in plans:
        try:
            found.append(best_certificate(optimiser, "level", plan))
        except UncertifiedError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return min(found, key=lambda certificate: optimiser.solve(certificate).cost) if len(found) > 1 else found[0]
