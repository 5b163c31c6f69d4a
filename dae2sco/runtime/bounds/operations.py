"""A tape's operations on bands.

A function of a band is interpolated, and the error is bounded afterwards from the equation that the function meets.
So nothing rests on the interpolation. Where that gives less than plain intervals do, the interval stands in.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dae2sco.runtime.bounds.bands import Band, alike, norm
from dae2sco.runtime.bounds.basis import FINE, basis_of, bound_up, sheets
from dae2sco.runtime.bounds.chebyshev import SUM_ERROR, TERMS, UP, bernstein, transforms
from dae2sco.runtime.bounds.intervals import EPSILON, TINY, Interval, applied, around, node_bounds
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.tape import Tape

_TAYLOR = [1 / math.factorial(order) for order in range(11)]  # the last is for the remainder


def _either(condition: Any, first: Band, second: Band) -> Band:
    polynomial = np.where(condition[..., None], *alike(first.polynomial, second.polynomial))
    return Band(polynomial, np.where(condition, first.remainder, second.remainder))


def _interpolated(function: Callable[[Array], Array], a: Band) -> Band:
    """Any polynomial will do. Coefficients that are only noise would be amplified by a derivative."""
    forth, back = transforms(TERMS)
    if a.is_ranged:
        across, home = basis_of(a.polynomial).grid
        polynomial = bound_up(home @ function(across @ sheets(a.polynomial) @ forth.T) @ back.T)
    else:
        polynomial = function(a.polynomial @ forth.T) @ back.T
    return Band.of(polynomial * (np.abs(polynomial) > 4 * EPSILON * norm(polynomial)[..., None]))


def _largest(interval: Interval) -> Array:
    return np.maximum(-interval[0], interval[1])


def _error_at_middle(name: str, guess: Band, a: Band) -> Array:
    middle = Band.of(a.polynomial).middle
    return _largest(applied("sub", guess.middle, applied(name, middle, middle)))


def _parted(a: Band) -> tuple[Band, Band, Array]:
    """Its first sheet; the rest, h; and a bound of what Taylor's series of e^(ih) leaves out, rounding included."""
    rise = Band(a.polynomial * (np.arange(a.polynomial.shape[-1]) >= TERMS), a.remainder)
    left = rise.magnitude ** (len(_TAYLOR) - 1) * _TAYLOR[-1] + EPSILON * np.exp(rise.magnitude)
    return Band.of(a.polynomial[..., :TERMS]), rise, left * UP


def _horner(a: Band, coefficients: Sequence[float]) -> Band:
    total = a * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * a
    return total + coefficients[0]


def _inverse(a: Band) -> Band:
    """1/a − q = (1 − a q) / a."""
    guess, (low, high) = _interpolated(np.reciprocal, a), a.span
    return Band(guess.polynomial, (a * guess - 1).magnitude / np.maximum(np.maximum(low, -high), 0) * UP)


def _root(a: Band) -> Band:
    """√a − q = (a − q²) / (√a + q)."""
    guess = _interpolated(np.sqrt, a)
    least = np.maximum(np.sqrt(a.span[0]) / UP + guess.span[0], 0)
    return Band(guess.polynomial, (a - guess * guess).magnitude / least * UP)


def _exponential(a: Band) -> Band:
    """For the polynomial p of a, (q e^-p)' = (q' − p'q) e^-p. In θ, Taylor's series loses less."""
    if a.is_ranged:
        first, rise, left = _parted(a)
        return _exponential(first) * _horner(rise, _TAYLOR[:-1]).widened(left * np.exp(rise.magnitude))
    guess, (low, high) = _interpolated(np.exp, a), Band(a.polynomial, a.remainder).span
    error = _error_at_middle("exp", guess, a) + (guess.slope() - a.slope() * guess).magnitude
    return Band(guess.polynomial, (error * np.exp(high - low) + a.remainder * np.exp(high) + TINY) * UP)


def _waves(a: Band) -> tuple[Band, Band]:
    """The sine and the cosine: as `_exponential`, for e^(ip)."""
    if a.is_ranged:
        first, rise, left = _parted(a)
        (sine, cosine), square = _waves(first), -(rise * rise)
        even, odd = _horner(square, _TAYLOR[:-1:2]).widened(left), (_horner(square, _TAYLOR[1::2]) * rise).widened(left)
        return sine * even + cosine * odd, cosine * even - sine * odd
    sine, cosine, speed = _interpolated(np.sin, a), _interpolated(np.cos, a), a.slope()
    error = _error_at_middle("sin", sine, a) + _error_at_middle("cos", cosine, a) + a.remainder
    error += (sine.slope() - speed * cosine).magnitude + (cosine.slope() + speed * sine).magnitude
    return Band(sine.polynomial, error * UP), Band(cosine.polynomial, error * UP)


