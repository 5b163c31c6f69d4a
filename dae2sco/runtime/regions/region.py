"""A certificate at solve time: a Lyapunov function, and the set about an equilibrium on which it is proved."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, ClassVar, Self

import casadi as ca
import numpy as np

from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import SX, Array, stacked, take, total
from dae2sco.runtime.regions.numbers import Numbers

NO_FACET = 1e20  # the level of a facet that is not there


@dataclass(frozen=True)
class Frame:
    """The symbols from which a region is built.

    `state` holds all states and then all algebraic variables. `rest` is the equilibrium that the system must return
    to: the operating point, or the new one after a permanent change. `deviation` is their difference, less each
    shift, so that it is zero at the shifts' anchors. `fixed` has the consts, params, decisions and the inputs that
    hold after the disturbance, and `steady` the operating point, by name. `margins` are the `always` constraints,
    one row for each inequality, which hold where they are not negative. An `exact` frame is for a proof in
    intervals: its expressions may cancel, but may approximate nothing. The `watched` anchors are those whose
    place of rest is limited, so that they should move little inside the set.
    """

    state: SX
    rest: SX
    deviation: SX
    margins: SX
    states: int
    anchors: tuple[int, ...]
    slices: Mapping[str, slice]
    fixed: Mapping[str, SX]
    steady: Mapping[str, SX]
    exact: bool = False
    watched: tuple[int, ...] = ()
    plant: Any = None
    one: SX = field(default_factory=lambda: ca.SX(1))  # a factor of each constant; see `Builder.unfolded_consts`
    folded: Self | None = None  # if it is exact: the same frame with constants that are plain numbers

    def evaluate(self, tree: list[Any], at: SX, size: int = 1, **variables: SX) -> SX:
        """A stored expression as `size` rows, with states and algebraic variables read from `at`."""
        value = ca.SX(float(Fraction(tree[1]))) if tree[0] == "num" else self._evaluate(tree, at, variables)
        return value if value.numel() == size else ca.repmat(value, size, 1)

    def _evaluate(self, tree: list[Any], at: SX, variables: Mapping[str, SX]) -> SX:
        match tree:
            case ["num", text]:
                return float(Fraction(text)) * self.one
            case ["pi"]:
                return np.pi * self.one
            case ["var", name]:
                return variables[name]
            case ["table", values]:
                return ca.DM([float(Fraction(value)) for value in values]) * self.one
            case ["ref", name, index]:
                return take(at[self.slices[name]] if name in self.slices else self.fixed[name], index)
            case ["steady", name, index]:
                return take(self.steady[name], index)
            case ["sum", body, owner, size]:
                return total(self._evaluate(body, at, variables), owner, size)
            case ["pow", base, ["num", text]]:  # a whole exponent must be seen to be whole
                return self._evaluate(base, at, variables) ** float(Fraction(text))
        result, *others = (self._evaluate(part, at, variables) for part in tree[1:])
        if tree[0] not in ("add", "mul", "pow"):
            return getattr(ca, tree[0])(result, *others)
        for other in others:
            result = result + other if tree[0] == "add" else result * other if tree[0] == "mul" else result**other
        return result


class Region:
    """One piece of a certificate, as CasADi expressions of a `Frame`.

    What a subclass promises, given that the checker accepted its data: wherever `rest` is an equilibrium,
    `conditions` are zero, `envelope` is not negative and `objection` has none, a trajectory that starts with
    `facets > 0` and `value < min(levels)` stays so for ever, and `value` does not grow along it.

    `value` and `facets` depend on the state; `levels`, `envelope` and `conditions` do not. `conditions` are as many
    equations as there are `unknowns`, which Newton's method solves from `guess`. All are columns, perhaps empty.
    `envelope` should be of order one, and `envelope_labels` name its rows in the user's words. `kept` lists the
    rows of `Frame.margins` that the facets already keep from going negative; the solver lowers the level for the
    others, through `extent`.
    """

    invariant: ClassVar[bool] = True
    needs_damping: ClassVar[bool] = False  # whether it exists wherever the linearisation decays, and nowhere else
    allows_undamped: ClassVar[bool] = False
    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Region"]]] = {}

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            Region.kinds[kind], cls.kind = cls, kind

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        self.frame = frame
        self.value: SX = ca.SX(0)
        self.facets: SX = ca.SX(0, 1)
        self.levels: SX = ca.SX(0, 1)
        self.envelope: SX = ca.SX(0, 1)
        self.envelope_labels: list[str] = []
        self.unknowns: SX = ca.SX(0, 1)
        self.conditions: SX = ca.SX(0, 1)
        self.guess: SX = ca.SX(0, 1)
        self.kept: set[int] = set()
        self.fitted: SX = ca.SX(0, 1)
        self.needs_rest = True

    def require(self, margins: SX, labels: Iterable[str]) -> None:
        """Adds rows to the envelope, with a label for each."""
        self.envelope = stacked([self.envelope, margins])
        self.envelope_labels += labels

    def confined(self, entry: Mapping[str, Any]) -> SX:
        """Adds the range of a quantity at rest to the envelope, and returns that quantity."""
        (low, high), quantity = entry["range"], self.frame.evaluate(entry["quantity"], self.frame.rest)
        scale, rounding = (high - low) or 1.0, 1e-13 * max(abs(low), abs(high))
        self.require((quantity - low - rounding) / scale, [f"{entry['label']} >= {low:.7g}"])
        self.require((high - rounding - quantity) / scale, [f"{entry['label']} <= {high:.7g}"])
        return quantity

    def fit(self, linearise: Callable[[], Any], scale: Array) -> Array | str:
        """The values of the symbols `fitted` at one equilibrium, or the reason why there are none."""
        return np.zeros(0)

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """For each of the directions d, an upper bound of |d · deviation| on the set below `level`.

        `level` is at most `min(levels)`. The bound tends to zero with the level. It may be infinite for a row that
        touches an algebraic variable, and the solver then encloses those itself, from the states.
        """
        raise NotImplementedError

    def objection(self, numbers: Numbers) -> str:
        """The reason, beyond the envelope, why the proof does not hold at this equilibrium; empty if it holds."""
        return ""

    def claim(self, numbers: Numbers) -> str:
        """What holds in the set: "converges" or "bounded"."""
        return "converges"


class Anywhere(Region, kind="anywhere"):
    """A region with no conditions, which proves nothing: it serves to find equilibria."""

    invariant = False

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.kept = set(range(frame.margins.numel()))
