"""Paths of strong channels beside a weak one, which must stretch when it does.

Where channels are differences of two coordinates, a channel's step is the sum of those along any other path between
its ends. So if that step is shared out along the path, one of them at least has moved by its share.
"""

import heapq
import math
from collections.abc import Mapping

from dae2sco.runtime.regions.channels import ChannelGraph

_WORTH = 4.0  # how many times as stiff as a channel its bypass must be
_SHARED_OUT = 1 - 1e-9  # the rest is left to rounding


def bypasses(
    graph: ChannelGraph, scales: Mapping[int, float], strengths: list[float]
) -> dict[int, list[tuple[int, float]]]:
    """For weak channels: others, one of which moves by at least the given multiple of what the weak one moves.

    Only channels with `scales` take part. `strengths` only guide the choice.
    """
    units = {
        channel: abs(scale * max(graph.rows[channel].values()))
        for channel, scale in scales.items()
        if scale and len(amounts := list(graph.exact[channel].values())) == 2 and amounts[0] == -amounts[1]
    }
    lengths = {channel: 1 / (unit * math.sqrt(strengths[channel])) for channel, unit in units.items()}
    found, floor = {}, min((size for channel, size in enumerate(strengths) if channel not in units), default=math.inf)
    for channel in sorted(units, key=strengths.__getitem__):
        if strengths[channel] > _WORTH * floor:  # another will set the level
            break
        gain = 1.0
        if path := _shortest(graph, lengths, channel):
            whole = math.fsum(lengths[other] for other in path)
            shares = (_SHARED_OUT * lengths[other] / whole * units[other] / units[channel] for other in path)
            found[channel], gain = list(zip(path, shares, strict=True)), (lengths[channel] / whole) ** 2
        floor = min(floor, gain * strengths[channel])
    return found


def _shortest(graph: ChannelGraph, lengths: Mapping[int, float], channel: int) -> list[int]:
    """Dijkstra's path between the ends of a channel, if there is one that is worth having."""
    (start, end), longest = graph.rows[channel], lengths[channel] / math.sqrt(_WORTH)
    waiting, seen = [(0.0, start, list[int]())], set[int]()
    while waiting:
        length, position, path = heapq.heappop(waiting)
        if position == end:
            return path
        if position not in seen:
            seen.add(position)
            for other in graph.touching[position]:
                if (reach := length + lengths.get(other, math.inf)) < longest:
                    heapq.heappush(waiting, (reach, sum(graph.rows[other]) - position, [*path, other]))
    return []
