"""What a solve and a simulation return."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from dae2sco.runtime.model.numeric import SX, Array
from dae2sco.runtime.model.plant import Plant

SOLVED = ("certified", "relaxed", "simulated", "unchecked")


@dataclass(frozen=True)
class Prover:
    """Writes the proof of one answer. It belongs to its solver, so a pickle or a copy leaves it behind."""

    write: Callable[[Path], None]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@dataclass(frozen=True)
class Solution:
    """The answer to one solve.

    `status` is "certified" only if the point is proved to recover from every disturbance. `claim` then says whether it
    "converges" or stays "bounded", and the `path` is "enclosed". Where that is "integrated", the status is "simulated".
    `values` has each decision, state and algebraic variable at the operating
    point, and `params` each param: a number, or a dict by member. `disturbances` has, for each, the Lyapunov
    function's `value` and the `level` that it is below, `horizon` after clearing in the model's `time_unit`, and
    whether it is `binding`. `moved` has the states that it leaves elsewhere, if any, each with about how far.
    One with uncertain values also has the `worst` of them, the share of their box that is
    `proved`, in how many `pieces`, and unless that is all, the values that were `tried`.
    `plain_objective` is the optimum without the disturbances, and `stability_cost` how much worse this one is.
    `optimal` says whether the search found nothing left to gain. If not, the message says why it stopped short.
    `caveats` are the model's own words on what it leaves out of the real system.
    Where no point rides through all of several disturbances, `outcomes` says how each fared in simulation.
    `simulated` is a better point that is not proved, if there is one: its `objective`, its `values`, and the `cause`.
    """

    status: str
    message: str
    method: str
    claim: str | None = None
    objective: float | None = None
    values: dict[str, Any] = field(default_factory=dict)
    disturbances: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    plain_objective: float | None = None
    stability_cost: float | None = None
    params: dict[str, Any] = field(default_factory=dict, repr=False)
    path: str | None = None
    time_unit: str = "s"
    optimal: bool | None = None
    caveats: list[str] = field(default_factory=list)
    outcomes: dict[str, dict[str, str]] = field(default_factory=dict)
    simulated: dict[str, Any] | None = None
    prover: Prover | None = field(default=None, repr=False, compare=False)

    def write_proof(self, path: str | PathLike[str]) -> None:
        """Writes all that `dae2sco verify` needs to check this answer. That takes as long as its final check did.

        Raises `ValueError` if the answer is not certified or is a copy, and `FileExistsError` where the path holds
        something other than a proof.
        """
        if self.status != "certified":
            raise ValueError(f"only a certified answer has a proof, and this one is {self.status}")
        if self.prover is None:
            raise ValueError("a copy of a solution has no proof: write it from the solution that `solve` returned")
        self.prover.write(Path(path))

    def to_dict(self) -> dict[str, Any]:
        """The solution as JSON values, without the params. A level that is infinite becomes None."""
        return _finite({name: value for name, value in vars(self).items() if name not in ("params", "prover")})


def unanswered(method: str, timed_out: bool = True) -> Solution:
    cause = "the time limit was reached" if timed_out else "the search was stopped"
    return Solution("failed", f"{cause} before any point had passed the checks", method)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Trajectory(Mapping[str, Any]):
    """Samples by name: an array, or a dict of arrays by member. "t" is the time, from the disturbance's start.

    A time is repeated where variables jump. `problem` says why the trajectory ends early, if it does.
    """

    t: Array
    variables: dict[str, Any]
    cleared: float
    problem: str = ""

    def __getitem__(self, name: str) -> Any:
        return self.t if name == "t" and name not in self.variables else self.variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(["t", *self.variables]))

    def __len__(self) -> int:
        return len({"t", *self.variables})


@dataclass(frozen=True)
class Nlp(Mapping[str, SX]):
    """Minimise `f` over `x` subject to `lbg <= g <= ubg` and `lbx <= x <= ubx`, for params `p`.

    As a mapping it is what `casadi.nlpsol` takes, and `arguments` is what the solver is then called with.
    `symbols` has the user's decisions, params, and variables at the operating point, by name; `labels` names the rows.
    """

    x: SX
    p: SX
    f: SX
    g: SX
    arguments: dict[str, Array]
    symbols: dict[str, SX]
    labels: list[str]

    def __getitem__(self, name: str) -> SX:
        return {"x": self.x, "p": self.p, "f": self.f, "g": self.g}[name]

    def __iter__(self) -> Iterator[str]:
        return iter("xpfg")

    def __len__(self) -> int:
        return 4


def by_name(plant: Plant, kinds: tuple[str, ...], vector: Any) -> dict[str, Any]:
    """The entries of a vector over these kinds of quantity, under the user's names."""
    named = {}
    for name, place in plant.model.slices(*kinds).items():
        keys = plant.model.quantities[name].statement.keys
        named[name] = vector[place][0] if keys is None else dict(zip(keys, vector[place], strict=True))
    return named
