"""The examples' true optima: the best operating points that survive, found without dae2sco.

`REFERENCES` holds the figures. For the models in `SURVIVES`, `python -m benchmarks.references` finds them afresh, by
bisection on SciPy simulations at a tolerance of 1e-10. The others came with their models, and were found in the same
way. `grid.dae` has none, since its optimum depends on its data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Rates = Callable[[Sequence[float], float], Sequence[float]]  # of the state and the input


class Reference(NamedTuple):
    """The objective at the true optimum, and at the decisions' lower bounds if they have any."""

    true: float
    lower_end: float | None

    def share(self, objective: float) -> float | None:
        """How much of the way from the lower end to the true optimum an answer has come."""
        return None if self.lower_end is None else (objective - self.lower_end) / (self.true - self.lower_end)


REFERENCES = {
    "three_bus": Reference(2500.847, None),
    "pendulum": Reference(9.2989, 0),
    "smib": Reference(0.08683, 0),
    "cubic": Reference(1, 0),
    "van_der_pol": Reference(2.0086, 0),
    "dc_microgrid": Reference(7665.7, 100),
    "reactor": Reference(313.501, 300),
    "chemostat": Reference(1.1046934, 0.03975),
    "mems_actuator": Reference(0.8849642, 0),
    "epidemic": Reference(0.5862532, 0.2),
    "compressor": Reference(0.3859258, 0),
    "ship_roll": Reference(184.5344, 0),
}


