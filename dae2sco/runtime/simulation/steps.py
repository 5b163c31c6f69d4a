"""The sampling and the step-size control that both integrators share."""

from dataclasses import dataclass

from dae2sco.runtime.model.numeric import Array

SAMPLES = 128  # intervals in a segment


@dataclass(frozen=True)
class StepControl:
    """Errors are relative to `scale` plus the distance from `centre`. `longest` caps a step's part of a segment."""

    centre: Array
    scale: Array
    tolerance: float
    longest: float
