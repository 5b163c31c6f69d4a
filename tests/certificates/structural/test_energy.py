"""The energy function: what is recognised, what its region promises, and what its checker rejects."""

import copy
import math
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from dae2sco import proof
from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.structural.energy import energy_piece
from dae2sco.dynamics.symmetry import find_shifts
from dae2sco.errors import ProofError, UncertifiedError
from dae2sco.kernel.limits import Directions
from dae2sco.language import parse
from dae2sco.proof.energy import check as check_piece
from dae2sco.runtime.regions.energy import NO_FACET, EnergyRegion
from dae2sco.runtime.regions.numbers import Evaluator, Numbers
from dae2sco.runtime.regions.region import Frame

EXAMPLES = Path(__file__).parents[3] / "examples"
THREE_BUS = (EXAMPLES / "three_bus.dae").read_text()
OSCILLATOR = "state x\nstate v\nder(x) = v\n"


def check(model, piece):
    shifts = [
        {"anchor": s.anchor, "positions": list(s.direction), "amounts": [str(x) for x in s.direction.values()]}
        for s in find_shifts(model)
    ]
    return proof.check(model, Certificate("energy", (piece,)).to_dict(), shifts)


class Proved:
    """The checked region of a model, about a given equilibrium and with given params, decisions and inputs."""

    def __init__(self, text, rest, margins=lambda state: ca.SX(0, 1), **values):
        model = parse(text)
        self.piece = energy_piece(model)
        check(model, self.piece)
        shifts = find_shifts(model)
        self.state = state = ca.SX.sym("x", len(rest))
        deviation = state - ca.DM(rest)
        for shift in shifts:
            amounts = [float(shift.direction.get(k, 0)) for k in range(len(rest))]
            deviation -= deviation[shift.anchor] * ca.DM(amounts)
        known = {item.name: item.values for item in model.of_kind("const", "param")} | values
        frame = Frame(
            state=state,
            rest=ca.SX(ca.DM(rest)),
            deviation=deviation,
            margins=margins(state),
            states=model.size("state"),
            anchors=tuple(shift.anchor for shift in shifts),
            slices={name: slice(at, at + len(model.declarations[name].domain)) for name, at in model.offsets.items()},
            fixed={name: ca.SX(ca.DM(value)) for name, value in known.items()},
            steady={},
        )
        self.region = EnergyRegion(self.piece, frame, "exact")
        self.numbers = Numbers(Evaluator([]), (np.zeros(0), np.zeros(0)))
        self.level = self.numbers(self.region.levels).min()
        self._at = ca.Function("at", [state], [self.region.value, self.region.facets, deviation])

    def at(self, state):
        value, facets, deviation = self._at(state)
        return float(value), facets.full().ravel(), deviation.full().ravel()

    def extent(self, directions, level):
        return self.region.extent(self.numbers, Directions.of(np.array(directions, dtype=float)), level)


SWINGS = [
    "m[i] * der(w[i]) + d[i] * w[i] = p[i] - sent[i]",
    "der(w[i]) = (p[i] - sent[i] - d[i] * w[i]) / m[i]",
    "sent[i] - p[i] = -d[i] * der(q[i]) - m[i] * der(w[i])",
]


