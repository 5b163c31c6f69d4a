"""The proof for every value in a box: the box is halved until each piece of it has a proof of its own.

The two halves of a piece share their face, so what is proved and what is pending always make up the whole box.
In what order pieces are tried, and along which axis they are halved, decides only how long that takes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dae2sco.kernel.basis import FINE
from dae2sco.runtime.check.verdict import ENCLOSED, Verdict
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.work.monitor import Monitor, TimeUpError

MOST_AXES, MOST_PIECES = len(FINE) - 1, 2000
TOO_FINE = "no proof was found near"
_MOST_HALVINGS = 24  # of one axis
_LONGEST_LEAD = 7  # halvings by which one axis may be ahead of another that has some blame
_POINTWISE = 8  # after each so many halvings, the middle of a piece that fails is tried alone
_BATCH = 16


@dataclass(frozen=True)
class Portion:
    """A piece of the box, with how often each axis has been halved for it."""

    low: Array
    high: Array
    halvings: Array

    @property
    def share(self) -> float:
        return float(0.5 ** self.halvings.sum())

    @property
    def middle(self) -> Array:
        return np.clip(self.low / 2 + self.high / 2, self.low, self.high)

    def holds(self, points: Array) -> np.ndarray:
        return np.asarray(((self.low <= points) & (points <= self.high)).all(axis=1))

    def halves(self, axis: int) -> list["Portion"]:
        chosen = np.arange(len(self.low)) == axis
        lower, upper = np.where(chosen, self.middle, self.high), np.where(chosen, self.middle, self.low)
        return [Portion(self.low, lower, self.halvings + chosen), Portion(upper, self.high, self.halvings + chosen)]

    def axis_for(self, blame: Sequence[float]) -> int:
        weights = np.nan_to_num(blame) if len(blame) == len(self.low) and any(blame) else np.ones(len(self.low))
        behind = self.halvings <= self.halvings[weights > 0].min(initial=_MOST_HALVINGS) + _LONGEST_LEAD
        return int(np.lexsort((self.halvings, -weights * behind))[0])


class Cover:
    """`prove` gives a verdict for each piece. The proof begins at the `worst` values, where it is likeliest to fail."""

    def __init__(
        self,
        event: Event,
        prove: Callable[[list[Portion]], list[Verdict]],
        monitor: Monitor,
        told: Callable[[float, str], None] = lambda *_: None,
    ) -> None:
        self._event, self._prove, self._monitor, ends = event, prove, monitor, event.plant.ends(event.axes)
        self._told = told
        self._whole = Portion(*ends, np.zeros(len(ends[0])))
        self._pending, self._proved = [self._whole], list[tuple[Portion, Verdict]]()
        shares = (0.5 + np.outer(np.arange(1, 6), np.sqrt([2, 3, 5, 7, 11]))) % 1
        self._probes = ends[0] + np.resize(shares.T, (len(ends[0]), 5)).T * (ends[1] - ends[0])

    def verdict(self, worst: Sequence[float], simulated: Verdict) -> Verdict:
        """One that is enclosed only if all of the box is. Otherwise that which was `simulated`, or a refutation."""
        try:
            short = self._covered(np.vstack([worst, self._probes]))
        except TimeUpError:
            short = "the time limit was reached" if self._monitor.time_left() <= 0 else "the proof was stopped"
        if isinstance(short, Verdict):
            return short
        verdicts = [verdict for _, verdict in self._proved]
        if short or self._pending:
            return replace(simulated, unenclosed=short, share=self._share, pieces=len(verdicts))
        return replace(
            max(verdicts, key=lambda verdict: verdict.value / verdict.level),
            elapsed=max(verdict.elapsed for verdict in verdicts),
            claim="converges" if all(verdict.claim == "converges" for verdict in verdicts) else "bounded",
            drift=max((verdict.drift for verdict in verdicts), key=abs),
            pieces=len(verdicts),
            outcomes=tuple(outcome for verdict in verdicts for outcome in verdict.outcomes),
            moved=simulated.moved,
        )

    @property
    def _share(self) -> float:
        return sum((piece.share for piece, _ in self._proved), 0.0)

    def _covered(self, first: Array) -> Verdict | str:
        """Works until nothing is pending; or gives a refutation, or why it has stopped short."""
        if len(self._whole.low) > MOST_AXES:
            return f"it reads {len(self._whole.low)} uncertain values, and a proof can take {MOST_AXES}"
        while self._pending:
            if self._is_too_much():
                return f"the proof would take more than {MOST_PIECES:,} pieces"
            self._pending.sort(key=lambda piece: (not piece.holds(first).any(), piece.share))
            urgent = sum(bool(piece.holds(first).any()) for piece in self._pending)
            batch, failed = self._pending[: max(urgent, 2) if urgent else _BATCH], []
            for piece, verdict in zip(batch, self._prove(batch), strict=True):
                del self._pending[0]
                if verdict.problem or verdict.path != ENCLOSED:
                    self._pending += piece.halves(piece.axis_for(verdict.blame))
                    failed.append((piece, verdict))
                else:
                    self._proved.append((piece, verdict))
            if hopeless := self._hopeless(failed):
                return hopeless
            done = f"{np.floor(1e3 * self._share) / 10:g}% of the range proved"
            self._told(self._share, f"{self._event.name}: {done}, in {len(self._proved)} pieces")
        return ""

    def _is_too_much(self) -> bool:
        """By the count so far, or by how small the pieces are at a few places all over the box."""
        pieces = [*self._pending, *(piece for piece, _ in self._proved)]
        shares = np.max([piece.share * piece.holds(self._probes) for piece in pieces], axis=0)
        return len(pieces) > MOST_PIECES or bool(np.median(shares) * 2 * MOST_PIECES < 1)

    def _hopeless(self, failed: list[tuple[Portion, Verdict]]) -> Verdict | str:
        """No halving helps a piece whose middle alone fails."""
        due = [piece.middle for piece, _ in failed if piece.halvings.sum() % _POINTWISE == 0][:2]
        if not any(verdict.refuted for _, verdict in failed):
            points = [Portion(middle, middle, self._whole.halvings + np.inf) for middle in due]
            failed = [*failed, *zip(points, self._prove(points), strict=True)]
        for _, verdict in failed:
            if verdict.refuted:
                return verdict
        for piece, verdict in failed:
            if (cause := verdict.problem or verdict.unenclosed) and piece.halvings.max() >= _MOST_HALVINGS:
                return f"{TOO_FINE} {self._event.at(piece.middle).values_text()}: {cause}"
        return ""
