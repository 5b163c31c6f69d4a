"""A model in Lur'e form, made ready for the search: its matrices, its sectors on a polytope, and what is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from dae2sco.certificates.rounding import rounded_down, rounded_up, short
from dae2sco.certificates.sector.sampled_sectors import Sampler
from dae2sco.certificates.structural.potentials import antiderivative
from dae2sco.certificates.tuning.envelope import OUTWARD, Box, Quantities, Site
from dae2sco.certificates.tuning.polytope import facets_of
from dae2sco.dynamics.explicit import Explicit, explicit
from dae2sco.dynamics.lure_form import ARGUMENT, Curve, lure_form
from dae2sco.dynamics.system import System
from dae2sco.errors import UncertifiedError
from dae2sco.language.expressions import Expr
from dae2sco.language.trees import encode
from dae2sco.proof.algebra import Algebra
from dae2sco.proof.domains import Edge, Row, open_edges, partial_forms
from dae2sco.proof.functions import S
from dae2sco.proof.matrices import stored_number
from dae2sco.runtime.model.numeric import Array

MOST_ROWS = 60  # the largest LMI that is tried, in states plus nonlinearities
_EDGE_WORK = 60  # the most boxes to spend on showing that a term is defined throughout the polytope


@dataclass(frozen=True, eq=False)
class Layout:
    """A polytope, as the `ranges` of the bounded arguments; an envelope; and a row of `sectors` for each channel.

    `centre` holds the quantities, and `distances` those of the model's facets, at the point that it was made for.
    """

    ranges: Box
    envelope: Box
    sectors: Array
    centre: Array
    scales: Array
    distances: Array


class _Sampled:
    """A nonlinearity whose sector is found by sampling. `bounded` numbers its argument among those with a range."""

    def __init__(self, curve: Curve, quantities: Quantities, bounded: list[int], rests: list[int]) -> None:
        self.argument = curve.argument
        self.function = quantities.abstracted(curve.function, [ARGUMENT])
        self.bounded = bounded.index(curve.argument) if curve.argument in bounded else None
        self._rest = None if self.bounded is None else rests[self.bounded]
        self._reads = [k for k, item in enumerate(quantities.items) if self.function.has(item.symbol)]
        self.sampler = Sampler(self.function, ARGUMENT, [quantities.items[k].symbol for k in self._reads])
        self._sector = lru_cache(256)(lambda key: self.sampler.sector(np.frombuffer(key).reshape(2, -1)))

    def box(self, ranges: Box, envelope: Box) -> Box:
        along = (OUTWARD, 0 * OUTWARD) if self.bounded is None else (ranges[:, self.bounded], envelope[:, self._rest])
        return np.column_stack([*along, envelope[:, self._reads]])

    def sector(self, ranges: Box, envelope: Box) -> Array | None:
        return self._sector(self.box(ranges, envelope).tobytes())

    def data(self) -> dict[str, Any]:
        return {"argument": self.argument, "function": encode(self.function)}


class _Integral:
    """The two Popov terms of one nonlinearity. `bounded` numbers its argument among those with a range."""

    def __init__(self, plant: "LureSystem", number: int, bounded: int, potential: Expr) -> None:
        self.number, self.bounded, self.potential = number, bounded, potential
        self._rest = plant.rests[bounded]
        symbols = [ARGUMENT, *(item.symbol for item in plant.quantities.items)]
        self._values = sympy.lambdify(symbols, [potential, plant.channels[number].function], [np], docstring_limit=0)

    def terms(self, steps: Array, quantities: Array, sector: Array, reaches: Array) -> Array:
        """Evaluates both terms at each of the argument's `steps` from rest; as parabolas past `reaches`."""
        rest = quantities[self._rest]
        beyond = np.maximum(1, np.maximum(-steps / reaches[0], steps / reaches[1]))
        steps = steps / beyond
        start, force = self._values(rest, *quantities)
        integral = self._values(rest + steps, *quantities)[0] - start - force * steps
        least, most = np.outer(sector, steps**2 / 2)
        return np.asarray((np.clip([integral - least, most - integral], 0, most - least) * beyond**2).T)