def network(seed, size=5):
    """A random ring with a chord, phase shifters and unbalanced power, as text and as a vector field."""
    random = np.random.default_rng(seed)
    lines = [(i, i + 1) for i in range(size - 1)] + [(0, size - 1), (0, 2)]
    m, d, p = (random.uniform(*ends, size).round(3) for ends in ((0.5, 2), (0.1, 1), (-0.2, 0.4)))
    b, phase = (random.uniform(*ends, len(lines)).round(3) for ends in ((1, 2), (-0.2, 0.2)))
    text = f"""
        set N = 0..{size - 1}
        set L = {{{", ".join(map(str, lines))}}}
        {"param" if seed % 2 else "const"} m[N] = {m.tolist()}
        const d[N] = {d.tolist()}
        param p[N] = {p.tolist()}
        param b[L] = {b.tolist()}
        const phase[L] = {phase.tolist()}
        state q[N]
        state w[N]
        let sent[k in N] = (sum(b[i, j] * sin(q[i] - q[j] - phase[i, j]) for (i, j) in L if i == k)
                          + sum(b[i, j] * sin(q[j] - q[i] + phase[i, j]) for (i, j) in L if j == k))
        der(q[i]) = w[i] for i in N
        {SWINGS[seed % 3]} for i in N
    """
    incidence = np.array([np.eye(size)[i] - np.eye(size)[j] for i, j in lines])

    def field(_, x):
        return np.r_[x[size:], (p - d * x[size:] - incidence.T @ (b * np.sin(incidence @ x[:size] - phase))) / m]

    drift = np.full(size, p.sum() / d.sum())
    angles = fsolve(lambda q: field(0, np.r_[0, q, drift])[size + 1 :], np.zeros(size - 1), xtol=1e-13)
    return text, field, np.r_[0, angles, drift]


@pytest.mark.parametrize("seed", range(6))
def test_energy_falls_along_trajectories_which_stay_within_the_extent(seed):
    text, field, rest = network(seed)
    proved = Proved(text, rest)
    random = np.random.default_rng(seed)
    push = random.normal(size=len(rest)) * 2
    while proved.at(rest + push)[0] >= proved.level or proved.at(rest + push)[1].min() <= 0:
        push *= 0.98
    path = solve_ivp(field, (0, 80), rest + push, rtol=1e-10, atol=1e-12).y.T
    values, facets, deviations = map(np.array, zip(*map(proved.at, path), strict=True))
    assert np.diff(values).max() < 1e-9
    assert values[-1] < 1e-4 * values[0]
    assert facets.min() > 0
    directions = np.r_[np.eye(len(rest)), random.integers(-1, 2, (20, len(rest)))]
    assert (np.abs(deviations @ directions.T).max(axis=0) <= proved.extent(directions, values[0]) + 1e-9).all()
    assert proved.extent(directions, 1e-12).max() < 1e-4
    assert (proved.region.objection(proved.numbers), proved.region.claim(proved.numbers)) == ("", "converges")


def test_pendulum_level_is_the_saddle_and_a_slipped_pole_is_outside():
    angle = math.asin(0.5)
    proved = Proved(OSCILLATOR + "der(v) = 0.5 - sin(x) - v", [angle, 0])
    assert proved.level == pytest.approx(2 * math.cos(angle) - 0.5 * (math.pi - 2 * angle))
    value, facets, _ = proved.at([angle + 2 * math.pi, 0])
    assert value < proved.level
    assert facets.min() < 0
    assert proved.at([angle + 1e-8, 0])[0] == pytest.approx(math.cos(angle) * 1e-16 / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("force", "rest", "level"),
    [
        ("-x + x^3", 0, 1 / 4),
        ("-x * (1 - x^2)", 0, 1 / 4),
        ("x - x^3", 1, 1 / 4),
        ("-x - x^2", 0, 1 / 6),
        ("-x - x^3", 0, NO_FACET),
        ("-tanh(2 * x)", 0, NO_FACET),
        ("-x / sqrt(1 + x^2)", 0, NO_FACET),
        ("1 - exp(x)", 0, NO_FACET),
        ("-atan(x) - sinh(x)", 0, NO_FACET),
        ("0.4 - x / (1 + x^2)", 0.5, math.log(2) - 0.6),
        ("cos(x)", math.pi / 2, 2),
        ("-sin(x) + 0.25 * sin(2 * x)", 0, 2),
        ("-sin(2 * x)", 0, 1),
    ],
)
def test_levels_are_the_barriers_of_the_potential(force, rest, level):
    proved = Proved(OSCILLATOR.replace("state x", f"state x guess {rest}") + f"der(v) = {force} - v", [rest, 0])
    assert proved.level == pytest.approx(level, rel=1e-6)
    assert proved.numbers(proved.region.envelope).min() > 0


