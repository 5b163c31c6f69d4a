"""Chooses how long after clearing a trajectory may take to reach the certified set."""

from collections.abc import Sequence

import numpy as np

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.search import Search
from dae2sco.runtime.study import Finding, Study
from dae2sco.runtime.trial import Horizon

_DECAYS = 12.0  # the first horizon, in time constants of the slowest mode
_GROWTH = 4.0
_STAGES = 6
_LONG_TRIAL = 300  # legs; past that a longer horizon costs more than it is likely to gain
_MOST_POLES = 400  # the largest system whose eigenvalues are worth their time


def natural_time(study: Study, points: Sequence[Array]) -> float:
    """A time in which the system settles near the first of `points` that is stable; 0 if nothing damps it."""
    plant, longest = study.plant, 0.0
    event = min(plant.events, key=lambda event: event.permanent)
    if plant.size > _MOST_POLES and not study.basins[event].region.needs_damping:
        decay = study.machinery.damping.mean_decay(study.target(event, points[0]))
        return _DECAYS / decay if decay > 0 else 0.0
    for point in points:
        poles = study.machinery.damping.poles(study.target(event, point))
        if len(poles) and np.abs(poles).max() > 0:
            if np.abs(poles.real).max() < 1e-9 * np.abs(poles).max():
                return 0.0
            slowest = poles[np.argmax(poles.real)]
            if slowest.real < 0:
                return _DECAYS / max(-slowest.real, 0.01 * abs(slowest))
            longest = longest or 5 * _DECAYS / max(abs(slowest), 1e-3 * np.abs(poles).max())
    return longest or _DECAYS


def solve_by_cuts(study: Study, plain: Array, start: Array | None) -> Finding:
    """The best point under the model's horizon. An automatic one is lengthened until the cost stops falling."""
    search = Search(study, plain)
    first = [plain]
    if start is not None and (near := study.steady.nearest(start, study.params)) is not None:
        first.append(near)
    if study.settings.horizon != "auto":
        search.run(Horizon(study.settings.horizon), first)
        return search.finding()
    points = [plain]
    if study.plant.size <= _MOST_POLES:  # the optimum tends to lie where the decay is slowest
        calm = study.steady.nearest(study.box.start, study.params)
        points = points if calm is None else [calm, plain]
    length = natural_time(study, points)
    for stage in range(_STAGES):
        horizon, before = Horizon(length, patient=True), search.best
        search.run(horizon, first)
        best = search.best
        if best and before and before.cost - best.cost <= search.tolerance(best.cost, horizon):
            break
        if not length or search.longest > _LONG_TRIAL or (not search.time_bound if best else stage > 0):
            break
        length *= _GROWTH
        study.report(f"lengthening the horizon to {length:.3g} s")
        first = [] if best else [plain]
    return search.finding()
