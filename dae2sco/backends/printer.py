"""Indexed SymPy expressions as vector operations of CasADi."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from dae2sco.backends.names import Names, quoted
from dae2sco.language.cancelling import PARTIAL
from dae2sco.language.corners import CORNERS
from dae2sco.language.expressions import (
    CALLS,
    TIME,
    Der,
    Expr,
    Ref,
    Steady,
    Table,
    Total,
    defined,
    references,
    unguarded,
)
from dae2sco.language.model import Model

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_INLINE = 12  # the longest list that is written where it is used


class Printer:
    """Prints expressions, and collects in `data` the lists that are too long to stand in them.

    A `bare` one prints as release 0.1.0 did, with plain roots and no care for terms that cancel.
    """

    def __init__(self, model: Model, identifiers: Mapping[str, str], bare: bool = False) -> None:
        self._model, self._identifiers, self._bare = model, identifiers, bare
        self.data: dict[str, list[Any]] = {}
        self._keys, self._stored = Names(()), dict[tuple[str, bytes], str]()
        self.statement = ""  # names the lists of the statement being printed

    def __call__(self, expr: Expr) -> str:
        return self._wrapped(unguarded(expr) if self._bare else expr, _SUM)

    def numbers(self, values: NDArray[Any], name: str) -> str:
        """A list, in place or by its key in the data."""
        if len(values) <= _INLINE:
            return repr(values.tolist())
        content = (values.dtype.kind, values.tobytes())
        if content not in self._stored:
            self._stored[content] = self._keys.fresh(name)
            self.data[self._stored[content]] = values.tolist()
        return f"DATA[{quoted(self._stored[content])}]"

    def _wrapped(self, expr: Expr, context: int) -> str:
        text, strength = self._printed(expr)
        return f"({text})" if strength < context else text

    def _printed(self, expr: Expr) -> tuple[str, int]:
        text, strength = self._plain(expr)
        return (f"model.partial({text})", _ATOM) if not self._bare and self._is_partial(expr) else (text, strength)

    def _is_partial(self, expr: Expr) -> bool:
        """Whether it is a root or a function that is defined on one side of an edge only, and is not constant."""
        if expr.is_Pow:
            if expr.exp.is_Integer or self._is_quotient(expr) or self._is_whole(expr.exp):
                return False
        elif not isinstance(expr, PARTIAL):
            return False
        return self._varies(expr.args[0]) or expr.has(TIME, Total)

    def _is_whole(self, expr: Expr) -> bool:
        const = self._model.declarations[expr.target] if isinstance(expr, Ref) else None
        return bool(const and const.kind == "const" and const.values is not None and not (const.values % 1).any())

    @staticmethod
    def _is_quotient(expr: Expr) -> bool:
        return bool(expr.is_Pow and expr.exp.is_Rational and expr.exp < 0)

    def _plain(self, expr: Expr) -> tuple[str, int]:
        if isinstance(expr, Ref | Table | Total) or expr == TIME:
            return self._atom(expr), _ATOM
        if expr.is_Add:
            return self._sum(expr), _SUM
        if expr.is_Mul or self._is_quotient(expr):
            return self._product(expr)
        if expr.is_Pow:
            if expr.exp == sympy.S.Half:
                return self._root(expr.base), _ATOM
            if expr.base.is_number and expr.exp.is_number:  # Python's own power may raise, or turn complex
                return f"ca.power({self(expr.base)}, {self(expr.exp)})", _ATOM
            return f"{self._base(expr.base, _ATOM)} ** {self._wrapped(expr.exp, _ATOM)}", _POWER
        if isinstance(expr, defined):
            return f"model.defined({self(expr.args[0])})", _ATOM
        if expr.func is CALLS["pow"]:
            return f"ca.power({', '.join(map(self, expr.args))})", _ATOM
        if expr.is_Function:
            return f"ca.{type(expr).__name__}({', '.join(map(self, expr.args))})", _ATOM
        return _constant(expr)

    def _base(self, expr: Expr, context: int) -> str:
        """Of a quotient or a power. CasADi would make x of 1 / (1 / x), once the constants are put in."""
        if self._bare or not self._divides(self._model.inline(expr)):
            return self._wrapped(expr, context)
        return f"model.partial({self(expr)})"

    def _divides(self, expr: Expr) -> bool:
        if isinstance(expr, Total):
            return self._divides(expr.body)
        if expr.is_Pow and not expr.exp.is_nonnegative and self._varies(expr.base):
            return True
        return not expr.is_Function and any(map(self._divides, expr.args))

    def _varies(self, expr: Expr) -> bool:
        kinds = (self._model.declarations[ref.target].kind for ref in references(expr))
        return expr.has(TIME, Total) or any(kind != "const" for kind in kinds)

    def _root(self, radicand: Expr) -> str:
        """A root that is meant to reach zero is written so that its slopes are numbers there."""
        squares = sympy.Add.make_args(radicand)
        if not self._bare and len(squares) > 1 and all(term.is_Pow and term.exp == 2 for term in squares):
            return f"model.magnitude({', '.join(self(term.base) for term in squares)})"
        limited = self._model.inline(radicand).has(*CORNERS.values())
        return f"{'model.root' if limited else 'ca.sqrt'}({self(radicand)})"

    def _atom(self, atom: Expr) -> str:
        if isinstance(atom, Table):
            return f"ca.DM({self.numbers(atom.values, f'numbers_in_{self.statement}')})"
        if isinstance(atom, Total):
            return f"total({self(atom.body)}, {self.numbers(atom.owner, f'sum_in_{self.statement}')}, {atom.size})"
        if not isinstance(atom, Ref):
            return "model.time"
        name = self._identifiers[atom.target]
        if isinstance(atom, Der | Steady):
            name = f"model.{'der' if isinstance(atom, Der) else 'steady'}({name})"
        size = len(self._model.declarations[atom.target].domain)
        if not len(atom.index):
            return "ca.SX(0, 1)"
        if size == 1 or np.array_equal(atom.index, np.arange(size)):
            return name
        if (atom.index == atom.index[0]).all():
            return f"{name}[{atom.index[0]}]"
        return f"{name}[{self.numbers(atom.index, f'{atom.target}_in_{self.statement}')}]"

    def _sum(self, expr: Expr) -> str:
        signed = [(term.as_coeff_Mul()[0] < 0, term) for term in expr.args]
        signed.sort(key=lambda pair: (bool(pair[0]), bool(pair[1].is_number)))
        if len(signed) > 64:  # Python cannot compile a very long chain of operators, and a tape is slow on one
            parts = [self(term) for _, term in signed]
            while len(parts) > 1:
                parts = [f"({' + '.join(parts[k : k + 2])})" for k in range(0, len(parts), 2)]
            return parts[0]
        text = self(signed[0][1])
        for negative, term in signed[1:]:
            text += f" - {self._wrapped(-term, _PRODUCT)}" if negative else f" + {self(term)}"
        return text

    def _product(self, expr: Expr) -> tuple[str, int]:
        coefficient, factors = expr.as_coeff_mul()
        above = [] if abs(coefficient) == 1 else [_constant(abs(coefficient))[0]]
        below = []
        for factor in sorted(factors, key=lambda factor: (not factor.is_number, not factor.is_Symbol)):
            if self._is_quotient(factor):
                inverse = factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False)
                below.append(self._base(inverse, _POWER))
            else:
                above.append(self._wrapped(factor, _POWER))
        text = " / ".join([" * ".join(above or ["1"]), *below])
        return (f"-{text}", _SUM) if coefficient < 0 else (text, _PRODUCT)


def _constant(number: Expr) -> tuple[str, int]:
    named = {sympy.pi: "ca.pi", sympy.E: "ca.exp(1)", sympy.oo: "ca.inf", -sympy.oo: "-ca.inf"}
    if number in named:
        text = named[number]
    elif number.is_Integer and abs(number) < 10**9:
        text = str(number)
    else:
        text = repr(number.p / number.q)
        if len(text) > 14 and max(abs(number.p), number.q) < 1000:
            return f"{number.p} / {number.q}", _SUM if number < 0 else _PRODUCT
    return text, _SUM if text.startswith("-") else _ATOM
