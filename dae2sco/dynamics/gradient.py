"""Gradient form: the equations as M·q'' + D·q' + ∇U(q) = P, with M and D diagonal and U a sum over channels.

A coordinate q is a state with a speed (second order), a state without (first order), or algebraic. Each has one
equation, its balance of forces, which may have to be multiplied by a weight to bring out the symmetry of ∇U.
A channel is one linear combination s of the coordinates, such as an angle difference, with its term G(s) in U.
"""

from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy
from flint import fmpq

from dae2sco.dynamics.forces import MOST_SHAPES, Balance, Force, direction_key, ratio, read_rows
from dae2sco.dynamics.springs import as_springs
from dae2sco.dynamics.terms import CONSTANT, Reader, quotient, rate
from dae2sco.dynamics.typical import Typical
from dae2sco.errors import UncertifiedError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Model
from dae2sco.proof.algebra import ONE, ZERO, Form
from dae2sco.proof.functions import S

_NO_REACTION = "has no equal and opposite term in the equation of"
_LOSSES = "losses and one-way couplings have no potential; try another method, as `dae2sco check` lists them"
_RISING = frozenset((S, S**3, S**5, sympy.sin(S), sympy.tanh(S), sympy.sinh(S), sympy.atan(S)))


@dataclass(eq=False)
class Coordinate:
    """One coordinate q, and the numbers of its equations, `balance` and `link`:

    weight·row[balance] is inertia·der(speed) + damping·der(q) + ∂U/∂q, and
    link_weight·row[link] is der(q) - gain·speed, each up to a term that does not move.
    """

    position: int
    balance: int = -1
    speed: int = -1
    link: int = -1
    link_weight: Form = ZERO
    gain: Form = ZERO
    weight: Form = ZERO
    inertia: Form = ZERO
    damping: Form = ZERO


@dataclass(frozen=True, eq=False)
class Coupling:
    """The term strength·G(s) of U, where G' is the force's function and s its argument.

    The strength is typically positive. `source` is a force as it stands in `row`; a linear spring has none.
    """

    force: Force
    strength: Form
    row: Balance
    source: Force | None


@dataclass(frozen=True, eq=False)
class GradientForm:
    reader: Reader
    typical: Typical
    coordinates: list[Coordinate]
    channels: list[Coupling]

    def refusal(self, channel: Coupling, why: str, hint: str) -> UncertifiedError:
        """The error for a term of the potential, which shows the term of the equation that it comes from."""
        names = ", ".join(self.reader.element(position) for position, _ in channel.force.direction)
        what = channel.row.term(self.reader.model, channel.source) if channel.source else f"the term in {names}"
        return channel.row.refusal(what, why, hint)


def gradient_form(model: Model) -> GradientForm:
    """The model in gradient form, or an `UncertifiedError` that shows the term which prevents it."""
    reader = Reader(model)
    rows = read_rows(reader)
    typical = Typical(reader)
    coordinates = _coordinates(reader, rows, typical)
    balances = {item.position: rows[item.balance] for item in coordinates.values()}
    for item in coordinates.values():
        _read_motion(reader, item, balances)
    _find_weights(coordinates, balances, typical)
    for item in coordinates.values():
        item.inertia, item.damping = item.weight * item.inertia, item.weight * item.damping
    channels = _nonlinear_channels(reader, coordinates, balances)
    nonlinear = {direction_key(channel.force.direction) for channel in channels}
    for along, strength in as_springs(_stiffness(reader, coordinates, balances), nonlinear, typical):
        channels.append(Coupling(Force(S, along, ONE, ZERO), strength, balances[along[0][0]], None))
    for item in coordinates.values():
        _refuse_negative(reader, item, balances[item.position])
    merged = _merged(channels, typical, model.size("state"))
    return GradientForm(
        reader, typical, list(coordinates.values()), [_oriented(channel, typical) for channel in merged]
    )


