"""What is lost in rounding is never taken for room: not beside a huge timed term, and not inside a constant."""

import numpy as np
import pytest
from support import functions, solved

from dae2sco.errors import UncertifiedError
from dae2sco.kernel.feasibility import Feasibility

LOST = "const c = 1e17 * (sqrt(2 + 1e-16) - sqrt(2))\n"  # 3.5355, which is 0 in doubles
LAG = "decision k in [0, 10]\nstate x\ninput u = 0\nder(x) = u - 0.1 * x\nmaximize k\n"
KICK = "disturbance hit { jump: x = x + k }\n"


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (LAG + "always abs(x) <= 0.01 + 1e18 * max(0, 5 - t)\n" + KICK, 0.0165),
        (LOST + LAG + "subject to k <= 8 - c\n" + KICK, 4.4645),
        (LOST + LAG + "subject to k = 8 - c\n" + KICK, 4.4645),
        (LOST + LAG + "subject to -1e40 <= k <= 8 - c\n" + KICK, 4.4645),
        (LAG + "subject to k + 1e17 * (sqrt(2 + 1e-16) - sqrt(2)) <= 8\n" + KICK, 4.4645),
        (LOST + LAG + "subject to exp(8 - k - c) >= 1\n" + KICK, 4.4645),
        (LOST + LAG + "finally x <= 8 - c\ndisturbance hit { after: u = k }", 0.44645),
        (LOST + LAG + "uncertain w in [0.5, 1 + c]\nalways x <= 1\ndisturbance hit { jump: x = x + w * k }", 0.2205),
    ],
)
def test_no_answer_is_certified_past_its_true_limit(text, limit):
    try:
        solution = solved(text)
    except UncertifiedError:
        return
    assert solution.status != "certified" or solution.objective <= limit


def test_a_duration_may_hold_both_a_decision_and_an_uncertain_value():
    """x = 1 − exp(−t) reaches 0.5 at t = log 2."""
    text = "decision hold in [0.1, 2]\nuncertain w in [0, 0.1]\nstate x\ninput u = 0\nder(x) = u - x\nmaximize hold\n"
    solution = solved(text + "always x <= 0.5\ndisturbance hit { during hold + w: u = 1 }")
    assert solution.status == "certified" and 0.58 < solution.objective < 0.59315


def test_the_rounding_of_one_bound_is_no_room_at_the_other():
    feasibility = Feasibility(functions("decision k in [5, 1e30]\nstate x\nder(x) = -x").plant.exact)
    with np.errstate(all="ignore"):
        missed = [feasibility.missed(np.array([k, 0.0]), np.zeros(0)).any() for k in (0.5, 5 - 1e-11, 5)]
    assert missed == [True, True, False]


def test_a_limiter_may_rest_on_a_limit_that_is_no_double():
    text = LAG + "finally min(x, 0.3) <= 0.3\ndisturbance hit { after: u = k }"
    assert solved(text).status == "certified"


@pytest.mark.parametrize(
    ("equality", "root"),
    [
        ("exp(k) - 1 = 0.001", np.log1p(0.001)),
        ("log(1 + k) = 0.001", np.expm1(0.001)),
        ("(1 + k)^12 - 1 = 0.02", 1.02 ** (1 / 12) - 1),
        ("sqrt(100 + k^2) - 10 = 0.01", np.sqrt(0.2001)),
    ],
)
def test_an_equality_whose_terms_cancel_is_met_to_rounding(equality, root):
    solution = solved(LAG.replace("10]", "1]") + f"subject to {equality}\n" + KICK)
    assert solution.status == "certified" and solution.objective == pytest.approx(root, rel=1e-9)


@pytest.mark.parametrize(
    "setting", ["x in [1, 1]", "x\nsubject to x = 1", "x\nsubject to 1 = x", "x\nsubject to 1 <= x <= 1"]
)
def test_an_equality_is_not_certified_where_the_true_equilibrium_is_far_from_it(setting):
    """With k = 1 the point x = 1 meets its equation to rounding, but the equilibrium is at x = 0."""
    text = f"decision k in [0, 1]\nstate {setting}\ninput u = 0\nmaximize k\ndisturbance hit {{ during 1: u = 1e-9 }}\n"
    assert solved(text + "der(x) = k - 0.5 + u - 0.1 * x").objective == pytest.approx(0.6)
    assert solved(text + "der(x) = k - 1 + u - 1e-13 * x").status == "uncertified"
