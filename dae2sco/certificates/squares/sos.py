"""SCO2: an SOS-convex polynomial V, common to an envelope of operating points.

Choose it for smooth systems of up to four states, or eight at degree 2, whatever their nonlinear terms.
As V is convex, its least value on each facet of the polytope is found by the facet conditions in the NLP.
Source: Li and Turitsyn, section "Quasi-polynomial Systems", with the corrections in docs/method.md.
"""

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.squares.enclosures import Degrees
from dae2sco.certificates.squares.family import best_certificate, described
from dae2sco.certificates.squares.lifting import Lifting
from dae2sco.dynamics.system import System
from dae2sco.options import Options


def _plan(system: System, options: Options) -> Degrees:
    return Degrees.of(Lifting(system), options, 4, convex=True)


def applies(system: System, options: Options) -> str:
    """Describes the size of the semidefinite program, or raises `UncertifiedError` if it is too large."""
    return f"SOS-convex {described(_plan(system, options))}"


def search(optimiser: Optimiser) -> Certificate:
    """The SOS-convex certificate with the least cost."""
    return best_certificate(optimiser, "sos", _plan(optimiser.system, optimiser.options))
