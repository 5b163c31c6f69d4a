"""The interface between a method's search and the rest of the compiler."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from dae2sco.dynamics.system import System
from dae2sco.language.expressions import Expr
from dae2sco.options import UNPROVED, Options
from dae2sco.runtime.algebra import Array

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
    fallback: "Certificate | None" = None  # what the module tries where this one fails or confines the point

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


class Outcome(Protocol):
    """What one disturbance does at an operating point. Vectors are ordered as `Model.offsets`."""

    @property
    def rest(self) -> Array | None:
        """The equilibrium after it, if one was found."""

    @property
    def deviation(self) -> Array | None:
        """Of the cleared state from `rest`, zero at the shifts' anchors."""

    def value(self, expr: Expr) -> float:
        """A scalar expression, with states at `rest` and the inputs that hold after the disturbance."""


class Point(Protocol):
    """A solve's result. `cost` is the objective, negated where it is maximised, and infinite without a point."""

    @property
    def status(self) -> str: ...

    @property
    def message(self) -> str: ...

    @property
    def cost(self) -> float: ...

    @property
    def outcomes(self) -> Mapping[str, Outcome]: ...


class Workbench(Protocol):
    """The model's own solver, for searches that alternate between an SDP and the NLP."""

    system: System
    options: Options
    report: Callable[[str], None]  # shows progress

    @property
    def regimes(self) -> Sequence[Sequence[str]]:
        """The disturbances' names, grouped by the inputs that hold after them."""

    def plain(self, **params: Any) -> Point:
        """The optimum that ignores the disturbances."""

    def nearest_to_guess(self, **params: Any) -> Point:
        """The feasible operating point nearest to the model's guesses."""

    def between(self, first: Point, second: Point, share: float) -> Point:
        """The feasible operating point nearest to the one `share` of the way from `first` to `second`."""

    def least(self, expr: Expr, **params: Any) -> Point:
        """The feasible operating point at which a scalar expression is least."""

    def solve(self, certificate: Certificate, start: Point | None = None, **params: Any) -> Point:
        """The best operating point under a certificate that is taken on trust."""

    def time_left(self) -> float:
        """Seconds until the search must return the best that it has."""


class Method(Protocol):
    """A module of `certificates`. Both functions raise `UncertifiedError` with the cause and what to try."""

    def applies(self, system: System, options: Options) -> str:
        """A line on the structure that the method uses, found quickly and without solving anything."""

    def search(self, bench: Workbench) -> Certificate:
        """The best certificate found. The compiler passes it through the checker."""
