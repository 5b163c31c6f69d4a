"""What either integrator is asked for."""

from dataclasses import dataclass

from dae2sco.runtime.model.kernels import Array

SAMPLES = 128  # intervals in a segment


@dataclass(frozen=True)
class StepControl:
    """Errors count in units of `scale`, and of the distance from `centre`. `longest` is a step's share of a segment."""

    centre: Array
    scale: Array
    tolerance: float
    longest: float