def _cosh(a: Band) -> Band:
    return (_exponential(a) + _exponential(-a)) * 0.5


def _square(a: Band) -> Band:
    product, span = a * a, a.span
    return Band(product.polynomial, product.remainder, applied("sq", span, span))


def _plus_one(a: Band) -> Band:
    total, one = a + 1, np.ones(1)
    return Band(total.polynomial, total.remainder, applied("add", a.span, (one, one)))


_DERIVATIVES: dict[str, tuple[Callable[[Array], Array], Callable[[Band], Band]]] = {
    "log": (np.log, _inverse),
    "sinh": (np.sinh, _cosh),
    "tanh": (np.tanh, lambda a: _square(_inverse(_cosh(a)))),
    "tan": (np.tan, lambda a: _square(_inverse(_waves(a)[1]))),
    "atan": (np.arctan, lambda a: _inverse(_plus_one(_square(a)))),
    "asin": (np.arcsin, lambda a: _inverse(_root(-(a * a) + 1))),
    "acos": (np.arccos, lambda a: -_inverse(_root(-(a * a) + 1))),
}


def _by_derivative(name: str, a: Band) -> Band:
    """f(p) − q is the integral of f'(p) p' − q', axis by axis; and f(a) − f(p) is bounded by f' on the whole band."""
    function, derivative = _DERIVATIVES[name]
    guess, slope = _interpolated(function, a), derivative(Band(a.polynomial, a.remainder))
    along = derivative(Band.of(a.polynomial)) if a.remainder.any() else slope
    error = _error_at_middle(name, guess, a)
    for own, inner in zip(guess.slopes(), a.slopes(), strict=True):
        error = error + (own - along * inner).magnitude
    return Band(guess.polynomial, (error + slope.magnitude * a.remainder) * UP)


def _raised(a: Band, b: Band) -> Band:
    """A negative base has a whole exponent, or `applied` calls the power undefined."""
    negative = a.span[1] < 0
    power = _exponential(b * _by_derivative("log", _either(negative, -a, a)))
    return _either(negative & (b.span[0] % 2 == 1), -power, power)


def _signed_span(a: Band) -> Interval:
    """Its span; where that holds zero, also by Bernstein's coefficients, which are exact at a step's ends."""
    low, high = a.span
    if a.is_ranged or not (doubtful := (low < 0) & (high > 0)).any():
        return low, high
    weights, polynomial, (low, high) = bernstein(TERMS).T, a.polynomial[doubtful], np.array([low, high])
    error = (SUM_ERROR * np.abs(polynomial) @ np.abs(weights) + a.remainder[doubtful][:, None]) * UP
    least, most = around(polynomial @ weights, error)
    low[doubtful], high[doubtful] = np.fmax(low[doubtful], least.min(1)), np.fmin(high[doubtful], most.max(1))
    return low, high


def _positive_part(a: Band) -> Band:
    """Where the sign is in doubt, the function lies between the least and the greatest that it can be."""
    low, high = _signed_span(a)
    return _either(low >= 0, a, Band.level((np.zeros_like(high), np.maximum(high, 0))))


def _greater(a: Band, b: Band) -> Band:
    """Where one is the greater throughout, it is taken as it is: a limit that is far off adds no rounding."""
    low, high = _signed_span(difference := a - b)
    return _either(low >= 0, a, _either(high <= 0, b, b + _positive_part(difference)))


def _hypot(a: Band, b: Band) -> Band:
    total = a * a + b * b
    return _root(Band(total.polynomial, total.remainder, applied("add", _square(a).span, _square(b).span)))


def _comparison(operation: str, a: Band, b: Band) -> Band:
    """From the difference, which may keep its sign where the two ranges overlap."""
    return Band.level(applied(operation, _signed_span(a - b), (np.zeros(1), np.zeros(1))))


