"""Definiteness and bounds of inverses, against elimination on fractions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime.precise import SEEDS, examples, fractions, is_exactly_definite

from dae2sco.kernel.definite import is_definite
from dae2sco.runtime.regions.quadratic_forms import inverse_bound, quadratic_forms

SIZES = st.integers(2, 6)


def random_matrix(random, size, least):
    """With the eigenvalue `least` and others near 1, then in units from 1e-8 to 1e8. Also its weakest direction."""
    basis, units = np.linalg.qr(random.normal(size=(size, size)))[0], 10.0 ** random.uniform(-8, 8, size)
    matrix = (basis * [least, *random.uniform(0.5, 2, size - 1)]) @ basis.T
    return (matrix + matrix.T) / 2 * np.outer(units, units), basis[:, 0] / units, np.outer(units, units)


def worst(matrix, error, weakest):
    return fractions(matrix) - fractions(error * np.sign(np.outer(weakest, weakest)))


@examples(300)
@given(SEEDS, SIZES, st.sampled_from([-1e-3, -1e-16, -1e-17, 0, 1e-16, 1e-15, 1e-14, 1e-12, 1e-3]))
def test_only_a_definite_matrix_passes_and_one_with_room_does(seed, size, least):
    matrix = random_matrix(np.random.default_rng(seed), size, least)[0]
    assert is_exactly_definite(fractions(matrix)) if is_definite(matrix) else least < 1e-12


@examples(150)
@given(SEEDS, SIZES, st.floats(0, 1))
def test_the_worst_matrix_within_the_error_is_definite_too(seed, size, share):
    matrix, weakest, units = random_matrix(np.random.default_rng(seed), size, 1e-6)
    error = 1e-6 * share * units
    assert is_exactly_definite(worst(matrix, error, weakest)) if is_definite(matrix, error) else share > 0.01


def test_definiteness_is_refused_within_rounding_and_within_the_stated_error():
    nearly = np.array([[1, 1], [1, 1 + 4e-16]])
    assert not is_definite(nearly, 0 * nearly)
    assert is_definite(np.diag([1e-20, 1e20]), 0 * nearly)
    assert not is_definite(np.eye(2), np.ones((2, 2)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (0, 1), (1, 0)])
def test_an_entry_or_an_error_that_is_not_finite_is_refused(bad, place):
    spoilt = np.zeros((2, 2))
    spoilt[place] = bad
    assert not is_definite(np.eye(2) + spoilt) and not is_definite(np.eye(2), spoilt)


def test_an_overflow_in_the_factorisation_is_refused():
    """Some LAPACKs take a pivot that is NaN for a positive one."""
    with np.errstate(all="ignore"):
        assert not is_definite(np.array([[1e-280, 0, 1e200], [0, 1e-280, 0], [1e200, 0, 1e-280]]))


def test_both_triangles_are_read():
    lopsided = np.array([[1.0, -10], [0, 1]])
    assert not is_definite(lopsided) and not is_definite(lopsided.T)


@examples(80)
@given(SEEDS, SIZES, st.sampled_from([1, 1e-3, 1e-6]), st.sampled_from([0, 1e-6]))
def test_an_inverse_bound_is_above_the_inverse_and_near_it(seed, size, least, share):
    matrix, weakest, units = random_matrix(np.random.default_rng(seed), size, least)
    error, unit = share * least * units, fractions(np.eye(size))
    bound = inverse_bound(matrix, error)
    assert is_exactly_definite(np.block([[worst(matrix, error, weakest), unit], [unit, fractions(bound)]]))
    assert not is_exactly_definite(np.block([[fractions(matrix), unit], [unit, fractions(0.9 * bound)]]))


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, 1]], [[1, np.nan], [np.nan, 1]]])
def test_a_matrix_that_is_not_definite_has_no_inverse_bound(matrix):
    with np.errstate(all="ignore"):
        assert inverse_bound(np.array(matrix, dtype=float)) is None


@examples(60)
@given(SEEDS, SIZES)
def test_a_quadratic_form_is_bounded_where_its_terms_cancel(seed, size):
    matrix, weakest, _ = random_matrix(np.random.default_rng(seed), size, 1e-14)
    (bound,) = quadratic_forms(matrix, weakest[None])
    for row in map(fractions, (weakest, np.nextafter(weakest, np.inf))):
        assert row @ fractions(matrix) @ row <= bound < 1e-12
