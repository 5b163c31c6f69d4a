"""Proof of a quadratic certificate for a Lur'e system.

Besides what `coordinates` reads, a piece holds:

    envelope      named quantities, each with its range
    arguments     rows c; one that the polytope bounds has the range of c · x, and the name of its value at rest
    eliminations  each also has the `factors` of its pivot
    A, channels   x' = A x + Σ column · function(c · x) + constant; each channel has a sector and a multiplier
    P             V = e'Pe, with e = x − x*
    facets        further facets, which only shrink the set and so need no proof

The steps below show that V decreases strictly in the polytope, about every equilibrium x* in the envelope.
Source: the circle criterion, as in Khalil, "Nonlinear Systems" (3rd ed.), section 7.1.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul

import sympy
from flint import fmpq, fmpq_mat

from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Model
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Form, dot
from dae2sco.proof.boxes import keeps_its_sign, proves_at_least
from dae2sco.proof.coordinates import Coordinates, Eliminated
from dae2sco.proof.domains import Edge, open_edges, partial_forms, undefined
from dae2sco.proof.matrices import (
    Data,
    diagonal,
    is_positive_definite,
    stored_matrix,
    stored_number,
    stored_range,
    symmetric_blocks,
)
from dae2sco.proof.sectors import proves_sector

ARGUMENT = sympy.Symbol("y")


def check(model: Model, piece: Data, shifts: Sequence[Data]) -> list[str]:
    """Prove a piece and return what was shown, or raise `ProofError`."""
    reading = Reading(model, piece, shifts)
    shown = check_form(model, piece, reading)
    check_inequality(piece, reading, [(fmpq(0), fmpq(0))] * len(piece["channels"]))
    return [*shown, "P > 0 and the LMI holds strictly (exact rationals)"]


def check_form(model: Model, piece: Data, reading: "Reading") -> list[str]:
    """Proves that the equations are defined, that they have the stored Lur'e form, and that each sector holds."""
    _check_rests(piece, reading)
    explicit = reading.eliminated(reading.algebra.residuals())
    _check_pivots(piece, reading, explicit)
    _check_identity(piece, reading, explicit.rates)
    for number, channel in enumerate(piece["channels"], 1):
        if not _in_sector(channel, reading):
            raise ProofError(f"channel {number} is not shown to stay in its sector {channel['sector']}")
    _check_defined(piece, reading, explicit)
    return [
        f"the equations are in Lur'e form (states: {reading.size}, channels: {len(piece['channels'])})",
        "each channel stays in its sector on the polytope, for the whole envelope (ball arithmetic)",
        *["every algebraic variable is defined on the polytope"] * bool(model.size("algebraic")),
    ]


class Reading(Coordinates):
    """The coordinates, quantities and functions of a Lur'e certificate, as exact forms of the model."""

    def __init__(self, model: Model, piece: Data, shifts: Sequence[Data]) -> None:
        super().__init__(model, piece, shifts)
        self.coordinates = [self.variables[position] for position in self.positions]
        self.arguments = piece["arguments"]
        self.rows = stored_matrix([item["row"] for item in self.arguments], len(self.arguments), self.size).tolist()
        entries = {sympy.Symbol(entry["name"]): entry for entry in piece["envelope"]}
        if len(entries) < len(piece["envelope"]) or ARGUMENT in entries:
            raise ProofError("each quantity of the envelope needs a name of its own")
        self.envelope = {symbol: stored_range(entry["range"]) for symbol, entry in entries.items()}
        self.quantities = {symbol: self.algebra.scalar(decode(entry["quantity"])) for symbol, entry in entries.items()}

    def form(self, curve: Data) -> Form:
        """Reads a stored function. It may depend only on its argument, and on quantities that are constant in time."""
        function = decode(curve["function"])
        bindings = {symbol: form for symbol, form in self.quantities.items() if self.algebra.is_static(form)}
        if curve["argument"] is not None:
            bindings[ARGUMENT] = dot(self.rows[curve["argument"]], self.coordinates)
        if not function.free_symbols <= set(bindings):
            raise ProofError("a function depends on a value that the envelope does not bound")
        return self.algebra.scalar(function, bindings)

    def box(self, curve: Data) -> dict[Expr, tuple[fmpq, fmpq]]:
        """The envelope, with the range of the function's argument if the polytope bounds that."""
        argument = {} if curve["argument"] is None else self.arguments[curve["argument"]]
        return self.envelope | ({ARGUMENT: stored_range(argument["range"])} if "range" in argument else {})


