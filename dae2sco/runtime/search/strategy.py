"""Chooses how a problem is solved."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dae2sco.runtime.check.cover import TOO_FINE
from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.search.direct import solve_directly, suits_single_level
from dae2sco.runtime.search.horizon import solve_by_cuts
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.scales import observed_scale
from dae2sco.runtime.search.triage import triaged
from dae2sco.runtime.search.warm_start import WarmStart
from dae2sco.runtime.work.monitor import TIMED_OUT, TimeUpError

_CROSSINGS = 3
# Methods with a solver of their own register it here. It is included only in the modules that use them.
STRATEGIES: dict[str, Callable[[Instance, Array, Array | None], Finding]] = {}


def best_point(
    instance: Instance, start: Array | None, warm_start: WarmStart | None = None
) -> tuple[Instance, Array, Finding | None]:
    """Returns the instance as it was solved, the plain optimum, and the finding (None for the method `none`).

    May raise `UnsolvedError` and `TimeUpError`.
    """
    instance.report("solving without the disturbances")
    plain = instance.functions.plain(instance.params, warm_start.plain if warm_start else start)
    if instance.settings.method == "none":
        return instance, plain, None
    if warm_start:
        instance = instance.rescaled(warm_start.scale)
    elif (scale := observed_scale(instance, plain)) is not None:
        instance = instance.rescaled(scale)
        plain = instance.steady.optimum(instance.params, plain).variables
    plain = instance.polished(plain)
    instance.require_unmoved(plain)
    try:
        solved, finding = _from_optimum(instance, plain, start, warm_start)
    except UnsolvedError as error:
        raise triaged(error, instance, plain) from None
    for _ in range(_CROSSINGS):  # if stability has cost nothing, a saturated limiter may hide a better optimum
        cost = instance.cost(finding.evidence.point)
        if finding.note or finding.unproved or cost > instance.cost(plain) + 1e-4 * instance.cost_size(plain):
            break
        if instance.monitor.limited:
            instance.monitor.keep(solved, plain, finding.stopped(TIMED_OUT))
        try:
            if (other := instance.steady.across_corner(finding.evidence.point, instance.params)) is None:
                break
            plain, found = other, _from_optimum(instance, other, finding.evidence.point.copy())
        except (UnsolvedError, TimeUpError, BreakdownError):
            return solved, plain, replace(finding, note="the search found no better point past a limiter's corner")
        finding = instance.better(finding, found[1])
        solved = found[0] if finding.evidence is found[1].evidence else solved
    return solved, plain, finding


def _from_optimum(
    instance: Instance, plain: Array, start: Array | None, warm_start: WarmStart | None = None
) -> tuple[Instance, Finding]:
    if instance.basins.fallback:
        return _better_of_two(instance, plain, start, warm_start)
    if own := STRATEGIES.get(instance.settings.method):
        return instance, own(instance, plain, start)
    return instance, _solve_certified(instance, plain, start, warm_start)


def _solve_certified(instance: Instance, plain: Array, start: Array | None, warm_start: WarmStart | None) -> Finding:
    """Solves the single-level problem if that suits the model, and otherwise, or if it fails, uses cuts."""
    if (
        instance.settings.horizon != 0
        or instance.monitor.limited
        or instance.ranged
        or not suits_single_level(instance)
    ):
        return solve_by_cuts(instance, plain, start, warm_start)
    try:
        return solve_directly(instance, plain, start)
    except UnsolvedError as error:
        if instance.settings.order or instance.settings.steps:
            raise
        try:
            return solve_by_cuts(instance, plain, start)
        except UnsolvedError:
            raise error from None


def _is_unproved(finding: Finding) -> bool:
    causes = (verdict.unenclosed for verdict in finding.evidence.verdicts.values())
    return bool(finding.unproved) or any(cause.startswith(TOO_FINE) for cause in causes)


def _may_be_bettered(instance: Instance, first: Finding) -> bool:
    """Whether the certificate may be what limits the cost, so that another one could do better."""
    timed_out = first.binding and instance.settings.horizon != "auto" and instance.settings.method != "energy"
    return bool(first.enveloped or timed_out or _is_unproved(first))


def _better_of_two(
    instance: Instance, plain: Array, start: Array | None, warm_start: WarmStart | None
) -> tuple[Instance, Finding]:
    """For `auto`: tries the second certificate if the first fails, or may be what limits the cost."""
    first, failure = None, None
    try:
        first = _solve_certified(instance, plain, start, warm_start)
        if not _may_be_bettered(instance, first):
            return instance, first
        if instance.monitor.limited:
            instance.monitor.keep(instance, plain, first.stopped(TIMED_OUT))
    except UnsolvedError as error:
        failure = error
    cause = "certifies no point" if failure else "is the more cautious here"
    ceiling = instance.cost(first.evidence.point) if first and not _is_unproved(first) else np.inf
    other = instance.with_fallback(f"{instance.settings.method} {cause}", ceiling)
    try:
        second = _solve_certified(other, plain, first.evidence.point.copy() if first else start, warm_start)
    except (UnsolvedError, TimeUpError, BreakdownError) as error:
        if first:
            return instance, first
        raise failure or error from None
    best = instance.better(first, second) if first else second
    return other if best.evidence is second.evidence else instance, best