class LureSystem:
    """`bounded` are the arguments that the polytope must bound, and `rests` the quantities that are their values.

    The facets are both ends of each such argument's range, and then the model's own. Facet k is perpendicular to
    `normals[directions[k]]`, and each of the model's lies at `units` times its distance along that row.
    """

    def __init__(self, system: System, with_integrals: bool = False) -> None:
        self.model = system.model
        form = lure_form(explicit(system))
        self.positions = list(form.explicit.positions)
        size = len(self.positions)
        if size + len(form.channels) > MOST_ROWS:
            raise UncertifiedError(
                f"{size} states and {len(form.channels)} channels are too many for a semidefinite program "
                f"(the limit is {MOST_ROWS} together)",
                hint="try --method energy, which needs none, or reduce the model",
            )
        curves = [channel.curve for channel in form.channels]
        needed = [curve for curve in curves if not curve.linear] + [curve for pivot in form.pivots for curve in pivot]
        self.edges = _edges(form.explicit)
        fenced = [_rationals(row) for edge in self.edges for row in edge.rows]
        self.form = form = replace(form, arguments=tuple(dict.fromkeys([*form.arguments, *fenced])))
        self.bounded = sorted(
            {curve.argument for curve in needed if curve.argument is not None} | set(map(form.arguments.index, fenced))
        )
        self.quantities = Quantities(self.model)
        self.rests = [self.quantities.number(form.argument(number)) for number in self.bounded]
        self.channels = [_Sampled(curve, self.quantities, self.bounded, self.rests) for curve in curves]
        self.pivots = [
            [_Sampled(curve, self.quantities, self.bounded, self.rests) for curve in pivot] for pivot in form.pivots
        ]
        self._places = {
            row: self.bounded.index(form.arguments.index(_rationals(row))) for e in self.edges for row in e.rows
        }
        self._fenced = {atom: self.quantities.number(atom) for edge in self.edges for atom in edge.quantities}
        self.facets = facets_of(form.explicit)
        arguments = np.array(form.arguments, dtype=float).reshape(-1, size)
        self.matrix = np.array(form.matrix, dtype=float)
        self.columns = np.array([channel.column for channel in form.channels], dtype=float).reshape(-1, size).T
        self.rows = arguments[np.array([curve.argument for curve in curves], dtype=int)]
        self.bounded_rows = arguments[self.bounded]
        self.units = np.array([1 / facet.row[facet.row != 0][0] for facet in self.facets])
        parallel = [tuple(facet.row / facet.row[facet.row != 0][0]) for facet in self.facets]
        rows = [*map(tuple, self.bounded_rows), *map(tuple, self.bounded_rows), *parallel]
        normals = list(dict.fromkeys(rows))
        self.normals, self.directions = np.reshape(normals, (-1, size)), np.array(list(map(normals.index, rows)), int)
        self.integrals = list(self._integrals()) if with_integrals else []

    def _integrals(self) -> Iterator[_Integral]:
        """The Popov terms of each nonlinearity that has a bounded argument and an antiderivative in closed form."""
        for number, channel in enumerate(self.channels):
            potential = None if channel.bounded is None else antiderivative(channel.function.xreplace({ARGUMENT: S}))
            if channel.bounded is not None and potential is not None and not potential.has(sympy.I):
                yield _Integral(self, number, channel.bounded, potential.xreplace({S: ARGUMENT}))

    def slopes(self, site: Site) -> Array:
        """The slope of each nonlinearity at the equilibrium."""
        point = site.values[[0, 0]]
        boxes = (channel.box(point[:, self.rests], point) for channel in self.channels)
        return np.array([channel.sampler.quotients(box)[0] for channel, box in zip(self.channels, boxes, strict=True)])

    def layout(self, site: Site, padding: Box, radii: Array, reaches: Box, distances: Array) -> Layout | None:
        """The polytope with these radii, its envelope and its sectors. None if a nonlinearity is undefined in it."""
        scales = site.scales
        radii = np.where(np.isinf(reaches).any(axis=0), radii, reaches.min(axis=0))
        scales[self.rests] = radii
        envelope = self.quantities.box(site.core, padding, scales)
        rests = OUTWARD * envelope[:, self.rests]
        tuned = np.maximum(OUTWARD * site.core[:, self.rests] + radii, rests + radii / 4)
        outward = np.where(np.isinf(reaches), tuned, OUTWARD * site.values[:, self.rests] + reaches)
        if (outward <= rests).any():
            return None
        ranges = _short(OUTWARD * outward, 1e-5 * radii)
        sectors = [channel.sector(ranges, envelope) for channel in self.channels]
        if any(sector is None for sector in sectors) or not self._regular(ranges, envelope):
            return None
        return Layout(ranges, envelope, np.array(sectors).reshape(-1, 2), site.values.mean(axis=0), scales, distances)

    def _regular(self, ranges: Box, envelope: Box) -> bool:
        factors = (factor for pivot in self.pivots for factor in pivot if factor.function.free_symbols)
        if not all(factor.sampler.keeps_sign(factor.box(ranges, envelope)) for factor in factors):
            return False
        ends = {row: ranges[:, k] for row, k in self._places.items()}
        ends |= {atom: envelope[:, k] for atom, k in self._fenced.items()}
        stored = {key: (stored_number(float(low)), stored_number(float(high))) for key, (low, high) in ends.items()}
        return all(edge.is_clear(stored, _EDGE_WORK) for edge in self.edges)

    def stretched(self, layout: Layout, free: Any) -> Layout:
        """Moves each `free` facet of the polytope outwards, as far as that does not widen any sector."""
        ranges = layout.ranges
        for side, k in zip(*np.nonzero(free), strict=True):
            scale = layout.scales[self.rests[k]]
            for share in (0.5, 0.25, 0.12, 0.06):
                wider = ranges.copy()
                wider[side, k] += OUTWARD[side, 0] * share * scale
                wider[:, k] = _short(wider[:, [k]], np.array([1e-5 * scale]))[:, 0]
                if self._within_sectors(layout, wider, k) and self._regular(wider, layout.envelope):
                    ranges = wider
        return replace(layout, ranges=ranges)

    def _within_sectors(self, layout: Layout, ranges: Box, bounded: int) -> bool:
        for channel, (low, high) in zip(self.channels, layout.sectors, strict=True):
            if channel.bounded == bounded:
                sector, slack = channel.sector(ranges, layout.envelope), 5e-5 * (high - low)
                if sector is None or sector[0] < low - slack or sector[1] > high + slack:
                    return False
        return True

    def piece(self, layout: Layout, quadratic: Array, weights: Array) -> dict[str, Any]:
        """The certificate's data: see `proof.lure` and `proof.popov`."""
        form, (multipliers, pairs) = self.form, np.split(weights, [len(self.channels)])
        channels = [
            sampled.data() | {"column": list(map(str, channel.column)), "sector": sector, "multiplier": multiplier}
            for channel, sampled, sector, multiplier in zip(
                form.channels, self.channels, layout.sectors.tolist(), multipliers.tolist(), strict=True
            )
        ]
        for integral, pair in zip(self.integrals, pairs.reshape(-1, 2), strict=True):
            if pair.any():
                channels[integral.number] |= {"potential": encode(integral.potential), "weights": pair.tolist()}
        arguments: list[dict[str, Any]] = [{"row": list(map(str, row))} for row in form.arguments]
        for k, (number, rest) in enumerate(zip(self.bounded, self.rests, strict=True)):
            arguments[number] |= {
                "range": layout.ranges[:, k].tolist(),
                "rest": self.quantities.items[rest].symbol.name,
                "centre": rounded_down(layout.centre[rest], 1e-5 * layout.scales[rest]),
            }
        return {
            "kind": "popov" if self.integrals else "lure",
            "states": self.positions,
            "eliminations": [
                {"unknown": step.position, "equation": step.equation, "factors": [factor.data() for factor in pivot]}
                for step, pivot in zip(form.explicit.eliminations, self.pivots, strict=True)
            ],
            "A": [list(map(str, row)) for row in form.matrix],
            "arguments": arguments,
            "channels": channels,
            "envelope": self.quantities.data(layout.envelope),
            "facets": [
                {"row": facet.row.tolist(), "distance": encode(facet.distance), "touch": short(distance, 5)}
                for facet, distance in zip(self.facets, layout.distances, strict=True)
            ],
            "P": quadratic.tolist(),
        }


def _edges(form: Explicit) -> list[Edge]:
    """The boundaries of the equations' domain that no rate or pivot reveals. The polytope must keep clear of them."""
    algebra = Algebra(form.model)

    if not (terms := partial_forms(algebra)):
        return []
    solved = {**dict.fromkeys(form.anchors, sympy.S.Zero), **form.solved}
    values = {("ref", ref.target, int(ref.index[0])): algebra.scalar(value) for ref, value in solved.items()}
    pivots, moving = [algebra.scalar(step.pivot) for step in form.eliminations], algebra.moving()
    found = open_edges(algebra, algebra.substitute(terms, values), list(map(algebra.scalar, form.rates)), pivots)
    edges = (Edge(algebra, edge, [moving[position] for position in form.positions]) for edge in found)
    return [edge for edge in edges if not edge.is_clear({}, _EDGE_WORK)]


def _rationals(row: Row) -> tuple[Expr, ...]:
    return tuple(sympy.Rational(str(entry)) for entry in row)


def _short(box: Box, errors: Array) -> Box:
    return np.array([list(map(rounded_down, box[0], errors)), list(map(rounded_up, box[1], errors))])