def _coordinates(reader: Reader, rows: list[Balance], typical: Typical) -> dict[int, Coordinate]:
    """Pairs each position with its speed, if it has one, and with the equation that balances the forces on it."""
    states, size = reader.model.size("state"), reader.model.size("state", "algebraic")
    owner: dict[int, Coordinate] = {}
    links = set()
    for number, row in enumerate(rows):
        keys = sorted(key for key in row.affine if key != CONSTANT)
        if not row.forces and len(keys) == 2 and keys[0] < 0 <= keys[1] < states:
            position, speed = rate(keys[0]), keys[1]
            weight = quotient(ONE, row.affine[keys[0]])
            if weight and position != speed and position not in owner and speed not in owner:
                gain = -weight * row.affine[speed]
                owner[position] = owner[speed] = Coordinate(position, -1, speed, number, weight, gain)
                links.add(number)
    owner |= {position: Coordinate(position) for position in range(size) if position not in owner}
    constraints = {}
    for number, row in enumerate(rows):
        rates = [rate(key) for key in row.affine if key < CONSTANT]
        if not rates:
            constraints[number] = row
        elif number not in links:
            item = owner[next((state for state in rates if owner[state].speed == state), rates[0])]
            if item.balance >= 0:
                raise row.refusal(f"der({reader.element(rates[0])})", "stands in another equation too")
            item.balance = number
    for number, position in _match(constraints, states, typical).items():
        owner[position].balance = number
    for position, item in owner.items():
        if item.balance < 0:
            raise UncertifiedError(f"no energy function: no equation balances the forces on {reader.element(position)}")
    return {position: owner[position] for position in range(size) if owner[position].position == position}


def _match(rows: dict[int, Balance], states: int, typical: Typical) -> dict[int, int]:
    """Assigns each algebraic equation the variable whose forces it balances: one that all of its forces depend on.

    Where that leaves a choice, the product of the linear coefficients is greatest, as it is on the diagonal of a
    positive definite matrix.
    """
    choices = {}
    for number, row in rows.items():
        supports = [{position for position, _ in force.direction if position >= states} for force in row.forces]
        linear = {key for key in row.affine if key >= states}
        common = set.intersection(*supports) if supports else linear
        choices[number] = common or linear.union(*supports)
    matched = {number: min(options) for number, options in choices.items() if len(options) == 1}
    taken = set(matched.values())
    undecided = {number: sorted(options - taken) for number, options in choices.items() if number not in matched}
    if all(len(options) == 1 for options in undecided.values()):
        return matched | {number: options[0] for number, options in undecided.items()}

    from scipy.sparse import csr_matrix  # slow to import, and seldom needed
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    numbers = list(undecided)
    pairs = [(place, position) for place, number in enumerate(numbers) for position in undecided[number]]
    sizes = np.array([abs(typical(rows[numbers[place]].affine.get(position, ONE))) for place, position in pairs])
    costs = np.round(1e6 * (1000 - np.log(sizes + 1e-300)))
    try:
        places, positions = min_weight_full_bipartite_matching(csr_matrix((costs, tuple(np.array(pairs).T))))
    except ValueError:
        return matched
    return matched | {numbers[place]: int(position) for place, position in zip(places, positions, strict=True)}


def _read_motion(reader: Reader, item: Coordinate, balances: dict[int, Balance]) -> None:
    """Reads a coordinate's inertia and damping, and refuses any other use of speeds and derivatives."""
    row = balances[item.position]
    own = {CONSTANT, rate(item.position)} | ({item.speed, rate(item.speed)} if item.speed >= 0 else set())
    for key in row.affine:
        if key not in own and key not in balances:
            what = reader.element(key) if key >= 0 else f"der({reader.element(rate(key))})"
            raise row.refusal(f"the term in {what}", "couples the motion of two coordinates")
    for force in row.forces:
        if any(position not in balances for position, _ in force.direction):
            raise row.refusal(row.term(reader.model, force), "is not linear in a speed")
        if all(position != item.position for position, _ in force.direction):
            why = f"acts on {reader.element(item.position)} and does not depend on it"
            raise row.refusal(row.term(reader.model, force), why, _LOSSES)
    item.damping = row.affine.get(rate(item.position), ZERO)
    if item.speed >= 0:
        item.inertia = row.affine.get(rate(item.speed), ZERO)
        friction = quotient(row.affine.get(item.speed, ZERO), item.gain)
        if friction is None or not item.inertia:
            raise row.refusal(f"the speed {reader.element(item.speed)}", "has no inertia and damping that can be read")
        item.damping += friction


def _couplings(position: int, balances: dict[int, Balance]) -> Iterator[tuple[int, Form | None]]:
    """The coordinates coupled to this one, each with the ratio of weights that makes the two forces equal and opposite.

    Rising forces come first, so that in a lossy network the error names a cosine, which is the loss, and not a sine.
    """
    row = balances[position]
    for force in sorted(row.forces, key=lambda force: force.function not in _RISING):
        own = next(amount for other, amount in force.direction if other == position)
        for other, amount in force.direction:
            if other != position and force in balances[other].forces:
                yield other, quotient(row.forces[force] * (amount / own), balances[other].forces[force])
    for other, coefficient in row.affine.items():
        if other in balances and other != position:
            yield other, quotient(coefficient, balances[other].affine.get(position, ZERO))


