"""`solve --proof` and `write_proof` write what `verify` accepts."""

import ast
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from kernel.proofs import MODELS, SAMPLE, file_of, places, proof, records_of, scrambled
from support import compiled, imported

from dae2sco import kernel

UNDAMPED = """
decision kick in [0, 5]
state a; state w
der(a) = w; der(w) = -sin(a)
maximize kick
disturbance hit { jump: w = w + kick }
"""


@pytest.fixture
def verify(run, tmp_path):
    def call(data):
        (path := tmp_path / "given.proof").write_bytes(data)
        return run("verify", path)

    return call


def test_the_kernel_imports_only_numpy_and_the_standard_library():
    names = set()
    for path in Path(kernel.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names |= {getattr(node, "module", each.name) for each in node.names}
    others = {name.partition(".")[0] for name in names if not name.startswith("dae2sco.kernel.")}
    assert others - sys.stdlib_module_names == {"numpy"}


def test_a_proof_is_verified_without_casadi_sympy_or_scipy(start):
    process = start("-X", "importtime", "-m", "dae2sco", "verify", SAMPLE)
    out, err = process.communicate()
    loaded = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert process.returncode == 0 and "by the kernel alone" in out and "dae2sco.kernel.theorem" in loaded
    assert not loaded & {"casadi", "sympy", "scipy", "flint", "dae2sco.runtime"}


def test_solve_writes_a_proof_of_its_answer_and_replaces_an_old_one(run, model, tmp_path):
    (path := tmp_path / "answer.proof").write_bytes(SAMPLE.read_bytes())
    answer = run("solve", model(), "--set", "most=1.5", "--proof", path, "--json")
    result = run("verify", path)
    assert (answer.code, result.code) == (0, 0) and "lag is certified, by the kernel alone" in result.out
    assert f"push = {answer.json['values']['push']!r}" in result.out and "most = 1.5" in result.out
    assert {each.name for each in tmp_path.iterdir()} == {"answer.proof", "model.dae"}


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("algebraic", "after: u = 1.2"),
        ("uncertain", "for every value of size in [0.2, 0.3], rate in [1.0, 1.1]"),
        ("balls", "a common shift of angle, which may go on drifting"),
        ("weights", "state a guess 2"),
        ("fences", "Under stop"),
    ],
)
def test_the_theorem_is_stated(verify, name, said):
    result = verify(proof(name))
    assert name in MODELS and result.code == 0 and said in result.out


def test_a_simulated_answer_has_no_proof(run, model, tmp_path):
    result = run("solve", model(), "--path", "integrated", "--proof", tmp_path / "answer.proof")
    assert result.code == 1 and result.out.startswith("simulated") and "only a certified answer" in result.err
    assert not (tmp_path / "answer.proof").exists()


def test_solve_never_replaces_a_file_that_is_no_proof(run, model):
    before = (path := model()).read_bytes()
    assert run("solve", path, "--proof", path).code == 2 and path.read_bytes() == before


def test_a_generated_module_writes_proofs_and_its_solutions_can_still_be_pickled(run, model, tmp_path, monkeypatch):
    compiled(model().read_text()).write(tmp_path / "solver.py")
    monkeypatch.setitem(sys.modules, "solver", solver := imported((tmp_path / "solver.py").read_text(encoding="utf-8")))
    first, _ = solver.solve(most=1.25), solver.solve(most=3)
    first.write_proof(path := tmp_path / "new" / "answer.proof")
    assert "most = 1.25" in run("verify", path).out
    with pytest.raises(FileExistsError):
        first.write_proof(tmp_path / "model.dae")
    assert (tmp_path / "model.dae").read_text().startswith("model lag")
    assert (copy := pickle.loads(pickle.dumps(first))).to_dict() == first.to_dict()
    with pytest.raises(ValueError, match="a copy of a solution has no proof"):
        copy.write_proof(path)


@pytest.fixture(scope="module")
def undamped(tmp_path_factory):
    compiled(UNDAMPED, method="energy").solve().write_proof(path := tmp_path_factory.mktemp("undamped") / "a.proof")
    return path.read_bytes()


def test_the_proof_of_an_undamped_model_needs_the_second_trusted_part(verify, undamped):
    result = verify(undamped)
    assert result.code == 0 and "the checker of its certificate" in result.out and "It stays near" in result.out
    del (records := records_of(undamped))[0]["module"]
    assert verify(file_of(records)).code == 2


def test_a_certificate_serves_neither_another_model_nor_a_higher_level(verify, undamped):
    records = records_of(undamped)
    records[0]["point"][0] = 2.1
    for part in (part for part, key in places(records) if key == "levels"):
        part["levels"] = 100 + np.zeros(1)
    assert verify(file_of(records)).code == 1
    records = records_of(undamped)
    records[0]["model"]["quantities"][0]["upper"] = 6
    assert "belongs to another model" in verify(file_of(records)).out


def test_a_false_proof_ends_with_1_and_a_damaged_one_with_2(verify):
    (records := records_of(proof("arm")))[0]["model"]["quantities"][0]["upper"] = 9
    false, cut = verify(file_of(records)), verify(proof("arm")[:-50])
    assert false.code == 1 and false.out.startswith("not verified: ") and "a bound of torque is not met" in false.out
    assert cut.code == 2 and "damaged or cut short" in cut.err


def test_the_model_that_is_shown_has_no_limit_that_was_not_checked(verify):
    model = (records := records_of(proof("arm")))[0]["model"]
    model["quantities"][3] |= {"lower": 7, "upper": 8}
    model["sets"]["S = {}\n  always angle <= 0\n  set T"] = []
    result = verify(file_of(records))
    assert result.code == 0 and "  input wind = 0\n" in result.out and "\n  always" not in result.out


def test_a_field_that_only_the_statement_reads_may_be_damaged_too(verify):
    (records := records_of(proof("arm")))[0]["model"]["sets"]["unused"] = [None]
    result = verify(file_of(records))
    assert result.code == 2 and "damaged" in result.err and "unexpected" not in result.err


@pytest.mark.parametrize("paper", [False, True])
def test_no_damage_shows_a_traceback(verify, undamped, paper):
    for seed in range(60):
        result = verify(scrambled(undamped if paper else proof("arm"), seed))
        assert result.code in (0, 1, 2) and "unexpected" not in result.err and "Traceback" not in result.err, seed
