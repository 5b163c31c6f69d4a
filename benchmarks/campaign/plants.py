"""Families that are hard to prove rather than to integrate: many states, limiters, and roots that reach zero."""

import math
from collections.abc import Mapping
from random import Random

from benchmarks.campaign.case import Algebraic, Case, During, Jump, State
from benchmarks.campaign.families import Kind
from benchmarks.campaign.parts import between, friction, restoring


def _neighbours(k: int, count: int) -> list[int]:
    return [j for j in (k - 1, k + 1) if 0 <= j < count]


def _bounded(rates: Mapping[str, str], low: float = -3.0, high: float = 3.0) -> dict[str, tuple[float, float]]:
    """In a large model only bounds or guesses tell the product a variable's units."""
    return dict.fromkeys(rates, (low, high))


def arms(r: Random) -> Case:
    """One of a ring of linked arms is pushed until it slips a pole."""
    count, torque = round(between(r, 10, 50)), between(r, 0.3, 0.7)
    links, rates = [between(r, 0.05, 0.3) for _ in range(count)], {}
    for k in range(count):
        pull = f"{links[k - 1]} * sin(x{(k - 1) % count} - x{k}) + {links[k]} * sin(x{(k + 1) % count} - x{k})"
        rates[f"x{k}"] = f"v{k}"
        rates[f"v{k}"] = f"{torque} - sin(x{k}) + {pull} - {between(r, 0.3, 1)} * v{k}" + " + u" * (k == 0)
    bounds = _bounded(rates) | {f"x{k}": (0.0, 1.5) for k in range(count)}
    push = During(f"{between(r, 1, 4)}", "p")
    return Case(rates, [push], bounds=bounds, rest=lambda p, u: (math.asin(torque), 0.0) * count)


def masses(r: Random) -> Case:
    """A row of unlike oscillators is shaken at one end, with limits on two of the nearest."""
    count, link, rates = round(between(r, 10, 50)), between(r, 0.2, 0.6), {}
    for k in range(count):
        pull = " + ".join(f"{link} * (x{j} - x{k})" for j in _neighbours(k, count))
        rates[f"x{k}"] = f"v{k}"
        rates[f"v{k}"] = f"{pull} - {restoring(r, f'x{k}')} - {between(r, 0.2, 0.6)} * v{k}" + " + u" * (k == 0)
    shake = During(f"{between(r, 5, 25)}", f"p * sin({between(r, 0.8, 1.4)} * t)")
    limits = {"x0": between(r, 0.8, 1.5), f"x{r.randint(1, 3)}": between(r, 0.15, 0.5)}
    return Case(rates, [shake], always=limits, bounds=_bounded(rates), typical=0.5)


def front(r: Random) -> Case:
    """One end of a bistable rod is heated, which may start a front that ignites all of it."""
    count, spread, threshold = round(between(r, 20, 100)), between(r, 0.5, 2), between(r, 0.15, 0.3)
    rates = {
        f"x{k}": " + ".join(f"{spread} * (x{j} - x{k})" for j in _neighbours(k, count))
        + f" - x{k} * (1 - x{k} / {threshold}) * (1 - x{k})"
        for k in range(count)
    }
    heated = Jump({f"x{k}": f"x{k} + p" for k in range(r.randint(4, 8))})
    return Case(rates, [heated], bounds=_bounded(rates, -1.0, 0.1), typical=0.3)


def convoy(r: Random) -> Case:
    """The leader slows, and each follower keeps its gap `x` by a lagging drive of limited force."""
    count, most, rates = round(between(r, 7, 33)), between(r, 0.15, 0.4), {}
    for k in range(count):
        closing = f"({f'v{k - 1}' if k else 'u'} - v{k})"
        demand = f"{between(r, 0.3, 0.6)} * x{k} + {between(r, 0.6, 1)} * {closing} - 0.7 * v{k}"
        drive = f"(clip({demand}, -{most}, {most}) - a{k}) / {between(r, 0.1, 0.4)}"
        rates |= {f"x{k}": closing, f"v{k}": f"a{k}", f"a{k}": drive}
    limits = dict.fromkeys((f"-x{k}" for k in range(count)), between(r, 0.8, 2))
    return Case(rates, [During(f"{between(r, 2, 6)}", "-p")], always=limits, bounds=_bounded(rates), typical=0.5)


def balanced(r: Random) -> Case:
    """A limited force holds an unstable mass, and cannot bring it back from too far."""
    force = f"clip({between(r, 1.5, 3)} * x + {between(r, 1, 2)} * v, -1, 1)"
    rates = {"x": "v", "v": f"{between(r, 0.3, 0.9)} * x - {force}"}
    return Case(rates, [Jump({"v": "v + p"})], bounds={"x": (-0.5, 0.5)})


def windup(r: Random) -> Case:
    """An integrator winds up behind a limiter, and overshoots when the load is gone."""
    most = between(r, 0.1, 0.4)
    force = f"clip({between(r, 0.5, 2)} * x + y, -{most}, {most})"
    rates = {"x": f"u - {restoring(r)} - {force}", "y": f"{between(r, 0.3, 1)} * x"}
    limits = {"x": 2.0, "-x": round(most * r.uniform(0.6, 0.9), 3)}
    return Case(rates, [During(f"{between(r, 3, 10)}", "p")], always=limits, bounds={"y": (-most, most)}, typical=0.5)


