"""Finds the paths, the boxes and the weights with which `energy.tube` holds the error. Nothing here is trusted."""

from collections.abc import Callable, Iterator

import numpy as np

from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.ellipsoid import ErrorSet
from dae2sco.kernel.schedule import Schedule
from dae2sco.kernel.tube import ErrorBounds
from dae2sco.runtime.energy.factoring import Factoring
from dae2sco.runtime.energy.tube import INNER_SHARE, EnergyClaim, EnergyDynamics, EnergyLevel, Springs
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.regions.network import FAINT
from dae2sco.runtime.tubes.crossings import Rates
from dae2sco.runtime.tubes.filling import WINDOW
from dae2sco.runtime.tubes.fitting import RadiusFiller
from dae2sco.runtime.tubes.goal import Goal, TubeOptions
from dae2sco.runtime.tubes.paths import TOO_LONG, Mesh
from dae2sco.runtime.tubes.proposals import PATH_OUTSIDE, WINDOW_ENTRIES, TubeFinder, TubeMaker
from dae2sco.runtime.tubes.radau import FROM_MODES, INTO_MODES, MODES
from dae2sco.runtime.tubes.resolvent import Nonzeros

_ENERGY_TUBES = TubeOptions(1e-11, 0.0, 0.95, wide_boxes=True), TubeOptions(1e-14, 0.0, 0.5)


class SparseResolvent:
    """The same with no dense matrix. Row i is the equation of the variable `owners[i]`, and the `factoring` is for
    the Jacobian with its rows in the places of their variables.
    """

    def __init__(self, jacobian: Nonzeros, states: int, factoring: Factoring, owners: np.ndarray) -> None:
        self._factoring, self._rows, self._moving = factoring, np.argsort(owners), np.arange(len(owners)) < states
        self._factors = factoring.factored(-jacobian.entries, np.outer(self._moving, MODES))
        own = owners[jacobian.rows] == jacobian.columns
        self._signs = np.where(
            self._moving, 1, -np.sign(np.bincount(jacobian.columns, own * jacobian.entries, len(owners)))
        )

    def rounding(self, noise: Array) -> Array:
        """Where all rows push the same way."""
        right = np.outer(self._signs * noise[self._rows], np.ones_like(MODES))[..., None]
        return 3 * np.abs(self._factoring.solved(self._factors, right)).max(axis=(1, 2))

    def correction(self, missed: Array) -> Array:
        modes = self._factoring.solved(self._factors, (INTO_MODES @ missed).T[self._rows])
        return (FROM_MODES @ modes.T).real


class SparseRates(Rates):
    def __init__(self, plant: Plant, dynamics: EnergyDynamics) -> None:
        super().__init__(plant, dynamics)
        self._owners = np.append(np.arange(self.plant.states), dynamics.flowing.form.owners)
        self._factorings: dict[bytes, Factoring] = {}

    def resolvent(self, jacobian: Nonzeros, states: int) -> SparseResolvent:
        if (key := jacobian.rows.tobytes() + jacobian.columns.tobytes()) not in self._factorings:
            self._factorings[key] = Factoring(self._owners[jacobian.rows], jacobian.columns, jacobian.size)
        return SparseResolvent(jacobian, states, self._factorings[key], self._owners)


class EnergyFiller(RadiusFiller):
    first_box, inner_share = 1e-6, INNER_SHARE

    @property
    def room_left(self) -> float:
        """The share of the level that is left to the path, if the error grows a thousandfold yet."""
        if not isinstance(error := self._error, EnergyLevel):
            return 0.9
        return float(max(0.7, 1 - 1e3 * error.radius * np.sqrt(len(error.weights) / self._goal.level)))

    def _claim(self, step: Springs, before: ErrorSet, length: float) -> EnergyClaim:
        """The weights stay as they are while damping makes up for their excess, and μ costs about a factor e in all."""
        decay = max(step.decay, 0) if len(step.form.speeds) == len(step.form.moving) else 0.0
        weights: Array = np.maximum(np.maximum(step.high, -step.low), FAINT) * (
            1 + 1e-9
        )  # with room for other rounding
        if isinstance(before, EnergyLevel):
            last, ground = before.weights, before.ground
        else:
            last, ground = weights[0], 4 / self._duration * (decay + 1 / self._duration)
        play = 1 + min(decay / (step.frequency(weights.max(axis=0)) + FAINT), 0.2)
        for row in weights:
            last = row[:] = np.maximum(row, np.minimum(last, play * row))
        return EnergyClaim(weights, ground)


class EnergyTubeFinder(TubeFinder):
    """For equations in gradient form."""

    def __init__(self, plant: Plant, dynamics: EnergyDynamics) -> None:
        super().__init__(plant, dynamics)
        self.rates = SparseRates(plant, dynamics)

    def witnesses(
        self, schedule: Schedule, goal: Goal, horizon: float, tick: Callable[[], None]
    ) -> Iterator[TubeMaker]:
        for options in _ENERGY_TUBES:
            yield EnergyTubeMaker(self, schedule, goal, horizon, options, tick)


class EnergyTubeMaker(TubeMaker):
    """With `wide_boxes`, it leaves it to the check to find out whether its steps are short enough."""

    def may_retry_finer(self, cause: str) -> bool:
        return cause not in (TOO_LONG, PATH_OUTSIDE)

    def branch(self, switch: Homotopy, start: Root, end: Root | None) -> Continuation | None:
        for links in (1, 4, 16):
            branch = self._finder.switches.roomy(switch, start, end, self._target.scale[self._states :], links)
            if branch and (self._options.wide_boxes or switch.ends(branch)):
                return branch
        return None

    def _filler(self, bounds: ErrorBounds) -> EnergyFiller:
        return EnergyFiller(self._goal, bounds)

    @property
    def _window(self) -> int:
        return int(np.clip(WINDOW_ENTRIES / 100 / self._schedule.model.size, 4, WINDOW // 2))

    def _refined(self, mesh: Mesh) -> tuple[Mesh, np.ndarray]:
        return (mesh, np.zeros(len(mesh), dtype=bool)) if self._options.wide_boxes else super()._refined(mesh)
