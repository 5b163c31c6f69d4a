"""The method `discretize`: conventional direct transcription, for comparison. It shows nothing past its horizon."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from dae2sco.runtime.check.final import Evidence
from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED, Event, Stage
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.search.collocation import Collocation, Scheme, Stretch
from dae2sco.runtime.search.horizon import first_horizon, guess_points, solve_by_cuts
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.strategy import STRATEGIES
from dae2sco.runtime.simulation.contingency import FULL, Severity
from dae2sco.runtime.simulation.trial import Horizon, Trial

_MOST_VARIABLES = 5_000_000


def _first_trajectory(instance: Instance, event: Event, point: Array, horizon: Horizon) -> Trial | None:
    """A trajectory to start the NLP from: the disturbance is shortened until the system rides through it."""
    for stretch in (1.0, 0.8, 0.6, 0.4, 0.2, 0.05):
        trial = instance.attempt(event, point, horizon, Severity(stretch))
        if not trial.problem:
            return trial
    return None


def _parts(
    instance: Instance, scheme: Scheme, event: Event, point: Array, trial: Trial | None, horizon: float
) -> list[Stretch | Stage]:
    """The stages of a disturbance with their grids. `steps` divides the horizon, and sets every stage's step length."""
    plant, given = instance.plant, instance.settings.steps
    arcs = {arc.stage: arc for arc in trial.arcs} if trial else {}
    timetable = instance.functions.contingencies[event].times(point, FULL, instance.params)
    parts: list[Stretch | Stage] = []
    for index, stage in enumerate(event.stages_until(horizon)):
        if stage.jump is not None:
            parts.append(stage)
            continue
        last = index == len(event.stages)
        length, arc = horizon if last else timetable[index][1], arcs.get(None if last else index)
        segments = [segment for segment in arc.segments if segment.span] if arc else []
        if given:
            steps = math.ceil(given * length / horizon - 1e-9) if horizon else given
        else:  # one segment of the simulation covers about six swings
            lasting = (segment.onward for segment in segments if segment.span > 1e-3 * length)  # skips those at corners
            segments_needed = length / min(lasting, default=length or 1.0)
            steps = math.ceil(max(segments_needed, 0.15) * (256 if scheme.order <= 2 else 160 / scheme.order))
        steps = max(steps, 1) if length or not last else 0
        if steps * len(scheme.weights) * plant.size * len(instance.events) > _MOST_VARIABLES:
            raise UnsolvedError("failed", f"{steps} steps make too large an NLP: give fewer steps, or use simulate")
        guess = np.tile(point[plant.decisions :], (len(scheme.grid(steps)), 1))
        if arc and segments:
            shares = (np.concatenate([segment.times for segment in segments]) - arc.start) / arc.length
            samples = np.vstack([segment.states for segment in segments])
            guess = np.column_stack([np.interp(scheme.grid(steps), shares, column) for column in samples.T])
        parts.append(Stretch(stage, steps, guess))
    return parts


def _start(
    instance: Instance, events: Sequence[Event], points: Sequence[Array], horizon: Horizon
) -> tuple[Array, list[Trial | None]]:
    for point in points:
        trials = [_first_trajectory(instance, event, point, horizon) for event in events]
        if all(trials):
            break
    return point, trials


