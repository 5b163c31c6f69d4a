"""Expressions as a short list of vector operations, which is run in intervals or on Chebyshev models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dae2sco.kernel.basis import FINE, basis_of
from dae2sco.kernel.chebyshev import TERMS
from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.functions import waves_of
from dae2sco.kernel.graph import LEAF, ZERO, Graph
from dae2sco.kernel.intervals import Array, Interval, around, unless
from dae2sco.kernel.operations import Operation


class Batch(NamedTuple):
    """Nodes `results[k] = operation(first[k], second[k])`, none of which needs another of the batch."""

    name: str
    operation: Operation
    results: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Tape:
    """Its own nodes are numbered: the symbols first, then the `constants`, then the results of the `batches`."""

    def __init__(self, graph: Graph, symbols: Sequence[int], outputs: Sequence[int]) -> None:
        used, depth = graph.used(outputs), {ZERO: 0}
        constants, groups = [node for node in used if node in graph.constants], dict[tuple[int, str], list[int]]()
        place = {node: number for number, node in enumerate([*symbols, *constants])}
        for node in used:
            name, a, b = graph.nodes[node]
            depth[node] = 0 if name == LEAF else 1 + max(depth[a], depth[b])
            groups.setdefault((depth[node], name), []).append(node)
        self.constants = np.array([graph.constants[node] for node in constants]).reshape(-1, 2).T
        self.nodes, self.batches = len(symbols) + len(constants), list[Batch]()
        for (_, name), members in sorted(groups.items())[1:]:
            first, second = np.array(
                [(place[a], place[b]) for _, a, b in map(graph.nodes.__getitem__, members)]
            ).T.copy()
            results, self.nodes = np.arange(self.nodes, self.nodes + len(members)), self.nodes + len(members)
            place.update(zip(members, results.tolist(), strict=True))
            self.batches.append(Batch(name, graph.table[name], results, first, second))
        self.outputs = np.array([place[node] for node in outputs], dtype=int)


def _node_bounds(tape: Tape, low: Array, high: Array, smooth: bool = False) -> Interval:
    lows, highs = np.empty((2, tape.nodes, *low.shape[1:]))
    constants = slice(len(low), len(low) + tape.constants.shape[1])
    lows[: len(low)], highs[: len(low)] = low, high
    lows[constants].T[:], highs[constants].T[:] = tape.constants
    with np.errstate(all="ignore"):
        for name, operation, results, a, b in tape.batches:
            result = operation.intervals((lows[a], highs[a]), (lows[b], highs[b]))
            if smooth and name in ("step", "hypot"):
                result = unless(result[0] != result[1] if name == "step" else result[0] <= 0, result)
            lows[results], highs[results] = result
    return lows, highs


def enclose(tape: Tape, low: Array, high: Array, smooth: bool = False) -> Interval:
    """Bounds of a tape's outputs while its symbols lie between `low` and `high`; a column each for several boxes.

    An output that may be undefined is the whole line. If it is to be `smooth`, a corner counts as undefined.
    """
    least, most = (bounds[tape.outputs] for bounds in _node_bounds(tape, low, high, smooth))
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def perturbed(tape: Tape, symbols: Array, share: float) -> Interval:
    """Bounds of the outputs while each symbol moves by a `share` of its size. They define what counts as rounding.

    A constant whose own enclosure is wider than that, because its terms cancel, moves by no more than the share.
    """
    (lows, highs), constant = _node_bounds(tape, symbols, symbols), np.arange(tape.nodes) >= len(symbols)
    lows[: len(symbols)], highs[: len(symbols)] = around(symbols, share * np.abs(symbols))
    for _, operation, results, a, b in tape.batches:
        constant[results], least = constant[a] & constant[b], np.clip(0, lows[results], highs[results])
        narrowed = np.clip([lows[results], highs[results]], *around(least, share * np.abs(least)))
        moved = operation.intervals((lows[a], highs[a]), (lows[b], highs[b]))
        lows[results], highs[results] = np.where(constant[results], narrowed, moved)
    return lows[tape.outputs], highs[tape.outputs]


def estimate(tape: Tape, symbols: Array) -> Array:
    """The outputs at a point in floating point, or NaN. At a corner, a slope is the mean of its two values."""
    return np.asarray(np.mean(enclose(tape, symbols, symbols), axis=0))


def along(tape: Tape, moving: ChebModel, held: Interval, axes: Sequence[int] = ()) -> ChebModel:
    """A tape's outputs [row, step], where its first symbols are `moving` [row, step] and the rest are `held`.

    Those at `axes` run through their intervals as θ does.
    """
    (count, steps), axes = moving.remainder.shape, list(axes)
    basis = FINE[len(axes)] if moving.polynomial.shape[-1] == TERMS else basis_of(moving.polynomial)
    low, high = moving.span
    moves = np.zeros(tape.nodes, dtype=bool)
    moves[:count] = moving.polynomial[..., 1:].any(axis=(1, 2)) | ((low != low[:, :1]) | (high != high[:, :1])).any(1)
    moves[count:][axes] = True
    for batch in tape.batches:
        moves[batch.results] = moves[batch.first] | moves[batch.second]
    # Nodes that do not move are found once, in plain intervals; only those that others read are stored.
    still = _node_bounds(tape, np.concatenate([low[:, 0], held[0]]), np.concatenate([high[:, 0], held[1]]))
    stored = moves.copy()
    stored[tape.outputs] = True
    for batch in tape.batches:
        stored[batch.first[moves[batch.results]]] = stored[batch.second[moves[batch.results]]] = True
    place, size = np.cumsum(stored) - 1, (stored.sum(), steps)
    polynomial, (remainder, lows, highs) = np.zeros((*size, len(basis) * TERMS)), np.empty((3, *size))
    nodes = ChebModel(polynomial, remainder, (lows, highs))

    def store(numbers: Any, enclosure: ChebModel) -> None:
        rows = place[numbers]
        polynomial[rows, :, : enclosure.polynomial.shape[-1]], remainder[rows] = (
            enclosure.polynomial,
            enclosure.remainder,
        )
        lows[rows], highs[rows] = enclosure.span

    with np.errstate(all="ignore"):
        store(stored & ~moves, ChebModel.level((still[0][stored & ~moves, None], still[1][stored & ~moves, None])))
        store(np.flatnonzero(moves[:count]), moving[moves[:count]])
        if axes:
            store(count + np.array(axes), ChebModel.over((held[0][axes], held[1][axes]), basis)[:, None])
        waves: dict[bytes, tuple[ChebModel, ChebModel]] = {}  # a sine and a cosine are found together
        for batch in tape.batches:
            if (live := moves[batch.results]).any():
                a, found = nodes[place[first := batch.first[live]]], None
                b = a if np.array_equal(first, batch.second[live]) else nodes[place[batch.second[live]]]
                if batch.name in ("sin", "cos"):
                    order, key = np.argsort(first), np.sort(first).tobytes()
                    waves = {key: waves.get(key) or waves_of(a[order])}
                    found = waves[key][batch.name == "cos"][np.argsort(order)]
                store(batch.results[live], batch.operation(a, b, found))
    return nodes[place[tape.outputs]]
