"""What earlier releases wrote must still verify, solve and open.

Each folder holds what the release of that name wrote from its own examples, and is never written again:

- `NAME.py.xz`: a whole module. `certificate-METHOD.txt`: a module's header and stored objects alone.
- `rounded-consts.xz`: a whole module, by `--method energy`, of a pendulum whose consts hold pi and a root.
- `grid.dae` and `grid.json`: the import of examples/wscc9, as in the README.
- `NAME-result.json`: `solve --json`. `NAME-margin.json`: `margin --at NAME-result.json --json`.
- `three_bus-sweep.csv`: `sweep three_bus.dae --over reclose=0.6,0.8`. `enclosed-sweep.csv` is the same, and
  `integrated-sweep.csv` the same with `--path integrated`.

`formats/arm-N.proof` is `solve --proof` of the README's arm, in format N.
"""

import csv
import json
import lzma
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import EXAMPLES

from dae2sco.backends.module import DIGEST, digest
from dae2sco.cli import main


def each(pattern):
    paths = sorted(Path(__file__).parent.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.name}")


def beside(path, name):
    return json.loads(path.with_name(name).read_text(encoding="utf-8"))


@pytest.fixture
def output_of(capsys):
    """The standard output of a command, which must end with `code`."""

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended.value.code == code, out + err
        return out

    return call


@pytest.mark.slow
@each("certificate-*.txt")
def test_a_certificate_is_verified(output_of, path):
    assert output_of("verify", path).startswith("verified: ")


@each("*.py.xz")
def test_a_module_is_verified_and_solves(output_of, path, tmp_path):
    (tmp_path / "solver.py").write_bytes(lzma.decompress(path.read_bytes()))
    assert output_of("verify", tmp_path / "solver.py").startswith("verified: ")
    script = "import json, solver; print(json.dumps(solver.solve().to_dict()))"
    result = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    assert result["status"] == "certified"
    then = beside(path, path.name.replace(".py.xz", "-result.json"))
    assert result["objective"] == pytest.approx(then["objective"], rel=1e-5)


@each("*.py.xz")
def test_its_answer_is_proved_and_what_was_not_compared_is_said(output_of, path, tmp_path):
    (tmp_path / "solver.py").write_bytes(lzma.decompress(path.read_bytes()))
    out = output_of("verify", tmp_path / "solver.py", "--at", str(path).replace(".py.xz", "-result.json"))
    assert "is proved again" in out and "not all of its code" in out
    assert "Not checked:\n  - its code was not compared" in out and f"it is from dae2sco {path.parent.name}" in out


@each("*.py.xz")
def test_an_edit_of_its_model_is_found_by_its_digest(output_of, path, tmp_path):
    (tmp_path / "solver.py").write_bytes(lzma.decompress(path.read_bytes()).replace(b"ca.sin(", b"ca.tanh(", 1))
    assert "does not match its digest" in output_of("verify", tmp_path / "solver.py", code=1)


@each("rounded-consts.xz")
def test_a_certificate_for_rounded_consts_is_verified_as_that(output_of, path, tmp_path):
    text = lzma.decompress(path.read_bytes()).decode()
    (tmp_path / "solver.py").write_text(text, encoding="utf-8")
    out = " ".join(output_of("verify", tmp_path / "solver.py").split())
    assert out.startswith("verified: ") and "the exact values of the consts M, K, D" in out
    (tmp_path / "solver.py").write_text(text.replace("10.392304845413264", "10.3924"), encoding="utf-8")
    assert "the proof fails" in output_of("verify", tmp_path / "solver.py", code=1)


@each("grid.dae")
def test_an_import_solves_and_its_result_keeps_its_fields(output_of, path):
    result, then = json.loads(output_of("solve", path, "--json", "--workers", 1)), beside(path, "grid-result.json")
    assert result["status"] == "certified"
    assert result["objective"] == pytest.approx(then["objective"], rel=1e-4)
    assert result.keys() >= then.keys() and result["values"].keys() >= then["values"].keys()


