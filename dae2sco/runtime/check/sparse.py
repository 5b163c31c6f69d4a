"""Gives the final check its sparse proof. Only a solver whose certificate is an energy function holds this file."""

from dae2sco.kernel.theorem import Checker
from dae2sco.runtime.check.encloser import Encloser
from dae2sco.runtime.energy.checker import EnergyChecker
from dae2sco.runtime.energy.finding import EnergyTubeFinder
from dae2sco.runtime.regions.basin import Basin
from dae2sco.runtime.regions.energy import EnergyRegion
from dae2sco.runtime.tubes.proposals import TubeFinder


def sparse_proof(base: Checker, basin: Basin) -> tuple[Checker, TubeFinder] | None:
    region, plant = basin.exact.region, basin.plant
    if plant.unrestored or not (isinstance(region, EnergyRegion) and (form := region.gradient(plant.inputs))):
        return None
    return (checker := EnergyChecker(base, basin, form)), EnergyTubeFinder(plant, checker.dynamics)


Encloser.sparse_proofs["energy"] = sparse_proof
