"""Reads each equation as an affine part plus forces, which are functions of one linear combination of variables."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from flint import fmpq

from dae2sco.dynamics.terms import CONSTANT, Affine, Reader, Term, accumulate, quotient
from dae2sco.errors import UncertifiedError
from dae2sco.language.expressions import Expr, Ref, Table, atoms, gather
from dae2sco.language.model import Equation, Model
from dae2sco.language.scalars import filled, scalars, spelled
from dae2sco.proof.algebra import ZERO, Form
from dae2sco.proof.functions import S, parity

MOST_SHAPES = 64  # the most distinct force functions, since SymPy works on each one separately
# a linear combination: pairs of a variable's position and its factor, the first factor being 1
Direction = tuple[tuple[int, fmpq], ...]
OTHER_METHODS = "try another method; `dae2sco check` lists those that apply"


@dataclass(frozen=True, eq=False)
class Force:
    """`function` of S = scale·(direction·x) + offset. Equal forces are one object."""

    function: Expr
    direction: Direction
    scale: Form
    offset: Form


@dataclass(frozen=True, eq=False)
class Balance:
    """Row `index` of an equation, as 0 = affine + Σ coefficient·force. `origins` says where each force was written."""

    equation: Equation
    index: int
    affine: Affine
    forces: dict[Force, Form] = field(default_factory=dict)
    origins: dict[Force, tuple[Term, int]] = field(default_factory=dict)

    def refusal(self, what: str, why: str, hint: str = OTHER_METHODS) -> UncertifiedError:
        label = self.equation.domain.label(self.equation.label, self.index)
        return UncertifiedError(f"no energy function: {what} in {label} {why}", self.equation.location, hint)

    def term(self, model: Model, force: Force) -> str:
        """A force as the user wrote it."""
        return _spelled_term(model, *self.origins[force])


def _spelled_term(model: Model, term: Term, row: int) -> str:
    return f"the term {spelled(model, gather(term.factor, [row]))}"


def direction_key(direction: Direction) -> Hashable:
    """A key for a direction that hashes quickly."""
    return tuple((position, int(amount.p), int(amount.q)) for position, amount in direction)


def ratio(first: Form, second: Form) -> fmpq | None:
    """`first / second`, if that is a number."""
    result = quotient(first, second)
    return None if result is None else result.number


def read_rows(reader: Reader) -> list[Balance]:
    """The rows of all equations, in order."""
    rows: list[Balance] = []
    known: dict[Hashable, Force] = {}
    for equation in reader.model.equations:
        affine, others = reader.split(reader.model.inline(equation.residual), len(equation.domain))
        own = [Balance(equation, index, part) for index, part in enumerate(affine)]
        for term in others:
            _add_term(reader, term, own, known)
        rows += own
    return rows


def _add_term(reader: Reader, term: Term, rows: list[Balance], known: dict[Hashable, Force]) -> None:
    size, owners = len(term.owner), term.owner.tolist()
    coefficients = reader.polynomials(term.coefficient, size)
    present = [index for index in range(size) if coefficients[index]]
    if not present:
        return

    def refusal(index: int, why: str) -> UncertifiedError:
        return rows[owners[index]].refusal(_spelled_term(reader.model, term, index), why)

    found = _one_argument(reader, term.factor)
    if isinstance(found, str):
        raise refusal(present[0], found)
    argument, functions = found
    arguments = reader.split(argument, size)[0]
    for index in present:
        parts = _direction(arguments[index])
        if parts is None:
            raise refusal(index, "is not a function of one fixed combination of the variables")
        (direction, scale, offset), coefficient = parts, coefficients[index]
        function = functions[index if len(functions) > 1 else 0]
        if not direction:
            continue
        if parity(function) and scale.terms[min(scale.terms)] < 0:
            scale, offset, coefficient = -scale, -offset, coefficient * parity(function)
        key = (function, direction_key(direction), scale, offset)
        force = known.setdefault(key, Force(function, direction, scale, offset))
        row = rows[owners[index]]
        row.origins.setdefault(force, (term, index))
        accumulate(row.forces, force, coefficient)


def _direction(argument: Affine) -> tuple[Direction, Form, Form] | None:
    positions = sorted(key for key in argument if key != CONSTANT)
    if not positions:
        return (), ZERO, ZERO
    scale = argument[positions[0]]
    amounts = [fmpq(1), *(ratio(argument[position], scale) for position in positions[1:])]
    direction = tuple((place, amount) for place, amount in zip(positions, amounts, strict=True) if amount is not None)
    if positions[0] < 0 or len(scale.terms) > 1 or len(direction) < len(positions):
        return None
    return direction, scale, argument.get(CONSTANT, ZERO)


def _affine_parts(reader: Reader, expr: Expr) -> Iterator[Expr]:
    """The largest subexpressions of `expr` that are affine in the variables, and hold at least one."""
    if reader.is_affine(expr):
        if reader.moves(expr):
            yield expr
    else:
        for part in expr.args:
            yield from _affine_parts(reader, part)


def _one_argument(reader: Reader, factor: Expr) -> tuple[Expr, list[Expr]] | str:
    """Writes `factor` as a function of one affine argument, row by row if need be; or says why it is none."""
    why = "is not a function of one combination of the variables"
    for argument in _affine_parts(reader, factor):
        function = factor.xreplace({argument: S})
        if reader.moves(function):
            variable = next(atom for atom in atoms(argument) if reader.moves(atom))
            slope = argument.diff(variable)
            function = function.xreplace({variable: (S - argument.xreplace({variable: 0})) / slope})
        if not reader.moves(function):
            functions = _with_numbers(reader.model, function)
            if functions:
                return argument, functions
            why = f"has a shape that depends on params, decisions, inputs or more than {MOST_SHAPES} sets of consts"
    return why


def _with_numbers(model: Model, function: Expr) -> list[Expr]:
    """Puts the consts into a function of S, row by row. Empty if it holds other symbols, or too many rows differ."""
    symbols, declared = [atom for atom in atoms(function) if atom != S], model.declarations
    if not symbols:
        return [function]
    if not all(isinstance(atom, Table) or (type(atom) is Ref and declared[atom.target].is_number) for atom in symbols):
        return []
    size = len(symbols[0].numbers if isinstance(symbols[0], Table) else symbols[0].index)
    rows = list(zip(*(scalars(model, atom, size) for atom in symbols), strict=True))
    if len(distinct := set(rows)) > MOST_SHAPES:
        return []
    shapes = {values: filled(model, function, dict(zip(symbols, values, strict=True))) for values in distinct}
    return [shapes[values] for values in rows]
