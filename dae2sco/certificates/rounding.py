"""Short decimals. They keep a certificate small, and the last bits of one machine's arithmetic out of it."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np
import sympy

from dae2sco.language.expressions import Expr


def short(values: Any, digits: int = 12) -> Any:
    """A number with this many digits; or such numbers, in lists that are nested as the array is."""
    if isinstance(values, float) or not np.ndim(values):
        return float(f"{values:.{digits}g}") + 0.0
    return [short(value, digits) for value in values]


def decimal(value: float, digits: int = 12) -> Expr:
    """A number with this many digits, as an exact expression."""
    return sympy.Rational(f"{value:.{digits}g}")


def rounded_down(value: float, error: float) -> float:
    """A short decimal that is at most `error` below `value`."""
    return _rounded(value, error, ROUND_FLOOR)


def rounded_up(value: float, error: float) -> float:
    """A short decimal that is at most `error` above `value`."""
    return _rounded(value, error, ROUND_CEILING)


def _rounded(value: float, error: float, direction: str) -> float:
    own = Context(prec=28, traps=[])  # the thread's context is the host program's
    unit = Decimal(1).scaleb(math.floor(math.log10(max(error, abs(value) * 1e-14, 1e-300))), own)
    return float(Decimal(repr(float(value))).quantize(unit, direction, own)) + 0.0
