"""Interval arithmetic on a tape, in floating point.

The result of + − × ÷ is moved outward by one unit in the last place, since IEEE arithmetic errs by half of one. That
of an elementary function is moved by 8, since NumPy tests them to 4. A tape's constant stands for any number within
4 such units, unless it is a short binary fraction: so a decimal is covered as well as its double.

NaN means "may be undefined", and spreads. An infinite end means a real number that is too large to hold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.tape import Tape

EPSILON = 2.0**-52
TINY = 1e-300  # more than an underflow can lose
_HUGE = 1e308
Interval = tuple[Array, Array]


def around(centre: Array, radius: Array | float) -> Interval:
    """It holds `centre` ± `radius`, and is exact where the radius is zero."""
    reach = np.where(np.equal(radius, 0), 0, radius + 2 * EPSILON * (radius + np.abs(centre)))
    return centre - reach, centre + reach


def centred(interval: Interval) -> tuple[Array, Array]:
    """A centre and a radius that hold the interval."""
    low, high = interval
    middle = np.where(low == high, low, np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0))
    return middle, np.maximum(high - middle, middle - low) * (1 + 2 * EPSILON)


def joined(*intervals: Interval) -> Interval:
    return np.concatenate([low for low, _ in intervals]), np.concatenate([high for _, high in intervals])


def _spanning(*values: Array) -> Interval:
    """A corner such as 0 · ∞ lies between the others."""
    return np.fmin.reduce(values), np.fmax.reduce(values)


def _unless(undefined: Any, result: Interval) -> Interval:
    return np.where(undefined, np.nan, result[0]), np.where(undefined, np.nan, result[1])


def _monotone(function: Callable[[Array], Array]) -> Callable[[Interval, Interval], Interval]:
    def rule(a: Interval, _: Interval) -> Interval:
        ends = function(a[0]), function(a[1])
        return np.minimum(*ends), np.maximum(*ends)

    return rule


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unless((b[0] <= 0) & (b[1] >= 0), _spanning(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1]))


def _even(function: Callable[[Array], Array], a: Interval) -> Interval:
    return function(np.maximum(np.maximum(a[0], -a[1]), 0)), function(np.maximum(-a[0], a[1]))


def _holds(a: Interval, phase: float, period: float) -> np.ndarray:
    """Whether `a` may hold `phase` plus a multiple of `period`."""
    doubt = 1e-12 * (1 + np.abs(a[0]) + np.abs(a[1]))
    return np.ceil((a[0] - doubt - phase) / period) <= np.floor((a[1] + doubt - phase) / period)


def _wave(function: Callable[[Array], Array], crest: float, a: Interval) -> Interval:
    low, high = _spanning(function(a[0]), function(a[1]))
    return np.where(_holds(a, crest + np.pi, 2 * np.pi), -1, low), np.where(_holds(a, crest, 2 * np.pi), 1, high)


def _power(a: Interval, b: Interval) -> Interval:
    """Monotone in each argument where the base is positive, or negative under a whole exponent."""
    whole = (b[0] == b[1]) & (b[0] == np.round(b[0]))
    low, high = _spanning(a[0] ** b[0], a[0] ** b[1], a[1] ** b[0], a[1] ** b[1])
    at_zero = (a[0] <= 0) & (a[1] >= 0)
    undefined = ((a[0] < 0) & ~whole) | (at_zero & (b[0] < 0))
    return _unless(undefined, (np.where(at_zero, np.minimum(low, 0), low), high))


def _cosine(a: Interval, b: Interval) -> Interval:
    """a / hypot(a, b), which rises with a and moves toward zero as |b| grows. At the origin it is any slope of that."""
    near, far = _even(np.abs, b)
    low, high = (
        a[0] / np.hypot(a[0], np.where(a[0] < 0, near, far)),
        a[1] / np.hypot(a[1], np.where(a[1] > 0, near, far)),
    )
    blind = (_has_zero(a) & (near == 0)) | ~np.isfinite(np.hypot(_even(np.abs, a)[1], far))
    return np.where(blind, -1, low), np.where(blind, 1, high)


def _truth(surely: Any, perhaps: Any) -> Interval:
    return 1.0 * surely, 1.0 * perhaps


def _is_zero(a: Interval) -> Any:
    return (a[0] == 0) & (a[1] == 0)


def _has_zero(a: Interval) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _chosen(condition: Interval, value: Interval) -> Interval:
    low, high = (np.where(_has_zero(condition), end(side, 0), side) for end, side in zip(_ENDS, value, strict=True))
    return np.where(_is_zero(condition), 0, low), np.where(_is_zero(condition), 0, high)


_ENDS = (np.minimum, np.maximum)
_Rules = dict[str, Callable[[Interval, Interval], Interval]]
_EXACT: _Rules = {
    "neg": lambda a, _: (-a[1], -a[0]),
    "fabs": lambda a, _: _even(np.abs, a),
    "sign": lambda a, _: (np.sign(a[0]), np.sign(a[1])),
    "fmin": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "fmax": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "lt": lambda a, b: _truth(a[1] < b[0], a[0] < b[1]),
    "le": lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1]),
    "eq": lambda a, b: _truth((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])),
    "orders": lambda a, b: (1.0 + _EXACT["eq"](a, b)[0], 1.0 + _EXACT["eq"](a, b)[1]),
    "ne": lambda a, b: _truth((a[0] > b[1]) | (b[0] > a[1]), (a[0] != b[1]) | (a[1] != b[0])),
    "not": lambda a, _: _truth(_is_zero(a), _has_zero(a)),
    "if_else_zero": _chosen,
}
_ARITHMETIC: _Rules = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "twice": lambda a, _: (2 * a[0], 2 * a[1]),
    "mul": lambda a, b: _spanning(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]),
    "div": _quotient,
    "inv": lambda a, _: _quotient((np.ones_like(a[0]), np.ones_like(a[0])), a),
    "sq": lambda a, _: _even(np.square, a),
}
_ELEMENTARY: _Rules = {
    **{name: _monotone(getattr(np, name)) for name in ("exp", "sqrt", "sinh", "tanh")},
    **{name: _monotone(getattr(np, f"arc{name[1:]}")) for name in ("asin", "acos", "atan")},
    "log": lambda a, b: _unless(a[0] <= 0, _monotone(np.log)(a, b)),
    "cosh": lambda a, _: _even(np.cosh, a),
    "sin": lambda a, _: _wave(np.sin, np.pi / 2, a),
    "cos": lambda a, _: _wave(np.cos, 0.0, a),
    "tan": lambda a, _: _unless(_holds(a, np.pi / 2, np.pi), (np.tan(a[0]), np.tan(a[1]))),
    "hypot": lambda a, b: _spanning(*map(np.hypot, _even(np.abs, a), _even(np.abs, b))),
    "cosine": _cosine,
    "pow": _power,
    "constpow": _power,
}
_NEVER_NEGATIVE = ("sq", "exp", "sqrt", "hypot")
_KEEPING_ZERO = ("mul", "div", "sq", "sqrt", "sin", "tan", "sinh", "tanh", "asin", "atan", "pow", "constpow")
_STEPS = ("sign", "lt", "le", "eq", "ne", "not")


def applied(operation: str, a: Interval, b: Interval) -> Interval:
    """Bounds of one operation. One with a single operand is given it twice."""
    defined = (a[0] <= a[1]) & ((b[0] <= b[1]) | (operation == "if_else_zero"))
    if operation in _EXACT:
        return _unless(~defined, _EXACT[operation](a, b))
    low, high = (_ARITHMETIC.get(operation) or _ELEMENTARY[operation])(a, b)
    low, high = np.minimum(low, _HUGE), np.maximum(high, -_HUGE)
    share, lost = EPSILON if operation in _ARITHMETIC else 8 * EPSILON, TINY
    if operation in ("add", "sub", "twice"):
        lost = 0.0
    elif operation in _KEEPING_ZERO:
        lost = TINY * ~(_is_zero(a) | _is_zero(b))
    low, high = low - (share * np.abs(low) + lost), high + (share * np.abs(high) + lost)
    if operation in _NEVER_NEGATIVE:
        low = np.maximum(low, 0)
    elif operation in ("mul", "div"):  # a known sign is kept, so that √(a t) is defined from t = 0 on
        sign = (1.0 * (a[0] >= 0) - (a[1] <= 0)) * (1.0 * (b[0] >= 0) - (b[1] <= 0))
        low, high = np.where(sign > 0, np.maximum(low, 0), low), np.where(sign < 0, np.minimum(high, 0), high)
    return _unless(~(defined & (low <= high)), (low, high))


def node_bounds(tape: Tape, low: Array, high: Array, smooth: bool = False) -> Interval:
    """Bounds of every node. If it is to be `smooth`, a step that may be taken within the box counts as undefined."""
    lows, highs = np.empty((2, tape.nodes, *low.shape[1:]))
    constants = slice(len(low), len(low) + len(tape.constants))
    with np.errstate(all="ignore"):
        short = (tape.constants * 1024 == np.round(tape.constants * 1024)) & (np.abs(tape.constants) < 2.0**32)
        doubt = np.where(short | np.isinf(tape.constants), 0, 4 * EPSILON * np.abs(tape.constants))
        lows[: len(low)], highs[: len(low)] = low, high
        lows[constants].T[:], highs[constants].T[:] = tape.constants - doubt, tape.constants + doubt
        for batch in tape.batches:
            a, b = (lows[batch.first], highs[batch.first]), (lows[batch.second], highs[batch.second])
            result = applied(batch.operation, a, b)
            if smooth and batch.operation in _STEPS:
                result = _unless(result[0] != result[1], result)
            elif smooth and batch.operation == "hypot":
                result = _unless(result[0] <= 0, result)
            lows[batch.results], highs[batch.results] = result
    return lows, highs


def enclose(tape: Tape, low: Array, high: Array, smooth: bool = False) -> Interval:
    """Bounds of a tape's outputs while its symbols lie between `low` and `high`; a column each for several boxes.

    An output that may be undefined is the whole line.
    """
    least, most = (bounds[tape.outputs] for bounds in node_bounds(tape, low, high, smooth))
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