@pytest.mark.parametrize(
    ("equations", "stiffness"),
    [
        ("der(a) = 2 * (b - a) - a\n3 * der(b) = 2 * a - 2 * b", [[3, -2], [-2, 2]]),
        ("der(a) = 2 * b - a\nder(b) = 2 * a - 5 * b", [[1, -2], [-2, 5]]),
        ("der(a) = -(a - 3 * b)\nder(b) = a - 3 * b", [[1, -3], [-3, 9]]),
        ("der(a) = -2 * a - b\nder(b) = -a - 2 * b", [[2, 1], [1, 2]]),
    ],
)
def test_linear_springs(equations, stiffness):
    proved = Proved("state a\nstate b\n" + equations, [0, 0])
    assert ca.evalf(ca.hessian(proved.region.value, proved.state)[0]).full() == pytest.approx(np.array(stiffness))
    assert proved.region.objection(proved.numbers) == ""


CHAIN = (
    """
    input tie = 1
    param d[1..3] = 1
    state q[1..3]
    state w[1..3]
    der(q[i]) = 377 * (w[i] - 1) for i in 1..3
    der(w[1]) = -d[1] * (w[1] - 1) - sin(q[1] - q[2])
    der(w[2]) = -d[2] * (w[2] - 1) - sin(q[2] - q[1]) - tie * sin(q[2] - q[3])
    der(w[3]) = -d[3] * (w[3] - 1) - tie * sin(q[3] - q[2])
""".replace("[1..3]", "[N]").replace("in 1..3", "in N")
    + "set N = 1..3"
)


@pytest.mark.parametrize(
    ("damping", "claim"), [([1, 0, 0], "converges"), ([0, 1, 0], "bounded"), ([0, 0, 0], "bounded")]
)
def test_lasalle(damping, claim):
    """With damping in the middle alone, the two ends can swing against each other for ever."""
    proved = Proved(CHAIN, [0, 0, 0, 1, 1, 1], tie=1, d=damping)
    assert proved.region.claim(proved.numbers) == claim


def test_an_open_line_has_no_facet_unless_it_leaves_an_island():
    ring = Proved(THREE_BUS, [0, 2, 1, 0, 0, 0], v=[1, 1, 1], closed=[0, 1, 1])
    assert ring.region.objection(ring.numbers) == ""
    assert ring.numbers(ring.region.envelope).min() >= 0
    assert ring.level / ring.numbers(ring.region.strength)[2] == pytest.approx(2 * np.cos(1) - (np.pi - 2) * np.sin(1))
    chain = Proved(CHAIN, [0, 0, 0, 1, 1, 1], tie=0)
    assert "q[3]" in chain.region.objection(chain.numbers)


def test_negative_damping_in_a_param_leaves_the_envelope():
    proved = Proved(CHAIN, [0, 0, 0, 1, 1, 1], tie=1, d=[1, -0.1, 1])
    worst = proved.numbers(proved.region.envelope).argmin()
    assert "damping of q[2]" in proved.region.envelope_labels[worst]
    assert "damping of q[2]" in proved.region.objection(proved.numbers)


BUS = OSCILLATOR + "algebraic z\nder(v) = -sin(x - z) - v\n0 = sin(x - z) - 2 * sin(z)"


