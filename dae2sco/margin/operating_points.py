"""The operating points that `--at` names: the optimum, the model's guesses, and a result in a file."""

import json
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from dae2sco.errors import Dae2scoError, InfeasibleError, InputError, Location, UncertifiedError
from dae2sco.margin.prepared import Prepared
from dae2sco.runtime.model.arguments import point_vector
from dae2sco.runtime.model.constraints import Constraints, Rows
from dae2sco.runtime.model.numeric import Array, Numeric
from dae2sco.runtime.model.plant import UNKNOWNS
from dae2sco.runtime.nlp.program import Box, Program
from dae2sco.runtime.results import Solution

_ERRORS = {"infeasible": InfeasibleError, "uncertified": UncertifiedError}
_NOTICED = 1e-6  # A move or violation below this fraction of a variable's scale is taken for rounding.
_UNGUESSED = 1e-3  # the weight of a decision that has no guess, which is therefore the first to move


@dataclass(frozen=True)
class OperatingPoint:
    """An operating point. `broken` names the limits it misses, and `moved` the decisions off their guesses."""

    vector: Array
    broken: tuple[str, ...] = ()
    moved: tuple[str, ...] = ()


def chosen_point(case: Prepared, at: str) -> tuple[OperatingPoint, Solution | None]:
    """The point that `--at` names, with the solve that chose it if one did."""
    if at in ("guess", "file"):
        return at_guess(case), None
    if at != "optimum":
        result = read_result(Path(at), "--at takes optimum, guess, file, or the output of `dae2sco solve --json`")
        return at_result(case, result, Path(at)), result
    solution = case.optimum()
    if not solution.values:
        hint = "there is no optimum to measure at; try --at guess, or --method none for the plain optimum"
        raise _ERRORS.get(solution.status, Dae2scoError)(solution.message, hint=hint)
    return OperatingPoint(point_vector(case.plant, solution)), solution


def at_guess(case: Prepared) -> OperatingPoint:
    """The equilibrium whose decisions are nearest to their guesses. Bounds and inequalities are ignored."""
    plant, count = case.plant, case.plant.decisions
    *_, clipped, scale = plant.limits(case.params)
    given = Numeric.of([plant.params], [plant.model.column(*UNKNOWNS, part="guess")])(case.params)[0]
    guess = np.where(np.isnan(given), clipped, given)
    weights = np.where(np.isnan(given), _UNGUESSED, 1.0) / scale
    cost = ca.sumsqr(ca.DM(weights[:count]) * (plant.point[:count, 0] - ca.DM(guess[:count])))
    free = np.full(len(guess), np.inf)
    program = Program(Constraints(plant.point, plant.params, _equations(case)), cost)
    answer = program.solve(Box(guess, -free, free, scale), case.params)
    if not answer.feasible:
        raise Dae2scoError("no equilibrium was found near the guesses", hint="give the states better guesses")
    moved = np.flatnonzero(np.abs(answer.variables - guess)[:count] > 100 * _NOTICED * scale[:count])
    return _examined(case, answer.variables, tuple(plant.label(entry) for entry in moved.tolist()))


def read_result(path: Path, hint: str) -> Solution:
    """Reads the operating point, and what is claimed of it, from a file that `solve --json` wrote."""
    place = Location(str(path))
    try:
        result = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", place, hint) from error
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not JSON: {error.msg}", Location(str(path), error.lineno, error.colno), hint
        ) from None
    except (ValueError, RecursionError):
        raise InputError("this is not JSON", place, hint) from None
    if not isinstance(result, dict) or not isinstance(result.get("values"), dict) or not result["values"]:
        raise InputError("this file has no operating point under 'values'", place, hint)
    objective, params, entries = result.get("objective"), result.get("params") or {}, result.get("disturbances") or {}
    if not (objective is None or _is_number(objective)) or not isinstance(params, dict):
        raise InputError("its 'objective' must be a number, and its 'params' an object", place, hint)
    timed = {
        name: entry
        for name, entry in (entries.items() if isinstance(entries, dict) else ())
        if isinstance(entry, dict) and _is_number(entry.get("horizon"))
    }
    method = str(result.get("method"))
    return Solution("", "", method, result.get("claim"), objective, result["values"], timed, params=params)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300


def at_result(case: Prepared, result: Solution, path: Path) -> OperatingPoint:
    """The point of a result, which must be an equilibrium of this model."""
    plant, place = case.plant, Location(str(path))
    hint = "give the model, --data and --set with which it was solved"
    try:
        vector = point_vector(plant, result)
    except ValueError as error:
        raise InputError(str(error), place, hint) from None
    if missed := _missed(case, _equations(case), vector):
        raise InputError(f"this point is no equilibrium of the model: {missed[0]} is not met", place, hint)
    return _examined(case, vector)


def _is_equation(rows: Rows) -> bool:
    return isinstance(rows.upper, int | float) and rows.upper == 0


def _equations(case: Prepared) -> list[Rows]:
    """The steady-state equations, the `subject to` equalities, and those that fix each shift's reference."""
    return [rows for rows in case.plant.constraints if _is_equation(rows)]


def _missed(case: Prepared, rows: list[Rows], vector: Array) -> list[str]:
    if not rows:
        return []
    constraints = Constraints(case.plant.point, case.plant.params, rows)
    violations = constraints.violations(vector, case.params, case.plant.limits(case.params)[3])
    return list(dict.fromkeys(constraints.label(row) for row in np.flatnonzero(violations > _NOTICED).tolist()))


def _examined(case: Prepared, vector: Array, moved: tuple[str, ...] = ()) -> OperatingPoint:
    lower, upper, _, scale = case.plant.limits(case.params)
    within = np.clip(vector, lower, upper)
    vector = np.where(np.abs(vector - within) < 1e-9 * scale, within, vector)
    outside = np.flatnonzero(np.abs(vector - within) > _NOTICED * scale).tolist()
    limits = [rows for rows in case.functions.steady.rows if not _is_equation(rows)]
    broken = [*(f"the bounds of {case.plant.label(entry)}" for entry in outside), *_missed(case, limits, vector)]
    return OperatingPoint(vector, tuple(broken), moved)
