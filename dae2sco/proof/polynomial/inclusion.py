"""The polynomial inclusion that holds a piece's dynamics, wherever each coordinate is within its reach.

An auxiliary is y = h(a). With t the argument scaled to [−1, 1], h = P(t) + R(t) and |R'| ≤ error. So
y − y* = P(t) − P(t*) + θ·error·(t − t*) with |θ| ≤ 1: a remainder that vanishes at any equilibrium in the envelope.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add, mul
from typing import Any

import sympy
from flint import arb, arb_mat, fmpq

from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import decode
from dae2sco.proof.boxes import keeps_its_sign
from dae2sco.proof.functions import S
from dae2sco.proof.matrices import Data, Range, stored_matrix, stored_number, stored_range
from dae2sco.proof.polynomial.curves import BITS, follows_slope, image, span
from dae2sco.proof.polynomial.enclosed import Enclosed, Increment, Polynomial, Ring
from dae2sco.proof.precision import own_precision

_MOST_NOISES = 6


def ranges(piece: Data) -> dict[Expr, Range]:
    """The range of each quantity of the envelope, and of each coordinate that the envelope and the polytope bound."""
    box = {sympy.Symbol(entry["name"]): stored_range(entry["range"]) for entry in piece["envelope"]}
    for item in piece["coordinates"]:
        if "reach" in item and "rest" in item:
            rest, reach = box[sympy.Symbol(item["rest"])], stored_range(item["reach"])
            box[sympy.Symbol(item["name"])] = rest[0] + reach[0], rest[1] + reach[1]
    return box


def restored(piece: Data, tree: Any) -> Expr:
    """A stored expression, with each auxiliary variable replaced by the function that it stands for."""
    expr = decode(tree)
    for item in reversed(piece["auxiliaries"]):
        definition = decode(item["function"]).xreplace({S: decode(item["argument"])})
        expr = expr.xreplace({sympy.Symbol(item["name"]): definition})
    return expr


class Inclusion:
    """Encloses the dynamics by polynomials of the scaled states u and algebraic variables w.

    `rates` encloses u', and `constraints` the algebraic equations. Each of `limits` is 1 plus the change of an `always`
    margin, divided by how far that may fall. Raises `ProofError` unless every term is defined, no divisor is zero, and
    the algebraic equations are regular.
    """

    def __init__(self, piece: Data) -> None:
        self.states, size = len(piece["states"]), len(piece["states"]) + len(piece["algebraic"])
        self.basis = stored_matrix(piece["basis"], size, size)
        if any(self.basis[i, j] for i in range(size) for j in range(size) if i != j and max(i, j) >= self.states):
            raise ProofError("the basis must scale each algebraic variable by itself")
        if len(set(piece["noises"])) < len(piece["noises"]) or len(piece["noises"]) > _MOST_NOISES:
            raise ProofError("the certificate's noise symbols must be distinct, and at most six")
        if not piece["order"] >= 1:
            raise ProofError("the order of the enclosures must be positive")
        self.ring = Ring(self._bounds(piece), piece["noises"], piece["order"])
        self.box = ranges(piece)
        self.increments: dict[Expr, Increment] = {}
        for entry in piece["envelope"]:
            self.increments[sympy.Symbol(entry["name"])] = self._constant(entry["name"], stored_range(entry["range"]))
        for item in piece["coordinates"]:
            if "reach" in item:
                self.walls(item["row"], item["reach"])
            rest = self.increments[sympy.Symbol(item["rest"])].rest if "rest" in item else None
            self.increments[sympy.Symbol(item["name"])] = Increment(rest, self.ring.exact(self._form(item["row"])))
        self.moving = {sympy.Symbol(item["name"]) for item in piece["coordinates"]}
        for item in piece["auxiliaries"]:
            self._add_auxiliary(item, piece)
        self._check_pivots(piece)
        self._check_regular(piece)
        changes = [self._increment(decode(tree)).change for tree in piece["rates"]]
        self.rates: list[Enclosed] = [
            reduce(add, (change.times(entry) for change, entry in zip(changes, row[: self.states], strict=True)))
            for row in self.basis.inv().tolist()[: self.states]
        ]
        self.constraints = [self._increment(decode(tree)).change for tree in piece["constraints"]]
        self.limits = [self._scaled_margin(limit) for limit in piece.get("limits", ())]

    def _scaled_margin(self, limit: Data) -> Enclosed:
        reach = stored_number(limit["reach"])
        if not reach > 0:
            raise ProofError("the amount by which an `always` margin may fall must be positive")
        return self._increment(decode(limit["margin"])).change.times(1 / reach) + self.ring.exact(1)

    def _bounds(self, piece: Data) -> list[fmpq]:
        """Bounds each variable's size: a state's by the radius of the ball, and an algebraic one's by the polytope."""
        size, radius = self.basis.nrows(), stored_number(piece["radius"])
        if radius <= 0:
            raise ProofError("the radius must be positive")
        bounds = [radius] * self.states
        for k in range(self.states, size):
            item = piece["coordinates"][k]
            if list(map(stored_number, item["row"])) != [int(j == k) for j in range(size)] or "reach" not in item:
                raise ProofError("the polytope must bound each algebraic variable")
            bounds.append(max(map(abs, stored_range(item["reach"]))) / abs(self.basis[k, k]))
        return bounds

    def _form(self, row: Sequence[Any]) -> Polynomial:
        entries = (stored_matrix([row], 1, self.ring.size) * self.basis).entries()
        return sum(variable * entry for variable, entry in zip(self.ring.variables, entries, strict=True))

    def wall(self, row: Sequence[Any], end: float) -> Polynomial:
        """The facet row · e = end, as the polynomial 1 − row · e / end, which is positive on the equilibrium's side."""
        return 1 - self._form(row) / stored_number(end)

    def walls(self, row: Sequence[Any], reach: Sequence[float]) -> list[Polynomial]:
        low, high = stored_range(reach)
        if not low < 0 < high:
            raise ProofError("the equilibrium must lie strictly inside the polytope")
        return [self.wall(row, end) for end in reach]

    def is_branch(self, coordinate: Data) -> bool:
        """Whether the polytope's bound on this coordinate restricts the algebraic variables."""
        return "reach" in coordinate and any(map(stored_number, coordinate["row"][self.states :]))

    def _constant(self, name: str, ends: Range) -> Increment:
        rest = self.ring.unknown(name, (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2)
        return Increment(rest, self.ring.exact(0))

    def _number(self, value: fmpq) -> Increment:
        return Increment(self.ring.exact(value), self.ring.exact(0))

    def _increment(self, expr: Expr) -> Increment:
        if expr.is_Rational:
            return self._number(fmpq(int(expr.p), int(expr.q)))
        if not expr.free_symbols:
            low, high = span(expr, {}) or _refuse(f"{expr} is not a real number")
            ring = self.ring
            return Increment(Enclosed(ring, ring.zero + low, ring.zero + (high - low)), ring.exact(0))
        if expr.is_Symbol:
            return self.increments[expr]
        if expr.is_Add or expr.is_Mul:
            return reduce(add if expr.is_Add else mul, map(self._increment, expr.args))
        if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= 64:
            return reduce(mul, [self._increment(expr.base)] * int(expr.exp))
        raise ProofError(f"{expr} is not a polynomial")

    def _add_auxiliary(self, item: Data, piece: Data) -> None:
        name, function, argument = item["name"], decode(item["function"]), decode(item["argument"])
        symbol, ends = sympy.Symbol(name), stored_range(item["range"])
        reached = span(argument, self.box)
        if reached is None or reached[0] < ends[0] or reached[1] > ends[1]:
            raise ProofError(f"the argument of {item['label']} may leave the range of its enclosure")
        moving = bool(argument.free_symbols & self.moving)
        if not moving or any(decode(other["argument"]).has(symbol) for other in piece["auxiliaries"]):
            self.box[symbol] = image(function, ends) or _refuse(f"{item['label']} may be undefined in the polytope")
        if not moving:
            self.increments[symbol] = self._constant(name, self.box[symbol])
            return
        polynomial, error = list(map(stored_number, item["polynomial"])), stored_number(item["error"])
        if not follows_slope(function, ends, polynomial, error):
            raise ProofError(f"the enclosure of {item['label']} does not hold")
        centre, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        t = (self._increment(argument) + self._number(-centre)) * self._number(1 / half)
        fitted = reduce(lambda total, number: total * t + number, map(self._number, reversed(polynomial)))
        if t.rest is None:
            raise ProofError(f"the envelope does not bound the argument of {item['label']}")
        middle, width = t.rest.about_centre()
        at = centre + half * middle
        low, high = (abs(middle) <= 1 and span(function, {S: (at, at)})) or _refuse("an envelope is too wide")
        gap = low - sum(number * middle**k for k, number in enumerate(polynomial))
        # the remainder R at rest
        offset = Enclosed(self.ring, self.ring.zero + gap, self.ring.zero + (high - low + error * width))
        self.increments[symbol] = fitted + Increment(offset, self.ring.unknown(name, fmpq(0), error) * t.change)
        self.moving.add(symbol)

    def _check_pivots(self, piece: Data) -> None:
        for step in piece["eliminations"]:
            pivot = decode(step["pivot"])
            if not _keeps_its_sign(pivot, self.box):
                raise ProofError(f"the coefficient {step['label']} may vanish in the polytope")

    def _check_regular(self, piece: Data) -> None:
        """Proves that no matrix between the bounds of the algebraic Jacobian's entries is singular.

        The polytope is convex, so by the mean value theorem it then holds at most one solution for each state.
        """
        coordinates = {sympy.Symbol(item["name"]): item["row"] for item in piece["coordinates"]}

        def slope(constraint: Expr, k: int) -> Expr:
            weights = {symbol: sympy.Rational(str(stored_number(row[k]))) for symbol, row in coordinates.items()}
            return sympy.Add(*(constraint.diff(symbol) * weight for symbol, weight in weights.items()))

        constraints = [restored(piece, tree) for tree in piece["constraints"]]
        rows = [[slope(constraint, k) for k in range(self.states, self.ring.size)] for constraint in constraints]
        regular = _keeps_its_sign(rows[0][0], self.box) if len(rows) == 1 else not rows or _is_regular(rows, self.box)
        if not regular:
            raise ProofError("the algebraic equations may be singular in the polytope")


def _refuse(cause: str) -> Any:
    raise ProofError(cause)


def _keeps_its_sign(function: Expr, box: Mapping[Expr, Range]) -> bool:
    return keeps_its_sign(function, box, 300, BITS)


@own_precision()
def _is_regular(rows: Sequence[Sequence[Expr]], box: dict[Expr, Range]) -> bool:
    spans = [span(entry, box) for row in rows for entry in row]
    balls = [arb(ends[0]).union(arb(ends[1])) if ends else arb("nan") for ends in spans]
    determinant = arb_mat(len(rows), len(rows), balls).det()
    return bool(determinant > 0 or determinant < 0)
