"""Elementary functions of Chebyshev models.

A function is interpolated, and the error is bounded afterwards from an equation that the function meets. So nothing
rests on the interpolation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dae2sco.kernel.basis import basis_of, sheets, unsplit_terms
from dae2sco.kernel.chebyshev import SUM_ERROR, TERMS, UP, bernstein, transforms
from dae2sco.kernel.chebyshev_models import ChebModel, alike, norm
from dae2sco.kernel.intervals import (
    EPSILON,
    TINY,
    Array,
    Interval,
    Rule,
    add,
    around,
    cosine,
    exponential,
    logarithm,
    sine,
    square,
    subtract,
)

_TAYLOR = [1 / math.factorial(order) for order in range(11)]  # the last is for the remainder


def either(condition: Any, first: ChebModel, second: ChebModel) -> ChebModel:
    polynomial = np.where(condition[..., None], *alike(first.polynomial, second.polynomial))
    return ChebModel(polynomial, np.where(condition, first.remainder, second.remainder))


def _interpolated(function: Callable[[Array], Array], a: ChebModel) -> ChebModel:
    """A polynomial near the function of `a`. Coefficients that are only noise are dropped."""
    forth, back = transforms(TERMS)
    if a.is_ranged:
        across, home = basis_of(a.polynomial).grid
        polynomial = unsplit_terms(home @ function(across @ sheets(a.polynomial) @ forth.T) @ back.T)
    else:
        polynomial = function(a.polynomial @ forth.T) @ back.T
    return ChebModel.of(polynomial * (np.abs(polynomial) > 4 * EPSILON * norm(polynomial)[..., None]))


def _error_at_middle(rule: Rule, guess: ChebModel, a: ChebModel) -> Array:
    middle = ChebModel.of(a.polynomial).middle
    return np.asarray(np.abs(subtract(guess.middle, rule(middle, middle))).max(axis=0))


def _parted(a: ChebModel) -> tuple[ChebModel, ChebModel, Array]:
    """The part of `a` without θ; the rest, h; and a bound of the error of Taylor's series of e^(ih)."""
    rise = ChebModel(a.polynomial * (np.arange(a.polynomial.shape[-1]) >= TERMS), a.remainder)
    left = rise.magnitude ** (len(_TAYLOR) - 1) * _TAYLOR[-1] + EPSILON * np.exp(rise.magnitude)
    return ChebModel.of(a.polynomial[..., :TERMS]), rise, left * UP


def _horner(a: ChebModel, coefficients: Sequence[float]) -> ChebModel:
    total = a * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * a
    return total + coefficients[0]


def inverse_of(a: ChebModel) -> ChebModel:
    """1/a − q = (1 − a q) / a."""
    guess, (low, high) = _interpolated(np.reciprocal, a), a.span
    return ChebModel(guess.polynomial, (a * guess - 1).magnitude / np.maximum(np.maximum(low, -high), 0) * UP)


def root_of(a: ChebModel) -> ChebModel:
    """√a − q = (a − q²) / (√a + q)."""
    guess = _interpolated(np.sqrt, a)
    least = np.maximum(np.sqrt(a.span[0]) / UP + guess.span[0], 0)
    return ChebModel(guess.polynomial, (a - guess * guess).magnitude / least * UP)


def exp_of(a: ChebModel) -> ChebModel:
    """For the polynomial p of a, (q e^-p)' = (q' − p'q) e^-p. In θ, Taylor's series loses less."""
    if a.is_ranged:
        first, rise, left = _parted(a)
        return exp_of(first) * _horner(rise, _TAYLOR[:-1]).widened(left * np.exp(rise.magnitude))
    guess, (low, high) = _interpolated(np.exp, a), ChebModel(a.polynomial, a.remainder).span
    error = _error_at_middle(exponential, guess, a) + (guess.slope() - a.slope() * guess).magnitude
    return ChebModel(guess.polynomial, (error * np.exp(high - low) + a.remainder * np.exp(high) + TINY) * UP)


