"""Resolves inputs and limits that depend on the time, since an integrator at rest could step over a short pulse."""

import numpy as np

from dae2sco.kernel.chebyshev_models import ChebModel
from dae2sco.kernel.tape import along, enclose
from dae2sco.runtime.model.importing import tape_of
from dae2sco.runtime.model.numeric import SX, Array, depends, stacked, take
from dae2sco.runtime.model.plant import Plant

_HIDDEN = 1e-7  # the fraction of an input's range that may go unresolved
_SHORTEST = 1e-12  # the shortest piece, as a fraction of the stage
_MOST_PIECES = 50_000
_PIECES_A_SEGMENT = 12


class InputProfile:
    """Cuts a stage into pieces on each of which its inputs are bounded close to a polynomial."""

    def __init__(self, plant: Plant, inputs: SX) -> None:
        varying = take(inputs, np.flatnonzero(depends(inputs, plant.time)).tolist())
        held = stacked([plant.point, plant.params])
        self._tape, self._used = tape_of(stacked([plant.time, held]), varying), depends(varying, held, by_row=False)
        self._latest: tuple[bytes, Array] = b"", np.zeros(0)

    def knots(self, start: float, length: float, held: Array) -> Array | None:
        """The ends of the pieces, or None if there are too many. A piece with no bound is as short as allowed."""
        key = np.append(held[self._used], [start, length]).tobytes()
        if key != self._latest[0]:
            knots = start + length * np.linspace(0, 1, 9)
            pieces, swing = np.array([knots[:-1], knots[1:]]), np.zeros((len(self._tape.outputs), 1))
            while pieces.size:
                if len(knots) > _MOST_PIECES:
                    return None
                bands = along(self._tape, ChebModel.line((pieces[:1],) * 2, (pieces[1:],) * 2), (held, held))
                sizes = np.nan_to_num(np.abs(bands.polynomial), posinf=0)
                swing = np.maximum(swing, sizes[..., 1:].sum(axis=2).max(axis=1, keepdims=True))
                middles = np.vstack([pieces.mean(axis=0), np.repeat(held[:, None], pieces.shape[1], axis=1)])
                low, high = enclose(self._tape, middles, middles)
                rounding = 100 * np.nan_to_num(high - low, posinf=0) + 1e-200
                clear = (bands.remainder <= _HIDDEN * swing + rounding).all(axis=0)
                rough = pieces[:, ~clear & (pieces[1] - pieces[0] > _SHORTEST * (start + length))]
                cuts = rough[0] + np.outer(np.linspace(0, 1, 5), rough[1] - rough[0])
                knots, pieces = np.append(knots, cuts[1:-1]), np.array([cuts[:-1].ravel(), cuts[1:].ravel()])
            self._latest = key, np.sort(knots)
        return self._latest[1]


def resolved_span(knots: Array, time: float, span: float) -> float:
    """Shortens `span` so that every piece within it gets enough samples. It may end where a finer piece starts."""
    first = int(np.searchsorted(knots, time + 1e-3 * _SHORTEST * knots[-1], "right")) - 1
    starts = knots[first : max(first + 1, int(np.searchsorted(knots, time + span)))][: len(knots) - 1 - first]
    widths = np.diff(knots[first : first + len(starts) + 1])
    return float(np.min(np.maximum(starts - time, _PIECES_A_SEGMENT * widths), initial=span))
