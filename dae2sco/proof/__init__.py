"""The checker. It reads a model and a certificate's data, and imports nothing of the search.

These terms are used here and in `certificates`:

    piece       one Lyapunov function with its set, as JSON; a certificate may have one for each set of final inputs
    at rest     at the equilibrium x* that the system returns to; the deviation is e = x − x*
    polytope    the range of deviations on which V is shown to decrease
    quantity    a param, decision, input or equilibrium value that a proof depends on
    envelope    the box of quantities for which a piece is proved; the solver keeps the operating point inside it
    shift       a direction in which variables can move together and change no equation, as all rotor angles can
    anchor      the state that serves as the reference for a shift
    channel     a nonlinear function of one linear combination of the variables
    form        an expression in the exact normal form of `algebra`
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.proof.precision import own_precision

FORMATS = (1,)
# Each kind of certificate is proved by `check(model, piece, shifts)` in the module of the same name.
_KINDS = ("energy", "lure", "popov", "polynomial", "local", "ball", "given")


@own_precision()
def check(model: Model, certificate: Mapping[str, Any], shifts: list[Mapping[str, Any]]) -> list[str]:
    """Prove a certificate for a model and return what was shown, a line each; or raise `ProofError`.

    `shifts` are the symmetries that the solver divides out, each as {"anchor": position, "positions": […],
    "amounts": [rationals as text]}.
    """
    try:
        if certificate["format"] not in FORMATS:
            raise ProofError(f"certificate format {certificate['format']} is unknown", hint="upgrade dae2sco")
        shown = import_module(f"{__name__}.shifts").check(model, shifts)
        for piece in [*certificate["pieces"], *certificate.get("fallback", {}).get("pieces", ())]:
            if piece["kind"] not in _KINDS:
                raise ProofError(f"no checker for a certificate of kind '{piece['kind']}'")
            shown += import_module(f"{__name__}.{piece['kind']}").check(model, piece, shifts)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProofError(f"the certificate is malformed ({type(error).__name__}: {error})") from error
    return shown
