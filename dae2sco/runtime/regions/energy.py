"""The region of an energy function: kinetic energy plus one term for each channel s, inside facets on the channels.

Between its facets each term is positive, so on a facet V is at least that channel's own term, plus the energy
of the paths in parallel with it.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import cache, cached_property
from itertools import starmap
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.kernel.chebyshev import UP
from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.numeric import SX, Array, Numeric, depends, rows_of, stacked, take, total
from dae2sco.runtime.regions.bypasses import bypasses
from dae2sco.runtime.regions.channels import ChannelGraph
from dae2sco.runtime.regions.network import ChannelStiffness, Gradient
from dae2sco.runtime.regions.numbers import Numbers, confirmed_radii
from dae2sco.runtime.regions.region import NO_FACET, Frame, Region


class ChannelFamily:
    """Channels that share a function g, with the range on which g rises."""

    def __init__(self, data: Mapping[str, Any], frame: Frame, start: int) -> None:
        self.data, self.frame = data, frame
        self.rows = range(start, start + data["count"])
        sine = data["shape"] == "sine"
        self.sides: dict[int, list[float]] = {
            -1: [-np.pi / 2] if sine else data.get("lower", []),
            1: [np.pi / 2] if sine else data.get("upper", []),
        }

    def _at(self, name: str, s: SX) -> SX:
        return self.frame.evaluate(self.data[name], self.frame.rest, s.numel(), s=s)

    def energy(self, rest: SX, step: SX) -> SX:
        """G(s) - G(s*) - g(s*)·(s - s*) at s = s* + step, in forms that do not cancel for small steps.

        Simpson's rule serves only where g is straight over the step: in small units, a small step is the whole well.
        """
        if self.data["shape"] == "linear":
            return step**2 / 2
        if self.data["shape"] == "sine":
            return 2 * ca.cos(rest) * ca.sin(step / 2) ** 2 + ca.sin(rest) * (ca.sin(step) - step)
        whole = self._at("potential", rest + step) - self._at("potential", rest) - self._at("function", rest) * step
        if self.frame.exact:
            return whole
        force, early, middle, end = (self._at("function", rest + share * step) for share in (0, 0.25, 0.5, 1))
        bend = ca.fabs(4 * early - 3 * force - end) + ca.fabs(2 * middle - force - end)
        straight = bend < 1e-4 * ca.fabs(end - force) + 1e-14 * ca.fabs(force)
        simpson = step * (4 * (middle - force) + end - force) / 6
        return ca.if_else(ca.logic_and(ca.fabs(step) < 1e-5, straight), simpson, whole)

    def stiffness(self, rest: SX) -> SX:
        """A c for which the `energy` is at least c step² / 2 between the facets.

        A sine's 2 energy / step² is 2 ∫ (1 − t) cos(s* + t step) dt over [0, 1]. Within ±π/2 that cosine is above
        (1 − t) cos s*, by concavity. On a facet at ±π − s* it is (sin h − h cos h) / h² for h = |step| / 2, which is
        above sin h / 3 = cos s* / 3; and energy − c step² / 2 only rises and then falls on the way there.
        """
        if self.data["shape"] == "sine":
            return ca.cos(rest) * (2 if self.data["monotone"] else 1) / 3
        return rows_of(float(self.data["shape"] == "linear"), rest.numel())

    def force(self, s: SX) -> SX:
        """The channel's function g(s)."""
        if self.data["shape"] == "general":
            return self._at("function", s)
        return ca.sin(s) if self.data["shape"] == "sine" else s

    def facet(self, rest: SX, outward: int) -> SX:
        """The facet up to which g(s) - g(s*) is sure to keep its sign; infinite on a side that is not limited.

        Bisection keeps the safe end. It has derivative zero, and so has the term with respect to the true facet.
        """
        side = self.sides[outward]
        if self.data["shape"] == "sine" and not self.data["monotone"]:
            return outward * np.pi - rest
        safe = rows_of(side[0] if side else outward * np.inf, rest.numel())
        if len(side) == 3:
            force, step = self._at("function", rest), side[2] - side[0]
            for _ in range(40):
                step /= 2
                safe = safe + step * (outward * (self._at("function", safe + step) - force) > 0)
        return safe


