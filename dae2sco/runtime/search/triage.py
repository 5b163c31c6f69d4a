"""If no point rides through every disturbance, finds those to blame and solves the problem without them."""

import contextlib

from dae2sco.runtime.model.breakdown import BreakdownError
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.nlp.steady import UnsolvedError, listed
from dae2sco.runtime.search.horizon import first_horizon
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.ranged_search import new_search
from dae2sco.runtime.simulation.trial import Horizon
from dae2sco.runtime.work.monitor import TimeUpError

_TRIAGE_ROUNDS = 3


def triaged(error: UnsolvedError, instance: Instance, plain: Array) -> UnsolvedError:
    """Adds each disturbance's outcome to the error. The outcomes come from simulation, and prove nothing."""
    names = [event.name for event in instance.plant.events if event.name != UNDISTURBED]
    hopeless, best = dict(error.hopeless), None
    if len(names) < 2 or not hopeless or UNDISTURBED in hopeless or instance.monitor.limited:
        return error
    length = instance.settings.horizon
    horizon = Horizon(first_horizon(instance, plain)[0], patient=True) if length == "auto" else Horizon(length)
    with contextlib.suppress(TimeUpError, BreakdownError):
        for _ in range(_TRIAGE_ROUNDS):
            if hopeless.keys() >= set(names):
                break
            instance.report(f"going on without {listed(list(hopeless), 3)}")
            (search := new_search(instance, plain, hopeless)).run(horizon, [plain])
            if (best := search.best) or not search.hopeless:
                break
            hopeless |= search.hopeless
    if best:
        cost = instance.objective(best.cost)
        error.message += f"; without {listed(list(hopeless), 4)}, the others pass in simulation at {cost:.7g}"
    for name in names:
        binding = bool(best and name in best.binding)
        outcome = "fails" if name in hopeless else "binds" if binding else "passes" if best else "undecided"
        error.outcomes[name] = {"outcome": outcome, "cause": hopeless.get(name, "")}
    return error
