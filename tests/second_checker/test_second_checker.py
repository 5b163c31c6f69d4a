"""The second checker and dae2sco's own accept the same proofs, and reject the same corrupted copies."""

import ast
import gzip
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from flint import arb, ctx
from support import example, solved

from dae2sco.kernel import proof_file, tube
from second_checker.expressions import applied
from second_checker.matrices import always_definite
from second_checker.proof import check
from second_checker.records import FIRST_LINE, records
from second_checker.series import TAYLOR_TERMS, Series
from second_checker.verdicts import DamagedError, NotProvedError, UnsupportedError

ARM = """
decision torque in [0, 9.9]
state angle in [0, pi/2]
state speed
input wind = 0
der(angle) = speed
der(speed) = torque + wind - 10 * sin(angle) - speed
maximize torque
disturbance storm { during 0.5: wind = 3 }
"""
ALGEBRAIC = """
decision load in [0, 0.6] guess 0.1
state x in [0, 1.5] guess 0.2
algebraic z in [0, 2] guess 0.2
input u = 0
der(x) = load + u - 1.1 * sin(z)
z + z^3 = 2 * x + u
maximize load
always z <= 1
finally x <= 0.9
disturbance push {
  jump: x = x + 0.1
  during 1: u = 0.5 * cos(t)
  jump: x = x - 0.5 * z + 0.5 * u
  after: u = 0.1
}
"""
MODELS = {"arm": ARM, "algebraic": ALGEBRAIC} | {
    name: example(name) for name in ("cubic", "van_der_pol", "reactor", "chemostat", "three_bus")
}


@pytest.fixture(scope="module")
def proof_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proofs")

    def made(name):
        if not (folder / name).exists():
            solved(MODELS[name], method="local").write_proof(folder / name)
        return (folder / name).read_bytes()

    return made


def changed(data, change):
    """A copy of a proof, after `change` has edited its records."""
    proof = list(records(data, array=np.reshape, decimal=float))
    change(proof)
    written, arrays = [], []

    def named(array):
        arrays.append(array.astype("<f8").tobytes())
        return {"doubles": array.shape}

    for record in proof:
        written += [json.dumps(record, default=named).encode(), b"\n", *arrays]
        arrays.clear()
    return FIRST_LINE + gzip.compress(b"".join(written), compresslevel=1)


def places(proof, kind):
    return [k for k, row in enumerate(proof) if isinstance(row.get("claim"), dict) and row["claim"]["kind"] == kind]


def first(proof, kind):
    return proof[places(proof, kind)[0]]["claim"]


def constants(trees):
    """Where the numbers are in a list of trees, as pairs of a list and a position."""
    for k, tree in enumerate(trees):
        if isinstance(tree, int | float):
            yield trees, k
        elif isinstance(tree, list) and tree[0] not in ("ref", "der", "steady", "sum"):
            yield from constants(tree)


def changed_constant(proof):
    model = proof[0]["model"]
    lets = [quantity["value"] for quantity in model["quantities"] if quantity["kind"] in ("const", "let")]
    trees = [tree for tree in lets if isinstance(tree, list)] + [row["sides"] for row in model["equations"]]
    tree, k = next(constants(trees))
    tree[k] *= 1.001


def changed_decision(proof):
    proof[0]["point"][0] *= 0.999


def changed_disturbance(proof):
    """The point and the local set stay right, so only the tube can show this."""
    change = proof[0]["model"]["disturbances"][0]["stages"][0]["changes"][0]
    change["value"] = ["add", change["value"], 0.001]


def moved_equilibrium(proof):
    first(proof, "branch")["path"][0, 0, 0] += 1e-6


def moved_path(proof):
    """A multiple of T₂ − T₀ keeps the ends of a step, and takes its middle far from the solution."""
    stretch = first(proof, "stretch")
    state, corridor = len(stretch["sets"][0]["spread"]) - 1, stretch["corridor"]
    corridor["path"][state, -1, :3] += 10 * corridor["box"][state, -1] * np.array([-1, 0, 1])


def shrunken_box(proof):
    """The box is then narrower than the ellipsoid is at the end of the step."""
    stretch = first(proof, "stretch")
    stretch["corridor"]["box"][0, -1] = 0.99 * np.sqrt(stretch["sets"][-1]["triangles"][:, 0].sum())


def shrunken_ellipsoid(proof):
    first(proof, "stretch")["sets"][-1]["triangles"] *= 1e-6


def shrunken_spread(proof):
    first(proof, "stretch")["sets"][-1]["spread"] *= 1e-12


def raised_rate(proof):
    first(proof, "stretch")["sets"][-1]["rates"] += 100


def raised_level(proof):
    """The set then holds another equilibrium, a limit cycle, or a point at which the model is not defined."""
    first(proof, "local set")["levels"] *= 1e6


def lowered_level(proof):
    first(proof, "local set")["levels"] *= 1e-6


def missing_first_stretch(proof):
    del proof[places(proof, "stretch")[0]]


def missing_last_stretch(proof):
    del proof[places(proof, "stretch")[-1]]


def missing_piece(proof):
    del proof[max(k for k, record in enumerate(proof) if "disturbance" in record) : -1]


def moved_switch(proof):
    proof[places(proof, "branch")[2]]["claim"]["path"][0, 0, 0] += 1e-6


