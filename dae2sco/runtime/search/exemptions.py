"""Of many disturbances, those that have passed easily are left to the final check, unless that encloses their paths."""

from collections.abc import Collection, Sequence
from enum import IntEnum

from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.screening import Screening

_MANY = 10  # disturbances


class Grounds(IntEnum):
    """On which a disturbance may be called easy."""

    NONE = 0
    TRIAL = 1
    GLANCE = 2


class Exemptions:
    """`names` are the disturbances that are no longer tried. The `near` ones are, but have only been glanced at.

    A search that is not `checked` tries them all in full.
    """

    def __init__(self, instance: Instance, checked: bool) -> None:
        plant, self.names, self.near, self.grounds = instance.plant, set[str](), set[str](), Grounds.NONE
        thorough = instance.check.encloses or instance.monitor.limited or instance.ranged
        if checked and len(instance.events) > _MANY and not thorough:
            # Only margins show in the first swings, and to place a set that needs damping costs more than a trial.
            damped = instance.basins[plant.events[0]].region.needs_damping
            self.grounds = Grounds.GLANCE if plant.paths and not damped else Grounds.TRIAL

    def grant(self, reports: Sequence[Screening], suspects: Collection[str]) -> None:
        if self.grounds:
            self.names |= {report.event for report in reports if report.easy and report.event not in suspects}
            self.near -= {report.event for report in reports}
            self.near |= {report.event for report in reports if report.glanced and not report.easy}

    @property
    def untried(self) -> set[str]:
        """Those that the final check may fail, though the search has passed them."""
        return self.names | self.near

    def revoke(self, left: Grounds) -> None:
        """All are tried again, and called easy on no slighter grounds than those `left`."""
        self.names, self.near, self.grounds = set(), set(), min(self.grounds, left)
