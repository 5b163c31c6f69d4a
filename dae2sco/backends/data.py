"""A system as plain data, in the form that docs/proofs.md specifies. The kernel and the solver both start from it."""

from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import sympy

from dae2sco.dynamics.system import System
from dae2sco.language.expressions import TIME, Der, Expr, Ref, Steady, Table, Total, exact
from dae2sco.language.model import Constraint, Declaration, Disturbance, Domain, Model, StageLine
from dae2sco.problem import structure_of

Tree = Any  # a number, or a list of an operation's name and its operands
_LONG_SUM = 64  # terms, past which a sum is added in halves, since Python cannot compile a very long chain


def number(value: Fraction) -> Tree:
    """A JSON number stands for its shortest decimal. Any other rational is a quotient of whole numbers."""
    if value.denominator == 1 and abs(value) < 10**9:
        return value.numerator
    if abs(value) < 1e308 and exact(float(value)) == value:
        return float(value)
    return ["div", value.numerator, value.denominator]


def _is_reciprocal(expr: Expr) -> bool:
    return bool(expr.is_Pow and expr.exp.is_Rational and expr.exp < 0)


class _Writer:
    def __init__(self, model: Model) -> None:
        self._model, self.sets = model, dict[str, list[str]]()

    def tree(self, expr: Expr) -> Tree:
        if isinstance(expr, Ref):
            whole = np.array_equal(expr.index, np.arange(len(self._model.declarations[expr.target].domain)))
            kind = "der" if isinstance(expr, Der) else "steady" if isinstance(expr, Steady) else "ref"
            return [kind, expr.target, None if whole else expr.index.tolist()]
        if isinstance(expr, Table):
            if expr.numbers.computed is None:
                return ["table", expr.values.tolist()]
            return ["table", [number(Fraction(int(entry.p), int(entry.q))) for entry in expr.numbers.exact]]
        if isinstance(expr, Total):
            return ["sum", self.tree(expr.body), expr.owner.tolist(), expr.size]
        if expr.is_Rational:
            return number(Fraction(expr.p, expr.q))
        if expr.is_Add:
            return self._sum(sorted(expr.args, key=lambda term: (term.as_coeff_Mul()[0].is_negative, term.is_number)))
        if expr.is_Mul or _is_reciprocal(expr):
            return self._product(expr)
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if expr.is_Function:
            return [type(expr).__name__, *map(self.tree, expr.args)]
        return {TIME: ["time"], sympy.pi: ["pi"], sympy.E: ["exp", 1]}[expr]

    def _sum(self, terms: list[Expr]) -> Tree:
        if len(terms) > _LONG_SUM:
            return ["add", self._sum(terms[: len(terms) // 2]), self._sum(terms[len(terms) // 2 :])]
        total = self.tree(terms[0])
        for term in terms[1:]:
            negative = term.as_coeff_Mul()[0].is_negative
            total = ["sub", total, self.tree(-term)] if negative else ["add", total, self.tree(term)]
        return total

    def _product(self, expr: Expr) -> Tree:
        coefficient, factors = expr.as_coeff_mul()
        factors = sorted(factors, key=lambda factor: (not factor.is_number, not factor.is_Symbol))
        above = [abs(coefficient)] * (abs(coefficient) != 1) + [each for each in factors if not _is_reciprocal(each)]
        product = reduce(lambda a, b: ["mul", a, b], [self.tree(each) for each in above] or [1])
        for factor in filter(_is_reciprocal, factors):
            product = ["div", product, self._power(factor.base, -factor.exp)]
        return ["neg", product] if coefficient < 0 else product

    def _power(self, base: Expr, exponent: Expr) -> Tree:
        if exponent != sympy.S.Half:
            return self.tree(base) if exponent == 1 else ["pow", self.tree(base), self.tree(exponent)]
        squares = sympy.Add.make_args(base)
        if len(squares) > 1 and all(term.is_Pow and term.exp == 2 for term in squares):
            return reduce(lambda a, b: ["hypot", a, b], (self.tree(term.base) for term in squares))
        return ["sqrt", self.tree(base)]

    def head(self, name: str, item: Any) -> dict[str, Any]:
        """What every statement has: a name, the set of its rows, and its line."""
        domain: Domain = item.domain
        over = (domain.name or f"rows of {name}") if domain.indexed else None
        while over and self.sets.setdefault(over, list(domain.keys)) != list(domain.keys):
            over += "'"
        return {"name": name, "over": over, "line": item.location.line}

    def quantity(self, item: Declaration) -> dict[str, Any]:
        found = self.head(item.name, item) | {"kind": item.keyword, "description": item.description}
        if item.kind == "param" and item.values is not None:
            same = len(item.values) and (item.values == item.values[0]).all()
            found["value"] = float(item.values[0]) if same else ["table", item.values.tolist()]
        elif item.definition is not None:
            found["value"] = self.tree(item.definition) if len(item.domain) else 0
        for part in ("lower", "upper", "guess") if len(item.domain) else ():
            if (expr := getattr(item, part)) is not None and not expr.is_infinite:
                found[part] = self.tree(expr)
        return found

    def relations(self, items: Any) -> list[dict[str, Any]]:
        return [
            self.head(item.label, item) | {"sides": list(map(self.tree, item.sides)), "equal": item.equal}
            for item in items
            if len(item.domain)
        ]

    def disturbance(self, item: Disturbance) -> dict[str, Any]:
        return self.head(item.name, item) | {"stages": list(map(self._stage, item.stages))}

    def _stage(self, stage: StageLine) -> dict[str, Any]:
        changes = [
            {"target": each.target, "member": each.member.tolist(), "position": each.position.tolist()}
            | {"value": self.tree(each.value)}
            for each in stage.assignments
            if len(each.member)
        ]
        duration = {} if stage.duration is None else {"duration": self.tree(stage.duration)}
        return {"kind": stage.kind, "line": stage.location.line, "changes": changes, **duration}


def model_data(system: System) -> dict[str, Any]:
    model, structure = system.model, structure_of(system)
    writer, goal = _Writer(model), model.objective
    equations = (Constraint(e.label, e.domain, (e.lhs, e.rhs), e.location, equal=True) for e in model.equations)
    return {
        "name": model.name,
        "time_unit": model.time_unit,
        "caveats": list(model.caveats),
        "quantities": [writer.quantity(item) for item in model.declarations.values()],
        "equations": writer.relations(equations),
        "objective": goal
        and {"maximize": goal.maximize, "value": writer.tree(goal.expression), "line": goal.location.line},
        "constraints": writer.relations(model.constraints),
        "always": writer.relations(model.always),
        "finally": writer.relations(model.final),
        "disturbances": [writer.disturbance(item) for item in model.disturbances if len(item.domain)],
        "sets": writer.sets,
        **structure,
    }
