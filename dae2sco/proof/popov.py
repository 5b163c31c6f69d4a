"""Proof of a Popov certificate for a Lur'e system.

A piece is one of `proof.lure`, in which a channel whose argument the polytope bounds may also hold:

    potential   an antiderivative of its function
    weights     λ and μ, which add λ ∫(φ − γy) dy + μ ∫(βy − φ) dy to V = e'Pe, for its sector [γ, β]

The sector makes both integrands share the sign of y. So in the polytope each term is positive or zero and grows away
from rest, which is all that the bounds on the facets need: V does not have to be convex.
"""

import math
from collections.abc import Sequence

from flint import fmpq

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.language.trees import decode
from dae2sco.proof.boxes import proves_at_least
from dae2sco.proof.lure import ARGUMENT, Reading, check_form, check_inequality
from dae2sco.proof.matrices import Data, stored_number


def check(model: Model, piece: Data, shifts: Sequence[Data]) -> list[str]:
    """Prove a piece and return what was shown, or raise `ProofError`."""
    reading = Reading(model, piece, shifts)
    shown = check_form(model, piece, reading)
    weights = [_weights(channel, number, reading) for number, channel in enumerate(piece["channels"], 1)]
    check_inequality(piece, reading, weights)
    return [
        *shown,
        "each Popov term is the integral of its channel, and is not negative on the polytope",
        "P > 0 and the LMI with Popov terms holds strictly (exact rationals)",
    ]


def _weights(channel: Data, number: int, reading: Reading) -> tuple[fmpq, fmpq]:
    """A nonlinearity's two Popov weights, once its potential is proved to be its integral in the polytope."""
    if "weights" not in channel:
        return fmpq(0), fmpq(0)
    above, below = map(stored_number, channel["weights"])
    if above < 0 or below < 0:
        raise ProofError(f"a Popov weight of channel {number} is negative")
    potential, box, algebra = decode(channel["potential"]), reading.box(channel), reading.algebra
    if ARGUMENT not in box:
        raise ProofError(f"channel {number} has a Popov term, but the polytope does not bound its argument")
    reading.form({"argument": channel["argument"], "function": channel["potential"]})  # raises if it holds a state
    if not algebra.is_antiderivative(potential, decode(channel["function"]), ARGUMENT):
        raise ProofError(f"the potential of channel {number} is not an antiderivative of its function")
    if not all(proves_at_least(expr, box, -math.inf) for expr in (potential, potential.diff(ARGUMENT))):
        raise ProofError(f"the potential of channel {number} may be undefined in the polytope")
    return above, below
