"""The way into the certified set, by two integrations whose difference is taken for their error."""

from dataclasses import replace

import numpy as np

from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.simulation.contingency import FULL
from dae2sco.runtime.simulation.flow import FlowError, troughs
from dae2sco.runtime.simulation.trial import Trial

_AGREEMENT = 0.01  # how far the two runs may be apart, as a share of how far a variable moves


def confirm(trial: Trial, target: Target) -> Verdict:
    """Repeats a passed trial with a tolerance 30 times finer, and takes the difference as the error of the finer.

    The two must agree all along. The margins must exceed that error, and the state must be in the set with twice the
    error added or taken away. Where they do not, the tolerance is made finer again, twice.
    """
    verdict = Verdict(trial.problem or target.problem)
    if verdict.problem:
        return verdict
    coarse = trial
    for _ in range(3):
        setting = replace(trial.setting, centre=target.rest, tolerance=coarse.setting.tolerance / 30)
        fine = Trial(trial.contingency, target, FULL, setting)
        try:
            for arc in trial.contingency.unfold(fine.start(), setting, FULL, np.inf, np.inf, trial.arcs):
                fine.note(arc)
        except FlowError as error:
            return verdict if verdict.problem else Verdict(str(error))
        verdict = _compared(coarse, fine)
        if not verdict.problem:
            break
        coarse = fine
    return verdict


def _compared(coarse: Trial, fine: Trial) -> Verdict:
    plant, target = fine.contingency.plant, fine.target
    moved = np.max([np.abs(segment.states - target.rest).max(axis=0) for _, _, segment in fine.segments()], axis=0)
    reach = np.maximum(moved, 1e5 * coarse.setting.tolerance * target.scale)
    for (_, _, rough), (_, _, segment) in zip(coarse.segments(), fine.segments(), strict=True):
        if (np.abs(rough.states - segment.states) > _AGREEMENT * reach).any():
            return Verdict(f"two integrations of it disagree, at t = {segment.start:.6g}")
        lows = np.minimum(troughs(segment.margins)[0], troughs(2 * segment.margins - rough.margins)[0])
        lows = np.minimum(lows, troughs(rough.margins)[0])
        if len(lows) and not lows.min() > 0:
            return Verdict(f"{plant.path_label(int(lows.argmin()))} is within the integration error of failing")
    states, error = fine.last.states, coarse.last.states - fine.last.states
    for sample in range(target.entered(states) if target.basin.region.invariant else len(states) - 1, len(states)):
        values, inside, _ = target.measure(states[sample] + np.outer([0, 2, -2], error[sample]))
        if inside.all():
            elapsed = float(fine.last.times[sample] - fine.arcs[-1].start)
            claim = target.basin.region.claim(target.basin.numbers(target))
            noticed = np.abs(target.drift) > 1e-7 * target.scale[list(plant.anchors)]
            drift = float(max(target.drift[noticed], key=abs, default=0.0))
            return Verdict("", float(values[0]), target.level, elapsed, claim, drift)
    return Verdict("it is not inside the certified set by more than the integration error")
