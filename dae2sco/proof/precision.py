"""The settings under which every proof runs, whatever a host program has chosen for itself."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flint import ctx

from dae2sco.language.constants import precision

SERIES_TERMS = 10


@contextmanager
def own_precision(bits: int = 53) -> Iterator[None]:
    """Sets the precision of balls and the length of series, and then puts the host's back. It is also a decorator."""
    with precision(bits), np.errstate(all="ignore"):
        terms, ctx.cap = ctx.cap, SERIES_TERMS
        try:
            yield
        finally:
            ctx.cap = terms
