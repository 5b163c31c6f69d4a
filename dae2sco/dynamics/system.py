"""A model with what has been read off its equations."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from dae2sco.errors import ProofError
from dae2sco.language.model import Model


@dataclass(frozen=True, eq=False)
class Shift:
    """A direction in which states and algebraic variables can move together without changing any equation.

    `direction` maps positions (see `Model.offsets`) to amounts. It is 1 at the state `anchor`, and 0 at the anchor
    of every other shift. Stability is meant up to such moves: deviations are taken with the anchor's at zero.
    `free` says that no cost, constraint, bound, steady value or jump depends on it, so that the compiler pins it.
    A `relative` one moves only angles and states that are marked so, and may drift. Any other must come to rest.
    """

    anchor: int
    direction: Mapping[int, Fraction]
    free: bool
    relative: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """A semi-explicit DAE of index 1 at most, structurally.

    Its `model` is held to the `conserved` quantities, as `proof.conserved` says. `unheld` is why one is not.
    """

    model: Model
    shifts: tuple[Shift, ...]
    conserved: tuple[Mapping[str, Any], ...] = ()
    unheld: ProofError | None = None


def shift_records(system: System) -> list[dict[str, Any]]:
    """The shifts as a module stores them, and as the checker reads them."""
    return [
        {
            "anchor": shift.anchor,
            "free": shift.free,
            "relative": shift.relative,
            "positions": sorted(shift.direction),
            "amounts": [str(shift.direction[position]) for position in sorted(shift.direction)],
        }
        for shift in system.shifts
    ]
