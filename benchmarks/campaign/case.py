"""A model in its own dimensionless units, which the referee judges and from which the product's text is written.

Expressions are in the syntax that Python and the model language share. `p` is the decision, `u` the input and `t` the
time since the disturbance began. A state is named by a letter and any digits. States are of order 1, and no lasting
oscillation is much faster than 1 radian a unit of time: the referee's samples count on both.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

State = Sequence[float]


@dataclass(frozen=True)
class Jump:
    values: Mapping[str, str]


@dataclass(frozen=True)
class During:
    """`edges` has the time and the width of each quick change of the input, so that the referee cannot miss it."""

    duration: str
    input: str
    edges: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Algebraic:
    """The variable `z`. The product is given `residual` = 0 and `bounds`, which single out a branch.

    The referee has that branch in closed form, as `solution`. It lasts while `clearance` is positive, which is
    monotone in the input, so that a switch of the input stays on the branch if both of its ends do.
    """

    residual: str
    solution: str
    clearance: str = "1"
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Case:
    """`rest(p, u)` is the equilibrium on the operating point's branch, or None past its fold; by default the origin.

    The input is 0 at the operating point, and `after` for good. `always` has an upper limit for each expression.
    `bounds` must leave only one equilibrium. The search for the true limit starts at `typical`.
    """

    rates: Mapping[str, str]
    steps: Sequence[Jump | During] = ()
    after: str = "0"
    always: Mapping[str, float] = field(default_factory=dict)
    algebraic: Algebraic | None = None
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rest: Callable[[float, float], State | None] | None = None
    typical: float = 1.0

    @property
    def has_root_at_zero(self) -> bool:
        return any("sqrt(max(" in rate for rate in self.rates.values())

    def equilibrium(self, decision: float, held: float) -> State | None:
        return self.rest(decision, held) if self.rest else [0.0] * len(self.rates)
