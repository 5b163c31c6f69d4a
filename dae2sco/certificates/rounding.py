"""Rounding to short decimals. That keeps a certificate small, and the same on machines whose last bits differ."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

import numpy as np
import sympy

from dae2sco.language.expressions import Expr


def short(values: Any, digits: int = 12) -> Any:
    """Rounds a number to this many digits. An array becomes nested lists of such numbers."""
    if isinstance(values, float) or not np.ndim(values):
        return float(f"{values:.{digits}g}") + 0.0
    return [short(value, digits) for value in values]


def decimal(value: float, digits: int = 12) -> Expr:
    """Rounds a number to this many digits, and returns it as an exact SymPy rational."""
    return sympy.Rational(f"{value:.{digits}g}")


def rounded_down(value: float, error: float) -> float:
    """A short decimal that is at most `error` below `value`."""
    return _rounded(value, error, ROUND_FLOOR)


def rounded_up(value: float, error: float) -> float:
    """A short decimal that is at most `error` above `value`."""
    return _rounded(value, error, ROUND_CEILING)


def _rounded(value: float, error: float, direction: str) -> float:
    own = Context(prec=28, traps=[])  # The thread's own context belongs to the calling program.
    unit = Decimal(1).scaleb(math.floor(math.log10(max(error, abs(value) * 1e-14, 1e-300))), own)
    return float(Decimal(repr(float(value))).quantize(unit, direction, own)) + 0.0
