"""Taylor coefficients of every node of a tape, by recurrences: O(k) operations a node for coefficient k.

With v = f(a), each recurrence is v' = f'(a) a' compared power by power, where the series of f'(a) follows
from those of a and v. See Griewank and Walther, Evaluating Derivatives, chapter 13.
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca

from dae2sco.kernel.graph import Graph
from dae2sco.kernel.operations import FUNCTIONS
from dae2sco.kernel.tape import Tape
from dae2sco.runtime.model.importing import NUDGE
from dae2sco.runtime.model.numeric import SX, stacked, take

_PARTNER = {"sin": (ca.cos, -1), "cos": (lambda a: -ca.sin(a), -1), "sinh": (ca.cosh, 1), "cosh": (ca.sinh, 1)}
_BINARY = {"add": ca.plus, "sub": ca.minus, "mul": ca.times, "pow": ca.power}
_BINARY |= {"fmin": ca.fmin, "fmax": ca.fmax, "hypot": ca.hypot}
_UNARY = {"neg": lambda a: -a, "sq": lambda a: a * a, "inv": lambda a: 1 / a}


def _convolved(a: Sequence[SX], b: Sequence[SX], k: int, first: int = 0, last: int | None = None) -> SX:
    """The sum of a[j] b[k - j] for j from `first` to `last`."""
    terms = range(first, (k if last is None else last) + 1)
    return sum((a[j] * b[k - j] for j in terms), ca.SX.zeros(a[0].numel()))


def _integrated(a: Sequence[SX], factor: Sequence[SX], k: int) -> SX:
    """Coefficient k of v, where v' = factor a'."""
    return sum(j * a[j] * factor[k - j] for j in range(1, k + 1)) / k


def _divided(a: Sequence[SX], divisor: Sequence[SX], v: Sequence[SX], k: int) -> SX:
    """Coefficient k of v, where divisor v' = a'."""
    return (a[k] - sum(j * v[j] * divisor[k - j] for j in range(1, k)) / k) / divisor[0]


class _Recurrence:
    """The series of one batch: operands `a` and `b`, result `v`, and helper series."""

    def __init__(self, operation: str) -> None:
        self.operation = operation
        self.a: list[SX] = []
        self.b: list[SX] = []
        self.v: list[SX] = []
        self.helper: list[SX] = []
        self.exponent: list[SX] = []

    def coefficient(self, k: int, a: SX, b: SX) -> SX:
        for series in (self.a, self.b, self.v, self.helper, self.exponent):
            del series[k:]
        self.a.append(a)
        self.b.append(b)
        self.v.append(self._next(k) if k else self._first(a, b))
        self._extend_helper(k)
        return self.v[k]

    def _first(self, a: SX, b: SX) -> SX:
        if self.operation in _BINARY:
            return _BINARY[self.operation](a, b)
        return (_UNARY.get(self.operation) or getattr(ca, self.operation))(a)

    def _next(self, k: int) -> SX:
        a, b, v, helper = self.a, self.b, self.v, self.helper
        match self.operation:
            case "add" | "sub" | "neg":
                return self._first(a[k], b[k])
            case "mul" | "sq":
                return _convolved(a, b, k)
            case "inv":
                return -_convolved(a, v, k, 1) / a[0]
            case "sqrt":
                return (a[k] - _convolved(v, v, k, 1, k - 1)) / (2 * v[0])
            case "hypot":
                return (_convolved(a, a, k) + _convolved(b, b, k) - _convolved(v, v, k, 1, k - 1)) / (2 * v[0] + NUDGE)
            case "fabs":  # differentiates the side that is active at the start
                return ca.sign(a[0]) * a[k]
            case "fmin" | "fmax":
                return ca.if_else(v[0] == a[0], a[k], b[k])
            case "sign":
                return 0 * a[k]
            case "pow":  # exp(b log a)
                helper.append(_divided(a, a, helper, k))
                self.exponent.append(_convolved(b, helper, k))
                return _integrated(self.exponent, v, k)
        return _integrated(a, helper, k)

    def _extend_helper(self, k: int) -> None:
        a, v, helper, operation = self.a, self.v, self.helper, self.operation
        if operation in _PARTNER:
            derivative, sign = _PARTNER[operation]
            helper.append(sign * _integrated(a, v, k) if k else derivative(a[0]))
        elif operation == "pow" and not k:
            helper.append(ca.log(a[0]))
            self.exponent.append(self.b[0] * helper[0])
        elif operation in FUNCTIONS and operation != "sqrt":
            helper.append(self._slope.coefficient(k, stacked([a[k], v[k]])))

    @cached_property
    def _slope(self) -> "Series":
        """The series of the operation's derivative, from its formula in the kernel's table of operations."""
        graph, count = Graph(), self.a[0].numel()
        a, v = graph.symbols(count), graph.symbols(count)
        slopes = [
            graph.formula(FUNCTIONS[self.operation].slopes[0], {"a": x, "v": y}) for x, y in zip(a, v, strict=True)
        ]
        return Series(Tape(graph, a + v, slopes))


class Series:
    """Coefficient k of a tape's outputs from coefficient k of its symbols, for k = 0, 1, … in turn.

    The latest k may be asked for again, with other symbols.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._recurrences = [_Recurrence(batch.name) for batch in tape.batches]

    def coefficient(self, k: int, symbols: SX) -> SX:
        tape = self._tape
        nodes = ca.SX.zeros(tape.nodes)
        known = stacked(
            [symbols, ca.SX.zeros(tape.constants.shape[1]) if k else ca.SX(ca.DM(tape.constants.mean(axis=0)))]
        )
        nodes[: known.numel()] = known
        for batch, recurrence in zip(tape.batches, self._recurrences, strict=True):
            operands = (take(nodes, side.tolist()) for side in (batch.first, batch.second))
            nodes[batch.results.tolist()] = recurrence.coefficient(k, *operands)
        return take(nodes, tape.outputs.tolist())