_BAND_RULES: dict[str, Callable[[Band, Band], Band]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a * _inverse(b),
    "neg": lambda a, _: -a,
    "twice": lambda a, _: a + a,
    "sq": lambda a, _: a * a,
    "inv": lambda a, _: _inverse(a),
    "sqrt": lambda a, _: _root(a),
    "exp": lambda a, _: _exponential(a),
    "sin": lambda a, _: _waves(a)[0],
    "cos": lambda a, _: _waves(a)[1],
    "cosh": lambda a, _: _cosh(a),
    "pow": _raised,
    "constpow": _raised,
    "fabs": lambda a, _: _positive_part(a) * 2 - a,
    "fmax": _greater,
    "fmin": lambda a, b: -_greater(-a, -b),
    "sign": lambda a, _: Band.level(applied("sign", *[_signed_span(a)] * 2)),
    "le": partial(_comparison, "le"),
    "orders": partial(_comparison, "orders"),
    "hypot": _hypot,
    "cosine": lambda a, b: a * _inverse(_hypot(a, b)),
}


def operated(operation: str, a: Band, b: Band, found: Band | None = None) -> Band:
    """The better of the plain interval and a band, which may have been `found` already."""
    plain = Band.level(applied(operation, a.span, b.span))
    if operation not in _BAND_RULES and operation not in _DERIVATIVES:
        return plain
    result = found or (_by_derivative(operation, a) if operation in _DERIVATIVES else _BAND_RULES[operation](a, b))
    # An undefined interval has the remainder NaN, which loses every comparison and so is what remains.
    if not (better := (result.remainder <= plain.remainder) & np.isfinite(result.magnitude)).all():
        result = _either(better, result, plain)
    return Band(result.polynomial, result.remainder, plain.limits)


def along(tape: Tape, moving: Band, held: Interval, axes: Sequence[int] = ()) -> Band:
    """A tape's outputs [row, step], where its first symbols are `moving` [row, step] and the rest are `held`.

    Those at `axes` run through their intervals as θ does.
    """
    (count, steps), axes = moving.remainder.shape, list(axes)
    basis = FINE[len(axes)] if moving.polynomial.shape[-1] == TERMS else basis_of(moving.polynomial)
    low, high = moving.span
    moves = np.zeros(tape.nodes, dtype=bool)
    moves[:count] = moving.polynomial[..., 1:].any(axis=(1, 2)) | ((low != low[:, :1]) | (high != high[:, :1])).any(1)
    moves[count:][axes] = True
    for batch in tape.batches:
        moves[batch.results] = moves[batch.first] | moves[batch.second]
    # Nodes that do not move are found once, in plain intervals; only those that others read are stored.
    still = node_bounds(tape, np.concatenate([low[:, 0], held[0]]), np.concatenate([high[:, 0], held[1]]))
    stored = moves.copy()
    stored[tape.outputs] = True
    for batch in tape.batches:
        stored[batch.first[moves[batch.results]]] = stored[batch.second[moves[batch.results]]] = True
    place, size = np.cumsum(stored) - 1, (stored.sum(), steps)
    polynomial, (remainder, lows, highs) = np.zeros((*size, len(basis) * TERMS)), np.empty((3, *size))
    nodes = Band(polynomial, remainder, (lows, highs))

    def store(numbers: Any, band: Band) -> None:
        rows = place[numbers]
        polynomial[rows, :, : band.polynomial.shape[-1]], remainder[rows] = band.polynomial, band.remainder
        lows[rows], highs[rows] = band.span

    with np.errstate(all="ignore"):
        store(stored & ~moves, Band.level((still[0][stored & ~moves, None], still[1][stored & ~moves, None])))
        store(np.flatnonzero(moves[:count]), moving[moves[:count]])
        if axes:
            store(count + np.array(axes), Band.over((held[0][axes], held[1][axes]), basis)[:, None])
        waves: dict[bytes, tuple[Band, Band]] = {}  # a sine and a cosine are found together
        for batch in tape.batches:
            if (live := moves[batch.results]).any():
                a, found = nodes[place[first := batch.first[live]]], None
                b = a if np.array_equal(first, batch.second[live]) else nodes[place[batch.second[live]]]
                if batch.operation in ("sin", "cos"):
                    order, key = np.argsort(first), np.sort(first).tobytes()
                    waves = {key: waves.get(key) or _waves(a[order])}
                    found = waves[key][batch.operation == "cos"][np.argsort(order)]
                store(batch.results[live], operated(batch.operation, a, b, found))
    return nodes[place[tape.outputs]]
