"""A solve's outcome as a `Solution`: its status, its message and its figures."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dae2sco.kernel.tube import UNSLOPED
from dae2sco.runtime.check.final import Certified, Evidence, Integrated
from dae2sco.runtime.check.verdict import INTEGRATED
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED, UNKNOWNS, Plant
from dae2sco.runtime.nlp.steady import listed
from dae2sco.runtime.results import Prover, Solution, by_name, unanswered
from dae2sco.runtime.search.instance import Finding, Instance
from dae2sco.runtime.search.worst_case import WorstCase

_MESSAGES = {
    "simulated": "it rides through every disturbance up to the horizon; nothing is proved",
    "relaxed": "a bound on the certified optimum, from the facets' convex hull; it is no proof",
}
_CLAIMS = {"converges": "return to its equilibrium", "bounded": "stay near its equilibrium"}
DRIFTING, ELSEWHERE = "together they then drift for ever", "some states end elsewhere than they began"
_NOTICED = 1e-5  # a cost of stability, in scaled units, that is more than the optimiser's error


def _at(instance: Instance, point: Array, plain: Array, status: str, message: str) -> Solution:
    cost, least = (instance.cost(where) for where in (point, plain))
    values = by_name(instance.plant, UNKNOWNS, point.tolist())
    solution = Solution(status, message, instance.settings.method, None, instance.objective(cost), values)
    return replace(solution, plain_objective=instance.objective(least), stability_cost=cost - least)


def ranges_text(plant: Plant) -> str:
    axes = sorted({axis for event in plant.events for axis in event.axes})
    ends = zip(axes, *plant.ends(axes), strict=True)
    return listed([f"{plant.param_label(axis)} in [{low:.7g}, {high:.7g}]" for axis, low, high in ends], 6)


def _sampled(instance: Instance, finding: Finding) -> str:
    """Why a model with uncertain values is not certified, by the disturbance that is least proved."""
    name = min(instance.ranged, key=lambda name: finding.evidence.verdicts[name].share)
    verdict, subject = finding.evidence.verdicts[name], "the point itself" if name == UNDISTURBED else name
    count = f"{len(finding.scans[name].tried)} " if name in finding.scans else ""
    percent = np.floor(1e4 * verdict.share) / 100
    return (
        f"it rides through at the {count}values that were tried of {ranges_text(instance.plant)}, which is no proof; "
        f"for {subject} the proof ends at {percent:g}% of the range, as {verdict.unenclosed}"
    )


def _why_simulated(evidence: Integrated) -> str:
    name, why = next((name, item.unenclosed) for name, item in evidence.verdicts.items() if item.path == INTEGRATED)
    why = f"under {name} {why}" if why.startswith(UNSLOPED) else why
    return (
        "it recovers from every disturbance in simulation; "
        f"its path is integrated numerically, which is no proof, since {why}"
    )


def _lasting(plant: Plant, evidence: Evidence) -> str:
    """Clauses on the states that do not return to where they began."""
    text, unit = "", plant.model.time_unit
    if drift := max((verdict.drift for verdict in evidence.verdicts.values()), key=abs, default=0.0):
        relative = np.delete(plant.shifts, plant.unrestored, axis=1)
        names = listed([name for name, place in plant.model.slices("state").items() if relative[place].any()], 3)
        speed = f"{abs(drift):.3g} {'a second' if unit == 's' else f'per {unit}'}"
        text += (
            f"; that is in the differences of {names} only: {DRIFTING}, as angles do at a new"
            f" frequency, {'rising' if drift > 0 else 'falling'} by up to {speed}"
        )
    if moved := {name: verdict.moved for name, verdict in evidence.verdicts.items() if verdict.moved}:
        state = next(iter(next(iter(moved.values()))))
        name = max(moved, key=lambda name: abs(moved[name].get(state, 0.0)))
        changes = [f"{label} by {change:+.4g}" for label, change in moved[name].items()]
        text += f"; after {name}, {ELSEWHERE}: {listed(changes, 3)}"
    return text


def _over_range(instance: Instance, name: str, finding: Finding) -> dict[str, Any]:
    verdict, scan = finding.evidence.verdicts[name], finding.scans.get(name, WorstCase((), False))
    labels = [instance.plant.param_label(axis) for axis in instance.events[name].axes]
    entry = {"worst": dict(zip(labels, scan.values, strict=False)), "proved": verdict.share, "pieces": verdict.pieces}
    tried = {label: [values[axis] for values in sorted(scan.tried)] for axis, label in enumerate(labels)}
    return entry | ({"tried": tried} if verdict.share < 1 else {})


Writers = Callable[[str, Array, Certified], Callable[[Path], None]]  # from the method, the scale and the evidence


def described(instance: Instance, plain: Array, finding: Finding | None, writers: Writers | None = None) -> Solution:
    if finding is None:
        message = "the optimum without the disturbances, which were not checked"
        return replace(_at(instance, plain, plain, "unchecked", message), stability_cost=None, optimal=True)
    settings, evidence, claim = instance.settings, finding.evidence, None
    if isinstance(evidence, Certified):
        claim = "converges" if all(item.claim == "converges" for item in evidence.verdicts.values()) else "bounded"
        message = f"proved to {_CLAIMS[claim]} after every disturbance"
        message += f", for every value of {ranges_text(instance.plant)}" * bool(instance.ranged)
    elif isinstance(evidence, Integrated):
        message = _why_simulated(evidence)
    else:
        message = _sampled(instance, finding) if instance.ranged else _MESSAGES[evidence.status]
    message += _lasting(instance.plant, evidence)
    disturbances = {
        name: {
            "value": verdict.value,
            "level": verdict.level,
            "horizon": verdict.elapsed if settings.horizon == "auto" else settings.horizon,
            "binding": name in finding.binding,
        }
        | ({"moved": verdict.moved} if verdict.moved else {})
        | (_over_range(instance, name, finding) if name in instance.ranged else {})
        for name, verdict in evidence.verdicts.items()
        if name != UNDISTURBED
    }
    binding = [name for name in disturbances if name in finding.binding]
    solution = _at(instance, evidence.point, plain, evidence.status, "")
    limit = f"limited by {listed(binding, 5)}" if binding else ""
    dearer = (solution.stability_cost or 0) > _NOTICED * instance.cost_size(plain)
    if dearer and not (binding or finding.note or settings.epsilon):
        limit = "limited by where the operating point itself can be shown to be stable"
    message = "; ".join(filter(None, [message, limit, finding.advice, finding.note, settings.reason]))
    solution = replace(solution, message=message, optimal=not finding.note)
    if other := finding.simulated:
        beside = _at(instance, other.evidence.point, plain, "simulated", "")
        entry = {"objective": beside.objective, "values": beside.values, "cause": other.unproved}
        solution = replace(solution, simulated=entry)
    if writers and isinstance(evidence, Certified):
        solution = replace(solution, prover=Prover(writers(instance.basins.method, instance.scale, evidence)))
    return replace(solution, claim=claim, path=evidence.path, disturbances=disturbances)


class Standing:
    """Gives `keep` the result as it would be if the time were up. A solve may make several searches in turn."""

    def __init__(self, method: str, keep: Callable[[Solution], Any], writers: Writers) -> None:
        self._method, self._keep, self._writers = method, keep, writers
        self._checked: tuple[Instance, Finding] | None = None

    def update(self, instance: Instance, plain: Array, finding: Finding | None) -> None:
        """With what the search at hand has."""
        if self._checked:
            owner, earlier = self._checked
            best = instance.better(finding, earlier) if finding else earlier
            instance, finding = owner if best.evidence is earlier.evidence else instance, best
        if finding and not finding.unproved:
            self._checked = instance, replace(finding, simulated=None)
        self._keep(described(instance, plain, finding, self._writers) if finding else unanswered(self._method))
