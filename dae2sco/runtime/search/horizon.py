"""Chooses how long after clearing a trajectory may take to reach the certified set."""

import contextlib
from dataclasses import replace

from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.ranged_search import new_search
from dae2sco.runtime.search.trust_region import Search
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import TimeUpError

_GROWTH = 4.0
_STAGES = 6
_FEWEST_TRIES = 3  # a search that needed no more points than this gains nothing from a warm start
_LONG_TRIALS = 100, 200  # the most segments of a trial, in a large and in a small model, for the horizon to grow
_SMALL_MODEL = 40


def guess_points(instance: Instance) -> list[Array]:
    """The feasible point nearest to the guesses, if there is one and finding it is cheap next to the search."""
    cheap = instance.plant.size <= _SMALL_MODEL or instance.basins[instance.plant.events[0]].region.needs_damping
    near_guess = instance.nearest_to_guess if cheap else None
    return [] if near_guess is None else [near_guess]


def _first_event(instance: Instance) -> Event:
    return min(instance.plant.events, key=lambda event: event.permanent)


def _first_targets(instance: Instance, plain: Array) -> list[Target]:
    """The equilibria whose settling times give the first horizon."""
    return [instance.target(_first_event(instance), point) for point in (*guess_points(instance), plain)]


def first_horizon(instance: Instance, plain: Array) -> tuple[float, bool]:
    """The first horizon, and whether a longer one could let more points pass.

    It is computed at the guess if that is stable, since an optimum tends to lie where the decay is slowest.
    """
    targets = _first_targets(instance, plain)
    length, damped = instance.functions.damping.settling(targets)
    region = instance.basins[_first_event(instance)].region
    return length if damped or not region.invariant else 0.0, damped and (region.invariant or region.needs_rest)


def _retaken_horizon(instance: Instance, plain: Array, safe: Array) -> float:
    """The first horizon recomputed at a safe point, if it came from unstable equilibria only; otherwise 0."""
    if instance.plant.size > _SMALL_MODEL:
        return 0.0
    spectra = map(instance.functions.damping.poles, _first_targets(instance, plain))
    return first_horizon(instance, safe)[0] if all((poles.real > 0).any() for poles in spectra) else 0.0


def solve_by_cuts(instance: Instance, plain: Array, start: Array | None, earlier: WarmStart | None = None) -> Finding:
    """The best point under the model's horizon. An automatic one is lengthened until the cost stops falling.

    The warm start of the `earlier` search that found `start` is tried first.
    """
    search = new_search(instance, plain)
    try:
        if earlier is None or start is None or earlier.method != instance.basins.method or instance.monitor.limited:
            return _searched(search, start)
        if earlier.cuts and earlier.tries > _FEWEST_TRIES:
            search.resume(earlier, start)
            with contextlib.suppress(UnsolvedError):
                if search.best and not (search.time_bound and earlier.horizon.patient) and search.misjudged() is None:
                    return replace(search.finding(), warm_start=replace(search.warm_start, tries=earlier.tries))
            search = new_search(instance, plain)
        return _searched(search, start if earlier.tries > _FEWEST_TRIES else None)
    except (TimeUpError, BreakdownError) as error:
        stop = instance.monitor.stop if isinstance(error, TimeUpError) else f"when a solver failed ({error})"
        if finding := search.salvaged(stop):
            return finding
        raise


def _run(search: Search, horizon: Horizon, first: list[Array]) -> None:
    """Runs the search, then tries the model's own guess, so that the answer is never worse than a safe guess."""
    search.run(horizon, first)
    for point in guess_points(search.instance) if search.best else ():
        search.offer(point)
    search.restart()


def _searched(search: Search, start: Array | None) -> Finding:
    note = _through_horizons(search, start)
    while (point := search.misjudged()) is not None:
        note = _through_horizons(search, point)
    finding = search.finding()
    return replace(finding, note=finding.note or note, warm_start=search.warm_start)


def _through_horizons(search: Search, start: Array | None) -> str:
    """Runs the search at ever longer horizons. Returns the reason if it stops early, or else an empty string."""
    instance, plain = search.instance, search.plain
    # Under a time limit, a safe point is wanted early.
    first = [*(guess_points(instance) if instance.monitor.limited else ()), plain]
    if start is not None and (near := instance.steady.nearest(start, instance.params)) is not None:
        first.append(near)
    if instance.settings.horizon != "auto":
        _run(search, Horizon(instance.settings.horizon), first)
        return ""
    length, may_grow = first_horizon(instance, plain)
    longest = _LONG_TRIALS[instance.plant.size <= _SMALL_MODEL]
    for stage in range(_STAGES if may_grow else 1):
        horizon, before = Horizon(length, patient=True), search.best
        _run(search, horizon, first)
        best = search.best
        if best and before and before.cost - best.cost <= search.tolerance(best.cost):
            break
        if not search.time_bound or (not best and stage > 1):
            break
        retaken = _retaken_horizon(instance, plain, best.point) if best and not before else 0.0
        if search.longest > longest and retaken <= length:
            return f"a horizon longer than {length:.3g} {instance.plant.model.time_unit} might allow a better point"
        length = max(_GROWTH * length, retaken)
        instance.report(f"lengthening the horizon to {length:.3g} {instance.plant.model.time_unit}")
        first = [] if best else [plain]
    return ""
