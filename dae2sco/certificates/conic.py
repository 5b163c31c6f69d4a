"""Tells a crash of the SDP solver Clarabel from an infeasible program, so that no model is blamed for a crash."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dae2sco.errors import Dae2scoError, UncertifiedError
from dae2sco.runtime.model.breakdown import BreakdownError

_SOLVED = ("Solved", "AlmostSolved")
_VERDICTS = (*_SOLVED, "PrimalInfeasible", "DualInfeasible", "AlmostPrimalInfeasible", "AlmostDualInfeasible")
_ENDINGS: ContextVar[list[str]] = ContextVar("endings")


def load_clarabel() -> Any:
    """Imports Clarabel, or raises `BreakdownError`. It is loaded late, since most methods do not need it."""
    try:
        import clarabel
    except Exception as error:
        raise BreakdownError("Clarabel", f"it cannot be imported ({error})") from error
    return clarabel


def conic_solution(solve: Callable[[], Any]) -> Any:
    """Runs Clarabel through `solve`. Returns None if it finds no solution; raises `BreakdownError` on a crash."""
    result = None
    try:
        result = solve()
        ending = str(result.status)
    except Exception as error:
        raise BreakdownError("Clarabel", f"{type(error).__name__}: {error}") from error
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Clarabel reports a failed eigendecomposition
            raise
        ending = f"a panic: {error}"
    _ENDINGS.get([]).append(ending)
    return result if ending in _SOLVED else None


@contextmanager
def answered() -> Iterator[None]:
    """Wraps a search. If that fails and Clarabel never reached a verdict, the error names Clarabel as the cause."""
    endings: list[str] = []
    token = _ENDINGS.set(endings)
    try:
        yield
    except UncertifiedError as error:
        if endings and not any(ending in _VERDICTS for ending in endings):
            raise Dae2scoError(
                f"the solver Clarabel gave no answer in {len(endings)} {'try' if len(endings) == 1 else 'tries'}, "
                f"which says nothing about the model: the last ended in {endings[-1]}",
                hint="--method energy and --method local do not need it",
            ) from error
        raise
    finally:
        _ENDINGS.reset(token)
