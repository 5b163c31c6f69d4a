"""Shows in exact arithmetic that a common shift of some variables, as of all rotor angles, changes no expression.

Under a shift by ε, a node changes by ε times a slope as long as only sums and unchanged factors act on it, or it is the
least or the greatest of two that change alike. A slope is a polynomial in other nodes, with rational coefficients.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from dae2sco.kernel.graph import Graph, Nodes
from dae2sco.kernel.intervals import Interval
from dae2sco.kernel.model import Model

Monomial = frozenset[tuple[Any, int]]  # atoms with their powers
Polynomial = dict[Monomial, Fraction]
_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1, 0)}
_MOST_TERMS = 1000  # of a product that is multiplied out


def _collected(terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, number in terms:
        total[monomial] = total[monomial] + number if monomial in total else number
    return {monomial: number for monomial, number in total.items() if number}


def _sum(operation: str, *operands: Polynomial) -> Polynomial:
    signed = zip(_SIGNS[operation], operands, strict=True)
    return _collected((monomial, sign * number) for sign, each in signed for monomial, number in each.items())


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    def times(a: Monomial, b: Monomial) -> Monomial:
        powers = dict(a) | {atom: power + dict(a).get(atom, 0) for atom, power in b}
        return frozenset(item for item in powers.items() if item[1])

    return _collected((times(a, b), x * y) for a, x in first.items() for b, y in second.items())


def _expanded(graph: Graph, factor: int, values: Mapping[int, float], known: dict[int, Polynomial]) -> Polynomial:
    """A node as a polynomial, in which the symbols that have `values` are numbers."""
    for node in (node for node in graph.used([] if factor in known else [factor]) if node not in known):
        operation, a, b = graph.nodes[node]
        if node in graph.values or node in values:
            known[node] = _collected(
                [(frozenset(), graph.values[node] if node in graph.values else Fraction(values[node]))]
            )
        elif operation in _SIGNS:
            known[node] = _sum(operation, known[a], known[b])
        elif operation in ("mul", "sq") and len(known[a]) * len(known[b]) <= _MOST_TERMS:
            known[node] = _product(known[a], known[b])
        elif operation == "inv" and len(known[a]) == 1:
            known[node] = {frozenset((atom, -power) for atom, power in term): 1 / x for term, x in known[a].items()}
        else:
            known[node] = {frozenset({(node, 1)}): Fraction(1)}
    return known[factor]


def _changed(model: Model, outputs: Nodes, values: Mapping[int, float]) -> np.ndarray:
    graph, known, slopes = model.graph, dict[int, Polynomial](), dict[int, dict[int, Polynomial | None]]()
    for shift, direction in enumerate(model.directions):
        for position, amount in direction.items():
            slopes.setdefault(model.state[position], {})[shift] = {frozenset(): amount}
    for node in graph.used(outputs):
        operation, a, b = graph.nodes[node]
        for shift in slopes.get(a, {}) | slopes.get(b, {}) if a in slopes or b in slopes else ():
            first, second, slope = slopes.get(a, {}).get(shift, {}), slopes.get(b, {}).get(shift, {}), None
            if first is None or second is None:  # a change that is no multiple of ε
                pass
            elif operation in _SIGNS:
                slope = _sum(operation, first, second)
            elif operation == "mul" and not (first and second):
                slope = _product(first or second, _expanded(graph, b if first else a, values, known))
            elif operation in ("fmin", "fmax") and first == second:
                slope = first
            if slope != {}:
                slopes.setdefault(node, {})[shift] = slope
    changed = [[shift in slopes.get(node, ()) for shift in range(len(model.anchors))] for node in outputs]
    return np.array(changed, dtype=bool).reshape(len(outputs), len(model.anchors))


class Invariance:
    """Tells which shifts may change some expressions. Most need no values for that, but a centre of inertia does."""

    def __init__(self, model: Model, outputs: Nodes) -> None:
        self._model, self._outputs = model, outputs
        self._changed = _changed(model, outputs, {}) if model.anchors else np.zeros((len(outputs), 0), dtype=bool)

    def changed(self, held: Interval) -> np.ndarray:
        """[output, shift]: where it is not shown to stay the same, for the decisions and params that are held."""
        if not self._changed.any():
            return self._changed
        values = {node: low for node, low, high in zip(self._model.held, *held, strict=True) if low == high}
        return _changed(self._model, self._outputs, values)
