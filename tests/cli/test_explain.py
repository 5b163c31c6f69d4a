"""`dae2sco explain`: its mathematics against closed forms, its summaries, and its LaTeX."""

import re
import shutil
import subprocess

import pytest
import sympy

from dae2sco import explain, language
from dae2sco.compiler import analyse, certify
from dae2sco.explain.printing import as_text
from dae2sco.language.trees import decode
from dae2sco.options import Options

AWKWARD = r"""
set S = {"a_1}", "$%"}
decision lambda in [0, 1] "50% of \input{x} & $5 #1 ^ ~ é 漢"
state δ[S]
state my_x2
der(δ[s]) = -δ[s] for s in S
der(my_x2) = -my_x2^3 - my_x2 + exp(-my_x2^2) * sum(δ[s]^2 for s in S)
maximize lambda
disturbance a_kick {
  jump: my_x2 = lambda
}
"""
CHAIN = """
set S = 1..2000
state x[S]
state w[S]
decision p[S] in [0, 0.5]
der(x[i]) = w[i] for i in S
swing: der(w[i]) + w[i] = p[i] - sin(x[i]) for i in S
maximize sum(p[i] for i in S)
disturbance kick {
  jump: w[1] = 0.1
}
"""
NESTED = """
decision kick in [0, 0.1]
state x
state y0
der(x) = 2 - x - exp(sin(x - 1)) + sin(x - y0) / 4
der(y0) = 1 - y0
always x^2 + y0^2 <= 9
maximize kick
disturbance hit {
  jump: x = x + kick
}
"""


def flat(text):
    return " ".join(text.split())


def test_the_pendulum(run, examples):
    options = "--method", "energy", "--order", "6", "--steps", "9", "--horizon", "0"
    result = run("explain", examples / "pendulum.dae", *options)
    assert result.code == 0
    for expected in (
        "der(x2) = torque + u - x2 - 10*sin(x1)",
        "q = x1, M = 1, D = 1",
        "phi_1 = sin(x1) - sin(rest(x1))",
        "der(x2) = -dev(x2) - 10*phi_1",
        "identity: y1^2 + y2^2 - 1 = 0",
        "pulse: 9 steps of order 6",
        "x1(h) = x1 + h * (-u + x2) + h^2/2 * (torque + u - x2 - 10*sin(x1))",
        "dev(x2)^2/2",
        "maximize: torque",
        "0 <= steady(x1) <= pi/2",
    ):
        assert expected in flat(result.out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("ball", "= lambda_min(Q)"),
        ("given", "V = dev(x)^2"),
        ("lure", "sector:"),
        ("popov", "integrals of the channels"),
        ("sos", "SOS-convex"),
        ("local", "proved at solve time"),
        ("none", "nothing is proved"),
    ],
)
def test_each_kind_of_certificate(run, model, examples, method, expected):
    path = model((examples / "cubic.dae").read_text() + "certificate {\n lyapunov = (x - 2)^2\n}\n")
    result = run("explain", path, "--method", method, "--horizon", "0")
    assert result.code == 0
    assert expected in flat(result.out)


@pytest.mark.parametrize("method", ["sos", "level"])
def test_the_recast_system_is_the_certificates(monkeypatch, method):
    system, options = analyse(language.parse(NESTED)), Options(method=method, degree=2, horizon=0)
    problem = certify(system, options)
    monkeypatch.setattr(explain, "certify", lambda *_: problem)
    text = as_text(explain.explain(system, options, lambda _: None))
    section = text.partition("Recast system")[2].partition("Taylor map")[0]

    def shown(pattern):
        return [sympy.sympify(found) for found in re.findall(pattern, section)]

    x, y0, s = sympy.symbols("x y0 s")
    assert set(shown(r"new: \w+ = (.*)")) == {sympy.exp(sympy.sin(x - 1)), sympy.sin(x - y0)}
    for piece in problem.record["certificate"]["pieces"]:
        names = {item["name"]: sympy.Matrix(item["row"]).dot([x, y0]) for item in piece["coordinates"]}
        names |= {"y0": sympy.Symbol("y0_")}  # the user has taken the name

        def stored(tree, names=names):
            return decode(tree).xreplace({sympy.Symbol(name): value for name, value in names.items()})

        auxiliaries = piece["auxiliaries"]
        assert shown(r"new: (\w+)") == [stored(["var", item["name"]]) for item in auxiliaries]
        functions = [decode(item["function"]).subs(s, stored(item["argument"])) for item in auxiliaries]
        assert shown(r"new: \w+ = (.*)") == functions
        assert shown(r"der\(\w+\) = (.*) \+ constant") == list(map(stored, piece["rates"]))
        assert shown(r"limit: (.*) \+ constant") == [stored(limit["margin"]) for limit in piece["limits"]] != []
    assert section.count("der(") == 2


def test_a_recast_system_that_is_not_used_says_so(run, model):
    text = flat(run("explain", model(NESTED), "--method", "none").out)
    assert "No certificate is built on this" in text
    assert "der(y1) =" in text


def test_a_model_with_no_certificate(run, examples):
    result = run("explain", examples / "reactor.dae", "--method", "lure")
    assert result.code == 0
    assert "No certificate: not a Lur'e system" in result.out
    assert "maximize: steady(T)" in result.out


def test_a_large_model_is_summarised(run, model):
    result = run("explain", model(CHAIN), "--method", "energy")
    assert result.code == 0
    assert len(result.out.splitlines()) < 150
    assert "and 1,999 more like it" in result.out
    assert "[1,998 more terms]" in result.out


def test_latex_keeps_users_text_as_text(run, model):
    text = run("explain", model(AWKWARD), "--latex", "--method", "local").out
    assert text.isascii()
    assert r"\input" not in text
    bare = re.sub(r"\\[{}$%]", "", text.partition("\n")[2])
    assert (bare.count("{"), bare.count("$") % 2, bare.count("%")) == (bare.count("}"), 0, 0)
    assert re.findall(r"\\begin\{(\w+)", text) == re.findall(r"\\end\{(\w+)", text) == ["document"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("name", ["", "three_bus"])
def test_latex_compiles(run, model, examples, tmp_path, name):
    path, options = (examples / f"{name}.dae", ["--horizon", "0"]) if name else (model(AWKWARD), ["--method", "local"])
    assert run("explain", path, "--latex", "-o", tmp_path / "out.tex", *options).code == 0
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "out.tex"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False, timeout=60)
    assert finished.returncode == 0, finished.stdout[-1500:]


def test_only_an_explanation_is_replaced(run, model, tmp_path):
    path, output = model(), tmp_path / "notes.txt"
    assert [run("explain", path, "--method", "none", "-o", output).code for _ in range(2)] == [0, 0]
    assert "der(x) = push - x" in output.read_text()
    before = path.read_text()
    assert run("explain", path, "-o", path).code == 2
    assert path.read_text() == before
