"""`popov`: the quadratic of `lure` plus the integrals of the channels, V = e'Pe + Σ λ ∫φ.

Choose it for Lur'e systems that have no energy function, such as swing networks with losses. With all λ zero it is
`lure`, whose search it shares. The integrals let the polytope reach to where a channel's force has fallen to nothing.
Source: the Lur'e-Postnikov function of the Popov criterion, as in Khalil, "Nonlinear Systems" (3rd ed.), section 7.1.
"""

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.certificates.sector.lure import Quadratics
from dae2sco.certificates.sector.lure import applies as applies
from dae2sco.certificates.sector.lure_system import LureSystem
from dae2sco.certificates.tuning.tuner import tune


def search(optimiser: Optimiser) -> Certificate:
    """The Popov certificate with the least cost; the quadratic one where no channel has an integral."""
    return tune(optimiser, "popov", Quadratics(optimiser, LureSystem(optimiser.system, with_integrals=True)))
