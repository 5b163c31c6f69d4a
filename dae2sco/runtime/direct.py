"""Solves s-SCO, refining the Taylor map until its answer passes the checks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.basin import Target
from dae2sco.runtime.flow import FlowError
from dae2sco.runtime.plant import Event
from dae2sco.runtime.program import Box
from dae2sco.runtime.single_level import Resolution, Rollout, SingleLevel
from dae2sco.runtime.steady import UnsolvedError, explain_conflict
from dae2sco.runtime.study import Finding, Study
from dae2sco.runtime.trial import Horizon

RESERVE = 1e-4  # the share of each level that the NLP holds back for the errors of the map and the integrator


def single_level(
    study: Study, point: Array, horizon: float, least: Sequence[Sequence[Resolution]] = ()
) -> tuple[SingleLevel, Box]:
    """The NLP whose Taylor map is fine enough at `point`, started from there. May raise `FlowError`."""
    machinery = study.machinery
    cases: list[tuple[Event, Target, Rollout]] = []
    for index, event in enumerate(study.plant.events):
        target = study.target(event, point)
        rollout = machinery.taylor.rollout(machinery.courses[event], target, horizon, least[index] if least else ())
        cases.append((event, target, rollout))
    problem = study.basins.remembered(
        (horizon, *((rollout.resolutions, target.fitted.tobytes()) for _, target, rollout in cases)),
        lambda: SingleLevel(machinery.taylor, study.steady.rows, cases, horizon, study.settings.epsilon),
    )
    return problem, problem.box(replace(study.box, start=point), cases)


def _starts(study: Study, first: Sequence[Array]) -> Iterator[Array]:
    yield from first
    calm = study.steady.nearest_to_guess(study.params)
    if calm is not None:
        yield calm


def suits_single_level(study: Study) -> bool:
    """Whether s-SCO is small, and says all that there is to say. Otherwise cuts solve the same problem."""
    plant, settings = study.plant, study.settings
    if any(study.basins[event].fitted.numel() or not study.basins[event].region.invariant for event in plant.events):
        return False
    return bool(settings.order or settings.steps) or (plant.size * len(plant.events) <= 40 and not plant.paths)


def solve_directly(study: Study, plain: Array, warm: Array | None) -> Finding:
    """The optimum of s-SCO from the first start that leads to one, or `UnsolvedError`."""
    study.report("solving with the certificate")
    if not study.settings.epsilon and isinstance(finding := study.check(plain, Horizon(0.0)), Finding):
        return finding
    starts = [plain] if warm is None else [warm, plain]
    problem, failed = "no start was found", None
    for start in _starts(study, starts):
        try:
            outcome = _refined(study, start)
        except FlowError as error:
            outcome = str(error)
        if isinstance(outcome, Finding):
            return outcome
        if isinstance(outcome, str):
            problem = outcome
        else:
            failed = outcome
    if failed:
        advice = ". The certificate may be too cautious: try another method, or a longer horizon"
        explain_conflict(study.plant, failed[0].program, failed[1], np.append(study.params, RESERVE), advice)
        raise UnsolvedError("failed", "IPOPT did not solve the problem with the certificate: give better guesses")
    coarse = study.settings.order or study.settings.steps
    raise UnsolvedError(
        "uncertified", problem + ("; raise the order or the steps, or leave them out" if coarse else "")
    )


def _refined(study: Study, point: Array) -> Finding | str | tuple[SingleLevel, Box]:
    """A checked optimum; or why the optimum fails the checks; or the NLP that was not solved."""
    problem, box = single_level(study, point, 0.0)
    reserve, outcome = RESERVE, "the Taylor map did not settle"
    for _ in range(8):
        answer = problem.program.solve(box, np.append(study.params, reserve))
        if not (answer.feasible and answer.optimal):
            return (problem, box) if reserve == RESERVE else outcome
        point, solved = answer.variables[: len(study.box.start)], problem
        problem, box = single_level(study, point, 0.0, solved.resolutions)
        if problem.resolutions != solved.resolutions:
            continue
        checked = study.check(point, Horizon(0.0))
        if isinstance(checked, Finding):
            ratios = {name: verdict.value / verdict.level for name, verdict in checked.verdicts.items()}
            return replace(checked, binding=frozenset(name for name in ratios if ratios[name] > 1 - 3 * reserve - 1e-3))
        outcome = checked
        trials = [study.attempt(event, point, Horizon(0.0)) for event in study.plant.events]
        excess = max((trial.value / trial.target.level for trial in trials if trial.target.level > 0), default=np.inf)
        excess = excess or np.inf  # only a disturbance that moves nothing has a set here
        reserve = max(10 * reserve, 1 - (1 - reserve) / excess / (1 + 0.2 * max(0, excess - 1)))
        if not reserve < 1:
            break
    return outcome