@each("grid.dae")
def test_an_import_is_known_as_unedited_and_so_replaced(output_of, path, tmp_path):
    for name in ("grid.dae", "grid.json"):
        shutil.copy(path.with_name(name), tmp_path)
    output_of("import", EXAMPLES / "wscc9" / "wscc9_heavy.m", "-o", tmp_path / "grid.dae")
    assert "wscc9_heavy.m" in (tmp_path / "grid.dae").read_text(encoding="utf-8")


@each("*-margin.json")
def test_a_result_has_the_margins_that_it_had(output_of, path):
    name, then = path.name.removesuffix("-margin.json"), beside(path, path.name)
    at = path.with_name(f"{name}-result.json")
    now = json.loads(output_of("margin", path.with_name(f"{name}.dae"), "--at", at, "--json"))
    assert now["objective"] == pytest.approx(then["objective"])
    for disturbance, margin in then["disturbances"].items():
        found = now["disturbances"][disturbance]["simulated"]["passes"]
        assert found == pytest.approx(margin["simulated"]["passes"], rel=1e-3)


def rows(file):
    return list(csv.DictReader(file.read_text(encoding="utf-8").splitlines()))


@each("three_bus-sweep.csv")
def test_a_sweep_goes_on_from_its_rows(output_of, path, tmp_path):
    ledger, model = Path(shutil.copy(path, tmp_path)), path.with_name("three_bus.dae")
    assert "2 kept" in output_of("sweep", model, "--over", "reclose=0.6,0.8,0.7", "-o", ledger, "--workers", 1)
    *kept, added = rows(ledger)
    unproved = {"status": "simulated", "path": "integrated", "fingerprint": added["fingerprint"]}
    assert kept == [old | unproved | {"message": old["message"].replace("proved", "found")} for old in rows(path)]
    assert (added["reclose"], added["status"], added["path"]) == ("0.7", "certified", "enclosed")
    again = output_of("sweep", model, "--over", "reclose=0.6,0.8,0.7", "-o", ledger)
    assert "3 kept" in again and "2 simulated, 1 certified" in again


@each("enclosed-sweep.csv")
def test_a_row_with_an_enclosed_path_stays_as_it_is(output_of, path, tmp_path):
    ledger = Path(shutil.copy(path, tmp_path))
    out = output_of("sweep", path.with_name("three_bus.dae"), "--over", "reclose=0.6,0.8", "-o", ledger)
    assert "2 certified" in out and "2 kept" in out and rows(ledger) == rows(path)


@each("integrated-sweep.csv")
def test_a_row_with_an_integrated_path_becomes_simulated(output_of, path, tmp_path):
    ledger, model = Path(shutil.copy(path, tmp_path)), path.with_name("three_bus.dae")
    out = output_of("sweep", model, "--over", "reclose=0.6,0.8", "--path", "integrated", "-o", ledger)
    assert "2 simulated" in out and "2 kept" in out and "certified" not in out
    assert [row["status"] for row in rows(path)] == ["certified"] * 2
    assert rows(ledger) == [row | {"status": "simulated"} for row in rows(path)]


@each("three_bus-sweep.csv")
@pytest.mark.parametrize("flags", [("--path", "enclosed"), ("--horizon", "0")])
def test_its_rows_do_not_serve_other_options(output_of, path, tmp_path, flags):
    ledger = Path(shutil.copy(path, tmp_path))
    output_of("sweep", path.with_name("three_bus.dae"), "--over", "reclose=0.6", "-o", ledger, *flags, code=2)
    assert ledger.read_bytes() == path.read_bytes()


@each("*.proof")
def test_a_proof_still_verifies(output_of, path):
    out = output_of("verify", path)
    assert "arm is certified, by the kernel alone" in out and "torque = 9.233" in out
