"""A certificate's pieces, each as the basin of the disturbances that use it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Basin
from dae2sco.runtime.regions.jacobians import Jacobians


class Basins:
    """The basin of each disturbance under one certificate. `programs` is where a search keeps NLPs built on them."""

    def __init__(
        self, equilibria: Equilibria, jacobians: Jacobians, certificate: Mapping[str, Any], facets: str
    ) -> None:
        self._equilibria, self._jacobians, self._certificate = equilibria, jacobians, certificate
        self.method, self.facets = str(certificate["method"]), facets
        self._built: dict[int, Basin] = {}
        self.programs: dict[Any, Any] = {}

    def __getitem__(self, event: Event) -> Basin:
        piece = self.piece(event)
        if piece not in self._built:
            data = self._certificate["pieces"][piece]
            self._built[piece] = Basin(self._equilibria, self._jacobians, data, self.facets)
        return self._built[piece]

    @cached_property
    def fallback(self) -> "Basins | None":
        """The basins of the second certificate that `auto` may put in a module, if there is one."""
        second = self._certificate.get("fallback")
        return Basins(self._equilibria, self._jacobians, second, self.facets) if second else None

    def piece(self, event: Event) -> int:
        return int(self._certificate["piece_of"].get(event.name, 0))
