"""Checks a stored answer again, from the model that a module stores. None of the module's code is run."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dae2sco.errors import InputError, Location, ProofError
from dae2sco.margin.finder import MarginFinder
from dae2sco.margin.operating_points import read_result
from dae2sco.margin.prepared import Prepared
from dae2sco.problem import Problem
from dae2sco.runtime.check.final import Certified, Integrated, Rejection
from dae2sco.runtime.model.arguments import param_vector, point_vector
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.outcome import described
from dae2sco.runtime.results import Solution, by_name
from dae2sco.runtime.search.instance import Finding

_SAME = 1e-9  # A stated objective may differ from the point's own by this relative amount.


def checked_again(
    problem: Problem, file: Path, overrides: Mapping[str, str], report: Callable[[str], None] = lambda _: None
) -> Solution:
    """What the final check shows of the result in `file`. Raises `ProofError` if it fails, or claims more than that.

    The params are the result's own, or else the module's defaults, with the `overrides` of `--set` laid over them.
    """
    result = read_result(file, "--at takes the output of `dae2sco solve --json`, or a solution's `to_dict()` as JSON")
    case = Prepared(problem.system.model, problem.options, report, problem)
    try:
        point, case.params = point_vector(case.plant, result), param_vector(case.plant, result.params)
    except ValueError as error:
        raise InputError(str(error), Location(str(file)), "give a result of this module's model") from None
    for target, text in overrides.items():
        case.params = _overridden(case, target, text)
    report("checking the answer")
    with np.errstate(all="ignore"):
        instance, evidence = MarginFinder(case, point, result).evidence()
        if isinstance(evidence, Rejection):
            unstated = case.model.params and not result.params
            hint = "the result holds no params; give those that it was solved for with --set" if unstated else ""
            raise ProofError(f"the answer in {file} is rejected: {evidence}", hint=hint)
        found = described(instance, evidence.point, Finding(evidence))
        if not isinstance(evidence, Certified | Integrated):
            raise ProofError(f"the answer in {file} is not proved: {found.message}")
        assert found.objective is not None
        tolerance = _SAME * max(abs(found.objective), instance.cost_size(point))
        objective = instance.objective(instance.cost(point))
    if result.objective is not None and not math.isclose(result.objective, objective, abs_tol=tolerance):
        raise ProofError(f"{file} states the objective {result.objective:.12g}, but its point gives {objective:.12g}")
    if result.claim == "converges" and found.claim == "bounded":
        raise ProofError(f"{file} claims that the system converges, but it is only shown to stay bounded")
    if not np.array_equal(evidence.point, point):
        found = replace(found, message=f"{found.message}; the point's last digits were refined to meet the equations")
    return replace(found, params=by_name(case.plant, ("param",), case.params.tolist()))


def _overridden(case: Prepared, target: str, text: str) -> Array:
    place = Location(f"--set {target}={text}"[:86])
    parts = re.fullmatch(r"(.*?)\s*\[(.*)\]", target)
    name = parts[1] if parts else target
    if name in case.model.declarations and case.model.declarations[name].kind == "const":
        raise InputError(f"'{name}' is a const, which is fixed in the module", place, "compile the model again")
    try:
        value = json.loads(text) if text.startswith(("[", "{")) else float(text)
    except (ValueError, RecursionError):
        raise InputError(
            "this is not a number", place, "give a number such as 0.1, or a list such as [0, 1.1]"
        ) from None
    if parts:
        value = {",".join(part.strip().strip("\"'") for part in parts[2].split(",")): value}
    given: dict[str, Any] = by_name(case.plant, ("param",), case.params.tolist())
    if isinstance(value, dict) and isinstance(given.get(name), dict):
        value = given[name] | value
    try:
        return param_vector(case.plant, given | {name: value})
    except ValueError as error:
        raise InputError(str(error), place) from None
