"""Typical values, from the model's defaults and guesses. They choose signs and branches, and no proof rests on them."""

from functools import reduce

import numpy as np

from dae2sco.dynamics.terms import Reader
from dae2sco.language.arithmetic import NUMERIC
from dae2sco.language.expressions import Expr, Ref, Table, Total
from dae2sco.language.model import Declaration
from dae2sco.proof.algebra import Form
from dae2sco.runtime.model.numeric import Array

_NOT_QUITE_ZERO = 1e-6  # stands for a factor whose typical value is zero, so that a product with it keeps its sign


class Typical:
    """Evaluates expressions, and the polynomials of a `Reader`, at the model's defaults and guesses."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._declared: dict[str, Array] = {}
        self._factors: dict[int, float] = {}
        self._columns: dict[Expr, Array] = {}
        moving = reader.model.of_kind("state", "algebraic")
        self.variables: list[float] = [value for item in moving for value in self._values(item.name).tolist()]

    def __call__(self, polynomial: Form) -> float:
        result = 0.0
        for monomial, number in polynomial.terms.items():
            product = int(number.p) / int(number.q)
            for factor, power in monomial:
                product *= (self.factor(factor) or _NOT_QUITE_ZERO) ** power
            result += product
        return result

    def factor(self, number: int) -> float:
        """The typical value of one of `Reader.factors`."""
        if number not in self._factors:
            expr, row = self.reader.factors[number]
            if expr not in self._columns:
                with np.errstate(all="ignore"):
                    self._columns[expr] = np.atleast_1d(np.nan_to_num(self.values(expr), nan=1.0))
            column = self._columns[expr]
            self._factors[number] = float(column[row if len(column) > 1 else 0])
        return self._factors[number]

    def values(self, expr: Expr) -> Array:
        if isinstance(expr, Ref):
            return self._values(expr.target)[expr.index]
        if isinstance(expr, Table):
            return expr.values
        if isinstance(expr, Total):
            terms = np.broadcast_to(self.values(expr.body), expr.owner.shape)
            return np.bincount(expr.owner, terms, expr.size).astype(float)
        if not expr.args:
            return np.array([float(expr)])
        parts = [self.values(part) for part in expr.args]
        if expr.is_Function:
            return np.asarray(NUMERIC[type(expr).__name__](*parts))
        return reduce(np.add if expr.is_Add else np.multiply if expr.is_Mul else np.power, parts)

    def _values(self, name: str) -> Array:
        if name not in self._declared:
            item = self.reader.model.declarations[name]
            with np.errstate(all="ignore"):
                self._declared[name] = np.broadcast_to(self._chosen(item), len(item.domain))
        return self._declared[name]

    def _chosen(self, item: Declaration) -> Array:
        def given(expr: Expr | None, default: float) -> Array:
            return np.array([default]) if expr is None else self.values(self.reader.model.inline(expr))

        if item.values is not None:
            return item.values
        if item.definition is not None:
            return given(item.definition, 0.0)
        lower, upper = given(item.lower, -np.inf), given(item.upper, np.inf)
        if item.guess is not None:
            return np.clip(given(item.guess, 0.0), lower, upper)
        middle = (lower + upper) / 2
        return np.where(np.isfinite(middle), middle, np.clip(float(item.kind in ("param", "decision")), lower, upper))
