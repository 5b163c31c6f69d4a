"""Functions with a corner, and their slopes. They have CasADi's names, and SymPy does not rewrite them."""

from typing import Any

import numpy as np
import sympy


class _Corner(sympy.Function):
    def _sympystr(self, printer: Any) -> str:
        return f"{type(self).__name__[1:]}({', '.join(map(printer.doprint, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        arguments = ", ".join(map(printer._print, self.args))
        text = rf"\operatorname{{{type(self).__name__[1:]}}}\left({arguments}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def _order(a: Any, b: Any) -> bool | None:
    """Whether a >= b, if that is the same everywhere."""
    return gap.is_nonnegative if (gap := a - b).is_number else None


class fabs(_Corner):
    @classmethod
    def eval(cls, a: Any) -> Any:
        return None if (above := _order(a, 0)) is None else a if above else -a

    def fdiff(self, argindex: int = 1) -> Any:
        return 2 * step(self.args[0]) - 1


class fmax(_Corner):
    @classmethod
    def eval(cls, a: Any, b: Any) -> Any:
        return None if (above := _order(a, b)) is None else a if above else b

    def fdiff(self, argindex: int = 1) -> Any:
        return step(self.args[argindex - 1] - self.args[2 - argindex])


class fmin(_Corner):
    @classmethod
    def eval(cls, a: Any, b: Any) -> Any:
        return None if (above := _order(a, b)) is None else b if above else a

    def fdiff(self, argindex: int = 1) -> Any:
        return step(self.args[2 - argindex] - self.args[argindex - 1])


class step(sympy.Function):
    """0 below zero, 1 above, and anything between at zero."""

    @staticmethod
    def _imp_(value: Any) -> Any:
        return np.heaviside(value, 0.5)

    def fdiff(self, argindex: int = 1) -> Any:
        return impulse(self.args[0])


class impulse(sympy.Function):
    """The slope of `step`: 0, but undefined at zero. A second argument numbers its derivatives, so that none cancel."""

    def fdiff(self, argindex: int = 1) -> Any:
        return impulse(self.args[0], self.args[1] + 1 if len(self.args) > 1 else 1)


CORNERS = {function.__name__: function for function in (fabs, fmin, fmax)}


def off_corners(expr: Any) -> Any:
    """Zero, but undefined at every corner of `expr`, whatever cancels in its derivatives."""
    gaps = {corner.args[0] - sum(corner.args[1:]) for corner in expr.atoms(_Corner)}
    return sympy.Add(*(impulse(gap, 0) for gap in gaps))
