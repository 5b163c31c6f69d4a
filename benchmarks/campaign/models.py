"""Model number k of a seed: its family, its equations, its units and its decision's range."""

from dataclasses import dataclass, replace
from functools import lru_cache
from random import Random

from benchmarks.campaign.case import Case
from benchmarks.campaign.families import FAMILIES
from benchmarks.campaign.limits import nearest_edge
from benchmarks.campaign.parts import between
from benchmarks.campaign.plants import PLANTS
from benchmarks.campaign.text import written

RESCALINGS = ("nothing", "states", "time", "states and time")
FIRST_PLANT = 100_000  # the models from this number on are of `PLANTS`, and those before it of `FAMILIES`


@dataclass(frozen=True)
class Model:
    """`edge` is a limit of the decision and `upper` its bound, both in the case's units."""

    family: str
    kind: str
    rescaled: str
    case: Case
    units: dict[str, float]
    edge: float
    upper: float

    @property
    def text(self) -> str:
        return f"# {self.family}: {self.kind}; {self.rescaled} rescaled\n{written(self.case, self.upper, self.units)}"


@lru_cache(1)
def model(seed: int, number: int) -> Model:
    """Families, their kinds and the rescalings take turns, so that any long run of numbers covers them evenly."""
    random = Random(f"{seed}/{number}")
    families = FAMILIES if number < FIRST_PLANT else PLANTS
    turn, place = divmod(number % FIRST_PLANT, len(families))
    family, kinds = list(families.items())[place]
    lap, which = divmod(turn, len(kinds))
    kind, rescaled = kinds[which], RESCALINGS[(lap + which + place) % len(RESCALINGS)]
    case = kind(random)
    if random.random() < 0.5:  # bounds tell the product a variable's scale, and users give them only at times
        case = replace(case, bounds=dict.fromkeys(case.rates, (-3.0, 3.0)) | dict(case.bounds))
    names = [*case.rates, "z", "p"] * ("states" in rescaled) + ["t"] * ("time" in rescaled)
    units = {name: between(random, 1e-8, 1e8, 2) for name in names}
    edge = nearest_edge(case)
    return Model(family, kind.__name__, rescaled, case, units, edge, float(f"{edge * between(random, 1.5, 6):.2g}"))
