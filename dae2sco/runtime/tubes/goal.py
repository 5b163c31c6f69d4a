"""The inputs to the search for a tube: where it must end, and its tolerances."""

from collections.abc import Callable
from dataclasses import dataclass

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.ellipsoid import ErrorSet, Quadric
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target


@dataclass(frozen=True)
class TubeOptions:
    """The `tolerance` of a step, the `slack` of its ellipsoid, and the fraction of the level at which a tube ends.

    With `wide_boxes`, generous boxes are guessed, which is faster but may fail.
    """

    tolerance: float
    slack: float
    depth: float
    wide_boxes: bool = False


@dataclass(frozen=True)
class Goal:
    """Where the tube of an `event` must end: below `level` in the set of `target`, about the equilibrium `rest`.

    `extent` gives what an error adds to √V. `times` and `states` are samples of a simulation,
    if there is one. `proved` is called with each time up to which the tube has been verified.
    """

    event: Event
    target: Target
    rest: ChebModel
    level: float
    extent: Callable[[Quadric], float] = lambda _: 0.0
    times: Array | None = None
    states: Array | None = None
    proved: Callable[[float], None] = lambda _: None

    def room_beside(self, error: ErrorSet) -> float:
        """The fraction of the level that is left for the path once this error is allowed for."""
        return float(max(0.1, 1 - 1.1 * self.extent(error.quadric) / self.level**0.5) ** 2)
