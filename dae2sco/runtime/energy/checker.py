"""The kernel's checker with no dense matrix, for equations in gradient form whose shifts are damped and may drift."""

import numpy as np

from dae2sco.kernel.branch import Root
from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.chebyshev_models import ChebModel, stacked_models
from dae2sco.kernel.equilibria import Rests
from dae2sco.kernel.feasibility import PRECISION
from dae2sco.kernel.final_set import FinalSet
from dae2sco.kernel.intervals import Array, centred, joined
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.theorem import Checker, PlaceWitness
from dae2sco.kernel.tube import NotProvedError, Section
from dae2sco.runtime.energy.root import energy_root
from dae2sco.runtime.energy.tube import EnergyDynamics, EnergyLevel
from dae2sco.runtime.regions.basin import Basin
from dae2sco.runtime.regions.energy import EnergyRegion
from dae2sco.runtime.regions.network import Gradient
from dae2sco.runtime.regions.proved import NO_SPARSE_REST, CertificateChecker, CertificateSet


class EnergySet(CertificateSet):
    region: EnergyRegion

    def _value(self, section: Section) -> float:
        """A box counts the whole error once for each channel, so where that is too much, the strains serve instead."""
        value, error = super()._value(section), section.error
        if value < self.level or not isinstance(error, EnergyLevel):
            return value
        states = section.centre.widened(section.box * np.isin(np.arange(len(section.box)), error.speeds))
        centre = stacked_models(states, ChebModel.of(section.algebraic.centre))
        strains, (gain, symbols) = ChebModel.level((-error.strains, error.strains)), self.region.strained
        gained = self.bounds(gain, stacked_models(centre, strains, strains), symbols)[1][0, 0]
        return float((self.bounds(self.region.value, centre)[1][0, 0] + gained) * UP)


class EnergyChecker(CertificateChecker):
    """The operating point is at rest if its residuals are within the rounding of their terms, and the root is the only
    one in a box that holds the point.
    """

    dynamics: EnergyDynamics

    def __init__(self, base: Checker, basin: Basin, form: Gradient) -> None:
        super().__init__(base, basin)
        self.dynamics = EnergyDynamics(basin.plant, form)

    def placed(self, schedule: Schedule, witness: PlaceWitness) -> FinalSet:
        claim = witness.final_set()
        return EnergySet(self.surroundings, schedule, self._rests(schedule, claim.scale), self.basin, claim)

    def _rests(self, schedule: Schedule, scale: Array) -> Rests:
        plant, equations, anchors = self.basin.plant, self.dynamics.flowing, list(self.model.anchors)
        point, params = np.split(centred(schedule.held)[0], [plant.point.numel()])
        steady, time = point[plant.decisions :], (np.zeros(1), np.zeros(1))

        def isolated(inputs: ChebModel, centre: Array | None, apart: Array) -> Root | None:
            outer = 2 * apart + 1e-8 * scale
            if centre is None:
                return None
            for _ in range(3):
                root = energy_root(plant, equations, centre, outer, joined(inputs.span, time, schedule.held))
                if root is None or (root.inner < root.outer).all():
                    return root
                outer = np.maximum(outer, 2 * root.inner[: plant.size])
            return None

        def found(inputs: ChebModel) -> Array | None:
            if (centre := self.basin.equilibria.find(centred(inputs.middle)[0], point, params, scale)) is not None:
                centre[anchors] = steady[anchors]
            return centre

        others = joined(schedule.nominal.span, time, schedule.held)
        residuals = np.abs(equations.over(joined((steady, steady), others))).max(axis=0)
        if not (residuals <= 4 * equations.noise(np.append(steady, centred(others)[0]), PRECISION)).all():
            raise NotProvedError(
                f"the operating point is not at rest{' for every uncertain value' * bool(schedule.axes)}"
            )
        centre = found(schedule.nominal)
        if centre is None or not (before := isolated(schedule.nominal, centre, np.abs(centre[: plant.size] - steady))):
            raise NotProvedError(NO_SPARSE_REST)
        lasting, permanent = schedule.lasting, schedule.event.after != self.model.nominal
        if not (after := isolated(lasting, found(lasting), 0 * scale) if permanent else before):
            raise NotProvedError("no equilibrium can be shown to follow it")
        operating, final = (root.enclosure[: plant.size].span for root in (before, after))
        return Rests(before, after, operating, final)
