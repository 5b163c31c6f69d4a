"""A solve's outcome as a `Solution`: its status, its message and its figures."""

from dataclasses import replace

from dae2sco.runtime.algebra import Array
from dae2sco.runtime.plant import UNDISTURBED, UNKNOWNS
from dae2sco.runtime.results import Solution, by_name
from dae2sco.runtime.steady import listed
from dae2sco.runtime.study import Finding, Study


def _at(study: Study, point: Array, plain: Array, status: str, message: str) -> Solution:
    cost, least = (study.steady.cost(where, study.params) for where in (point, plain))
    values = by_name(study.plant, UNKNOWNS, point.tolist())
    solution = Solution(status, message, study.settings.method, None, study.objective(cost), values)
    return replace(solution, plain_objective=study.objective(least), stability_cost=cost - least)


def unchecked(study: Study, plain: Array) -> Solution:
    solution = _at(study, plain, plain, "unchecked", "the optimum without the disturbances, which were not checked")
    return replace(solution, stability_cost=None)


def described(study: Study, plain: Array, finding: Finding) -> Solution:
    settings, claim = study.settings, None
    if settings.method in ("simulate", "discretize"):
        status, message = "simulated", "it rides through every disturbance up to the horizon; nothing is proved"
    elif settings.facets == "hull":
        status, message = "relaxed", "a bound on the certified optimum, from the facets' convex hull; it is no proof"
    elif all(verdict.claim == "converges" for verdict in finding.verdicts.values()):
        status, claim, message = "certified", "converges", "proved to return to its equilibrium after every disturbance"
    else:
        status, claim, message = "certified", "bounded", "proved to stay near its equilibrium after every disturbance"
    drift = max((verdict.drift for verdict in finding.verdicts.values()), key=abs, default=0.0)
    if claim and abs(drift) > 1e-7:
        message += (
            f", in the differences of the states only: together they then drift for ever, at up to {drift:.3g} a second"
        )
    disturbances = {
        name: {
            "value": verdict.value,
            "level": verdict.level,
            "horizon": verdict.elapsed if settings.horizon == "auto" else settings.horizon,
            "binding": name in finding.binding,
        }
        for name, verdict in finding.verdicts.items()
        if name != UNDISTURBED
    }
    binding = [name for name in disturbances if name in finding.binding]
    solution = _at(study, finding.point, plain, status, "")
    limit = f"limited by {listed(binding, 5)}" if binding else ""
    if not (binding or finding.note or settings.epsilon) and (solution.stability_cost or 0) > 1e-5 * study.cost_size(
        plain
    ):
        limit = "limited by where the operating point itself can be shown to be stable"
    message = "; ".join(filter(None, [message, limit, finding.note, settings.reason]))
    return replace(solution, message=message, claim=claim, disturbances=disturbances)
