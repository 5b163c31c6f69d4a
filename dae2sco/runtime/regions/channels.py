"""Derives bounds on coordinates from bounds on an energy function's channels, their linear combinations."""

import heapq
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from dae2sco.kernel.definite import ROUNDING

Combination = Mapping[int, float]  # the coefficient of each coordinate, by its position


class ChannelGraph:
    """`rows[k]` is channel k's combination, and `touching[position]` lists the channels that hold a coordinate."""

    def __init__(self, entries: Mapping[str, Any], count: int, coordinates: Iterable[int]) -> None:
        numbers = {text: Fraction(text) for text in set(entries["amounts"])}
        self.amounts = [float(numbers[text]) for text in entries["amounts"]]
        self.rows: list[dict[int, float]] = [{} for _ in range(count)]
        self.exact: list[dict[int, Fraction]] = [{} for _ in range(count)]
        self.touching: dict[int, list[int]] = {position: [] for position in coordinates}
        for k, (channel, position) in enumerate(zip(entries["channels"], entries["positions"], strict=True)):
            self.rows[channel][position] = self.amounts[k]
            self.exact[channel][position] = numbers[entries["amounts"][k]]
            self.touching[position].append(channel)
        self._undetermined: dict[Hashable, list[int]] = {}

    def parallel(self, vector: Combination) -> list[tuple[int, float]]:
        """The channels of which `vector` is a multiple, each with that multiple."""
        first = next(iter(vector), -1)
        found = []
        for channel in self.touching.get(first, ()):
            row = self.rows[channel]
            multiple = vector[first] / row[first]
            if multiple and vector == {position: multiple * amount for position, amount in row.items()}:
                found.append((channel, multiple))
        return found

    def spread(self, radii: Sequence[float], known: Iterable[int]) -> dict[int, tuple[float, int]]:
        """Dijkstra's algorithm: a channel with one unknown coordinate left bounds that one.

        Returns each coordinate reached, in order, with its bound and the channel that gave it (-1 if it was known).
        """
        reached: dict[int, tuple[float, int]] = {}
        unknown = [len(row) for row in self.rows]
        waiting = [(0.0, -1, position) for position in known if position in self.touching]
        waiting += [
            (radii[channel] / abs(amount), channel, position)
            for channel, row in enumerate(self.rows)
            if len(row) == 1 and radii[channel] < math.inf
            for position, amount in row.items()
        ]
        heapq.heapify(waiting)
        while waiting:
            bound, through, position = heapq.heappop(waiting)
            if position in reached:
                continue
            reached[position] = (bound, through)
            for channel in self.touching[position]:
                unknown[channel] -= 1
                if unknown[channel] == 1 and radii[channel] < math.inf:
                    row = self.rows[channel]
                    last = next(other for other in row if other not in reached)
                    spent = sum(abs(amount) * reached[other][0] for other, amount in row.items() if other != last)
                    heapq.heappush(waiting, ((radii[channel] + spent) / abs(row[last]), channel, last))
        return reached

    def undetermined(self, live: Sequence[bool], known: tuple[int, ...]) -> list[int]:
        """Coordinates that can move while the `known` ones and the live channels stand still, by exact rank."""
        key = (bytes(live), known)
        if key not in self._undetermined:
            reached = self.spread([1.0 if alive else math.inf for alive in live], known)
            pivots: dict[int, dict[int, Fraction]] = {}
            for channel in np.flatnonzero(live).tolist() if len(reached) < len(self.touching) else ():
                row = {position: amount for position, amount in self.exact[channel].items() if position not in reached}
                while row and (last := max(row)) in pivots:
                    share = row[last] / pivots[last][last]
                    row |= {place: row.get(place, 0) - share * amount for place, amount in pivots[last].items()}
                    row = {place: amount for place, amount in row.items() if amount}
                if row:
                    pivots[max(row)] = row
            self._undetermined[key] = [place for place in self.touching if place not in reached and place not in pivots]
        return self._undetermined[key]

    def stopped(self, live: Sequence[bool], resting: set[int], algebraic: set[int]) -> set[int]:
        """The coordinates that must rest if the given ones do.

        The forces on a resting or algebraic coordinate balance, so if all its channels but one rest, so does that
        one. And if a channel rests with all its coordinates but one, so does that one.
        """
        resting, still = set(resting), {channel for channel, alive in enumerate(live) if not alive}
        waiting = list(resting | algebraic)
        while waiting:
            position = waiting.pop()
            before = len(still)
            channels = self.touching[position]
            moving = [k for k in channels if k not in still and not resting.issuperset(self.rows[k])]
            if len(moving) == 1 and (position in resting or position in algebraic):
                still.add(moving[0])
            if len(still) > before:
                waiting += self.rows[moving[0]]
            for channel in channels:
                others = [other for other in self.rows[channel] if other not in resting]
                if live[channel] and channel in still and len(others) == 1:
                    resting.add(others[0])
                    waiting += {place for k in self.touching[others[0]] for place in self.rows[k]}
        return resting

    def bounds(self, radii: Sequence[float], anchors: Sequence[int]) -> Callable[[Combination], float]:
        """A bound on any combination of coordinates, given one on each channel and that the anchors are zero."""
        reached = self.spread(radii, anchors)
        order = {position: rank for rank, position in enumerate(reached)}
        alone = {position: bound for position, (bound, _) in reached.items()}
        alone |= self._by_inverse(radii, alone)

        def along_paths(vector: Combination) -> float:
            left, result = dict(vector), 0.0
            while left:
                position = max(left, key=lambda place: order.get(place, len(order)))
                amount, channel = left.pop(position), reached.get(position, (0.0, -1))[1]
                if channel < 0:
                    result += abs(amount) * alone[position] if amount else 0.0
                elif amount:
                    row = self.rows[channel]
                    result += abs(amount / row[position]) * radii[channel]
                    left |= {k: left.get(k, 0) - amount * row[k] / row[position] for k in row if k != position}
            return result

        def bound(vector: Combination) -> float:
            single = [abs(multiple) * radii[channel] for channel, multiple in self.parallel(vector)]
            apart = sum(abs(amount) * alone[position] for position, amount in vector.items())
            if len(vector) < 2 or min(single, default=math.inf) < math.inf:
                return min(
                    [apart, *(each + ROUNDING * apart for each in single)] if apart < math.inf else [apart, *single]
                )
            return min(apart, along_paths(vector) + ROUNDING * len(order) * apart)

        return bound

    def _by_inverse(self, radii: Sequence[float], known: Mapping[int, float]) -> dict[int, float]:
        """Bounds on the coordinates that no single channel determines, through a left inverse of their matrix."""
        left = [position for position in self.touching if position not in known]
        channels = sorted({k for position in left for k in self.touching[position] if radii[k] < math.inf})
        if not left or len(channels) < len(left) or len(left) > 500:
            return dict.fromkeys(left, math.inf)
        matrix = np.array([[self.rows[k].get(position, 0.0) for position in left] for k in channels])
        inverse = np.linalg.pinv(matrix)
        defect = np.abs(np.eye(len(left)) - inverse @ matrix) + ROUNDING * len(matrix) * np.abs(inverse) @ np.abs(
            matrix
        )
        if not defect.sum(axis=1).max() < 0.5:
            return dict.fromkeys(left, math.inf)
        slack = [radii[k] + sum(abs(x) * known.get(place, 0.0) for place, x in self.rows[k].items()) for k in channels]
        bounds = np.abs(inverse) @ slack
        return dict(zip(left, (bounds + 2 * bounds.max() * defect.sum(axis=1)).tolist(), strict=True))
