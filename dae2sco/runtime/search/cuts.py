"""Cuts: linear constraints on the operating point, derived from the simulation of a disturbance.

The gradient along a trajectory that has lost stability is useless. So if a trial fails badly, the disturbance is made
milder until it just passes. The gradient there is normal to the boundary between passing and failing, in the space of
the point and the severity. The cut is that boundary's tangent plane at full severity.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np

from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.simulation.adjoint import Adjoint, Seed
from dae2sco.runtime.simulation.contingency import Severity
from dae2sco.runtime.simulation.trial import GRAZING, SampleIndex, Trial

# A cut's subject is a row of `always`, or one of these. Row k of a trial's `ends` is the subject RESTING - k.
ENTRY, DAMPING, RESTING = -1, -2, -3
_MOST_ROWS = 8
LONG_SETTLING = 15  # a recovery that takes this many times as long as the failure has a gradient that is mostly noise
# The severities that are tried in turn: milder durations, milder strengths, and then worse disturbances.
_MILDER = ((0.7, 0.35, 0.1, 0.02, 2e-3), (0.7, 0.35, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6))
_WORSE = (1.001, 1.02, 1.3, 2.0)


@dataclass(frozen=True, eq=False)
class Cut:
    """`slack + slope · (point - origin) + rest_slope · (rest - rest_origin) + share (√level - root) >= 0`.

    The last two terms belong to the equilibrium after `event`, and cuts on the rows of `always` lack them.
    An `extrapolated` cut comes from a disturbance much milder or worse than the true one.
    """

    event: str
    subject: int
    origin: Array
    slack: float
    slope: Array
    extrapolated: bool = False
    rest_origin: Array = field(default_factory=lambda: np.zeros(0))
    rest_slope: Array = field(default_factory=lambda: np.zeros(0))
    share: float = 0.0
    root: float = 0.0

    def usable(self) -> bool:
        numbers = np.concatenate([self.slope, self.rest_slope])
        return bool(np.isfinite(numbers).all() and np.isfinite(self.slack) and (numbers.any() or self.share))


Attempt = Callable[[Severity, bool], Trial]


class Cutter:
    """Makes cuts for one disturbance at one point. `attempt` simulates it at any severity, as a probe or in full.

    An `abridged` attempt checks only the margins, and stops before it reaches the certified set.
    """

    def __init__(self, adjoint: Adjoint, attempt: Attempt, abridged: bool = False) -> None:
        self._adjoint, self._attempt, self._abridged = adjoint, attempt, abridged

    def against(self, trial: Trial, watched: Collection[int], brief: bool) -> list[Cut]:
        """Cuts that exclude the point of a failed trial. `brief` means that the horizon is zero."""
        first = _first_factor(trial)
        if len(trial.ends):
            return self._at_rest(trial, np.flatnonzero(~(trial.ends > 0)).tolist())
        if cuts := (self._at_clearing(trial, first) if brief else []) or self._at_troughs(trial, watched):
            return cuts
        missed = trial.recovering and not trial.broke_down and not (trial.lows < 0).any()
        cuts, severity = self._at_boundary(trial, watched, first)
        if missed and severity < 0.3 and trial.is_settling():
            return self._at_end(trial, 2)
        return cuts or self._at_boundary(trial, watched, 1 - first)[0]

    def around(self, trial: Trial, watched: Collection[int], brief: bool) -> list[Cut]:
        """Cuts on the `watched` subjects, linearised at a point whose trial has passed."""
        rows, first = sorted(row for row in watched if row >= 0), _first_factor(trial)
        cuts = self._at_margins(trial, [(row, trial.trough(row)) for row in rows]) if rows else []
        cuts += self._at_rest(trial, [RESTING - subject for subject in watched if subject <= RESTING])
        if ENTRY in watched and brief:
            return cuts + self._at_end(trial)
        if ENTRY in watched or (rows and not trial.target.basin.region.invariant and trial.lows[rows].min() > 0.05):
            return cuts + (self._at_boundary(trial, (), first)[0] or self._at_boundary(trial, (), 1 - first)[0])
        return cuts

    def _at_rest(self, trial: Trial, rows: list[int]) -> list[Cut]:
        """Cuts on the limits on the final values of states that have no restoring force."""
        if not rows:
            return []
        target, event = trial.target, trial.contingency.event
        margins, in_state, in_rest, in_inputs, in_point = trial.end_margins()
        nothing = np.zeros(1 + len(target.inputs) + len(target.point))
        try:
            through = self._adjoint.gradients(trial, [Seed(trial.end, in_state[row], nothing) for row in rows])
        except ArithmeticError:
            return []
        cuts = []
        for row, gradient in zip(rows, through, strict=True):
            pulled = target.basin.equilibria.pulled(event, in_inputs[row], target.point, target.params)
            slope = gradient[:-2] + in_point[row] + pulled
            cuts.append(
                Cut(event.name, RESTING - row, target.point, margins[row], slope, False, target.rest, in_rest[row])
            )
        return [cut for cut in cuts if cut.usable()]

    def _at_clearing(self, trial: Trial, factor: int) -> list[Cut]:
        """A cut on V at the cleared state. Where V has stopped growing with the severity, as it may beyond the
        facets, the cut is taken from a milder disturbance and scaled up.
        """
        for size in (1.0, *_MILDER[factor][:3]) if np.isfinite(trial.target.level) else ():
            tried = trial if size == 1 else self._attempt(_severity(factor, size), False)
            if (
                tried.recovering
                and not tried.broke_down
                and (found := self._gap(tried, replace(tried.end, sample=0), None))
            ):
                cut = found[0]
                power = -found[1][factor] * size / (cut.root - cut.slack)  # √V grows as this power of the severity
                if tried.within_facets() or 0.5 < power < 3:
                    share = size ** np.clip(power, 1, 3)
                    cut = replace(cut, slack=cut.slack - (1 - share) * cut.root, share=share, extrapolated=size < 1)
                    return [cut] if cut.usable() and cut.slack < 0 else []
        return []

    def _at_boundary(self, trial: Trial, watched: Collection[int], factor: int) -> tuple[list[Cut], float]:
        """Bisects one factor of the severity to where trials begin to fail. Returns the cuts there, and its value."""
        passed, failed = (None, trial) if trial.problem else (trial, None)
        low, high = (0.0, 1.0) if trial.problem else (1.0, np.inf)
        ladder, finest = iter(_MILDER[factor] if trial.problem else _WORSE), 5e-4 if self._abridged else 1e-6
        while not (passed and failed and high - low < min(2e-3 * high, max(0.03 * abs(1 - low), finest))):
            size = _between(low, high) if passed and failed else next(ladder, 0.0)
            if not size:
                return [], low
            probe = self._attempt(_severity(factor, size), not self._abridged)
            cuts = self._at_troughs(probe, watched, factor)
            if cuts and (not trial.problem or min(cut.slack for cut in cuts) < 0):
                return cuts, size
            if probe.unfinished:  # the margin that came near zero gave no cut, or is not the one that fails
                if not cuts:
                    return [], size
                probe = self._attempt(_severity(factor, size), False)
            passed, failed, low, high = (passed, probe, low, size) if probe.problem else (probe, failed, size, high)
        critical = low if self._abridged else (low + high) / 2
        if (failed.lows < 0).any():
            spot = failed.crossing(row := int(failed.lows.argmin()))
            if not np.isfinite(passed.target.level):
                return self._at_margins(failed, [(row, spot)], factor, critical), critical
            if self._abridged or passed.time_at(passed.entry()) > LONG_SETTLING * failed.time_at(spot):
                cuts = self._at_margins(failed, [(row, spot)], factor, critical)
                return [replace(cut, subject=ENTRY) for cut in cuts], critical
        if not passed.target.basin.region.invariant and failed.history and not failed.broke_down:
            return self._at_entry(failed, failed.end, factor, critical), critical
        return self._at_entry(passed, passed.entry(), factor, critical), critical

    def _at_troughs(self, trial: Trial, watched: Collection[int], factor: int = 0) -> list[Cut]:
        """Cuts at the minima of margins that are negative or nearly so, unless the trajectory has lost stability."""
        if not len(trial.lows) or trial.target.problem:
            return []
        shares = trial.lows / trial.target.margins
        if not (shares.min() < 0 if trial.problem else shares.min() < GRAZING):
            return []
        rows = [
            int(row)
            for row in np.argsort(shares)[:_MOST_ROWS]
            if shares[row] < max(0, shares.min()) + (0.2 if row in watched else 0.03)
        ]
        spots = [(row, trial.trough(row)) for row in rows]
        in_recovery = trial.arcs[spots[0][1].arc].stage is None
        if in_recovery and (shares.min() < -1 or (trial.problem and trial.ends_at(spots[0][1]))):
            return []
        return self._at_margins(
            trial, [pair for pair in spots if not (trial.problem and in_recovery and trial.ends_at(pair[1]))], factor
        )

    def _at_margins(
        self, trial: Trial, spots: list[tuple[int, SampleIndex]], factor: int = 0, critical: float | None = None
    ) -> list[Cut]:
        """Cuts on margins at given samples. If `critical` is given, they are taken to be zero at that severity."""
        try:
            gradients = self._adjoint.gradients(
                trial, [self._adjoint.margin_seed(trial, spot, row) for row, spot in spots]
            )
        except ArithmeticError:
            return []
        severity = trial.severity.array[factor] if critical is None else critical
        missing = _missing(severity)
        cuts = []
        for (row, _), gradient in zip(spots, gradients, strict=True):
            slack = (trial.lows[row] if critical is None else 0.0) + gradient[-2:][factor] * missing
            cuts.append(
                Cut(
                    trial.contingency.event.name,
                    row,
                    trial.target.point,
                    slack,
                    gradient[:-2],
                    abs(1 - severity) > 0.05,
                )
            )
        return [cut for cut in cuts if cut.usable()]

    def _gap(self, trial: Trial, spot: SampleIndex, power: int | None) -> tuple[Cut, Array] | None:
        """The linearisation of √level - √V at a sample, and its derivatives in the severity.

        √V is more nearly linear in the point than V is. With no `power`, the NLP supplies the exact level. With 1 the
        level is linearised too, and with 2 the logarithm of the ratio of the two roots is linearised.
        """
        target, plant, state = (
            trial.target,
            trial.contingency.plant,
            trial.arcs[spot.arc].segments[spot.segment].states[spot.sample],
        )
        size, root = np.sqrt(max(target.measure(state[None, :])[0][0], 1e-300)), np.sqrt(target.level)
        in_state, in_rest, in_point = target.slopes(
            trial.contingency.event, state, (size / root) ** power if power else 0.0
        )
        seed = Seed(spot, in_state, np.zeros(1 + plant.inputs.numel() + len(in_point)))
        try:
            through = self._adjoint.gradients(trial, [seed])[0]
        except ArithmeticError:
            return None
        cut = Cut(
            trial.contingency.event.name,
            ENTRY,
            target.point,
            slack=size * np.log(root / size) if power == 2 else root - size,
            slope=-(through[:-2] + in_point) / (2 * size),
            rest_origin=target.rest,
            rest_slope=-in_rest / (2 * size),
        )
        return cut if power else replace(cut, share=1.0, root=root), -through[-2:] / (2 * size)

    def _at_end(self, trial: Trial, power: int | None = None) -> list[Cut]:
        found = self._gap(trial, trial.end, power)
        return [found[0]] if found and found[0].usable() else []

    def _at_entry(self, trial: Trial, spot: SampleIndex, factor: int, critical: float) -> list[Cut]:
        """The boundary's tangent plane, from a trial that lies next to it at the severity `critical`."""
        if not (found := self._gap(trial, spot, 1)):
            return []
        cut, rate = found[0], found[1][factor]
        # Near the boundary any change only delays the trajectory, so the gradient of any quantity is normal to it.
        # After many lightly damped swings, though, the adjoint's phase error can reverse its sign.
        sign = -np.sign(rate)
        cut = replace(cut, slope=sign * cut.slope, rest_slope=sign * cut.rest_slope)
        cut = replace(cut, slack=-abs(rate) * _missing(critical), extrapolated=abs(1 - critical) > 0.05)
        return [cut] if cut.usable() else []


def _severity(factor: int, size: float) -> Severity:
    return Severity(1.0, size) if factor else Severity(size, 1.0)


def _first_factor(trial: Trial) -> int:
    """Which factor to vary first: the duration (0), or the strength (1) if any inputs depend on the time."""
    return int(any(stage.timed for stage in trial.contingency.event.stages))


def _missing(severity: float) -> float:
    """The step along a tangent to full severity. Below 1 the tangent is taken in the reciprocal of the severity, which
    is exact if a decision is the size or the duration of the disturbance, and otherwise gives a shorter step.
    """
    return min(severity, 1.0) * (1 - severity)


def _between(low: float, high: float) -> float:
    """The next severity to try in a bracket: its middle, or near an end at 1, where the boundary usually is."""
    share = 0.85 if high == 1 else 0.15 if low == 1 else 0.5
    return low + share * (high - low)
