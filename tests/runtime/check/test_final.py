"""Only the final check certifies, and all that say `certified` go through it."""

from dataclasses import replace

import numpy as np
import pytest

from dae2sco import language
from dae2sco.margin import margins
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options
from dae2sco.runtime.check.final import Certified, FinalCheck, Rejection
from dae2sco.runtime.check.verdict import Verdict
from dae2sco.runtime.simulation.trial import Horizon

ARM = """
decision torque in [0, 9.9]
state angle in [0, pi/2]
state speed
input wind = 0
der(angle) = speed
der(speed) = torque + wind - 10 * sin(angle) - speed
subject to rating: torque <= 9.8
maximize torque
disturbance storm { during 0.5: wind = 3 }
"""


def evidence(torque, angle=None, **options):
    case = Prepared(language.parse(ARM), Options.of(options))
    point = np.array([torque, np.arcsin(torque / 10) if angle is None else angle, 0])
    with np.errstate(all="ignore"):
        return case.instance(case.basins, point).check.evidence(point, Horizon(30.0))


def test_a_certified_point_can_be_neither_forged_nor_moved():
    passed = evidence(5.0)
    assert passed.status == "certified"
    with pytest.raises(TypeError, match="only the kernel"):
        Certified(passed.point, passed.verdicts, object(), passed.horizon)
    with pytest.raises(TypeError, match="only the kernel"):
        replace(passed, point=passed.point + 1)
    with pytest.raises(ValueError, match="read-only"):
        passed.point[0] = 9.9


@pytest.mark.parametrize(
    ("torque", "angle", "cause"),
    [(9.95, None, "outside its bounds"), (9.85, None, "rating"), (5.0, 0.5, "is not met"), (9.5, None, "storm: ")],
)
def test_it_says_what_is_wrong_with_a_point(torque, angle, cause):
    rejection = evidence(torque, angle)
    assert isinstance(rejection, Rejection) and cause in str(rejection)


def test_a_set_that_can_be_left_certifies_nothing():
    assert evidence(5.0, method="simulate").status == "simulated"


@pytest.mark.parametrize("horizon", [0, "auto"])
def test_where_it_objects_no_solve_and_no_margin_is_certified(monkeypatch, horizon):
    monkeypatch.setattr(FinalCheck, "verdict", lambda *_: Verdict("vetoed"))
    model, options = language.parse(ARM), Options.of({"horizon": horizon})
    solution = Prepared(model, options).optimum()
    assert (solution.values, "vetoed" in solution.message) == ({}, True)
    (margin,) = margins(model, options, "guess").disturbances
    assert (margin.certified.passes, margin.certified.cause) == (None, "vetoed")