def _flow(rates: Rates, state: Any, setting: float, seconds: float, watch: Callable[[Any], float]) -> Any:
    """The state after so long; nothing if `watch` turns negative on the way."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def lost(_: float, x: Any) -> float:
        return watch(x)

    lost.terminal = True  # type: ignore[attr-defined]
    path = solve_ivp(
        lambda _, x: rates(x, setting),
        (0, seconds),
        state,
        "LSODA",
        dense_output=True,
        events=lost,
        rtol=1e-10,
        atol=1e-13,
    )
    return path.y[:, -1] if path.status == 0 and watch(path.sol(np.linspace(0, seconds, 20_001))).min() > 0 else None  # type: ignore[attr-defined]


def _recovers(
    rates: Rates,
    rest: Sequence[float],
    pulse: tuple[float, float],
    calm: tuple[float, float],
    watch: Any,
    near: float = 1e-4,
) -> bool:
    """Whether the state is back at `rest` after two stages, each an input and a duration."""
    state = _flow(rates, rest, *pulse, watch)
    state = None if state is None else _flow(rates, state, *calm, watch)
    return state is not None and math.dist(state, rest) < near


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-14))


def _chemostat_rest(dilution: float, feed: float) -> tuple[float, float]:
    substrate = _root(lambda s: 0.53 * s / (0.12 + s + s * s / 2.2) - dilution, 0, 0.5)
    return 0.4 * (feed - substrate), substrate


def chemostat(dilution: float, feed: float) -> bool:
    def rates(x: Sequence[float], flow: float) -> list[float]:
        growth = 0.53 * x[1] / (0.12 + x[1] + x[1] ** 2 / 2.2)
        return [(growth - flow) * x[0], flow * (feed - x[1]) - growth * x[0] / 0.4]

    rest = _chemostat_rest(dilution, feed)
    return _recovers(rates, rest, (dilution + 0.3, 2), (dilution, 2000), lambda x: x[0] - 1e-3)


def mems_actuator(voltage: float) -> bool:
    def rates(x: Sequence[float], knock: float) -> list[float]:
        return [x[1], x[2] ** 2 / 3 - x[0] - 0.3 * x[1] + knock, (2 / 3 * voltage - (1 - x[0]) * x[2]) / 0.4]

    travel = _root(lambda x: x * (1 - x) ** 2 - 4 / 27 * voltage**2, 0, 1 / 3)
    return _recovers(rates, [travel, 0, math.sqrt(3 * travel)], (0.3, 1.5), (0, 200), lambda x: 1 - x[0])


def epidemic(contact: float) -> bool:
    def rates(x: Sequence[float], season: float) -> list[float]:
        risks = [1e-4 + season * contact * (a * x[4] + b * x[5]) for a, b in ((0.5, 0.08), (0.24, 0.2))]
        return [
            *((1 - x[g] - x[2 + g] - x[4 + g]) / 120 - risks[g] * x[g] for g in (0, 1)),
            *(risks[g] * x[g] - x[2 + g] / 3 for g in (0, 1)),
            *(x[2 + g] / 3 - x[4 + g] / 5 for g in (0, 1)),
        ]

    rest = _flow(rates, [0.7, 0.7, 0.01, 0.01, 0.01, 0.01], 1, 10_000, lambda x: 1 + x[0])
    return _recovers(rates, rest, (1.8, 14), (1, 2000), lambda x: 50 - 300 * x[4] - 1000 * x[5])


def compressor(turndown: float) -> bool:
    def rise(flow: float) -> float:
        return 0.3 + 0.18 * (1 + 1.5 * (4 * flow - 1) - 0.5 * (4 * flow - 1) ** 3)

    def rates(x: Sequence[float], clear: float) -> list[float]:
        loss = (clear * (1 - turndown)) ** -2
        outflow = (math.sqrt(0.01 + 4 * loss * x[1]) - 0.1) / (2 * loss)
        return [1.5 * (rise(x[0]) - x[1]), (x[0] - outflow) / 1.5]

    flow = _root(lambda f: rise(f) - 0.1 * f - (f / (1 - turndown)) ** 2, 0.3, 0.9)
    rest = [flow, rise(flow)]
    trace = 1.5 * 1.08 * (1 - (4 * flow - 1) ** 2) - 1 / 1.5 / (0.1 + 2 * flow / (1 - turndown) ** 2)
    # The Hopf bifurcation is supercritical, so a small swing dies out if the trace is negative, however slowly.
    return trace < 0 and _recovers(rates, rest, (0.7, 3), (1, 2000), lambda x: x[1], near=0.03)


def ship_roll(cargo: float) -> bool:
    def rates(x: Sequence[float], wind: float) -> list[float]:
        righting = 0.66 * math.sin(2 * x[0]) - (0.32 + 7 * cargo / (3000 + cargo)) * math.sin(x[0])
        return [x[1], 9.81 / 25 * (wind * math.cos(x[0]) ** 2 - righting) - 0.04 * x[1] - 0.6 * x[1] ** 3]

    if rates([0.3, 0], 0.04)[1] >= 0:
        return False
    heel = _root(lambda angle: rates([angle, 0], 0.04)[1], 0, 0.3)
    return _recovers(rates, [heel, 0], (0.25, 6), (0.04, 600), lambda x: 2 - abs(x[0]))


# Whether an operating point survives, given its decisions; and the bounds of the first decision.
SURVIVES: dict[str, tuple[Callable[..., bool], float, float]] = {
    "chemostat": (chemostat, 0.05, 0.35),
    "mems_actuator": (mems_actuator, 0, 0.99),
    "epidemic": (epidemic, 0.2, 1),
    "compressor": (compressor, 0, 0.45),
    "ship_roll": (ship_roll, 0, 400),
}


def limit(name: str, *others: float) -> float:
    """The largest first decision that survives, to a billionth of its range."""
    survives, low, high = SURVIVES[name]
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if survives(middle, *others) else (low, middle)
    return low


def true_optimum(name: str) -> float:
    """The best objective that survives. The chemostat's second decision is searched along the limit of its first."""
    if name != "chemostat":
        return limit(name)
    from scipy.optimize import minimize_scalar

    def loss(feed: float) -> float:
        dilution = limit(name, feed)
        return -dilution * _chemostat_rest(dilution, feed)[0]

    return -float(min(loss(20), minimize_scalar(loss, bounds=(2, 20), options={"xatol": 1e-2}).fun))


if __name__ == "__main__":
    for example in SURVIVES:
        print(f"{example}: {true_optimum(example):.9g}", flush=True)
