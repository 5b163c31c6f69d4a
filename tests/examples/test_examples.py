"""With default options each example is certified close to its true optimum, and never beyond it."""

import pytest
from support import EXAMPLES, three_bus_angle_error

import dae2sco
from benchmarks.references import REFERENCES, SURVIVES


def solution_of(name):
    solution = dae2sco.compile(EXAMPLES / f"{name}.dae").solve()
    assert (solution.status, solution.path) == ("certified", "enclosed"), solution.message
    return solution


def test_three_bus():
    solution = solution_of("three_bus")
    assert REFERENCES["three_bus"].true <= solution.objective <= 2500.90
    assert three_bus_angle_error(solution.to_dict()["values"]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", "dc_microgrid", "reactor", "cubic", "van_der_pol", *SURVIVES])
def test_an_answer_is_within_two_percent_of_the_way_to_the_true_optimum(name):
    assert 0.98 <= REFERENCES[name].share(solution_of(name).objective) <= 1


@pytest.mark.parametrize("name", [name for name in SURVIVES if name != "chemostat"])
def test_a_reference_is_where_survival_ends(name):
    survives, true = SURVIVES[name][0], REFERENCES[name].true
    assert survives(true * (1 - 1e-5)) and not survives(true * (1 + 1e-5))


@pytest.mark.parametrize("feed", [10, 15, 19, 20])
def test_no_feed_beats_the_chemostat_reference(feed):
    """The cells are at most 0.4 of the feed, and at the best point the substrate is 0.0427 g/L."""
    survives, true = SURVIVES["chemostat"][0], REFERENCES["chemostat"].true
    assert not survives(1.0001 * true / (0.4 * (feed - 0.0427)), feed)
    assert survives(0.9999 * true / (0.4 * (feed - 0.0427)), feed) == (feed == 20)
