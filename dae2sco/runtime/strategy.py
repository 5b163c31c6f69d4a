"""Chooses how a problem is solved."""

from collections.abc import Callable

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.direct import solve_directly, suits_single_level
from dae2sco.runtime.horizon import solve_by_cuts
from dae2sco.runtime.outcome import described, unchecked
from dae2sco.runtime.oversight import TimeUpError
from dae2sco.runtime.results import Solution
from dae2sco.runtime.scales import observed_scale
from dae2sco.runtime.steady import UnsolvedError
from dae2sco.runtime.study import Finding, Study

# The methods that bring their own way of solving, which only their modules hold.
STRATEGIES: dict[str, Callable[[Study, Array, Array | None], Finding]] = {}


def solve_study(study: Study, start: Array | None) -> Solution:
    """May raise `UnsolvedError` and `TimeUpError`."""
    study.report("solving without the disturbances")
    plain = study.machinery.plain(study.params, start)
    if study.settings.method == "none":
        return unchecked(study, plain)
    if (scale := observed_scale(study, plain)) is not None:
        study = study.rescaled(scale)
        plain = study.steady.optimum(study.params, plain).variables
    if study.basins.fallback:
        return _better_of_two(study, plain, start)
    return described(study, plain, STRATEGIES.get(study.settings.method, _solve_certified)(study, plain, start))


def _solve_certified(study: Study, plain: Array, start: Array | None) -> Finding:
    """By s-SCO where that suits; by cuts where it does not, or has failed."""
    if study.settings.horizon != 0 or study.oversight.limited or not suits_single_level(study):
        return solve_by_cuts(study, plain, start)
    try:
        return solve_directly(study, plain, start)
    except UnsolvedError as error:
        if study.settings.order or study.settings.steps:
            raise
        try:
            return solve_by_cuts(study, plain, start)
        except UnsolvedError:
            raise error from None


def _better_of_two(study: Study, plain: Array, start: Array | None) -> Solution:
    """For `auto`: the second certificate is tried where the first fails, or where it may be what binds."""
    first, failure = None, None
    try:
        finding = _solve_certified(study, plain, start)
        first = described(study, plain, finding)
        timed_out = finding.binding and study.settings.horizon != "auto" and study.settings.method != "energy"
        if not (finding.enveloped or timed_out):
            return first
    except UnsolvedError as error:
        failure = error
    cause = "certifies no point" if failure else "is the more cautious here"
    other = study.with_fallback(f"{study.settings.method} {cause}")
    try:
        second = described(other, plain, _solve_certified(other, plain, start))
    except (UnsolvedError, TimeUpError) as error:
        if first:
            return first
        raise failure or error from None
    return second if not first or (second.stability_cost or 0) < (first.stability_cost or 0) else first
