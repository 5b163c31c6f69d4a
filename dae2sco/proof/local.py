"""`local` stores no function: the module finds and proves one at each solve, with a floating-point error bound."""

from dae2sco.errors import ProofError
from dae2sco.language.model import Model
from dae2sco.proof.matrices import Data


def check(model: Model, piece: Data, shifts: list[Data]) -> list[str]:
    """Checks that nothing is stored. The method relies only on the shifts, which are checked for every certificate."""
    if set(piece) != {"kind"}:
        raise ProofError("a local certificate holds no data, but this one does")
    return ["nothing else is stored: V and its remainder bound are found and proved at each solve"]