def test_algebraic_channels_stay_monotone_and_always_tightens_a_facet():
    assert Proved(BUS, [0, 0, 0]).level == pytest.approx(1)
    proved = Proved(BUS, [0, 0, 0], lambda x: ca.vertcat(1 - x[1], 1 - 2 * (x[0] - x[2]), 1 - x[0] ** 2))
    assert proved.level == pytest.approx(1 - math.cos(0.5))
    assert proved.region.kept == {1}
    assert proved.region.facets.numel() == 4
    assert proved.extent([[0, 1, 0], [1, 0, -1]], 0.02) == pytest.approx([0.2, math.acos(0.98)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (THREE_BUS.replace("- sent[i] for", "- sent[i] - 0.1 * cos(delta[i] - delta[1]) for"), "cos(delta[1] - delta"),
        (THREE_BUS.replace("d = 0.1", "d = -0.1"), "damping of delta[1] in swing[1] is negative"),
        ("state a\nstate b\nder(a) = sin(b - a + 0.1)\nder(b) = sin(a - b + 0.1)", "no equal and opposite"),
        ("state a\nstate b\nder(a) = b - a\nder(b) = -b - b^3", "the term in b"),
        ((EXAMPLES / "van_der_pol.dae").read_text(), "y*(1 - x^2)"),
        (OSCILLATOR + "der(v) = -x - v^3", "v^3"),
        (OSCILLATOR + "der(v) = x - v", "does not pull back"),
        (OSCILLATOR + "der(v) = -sin(sin(x)) - v", "antiderivative"),
    ],
)
def test_refusals_show_the_term(text, words):
    with pytest.raises(UncertifiedError) as refusal:
        energy_piece(parse(text))
    assert words in refusal.value.cause
    assert refusal.value.location.line


CUBIC = OSCILLATOR + "der(v) = -x + x^3 - v"
SATURATING = OSCILLATOR + "der(v) = -x / (2 + x) - v"
PEAKED = OSCILLATOR + "der(v) = -x / (1 + x^2) - v"


@pytest.mark.parametrize(
    ("text", "path", "value"),
    [
        *((THREE_BUS, (name, 0, "numbers", 1), "7/5") for name in ("weight", "link_weight", "gain", "inertia")),
        *((THREE_BUS, (name, 0, "numbers", 1), "7/5") for name in ("damping", "strength", "scale")),
        (THREE_BUS, ("offset",), [{"rows": [0], "numbers": ["1/10"], "factor": ["num", "1"]}]),
        (THREE_BUS, ("strength", 0, "factor"), ["num", "1"]),
        (THREE_BUS, ("directions", "amounts", 1), "1"),
        (THREE_BUS, ("balances", 1), 3),
        (THREE_BUS, ("speeds", 0), 4),
        (THREE_BUS, ("families", 0, "shape"), "linear"),
        (THREE_BUS, ("families", 0, "count"), 2),
        (BUS, ("families", 0, "monotone"), False),
        (CUBIC, ("families", 0, "upper"), []),
        (CUBIC, ("families", 0, "upper"), [0.6]),
        (CUBIC, ("families", 0, "upper"), [0.4, 0.5, 3.0]),
        (CUBIC, ("families", 0, "potential"), ["pow", ["var", "s"], ["num", "2"]]),
        (SATURATING, ("families", 0, "lower"), [-2.5]),
        (PEAKED, ("families", 0, "upper"), [1.001]),
    ],
)
def test_corrupted_certificates_are_rejected(text, path, value):
    model = parse(text)
    piece = place = copy.deepcopy(energy_piece(model))
    assert check(model, piece)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    with pytest.raises(ProofError):
        check(model, piece)


def test_a_true_identity_with_negative_damping_is_rejected():
    piece = copy.deepcopy(energy_piece(parse(CUBIC)))
    piece["damping"][0]["numbers"] = ["-1"]
    with pytest.raises(ProofError, match="negative"):
        check(parse(CUBIC.replace("- v", "+ v")), piece)


def test_the_proof_counts_in_the_singular():
    model = parse(OSCILLATOR + "der(v) = -v - sin(x)")
    shown = " ".join(check_piece(model, energy_piece(model), []))
    assert "in 1 coordinate " in shown
    assert "U has 1 term;" in shown


def test_a_well_of_a_nanometre_is_found_to_its_turning_point():
    (family,) = energy_piece(parse(OSCILLATOR + "der(v) = -v - x + 1e19 * x^3"))["families"]
    assert family["upper"][0] == pytest.approx(3e19**-0.5, rel=1e-5, abs=0)


@pytest.mark.parametrize("half", ["2", "0.0003", "50"])
def test_a_saturating_force_rises_without_end(half):
    model = parse(OSCILLATOR + f"der(v) = -v - x / ({half} + x)")
    piece = energy_piece(model)
    assert check(model, piece)
    assert piece["families"][0]["upper"] == []