def check_inequality(piece: Data, reading: Reading, weights: Sequence[tuple[fmpq, fmpq]]) -> None:
    """Proves that V' + Σ T (φ − γy)(βy − φ) is negative definite in (e, φ), with T ≥ 0.

    V is e'Pe + Σ λ ∫(φ − γy) + μ ∫(βy − φ), for each channel's `weights` λ and μ.
    """
    size, channels = reading.size, piece["channels"]
    p, a = (stored_matrix(piece[name], size, size) for name in ("P", "A"))
    if not is_positive_definite(p):
        raise ProofError("P is not positive definite")
    b = stored_matrix([channel["column"] for channel in channels], len(channels), size).transpose()
    c = fmpq_mat(len(channels), size, [entry for channel in channels for entry in reading.rows[channel["argument"]]])
    low, high = (diagonal([stored_range(channel["sector"])[side] for channel in channels]) for side in (0, 1))
    t = diagonal([stored_number(channel["multiplier"]) for channel in channels])
    above, below = (diagonal([pair[side] for pair in weights]) for side in (0, 1))
    p -= c.transpose() * (above * low - below * high) * c / 2
    popov = (above - below) * c / 2
    corner = a.transpose() * p + p * a - c.transpose() * low * high * t * c
    coupling = p * b + c.transpose() * (low + high) * t / 2 + (popov * a).transpose()
    last = popov * b + (popov * b).transpose() - t
    if min(t.entries(), default=0) < 0 or not is_positive_definite(-symmetric_blocks(corner, coupling, last)):
        raise ProofError("the LMI does not hold")


def _check_rests(piece: Data, reading: Reading) -> None:
    """Proves that the envelope keeps each argument's value at the equilibrium strictly inside the polytope."""
    coordinates = reading.unshifted(reading.variables)
    for number, (argument, row) in enumerate(zip(piece["arguments"], reading.rows, strict=True), 1):
        if "range" in argument:
            rest = sympy.Symbol(argument["rest"])
            if reading.quantities[rest] != dot(row, coordinates):
                raise ProofError(f"the envelope does not bound argument {number} at rest")
            (low, high), (least, most) = stored_range(argument["range"]), reading.envelope[rest]
            if not (low < least and most < high):
                raise ProofError(f"the envelope of argument {number} is not inside the polytope")


def _check_pivots(piece: Data, reading: Reading, explicit: Eliminated) -> None:
    """Proves that each divisor is the product of its stored factors, and that none of those is zero in the polytope."""
    for step, pivot in zip(piece["eliminations"], explicit.first_pivots, strict=True):
        name = reading.moving[step["unknown"]][1]
        if not all(keeps_its_sign(decode(factor["function"]), reading.box(factor)) for factor in step["factors"]):
            raise ProofError(f"the coefficient of {name} in its equation may vanish in the polytope")
        if not reading.algebra.vanishes(pivot - reduce(mul, map(reading.form, step["factors"]), Form.of(1))):
            raise ProofError(f"an equation is not linear in {name} with the stated coefficient")


def _check_defined(piece: Data, reading: Reading, explicit: Eliminated) -> None:
    """Proves that the polytope is within the domain of each term that no sector or divisor already covers."""
    algebra = reading.algebra
    terms = algebra.substitute(partial_forms(algebra), explicit.solved)
    pivots = [reading.form(factor) for step in piece["eliminations"] for factor in step["factors"]]
    ranges = {decode(entry["quantity"]): stored_range(entry["range"]) for entry in piece["envelope"]}
    for argument, row in zip(reading.arguments, reading.rows, strict=True):
        if "range" in argument:
            ranges[tuple(row)] = stored_range(argument["range"])
    for edge in open_edges(algebra, terms, [reading.form(channel) for channel in piece["channels"]], pivots):
        if not Edge(algebra, edge, reading.states).is_clear(ranges):
            raise undefined(algebra, edge, "in the polytope")


def _check_identity(piece: Data, reading: Reading, rates: Sequence[Form]) -> None:
    """Proves that x' − A x − Σ b h(c · x) is the same at any two states, so that it drops out of the deviations."""
    channels = piece["channels"]
    matrix = stored_matrix(piece["A"], reading.size, reading.size).tolist()
    outputs = [reading.form(channel) for channel in channels]
    for k, rate in enumerate(rates):
        feedback = dot([stored_number(channel["column"][k]) for channel in channels], outputs)
        if not reading.is_constant(rate - dot(matrix[k], reading.coordinates) - feedback):
            raise ProofError(f"the Lur'e form is not the model's equation for der({reading.states[k][1]})")


def _in_sector(channel: Data, reading: Reading) -> bool:
    function, box, (low, high) = decode(channel["function"]), reading.box(channel), stored_range(channel["sector"])
    if ARGUMENT in box:
        rests = reading.envelope[sympy.Symbol(reading.arguments[channel["argument"]]["rest"])]
        return proves_sector(function, ARGUMENT, box, rests, (low, high))
    slope = function.diff(ARGUMENT)
    linear = (
        not slope.has(ARGUMENT)
        and sympy.expand(function - slope * ARGUMENT - function.xreplace({ARGUMENT: sympy.S.Zero})) == 0
    )
    return linear and proves_at_least(slope, box, low) and proves_at_least(-slope, box, -high)
