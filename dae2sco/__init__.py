"""A compiler for stability-constrained optimization.

import dae2sco

compiled = dae2sco.compile("three_bus.dae")
solution = compiled.solve(reclose=0.7)
compiled.write("solver.py")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dae2sco.errors import Dae2scoError, InputError, UncertifiedError

if TYPE_CHECKING:
    from dae2sco.compiler import compile

__all__ = ["Dae2scoError", "InputError", "UncertifiedError", "compile"]
__version__ = "0.3.0"


def __getattr__(name: str) -> Any:
    """Loads the compiler on first use, so that the checker and `--help` start without it."""
    if name == "compile":
        return import_module("dae2sco.compiler").compile
    raise AttributeError(f"module 'dae2sco' has no attribute '{name}'")
