"""Solves the paper's single-level problem (s-SCO), refining the Taylor map until the answer passes the checks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dae2sco.runtime.check.final import Evidence
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.nlp.program import Box
from dae2sco.runtime.nlp.single_level import Resolution, Rollout, SingleLevel
from dae2sco.runtime.nlp.steady import UnsolvedError, explain_conflict
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.simulation.flow import FlowError
from dae2sco.runtime.simulation.trial import Horizon

RESERVE = 1e-4  # the fraction of each level that is reserved for the errors of the Taylor map and the integrator


def single_level(
    instance: Instance, point: Array, horizon: float, least: Sequence[Sequence[Resolution]] = ()
) -> tuple[SingleLevel, Box]:
    """Builds the NLP with a Taylor map that is accurate at `point`, and starts it there. May raise `FlowError`."""
    functions = instance.functions
    cases: list[tuple[Event, Target, Rollout]] = []
    for index, event in enumerate(instance.plant.events):
        target = instance.target(event, point)
        rollout = functions.taylor.rollout(
            functions.contingencies[event], target, horizon, least[index] if least else ()
        )
        cases.append((event, target, rollout))
    problem = instance.remembered(
        (horizon, *((rollout.resolutions, target.fitted.tobytes()) for _, target, rollout in cases)),
        lambda: SingleLevel(functions.taylor, instance.steady.rows, cases, horizon, instance.settings.epsilon),
    )
    return problem, problem.box(replace(instance.box, start=point), cases)


def _starts(instance: Instance, first: Sequence[Array]) -> Iterator[Array]:
    yield from first
    near_guess = instance.steady.nearest_to_guess(instance.params)
    if near_guess is not None:
        yield near_guess


def suits_single_level(instance: Instance) -> bool:
    """Whether s-SCO is small and expresses every constraint of the model. If not, cuts solve the same problem."""
    plant, settings = instance.plant, instance.settings
    if any(
        instance.basins[event].fitted.numel() or not instance.basins[event].region.invariant for event in plant.events
    ):
        return False
    return bool(settings.order or settings.steps) or (plant.size * len(plant.events) <= 40 and not plant.paths)


def solve_directly(instance: Instance, plain: Array, warm: Array | None) -> Finding:
    """The optimum of s-SCO from the first start that leads to one, or `UnsolvedError`."""
    instance.report("solving with the certificate")
    if not instance.settings.epsilon and isinstance(checked := instance.evidence(plain, Horizon(0.0)), Evidence):
        return Finding(checked)
    starts = [plain] if warm is None else [warm, plain]
    problem, failed = "no start was found", None
    for start in _starts(instance, starts):
        try:
            outcome = _refined(instance, start)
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
        explain_conflict(instance.plant, failed[0].program, failed[1], np.append(instance.params, RESERVE), advice)
        raise UnsolvedError("failed", "IPOPT did not solve the problem with the certificate: give better guesses")
    coarse = instance.settings.order or instance.settings.steps
    raise UnsolvedError(
        "uncertified", problem + ("; raise the order or the steps, or leave them out" if coarse else "")
    )


def _refined(instance: Instance, point: Array) -> Finding | str | tuple[SingleLevel, Box]:
    """Returns a checked optimum, or the reason why the optimum fails the checks, or the NLP that was not solved."""
    problem, box = single_level(instance, point, 0.0)
    reserve, outcome = RESERVE, "refining the Taylor map did not converge"
    for _ in range(8):
        answer = problem.program.solve(box, np.append(instance.params, reserve))
        if not (answer.feasible and answer.optimal):
            return (problem, box) if reserve == RESERVE else outcome
        point, solved = answer.variables[: len(instance.box.start)], problem
        problem, box = single_level(instance, point, 0.0, solved.resolutions)
        if problem.resolutions != solved.resolutions:
            continue
        checked = instance.evidence(point, Horizon(0.0))
        if isinstance(checked, Evidence):
            ratios = {name: verdict.value / verdict.level for name, verdict in checked.verdicts.items()}
            return Finding(checked, frozenset(name for name in ratios if ratios[name] > 1 - 3 * reserve - 1e-3))
        outcome = str(checked)
        trials = [instance.attempt(event, point, Horizon(0.0)) for event in instance.plant.events]
        excess = max((trial.value / trial.target.level for trial in trials if trial.target.level > 0), default=np.inf)
        excess = excess or np.inf  # V is zero only if the disturbance moves nothing
        reserve = max(10 * reserve, 1 - (1 - reserve) / excess / (1 + 0.2 * max(0, excess - 1)))
        if not reserve < 1:
            break
    return outcome
