"""Cases that hold a solution, true or stale."""

from pathlib import Path

import numpy as np
import pytest
from grid_referee import tables
from pypower.api import ppoption, runpf

CASE = Path(__file__).parents[2] / "examples" / "wscc9" / "wscc9.m"


@pytest.fixture
def flow():
    return runpf(tables(CASE), ppoption(VERBOSE=0, OUT_ALL=0))[0]


def saved(path, head, prefix, **named):
    rows = {name: "\n".join(" ".join(map(str, row)) for row in table) for name, table in named.items()}
    body = "".join(f"{prefix}{name} = [\n{text}\n];\n" for name, text in rows.items())
    path.write_text(f"{head}\n{prefix}baseMVA = 100;\n{body}")
    return path


def with_buses(tmp_path, flow, bus):
    head = "mpc.version = '2';"
    return saved(tmp_path / "case.m", head, "mpc.", bus=bus, gen=flow["gen"], branch=flow["branch"])


def sizes(result):
    return np.hypot(*(list(result.data[name].values()) for name in ("vr0", "vi0")))


def test_a_poor_start_does_not_give_the_collapsed_solution(imported, tmp_path, flow):
    bus = flow["bus"].copy()
    bus[3:, 7] = [0.6, 0.12, 0.65, 0.75, 0.8, 0.9]
    bus[1:, 8] = [-5, -10, -9, -55, -14, -13, -15, -13]
    assert sizes(imported(with_buses(tmp_path, flow, bus))) == pytest.approx(flow["bus"][:, 7], abs=1e-6)


def test_a_stored_solution_that_is_not_reproduced_is_reported(imported, tmp_path, flow):
    bus = flow["bus"].copy()
    assert "stored voltages" not in imported(with_buses(tmp_path, flow, bus)).out
    bus[4, 2] += 80
    assert "differs from the file's stored voltages" in imported(with_buses(tmp_path, flow, bus)).out


@pytest.mark.parametrize(
    ("head", "prefix"),
    [("function [baseMVA, bus, gen, branch] = old", ""), ("mpc.version = '1';", "mpc."), ("", "mpc.")],
)
def test_the_flows_of_a_solved_format_1_case_are_not_angle_limits(imported, tmp_path, flow, head, prefix):
    branch = np.delete(flow["branch"], [11, 12], axis=1)
    gen = np.hstack([flow["gen"][:, :10], np.tile([2.0, 0, 0, 0], (3, 1))])
    result = imported(saved(tmp_path / "old.m", head, prefix, bus=flow["bus"], gen=gen, branch=branch))
    assert "Angled" not in result.data
    assert "capability" not in result.out
