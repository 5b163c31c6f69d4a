"""Proof of an energy function, from its structure and signs.

The piece names coordinates q, some with a speed ω, and channels s = scale·(direction·q) + offset in families that
share a function g. It is shown exactly that, up to terms that do not move,

    link_weight·(equation row `link`)  =  der(q) - gain·ω
    weight·(equation row `balance`)    =  inertia·der(ω) + damping·der(q) + Σ strength·(∂s/∂q)·g(s),

with every variable and every row used once, and that no shift moves a channel or a speed. Subtracting the same
equations at an equilibrium, which may drift along the shifts, then gives V' = -Σ damping·(q' - q'*)² for

    V = ½ Σ inertia·gain·(ω - ω*)² + Σ strength·[G(s) - G(s*) - g(s*)·(s - s*)].

Each bracket grows with |s - s*| as long as g(s) - g(s*) has the sign of s - s*, which the families' shapes ensure.
Signs that depend on params or decisions are left to the region's envelope.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import sympy
from flint import fmpq

from dae2sco.errors import ProofError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Model
from dae2sco.language.text import counted
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Algebra, Form, rational, sums
from dae2sco.proof.boxes import enclose, proves_joined_at_least
from dae2sco.proof.domains import POSITIVE, open_edges, partial_forms, undefined
from dae2sco.proof.functions import RULES, S
from dae2sco.proof.matrices import Data
from dae2sco.proof.shifts import Vector, changing


def check(model: Model, piece: Data, shifts: Sequence[Data]) -> list[str]:
    """Prove an energy piece and return what was shown, or raise `ProofError`."""
    algebra = Algebra(model)
    _check_roles(model, piece)
    directions = _directions(piece)
    _check_shifts(piece, directions, shifts)
    forces = _forces(algebra, piece, directions)
    _check_equations(algebra, piece, forces)
    for edge in open_edges(algebra, partial_forms(algebra), list(forces.values()), []):
        raise undefined(algebra, edge, "between the facets")
    return [
        f"the equations are exactly M q'' + D q' + ∇U(q) = P, in {counted(len(forces), 'coordinate')}",
        f"U has {counted(len(directions), 'term')}; each grows from the equilibrium to its facets",
        "so the energy does not grow, wherever no inertia, damping or strength is negative",
    ]


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise ProofError(cause)


def _check_roles(model: Model, piece: Data) -> None:
    states, size = model.size("state"), model.size("state", "algebraic")
    roles = list(zip(piece["coordinates"], piece["speeds"], piece["balances"], piece["links"], strict=True))
    second = [role for role in roles if role[1] != -1]
    variables = sorted([role[0] for role in roles] + [role[1] for role in second])
    _require(variables == list(range(size)), "each variable must be one coordinate or one speed")
    _require(all(max(role[:2]) < states for role in second), "a speed and its coordinate must be states")
    rows = sorted([role[2] for role in roles] + [role[3] for role in second])
    count = sum(len(equation.domain) for equation in model.equations)
    _require(rows == list(range(count)), "each equation must be used once")


def _directions(piece: Data) -> list[Vector]:
    counts = [family["count"] for family in piece["families"]]
    _require(all(count > 0 for count in counts), "a group of forces in the energy function is empty")
    directions: dict[int, Vector] = {channel: {} for channel in range(sum(counts))}
    coordinates, entries = set(piece["coordinates"]), piece["directions"]
    amounts = {text: rational(Fraction(text)) for text in set(entries["amounts"])}
    for channel, position, text in zip(entries["channels"], entries["positions"], entries["amounts"], strict=True):
        fits = position in coordinates and position not in directions[channel] and amounts[text] != 0
        _require(fits, "the argument of a force must be a combination of distinct coordinates")
        directions[channel][position] = amounts[text]
    _require(all(directions.values()), "a term of the potential depends on no coordinate")
    return list(directions.values())


def _check_shifts(piece: Data, directions: list[Vector], shifts: Sequence[Data]) -> None:
    moves = {
        number: dict(zip(shift["positions"], map(rational, map(Fraction, shift["amounts"])), strict=True))
        for number, shift in enumerate(shifts)
    }
    speeds = [{speed: fmpq(1)} for speed in piece["speeds"] if speed != -1]
    _require(not changing(moves, directions + speeds), "a common shift changes a speed, or the argument of a force")


def _column(algebra: Algebra, piece: Data, name: str, size: int) -> list[Form]:
    """Reads a stored list of coefficients. Each part adds its number j times its factor to entry `rows[j]`."""
    terms, owner = [], []
    for part in piece[name]:
        factors = algebra.rows(decode(part["factor"]), len(part["rows"]))
        numbers = {text: Form.of(Fraction(text)) for text in set(part["numbers"])}
        terms += [factor * numbers[text] for factor, text in zip(factors, part["numbers"], strict=True)]
        owner += part["rows"]
    column = sums(terms, owner, size)
    _require(all(map(algebra.is_static, column)), f"the {name} must not depend on the state")
    return column


def _not_negative(column: Sequence[Form], name: str) -> None:
    _require(all((form.number or 0) >= 0 for form in column), f"a {name} is negative")


def _forces(algebra: Algebra, piece: Data, directions: list[Vector]) -> dict[int, Form]:
    """The force ∂U/∂q on each coordinate. It first proves that each force function has the shape that is claimed."""
    variables = [algebra.atom(*atom) for atom in algebra.moving()]
    strength, scale, offset = (_column(algebra, piece, key, len(directions)) for key in ("strength", "scale", "offset"))
    _not_negative(strength, "strength")
    terms: dict[int, list[Form]] = {position: [] for position in piece["coordinates"]}
    start, states = 0, algebra.model.size("state")
    for family in piece["families"]:
        members = range(start, start + family["count"])
        function = _proved_function(algebra, family, any(max(directions[k]) >= states for k in members))
        arguments = [
            scale[k] * Form.sum(variables[position] * amount for position, amount in directions[k].items()) + offset[k]
            for k in members
        ]
        for k, value in zip(members, algebra.rows(function, len(members), {S: arguments}), strict=True):
            pull = strength[k] * scale[k] * value
            for position, amount in directions[k].items():
                terms[position].append(pull * amount)
        start = members.stop
    return {position: Form.sum(parts) for position, parts in terms.items()}


def _check_equations(algebra: Algebra, piece: Data, forces: Mapping[int, Form]) -> None:
    model, moving = algebra.model, algebra.moving()
    places = [(equation, row) for equation in model.equations for row in range(len(equation.domain))]
    rows = algebra.residuals()
    weight, link_weight, gain, inertia, damping = (
        _column(algebra, piece, name, len(forces)) for name in ("weight", "link_weight", "gain", "inertia", "damping")
    )
    _not_negative(damping, "damping")
    _not_negative([first * second for first, second in zip(inertia, gain, strict=True)], "mass")

    def require_static(remainder: Form, number: int) -> None:
        moves = {key: value for key, value in remainder.terms.items() if not algebra.is_static(Form({key: value}))}
        if not algebra.vanishes(Form(moves)):
            equation, row = places[number]
            label = equation.domain.label(equation.label, row)
            raise ProofError(f"the energy function does not match the equation {label}", equation.location)

    states = model.size("state")
    for k, (position, speed) in enumerate(zip(piece["coordinates"], piece["speeds"], strict=True)):
        rate = ("der", *moving[position][1:])
        remainder = weight[k] * rows[piece["balances"][k]] - forces[position]
        if position < states:
            remainder -= damping[k] * algebra.atom(*rate)
        else:
            _require(not damping[k], "an algebraic variable has no damping")
        if speed == -1:
            _require(not inertia[k], "a coordinate without a speed has no inertia")
        else:
            velocity = gain[k] * algebra.atom(*moving[speed])
            link = link_weight[k] * rows[piece["links"][k]]
            require_static(link - algebra.atom(*rate) + velocity, piece["links"][k])
            remainder -= inertia[k] * algebra.atom("der", *moving[speed][1:])
            # The equation may hold any constant multiple of der(q) - gain·ω, which is itself constant.
            share = algebra.derivative(remainder, rate)
            require_static(share, piece["balances"][k])
            remainder -= share * (algebra.atom(*rate) - velocity)
        require_static(remainder, piece["balances"][k])


def _proved_function(algebra: Algebra, family: Data, algebraic: bool) -> Expr:
    """Proves and returns a force function g. Of an algebraic variable it must rise strictly, for index 1."""
    if family["shape"] == "linear":
        return S
    if family["shape"] == "sine":
        _require(family["monotone"] is True or not algebraic, "a sine of an algebraic variable must stay within ±π/2")
        return sympy.sin(S)
    _require(family["shape"] == "general", f"unknown shape '{family['shape']}'")
    function, potential = decode(family["function"]), decode(family["potential"])
    _require(
        function.free_symbols | potential.free_symbols == {S}, "a force function must depend on its argument s alone"
    )
    _require(algebra.is_antiderivative(potential, function, S), f"{potential} has the wrong derivative")
    _check_shape(function, potential, family["lower"], family["upper"], algebraic)
    return function


def _check_shape(function: Expr, potential: Expr, lower: list[float], upper: list[float], algebraic: bool) -> None:
    """Proves where g rises and falls. Each side of its range is [], [edge] or [edge, turn, end], going outwards.

    Between the edges g rises. From an edge to its turn it bends back, and from there to the end it falls; so on each
    side it has one extremum, and it cannot come back to g(s*) twice. It is analytic and not constant, hence nowhere
    flat on an interval.
    """
    allowed = (0, 1) if algebraic else (0, 1, 3)
    _require(
        len(lower) in allowed and len(upper) in allowed,
        "the range of a force must have one or three points on a side, and one if its argument is algebraic",
    )
    _require(all(type(knot) is float and math.isfinite(knot) for knot in lower + upper), "a range must be numbers")
    lower, upper = lower or [-math.inf], upper or [math.inf]
    knots = lower[::-1] + upper
    _require(knots == sorted(set(knots)), "the points of a force's range are out of order")
    slope = function.diff(S)
    whole = (knots[0], knots[-1])
    claims = [(function, whole, -math.inf), (potential, whole, -math.inf)]
    claims += [(power.base, whole, POSITIVE) for power in function.atoms(sympy.Pow) if not power.exp.is_Integer]
    for call in function.atoms(sympy.Function):
        if (rule := RULES.get(type(call).__name__)) and rule.edge is not None and not rule.pole:
            claims.append((rule.edge.xreplace({S: call.args[0]}), whole, POSITIVE))
    claims.append((slope, (lower[0], upper[0]), POSITIVE if algebraic else 0.0))
    for outward, side in ((-1, lower), (1, upper)):
        if len(side) == 3:
            claims += [(-outward * slope.diff(S), (side[0], side[1]), 0.0), (-slope, (side[1], side[2]), 0.0)]
    for expr, ends, bound in claims:
        proved = proves_joined_at_least(expr, {S: (min(ends), max(ends))}, bound, work=20_000)
        _require(proved, f"{function} does not have the claimed shape from {min(ends):g} to {max(ends):g}")
    first = max(lower[0], min(upper[0], 0.0) - 1)
    last = min(upper[0], max(lower[0], 0.0) + 1)
    start, end = (enclose(function, {S: (point, point)}) for point in (first, last))
    _require(start is not None and end is not None and start.hi < end.lo, f"{function} is not shown to rise")
