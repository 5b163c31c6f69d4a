"""The values of a region's expressions at one equilibrium: in floating point for a search, in intervals for a proof."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dae2sco.kernel.intervals import Interval, centred, joined
from dae2sco.kernel.tape import enclose
from dae2sco.runtime.model.importing import tape_of
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked

_KEPT = 64


class Evaluator:
    """Caches the functions that evaluate expressions of the symbols `held`."""

    def __init__(self, held: Sequence[SX]) -> None:
        self.held = stacked(held)
        self._built: dict[tuple[int, int, Any], tuple[SX, SX, Any]] = {}

    def built(self, expression: SX, more: SX, build: Callable[[SX, SX], Any]) -> Any:
        if (key := (id(expression), id(more), build)) not in self._built:
            if len(self._built) > _KEPT:
                self._built.clear()
            symbols = self.held if more is None else stacked([more, self.held])
            self._built[key] = expression, more, build(symbols, expression)  # kept alive, so that their ids stay unique
        return self._built[key][2]


def _numeric_of(symbols: SX, expression: SX) -> Numeric:
    return Numeric.of([symbols], [expression])


class Numbers:
    """Evaluates expressions in floating point, so that both bounds are the value itself."""

    def __init__(self, evaluator: Evaluator, held: Interval) -> None:
        self._evaluator, self._held = evaluator, held

    def bounds(self, expression: SX, more: SX = None, values: Interval | None = None) -> Interval:
        """Lower and upper bounds of an expression, in which the further symbols `more` take `values`."""
        arguments = self._held[0] if values is None else np.concatenate([values[0], self._held[0]])
        (found,) = self._evaluator.built(expression, more, _numeric_of)(arguments)
        return found, found

    def __call__(self, expression: SX) -> Array:
        """An approximate value, for uses that need no bound."""
        return centred(self.bounds(expression))[0]

    def signs(self, expression: SX) -> Array:
        """1, 0 or -1; NaN where the sign is in doubt or the value is not finite."""
        low, high = self.bounds(expression)
        return np.where((np.sign(low) == np.sign(high)) & np.isfinite(high - low), np.sign(low), np.nan)


class ProvedNumbers(Numbers):
    def bounds(self, expression: SX, more: SX = None, values: Interval | None = None) -> Interval:
        tape = self._evaluator.built(expression, more, tape_of)
        return enclose(tape, *(self._held if values is None else joined(values, self._held)))


def confirmed_radii(found: Array, otherwise: Array, is_beyond: Callable[[Array], Any]) -> Array:
    """Widens each radius that bisection `found` until it `is_beyond` the set; if that fails, uses `otherwise`."""
    radii = otherwise
    for spare in (1e-7, 1e-4, 1e-2, 1.0):
        trial = found * (1 + spare)
        if (radii <= trial).all():
            break
        radii = np.where((trial < radii) & is_beyond(np.minimum(trial, otherwise)), trial, radii)
    return radii