def waves_of(a: ChebModel) -> tuple[ChebModel, ChebModel]:
    """The sine and the cosine, with the error bound of `exp_of` applied to e^(ip)."""
    if a.is_ranged:
        first, rise, left = _parted(a)
        (sin, cos), second = waves_of(first), -(rise * rise)
        even, odd = _horner(second, _TAYLOR[:-1:2]).widened(left), (_horner(second, _TAYLOR[1::2]) * rise).widened(left)
        return sin * even + cos * odd, cos * even - sin * odd
    sin, cos, speed = _interpolated(np.sin, a), _interpolated(np.cos, a), a.slope()
    error = _error_at_middle(sine, sin, a) + _error_at_middle(cosine, cos, a) + a.remainder
    error += (sin.slope() - speed * cos).magnitude + (cos.slope() + speed * sin).magnitude
    return ChebModel(sin.polynomial, error * UP), ChebModel(cos.polynomial, error * UP)


def cosh_of(a: ChebModel) -> ChebModel:
    return (exp_of(a) + exp_of(-a)) * 0.5


def by_derivative(
    function: Callable[[Array], Array], rule: Rule, derivative: Callable[[ChebModel], ChebModel], a: ChebModel
) -> ChebModel:
    """For the polynomial p of a and the interpolant q, f(p) − q is the integral of f'(p) p' − q', axis by axis.

    f(a) − f(p) is bounded by f' on all of a.
    """
    guess, slope = _interpolated(function, a), derivative(ChebModel(a.polynomial, a.remainder))
    along = derivative(ChebModel.of(a.polynomial)) if a.remainder.any() else slope
    error = _error_at_middle(rule, guess, a)
    for own, inner in zip(guess.slopes(), a.slopes(), strict=True):
        error = error + (own - along * inner).magnitude
    return ChebModel(guess.polynomial, (error + slope.magnitude * a.remainder) * UP)


def power_of(a: ChebModel, b: ChebModel) -> ChebModel:
    """A negative base has a whole exponent, or else the interval rule calls the power undefined."""
    negative = a.span[1] < 0
    power = exp_of(b * by_derivative(np.log, logarithm, inverse_of, either(negative, -a, a)))
    return either(negative & (b.span[0] % 2 == 1), -power, power)


def signed_span(a: ChebModel) -> Interval:
    """Bounds of `a`. Where they hold zero, Bernstein's coefficients narrow them, being exact at a step's ends."""
    low, high = a.span
    if a.is_ranged or not (doubtful := (low < 0) & (high > 0)).any():
        return low, high
    weights, polynomial, (low, high) = bernstein(TERMS).T, a.polynomial[doubtful], np.array([low, high])
    error = (SUM_ERROR * np.abs(polynomial) @ np.abs(weights) + a.remainder[doubtful][:, None]) * UP
    least, most = around(polynomial @ weights, error)
    low[doubtful], high[doubtful] = np.fmax(low[doubtful], least.min(1)), np.fmin(high[doubtful], most.max(1))
    return low, high


def positive_part(a: ChebModel) -> ChebModel:
    """Where the sign is in doubt, the function lies between the least and the greatest that it can be."""
    low, high = signed_span(a)
    return either(low >= 0, a, ChebModel.level((np.zeros_like(high), np.maximum(high, 0))))


def greater_of(a: ChebModel, b: ChebModel) -> ChebModel:
    """Where one is the greater throughout, it is taken as it is: a limit that is far off adds no rounding."""
    low, high = signed_span(difference := a - b)
    return either(low >= 0, a, either(high <= 0, b, b + positive_part(difference)))


def hypot_of(a: ChebModel, b: ChebModel) -> ChebModel:
    total = a * a + b * b
    return root_of(ChebModel(total.polynomial, total.remainder, add(square(a.span, a.span), square(b.span, b.span))))
