"""The referee's verdict on the product's answer to one model."""

from dataclasses import dataclass

import numpy as np

from benchmarks.campaign.limits import true_limit
from benchmarks.campaign.models import Model, model
from benchmarks.campaign.motion import function
from benchmarks.campaign.product import Answer
from benchmarks.campaign.referee import fault

_SAME_POINT = 1e-4  # far more than the optimiser's error, and far less than the way to another equilibrium


@dataclass(frozen=True)
class Outcome:
    """A line of the record. `decision` is None unless it is answered; it and `limit` are in the case's units.

    `fault` says why the certificate is false, if it is. `gaps` tells that some values below the limit are unsafe.
    """

    seed: int
    number: int
    asked: str
    family: str
    kind: str
    rescaled: str
    status: str
    path: str | None
    message: str
    seconds: float
    decision: float | None
    limit: float
    gaps: bool
    fault: str

    @property
    def share(self) -> float | None:
        return None if self.decision is None or self.fault else self.decision / self.limit


def _fault(posed: Model, values: dict[str, float]) -> str:
    case, decision = posed.case, values["p"]
    if not 0 <= decision <= posed.upper * (1 + 1e-12):
        return "the decision is outside its bounds"
    if (rest := case.equilibrium(decision, 0.0)) is not None:
        names = [*case.rates, *["z"] * bool(case.algebraic)]
        expected = function(case, "0", names)(np.array(rest), 0.0, 0.0, decision)
        for name, value in zip(names, expected, strict=True):
            if not abs(values[name] - value) <= _SAME_POINT:
                return f"the operating point has {name} = {values[name]:.6g}, not {value:.6g}"
    return fault(case, decision)


def judged(seed: int, number: int, asked: str, answer: Answer) -> Outcome:
    """`asked` is the option `path` that the product was given."""
    posed, decision, wrong = model(seed, number), None, ""
    if answer.path:  # the referee judges an answer that was only integrated too
        values = {name: value / posed.units.get(name, 1) for name, value in answer.values.items()}
        decision, wrong = values["p"], _fault(posed, values)
    limit = true_limit(posed.case, posed.edge, posed.upper, 0.0 if wrong else decision or 0.0)
    about = seed, number, asked, posed.family, posed.kind, posed.rescaled
    said = answer.status, answer.path, answer.message, round(answer.seconds, 2)
    return Outcome(*about, *said, decision, limit.value, limit.gaps, wrong)
