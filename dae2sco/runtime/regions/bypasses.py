"""Finds paths of channels in parallel with a weak one, which must stretch with it and so raise the energy level.

Where channels are differences of two coordinates, a channel's step is the sum of those along any other path between
its ends. Springs in series that are stretched so far hold at least what one spring of their joint stiffness would,
and paths that share no channel add up.
"""

import heapq
import math
from collections.abc import Iterator, Mapping

from dae2sco.runtime.regions.channels import ChannelGraph

_ENOUGH = 3.0  # no bypass is sought for a channel this many times as stiff as the weakest
_WORTH = 100  # a path must add at least the reciprocal of this, as a fraction of the stiffness so far
_SEARCHED = 3000  # the most coordinates that are visited in the search for one path
_ROUNDED = 1 - 1e-9
Bypass = tuple[float, list[int]]  # channels in series, with their joint stiffness in the bypassed channel's units


def bypasses(graph: ChannelGraph, scales: Mapping[int, float], stiffnesses: list[float]) -> dict[int, list[Bypass]]:
    """For each weak channel, disjoint paths between its ends. Channels count as springs of these `stiffnesses`.

    Only channels with `scales` take part.
    """
    units = {
        channel: (scale * max(graph.rows[channel].values())) ** 2
        for channel, scale in scales.items()
        if scale and len(amounts := list(graph.exact[channel].values())) == 2 and amounts[0] == -amounts[1]
    }
    network = _Network(graph, {channel: 1 / (unit * stiffnesses[channel]) for channel, unit in units.items()})
    found: dict[int, list[Bypass]] = {}
    alone = (size for channel, size in enumerate(stiffnesses) if channel not in units or network.is_spur(channel))
    weakest = min(alone, default=math.inf)
    for channel in sorted(units, key=stiffnesses.__getitem__):
        whole = stiffnesses[channel]
        if whole > _ENOUGH * weakest:
            break
        for path in network.beside(channel, _ENOUGH * weakest * units[channel]):
            joint = _ROUNDED / (units[channel] * network.give(path))
            found.setdefault(channel, []).append((joint, path))
            whole += joint
        weakest = min(weakest, whole)
    return found


class _Network:
    """The channels as springs between coordinates. `gives` has their compliances."""

    def __init__(self, graph: ChannelGraph, gives: Mapping[int, float]) -> None:
        self._rows, self._gives = graph.rows, gives
        self._links: dict[int, dict[int, int]] = {position: {} for position in graph.touching}
        for channel in sorted(gives, key=gives.__getitem__, reverse=True):  # of two in parallel, the stiffer stays
            first, second = graph.rows[channel]
            self._links[first][second] = self._links[second][first] = channel

    def is_spur(self, channel: int) -> bool:
        return any(len(self._links[position]) == 1 for position in self._rows[channel])

    def give(self, path: list[int]) -> float:
        return math.fsum(self._gives[channel] for channel in path)

    def beside(self, channel: int, wanted: float) -> Iterator[list[int]]:
        """Yields disjoint paths between a channel's ends, until their total stiffness reaches `wanted`.

        Paths of two channels need no search. If they do not suffice, the stiffest path is taken before them.
        """
        (start, end), used, whole = self._rows[channel], {channel}, 1 / self._gives[channel]
        first, last = self._links[start], self._links[end]
        waiting = sorted(([first[middle], last[middle]] for middle in first.keys() & last.keys()), key=self.give)
        if waiting and whole + sum(1 / self.give(path) for path in waiting) < wanted:
            waiting.insert(0, self._search(start, end, used, self.give(waiting[0]) / 2) or waiting[0])
        while whole < wanted:
            longest = _WORTH / whole
            waiting = [path for path in waiting if used.isdisjoint(path) and self.give(path) < longest]
            if not (path := waiting[0] if waiting else self._search(start, end, used, longest)):
                return
            used.update(path)
            whole += 1 / self.give(path)
            yield path

    def _search(self, start: int, end: int, used: set[int], longest: float) -> list[int]:
        """The stiffest path of compliance below `longest` that a truncated run of Dijkstra's algorithm finds."""
        last = min((self._gives[link] for link in self._links[end].values() if link not in used), default=math.inf)
        waiting, seen, best = [(0.0, start, list[int]())], set[int](), list[int]()
        while waiting and waiting[0][0] + last < 0.9 * longest and len(seen) < _SEARCHED:
            given, position, path = heapq.heappop(waiting)
            if position not in seen:
                seen.add(position)
                for other, link in self._links[position].items():
                    if other in seen or link in used or (reach := given + self._gives[link]) >= longest:
                        continue
                    if other == end:
                        best, longest = [*path, link], reach
                    else:
                        heapq.heappush(waiting, (reach, other, [*path, link]))
        return best