class EnergyRegion(Region, kind="energy"):
    """The region of an energy function, built from the data that `proof.energy` has checked."""

    allows_undamped = True

    def __init__(self, data: Mapping[str, Any], frame: Frame, facets: str) -> None:
        super().__init__(data, frame, facets)
        self.data = data
        self.names = dict(zip(data["coordinates"], data["names"], strict=True))
        starts = np.cumsum([0] + [family["count"] for family in data["families"]]).tolist()
        self.families = [ChannelFamily(item, frame, at) for item, at in zip(data["families"], starts, strict=False)]
        self.count = starts[-1]
        self.graph = ChannelGraph(data["directions"], self.count, data["coordinates"])
        self.moving = [k for k, position in enumerate(data["coordinates"]) if position < frame.states]
        self.second = [k for k, speed in enumerate(data["speeds"]) if speed >= 0]
        self.speeds = [data["speeds"][k] for k in self.second]

        self.strength, self.scale, self.offset = (self._column(n, self.count) for n in ("strength", "scale", "offset"))
        size = len(self.names)
        self.mass = take(self._column("inertia", size) * self._column("gain", size), self.second)
        self.damping = take(self._column("damping", size), self.moving)
        self.weights = stacked([self._column("weight", size), self._column("link_weight", size)])
        self.rest = self._along(frame.rest) + self.offset
        self.step = self._along(frame.deviation)
        kinetic = ca.dot(self.mass, take(frame.deviation, self.speeds) ** 2) / 2
        self.value = kinetic + ca.dot(self.strength, self._energies(self.rest, self.step))

        self._require_signs()
        self.guarded: list[int] = []  # the channels on whose facets `kept` relies
        self._scales = _constants(self._column("scale", self.count, frame=frame.folded))
        limits = self._limits()
        self._faceted, self._distances = list[int](), ca.SX(0, 1)  # each facet's channel, and how far off it is
        self.reach = {outward: self._add_side(outward, *limits) for outward in (-1, 1)}
        self._add_bypasses()
        if not self.levels.numel():
            self.levels = ca.SX(NO_FACET)

    def _column(self, name: str, size: int, typical: bool = False, frame: Frame | None = None) -> SX:
        """A column of coefficients. If `typical`, only the magnitudes of their numeric factors, with 1 for 0."""
        column = ca.SX.zeros(size)
        for part in self.data[name]:
            numbers, rows = ca.DM([_double(text) for text in part["numbers"]]), part["rows"]
            terms = (
                ca.fabs(numbers)
                if typical
                else numbers * (frame or self.frame).evaluate(part["factor"], self.frame.rest, len(rows))
            )
            column = column + (terms if rows == list(range(size)) else total(terms, rows, size))
        return column + (column == 0) if typical else column

    def _along(self, vector: SX) -> SX:
        entries = self.data["directions"]
        if not self.count:
            return ca.SX(0, 1)
        terms = ca.DM(self.graph.amounts) * take(vector, entries["positions"])
        return self.scale * total(terms, entries["channels"], self.count)

    def _energies(self, rest: SX, step: SX) -> SX:
        return stacked([family.energy(take(rest, family.rows), take(step, family.rows)) for family in self.families])

    def gradient(self, inputs: SX) -> Gradient | None:
        """The equations in gradient form; None if an inertia, or a damping of first order, changes with the inputs."""
        data, size, entries = self.data, len(self.names), self.data["directions"]
        first = [k for k in self.moving if data["speeds"][k] < 0]
        algebraic = sorted(set(range(size)) - set(self.moving), key=data["balances"].__getitem__)
        inertia, gain = (take(self._column(name, size), self.second) for name in ("inertia", "gain"))
        damping, coordinates = self._column("damping", size), np.array(data["coordinates"], dtype=int)
        mass, argument = stacked([inertia / gain, take(damping, first)]), self._along(self.frame.state) + self.offset
        if not self.count or depends(stacked([mass, gain]), inputs).any():
            return None
        symbols = ca.SX.sym("s", self.count)
        forces = stacked([family.force(take(symbols, family.rows)) for family in self.families])
        return Gradient(
            moving=coordinates[self.second + first],
            speeds=np.array(self.speeds, dtype=int),
            owners=coordinates[algebraic],
            channels=np.array(entries["channels"]),
            positions=np.array(entries["positions"]),
            amounts=np.array(self.graph.amounts),
            springs=ChannelStiffness(self.strength * self.scale**2, argument, symbols, forces),
            mass=mass,
            gain=gain,
            decay=take(damping, self.second) * gain / inertia,
            weight=take(self.weights, algebraic),
            spread=self.graph.spread,
        )

    @cached_property
    def strained(self) -> tuple[SX, SX]:
        """The change of V when each channel's direction · state moves by its strain, by the mean value theorem.

        It is returned with its symbols: the state, the strains, and an intermediate value of each strain.
        """
        strains, partly = ca.SX.sym("strain", self.count), ca.SX.sym("partly", self.count)
        ends = self.rest + self.step + self.scale * partly, self.rest
        there, here = (stacked([each.force(take(s, each.rows)) for each in self.families]) for s in ends)
        return ca.dot(self.strength * self.scale * (there - here), strains), stacked(
            [self.frame.state, strains, partly]
        )

    @cached_property
    def _labels(self) -> list[str]:
        def term(position: int, amount: float) -> str:
            return (
                f"{'-' if amount < 0 else '+'} {'' if abs(amount) == 1 else f'{abs(amount):g}*'}{self.names[position]}"
            )

        return [" ".join(starmap(term, row.items())).removeprefix("+ ") for row in self.graph.rows]

    def _require_signs(self) -> None:
        size, names = len(self.names), self.data["names"]
        inertia, gain, damping = (self._column(name, size, typical=True) for name in ("inertia", "gain", "damping"))
        masses, dampings = self.mass / take(inertia * gain, self.second), self.damping / take(damping, self.moving)
        self.require(masses, (f"the inertia of {names[k]} is positive" for k in self.second))
        self.require(dampings, (f"the damping of {names[k]} is not negative" for k in self.moving))
        strengths = self.strength / self._column("strength", self.count, typical=True)
        self.require(strengths, (f"the force on {self._labels[k]} pulls back" for k in range(self.count)))

    def _limits(self) -> tuple[list[tuple[int, int]], SX]:
        """The bounds that rows of `always` put on single channels, each with its side and its channel."""
        margins, state, found = self.frame.margins, self.frame.state, list[tuple[int, int, float]]()
        if not margins.numel():
            return [], ca.SX(0, 1)
        slopes, switched = ca.jacobian(margins, state).T, set(self.data["switched"])
        starts, positions, entries = slopes.colind(), slopes.row(), _constants(slopes)
        for row in range(margins.numel()):
            vector = {positions[k]: entries[k] for k in range(starts[row], starts[row + 1])}
            for channel, multiple in () if np.isnan(list(vector.values())).any() else self.graph.parallel(vector):
                if channel not in switched and not np.isnan(self._scales[channel]):
                    found.append((row, channel, multiple / self._scales[channel]))
                    break
        rows, self.guarded = [row for row, _, _ in found], [channel for _, channel, _ in found]
        self.kept |= set(rows)
        at_zero = ca.substitute(take(margins, rows), state, ca.SX.zeros(state.numel()))
        sides = [(-1 if gain > 0 else 1, channel) for _, channel, gain in found]
        return sides, take(self.offset, self.guarded) - at_zero / ca.DM([gain for _, _, gain in found])

    def _add_side(self, outward: int, sides: list[tuple[int, int]], bounds: SX) -> SX:
        """Adds the facets, levels and envelope of one side, and returns each channel's distance to its facet."""
        reaches = []
        for family in self.families:
            rest, side = take(self.rest, family.rows), family.sides[outward]
            facet = family.facet(rest, outward)
            edge = rows_of(side[0] if side else outward * np.inf, len(family.rows))
            left = [(k - family.rows[0], n) for n, (way, k) in enumerate(sides) if way == outward and k in family.rows]
            limited, bounded = sorted(dict(left)), bool(side)
            while taken := dict(left):  # a channel may have several
                places, nearest = list(taken), take(bounds, list(taken.values()))
                facet[places, 0] = _nearer(take(facet, places), nearest, outward) if bounded else nearest
                edge[places, 0] = _nearer(take(edge, places), nearest, outward) if bounded else nearest
                left, bounded = [(place, n) for place, n in left if taken[place] != n], True
            reaches.append(outward * (facet - rest))
            if own := (list(range(len(family.rows))) if side else limited):
                self._add_facets(family, [family.rows[k] for k in own], take(facet, own), take(edge, own), outward)
        return stacked(reaches)

    def _add_facets(self, family: ChannelFamily, channels: list[int], facet: SX, edge: SX, outward: int) -> None:
        rest, step, strength = (take(column, channels) for column in (self.rest, self.step, self.strength))
        dead = strength == 0
        self._faceted, self._distances = self._faceted + channels, stacked([self._distances, outward * (facet - rest)])
        self.facets = stacked([self.facets, ca.if_else(dead, 1, outward * (facet - rest - step))])
        level = strength * family.energy(rest, facet - rest)
        if family.data["shape"] == "general":
            level = ca.if_else(level < np.inf, level, 0)  # an overflow proves nothing
        self.levels = stacked([self.levels, ca.if_else(dead, NO_FACET, level)])
        end = "upper" if outward > 0 else "lower"
        labels = (f"{self._labels[k]} rests within the {end} end of its stable range" for k in channels)
        self.require(ca.if_else(dead, 1, outward * (edge - rest)), labels)

    def _add_bypasses(self) -> None:
        """Raises the level on the facets of weak channels by the least energy of the paths in parallel with them."""
        plain = (k for family in self.families if family.data["shape"] != "general" for k in family.rows)
        scales = {k: self._scales[k] for k in plain if np.isfinite(self._scales[k])}
        typical = ca.evalf(self._column("strength", self.count, typical=True))
        found = bypasses(self.graph, scales, typical.nonzeros())
        rows = [row for row, channel in enumerate(self._faceted) if channel in found]
        if not rows:
            return
        owners, joints, paths = zip(*((k, *each) for k, listed in found.items() for each in listed), strict=True)
        stiffness = stacked([family.stiffness(take(self.rest, family.rows)) for family in self.families])
        shares = self.strength * stiffness / typical
        least = take(shares, [path[0] for path in paths])
        for place in range(1, max(map(len, paths))):
            longer = [number for number, path in enumerate(paths) if len(path) > place]
            least[longer, 0] = ca.fmin(take(least, longer), take(shares, [paths[number][place] for number in longer]))
        channels = [self._faceted[row] for row in rows]
        added = take(total(ca.DM(joints) * least, owners, self.count), channels) * take(self._distances, rows) ** 2 / 2
        self.levels[rows, 0] += ca.if_else(take(self.strength, channels) == 0, 0, added)

    def objection(self, numbers: Numbers) -> str:
        strength, mass, damping = map(numbers.signs, (self.strength, self.mass, self.damping))
        if not np.isfinite(
            [*strength, *mass, *damping, *numbers.signs(self.scale), *numbers.bounds(self.weights)[1]]
        ).all():
            return "a coefficient of the energy function is not finite, or its sign is lost in rounding or over a range"
        names, speeds = self.data["names"], self.data["speeds"]
        for k in np.array(self.second, dtype=int)[mass <= 0]:
            return f"the inertia of {names[k]} is not positive"
        for k, value in zip(self.moving, damping.tolist(), strict=True):
            if value < 0 or (value == 0 and speeds[k] < 0):
                return f"the damping of {names[k]} is {'negative' if value else 'zero, and it has no inertia'}"
        for k in np.flatnonzero(strength < 0).tolist():
            return f"the force on {self._labels[k]} pushes away"
        live = self._live(numbers)
        for k in self.guarded:
            if not live[k]:
                return f"an `always` constraint bounds {self._labels[k]}, whose coupling has strength zero"
        for position in self.graph.undetermined(live, self.frame.anchors):
            return f"no coupling ties {self.names[position]} to the rest of the system"
        for position in self.graph.undetermined(live, tuple(self.data["coordinates"][k] for k in self.moving)):
            return f"the states do not determine {self.names[position]}"
        return ""

    def _live(self, numbers: Numbers) -> list[bool]:
        return list(((numbers.signs(self.strength) > 0) & (numbers.signs(self.scale) != 0)).tolist())

    def claim(self, numbers: Numbers) -> str:
        """LaSalle's principle: where V' stays zero the damped coordinates rest. If all must then, it converges."""
        coordinates = self.data["coordinates"]
        damped = {
            coordinates[k] for k, value in zip(self.moving, numbers.signs(self.damping), strict=True) if value > 0
        }
        if len(damped) < len(self.moving):
            algebraic = {position for position in coordinates if position >= self.frame.states}
            damped = self.graph.stopped(self._live(numbers), damped, algebraic)
        return "converges" if all(coordinates[k] in damped for k in self.moving) else "bounded"

    @cached_property
    def _terms(self) -> Numeric:
        rest, step = ca.SX.sym("rest", self.count), ca.SX.sym("step", self.count)
        unread = stacked(ca.symvar(self.frame.one))  # the terms are the same whatever this is
        return Numeric.of([rest, step], [ca.substitute(self._energies(rest, step), unread, 0 * unread)])

    @cached_property
    def _own_terms(self) -> tuple[SX, SX]:
        step = ca.SX.sym("step", self.count)
        return self.strength * self._energies(self.rest, step), step

    def _radii(self, numbers: Numbers, level: float) -> Array:
        """For each channel, the largest |direction · deviation| at which its own term is below the level."""
        radii, live = np.zeros(self.count), np.array(self._live(numbers), dtype=bool)
        rest, strength = numbers(self.rest), numbers(self.strength)
        for outward in (-1, 1) if self.count else ():
            found = reach = np.where(live, np.maximum(numbers.bounds(self.reach[outward])[1], 0), 0)
            low, high = np.full(self.count, 1e-30), np.clip(reach, 1e-30, 1e30)
            for _ in range(40):
                middle = np.sqrt(low * high)
                terms = self._terms(rest, outward * middle)[0]
                with np.errstate(invalid="ignore"):
                    beyond = ~(strength * terms < level)
                found = np.where(beyond & np.isfinite(terms), middle, found)
                low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)

            def is_beyond(steps: Array, outward: int = outward) -> Any:
                return numbers.bounds(*self._own_terms, (outward * steps,) * 2)[0] >= level

            radii = np.maximum(radii, confirmed_radii(found, reach, is_beyond) if self.frame.exact else found)
        return np.where(live, radii / np.where(live, np.abs(numbers.bounds(self.scale)).min(axis=0), 1), np.inf)

    def extent(self, numbers: Numbers, directions: Directions, level: float) -> Array:
        """The bound is exact for speeds, tight for one channel, and otherwise a sum along shortest paths."""
        masses = dict(zip(self.speeds, numbers.bounds(self.mass)[0].tolist(), strict=True))
        bound = self.graph.bounds(self._radii(numbers, level).tolist(), self.frame.anchors)
        vectors, extents = [dict[int, float]() for _ in range(directions.height)], []
        for row, position, entry in zip(*(part.tolist() for part in directions[1:]), strict=True):
            vectors[row] |= {position: entry} if entry else {}
        for vector in vectors:
            kinetic = sum(amount**2 / masses[place] for place, amount in vector.items() if place in masses)
            potential = bound({place: amount for place, amount in vector.items() if place not in masses})
            extents.append(np.sqrt(2 * max(level, 0) * kinetic) + potential)
        return np.array(extents, dtype=float) * UP


def _constants(matrix: SX) -> list[float]:
    """The nonzeros of a matrix, with NaN for those that are not constant."""
    if matrix.is_constant():
        return list(ca.evalf(matrix).nonzeros())
    return [float(entry) if entry.is_constant() else np.nan for entry in matrix.nonzeros()]


def _nearer(first: SX, second: SX, outward: int) -> SX:
    return ca.fmin(first, second) if outward > 0 else ca.fmax(first, second)


@cache
def _double(fraction: str) -> float:
    return float(Fraction(fraction))
