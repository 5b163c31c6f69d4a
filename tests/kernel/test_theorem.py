"""A theorem needs an outcome for each disturbance and each uncertain value, at its own operating point."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel.proofs import proof, verified
from runtime.precise import SEEDS, examples

from dae2sco.kernel.theorem import Checker, Theorem, _is_covered
from dae2sco.kernel.tube import NotProvedError


@examples(300)
@given(SEEDS, st.integers(1, 3), st.integers(1, 25))
def test_a_box_is_covered_just_if_each_point_of_a_finer_grid_is(seed, axes, count):
    """All faces are at whole numbers, so the halves between them stand for all other points."""
    random = np.random.default_rng(seed)
    low, high = np.sort(random.integers(0, 4, (2, axes)), axis=0).astype(float)
    lows = random.integers(-1, 3, (count, axes)).astype(float)
    highs = lows + random.integers(0, 4, lows.shape)
    points = np.array(list(product(*(np.arange(a, b + 0.25, 0.5) for a, b in zip(low, high, strict=True)))))[:, None]
    assert _is_covered((low, high), lows, highs) == ((lows <= points) & (points <= highs)).all(2).any(1).all()


@pytest.mark.parametrize(("start", "covered"), [(0.5, True), (np.nextafter(0.5, 1), False), (np.nan, False)])
def test_a_crack_of_one_double_is_seen(start, covered):
    lows, highs = np.array([[0, -np.inf], [start, 0]]), np.array([[0.5, np.inf], [1, 1]])
    assert _is_covered((np.zeros(2), np.ones(2)), lows, highs) == covered


def restated(theorem, **changes):
    parts = {name: getattr(theorem, name) for name in ("point", "params", "ranges", "outcomes")}
    with np.errstate(all="ignore"):
        return Theorem(Checker(theorem.model), **parts | changes)


def test_outcomes_count_only_for_their_own_point_and_disturbance():
    theorem = verified(proof("algebraic"))
    assert restated(theorem).claim == "converges" and len(theorem.outcomes) == 2
    for changes in (
        {"params": theorem.params + 1},
        {"outcomes": theorem.outcomes[:1] * 2},
        {"outcomes": theorem.outcomes[1:] * 2},
        {"outcomes": [replace(each, subject="") for each in theorem.outcomes]},
    ):
        with pytest.raises(NotProvedError, match="is not proved"):
            restated(theorem, **changes)


def test_wider_ranges_than_those_that_were_proved_are_not():
    theorem = verified(proof("uncertain"))
    with pytest.raises(NotProvedError, match="push is not proved for every uncertain value"):
        restated(theorem, ranges=(theorem.ranges[0], theorem.ranges[1] + 1e-9))
