"""Which models are too large for a proof of their path."""

from dae2sco.runtime.check.verdict import INTEGRATED

MOST_STATES, MOST_ALGEBRAIC = 200, 1000  # of a model whose path `auto` encloses, since a tube is dense


def why_unenclosed(path: str, method: str, states: int, algebraic: int) -> str:
    """Why the option `path` encloses nothing in a model of this size under this method; empty if it sets out to."""
    if path == "auto" and (states > MOST_STATES or algebraic > MOST_ALGEBRAIC):
        return f"the model has more than {MOST_STATES} states or {MOST_ALGEBRAIC:,} algebraic variables"
    return "that was asked for" if path == INTEGRATED else ""