def _find_weights(coordinates: dict[int, Coordinate], balances: dict[int, Balance], typical: Typical) -> None:
    """Finds the factor on each equation that makes the couplings symmetric, along a spanning forest of them."""
    for root in coordinates.values():
        if root.weight:
            continue
        row = balances[root.position]
        stiffness = (coefficient * force.scale for force, coefficient in row.forces.items())
        leading = root.inertia * root.gain or root.damping or row.affine.get(root.position) or next(stiffness, ZERO)
        root.weight = -ONE if typical(leading) < 0 else ONE
        waiting = deque([root])
        while waiting:
            item = waiting.popleft()
            for other, factor in _couplings(item.position, balances):
                if factor and not coordinates[other].weight:
                    coordinates[other].weight = item.weight * factor
                    waiting.append(coordinates[other])


def _nonlinear_channels(
    reader: Reader, coordinates: dict[int, Coordinate], balances: dict[int, Balance]
) -> list[Coupling]:
    channels: dict[Force, Coupling] = {}
    for position, row in balances.items():
        for force in row.forces:
            if force in channels:
                continue
            own = next(amount for other, amount in force.direction if other == position)
            pull = coordinates[position].weight * row.forces[force] * (1 / own)
            for other, amount in force.direction:
                if coordinates[other].weight * balances[other].forces.get(force, ZERO) != pull * amount:
                    why = f"{_NO_REACTION} {reader.element(other)}"
                    raise row.refusal(row.term(reader.model, force), why, _LOSSES)
            channels[force] = Coupling(force, quotient(pull, force.scale) or ZERO, row, force)
    return list(channels.values())


def _stiffness(
    reader: Reader, coordinates: dict[int, Coordinate], balances: dict[int, Balance]
) -> dict[int, dict[int, Form]]:
    matrix = {
        position: {key: coordinates[position].weight * row.affine[key] for key in row.affine if key in balances}
        for position, row in balances.items()
    }
    for position, entries in matrix.items():
        for other, entry in entries.items():
            if matrix[other].get(position) != entry:
                name = reader.element(other)
                raise balances[position].refusal(f"the term in {name}", f"{_NO_REACTION} {name}", _LOSSES)
    return {position: entries for position, entries in matrix.items() if entries}


def _refuse_negative(reader: Reader, item: Coordinate, row: Balance) -> None:
    for name, value in (("inertia", item.inertia * item.gain), ("damping", item.damping)):
        if (value.number or 0) < 0:
            raise row.refusal(f"the {name} of {reader.element(item.position)}", "is negative")


def _merged(channels: list[Coupling], typical: Typical, states: int) -> list[Coupling]:
    """Adds up the forces of the same combination of variables, unless each is restoring by itself."""
    groups: dict[Hashable, list[Coupling]] = {}
    for channel in channels:
        groups.setdefault(direction_key(channel.force.direction), []).append(channel)
    functions: dict[Hashable, Expr] = {}
    result = []
    for group in groups.values():
        alone = len(group) == 1 or all(_stands_alone(channel, typical, states) for channel in group)
        proportions = None if alone else _proportions(group)
        if proportions and proportions not in functions and len(functions) < MOST_SHAPES:
            functions[proportions] = sympy.Add(
                *(
                    sympy.Rational(share) * function.xreplace({S: sympy.Rational(slope) * S + sympy.Rational(start)})
                    for function, share, slope, start in proportions
                )
            )
        if proportions in functions:
            result.append(replace(group[0], force=replace(group[0].force, function=functions[proportions])))
        else:
            result += group
    return result


def _stands_alone(channel: Coupling, typical: Typical, states: int) -> bool:
    function, direction = channel.force.function, channel.force.direction
    flat_on_algebraic = function.is_Pow and direction[-1][0] >= states
    return function in _RISING and typical(channel.strength) >= 0 and not flat_on_algebraic


def _proportions(group: list[Coupling]) -> tuple[tuple[Expr, str, str, str], ...] | None:
    """Writes each force as share·function(slope·s + start) of the first one's argument s, if numbers will do."""
    first = group[0]
    proportions = []
    for channel in group:
        force = channel.force
        slope, share = ratio(force.scale, first.force.scale), ratio(channel.strength, first.strength)
        if slope is None or share is None:
            return None
        start = fmpq(0) if force.function == S else (force.offset - first.force.offset * slope).number
        if start is None:
            return None
        proportions.append((force.function, str(share * slope), str(slope), str(start)))
    return tuple(proportions)


def _oriented(channel: Coupling, typical: Typical) -> Coupling:
    """Makes a coupling's strength positive at the model's defaults, by moving its sign into the force function."""
    if typical(channel.strength) >= 0:
        return channel
    return replace(channel, force=replace(channel.force, function=-channel.force.function), strength=-channel.strength)
