"""The example of a module in a dispatch loop."""

import runpy
import sys

import pytest
from support import three_bus_angle_error


@pytest.mark.slow
def test_the_dispatch_loop(run, examples, tmp_path, monkeypatch, capsys):
    assert run("compile", examples / "three_bus.dae", "-o", tmp_path / "solver.py").code == 0
    monkeypatch.syspath_prepend(tmp_path)
    try:
        loop = runpy.run_path(str(examples / "dispatch_loop.py"))
        first, last = loop["dispatch"]([1.2, 1.25])
        loop["main"]()
    finally:
        sys.modules.pop("solver", None)
    assert first.status == last.status == "certified"
    costs = [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert len(costs) == 6 and costs[2:4] == pytest.approx([first.objective, last.objective], abs=0.02)
    assert three_bus_angle_error(last.values, load=(0, 1.25, 0.0378)) < 1e-6
