"""A certificate does not depend on how fast the machine is."""

import itertools
import time
from types import SimpleNamespace

import pytest
from support import example

from dae2sco.certificates import clock
from dae2sco.compiler import analyse, certify
from dae2sco.language import parse
from dae2sco.options import Options


def certificate(method, search_time, **more):
    options = Options(method=method, horizon=0, search_time=search_time)
    return certify(analyse(parse(example("pendulum"))), options, **more).record["certificate"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lure", "sos", "ball"])
def test_a_search_that_is_cut_short_ends_alike_on_a_slow_machine(method, monkeypatch):
    usual = certificate(method, 1)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=itertools.count(0, 1000).__next__))
    assert certificate(method, 1) == usual


def test_the_work_allowed_and_a_deadline_each_cut_a_search_short():
    assert certificate("lure", 0.2) != certificate("lure", None) != certificate("lure", None, deadline=time.monotonic())
