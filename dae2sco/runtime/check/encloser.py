"""Searches for the claims about one disturbance, and hands them to the kernel. Nothing here is trusted."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dae2sco.kernel.final_set import FinalSet, LocalSet
from dae2sco.kernel.intervals import Array, Interval
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.theorem import Attempt, Checker
from dae2sco.kernel.tube import UNKEPT, UNSLOPED, NotProvedError
from dae2sco.runtime.check.capacity import why_not_dense
from dae2sco.runtime.check.recording import Recorder
from dae2sco.runtime.check.verdict import ENCLOSED, Verdict
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Basin, Target
from dae2sco.runtime.regions.jacobians import Jacobians
from dae2sco.runtime.regions.local import LocalRegion
from dae2sco.runtime.regions.proved import NO_SPARSE_REST, CertificateChecker, CertificateClaim
from dae2sco.runtime.tubes.goal import Goal
from dae2sco.runtime.tubes.proposals import TubeFinder, TubeMaker
from dae2sco.runtime.tubes.rests import PlaceMaker, RestFinder

_KEPT_SETS = 64
_QUICK_DENSE = 300  # variables, up to which a dense tube takes seconds
# The search's level is found in floating point, and may be a little more than can be proved. Over a
# box of uncertain values it may be much more.
_SHARES, _RANGED_SHARES = np.array([1, 1 - 1e-5, 0.99, 0.5]), np.array([1, 0.9, 0.5, 0.2, 0.05])
Prover = tuple[Checker, TubeFinder]


@dataclass(frozen=True)
class Task:
    """To prove that the system is in the `target`'s set within `horizon` of the end of an `event`.

    That is for all `params` within these ends, or else for the target's own. If it is `constrained`, the true
    equilibrium must keep the bounds and the `subject to` constraints too. The times and the states of a
    simulation's `samples` guide the search for a tube. `proved` is told each time that a tube has come to.
    """

    event: Event
    target: Target
    horizon: float
    tick: Callable[[], None] = lambda: None
    params: Interval | None = None
    constrained: bool = False
    samples: tuple[Array, Array] | tuple[None, None] = (None, None)
    proved: Callable[[float], None] = lambda _: None
    recorder: Recorder = field(default_factory=Recorder)


class Encloser:
    """Tries the sparse proof where the equations are in gradient form, and then the dense one if it fits.

    It keeps the latest sets that were proved, since disturbances that end under the same inputs share one.
    """

    sparse_proofs: ClassVar[dict[str, Callable[[Checker, Basin], Prover | None]]] = {}  # by the kind of region

    def __init__(self, equilibria: Equilibria, jacobians: Jacobians) -> None:
        self._plant, self._jacobians, self._rests = equilibria.plant, jacobians, RestFinder(equilibria)
        self._provers: dict[tuple[Basin, bool], Prover | None] = {}
        self._sets: dict[tuple[object, ...], FinalSet | str] = {}

    @property
    def checker(self) -> Checker:
        return self._jacobians.checker

    @cached_property
    def _tubes(self) -> TubeFinder:
        return TubeFinder(self._plant, self.checker.dynamics)

    def prover(self, basin: Basin, sparse: bool) -> Prover | None:
        if (basin, sparse) not in self._provers:
            if sparse:
                found = self.sparse_proofs.get(basin.region.kind, lambda *_: None)(self.checker, basin)
            else:
                local = isinstance(basin.region, LocalRegion)
                found = self.checker if local else CertificateChecker(self.checker, basin), self._tubes
            self._provers[basin, sparse] = found
        return self._provers[basin, sparse]

    def verdict(self, task: Task) -> Verdict:
        """Over a box of uncertain values the dense proof is much the tighter."""
        plant, basin, verdict = self._plant, task.target.basin, Verdict(NO_SPARSE_REST)
        too_large = why_not_dense(plant.states, plant.size - plant.states)
        if (too_large or not task.event.axes) and (sparse := self.prover(basin, True)):
            verdict = self._tried(task, *sparse, sparse=True)
        # Where a margin is missed, a large model is served sooner by a point a little further from the limit.
        if not verdict.problem or (plant.size > _QUICK_DENSE and verdict.problem.startswith((UNKEPT, "it breaks"))):
            return verdict
        if not too_large and (dense := self.prover(basin, False)):
            return self._tried(task, *dense, sparse=False)
        unfit = verdict.problem == NO_SPARSE_REST
        return Verdict(f"{NO_SPARSE_REST}, and {too_large}", unsloped=True) if unfit else verdict

    def placed(self, task: Task, checker: Checker, schedule: Schedule) -> FinalSet | str:
        """The final set, or why there is none."""
        target, region = task.target, task.target.basin.region
        numbers = np.concatenate([target.rest, target.scale, target.unknowns, target.fitted, [target.level]])
        if (key := (checker, checker.place(schedule), numbers.tobytes())) not in self._sets or task.recorder.file:
            levels = target.level * (_RANGED_SHARES if schedule.axes else _SHARES)
            claim: Any = CertificateClaim(target.unknowns, target.fitted, target.scale, levels)
            claim = region.claimed(target.fitted, levels) if isinstance(region, LocalRegion) else claim
            self._sets = dict(list(self._sets.items())[-_KEPT_SETS if schedule.axes else -1 :])
            try:
                witness = task.recorder.recorded(PlaceMaker(self._rests, schedule.nominal, target.scale, claim))
                self._sets[key] = checker.placed(schedule, witness)
            except NotProvedError as error:
                self._sets[key] = str(error)
            except np.linalg.LinAlgError:
                self._sets[key] = "the equations are singular at the equilibrium"
        return self._sets[key]

    def _tried(self, task: Task, checker: Checker, tubes: TubeFinder, sparse: bool) -> Verdict:
        event, target, makers = task.event, task.target, list[TubeMaker]()
        low, high = (np.append(target.point, end) for end in task.params or (target.params, target.params))
        schedule = Schedule(checker.dynamics, event.exact, (low, high))
        resting = tuple(1.0 * np.isin(np.array(schedule.axes) - len(target.point), event.resting_axes))

        def attempts(way: Schedule) -> Iterator[Attempt]:
            for maker in tubes.witnesses(way, goal, task.horizon, task.tick):
                makers.append(maker)
                yield task.recorder.recorded(maker)
                if not maker.may_retry_finer(maker.failure):
                    return

        try:
            with task.recorder.piece(schedule, sparse):
                if isinstance(final := self.placed(task, checker, schedule), str):
                    raise NotProvedError(final)
                spread = final.spread if isinstance(final, LocalSet) and not schedule.axes else lambda _: 0.0
                rest = final.rests.after.enclosure[: self._plant.size]
                goal = Goal(event, target, rest, final.level, spread, task.samples[0], task.samples[1], task.proved)
                found = checker.outcome(schedule, final, attempts, task.horizon, task.tick, task.constrained)
        except NotProvedError as error:
            blame = tuple(makers[-1].blame) if makers else resting
            return Verdict(str(error), unsloped=error.cause == UNSLOPED, blame=blame)
        figures = found.value, found.level, found.elapsed, found.claim, found.drift
        return Verdict("", *figures, path=ENCLOSED, outcomes=(asdict(found),))
