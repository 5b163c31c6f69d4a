"""Sampled sectors and their proof, against closed forms and dense sampling."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from dae2sco.certificates.sector.sampled_sectors import Sampler
from dae2sco.language.corners import fmax
from dae2sco.language.expressions import FUNCTIONS
from dae2sco.proof.sectors import proves_sector

y, q = sympy.symbols("y q")
DOMAINS = {"log": (0.05, 6), "sqrt": (0.05, 6), "tan": (-1.4, 1.4), "asin": (-0.95, 0.95), "acos": (-0.95, 0.95)}


def proved(function, box, sector):
    return proves_sector(function, y, {y: tuple(box[:, 0]), q: tuple(box[:, 2])}, tuple(box[:, 1]), tuple(sector))


def densely(function, box):
    h = sympy.lambdify([y, q], function)
    at, rest, gain = np.meshgrid(*(np.linspace(*box[:, k], count) for k, count in enumerate((3001, 61, 5))))
    apart = abs(at - rest) > 1e-6
    quotients = (h(at, gain) - h(rest, gain))[apart] / (at - rest)[apart]
    return quotients.min(), quotients.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@settings(derandomize=True, max_examples=2, deadline=None, database=None)
@given(st.lists(st.integers(0, 100), min_size=4, max_size=4, unique=True), st.integers(-20, 20))
def test_a_sector_is_proved_and_tight(name, shares, gain):
    low, least, most, high = np.interp(sorted(shares), (0, 100), DOMAINS.get(name, (-4, 4)))
    box = np.array([[low, least, gain / 10], [high, most, gain / 10 + 0.3]])
    function = q * FUNCTIONS[name](y)
    sector, (lower, upper) = Sampler(function, y, [q]).sector(box), densely(function, box)
    slack = 5e-3 * (upper - lower)
    assert lower - slack <= sector[0] <= lower and upper <= sector[1] <= upper + slack
    assert proved(function, box, sector)
    assert not proved(function, box, (lower + slack / 100, sector[1]))
    assert not proved(function, box, (sector[0], upper - slack / 100))


def test_the_sine_keeps_a_positive_sector_past_its_crest():
    box = np.array([[-2.5, -0.4, 1], [2.5, 0.4, 1]])
    sector = Sampler(sympy.sin(y), y, [q]).sector(box)
    assert sector == pytest.approx([(np.sin(2.5) - np.sin(0.4)) / 2.1, 1], abs=3e-4)
    assert sector[0] > 0 and proved(sympy.sin(y), box, sector)


@pytest.mark.parametrize("function", [sympy.sin(y - q), sympy.exp(-q / (y + 4)), sympy.tanh(5 * q * y) - y**3, q**y])
def test_a_quantity_may_stand_anywhere(function):
    box = np.array([[-2, -0.5, 0.3], [2, 0.7, 1.6]])
    sector, (lower, upper) = Sampler(function, y, [q]).sector(box), densely(function, box)
    assert sector[0] <= lower and upper <= sector[1] and proved(function, box, sector)


@pytest.mark.parametrize("function", [1 / y, sympy.log(y), sympy.sqrt(y**2), sympy.tan(y), y + 1 / q])
def test_no_sector_is_proved_across_a_singularity(function):
    assert not proved(function, np.array([[-1, 0.5, -1], [2, 0.6, 1.5]]), (-1e9, 1e9))


@pytest.mark.slow
@pytest.mark.parametrize("decay", [1, 2, 3, 4])
def test_a_corner_counts_though_its_impulses_may_cancel_in_a_derivative(decay):
    """From a rest at 0, the quotient of max(y, 0) exp(-y / decay) comes as near to 1 as one likes."""
    y = sympy.Symbol("y")
    function, box = fmax(y, 0) * sympy.exp(-y / decay), {y: (-0.71, 0.38)}
    assert proves_sector(function, y, box, (-0.01, 0.01), (-0.1, 1.1))
    for rests in ((0, 0), (-0.01, 0.01), (-0.2, 0.1), (-0.71, 0.38)):
        assert not proves_sector(function, y, box, rests, (-0.1, 0.98))
