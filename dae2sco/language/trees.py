"""Expressions as JSON, the form in which a certificate stores them.

A tree is a list that starts with its operator:

    ["num", "3/4"]   ["pi"]   ["var", NAME]   ["table", [numbers, or all fractions as text]]
    ["ref", NAME, [positions]]   ["steady", NAME, [positions]]   ["sum", tree, [owners], size]
    ["add", tree, …]   ["mul", tree, …]   ["pow", tree, tree]   [FUNCTION, tree, …]

A `var` is a plain SymPy symbol, whose meaning the certificate's method gives. Lets are inlined first.
"""

from typing import Any

import sympy
from flint import fmpq

from dae2sco.language import arithmetic
from dae2sco.language.constants import Numbers
from dae2sco.language.expressions import CALLS, Der, Expr, Ref, Steady, Table, Total

Tree = list[Any]
_OPERATORS = {"add": sympy.Add, "mul": sympy.Mul}


def encode(expr: Expr) -> Tree:
    """The tree of an expression."""
    if isinstance(expr, Ref) and not isinstance(expr, Der):
        return ["steady" if isinstance(expr, Steady) else "ref", expr.target, expr.index.tolist()]
    if isinstance(expr, Table):
        exact = expr.numbers.computed
        return ["table", expr.values.tolist() if exact is None else list(map(str, exact))]
    if isinstance(expr, Total):
        return ["sum", encode(expr.body), expr.owner.tolist(), expr.size]
    if type(expr) is sympy.Symbol:
        return ["var", expr.name]
    if expr.is_Rational:
        return ["num", str(expr)]
    if expr is sympy.pi:
        return ["pi"]
    if expr is sympy.E:
        return ["exp", ["num", "1"]]
    name = type(expr).__name__.lower()
    if name not in _OPERATORS and name not in CALLS:
        raise ValueError(f"{expr} is not an expression of the language")
    return [name, *map(encode, expr.args)]


def decode(tree: Tree) -> Expr:
    """The expression of a tree. A malformed one raises `ValueError`."""
    match tree:
        case ["num", str(text)]:
            numerator, _, denominator = text.partition("/")
            return sympy.Rational(int(numerator), int(denominator or 1))
        case ["pi"]:
            return sympy.pi
        case ["var", str(name)]:
            return sympy.Symbol(name)
        case ["table", list(values)]:
            return Table(Numbers.of(map(fmpq, values)) if all(type(value) is str for value in values) else values)
        case ["ref" | "steady" as kind, str(name), list(index)]:
            return (Ref if kind == "ref" else Steady)(name, index)
        case ["sum", body, list(owner), int(size)]:
            return Total(decode(body), owner, size)
        case ["pow", base, exponent]:
            return _power(decode(base), decode(exponent))
        case [str(name), *arguments] if name in _OPERATORS or name in CALLS:
            return (_OPERATORS | CALLS)[name](*map(decode, arguments))
    raise ValueError(f"not an expression: {str(tree)[:80]}")


def _power(base: Expr, exponent: Expr) -> Expr:
    is_long = base.is_number and exponent.is_number and arithmetic.is_long_power(base, exponent, abs(float(exponent)))
    return (CALLS["pow"] if is_long else sympy.Pow)(base, exponent)
