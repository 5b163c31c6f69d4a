"""Makes a solver on the installed runtime."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dae2sco.runtime.solver import Solver

# The files that a method or a kind of certificate needs, besides `regions/KIND.py`.
_FILES_OF = {"energy": ["dae2sco.runtime.check.sparse"], "discretize": ["dae2sco.runtime.search.discretize"]}


def method_files(certificate: Mapping[str, Any]) -> list[str]:
    """The files of the runtime that no other file imports: each registers itself when it is loaded."""
    kinds = {piece["kind"] for piece in certificate["pieces"]}
    files = {f"dae2sco.runtime.regions.{kind}" for kind in kinds}
    files.update(*(_FILES_OF.get(name, ()) for name in (certificate["method"], *kinds)))
    if fallback := certificate.get("fallback"):
        files.update(method_files(fallback))
    return sorted(files)


def load(data: Mapping[str, Any], record: Mapping[str, Any], **hooks: Callable[..., Any]) -> "Solver":
    """The solver that a module with this model and record would hold."""
    from dae2sco.runtime.solver import Solver  # most of the runtime, which `dae2sco check` seldom needs

    for name in method_files(record["certificate"]):
        import_module(name)
    return Solver(data, record, **hooks)
