"""A certificate: each piece's V, its polytope, its level and its envelope."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, starmap

import numpy as np
import sympy

from dae2sco.dynamics.lure_form import ARGUMENT
from dae2sco.explain.document import AT_MOST, BELOW, Fixed, Formula, Line, equal, fixed
from dae2sco.explain.forms import Piece, channel_count, column_entry, potentials
from dae2sco.explain.notation import MOST_ROWS, Notation, Omitted, at_most, combination, number
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import decode
from dae2sco.problem import Problem
from dae2sco.proof.functions import S

V, LEVEL = Fixed("V", "V"), Fixed("V_min", r"V^{\min}")


def certificate_lines(notation: Notation, problem: Problem) -> Iterator[Line]:
    certificate = problem.certificate
    if not certificate.proves:
        yield f"The method {certificate.method} has no certificate, so nothing is proved."
        return
    yield f"Method: {certificate.method}" + f"; {certificate.reason}" * bool(certificate.reason) + "."
    yield "rest(x), or a star, is x at the equilibrium after a disturbance, and dev(x), or e, is x minus that."
    pieces = problem.record["certificate"]["pieces"]
    for k, piece in enumerate(pieces[:MOST_ROWS]):
        if len(pieces) > 1:
            names = [name for name, owner in certificate.piece_of.items() if owner == k]
            yield f"For {', '.join(names[:MOST_ROWS])}{' and others' * (len(names) > MOST_ROWS)}:"
        yield from _WRITERS[piece["kind"]](notation, piece)
        yield from _envelope(notation, piece)
    if len(pieces) > MOST_ROWS:
        yield f"There are {len(pieces) - MOST_ROWS:,} more pieces like these."
    if certificate.fallback:
        yield f"Where this certificate fails or confines the point, the solver tries {certificate.fallback.method}."
    yield "The checker has shown:"
    yield from (Formula((), note=line) for line in islice(dict.fromkeys(problem.proof), 4 * MOST_ROWS))


def _within(expr: Expr, ends: Sequence[float], label: str) -> Formula:
    return Formula((number(ends[0]), AT_MOST, expr, AT_MOST, number(ends[1])), label)


def _envelope(notation: Notation, piece: Piece) -> Iterator[Line]:
    entries = piece.get("envelope", ())
    yield from (_within(notation.stored(entry["quantity"]), entry["range"], "envelope") for entry in entries)
    for entry in piece.get("inputs", ())[:MOST_ROWS]:
        yield equal(notation.stored(entry["input"]), notation.stored(entry["value"]), "input")
    if not entries:
        yield "It needs no envelope of operating points."


def _quantities(notation: Notation, piece: Piece) -> dict[Expr, Expr]:
    """What each symbol of the envelope stands for."""
    return {sympy.Symbol(entry["name"]): notation.stored(entry["quantity"]) for entry in piece["envelope"]}


def _quadratic_form(matrix: Sequence[Sequence[float]], e: Sequence[Expr]) -> Expr:
    size = len(e)
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    terms = [number(matrix[i][j]) * (1 + (i != j)) * e[i] * e[j] for i, j in pairs[:60]]
    return sympy.Add(*terms, Omitted(f"{len(pairs) - 60} more terms") if len(pairs) > 60 else 0)


def _lure(notation: Notation, piece: Piece) -> Iterator[Line]:
    yield equal(V, _quadratic_form(piece["P"], notation.deviations(piece["states"])))
    yield from _sectors(notation, piece)


def _popov(notation: Notation, piece: Piece) -> Iterator[Line]:
    """The terms λ ∫(φ − γy) + μ ∫(βy − φ), gathered into a multiple of ∫φ and one of y²."""
    e = notation.deviations(piece["states"])
    weighted = [(k, channel) for k, channel in enumerate(piece["channels"], 1) if "weights" in channel]

    def terms(k: int, channel: Piece) -> Formula:
        row = piece["arguments"][channel["argument"]]["row"]
        now, rest = (combination(row, [notation.variable(p, role) for p in piece["states"]]) for role in ("", "rest"))
        end, start, force = (
            decode(channel[name]).xreplace(_quantities(notation, piece) | {ARGUMENT: at})
            for name, at in (("potential", now), ("potential", rest), ("function", rest))
        )
        (lower, upper), (least, most) = (map(number, channel[name]) for name in ("weights", "sector"))
        step = combination(row, e)
        integral = sympy.Mul(lower - upper, end - start - force * step, evaluate=False)
        return Formula([integral + (upper * most - lower * least) * step**2 / 2], f"phi_{k}")

    yield "V is the sum of a quadratic and of integrals of the channels, none of which is negative in the polytope:"
    yield Formula([_quadratic_form(piece["P"], e)], "quadratic")
    yield from at_most(starmap(terms, weighted), len(weighted))
    yield from _sectors(notation, piece)
    yield "Each bound on the level is raised by the terms of the argument that its facet fixes."


def _sectors(notation: Notation, piece: Piece) -> Iterator[Line]:
    """The polytope, the quadratic's least value on each facet, and the sectors."""
    e, inverse = notation.deviations(piece["states"]), np.linalg.inv(piece["P"])
    x = [notation.variable(position) for position in piece["states"]]
    distances = []
    for argument in (argument for argument in piece["arguments"] if "range" in argument):
        (low, high), row = map(number, argument["range"]), argument["row"]
        yield _within(combination(row, x), argument["range"], "polytope")
        rest = combination(row, [notation.variable(position, "rest") for position in piece["states"]])
        distances += [(row, rest - low), (row, high - rest)]
    for facet in piece["facets"]:
        distances.append((facet["row"], notation.stored(facet["distance"])))
        yield Formula((combination(facet["row"], e), BELOW, distances[-1][1]), "polytope")
    for row, distance in distances:
        normal = np.array([float(number(entry)) for entry in row])
        yield Formula((LEVEL, AT_MOST, number(1 / (normal @ inverse @ normal)) * distance**2), "level")
    for k, channel in enumerate(piece.get("channels", ()), 1):
        slope = Fixed(f"slope of phi_{k}", rf"\text{{slope of }} \phi_{{{k}}}")
        yield _within(slope, channel["sector"], "sector")


