"""Which models are too large for a proof of their path."""

from dae2sco.runtime.check.verdict import INTEGRATED

MOST_STATES = 1000  # of a model whose path `auto` encloses in a dense tube
MOST_BYTES = 4e9


def why_not_dense(states: int, algebraic: int) -> str:
    """Why a dense tube is not tried at this size, even if it is asked for; empty if it is."""
    needed = 8 * (400 * states**2 + 60 * algebraic * states + 40 * algebraic**2)
    cause = f"a dense proof would need about {needed / 1e9:,.1f} GB of memory, and the limit is {MOST_BYTES / 1e9:g} GB"
    return cause if needed > MOST_BYTES else ""


def why_unenclosed(path: str, method: str, states: int, algebraic: int) -> str:
    """Why the option `path` encloses nothing in a model of this size under this method; empty if it sets out to."""
    if path == INTEGRATED:
        return "that was asked for"
    if method == "energy":  # its tube is sparse
        return ""
    if path == "auto" and states > MOST_STATES:
        return f"the model has more than {MOST_STATES:,} states"
    return why_not_dense(states, algebraic)
