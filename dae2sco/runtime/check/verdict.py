"""What the final check says of one disturbance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

ENCLOSED, INTEGRATED = "enclosed", "integrated"


@dataclass(frozen=True)
class Verdict:
    """It passed unless there is a `problem`. V is `value`, below `level`, at `elapsed` after clearing."""

    problem: str
    value: float = np.nan
    level: float = np.nan
    elapsed: float = np.nan
    claim: str = ""
    drift: float = 0.0  # how fast the equilibrium moves along its shifts
    moved: dict[str, float] = field(default_factory=dict)  # the states that end elsewhere, and by about how much
    path: str = INTEGRATED
    unenclosed: str = ""  # why the path was only integrated
    unsloped: bool = False  # whether its problem is a term with no bounded slope
    undecided: bool = False  # whether its problem is only that no proof was found, with no sign of danger
    blame: tuple[float, ...] = ()  # for a box of uncertain values: how much it might help to halve each axis
    refuted: tuple[float, ...] = ()  # uncertain values at which a simulation fails
    share: float = 1.0  # of the box, that is proved; `unenclosed` says why it is less than all
    pieces: int = 0  # in which that was done
    outcomes: tuple[dict[str, Any], ...] = ()  # the fields of the kernel's `Outcome` for each