def _ball(notation: Notation, piece: Piece) -> Iterator[Line]:
    e, linear = notation.deviations(piece["states"]), np.array(piece["A"])
    yield equal(V, sympy.Add(*(combination(row, e) ** 2 for row in piece["T"])), note="so P = I in these coordinates")
    yield equal(LEVEL, number(piece["level"]), "level", "the square of the ball's radius")
    sides = Fixed("2 gamma ||P|| = ", r"2\gamma\|P\| = "), Fixed(" = lambda_min(Q)", r" = \lambda_{\min}(Q)")
    least = number(np.linalg.eigvalsh(-linear - linear.T)[0])
    yield Formula((sides[0], 2 * number(piece["gamma"]), BELOW, least, sides[1]))


def _given(notation: Notation, piece: Piece) -> Iterator[Line]:
    e = notation.deviations(piece["states"])
    yield equal(
        V,
        decode(piece["V"]).xreplace(_quantities(notation, piece) | {sympy.Symbol(f"e{k}"): x for k, x in enumerate(e)}),
    )
    yield from (_within(x, ends, "polytope") for x, ends in zip(e, piece["bounds"], strict=True))
    for facet in piece["facets"]:
        yield Formula((combination(facet["row"], e), AT_MOST, number(facet["distance"])), "polytope")
    yield equal(LEVEL, number(piece["level"]), "level", f"claim: {piece['claim']}")


def _polynomial(notation: Notation, piece: Piece) -> Iterator[Line]:
    e, size = notation.deviations(piece["states"]), len(piece["states"])
    u = [sympy.Symbol(f"u_{k}") for k in range(1, size + 1)]
    terms = (number(c) * sympy.Mul(*(x**n for x, n in zip(u, powers, strict=False))) for powers, c in piece["V"])
    yield equal(V, sympy.Add(*terms), note="SOS-convex" * bool(piece.get("convex")))
    for deviation, row in zip(e, piece["basis"], strict=False):
        yield equal(deviation, combination(row[:size], u), "where")
    moving = notation.deviations([*piece["states"], *piece.get("algebraic", ())])
    for coordinate in (coordinate for coordinate in piece["coordinates"] if "reach" in coordinate):
        yield _within(combination(coordinate["row"], moving), coordinate["reach"], "polytope")
    for facet in piece["facets"]:
        yield Formula((combination(facet["row"], e), BELOW, notation.stored(facet["distance"])), "polytope")
    note = "and at most the least V on each facet's hyperplane" * bool(piece.get("convex"))
    yield Formula((LEVEL, AT_MOST, number(piece["level"])), "level", note)


def _energy(notation: Notation, piece: Piece) -> Iterator[Line]:
    def kinetic(k: int) -> Formula:
        mass = column_entry(notation, piece, "inertia", k) * column_entry(notation, piece, "gain", k)
        return Formula([mass * notation.variable(piece["speeds"][k], "deviation") ** 2 / 2])

    def stored() -> Iterator[Formula]:
        pairs = zip(potentials(notation, piece), potentials(notation, piece, "rest"), strict=True)
        for (strength, g, s), (_, _, rest) in pairs:
            tangent = g.xreplace({S: rest}) + g.diff(S).xreplace({S: rest}) * (s - rest)
            yield Formula([strength * (g.xreplace({S: s}) - tangent)])

    moving = [k for k, speed in enumerate(piece["speeds"]) if speed >= 0]
    yield "V is the sum of:"
    yield from at_most(map(kinetic, moving), len(moving), 2 * MOST_ROWS)
    yield from at_most(stored(), channel_count(piece), 2 * MOST_ROWS)
    yield "The polytope keeps each argument s of U where its own term grows away from rest."
    for family in piece["families"]:
        if family["shape"] == "sine" and family["monotone"]:
            yield fixed("-pi/2 < s < pi/2", r"-\pi/2 < s < \pi/2", "sines of algebraic variables")
        elif family["shape"] == "sine":
            yield fixed("-pi - rest(s) < s < pi - rest(s)", r"-\pi - s^* < s < \pi - s^*", "sines")
    yield "The level is a lower bound of V on those facets, which follows the equilibrium."


def _local(notation: Notation, piece: Piece) -> Iterator[Line]:
    yield fixed("V = e'Pe,  A'P + PA < 0", r"V = e^\top P e,\quad A^\top P + PA \prec 0")
    yield "A is the linearisation at the point found. P, a box and the level are computed and proved at solve time."


_WRITERS: dict[str, Callable[[Notation, Piece], Iterator[Line]]] = {
    "lure": _lure,
    "popov": _popov,
    "ball": _ball,
    "given": _given,
    "polynomial": _polynomial,
    "energy": _energy,
    "local": _local,
}
