"""The certificate that a search returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dae2sco.options import UNPROVED

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Certificate:
    """A candidate proof, as plain JSON values.

    Each piece is one Lyapunov function with its set. Its "kind" names the checker in `proof` and the region in
    `runtime`, which read the same data. A piece says for itself where it holds: inputs are quantities like params,
    which its envelope confines. So no choice of `piece_of`, from a disturbance's name to its piece (by default
    the first), can make a proof wrong.
    """

    method: str
    pieces: tuple[Mapping[str, Any], ...] = ()
    piece_of: Mapping[str, int] = field(default_factory=dict)
    reason: str = ""  # why `auto` chose it
    # The solver tries this second certificate if the first fails or restricts the answer.
    fallback: "Certificate | None" = None

    @property
    def proves(self) -> bool:
        return self.method not in UNPROVED

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "method": self.method,
            "reason": self.reason,
            "pieces": list(self.pieces),
            "piece_of": dict(self.piece_of),
        } | ({"fallback": self.fallback.to_dict()} if self.fallback else {})

    @property
    def kinds(self) -> set[str]:
        return {piece["kind"] for piece in self.pieces} | (self.fallback.kinds if self.fallback else set())
