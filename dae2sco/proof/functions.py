"""All that the checker knows of each smooth function of the language, apart from what SymPy and python-flint know.

SymPy gives a function's derivative and its symmetry, and python-flint its values. A function that is missing from
`RULES` is taken to be possibly undefined everywhere. `local` still takes it, and each other method names the term.
"""

from functools import cache
from typing import NamedTuple

import sympy

from dae2sco.language.expressions import FUNCTIONS, Expr

S = sympy.Symbol("s")  # the argument of a function of one variable, here and in stored certificates
_ONE, _INFINITY = sympy.S.One, sympy.oo


class Rule(NamedTuple):
    """A function that is analytic wherever its `edge` is not zero. It is monotone, unless it has a `peak` or is `even`.

    `limits` bound its values from below and above, and a monotone function tends to them at minus and plus infinity.
    A limit is None if the function is not defined that far.
    """

    limits: tuple[Expr | None, Expr | None]
    antiderivative: Expr | None = None
    edge: Expr | None = None  # zero on the boundary of the domain
    pole: bool = False  # the function is undefined on that boundary itself
    peak: float | None = None  # a sinusoid is greatest at this multiple of π
    even: bool = False  # it is a monotone function of |s|
    positive: bool = False
    series: Expr | None = None  # an equal expression, to be used for Taylor series


RULES = {
    "sin": Rule((-_ONE, _ONE), -sympy.cos(S), peak=0.5),
    "cos": Rule((-_ONE, _ONE), sympy.sin(S), peak=0.0),
    "tan": Rule(
        (None, None), -sympy.log(sympy.cos(S) ** 2) / 2, sympy.cos(S), pole=True, series=sympy.sin(S) / sympy.cos(S)
    ),
    "exp": Rule((sympy.S.Zero, _INFINITY), sympy.exp(S), positive=True),
    "log": Rule((None, _INFINITY), S * sympy.log(S) - S, S, pole=True),
    "sinh": Rule((-_INFINITY, _INFINITY), sympy.cosh(S), series=sympy.sinh(S).rewrite(sympy.exp)),
    "cosh": Rule((_ONE, _INFINITY), sympy.sinh(S), even=True, positive=True, series=sympy.cosh(S).rewrite(sympy.exp)),
    "tanh": Rule((-_ONE, _ONE), sympy.log(sympy.cosh(S)), series=1 - 2 / (sympy.exp(2 * S) + 1)),
    "asin": Rule((None, None), S * sympy.asin(S) + sympy.sqrt(1 - S**2), 1 - S**2),
    "acos": Rule((None, None), S * sympy.acos(S) - sympy.sqrt(1 - S**2), 1 - S**2),
    "atan": Rule((-sympy.pi / 2, sympy.pi / 2), S * sympy.atan(S) - sympy.log(1 + S**2) / 2),
}


@cache
def parity(function: Expr) -> int:
    """1 if SymPy finds a function of `S` to be even, -1 if odd, and otherwise 0."""
    mirrored = function.xreplace({S: -S})
    return 1 if mirrored == function else -1 if mirrored == -function else 0


def has_no_rule(expr: Expr) -> bool:
    """Whether the outermost operation is a smooth function of the language that is missing from `RULES`."""
    return type(expr).__name__ in FUNCTIONS.keys() - RULES.keys()


def with_exponentials(expr: Expr) -> Expr:
    """`expr` with each power whose exponent varies written as exp(exponent · log(base))."""
    return expr.replace(
        lambda part: part.is_Pow and bool(part.exp.free_symbols),
        lambda part: sympy.exp(part.exp * sympy.log(part.base)),
    )
