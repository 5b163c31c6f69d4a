"""A branch of roots is accepted only if it is one, from end to end."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from runtime.precise import symbolic

from dae2sco.kernel.branch import Continuation, Homotopy, Root
from dae2sco.kernel.chebyshev import DEGREE
from dae2sco.kernel.chebyshev_models import constants
from dae2sco.kernel.equations import Equations
from dae2sco.kernel.graph import Graph

Z, P = 0, -1  # the first unknown, and what is given
KNOTS = np.linspace(0, 1, 5)


def equations(*rows):
    graph = Graph()
    symbols = graph.symbols(len(rows) + 1)
    return Equations(graph, [symbolic(row, graph, symbols) for row in rows], symbols[:-1], symbols[-1:], [])


def homotopy(start, end, residual=("sub", ("sq", Z), P), doubt=0.0):
    ends = ((np.array([value - doubt]), np.array([value + doubt])) for value in (start, end))
    return Homotopy(equations(residual), *ends, (np.zeros(0),) * 2)


def claim(root, start=1.0, end=2.0, box=1e-6, knots=KNOTS):
    values = start + (end - start) * knots
    path = [
        chebyshev.chebinterpolate(lambda tau, a=a, b=b: root(a + (b - a) * (tau + 1) / 2), DEGREE)
        for a, b in pairwise(values)
    ]
    return Continuation(knots, np.array([path]), np.full((1, len(path)), box))


def ends(moving, branch):
    with np.errstate(all="ignore"):
        return moving.ends(branch)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("doubt", [0, 1e-7])
def test_the_ends_of_a_true_branch_hold_the_roots(scale, doubt):
    branch = claim(np.sqrt, scale, 2 * scale, 1e-6 * scale**0.5)
    found = ends(homotopy(scale, 2 * scale, doubt=doubt * scale), branch)
    with mpmath.workdps(40):
        for root, value in zip(found, (scale, 2 * scale), strict=True):
            (low,), (high,) = root.bounds
            assert low <= mpmath.sqrt(value - doubt * scale) and mpmath.sqrt(value + doubt * scale) <= high
            assert high - low < (1e-10 + 3 * doubt) * scale**0.5


def test_a_path_that_is_off_by_less_than_its_box_still_gives_the_true_root():
    (low,), (high,) = ends(homotopy(1, 4), claim(lambda p: np.sqrt(p) + 1e-3, 1, 4, box=1e-2))[1].bounds
    assert low <= 2 <= high


def with_path(branch, step, change):
    path = branch.path.copy()
    path[0, step] = change(path[0, step])
    return replace(branch, path=path)


CORRUPTIONS = {
    "moved out of its box": lambda b: with_path(b, 2, lambda step: step + 2e-6 * np.eye(1, len(step))),
    "a wiggle between the ends": lambda b: with_path(
        b, 2, lambda c: c + 2e-6 * (np.eye(len(c))[3] - np.eye(len(c))[1])
    ),
    "one step on the other branch": lambda b: with_path(b, 2, np.negative),
    "NaN in the path": lambda b: with_path(b, 1, lambda step: step * np.nan),
    "a box that holds both roots": lambda b: replace(b, box=b.box + 3),
    "no box": lambda b: replace(b, box=0 * b.box),
    "a negative box": lambda b: replace(b, box=-b.box),
    "an infinite box": lambda b: replace(b, box=np.inf * b.box),
    "NaN for a box": lambda b: replace(b, box=np.nan * b.box),
    "a step dropped": lambda b: Continuation(np.delete(b.knots, 2), np.delete(b.path, 2, 1), b.box[:, 1:]),
    "knots that stop short": lambda b: Continuation(b.knots[:-1], b.path[:, :-1], b.box[:, :-1]),
    "knots that start late": lambda b: Continuation(b.knots[1:], b.path[:, 1:], b.box[:, 1:]),
    "NaN for a knot": lambda b: replace(b, knots=np.where(b.knots == 0.5, np.nan, b.knots)),
}


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_branch_is_rejected(name):
    assert ends(homotopy(1, 2), claim(np.sqrt))
    assert ends(homotopy(1, 2), CORRUPTIONS[name](claim(np.sqrt))) is None


def test_a_path_that_stops_short_of_its_knots_is_rejected(monkeypatch):
    """A large model takes its steps one at a time, so that no shapes clash."""
    monkeypatch.setattr(Equations, "chunks", lambda _, count: [slice(step, step + 1) for step in range(count)])
    branch = claim(np.sqrt)
    assert ends(homotopy(1, 2), replace(branch, path=branch.path[:, :2], box=branch.box[:, :2])) is None


def test_a_negative_box_does_not_turn_the_test_round():
    """z p = 1 has no root at p = 0."""
    for box in -(10.0 ** np.arange(-3, 20, 3)):
        branch = claim(lambda p: p, -1, 2, box, np.array([0.0, 1.0]))
        assert ends(homotopy(-1, 2, ("sub", ("mul", Z, P), Fraction(1))), branch) is None


@pytest.mark.parametrize("box", [1e-6, 1e-2, 1])
def test_no_branch_passes_a_fold_or_a_crossing(box):
    assert ends(homotopy(1, -0.01), claim(lambda p: np.sqrt(np.abs(p)), 1, -0.01, box)) is None
    assert ends(homotopy(1, -2, ("sub", ("sq", Z), ("sq", P))), claim(lambda p: p, 1, -2, box)) is None


def test_a_branch_links_only_its_own_ends():
    def root(value):
        return Root(constants(np.array([value])), np.array([1e-15]), np.array([1e-3]))

    moving, branch = homotopy(1, 2), claim(np.sqrt)
    first, last = moving.ends(branch)
    assert root(1.0).is_also(first) and root(2**0.5).is_also(last)
    assert not root(-1.0).is_also(first) and not root(-(2**0.5)).is_also(last)


def test_a_root_is_shown_in_unknowns_of_very_different_sizes():
    sizes, rows = 10.0 ** np.random.default_rng(1).uniform(-9, 9, 22), []
    shares = [Fraction(0), *(("div", k, Fraction(size)) for k, size in enumerate(sizes)), Fraction(0)]
    for size, before, own, after in zip(sizes, shares, shares[1:], shares[2:], strict=False):
        balance = "add", ("sub", ("add", before, after), ("mul", Fraction(3), own)), ("sq", own)
        rows.append(("mul", Fraction(size), balance))
    still = Homotopy(equations(*rows), *[(np.zeros(1),) * 2] * 2, (np.zeros(0),) * 2)
    with np.errstate(all="ignore"):
        ends = still.ends(Continuation(np.array([0.0, 1]), constants(np.zeros((22, 1))), 1e-16 * sizes[:, None]))
    assert ends and (ends[0].inner < 1e-16 * sizes).all()