def solve_discretized(instance: Instance, plain: Array, warm: Array | None) -> Finding:
    """The optimum on the grid, checked against an error-controlled simulation.

    If the user gave `steps`, a margin that is slightly violated is only reported. Otherwise, or if the trajectory loses
    stability, the point is moved back toward one that rides through.
    """
    settings, scheme = instance.settings, Scheme(instance.settings.order or 2)
    events = [event for event in instance.plant.events if event.name != UNDISTURBED]
    length = first_horizon(instance, plain)[0] if settings.horizon == "auto" else settings.horizon
    horizon, points = Horizon(length), [*([] if warm is None else [warm]), plain, *guess_points(instance)]

    def trials_at(where: Array) -> list[Trial]:
        return [instance.attempt(event, where, horizon) for event in events]

    def passes(where: Array) -> bool:
        return not any(trial.problem for trial in trials_at(where))

    def at_fault() -> frozenset[str]:
        return frozenset(trial.contingency.event.name for trial in trials_at(plain) if trial.problem)

    instance.report("discretizing")
    # Without `always` the optimum is on the stability boundary. The NLP is nearly singular there, and must start near.
    edge = None
    if not (instance.plant.paths or passes(plain)):
        simulated = solve_by_cuts(instance, plain, warm).evidence
        edge, length = simulated.point, max(length, *(verdict.elapsed for verdict in simulated.verdicts.values()))
        horizon = Horizon(length)
    point, sketches = _start(instance, events, points if edge is None else [edge], horizon)
    contingencies = [
        (event, _parts(instance, scheme, event, point, trial, length))
        for event, trial in zip(events, sketches, strict=True)
    ]
    program, spare = Collocation(instance, scheme, point, contingencies, 300 if edge is None else 30), 0.0
    for _ in range(3):
        instance.report(f"solving for {len(program.start):,} variables")
        point, reason, solved = program.solve(spare)
        near = point if solved else instance.steady.nearest(point, instance.params)
        if edge is None and (near is None or reason == "Infeasible_Problem_Detected"):
            status = "infeasible" if reason == "Infeasible_Problem_Detected" else "failed"
            raise UnsolvedError(status, f"IPOPT did not solve the discretized problem ({reason})")
        point = plain if near is None else near
        trials = trials_at(point)
        failed = [trial for trial in trials if trial.problem]
        missed = max((-trial.lows.min(initial=0) for trial in failed), default=0.0)
        if solved and not failed:
            finding = _finding(point, trials, length, "")
            return finding if finding.binding else replace(finding, binding=at_fault())
        if not (solved and missed and all((trial.lows / trial.target.margins).min() > -0.02 for trial in failed)):
            break
        if settings.steps:
            return _finding(point, trials, length, f"off the grid's samples, a margin is missed by {missed:.2g}")
        spare += 1.2 * missed
    moved = _moved_back(instance, point, points, passes) if failed else _moved_back(instance, plain, [point], passes)
    if moved is None:
        problem = f"{failed[0].contingency.event.name}: {failed[0].problem}"
        raise UnsolvedError("failed", f"the grid's answer fails a simulation ({problem}): raise the order or the steps")
    best = min([moved] if edge is None else [moved, edge], key=lambda where: instance.cost(where))
    cause = "the grid's answer fails a simulation" if solved else "IPOPT stopped short of the optimum"
    finding = _finding(best, trials_at(best), length, f"{cause}, so this point was found by simulation")
    return replace(finding, binding=at_fault())


def _moved_back(
    instance: Instance, point: Array, known: Sequence[Array], passes: Callable[[Array], bool]
) -> Array | None:
    """Bisects the line from `point` to a safe point, and returns the nearest point on it that passes."""
    others = (instance.steady.nearest(start, instance.params) for start in instance.steady.starts(instance.params))
    safe = next((other for other in chain(known, others) if other is not None and passes(other)), None)
    if safe is None:
        return None
    low, high, best = 0.0, 1.0, safe
    for _ in range(14):
        middle = (low + high) / 2
        moved = instance.steady.nearest(point + middle * (safe - point), instance.params)
        low, high, best = (low, middle, moved) if moved is not None and passes(moved) else (middle, high, best)
    return best


def _finding(point: Array, trials: Sequence[Trial], length: float, note: str) -> Finding:
    verdicts = {trial.contingency.event.name: Verdict("", trial.value, trial.target.level, length) for trial in trials}
    tight = (
        trial
        for trial in trials
        if trial.value > 0.3 * trial.target.level or (trial.lows < 0.02 * trial.target.margins).any()
    )
    return Finding(Evidence(point, verdicts), frozenset(trial.contingency.event.name for trial in tight), note)


STRATEGIES["discretize"] = solve_discretized
