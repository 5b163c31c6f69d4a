"""Least values and matrix products of polynomials, against exact arithmetic."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from runtime.precise import DIGITS, SCALES, SEEDS, chebyshev_values, examples, fractions, polynomial_at

from dae2sco.kernel.chebyshev import EPSILON, TERMS, cosines, least_values, matrix_product


def least_of(coefficients):
    """A value that the polynomial takes, at the lowest of its ends and turning points."""
    turns = chebyshev.chebroots(chebyshev.chebder(coefficients)).real.clip(-1, 1)
    with mpmath.workdps(DIGITS):
        return min(polynomial_at(coefficients, tau) for tau in (-1, 1, *turns))


@examples(150)
@given(SEEDS, SCALES, st.sampled_from([-1, -1e-9, -1e-15, 1e-15, 1e-9, 1e-4, 1e-2, 1, 1e3]))
def test_a_least_value_is_a_lower_bound_and_is_positive_where_there_is_room(seed, scale, room):
    random = np.random.default_rng(seed)
    coefficients = scale * random.normal(size=TERMS) * random.choice([0.1, 0.6, 1]) ** np.arange(TERMS)
    coefficients[0] += room * scale - float(least_of(coefficients))
    (least,) = least_values(coefficients[None])
    assert least <= least_of(coefficients)
    assert least > 0 or room < 1e-4


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, 3])
def test_a_polynomial_that_is_not_finite_is_not_positive(bad, place):
    coefficients = np.eye(1, TERMS)
    coefficients[0, place] = bad
    with np.errstate(all="ignore"):
        assert not least_values(coefficients)[0] > 0


@pytest.mark.parametrize("parts", [30, 58, 1024, 16384])
def test_cosines_are_as_near_as_is_assumed(parts):
    multiples = np.random.default_rng(0).integers(0, TERMS * parts, 300)
    with mpmath.workdps(30):
        for multiple, found in zip(multiples.tolist(), cosines(multiples, parts), strict=True):
            assert abs(mpmath.cospi(mpmath.mpf(multiple) / parts) - found) <= 16 * EPSILON


@examples(60)
@given(SEEDS, st.tuples(*[st.sampled_from([1, 2, 7, TERMS])] * 2), st.integers(1, 6))
def test_a_matrix_product_is_within_its_error_of_the_exact_one(seed, terms, inner):
    random = np.random.default_rng(seed)
    first, second = (
        random.normal(size=(2, count, *shape)) * 10.0 ** random.integers(-8, 9, (2, 1, *shape))
        for count, shape in zip(terms, ((2, inner), (inner, 3)), strict=True)
    )
    product, error = matrix_product(first, second)
    assert (error <= 1e-11 * np.abs(first).sum(axis=1) @ np.abs(second).sum(axis=1)).all()
    for step, tau in enumerate((Fraction(1), Fraction(int(random.integers(-64, 64)), 64))):
        a, b, found = (
            np.tensordot(chebyshev_values(tau, part.shape[1]), fractions(part[step]), 1)
            for part in (first, second, product)
        )
        assert (abs(a @ b - found) <= fractions(error[step])).all()
