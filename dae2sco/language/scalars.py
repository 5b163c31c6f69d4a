"""Indexed expressions written out row by row, for the methods that only small systems can afford."""

from collections.abc import Mapping

import sympy

from dae2sco.errors import UncertifiedError
from dae2sco.language import arithmetic
from dae2sco.language.expressions import Expr, Ref, Table, Total, atoms, gather
from dae2sco.language.model import Model
from dae2sco.language.scope import Scope


def scalars(model: Model, expr: Expr, size: int) -> list[Expr]:
    """The `size` rows of `expr`. Lets, sums and consts are written out, and each `Ref` has one row."""
    return _rows(model, model.inline(expr), size)


def constant_row(model: Model | Scope, expr: Expr, row: int) -> Expr:
    """One row of an expression of consts, as a SymPy number. It is NaN if it is too large to write out."""
    try:
        return _rows(model, gather(expr, [row]), 1)[0]
    except UncertifiedError:
        return sympy.nan


def _rows(model: Model | Scope, expr: Expr, size: int) -> list[Expr]:
    columns = {atom: _column(model, atom) for atom in atoms(expr) if isinstance(atom, Ref | Table | Total)}
    return [filled(model, expr, {atom: column[row] for atom, column in columns.items()}) for row in range(size)]


def filled(model: Model | Scope, expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """`expr` with its atoms replaced. Powers and calls meet the same limits as if the numbers had been typed."""
    known = dict(values)

    def fill(part: Expr) -> Expr:
        if part not in known:
            arguments = tuple(map(fill, part.args))
            try:
                known[part] = part if arguments == part.args else _rebuilt(part, arguments)
            except arithmetic.RefusalError as error:
                cause = f"with its consts filled in, {spelled(model, part)} {error.cause}"
                raise UncertifiedError(cause, hint=error.hint) from None
        return known[part]

    return fill(expr)


def _rebuilt(expr: Expr, arguments: tuple[Expr, ...]) -> Expr:
    if expr.is_Add or expr.is_Mul:
        return expr.func(*arguments)
    terms = [arithmetic.number(part, 1) if part.is_number else arithmetic.Lowered(part, part) for part in arguments]
    return arithmetic.rebuilt(expr, terms, 1).full


def _column(model: Model | Scope, atom: Expr) -> list[Expr]:
    if isinstance(atom, Table):
        return [atom.rational(row) for row in range(len(atom.numbers))]
    if isinstance(atom, Total):
        parts: list[list[Expr]] = [[] for _ in range(atom.size)]
        for owner, part in zip(atom.owner, _rows(model, atom.body, len(atom.owner)), strict=True):
            parts[owner].append(part)
        return [sympy.Add(*terms) for terms in parts]
    item = model.declarations[atom.target]
    if item.is_number:
        return _rows(model, gather(item.definition, atom.index), len(atom.index))
    return [type(atom)(atom.target, [position]) for position in atom.index]


def moving_symbols(model: Model) -> list[Ref]:
    """One symbol for each state element, then for each algebraic one: the order of `Model.offsets`."""
    return [Ref(item.name, [row]) for item in model.of_kind("state", "algebraic") for row in range(len(item.domain))]


def spelled(model: Model | Scope, expr: Expr) -> str:
    """An expression as a user would write it, for messages. Indexed ones show their first row."""

    def named(part: Expr) -> Expr:
        names = {}
        for atom in atoms(part):
            if isinstance(atom, Total):
                names[atom] = sympy.Function("sum")(named(atom.body))
            elif isinstance(atom, Table) and len(atom.values):
                names[atom] = atom.rational(0)
            elif isinstance(atom, Ref) and len(atom.index):
                label = model.declarations[atom.target].domain.label(atom.target, atom.index[0])
                wrapper = "" if type(atom) is Ref else type(atom).__name__.lower()
                names[atom] = sympy.Symbol(f"{wrapper}({label})" if wrapper else label)
        return part.xreplace(names)

    shown = named(expr)
    decimals = {number: sympy.Float(number, 6) for number in shown.atoms(sympy.Rational) if number.q > 12}
    return sympy.sstr(shown.xreplace(decimals), full_prec=False).replace("**", "^")
