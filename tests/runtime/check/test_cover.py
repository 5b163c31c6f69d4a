"""The pieces of a proof make up the whole box, and a proof that stops short says how far it came."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runtime.precise import SEEDS, examples
from support import functions

from dae2sco.runtime.check.cover import MOST_PIECES, TOO_FINE, Cover
from dae2sco.runtime.check.verdict import ENCLOSED, Verdict
from dae2sco.runtime.work.monitor import Monitor, TimeUpError

PROVED, SIMULATED = Verdict("", 0.5, 1.0, 2.0, "converges", path=ENCLOSED), Verdict("")


@cache
def event_with(axes):
    text = f"set S = 1..{axes}\nuncertain s[S] in [0.1, 0.7]\nstate x\nder(x) = -x * sum(s[k] for k in S)"
    return functions(text).plant.events[0]


def covered(judge, axes=2):
    """The verdict, the pieces that passed, and how many were tried."""
    passed, tried = [], []

    def prove(pieces):
        verdicts = [judge(piece) for piece in pieces]
        tried.extend(pieces)
        passed.extend(piece for piece, each in zip(pieces, verdicts, strict=True) if each is PROVED and piece.share)
        return verdicts

    verdict = Cover(event_with(axes), prove, Monitor()).verdict([0.7] * axes, SIMULATED)
    return verdict, passed, len(tried)


@examples(25)
@given(SEEDS, st.integers(1, 4))
def test_every_value_is_in_a_piece_that_passed_whatever_is_blamed(seed, axes):
    random = np.random.default_rng(seed)

    def judge(piece):
        blame = tuple(random.choice([0, 1, -1, np.nan, 1e300], random.integers(5)))
        return PROVED if piece.share < 0.01 or random.random() < 0.3 else Verdict("no", blame=blame)

    verdict, passed, _ = covered(judge, axes)
    assert (verdict.path, verdict.share, verdict.pieces) == (ENCLOSED, 1, len(passed))
    points = np.vstack([random.uniform(0.1, 0.7, (200, axes)), random.choice([0.1, 0.4, 0.7], (20, axes))])
    assert np.any([piece.holds(points) for piece in passed], axis=0).all()
    assert sum(np.prod(piece.high - piece.low) for piece in passed) == pytest.approx(0.6**axes)


@pytest.mark.parametrize("failure", [Verdict("no"), Verdict("", unenclosed="only integrated")])
def test_one_value_that_is_not_enclosed_leaves_the_box_unproved(failure):
    verdict, passed, _ = covered(lambda piece: failure if piece.holds(np.array([[0.123, 0.456]])) else PROVED)
    assert (
        verdict.path != ENCLOSED
        and verdict.unenclosed.startswith(TOO_FINE)
        and "near s[1] = 0.123, s[2] = 0.456" in verdict.unenclosed
    )
    assert verdict.share == sum(piece.share for piece in passed) < 1


def test_a_failing_simulation_ends_the_proof():
    verdict, _, tried = covered(lambda piece: Verdict("it tips", refuted=tuple(piece.middle) * (piece.share < 0.2)))
    assert verdict.problem == "it tips" and len(verdict.refuted) == 2 and tried < 20


def test_too_many_pieces_are_foreseen():
    verdict, _, tried = covered(lambda piece: PROVED if piece.share < 1e-6 else Verdict("no"))
    assert f"more than {MOST_PIECES:,} pieces" in verdict.unenclosed and tried < 100


def test_when_the_time_is_up_the_share_so_far_is_given():
    def judge(piece):
        if piece.share == 0.25:
            raise TimeUpError
        return PROVED if piece.share < 1 and piece.low[0] > 0.1 else Verdict("no")

    verdict, _, _ = covered(judge, 1)
    assert (verdict.share, verdict.pieces, verdict.path) == (0.5, 1, "integrated")


def test_the_weakest_claim_and_the_longest_time_stand_for_the_box():
    slow = Verdict("", 0.1, 1.0, 9.0, "bounded", path=ENCLOSED)
    verdict, _, _ = covered(
        lambda piece: Verdict("no") if piece.share == 1 else slow if piece.low[0] > 0.1 else PROVED, 1
    )
    assert (verdict.claim, verdict.elapsed, verdict.value) == ("bounded", 9, 0.5)
