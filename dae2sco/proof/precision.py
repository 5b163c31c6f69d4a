"""The settings under which every proof runs, whatever a host program has chosen for itself."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flint import ctx

SERIES_TERMS = 10
_TURN = threading.RLock()  # python-flint has one context for the process, which threads must put back in turn


@contextmanager
def own_precision(bits: int = 53) -> Iterator[None]:
    """Sets the precision of balls and the length of series, and then puts the host's back. It is also a decorator."""
    with _TURN, ctx.workprec(bits), np.errstate(all="ignore"):
        terms, ctx.cap = ctx.cap, SERIES_TERMS
        try:
            yield
        finally:
            ctx.cap = terms
