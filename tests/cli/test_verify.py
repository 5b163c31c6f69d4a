"""`dae2sco verify` accepts what `compile` wrote, and nothing else."""

import json
import re

import pytest
from support import imported

import dae2sco
from dae2sco.backends.module import DIGEST, digest


@pytest.fixture(scope="module")
def texts(examples, tmp_path_factory):
    """The pendulum's module, by method."""
    path, found = tmp_path_factory.mktemp("modules") / "solver.py", {}
    for method in ("energy", "lure", "none"):
        dae2sco.compile(examples / "pendulum.dae", method=method).write(path)
        found[method] = path.read_text(encoding="utf-8")
    return found


@pytest.fixture
def verify(run, tmp_path):
    def call(content):
        (tmp_path / "solver.py").write_bytes(content if isinstance(content, bytes) else content.encode())
        return run("verify", tmp_path / "solver.py")

    return call


def forged(text, name, change):
    """The module with a stored object changed, and a digest that hides it."""
    value = getattr(imported(text), name)
    change(value)
    statement = f"{name} = json.loads({json.dumps(value)!r})"
    text, count = re.subn(rf"(?ms)^{name} = json.loads\($.*?^\)$", lambda _: statement, text)
    assert count == 1
    return redigested(text)


def redigested(text):
    return re.sub(f"(?m)^{DIGEST}.*$", DIGEST + digest(text), text)


def _negate_damping(certificate):
    for term in certificate["pieces"][0]["damping"]:
        term["numbers"] = [f"-{number}".replace("--", "") for number in term["numbers"]]


def _reverse_friction(record):
    record["source"]["text"] = record["source"]["text"].replace("- x2 + u", "+ x2 + u")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "shown"), [("energy", "energy does not grow"), ("lure", "LMI")])
def test_a_good_module_is_verified(verify, texts, method, shown):
    result = verify(texts[method])
    assert result.code == 0
    assert result.out.startswith("verified: ")
    assert shown in result.out


def test_line_ends_a_bom_and_the_literals_layout_do_not_matter(verify, texts):
    assert verify("\ufeff" + texts["energy"].replace("\n", "\r\n")).code == 0
    assert verify(forged(texts["energy"], "CERTIFICATE", lambda _: None)).code == 0


@pytest.mark.parametrize("method", ["simulate", "discretize"])
def test_a_module_that_only_simulates_is_said_to_hold_no_certificate(run, model, tmp_path, method):
    assert run("compile", model(), "--method", method, "-o", tmp_path / "solver.py").code == 0
    result = run("verify", tmp_path / "solver.py")
    assert result.code == 1 and f"the method {method} proves nothing" in result.out


def test_data_is_stored_in_the_module(run, model, tmp_path):
    data = tmp_path / "data.json"
    data.write_text('{"rate": 2}')
    path = model(changes={"der(x) = push - x": "const rate\nder(x) = push - rate * x"})
    assert run("compile", path, "--data", data, "--set", "most=1", "-o", tmp_path / "solver.py").code == 0
    data.unlink()
    path.unlink()
    assert run("verify", tmp_path / "solver.py").code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "change", "message"),
    [
        ("energy", "CERTIFICATE", _negate_damping, "the proof fails"),
        ("energy", "CERTIFICATE", lambda data: data["pieces"][0].pop("families"), "the proof fails"),
        ("energy", "CERTIFICATE", lambda data: data["pieces"][0].update(kind="other"), "no checker"),
        ("lure", "CERTIFICATE", lambda data: data["pieces"][0]["P"].reverse(), "the proof fails"),
        ("lure", "CERTIFICATE", lambda data: data.update(pieces=[]), "holds no certificate"),
        ("lure", "CERTIFICATE", lambda data: data.update(pieces=7), "malformed"),
        ("lure", "CERTIFICATE", lambda data: data.update(format=999), "format 999"),
        ("energy", "RECORD", _reverse_friction, "the proof fails"),
        ("lure", "RECORD", _reverse_friction, "the proof fails"),
        ("lure", "RECORD", lambda data: data["source"].update(text=data["source"]["text"] + "#"), "hash"),
        ("lure", "RECORD", lambda data: data["source"].update(text="state"), "cannot be read"),
        ("lure", "RECORD", lambda data: data.pop("source"), "malformed"),
        ("lure", "RECORD", lambda data: data["options"].update(path="integrated"), "its code is not what"),
        ("lure", "RECORD", lambda data: data["options"].update(horizon="soon"), "malformed"),
        ("lure", "CERTIFICATE", lambda data: data.update(method="mine"), "malformed"),
    ],
)
def test_corruption_is_found_even_under_a_fresh_digest(verify, texts, method, name, change, message):
    result = verify(forged(texts[method], name, change))
    assert result.code == 1
    assert result.out.startswith("not verified: ")
    assert message in result.out


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("* sin(", "/ sin(", 1),
        lambda text: text[: len(text) // 2],
        lambda text: text + "\0",
        lambda text: "# Our own header.\n" + text,
        lambda text: text + f"{DIGEST}\rsolve = None\n",
        lambda text: re.sub(f"(?m)^{DIGEST}.*\n", "", text),
    ],
    ids=["equation", "truncated", "null", "header", "second digest", "no digest"],
)
def test_an_edited_module_is_reported(verify, texts, edit):
    result = verify(edit(texts["energy"]))
    assert result.code == 1
    assert "edited" in result.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("10 * sin(x1)", "11 * sin(x1)"),
        ('function("sin")', 'function("cos")'),
        ("during(0.5", "during(0.05"),
        ("upper=9.9", "upper=19.9"),
        ("square / self.reach(row)", "2 * square / self.reach(row)"),
        ("SLACK = 1e-7", "SLACK = -1.0"),
        ("if verdict.problem:", "if False:"),
        ("\nSETS = json.loads(", "\nFEASIBLE = 1.0\nSETS = json.loads("),
        ("\nSETS = json.loads(", "\n    solve = None\nSETS = json.loads("),
        ("\nDATA = json.loads('{", '\nDATA = json.loads(\'{"more":[]'),
        ('"dosed":[]', '"dosed":[0]'),
        ("\n)\n\n_solver =", "\n); FEASIBLE = 1.0\n\n_solver ="),
        ("\n)\n\n_solver =", ", parse_float=int\n)\n\n_solver ="),
        ("worker=_work)", "worker=_work)\nFEASIBLE = 1.0"),
        ("\n#\n", "\n# coding: latin-1\n"),
    ],
)
def test_any_edit_of_the_code_is_found_under_a_fresh_digest(verify, texts, old, new):
    assert old in texts["lure"]
    result = verify(redigested(texts["lure"].replace(old, new, 1)))
    assert result.code == 1
    assert result.out.startswith("not verified: ") and ("edited" in result.out)


