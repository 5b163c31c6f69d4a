"""The final set of one of the paper's certificates, in intervals, for the kernel to lead a tube into.

With `proof/`, which proves the certificate itself, this is the second trusted part. The method `local` needs neither.
"""

from dataclasses import dataclass

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.equilibria import Rests
from dae2sco.kernel.final_set import FinalSet, Surroundings
from dae2sco.kernel.intervals import Array, Interval, centred, joined
from dae2sco.kernel.limits import Directions
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tape import along
from dae2sco.kernel.theorem import Checker, PlaceWitness
from dae2sco.kernel.tube import NotProvedError, Section
from dae2sco.runtime.model.importing import tape_of
from dae2sco.runtime.model.numeric import SX
from dae2sco.runtime.regions.basin import RELATIVE, Basin
from dae2sco.runtime.regions.local import balls
from dae2sco.runtime.regions.numbers import ProvedNumbers

NO_SPARSE_REST = "the sparse proof does not cover these equations at their equilibrium"


@dataclass(frozen=True)
class CertificateClaim:
    """The numbers that a region leaves free, the typical size of each variable, and the levels to try."""

    unknowns: Array
    fitted: Array
    scale: Array
    levels: Array


class CertificateSet(FinalSet):
    """See `Region` for what a certificate promises."""

    def __init__(
        self, surroundings: Surroundings, schedule: Schedule, rests: Rests, basin: Basin, claim: CertificateClaim
    ) -> None:
        self._basin, self.region = basin, basin.region
        free = ChebModel.level((np.append(claim.unknowns, claim.fitted),) * 2)
        if (claim.unknowns.shape, claim.fitted.shape) != tuple((each.numel(),) for each in basin.held[1:3]):
            raise NotProvedError("the certified set has the wrong shape")
        self._given = stacked_models(rests.after.enclosure[: basin.plant.size], free, schedule.lasting)
        self._numbers = numbers = ProvedNumbers(basin.evaluator, joined(self._given.span, schedule.held))
        highest = numbers.bounds(self.region.levels)[0].min(initial=np.inf)
        if problem := basin.objection(numbers, numbers.bounds(self.region.envelope)[0], np.ones(0), highest):
            raise NotProvedError(problem)
        levels = claim.levels * (highest / claim.levels[0] if highest < claim.levels[0] else 1)
        super().__init__(surroundings, schedule, rests, np.minimum(levels, highest), self.region.kept)
        self.claim = self.region.claim(numbers)
        # A state's rate has a finite integral if the others converge exponentially, as they do inside a `local` set.
        if self.model.unrestored:
            found = balls(self.linear, claim.scale) if self.claim == "converges" else ""
            if isinstance(found, str) or not any(level > 0 and proof.ratio(level) < 1 for _, proof, level in found):
                name = self.model.state_label(self.model.anchors[self.model.unrestored[0]])
                raise NotProvedError(f"{name} cannot be shown to come to rest; {RELATIVE}")

    def is_invariant(self) -> bool:
        return self.region.invariant and not self.region.needs_damping

    def extent(self, directions: Directions, level: float) -> Array:
        return self.region.extent(self._numbers, directions, level)

    def bounds(self, expression: SX, variables: ChebModel, symbols: SX = None) -> Interval:
        """Of an expression of the region, where the state, or these `symbols`, have the values of the `variables`."""
        tape = self._basin.evaluator.built(expression, self._basin.plant.state if symbols is None else symbols, tape_of)
        return along(tape, stacked_models(variables, self._given)[:, None], self.schedule.held, self.schedule.axes).span

    def value(self, section: Section) -> float:
        if not (self.bounds(self.region.facets, section.variables)[0] > 0).all():
            return np.inf
        return float(np.nan_to_num(self._value(section), nan=np.inf, posinf=np.inf))

    def _value(self, section: Section) -> float:
        return float(self.bounds(self.region.value, section.variables)[1][0, 0])


class CertificateChecker(Checker):
    """For the disturbances that end in one basin. It shares what the kernel's own checker has built."""

    def __init__(self, base: Checker, basin: Basin) -> None:
        super().__init__(base.model)
        self.basin, self.dynamics, self.feasibility = basin.exact, base.dynamics, base.feasibility
        self.surroundings, self.equilibria = base.surroundings, base.equilibria

    def placed(self, schedule: Schedule, witness: PlaceWitness) -> FinalSet:
        claim, size = witness.final_set(), self.model.size
        undamped = self._undamped(schedule, claim.scale)
        loose = np.abs(undamped).sum(axis=0) > 1e-13 * claim.scale
        if schedule.event.disturbed and (name := self.basin.equilibria.limits.reading(loose[:size])):
            cause = "limits where a speed ends that nothing damps, which cannot be shown: state it with `always`"
            raise NotProvedError(f"{name} {cause}")
        limited = bool(self.surroundings.end_limits.labels)
        rests = self.equilibria.rests(schedule, witness, limited, undamped[:, : self.model.states])
        return CertificateSet(self.surroundings, schedule, rests, self.basin, claim)

    def _undamped(self, schedule: Schedule, scale: Array) -> Array:
        """The null vectors of the equilibrium's equations that move a shift, as rows over the variables."""
        model, anchors = self.model, list(self.model.anchors)
        if not (anchors and self.basin.region.allows_undamped):
            return np.zeros((0, model.size))
        held, scale = centred(schedule.held)[0], np.append(scale, scale[anchors])
        guess = np.append(held[model.decisions :][: model.size], np.zeros(len(anchors)))
        values = np.concatenate([guess, schedule.nominal.polynomial[:, 0], held])
        matrix = self.equilibria.equations(0).jacobian_at(values) * scale
        _, sizes, directions = np.linalg.svd(matrix / (np.abs(matrix).max(axis=1, keepdims=True) + 1e-300))
        null = directions[sizes < 1e-13]
        moves = len(null) and np.linalg.matrix_rank(null[:, model.size :], 1e-6) == len(null)
        return np.asarray((null * scale)[: len(null) * bool(moves), : model.size])
