"""Models with uncertain values, each beside a dense scan of its box with SciPy, which uses nothing of dae2sco."""

import itertools
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.grids import NINE_BUS
from benchmarks.measure import measure, seconds, table
from benchmarks.paths import MODELS
from dae2sco.grids.study import prepare
from dae2sco.grids.writing import write
from dae2sco.parallel import cores

Values = Mapping[str, Any]


def _through(start: Sequence[float], *stages: tuple[Callable[..., Any], float], method: str = "DOP853") -> Any:
    """Samples [state, time] over stages, each given by its rates and how long it lasts."""
    samples = np.array(start, dtype=float)[:, None]
    for rates, length in stages:
        path = solve_ivp(
            rates, (0, length), samples[:, -1], method, np.linspace(0, length, 4001), rtol=1e-9, atol=1e-11
        )
        samples = np.hstack([samples, path.y if path.success else np.full_like(samples, np.nan)])
    return samples


def _arm(torque: float, friction: float, wind: Callable[[float], float], length: float) -> bool:
    def rates(push: Callable[[float], float]) -> Callable[..., Any]:
        return lambda t, x: (x[1], torque + push(t) - 10 * np.sin(x[0]) - friction * x[1])

    rest = np.arcsin(torque / 10)
    return bool(abs(_through([rest, 0], (rates(wind), length), (rates(lambda _: 0), 40))[0, -1] - rest) < 0.05)


def shake(values: Values, w: float) -> bool:
    return _arm(values["torque"], 0.3, lambda t: 1.5 * np.sin(w * t), 10)


def lull(values: Values, length: float, friction: float) -> bool:
    return _arm(values["torque"], friction, lambda _: -6, length)


def boost(values: Values, inductance: float) -> bool:
    def rates(load: float) -> Callable[..., Any]:
        def slopes(_: float, state: Any) -> Any:
            i, v, x = state
            off = 1 - min(max(0.5 + 0.05 * (values["kp"] * (200 - v) + x - i), 0), 0.85)
            return (100 - 0.05 * i - off * v) / inductance, (off * i - load / v) / values["C"], values["ki"] * (200 - v)

        return slopes

    start, loaded = [values[name] for name in "ivx"], (rates(2000), 0.02)
    for after in (2000, 500):
        volts = _through(start, loaded, (rates(after), 0.02), (rates(after), 2), method="LSODA")[1]
        if not (np.abs(volts - 200).max() <= 20 and abs(volts[-1] - 200) < 0.01):
            return False
    return True


def nine_bus(data: Values, values: Values, inertia: float, clearing: float) -> bool:
    """A fault at bus 7, cleared by opening 5-7. The network is reduced to the machines' internal voltages."""

    def column(source: Values, name: str) -> Any:
        return np.array(list(source[name].values()) if isinstance(source[name], dict) else source[name], dtype=float)

    buses, inertias, power = (np.array(data["Bus"]) - 1).tolist(), column(data, "H"), column(values, "p") / 100
    sources = np.zeros((len(buses), 3), dtype=complex)
    sources[column(data, "bus").astype(int) - 1, range(3)] = 1 / (1j * column(data, "xd"))

    def rates(faulted: bool) -> Callable[..., Any]:
        network = np.diag((column(data, "pd") - 1j * column(data, "qd")) / 100 + sources.sum(axis=1))
        ends = zip(data["End"], *(column(data, name) for name in ("g_own", "b_own", "g_far", "b_far")), strict=True)
        for (i, j, _), g_own, b_own, g_far, b_far in ends:
            if faulted or {i, j} != {5, 7}:
                network[i - 1, [i - 1, j - 1]] += g_own + 1j * b_own, g_far + 1j * b_far
        live = [bus for bus in buses if not (faulted and bus == 6)]
        reduced = np.diag(sources.sum(axis=0)) - sources[live].T @ np.linalg.solve(
            network[live][:, live], sources[live]
        )

        def slopes(_: float, state: Any) -> Any:
            internal = column(values, "E") * np.exp(1j * state[:3])
            surplus = power - (internal * np.conj(reduced @ internal)).real
            return np.append(state[3:], surplus * 60 * np.pi / (inertia * inertias) - state[3:])

        return slopes

    path = _through([*column(values, "delta"), 0, 0, 0], (rates(True), clearing), (rates(False), 3), (rates(False), 12))
    apart = path[:3] - inertias @ path[:3] / inertias.sum()
    return bool(np.abs(apart).max() <= np.radians(100) and np.ptp(path[3:, -1]) < 0.05)


def ranges(_: int) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        grid = Path(folder, "nine.dae")
        write(prepare(NINE_BUS[0], replace(NINE_BUS[1], shortest=0.1, inertia=(0.9, 1.1))), grid)
        data = json.loads(grid.with_suffix(".json").read_text())
        corner = measure(grid, set={"inertia": 0.9, "clearing": 0.35}, method="simulate").objective
        # Slower by 1.2, the boost converter with 1.2 times its inductance and capacitance is the one of `field`.
        cases: dict[str, tuple[Any, Callable[..., bool], list[tuple[float, float, int]]]] = {
            "shake": (5.552, shake, [(1, 6, 501)]),
            "lull": (7.877, lull, [(0.2, 3, 113), (0.8, 1.2, 9)]),
            "boost": (1.2 * 158.2e-6, boost, [(0.8e-3, 1.2e-3, 101)]),
            "nine-bus": (corner, lambda *at: nine_bus(data, *at), [(0.9, 1.1, 11), (0.1, 0.35, 26)]),
        }
        for name, (true, survives, axes) in cases.items():
            run = measure(grid if name == "nine-bus" else MODELS / "ranges" / f"{name}.dae", workers=cores())
            scan = [survives(run.values, *at) for at in itertools.product(*(np.linspace(*axis) for axis in axes))]
            found = [f"{run.objective:.6g}", f"{run.objective / true - 1:+.2%}", run.status, run.pieces]
            rows.append([name, f"{true:.6g}", *found, f"{sum(scan):,} of {len(scan):,}", seconds(run.total)])
    return table(["Model", "True optimum", "Default", "Off by", "Status", "Pieces", "SciPy passes", "Whole run"], rows)
