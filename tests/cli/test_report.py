"""`dae2sco report`: what the page says, and that its certified set is the true one."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from support import example

from dae2sco import language
from dae2sco.margin.prepared import Prepared
from dae2sco.options import Options

pytest.importorskip("matplotlib")
from dae2sco.report.findings import Findings
from dae2sco.report.slices import Slice

TANK = """\
# A tank <script>alert(1)</script> & its $heat$.
set S = {"<img src=x>", "$\\\\frac{$"}
decision push in [0, 1.9] guess 0.5 "<b>hard</b>"
state x[S]
input heat = 0
der(x[i]) = push + heat - x[i] for i in S
maximize push
always cool: x[i] <= 2 for i in S
disturbance surge {
  during 1: heat = 2
}
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.attributes, self.text = path.read_text(encoding="utf-8"), [], [], ""
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(run, tmp_path):
    def call(path, *flags, code=0):
        result = run("report", path, *flags, "-o", tmp_path / "report.html")
        assert result.code == code, result.err
        return Page(tmp_path / "report.html")

    return call


def test_only_an_enclosed_path_is_called_proved(report, model):
    enclosed, integrated = (report(model(TANK), "--path", path).text for path in ("auto", "integrated"))
    assert "Proved to recover" in enclosed and "lies in a tube" in enclosed and "integrated" not in enclosed
    assert "Proved to" not in integrated and "tube" not in integrated
    for words in ("Rides through in simulation; nothing is proved", "not enclosed, since that was asked for"):
        assert words in integrated
    assert "Certified limit" in enclosed and not re.search("(?i)certified (limit|within|at)|: certified", integrated)


def test_the_three_bus_page_is_whole_and_self_contained(report, examples):
    page = report(examples / "three_bus.dae")
    for words in [
        "Proved to recover",
        "2500.446",
        "2500.8",
        "does not survive outage",
        "V against its level",
        "a slice",
    ]:
        assert words in page.text
    assert "Li and Turitsyn" in page.text and page.tags.count("svg") >= 6
    assert not {"script", "link", "img", "iframe"} & set(page.tags) and "http" not in page.source.replace("http-eq", "")
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids)) and set(re.findall(r'(?:url\(|href=")#(\w+)', page.source)) <= set(ids)


def test_users_text_stays_text_and_the_bytes_stay_the_same(report, model):
    page = report(model(TANK))
    for words in ["<script>alert(1)</script> & its $heat$", "x[<img src=x>]", "frac{$]", "<b>hard</b>"]:
        assert words in page.text
    assert not {"script", "img"} & set(page.tags)
    assert report(model(TANK)).source == page.source


@pytest.mark.parametrize(
    ("extra", "flags", "code", "words"),
    [
        ("", ["--method", "simulate"], 0, "nothing is proved"),
        ("", ["--method", "none"], 0, "does not survive surge"),
        ("subject to keen: push >= 1.5", [], 1, "does not survive surge"),
        ("subject to keen: push >= 5", [], 1, "keen"),
        (
            'state y\nder(y) = -y * exp(y * x["<img src=x>"])',
            ["--method", "energy"],
            1,
            "Stability could not be proved",
        ),
    ],
)
def test_only_a_certified_page_claims_a_proof(report, model, extra, flags, code, words):
    page = report(model(TANK + extra), *flags, code=code)
    assert words in page.text and "Proved" not in page.text and "certified set, " not in page.text


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("decision a in [0, 1]\nminimize a", ["--method", "none"]),
        ("state x\nder(x) = -x", []),
        ("state x\ninput u = 0\nder(x) = u - x\ndisturbance step { after: u = 1 }", []),
        ("state x\nstate y\nder(x) = -x\nder(y) = -y\ndisturbance nothing { jump: x = x }", []),
    ],
)
def test_a_bare_model_has_a_page(report, model, text, flags):
    assert "Operating point" in report(model(text), *flags).text


@pytest.mark.slow
def test_a_large_model_has_a_small_page(report, model):
    text = "set S = 1..100\nstate x[S]\nder(x[i]) = -x[i] for i in S\ndisturbance hit[k in S] { jump: x[k] = k / 100 }"
    page = report(model(text))
    assert "The worst 12 of 100" in page.text and len(page.source) < 100_000


def test_the_drawn_set_is_the_equal_area_one():
    case = Prepared(language.parse(example("smib")), Options())
    finder = Findings(case).finders["stable"]
    delta, omega = Slice(finder.certified_set(finder.events[0]), case.functions.contingencies.flow, [0, 1]).outline().T
    rest = np.arcsin(0.9 / 1.10239)

    def energy(delta, omega):
        return 3.5 * 120 * np.pi * omega**2 - 0.9 * (delta - rest) - 1.10239 * (np.cos(delta) - np.cos(rest))

    shares = energy(delta, omega) / energy(np.pi - rest, 0)
    assert shares.min() > 0.99 and shares.max() < 1 and delta.max() < np.pi - rest


def test_a_users_file_is_kept(run, model, tmp_path):
    (tmp_path / "mine.html").write_text("<p>mine</p>")
    assert run("report", model(), "-o", tmp_path / "mine.html").code == 2
    assert (tmp_path / "mine.html").read_text() == "<p>mine</p>"


def test_a_missing_matplotlib_is_named(run, model, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("report", model(), "-o", tmp_path / "report.html")
    assert result.code == 2 and "dae2sco[plot]" in result.err
