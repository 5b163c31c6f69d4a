"""The search for a certificate: a folder for each family of methods, and in it one file for each method.

Nothing here is trusted. `proof` checks whatever is found, and its first lines define the terms that both use.
"""

from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from dae2sco.certificates.certificate import Certificate
from dae2sco.certificates.optimiser import Optimiser
from dae2sco.dynamics.system import System
from dae2sco.options import Options


class Method(Protocol):
    """What each method's file provides. Both functions raise `UncertifiedError` with the cause and what to try."""

    def applies(self, system: System, options: Options) -> str:
        """Says in one line what structure the method finds in the model. It is quick, and solves nothing."""

    def search(self, optimiser: Optimiser) -> Certificate:
        """The best certificate found. The compiler passes it through the checker."""


def method_named(name: str) -> Method:
    """Imports the file of the method with that name. This is done late, so that a command loads only what it uses."""
    folder = Path(__file__).parent
    (path,) = folder.rglob(f"{name}.py")
    return cast(Method, import_module(".".join([__name__, *path.relative_to(folder).with_suffix("").parts])))