def test_an_edit_is_shown_with_its_line(verify, texts):
    text = redigested(texts["lure"].replace("10 * sin(x1)", "11 * sin(x1)", 1))
    line = text[: text.index("11 * sin")].count("\n") + 1
    assert re.search(rf"at line {line}\n  found: .*11 \* sin.*\n  expected: .*10 \* sin", verify(text).out)


@pytest.mark.slow
def test_of_another_release_only_the_model_is_compared(verify, texts):
    text = texts["lure"].replace(f"dae2sco {dae2sco.__version__}.", "dae2sco 9.1.0.", 1)
    assert "Not checked" not in verify(texts["lure"]).out
    result = verify(redigested(text.replace("SLACK = 1e-7", "SLACK = 2e-7")))
    assert result.code == 0 and "not all of its code" in result.out and "it is from dae2sco 9.1.0" in result.out
    assert verify(redigested(text.replace("10 * sin(x1)", "11 * sin(x1)", 1))).code == 1


@pytest.mark.slow
def test_the_module_is_never_run(verify, texts, tmp_path):
    trace = tmp_path / "trace"
    assert verify(texts["energy"] + f"open({str(trace)!r}, 'w')\n").code == 1
    other = texts["energy"].replace(f"dae2sco {dae2sco.__version__}.", "dae2sco 9.1.0.", 1)
    assert verify(redigested(other + f"open({str(trace)!r}, 'w')\n")).code == 0
    assert not trace.exists()


def test_no_certificate_is_said_plainly(verify, texts):
    result = verify(texts["none"])
    assert result.code == 1
    assert "holds no certificate" in result.out


def test_hull_is_a_relaxation_in_every_command(run, model, tmp_path):
    given = [model(), "--method", "lure", "--facets", "hull"]
    assert "relaxation" in run("compile", *given, "-o", tmp_path / "solver.py").out
    result = run("verify", tmp_path / "solver.py")
    assert result.code == 1
    assert "relaxation" in result.out
    result = run("solve", *given, "--json")
    assert (result.code, result.json["status"], result.json["claim"]) == (0, "relaxed", None)


@pytest.mark.parametrize("content", [b"", b"print('mine')\n", bytes(range(256))], ids=["empty", "python", "binary"])
def test_a_foreign_file_is_bad_input(verify, content):
    result = verify(content)
    assert (result.code, result.out) == (2, "")
    assert "not a module generated by dae2sco" in result.err


def test_a_missing_file_or_a_folder_is_bad_input(run, tmp_path):
    assert run("verify", tmp_path / "absent.py").code == 2
    assert run("verify", tmp_path).code == 2


def test_no_sdp_solver_is_needed(start, texts, tmp_path):
    (tmp_path / "solver.py").write_text(texts["lure"], encoding="utf-8")
    script = "import sys; sys.modules.update(clarabel=None); from dae2sco.cli import main; main()"
    process = start("-c", script, "verify", tmp_path / "solver.py")
    out, err = process.communicate()
    assert (process.returncode, out[:9], err) == (0, "verified:", "")
