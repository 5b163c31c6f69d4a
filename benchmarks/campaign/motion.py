"""A case's equations as Python functions, and their solution by SciPy."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from benchmarks.campaign.case import Case

_PLAIN = ("sin", "cos", "tanh", "sinh", "atan", "log", "pi")
# Past the end of a branch its formula is held at the last value, and the clearance tells that it has ended.
# The tails of pulses are held at exp(-100), since LSODA's norms underflow on rates near 1e-300.
_SCALAR = {name: getattr(math, name) for name in _PLAIN} | {
    "exp": lambda x: math.exp(x if -100 < x < 100 else math.copysign(100, x)),
    "sqrt": lambda x: 0.0 if x < 0 else math.sqrt(x),
    "asin": lambda x: math.asin(x) if -1 < x < 1 else math.copysign(math.pi / 2, x),
    "clip": lambda x, low, high: min(max(x, low), high),
}
_VECTOR = {name: getattr(np, name) for name in _PLAIN} | {
    "exp": lambda x: np.exp(np.clip(x, -100, 100)),
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "asin": lambda x: np.asin(np.clip(x, -1, 1)),
    "min": np.minimum,
    "max": np.maximum,
    "clip": np.clip,
}
_MOST_STEPS = 500  # between two samples; LSODA needs more only when it has missed that the equations are stiff
_MOST_CALLS = 100_000  # of the rates by the Radau method, which is some seconds
_DIFFERENCE = 1e-11  # small, since the slope of a branch has no bound at its fold


class StalledError(Exception):
    """Neither integrator can follow the trajectory."""


def number(expression: str, decision: float) -> float:
    return eval(expression, _SCALAR | {"p": decision})


@lru_cache(256)
def _function(states: str, held: str, solution: str, results: str, vector: bool) -> Callable[..., Any]:
    lines = [f"{states}, = state{'' if vector else '.tolist()'}", "t = start + since", f"u = {held}", f"z = {solution}"]
    names = dict(_VECTOR if vector else _SCALAR)
    exec(f"def f(state, since, start, p): {'; '.join(lines)}; return [{results}]", names)
    return names["f"]


def function(case: Case, held: str, results: Iterable[str], vector: bool = False) -> Callable[..., Any]:
    """Expressions under the input `held`, as a function of the state, the time since `start`, `start` and `p`."""
    solution = case.algebraic.solution if case.algebraic else "0"
    return _function(", ".join(case.rates), held, solution, ", ".join(results), vector)


def jacobian(rates: Callable[..., Any], state: Any, *arguments: float) -> Any:
    """By differences of a fixed size. SciPy's own shrink with the state, until `exp(x) - 1` seems to be flat."""
    steps = _DIFFERENCE * np.eye(len(state))
    ahead, behind = (np.array([rates(moved, *arguments) for moved in state + sign * steps]) for sign in (1, -1))
    return (ahead - behind).T / (2 * _DIFFERENCE)


def integrated_explicitly(
    rates: Callable[..., Any], state: Any, times: Any, arguments: tuple[float, float], step: float, tolerance: float
) -> Iterator[tuple[Any, Any]]:
    """As `integrated`, for a root that reaches zero. Its slope has no bound there, which stalls implicit methods."""
    options = {"max_step": step, "rtol": tolerance, "atol": tolerance / 10}
    run = solve_ivp(lambda t, x: rates(x, t, *arguments), (times[0], times[-1]), state, "DOP853", times, **options)
    if run.status:
        raise StalledError
    yield times, run.y.T


def integrated(
    rates: Callable[..., Any], state: Any, times: Any, arguments: tuple[float, float], step: float, tolerance: float
) -> Iterator[tuple[Any, Any]]:
    """Times and the states at them, a row each, by steps no longer than `step`. Raises `OverflowError` at a blow-up.

    If LSODA gives up, what it has reached comes first, since a fault there spares the slow Radau method the rest.
    """
    accuracy = {"rtol": tolerance, "atol": tolerance / 10}
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", ODEintWarning)
        states, notes = odeint(
            rates,
            state,
            times,
            arguments,
            partial(jacobian, rates),
            full_output=True,
            hmax=step,
            mxstep=_MOST_STEPS,
            **accuracy,
        )
    finite = np.isfinite(states).all(axis=1)
    if not complaints and finite.all():
        yield times, states
        return
    reached = max(int(np.argmin((notes["tcur"] >= times[1:]) & finite[1:])), 1)
    if reached > 1:
        yield times[:reached], states[:reached]
    times, state = times[reached - 1 :], states[reached - 1]

    calls = count()

    def counted(t: float, x: Any) -> Any:
        if next(calls) > _MOST_CALLS:
            raise StalledError
        return rates(x, t, *arguments)

    def blown_up(t: float, x: Any) -> float:
        return 1e6 - np.abs(x).max()

    blown_up.terminal = True
    span = times[0], times[-1]
    options = {"events": blown_up, "max_step": step, "jac": lambda t, x: jacobian(rates, x, t, *arguments)}
    run = solve_ivp(counted, span, state, "Radau", times, **options, **accuracy)
    if run.status:
        raise OverflowError(run.message)
    yield times, run.y.T
