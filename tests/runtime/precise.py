"""Operations and random expressions, both in the kernel's graph and in mpmath, as a referee of rigorous arithmetic."""

import operator
from fractions import Fraction

import mpmath
import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from dae2sco.kernel.graph import Graph
from dae2sco.kernel.operations import FUNCTIONS
from dae2sco.kernel.tape import Tape
from dae2sco.runtime.model.importing import _FURTHER

DIGITS = 80
SCALES = st.sampled_from([1e-8, 1e-4, 1e-2, 1.0, 1.0, 3.0, 1e2, 1e4, 1e8])
SEEDS = st.integers(0, 2**32)


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )


_POWERS = {f"to {power}": Fraction(power) for power in (3, -2, 0.5, 2.5, -0.25, 101, 102)}
UNARY = {
    **{name: getattr(mpmath, name) for name in FUNCTIONS},
    "neg": operator.neg,
    "fabs": abs,
    "sign": mpmath.sign,
    "not": operator.not_,
    "twice": lambda x: 2 * x,
    "inv": lambda x: 1 / x,
    "sq": lambda x: x * x,
    "defined": lambda _: 0,
    **{name: lambda x, power=power: x ** float(power) for name, power in _POWERS.items()},
}
BINARY = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "lt", "le", "eq", "ne")},
    "div": operator.truediv,
    "fmin": min,
    "fmax": max,
    "hypot": mpmath.hypot,
    "if_else_zero": lambda x, y: y if x else 0,
}
OPERATIONS = UNARY | BINARY
STEPS = ("sign", "not", "lt", "le", "eq", "ne", "if_else_zero", "defined")


def single(name):
    """The tree of one operation. A leaf is the number of a symbol, or a `Fraction` for a constant."""
    return (name, 0) if name in UNARY else (name, 0, 1)


def random_tree(random, depth, symbols=3):
    if depth == 0:
        return int(random.integers(symbols))
    smooth = [name for name in OPERATIONS if name not in STEPS]
    name = str(random.choice(["add", "sub", "mul", "div"] if random.random() < 0.4 else smooth))
    depths = [depth - 1, int(random.integers(depth))][: len(single(name)) - 1]
    return (name, *(random_tree(random, part, symbols) for part in depths))


def symbolic(tree, graph, symbols):
    """Its node in the graph."""
    if not isinstance(tree, tuple):
        return graph.number(tree) if isinstance(tree, Fraction) else symbols[tree]
    name, operands = tree[0], [symbolic(part, graph, symbols) for part in tree[1:]]
    if name in _POWERS:
        return graph("pow", *operands, graph.number(_POWERS[name]))
    return graph("add" if name == "twice" else name, *operands)


def taped(tree, count=3):
    """Of so many symbols. The graph also has the comparisons that the paper's certificates use."""
    graph = Graph()
    graph.table |= _FURTHER
    symbols = graph.symbols(count)
    return Tape(graph, symbols, [symbolic(tree, graph, symbols)])


def precise(tree, values):
    """None where it is undefined. Raises `OverflowError` for an exponential that would take long."""
    if not isinstance(tree, tuple):
        return mpmath.mpf(tree.numerator) / tree.denominator if isinstance(tree, Fraction) else mpmath.mpf(values[tree])
    parts = [precise(part, values) for part in tree[1:]]
    if any(part is None for part in parts):
        return None
    if tree[0] in ("exp", "sinh", "cosh", "tanh", "sin", "cos", "tan", "pow") and abs(parts[-1]) > 1e30:
        raise OverflowError
    try:
        value = mpmath.mpmathify(OPERATIONS[tree[0]](*parts))
    except ZeroDivisionError:
        return None
    return mpmath.re(value) if mpmath.isfinite(value) and not mpmath.im(value) else None


def fractions(array):
    return np.vectorize(Fraction, otypes=[object])(array)


def chebyshev_values(tau, terms):
    """T_k(τ), in the arithmetic of τ."""
    values = [tau * 0 + 1, tau]
    while len(values) < terms:
        values.append(2 * tau * values[-1] - values[-2])
    return np.array(values[:terms], dtype=object)


def polynomial_at(coefficients, tau):
    """In mpmath, with the coefficients along the last axis."""
    return np.asarray(coefficients).astype(object) @ chebyshev_values(mpmath.mpf(tau), coefficients.shape[-1])


def is_exactly_definite(matrix):
    """By elimination on fractions."""
    rest = matrix.copy()
    while len(rest):
        if rest[0, 0] <= 0:
            return False
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:]) / rest[0, 0]
    return True