def shrunken_algebraic_box(proof):
    first(proof, "stretch")["corridor"]["box"][-1] *= 1e-6


def lowered_always(proof):
    """The limit is then just below where z peaks, and above all of the local set."""
    peak = np.polynomial.chebyshev.chebval(1, first(proof, "stretch")["corridor"]["path"][-1, -1])
    proof[0]["model"]["always"][0]["sides"][1] = float(peak) - 1e-6


def lowered_finally(proof):
    settled = proof[places(proof, "branch")[1]]["claim"]["path"][0, 0, 0]
    proof[0]["model"]["finally"][0]["sides"][1] = float(settled) - 1e-9


def false_shift(proof):
    proof[0]["model"]["shifts"][0]["amounts"][1] = "2"


# Each corruption, with the claim at which the second checker should stop.
OF_EVERY_MODEL = {
    changed_constant: "meets (its|the) equations",
    changed_decision: "point meets its equations|starting error",
    changed_disturbance: "path meets the equations|starting error|one root",
    moved_equilibrium: "one root",
    moved_path: "path meets the equations|one root",
    shrunken_box: "within the box",
    shrunken_ellipsoid: "ellipsoid holds",
    shrunken_spread: "path meets the equations",
    raised_rate: "grows as fast",
    raised_level: "V falls",
    lowered_level: "ends in the local set",
    missing_first_stretch: "begins where|cover the period",
    missing_last_stretch: "ends in the local set|cover the period",
    missing_piece: "has a piece",
}
CORRUPTIONS = [(name, change, claim) for name in MODELS for change, claim in OF_EVERY_MODEL.items()] + [
    ("algebraic", moved_switch, "one root"),
    ("algebraic", shrunken_algebraic_box, "one root"),
    ("algebraic", lowered_always, "margins hold on the tube"),
    ("algebraic", lowered_finally, "finally"),
    ("three_bus", false_shift, "a shift changes"),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_both_checkers_accept_a_proof_and_a_faithful_copy(proof_of, name):
    data = proof_of(name)
    assert check(data) == [record["disturbance"] for record in records(data) if "disturbance" in record]
    copy = changed(data, lambda proof: None)
    assert check(copy)
    assert proof_file.ProofFile(io.BytesIO(copy)).theorem()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change", "claim"), CORRUPTIONS, ids=[f"{name}-{change.__name__}" for name, change, _ in CORRUPTIONS]
)
def test_both_checkers_reject_a_corrupted_copy(proof_of, name, change, claim):
    copy = changed(proof_of(name), change)
    with pytest.raises(NotProvedError, match=claim):
        check(copy)
    with pytest.raises((tube.NotProvedError, proof_file.DamagedError)):
        proof_file.ProofFile(io.BytesIO(copy)).theorem()


@pytest.mark.parametrize(
    ("change", "feature"),
    [
        (lambda proof: first(proof, "stretch")["sets"][0].update(kind="ball"), "the kind ball"),
        (lambda proof: first(proof, "stretch")["corridor"].update(fences=np.zeros((1, 1, 2, 15))), "fences"),
        (lambda proof: proof[0]["model"]["quantities"][0].update(kind="uncertain"), "uncertain values"),
        (lambda proof: proof[0]["model"]["equations"][0]["sides"].append(["fabs", 1]), "the function fabs"),
        (lambda proof: proof[0].update(module={"method": "sos"}), "certificates"),
    ],
)
def test_what_is_left_out_is_refused(proof_of, change, feature):
    with pytest.raises(UnsupportedError, match=feature):
        check(changed(proof_of("cubic"), change))


def test_a_damaged_file_is_refused(proof_of):
    data = proof_of("cubic")
    for damaged in (data[1:], data[: len(data) // 2], changed(data, list.pop)):
        with pytest.raises(DamagedError):
            check(damaged)


@pytest.mark.parametrize("name", ["reciprocal", "sqrt", "exp", "log", "sin", "cos"])
def test_a_chebyshev_model_holds_its_function(monkeypatch, name):
    monkeypatch.setattr(ctx, "cap", TAYLOR_TERMS + 1)
    inner = [arb(2), arb(0.5), *[arb(0)] * 12, arb(0.125)]  # products of its last term are truncated

    def value(coefficients, tau):
        return sum(c * tau.chebyshev_t(k) for k, c in enumerate(coefficients))

    with ctx.workprec(128):
        model = applied(name, Series.of(inner)).coefficients()
        for tau in (arb(k) / 8 for k in range(-8, 9)):
            assert value(model, tau).contains(applied(name, value(inner, tau)))
            assert value(model, tau).rad() < 0.01


@pytest.mark.parametrize(("lift", "expected"), [(1e-4, True), (-1e-12, False)])
def test_definiteness_is_decided_between_the_samples(lift, expected):
    """The determinant is (τ − 0.3)² plus the lift."""
    with ctx.workprec(128):
        tau = Series.of([arb(0), arb(1)])
        assert always_definite([[arb(1), tau], [tau, tau * tau * 2 - tau * 0.6 + arb(0.09 + lift)]]) is expected


def test_the_checker_imports_only_flint_and_the_standard_library():
    imported = set()
    for path in set(Path(__file__).parent.glob("*.py")) - {Path(__file__)}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    assert {name.split(".")[0] for name in imported} - sys.stdlib_module_names == {"flint"}