def slewed(r: Random) -> Case:
    """A damper acts through a dead band and an actuator of limited speed."""
    band, speed = between(r, 0.02, 0.2), between(r, 0.1, 0.5)
    actuator = f"clip((v - clip(v, -{band}, {band}) - y) / {between(r, 0.05, 0.4)}, -{speed}, {speed})"
    rates = {"x": "v", "v": f"u - {restoring(r)} - {friction(r)} - y", "y": actuator}
    return Case(rates, [During(f"{between(r, 2, 8)}", "p")], always={"x": between(r, 0.6, 1.5)}, typical=0.5)


def exhausted(r: Random) -> Case:
    """A lasting load is more than a controller can carry, so its output, or its integrator, ends on its limit."""
    most, gain, lag = between(r, 0.1, 0.4), between(r, 1, 3), between(r, 0.1, 0.6)
    integral = r.random() < 0.5

    def rest(p: float, u: float) -> State:
        x = max(u - most, 0.0 if integral else u / (1 + gain))
        return x, u - x if integral else gain * x

    rates = {"x": f"u - x - clip(y, -{most}, {most})", "y": f"({gain} * x - y) / {lag}"}
    if integral:
        rates = {"x": "u - x - y", "y": f"clip({gain} * x, (-{most} - y) / {lag}, ({most} - y) / {lag})"}
    return Case(rates, after="p", always={"x": between(r, 0.6, 1.5)}, rest=rest)


def looped(r: Random) -> Case:
    """A limiter's output `z` feeds its own input, with no state between."""
    corner, gain = between(r, 0.15, 0.5), between(r, 0.5, 30)
    clamp = Algebraic(f"z + {gain} * max(z - {corner}, 0) - x", f"min(x, (x + {gain} * {corner}) / (1 + {gain}))")
    servo = Algebraic(f"z - clip((1 + {gain}) * x - {gain} * z, -{corner}, {corner})", f"clip(x, -{corner}, {corner})")
    rates = {"x": "v", "v": f"u - {restoring(r)} - {between(r, 0.1, 1)} * z - {friction(r)}"}
    step = r.choice([Jump({"v": "v + p"}), During(f"{between(r, 2, 10)}", "p")])
    return Case(rates, [step], always={"x": between(r, 0.7, 1.5)}, algebraic=r.choice([clamp, servo]))


def _tanks(r: Random, count: int) -> dict[str, str]:
    """Each drains into the next, and the last feeds a slow store `y`. The feed is 1 + u, and all rest at 1."""
    flows = ["1 + u", *(f"sqrt(max(x{k}, 0))" for k in range(count))]
    rates = {f"x{k}": f"{between(r, 1, 3)} * ({flows[k]} - {flows[k + 1]})" for k in range(count)}
    return rates | {"y": f"({flows[-1]} - y) / {between(r, 4, 8)}"}


def _outage(r: Random, count: int) -> Case:
    limit = {"-y": -between(r, 0.15, 0.4)}
    rates = _tanks(r, count)
    return Case(rates, [During("p", "-1")], always=limit, rest=lambda p, u: (1.0,) * len(rates), typical=8)


def dry_tank(r: Random) -> Case:
    """The decision is how long the feed may stop. The tank is dry long before the store is at its limit."""
    return _outage(r, 1)


def dry_chain(r: Random) -> Case:
    """The same with several tanks, which run dry in turn or together."""
    return _outage(r, r.randint(2, 4))


def refilled(r: Random) -> Case:
    """Tanks that have run dry are refilled by a surge, which the last must hold."""
    rates = _tanks(r, count := r.randint(1, 3))
    steps = [During(f"{between(r, 6, 12)}", "-1"), During(f"{between(r, 3, 8)}", "p")]
    return Case(rates, steps, always={f"x{count - 1}": between(r, 1.3, 2.5)}, rest=lambda p, u: (1.0,) * len(rates))


def check_valve(r: Random) -> Case:
    """A supply sags, so that its valve shuts and opens again while a vessel `x` feeds the load."""
    length = between(r, 3, 8)
    inflow = "sqrt(max(2 - u - x, 0))"
    rates = {"x": f"({inflow} - y) / {round(length * r.uniform(1, 1.4), 2)}", "y": f"(x - y) / {between(r, 0.5, 2)}"}
    sag = During(f"{length}", f"p * sin(pi * t / {length})**2")
    return Case(rates, [sag], always={"-x": -between(r, 0.55, 0.65)}, rest=lambda p, u: (1.0, 1.0), typical=2)


def relief_valve(r: Random) -> Case:
    """A valve that is shut at rest opens on each large swing."""
    setting = between(r, 0.2, 0.6)
    vented = f"{between(r, 0.1, 0.6)} * sqrt(max(x - {setting}, 0))"
    rates = {"x": f"v - {vented}", "v": f"u - {restoring(r)} - {friction(r)}"}
    step = r.choice([Jump({"v": "v + p"}), During(f"{between(r, 2, 10)}", "p")])
    return Case(rates, [step], always={"x": between(r, 0.8, 1.5)})


PLANTS: dict[str, list[Kind]] = {
    "many states": [arms, masses, front, convoy],
    "limiters": [balanced, windup, slewed, exhausted, looped],
    "roots": [dry_tank, dry_chain, refilled, check_valve, relief_valve],
}
