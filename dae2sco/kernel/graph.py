"""Expressions as one graph of operations with exact constants, and their derivatives.

An expression is the number of a node. Equal operations on equal operands are one node, and operands come first.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dae2sco.kernel.operations import OPERATIONS, Formula

ZERO, ONE, MINUS_ONE = range(3)
LEAF = "leaf"  # a symbol or a constant
_MOST_BITS = 4096  # of a rational that is worked out exactly; a longer one is left to intervals
_MOST_FACTORS = 100  # of a whole power that is multiplied out
Nodes = list[int]
Rewriting = Callable[[int, str, int, int], int | None]  # from a node, its operation and its new operands


class Jacobian(NamedTuple):
    """The entries that are not always zero."""

    rows: np.ndarray
    columns: np.ndarray
    entries: Nodes


class Graph:
    """`constants` has the doubles between which each lies, and `values` those that are rational."""

    def __init__(self) -> None:
        self.table, self.nodes, self._known = dict(OPERATIONS), list[tuple[str, int, int]](), dict[object, int]()
        self.values, self.constants = dict[int, Fraction](), dict[int, tuple[float, float]]()
        for value in (0, 1, -1):
            self.number(value)

    def symbols(self, count: int) -> Nodes:
        self.nodes += [(LEAF, ZERO, ZERO)] * count
        return list(range(len(self.nodes) - count, len(self.nodes)))

    def between(self, low: float, high: float) -> int:
        """A constant of which only bounds are known."""
        (node,) = self.symbols(1)
        self.constants[node] = low, high
        return node

    def number(self, value: Fraction | int) -> int:
        if (key := value.as_integer_ratio()) not in self._known:
            near = key[0] / key[1] if -1e308 < value < 1e308 else 1e308 * (1 if value > 0 else -1)
            ends = (
                near if near.as_integer_ratio() == key else math.nextafter(near, way) for way in (-math.inf, math.inf)
            )
            node = self._known[key] = self.between(*(end if abs(end) <= 1e308 else end * math.inf for end in ends))
            self.values[node] = Fraction(value)
        return self._known[key]

    def __call__(self, operation: str, a: int, b: int | None = None) -> int:
        """The node of an operation. As in the language, a factor of zero or an equal term removes what it cancels."""
        b = a if b is None else b
        if a > b and operation in ("add", "mul", "chain"):
            a, b = b, a
        if (node := self._known.get(key := (operation, a, b))) is None:
            if (node := self._simplified(operation, a, b)) is None:
                node = len(self.nodes)
                self.nodes.append(key)
            self._known[key] = node
        return node

    def _simplified(self, operation: str, a: int, b: int) -> int | None:
        if operation == "div":
            return self("mul", a, self("inv", b))
        if a in self.values and b in self.values and (rule := self.table[operation].rationals):
            value = None if (operation, a) == ("inv", ZERO) else rule(self.values[a], self.values[b])
            if value is not None and max(map(int.bit_length, value.as_integer_ratio())) <= _MOST_BITS:
                return self.number(value)
        first, second = self.nodes[a], self.nodes[b]
        match operation:
            case "add" if a == ZERO:
                return b
            case "add" if "neg" in (first[0], second[0]):
                return self("sub", a, second[1]) if second[0] == "neg" else self("sub", b, first[1])
            case "sub" if a == b or ZERO in (a, b):
                return ZERO if a == b else a if b == ZERO else self("neg", b)
            case "mul" | "chain" if a <= MINUS_ONE or a == b:
                return ZERO if a == ZERO else b if a == ONE else self("neg" if a == MINUS_ONE else "sq", b)
            case "neg" if first[0] == "neg":
                return first[1]
            case "sqrt" if first[0] == "sq":
                return self("fabs", first[1])
            case "pow" if b in self.values:
                return self._power(a, self.values[b])
        return None

    def _power(self, base: int, exponent: Fraction) -> int | None:
        if exponent.denominator > 1 or abs(exponent) > _MOST_FACTORS:
            return self("sqrt", base) if 2 * exponent == 1 else None
        if exponent <= 1:
            return (
                base if exponent == 1 else self("inv", self("pow", base, self.number(-exponent))) if exponent else ONE
            )
        return self("mul", self("sq", self("pow", base, self.number(exponent // 2))), base if exponent % 2 else ONE)

    def total(self, terms: Sequence[int]) -> int:
        """Their sum, added in halves so that few operations wait for each other."""
        if len(terms) < 2:
            return terms[0] if terms else ZERO
        return self("add", self.total(terms[: len(terms) // 2]), self.total(terms[len(terms) // 2 :]))

    def formula(self, formula: Formula, named: Mapping[str, int]) -> int:
        if isinstance(formula, tuple):
            return self(formula[0], *(self.formula(each, named) for each in formula[1:]))
        return named[formula] if isinstance(formula, str) else self.number(formula)

    def used(self, outputs: Iterable[int]) -> Nodes:
        """The nodes that these are made of, in order."""
        found = last = set(outputs)
        while last := {operand for node in last for operand in self.nodes[node][1:]} - found:
            found |= last
        return sorted(found)

    def reading(self, outputs: Sequence[int], symbols: Iterable[int]) -> np.ndarray:
        """Which of the outputs hold any of the symbols."""
        found = set(symbols)
        for node in self.used(outputs):
            if self.nodes[node][1] in found or self.nodes[node][2] in found:
                found.add(node)
        return np.array([node in found for node in outputs], dtype=bool)

    def is_linear(self, outputs: Nodes, slopes: Nodes, variables: Nodes) -> bool:
        """Whether outputs with these `slopes` are linear in the variables, and are defined for all values of those."""
        domains = [node for node in self.used(outputs) if self.nodes[node][0] == "defined"]
        return not self.reading(slopes + domains, variables).any()

    def rebuilt(self, outputs: Sequence[int], replaced: Mapping[int, int], rule: Rewriting | None = None) -> Nodes:
        """The outputs with some symbols `replaced`, and with each operation for which the `rule` gives a node."""
        new = dict(replaced)
        for node in self.used(outputs):
            operation, a, b = self.nodes[node]
            if (
                rule
                and operation != LEAF
                and (found := rule(node, operation, new.get(a, a), new.get(b, b))) is not None
            ):
                new[node] = found
            elif a in new or b in new:
                new[node] = self(operation, new.get(a, a), new.get(b, b))
        return [new.get(node, node) for node in outputs]

    def jacobian(self, outputs: Sequence[int], variables: Sequence[int]) -> Jacobian:
        """By the chain rule, forwards. At a corner an entry holds both slopes, as in Clarke's generalised Jacobian."""
        gradients = {variable: {column: ONE} for column, variable in enumerate(variables)}
        for node in self.used(outputs):
            name, a, b = self.nodes[node]
            if a not in gradients and b not in gradients:
                continue
            operation, gradient = self.table[name], dict[int, int]()
            for operand, slope in zip((a, b), operation.slopes, strict=False):
                inner, product = gradients.get(operand, {}), "chain" if operation.steep else "mul"
                outer = self.formula(slope, {"a": a, "b": b, "v": node}) if inner else ZERO
                for column, entry in inner.items() if outer != ZERO else ():
                    term = entry if outer == ONE else self(product, outer, entry)
                    gradient[column] = self("add", gradient[column], term) if column in gradient else term
            gradients[node] = gradient
        found = [
            (row, *item)
            for row, node in enumerate(outputs)
            for item in gradients.get(node, {}).items()
            if item[1] != ZERO
        ]
        rows, columns, entries = np.array(found, dtype=int).reshape(-1, 3).T
        return Jacobian(rows, columns, entries.tolist())
