"""Chooses how long after clearing a trajectory may take to reach the certified set."""

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.oversight import TimeUpError
from dae2sco.runtime.search import Search
from dae2sco.runtime.study import Finding, Study
from dae2sco.runtime.trial import Horizon

_GROWTH = 4.0
_STAGES = 6
_LONG_TRIAL = 100  # legs; past that a longer horizon costs more than it is likely to gain
_CALM_SIZE = 40


def calm_points(study: Study) -> list[Array]:
    """The feasible point nearest to the guesses, if there is one and it is cheap to find."""
    calm = study.steady.nearest_to_guess(study.params) if study.plant.size <= _CALM_SIZE else None
    return [] if calm is None else [calm]


def first_horizon(study: Study, plain: Array) -> float:
    """Taken at the guess if that is stable, since an optimum tends to lie where the decay is slowest."""
    event = min(study.plant.events, key=lambda event: event.permanent)
    targets = [study.target(event, point) for point in (*calm_points(study), plain)]
    length, damped = study.machinery.damping.settling(targets)
    return length if damped or not study.basins[event].region.invariant else 0.0


def solve_by_cuts(study: Study, plain: Array, start: Array | None) -> Finding:
    """The best point under the model's horizon. An automatic one is lengthened until the cost stops falling."""
    search = Search(study, plain)
    try:
        return _searched(search, start)
    except TimeUpError:
        return search.salvaged()


def _searched(search: Search, start: Array | None) -> Finding:
    study, plain = search.study, search.plain
    first = [*(calm_points(study) if study.oversight.limited else ()), plain]  # under a time limit, a safe point first
    if start is not None and (near := study.steady.nearest(start, study.params)) is not None:
        first.append(near)
    if study.settings.horizon != "auto":
        search.run(Horizon(study.settings.horizon), first)
        return search.finding()
    length = first_horizon(study, plain)
    for stage in range(_STAGES if study.basins[study.plant.events[0]].region.invariant else 1):
        horizon, before = Horizon(length, patient=True), search.best
        search.run(horizon, first)
        best = search.best
        if best and before and before.cost - best.cost <= search.tolerance(best.cost, horizon):
            break
        if not length or search.longest > _LONG_TRIAL or not search.time_bound or (not best and stage > 1):
            break
        length *= _GROWTH
        study.report(f"lengthening the horizon to {length:.3g} s")
        first = [] if best else [plain]
    return search.finding()
