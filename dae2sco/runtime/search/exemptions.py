"""Skips disturbances that have passed easily until the final check, if there are many and paths are only integrated."""

from collections.abc import Collection, Sequence
from enum import IntEnum

from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.search.screening import Screening

_MANY = 10  # the number of disturbances above which some may be skipped


class Grounds(IntEnum):
    """The least simulation that may show a disturbance to be easy."""

    NONE = 0
    TRIAL = 1
    FIRST_SWING = 2


class Exemptions:
    """`names` are the skipped disturbances. The `near` ones are still tried, but only over their first swings.

    A search whose answer will not be `checked` simulates every disturbance in full.
    """

    def __init__(self, instance: Instance, checked: bool) -> None:
        plant, self.names, self.near, self.grounds = instance.plant, set[str](), set[str](), Grounds.NONE
        thorough = instance.check.encloses or instance.monitor.limited or instance.ranged
        if checked and len(instance.events) > _MANY and not thorough:
            # First swings show only margins, and save nothing if fitting the certified set costs more than a trial.
            damped = instance.basins[plant.events[0]].region.needs_damping
            self.grounds = Grounds.FIRST_SWING if plant.paths and not damped else Grounds.TRIAL

    def grant(self, reports: Sequence[Screening], suspects: Collection[str]) -> None:
        if self.grounds:
            self.names |= {report.event for report in reports if report.easy and report.event not in suspects}
            self.near -= {report.event for report in reports}
            self.near |= {report.event for report in reports if report.first_swing_only and not report.easy}

    @property
    def untried(self) -> set[str]:
        """The disturbances that the search has not simulated in full, so that the final check may fail them."""
        return self.names | self.near

    def revoke(self, left: Grounds) -> None:
        """Cancels all exemptions. From now on they need a simulation at least as thorough as `left`."""
        self.names, self.near, self.grounds = set(), set(), min(self.grounds, left)
