"""How long each disturbance may last at an operating point: its critical duration, certified and simulated."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dae2sco.errors import Dae2scoError, InputError, Location
from dae2sco.language.model import Model
from dae2sco.margin.finder import Margin, MarginFinder
from dae2sco.margin.operating_points import chosen_point
from dae2sco.margin.prepared import Prepared
from dae2sco.margin.wording import criterion
from dae2sco.options import Options
from dae2sco.runtime.model.plant import UNKNOWNS
from dae2sco.runtime.results import by_name


@dataclass(frozen=True)
class Margins:
    """The result of `dae2sco margin`. `criterion` says what a simulation of length `horizon` must show."""

    at: str
    method: str
    objective: float | None
    values: dict[str, Any]
    broken: tuple[str, ...]
    moved: tuple[str, ...]
    criterion: str
    horizon: float
    disturbances: tuple[Margin, ...]
    time_unit: str
    caveats: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        entries = [asdict(margin) for margin in self.disturbances]
        for entry in entries:
            entry["measure"] = entry["measure"] or None
            if not entry["uncertain"]:
                del entry["uncertain"]
        return vars(self) | {"disturbances": {entry.pop("name"): entry for entry in entries}}


def disturbed_case(model: Model, options: Options, report: Callable[[str], None], certified: bool = True) -> Prepared:
    """Prepares a model that has states and disturbances. With `certified`, it searches for a certificate."""
    if not model.size("state") or not any(len(family.domain) for family in model.disturbances):
        lacking = "disturbances" if model.size("state") else "states"
        raise InputError(
            f"the model has no {lacking}, so it has no margin and no motion", Location(model.sources.filename)
        )
    return Prepared(model, options if certified else replace(options, method="none", facets="exact"), report)


def margins(
    model: Model, options: Options, at: str = "optimum", report: Callable[[str], None] = lambda _: None
) -> Margins:
    """The margins at the operating point `at`: "optimum", "guess", "file", or the path of a result."""
    case = disturbed_case(model, options, report)
    with np.errstate(all="ignore"):
        point, solution = chosen_point(case, at)
        finder = MarginFinder(case, point.vector, solution)
        for event in finder.events:
            if problem := case.functions.contingencies[event].undefined(point.vector, case.params):
                raise Dae2scoError(problem)
        found = tuple(finder.margin(finder.worst(event)) for event in finder.events)
    objective = case.plant.model.sense * case.functions.steady.cost(point.vector, case.params)
    return Margins(
        at,
        solution.method if solution and at == "optimum" else case.functions.settings.method,
        objective if model.objective and np.isfinite(objective) else None,
        by_name(case.plant, UNKNOWNS, point.vector.tolist()),
        point.broken,
        point.moved,
        criterion(finder),
        finder.watched,
        found,
        model.time_unit,
        model.caveats,
    )
