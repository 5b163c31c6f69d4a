"""Scalar expressions: their derivatives, their values, and how a shift changes them.

An expression is an exact rational or a `Node`. Equal nodes are one object, so a shared term is evaluated once.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cache

from flint import arb, fmpq

from .matrices import reciprocal
from .series import Series, Value, composed, span
from .verdicts import refuse, require

ZERO, ONE = fmpq(0), fmpq(1)
ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


@dataclass(frozen=True, eq=False)
class Node:
    name: str
    operands: tuple[Expression, ...] = ()  # none for a leaf, whose value is given from outside


Expression = Node | fmpq
node = cache(Node)
TIME, PI = Node("the time"), Node("π")

# Operations that are written in terms of others.
REWRITTEN = {
    "neg": lambda a: build("sub", ZERO, a),
    "div": lambda a, b: build("mul", a, 1 / b) if isinstance(b, fmpq) else quotient(a, b),
    "pow": lambda a, b: power(a, b),
    "hypot": lambda a, b: build("sqrt", build("add", power(a, fmpq(2)), power(b, fmpq(2)))),
    "tan": lambda a: quotient(build("sin", a), build("cos", a)),
    "sinh": lambda a: build("div", build("sub", build("exp", a), build("exp", build("neg", a))), fmpq(2)),
    "cosh": lambda a: build("sub", build("exp", a), build("sinh", a)),
    "tanh": lambda a: build("sub", ONE, quotient(fmpq(2), build("add", ONE, build("exp", build("add", a, a))))),
}
# The functions of one argument, each with its derivative.
SLOPES = {
    "reciprocal": lambda a: build("neg", power(a, fmpq(-2))),
    "sqrt": lambda a: quotient(fmpq(1, 2), build("sqrt", a)),
    "exp": lambda a: build("exp", a),
    "log": lambda a: build("reciprocal", a),
    "sin": lambda a: build("cos", a),
    "cos": lambda a: build("neg", build("sin", a)),
    "defined": lambda a: ZERO,
}


def quotient(a: Expression, b: Expression) -> Expression:
    inverse = build("reciprocal", b)
    return build("defined", inverse) if a == ZERO else build("mul", a, inverse)


def power(base: Expression, exponent: Expression) -> Expression:
    if isinstance(exponent, Node) or exponent.q != 1:
        return build("exp", build("mul", exponent, build("log", base)))
    if exponent < 0:
        return power(build("reciprocal", base), -exponent)
    if exponent == 0:
        return ONE
    half = power(base, fmpq(exponent.p // 2))
    return build("mul", build("mul", half, half), base if exponent.p % 2 else ONE)


def build(name: str, *operands: Expression) -> Expression:
    if name in REWRITTEN:
        return REWRITTEN[name](*operands)
    refuse(name not in ARITHMETIC and name not in SLOPES, f"the function {name}")
    if name in ARITHMETIC:
        a, b = operands
        if isinstance(a, fmpq) and isinstance(b, fmpq):
            return ARITHMETIC[name](a, b)
        if (name == "mul" and ZERO in operands) or (name == "sub" and a is b):
            return ZERO
        neutral = ONE if name == "mul" else ZERO
        if b == neutral or (a == neutral and name != "sub"):
            return a if b == neutral else b
    return node(name, operands)


@cache
def derivative(term: Expression, leaf: Node) -> Expression:
    if isinstance(term, fmpq) or not term.operands:
        return ONE if term is leaf else ZERO
    inner = [derivative(operand, leaf) for operand in term.operands]
    if term.name == "mul":
        return build("add", build("mul", inner[0], term.operands[1]), build("mul", term.operands[0], inner[1]))
    if term.name in ARITHMETIC:
        return build(term.name, *inner)
    return build("mul", SLOPES[term.name](*term.operands), *inner)


@cache
def leaves(term: Expression) -> frozenset[Node]:
    if isinstance(term, fmpq):
        return frozenset()
    return frozenset().union(*map(leaves, term.operands)) if term.operands else frozenset([term])


def substituted(term: Expression, replaced: dict[Node, Expression]) -> Expression:
    if leaves(term).isdisjoint(replaced):
        return term
    return replaced[term] if term in replaced else build(term.name, *(substituted(a, replaced) for a in term.operands))


def shifted_by(term: Expression, amounts: dict[Node, fmpq]) -> fmpq:
    """The rational k such that moving each leaf by s times its amount adds exactly ks to the term."""
    if leaves(term).isdisjoint(amounts):
        return ZERO
    if term in amounts:
        return amounts[term]
    inner = [shifted_by(operand, amounts) for operand in term.operands]
    if term.name in ("add", "sub"):
        return ARITHMETIC[term.name](*inner)
    factors = [operand for operand in term.operands if isinstance(operand, fmpq)]
    if term.name == "mul" and factors:
        return factors[0] * sum(inner)
    require(not any(inner), "a shift changes no nonlinear term")
    return ZERO


class Values(dict):
    """Given the values of leaves, this encloses any expression of them, or fails if it may not be defined."""

    def __missing__(self, term: Expression) -> Value:
        if isinstance(term, fmpq):
            return arb(term)
        if term is PI:
            return arb.pi()
        refuse(not term.operands, f"reading {term.name} in this place")
        operands = [self[operand] for operand in term.operands]
        if term.name in ARITHMETIC:
            value = ARITHMETIC[term.name](*operands)
        else:
            value = applied(term.name, *operands)
            require(span(value).is_finite(), f"a term with {term.name} is defined")
        self[term] = value
        return value

    def of(self, terms: list) -> list:
        return [self.of(term) if isinstance(term, list) else self[term] for term in terms]


def applied(name: str, value: Value) -> Value:
    if name == "defined":
        return arb(0)
    if name == "reciprocal":
        return reciprocal(value) if isinstance(value, Series) else 1 / value
    return composed(name, value) if isinstance(value, Series) else getattr(value, name)()
