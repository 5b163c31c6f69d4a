"""An expression in two forms at once: as text for the model, and as its value at rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from math import isinf

import casadi as ca

from dae2sco.language.expressions import FUNCTIONS
from dae2sco.runtime.model.numeric import SX

_CORNERS = {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}
_RULES = {name: getattr(ca, name) for name in FUNCTIONS} | _CORNERS
ARGUMENTS = dict.fromkeys((*FUNCTIONS, "abs", "steady"), 1) | {"min": 2, "max": 2, "clip": 3}


class Precedence(IntEnum):
    SUM = 0
    PRODUCT = 1
    POWER = 2
    CALL = 3
    NAME = 4


@dataclass(frozen=True, eq=False)
class Term:
    """It is `constant` if it is made of consts alone. Its `precedence` tells where its text needs brackets."""

    text: str
    value: SX
    constant: bool = False
    precedence: Precedence = Precedence.NAME

    def within(self, precedence: Precedence) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"

    @property
    def infinite(self) -> bool:
        return self.constant and isinf(float(self.value))


def number(text: str) -> Term:
    return Term(text, ca.SX(float(text)), True)


ZERO, ONE = number("0"), number("1")


def _joined(text: str, value: SX, precedence: Precedence, *parts: Term) -> Term:
    return Term(text, value, all(part.constant for part in parts), precedence)


def operated(first: Term, sign: str, second: Term) -> Term:
    """`first sign second`, simplified where an operand is a literal 0 or 1."""
    a, b = first.text, second.text
    if (sign in "+-" and b == "0") or (sign in "*/" and b == "1") or (sign in "*/" and a == "0"):
        return first
    if (sign, a) in (("+", "0"), ("*", "1")) or (sign, b) == ("*", "0"):
        return second
    if sign == "^":
        text = f"{first.within(Precedence.CALL)}^{second.within(Precedence.CALL)}"
        return _joined(text, first.value**second.value, Precedence.POWER, first, second)
    if (sign, a) == ("-", "0"):
        return _joined(f"-{second.within(Precedence.PRODUCT)}", -second.value, Precedence.SUM, second)
    precedence = Precedence.SUM if sign in "+-" else Precedence.PRODUCT
    value = {"+": ca.plus, "-": ca.minus, "*": ca.times, "/": ca.rdivide}[sign](first.value, second.value)
    return _joined(
        f"{first.within(precedence)} {sign} {second.within(Precedence(precedence + 1))}",
        value,
        precedence,
        first,
        second,
    )


def called(name: str, arguments: Sequence[Term]) -> Term:
    """A call of a function. An infinite limit of `clip` is left out."""
    values = [argument.value for argument in arguments]
    if name == "clip" and (arguments[1].infinite or arguments[2].infinite):
        limits = [pair for pair in zip(("max", "min"), arguments[1:], strict=True) if not pair[1].infinite]
        return reduce(lambda term, pair: called(pair[0], [term, pair[1]]), limits, arguments[0])
    if name == "clip":
        value = ca.fmin(ca.fmax(values[0], values[1]), values[2])
    else:
        value = values[0] if name == "steady" else _RULES[name](*values)
    return _joined(f"{name}({', '.join(argument.text for argument in arguments)})", value, Precedence.CALL, *arguments)
