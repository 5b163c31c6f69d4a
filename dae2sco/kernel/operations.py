"""The one table that says what each operation is, in every arithmetic. A new smooth function is one entry of it."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.functions import (
    by_derivative,
    cosh_of,
    either,
    exp_of,
    greater_of,
    hypot_of,
    inverse_of,
    positive_part,
    power_of,
    root_of,
    signed_span,
    waves_of,
)
from dae2sco.kernel.intervals import (
    Array,
    Rule,
    absolute,
    add,
    chain,
    cosine,
    direction,
    even,
    exact,
    exponential,
    hypot,
    logarithm,
    monotone,
    multiply,
    power,
    reciprocal,
    rounded,
    sine,
    square,
    step,
    subtract,
    tangent,
)

# A whole number; the operand "a" or "b"; the result "v"; or a tuple of an operation's name and further formulas.
Formula = Any


@dataclass(frozen=True, eq=False)
class Operation:
    """Its rule in `intervals`, its partial derivatives, and its rules on Chebyshev models and on rationals, if any.

    The slope of a `steep` one may have no bound where the operation itself is defined.
    """

    intervals: Rule
    slopes: tuple[Formula, ...]
    models: Callable[[ChebModel, ChebModel], ChebModel] | None = None
    rationals: Callable[[Fraction, Fraction], Fraction] | None = None
    steep: bool = False

    def __call__(self, a: ChebModel, b: ChebModel, found: ChebModel | None = None) -> ChebModel:
        """The better of the plain interval and the Chebyshev model, which may have been `found` already."""
        plain = ChebModel.level(self.intervals(a.span, b.span))
        if self.models is None:
            return plain
        result = found or self.models(a, b)
        # An undefined interval has the remainder NaN, which loses every comparison and so is what remains.
        if not (better := (result.remainder <= plain.remainder) & np.isfinite(result.magnitude)).all():
            result = either(better, result, plain)
        return ChebModel(result.polynomial, result.remainder, plain.limits)


def _evaluated(formula: Formula, a: ChebModel) -> ChebModel:
    if not isinstance(formula, tuple):
        return a if formula == "a" else ChebModel.level((np.full(a.remainder.shape, float(formula)),) * 2)
    operands = [_evaluated(each, a) for each in formula[1:]]
    return OPERATIONS[formula[0]](operands[0], operands[-1])


def _smooth(
    function: Callable[[Array], Array], slope: Formula, rule: Rule | None = None, of_a: Formula = None
) -> Operation:
    """A function of one operand, which is monotone unless it has a `rule`. `of_a` is the slope, if that holds "v"."""
    rule, derivative = rule or monotone(function), partial(_evaluated, of_a or slope)
    return Operation(rule, (slope,), lambda a, _: by_derivative(function, rule, derivative, a))


def _step_of(a: ChebModel, b: ChebModel) -> ChebModel:
    """From the difference, which may keep its sign where the two ranges overlap."""
    return ChebModel.level(step(signed_span(a - b), (np.zeros(1), np.zeros(1))))


_ARCSINE_SLOPE = "inv", ("sqrt", ("sub", 1, ("sq", "a")))
_ABOVE, _BELOW = ("step", "a", "b"), ("step", "b", "a")

# The smooth functions that a model may call by name.
FUNCTIONS = {
    "sin": Operation(sine, (("cos", "a"),), lambda a, _: waves_of(a)[0]),
    "cos": Operation(cosine, (("neg", ("sin", "a")),), lambda a, _: waves_of(a)[1]),
    "tan": _smooth(np.tan, ("add", 1, ("sq", "v")), tangent, ("sq", ("inv", ("cos", "a")))),
    "exp": Operation(exponential, ("v",), lambda a, _: exp_of(a)),
    "log": _smooth(np.log, ("inv", "a"), logarithm),
    "sqrt": Operation(monotone(np.sqrt, 0), (("inv", ("mul", 2, "v")),), lambda a, _: root_of(a), steep=True),
    "sinh": _smooth(np.sinh, ("cosh", "a")),
    "cosh": Operation(rounded(even(np.cosh)), (("sinh", "a"),), lambda a, _: cosh_of(a)),
    "tanh": _smooth(np.tanh, ("sub", 1, ("sq", "v")), None, ("sq", ("inv", ("cosh", "a")))),
    "asin": _smooth(np.arcsin, _ARCSINE_SLOPE),
    "acos": _smooth(np.arccos, ("neg", _ARCSINE_SLOPE)),
    "atan": _smooth(np.arctan, ("inv", ("add", 1, ("sq", "a")))),
}
_EVERYWHERE = np.array([-1e300]), np.array([1e300])
with np.errstate(all="ignore"):  # those that are not defined for every argument
    PARTIAL = tuple(
        name for name, each in FUNCTIONS.items() if np.isnan(each.intervals(_EVERYWHERE, _EVERYWHERE)).any()
    )
# All that a model's data may hold, besides "div", which is a product with "inv".
WRITTEN = FUNCTIONS | {
    "add": Operation(add, (1, 1), operator.add, operator.add),
    "sub": Operation(subtract, (1, -1), operator.sub, operator.sub),
    "mul": Operation(multiply, ("b", "a"), operator.mul, operator.mul),
    "neg": Operation(exact(lambda a, _: (-a[1], -a[0])), (-1,), lambda a, _: -a, lambda a, _: -a),
    "pow": Operation(
        power, (("mul", "b", ("pow", "a", ("sub", "b", 1))), ("mul", "v", ("log", "a"))), power_of, steep=True
    ),
    "hypot": Operation(hypot, (("direction", "a", "b"), ("direction", "b", "a")), hypot_of),
    "fabs": Operation(
        absolute,
        (("sub", ("step", "a", 0), ("step", 0, "a")),),
        lambda a, _: positive_part(a) * 2 - a,
        lambda a, _: abs(a),
    ),
    "fmax": Operation(exact(lambda a, b: tuple(np.maximum(a, b))), (_ABOVE, _BELOW), greater_of, max),
    "fmin": Operation(
        exact(lambda a, b: tuple(np.minimum(a, b))), (_BELOW, _ABOVE), lambda a, b: -greater_of(-a, -b), min
    ),
    "defined": Operation(exact(lambda a, _: (np.zeros_like(a[0]),) * 2), (0,)),  # zero, where its operand is defined
}
_ACROSS = "mul", ("direction", "b", "a"), ("inv", ("hypot", "a", "b"))
OPERATIONS = WRITTEN | {
    "sq": Operation(square, (("mul", 2, "a"),), operator.mul, operator.mul),
    "inv": Operation(reciprocal, (("neg", ("sq", "v")),), lambda a, _: inverse_of(a), lambda a, _: 1 / a),
    "step": Operation(step, (0, 0), _step_of),
    "chain": Operation(chain, ("b", "a"), operator.mul, operator.mul, steep=True),
    "direction": Operation(
        direction,
        (("mul", ("direction", "b", "a"), _ACROSS), ("neg", ("mul", "v", _ACROSS))),
        lambda a, b: a * inverse_of(hypot_of(a, b)),
    ),
}
