"""What a search for a tube is told: where the tube must end, and how much care to take."""

from collections.abc import Callable
from dataclasses import dataclass

from dae2sco.kernel.bands import Band
from dae2sco.kernel.ellipsoid import ErrorSet, Quadric
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target


@dataclass(frozen=True)
class Care:
    """A step's `tolerance`, the `slack` of its ellipsoid, and the share of the level below which the tube ends.

    A `hasty` tube guesses generous boxes.
    """

    tolerance: float
    slack: float
    depth: float
    hasty: bool = False


@dataclass(frozen=True)
class Goal:
    """Where the tube of an `event` must end: below `level` in the set of `target`, about the `rest` of each θ.

    `extent` is what an error adds to the root of V. A simulation has passed through `states` at these `times`,
    if any are given. `proved` is told each time up to which a tube has passed the check.
    """

    event: Event
    target: Target
    rest: Band
    level: float
    extent: Callable[[Quadric], float] = lambda _: 0.0
    times: Array | None = None
    states: Array | None = None
    proved: Callable[[float], None] = lambda _: None

    def room_beside(self, error: ErrorSet) -> float:
        """The share of the level that an error leaves to the path."""
        return float(max(0.1, 1 - 1.1 * self.extent(error.quadric) / self.level**0.5) ** 2)
