"""`dae2sco verify --at` proves a stored answer again, and rejects one that does not hold."""

import json
import re
from math import exp

import pytest

import dae2sco
from dae2sco.backends.module import DIGEST, digest

# x rises toward push + 2 while it is heated, and must stay under 2.
TANK = """\
set S = 1..2
const most = 1.9
param seconds = 1 in [0, 3]
param heating[S] = 1
decision push in [0, 1.95] guess 0.5
state x
input heat = 0
balance: der(x) = push + heat - x
maximize push
subject to cap: x <= most
always cool: x <= 2
disturbance surge {
  during seconds: heat = heating[1] + heating[2]
}
"""


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """Its model's file, its module's, and its answer."""
    folder = tmp_path_factory.mktemp("tank")
    (folder / "tank.dae").write_text(TANK)
    compiled = dae2sco.compile(folder / "tank.dae")
    compiled.write(folder / "solver.py")
    return folder / "tank.dae", folder / "solver.py", compiled.solve().to_dict()


@pytest.fixture
def verify(run, tank, tmp_path):
    def call(result, *flags, module=tank[1]):
        (tmp_path / "result.json").write_text(json.dumps(result))
        return run("verify", module, "--at", tmp_path / "result.json", *flags)

    return call


def at(push, x=None):
    return {"objective": push, "values": {"push": push, "x": push if x is None else x}}


def test_an_answer_is_proved_again(verify, tank):
    assert tank[2]["objective"] == pytest.approx(2 * exp(-1), rel=1e-3)
    result = verify(tank[2])
    assert result.code == 0
    for words in ("is proved again", "path enclosed", "seconds = 1, heating[1] = 1"):
        assert words in result.out


@pytest.mark.slow
def test_an_integrated_path_is_said_to_be_no_proof(run, verify, tank, tmp_path):
    assert run("compile", tank[0], "--path", "integrated", "-o", tmp_path / "solver.py").code == 0
    for result in (verify(at(0.7), "--path", "integrated"), verify(at(0.7), module=tmp_path / "solver.py")):
        assert result.code == 0
        assert "is not proved" in result.out and "since that was asked for" in result.out
    assert "is proved again" in verify(at(0.7), "--path", "enclosed", module=tmp_path / "solver.py").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (at(0.74), "surge: it breaks cool, at t = "),
        (at(0.7, 0.5), "balance is not met"),
        (at(1.92), "cap is not met"),
        (at(-0.1), "push is outside its bounds"),
        ({"objective": 0.9}, "states the objective 0.9, but its point gives 0.735"),
        ({"params": {"seconds": 2}}, "surge: it breaks cool"),
    ],
)
def test_a_tampered_answer_is_rejected_with_its_cause(verify, tank, change, cause):
    result = verify(tank[2] | change)
    assert result.code == 1
    assert result.out.startswith("not verified: ") and cause in result.out


@pytest.mark.slow
def test_a_claim_beyond_the_proof_is_rejected(run, verify, examples, tmp_path):
    assert run("compile", examples / "smib.dae", "-o", tmp_path / "solver.py").code == 0
    answer = run("solve", examples / "smib.dae", "--json").json
    assert verify(answer, module=tmp_path / "solver.py").code == 0
    result = verify(answer | {"claim": "converges"}, module=tmp_path / "solver.py")
    assert result.code == 1 and "only shown to stay bounded" in result.out


@pytest.mark.slow
def test_params_come_from_the_result_or_from_set(run, verify, tank):
    flags = "--set", "seconds=0.5", "--set", "heating[2]=0.5"
    answer = run("solve", tank[0], *flags, "--json").json
    assert "seconds = 0.5, heating[1] = 1, heating[2] = 0.5" in verify(answer).out
    assert verify(answer, "--set", "heating=[1, 1]").code == 1
    del answer["params"]
    result = verify(answer)
    assert result.code == 1 and "the result holds no params" in result.out
    assert verify(answer, *flags).code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        ({"values": {}}, (), "no operating point"),
        ({"values": {"push": 0.5}}, (), "no value for x"),
        ({"values": {"push": "much", "x": 0}}, (), "must be a finite number"),
        ({"objective": "much"}, (), "must be a number"),
        ({"params": {"other": 1}}, (), "unknown param"),
        ({}, ("--set", "most=1"), "fixed in the module"),
        ({}, ("--set", "seconds=4"), "outside its range"),
        ({}, ("--set", "seconds=long"), "not a number"),
        ({}, ("--set", "heating[3]=1"), "unknown member"),
        ({}, ("--path", "other"), "unknown path"),
    ],
)
def test_bad_input(verify, tank, change, flags, cause):
    result = verify(tank[2] | change, *flags)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err


def test_set_needs_an_answer(run, tank):
    assert run("verify", tank[1], "--set", "seconds=1").code == 2


def test_no_code_of_the_module_takes_part(verify, tank, tmp_path):
    """This one says that it is of another release, so its runtime is not compared; and it would pass any point."""
    text = tank[1].read_text(encoding="utf-8").replace(f"dae2sco {dae2sco.__version__}.", "dae2sco 9.1.0.", 1)
    text = text.replace("if verdict.problem:", "if False:") + f"open({str(tmp_path / 'trace')!r}, 'w')\n"
    (tmp_path / "solver.py").write_text(re.sub(f"(?m)^{DIGEST}.*$", DIGEST + digest(text), text), encoding="utf-8")
    assert "it breaks cool" in verify(at(0.74), module=tmp_path / "solver.py").out
    assert not (tmp_path / "trace").exists()
