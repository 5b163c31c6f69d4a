"""The master problem of the cutting-plane method (Kelley, 1960): the steady-state NLP with the cuts added."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from dae2sco.runtime.model.constraints import Constraints, named_rows
from dae2sco.runtime.model.numeric import Array, stacked, take
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.nlp.program import Box, Program
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.search.cuts import Cut
from dae2sco.runtime.search.instance import Instance

_PENALTY = 1e3  # the penalty for violating a cut by one scaled unit, relative to that unit's effect on the cost


class HeldEquilibrium(NamedTuple):
    """An equilibrium in the NLP. In a large model it is constrained to its envelope only after it has left it."""

    event: Event
    target: Target
    in_envelope: bool


@dataclass(frozen=True)
class Proposal:
    """An optimum of the master problem. `prices` are the cuts' multipliers. A `violating` point breaks some cut."""

    point: Array
    cost: float
    prices: Array
    violating: bool
    confined: bool  # whether the trust region is active
    enveloped: frozenset[str]  # the equilibria whose envelope is active


class Master:
    """The NLP, with `room` for so many cuts on the given `columns` of the point, and with the given equilibria.

    A penalised slack variable relaxes all cuts, so that the NLP stays feasible when they conflict.
    """

    def __init__(
        self, instance: Instance, places: Mapping[str, HeldEquilibrium], columns: list[int], room: int
    ) -> None:
        plant = instance.plant
        variables, params, rows, cost = [plant.point], [plant.params], list(instance.steady.rows), plant.cost
        self._embeddings, self._starts, self._rows = {}, {}, {}
        used = list(columns)
        for name, (event, target, in_envelope) in places.items():
            fitted, root = ca.SX.sym("fitted", len(target.fitted)), ca.SX.sym("root")
            self._embeddings[name] = embedding = target.basin.embed(event, fitted, in_envelope)
            self._starts[name] = start = sum(part.numel() for part in variables)
            variables += [root, embedding.variables]
            params.append(fitted)
            used += range(start, start + 1 + plant.size * event.permanent)
            first = sum(group.body.numel() for group in rows)
            rows += embedding.rows
            self._rows[name] = slice(first, sum(group.body.numel() for group in rows))
            levels = take(embedding.levels, target.basin.live_levels(target))
            rows.append(named_rows(f"the facets of {event.name}", levels - root**2, event.family.line))
            cost = cost - instance.settings.epsilon * root**2 if levels.numel() else cost
        self._used, self._room = np.array(used, dtype=int), room
        slopes, slacks = ca.SX.sym("slopes", len(used), room), ca.SX.sym("slacks", room)
        miss, price = ca.SX.sym("miss"), ca.SX.sym("price")
        cuts = slacks + ca.mtimes(slopes.T, take(stacked(variables), used)) + miss
        constraints = Constraints(
            stacked([*variables, miss]),
            stacked([*params, ca.vec(slopes), slacks]),
            [*rows, named_rows("the disturbances", cuts, 0)],
            plant.feasibility,
        )
        self.program = Program(constraints, cost + price * miss, [price], cornered=instance.steady.corners > 0)

    def prepared(
        self,
        instance: Instance,
        start: Array,
        places: Mapping[str, HeldEquilibrium],
        cuts: Sequence[Cut],
        retreat: Array,
        sizes: Array,
    ) -> tuple[Box, Array]:
        """The bounds and the params for a solve. Each cut is normalised by its size."""
        plant, box = instance.plant, Box(start, instance.box.lower, instance.box.upper, instance.box.scale)
        for name, (_, target, _) in places.items():
            root = np.sqrt(target.level) if 0 < target.level < np.inf else 1.0
            values, sizes_there = self._embeddings[name].start(target)
            reach = 30 * np.maximum(sizes_there, np.abs(values))  # or an equilibrium could run off to infinity
            box = box.extended(0.9 * root, root, 0.0, 1e3 * root).extended(
                values, sizes_there, values - reach, values + reach
            )
        slopes, slacks = np.zeros((self._room, len(box.start))), np.ones(self._room)
        for row, cut in enumerate(cuts):
            slopes[row, : len(start)] = cut.slope
            slacks[row] = cut.slack - retreat[row] - cut.slope @ cut.origin - cut.rest_slope @ cut.rest_origin
            if len(cut.rest_slope):
                event = instance.events[cut.event]
                place = self._starts[instance.place(event)]
                first = place + 1 if event.permanent else plant.decisions
                slopes[row, first : first + plant.size] += cut.rest_slope
                slopes[row, place] = cut.share
                slacks[row] -= cut.share * cut.root
        slopes, slacks = slopes / sizes[:, None], slacks / sizes
        missed = max(0.0, -float(np.min(slacks + slopes @ box.start)))
        # A small scale keeps the penalty from dominating the scaling of the cost.
        box = box.extended(missed, 1 / _PENALTY, 0.0)
        fitted = [target.fitted for _, target, _ in places.values()]
        price = _PENALTY * instance.cost_size(start)
        return box, np.concatenate([instance.params, *fitted, slopes[:, self._used].reshape(-1), slacks, [price]])

    def enveloped(self, multipliers: Array, threshold: float) -> frozenset[str]:
        return frozenset(
            name for name, rows in self._rows.items() if np.abs(multipliers[rows]).max(initial=0) > threshold
        )


class Proposer:
    """Solves the master problem, and rebuilds it whenever it needs more room."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self._tangents = instance, dict[bytes, Array | None]()
        self._columns = np.zeros(len(instance.box.start), dtype=bool)
        self._room = 4
        self.last: tuple[Program, Box, Array] | None = None

    def size(self, cut: Cut) -> float:
        """How much a cut changes when the point moves by one scaled unit along the steady-state equations."""
        instance, slope = self._instance, cut.slope.copy()
        if len(cut.rest_slope) and not instance.events[cut.event].permanent:
            slope[instance.plant.decisions :] += cut.rest_slope
        slope *= instance.box.scale
        whole = max(float(np.abs(slope).max()), cut.share * cut.root)
        if len(cut.rest_slope) and instance.events[cut.event].permanent:  # that equilibrium's motion is not known
            return max(whole, float(np.abs(cut.rest_slope * instance.box.scale[-len(cut.rest_slope) :]).max())) or 1.0
        whole = whole or 1.0
        if (key := cut.origin.tobytes()) not in self._tangents:
            self._tangents[key] = instance.steady.tangents(cut.origin, instance.params)
        tangents = self._tangents[key]
        return whole if tangents is None else max(float(np.linalg.norm(tangents @ slope)), 1e-7 * whole)

    def propose(
        self,
        start: Array,
        places: Mapping[str, HeldEquilibrium],
        cuts: Sequence[Cut],
        retreat: Array,
        trust: tuple[Array, float] | None,
        sided: bool = False,
    ) -> Proposal | None:
        """The best point that meets each cut with `retreat` to spare. `trust` is a centre and a radius, if given.

        If `sided`, the point stays on the same side of each corner as the start.
        """
        instance, plant = self._instance, self._instance.plant
        self._columns[: plant.decisions + plant.states] = True
        for cut in cuts:
            self._columns |= cut.slope != 0
            if len(cut.rest_slope) and not instance.events[cut.event].permanent:
                self._columns[plant.decisions :] |= cut.rest_slope != 0
        while self._room < len(cuts):
            self._room *= 2
        live = tuple((name, held, *target.basin.live_levels(target)) for name, (_, target, held) in places.items())
        master = instance.remembered(
            (live, self._columns.tobytes(), self._room),
            lambda: Master(instance, places, np.flatnonzero(self._columns).tolist(), self._room),
        )
        sizes = np.array([self.size(cut) for cut in cuts] + [1.0] * (self._room - len(cuts)))
        box, params = master.prepared(instance, start, places, cuts, retreat, sizes)
        count = len(start)
        if trust:
            box.lower[:count] = np.maximum(box.lower[:count], trust[0] - trust[1] * instance.box.scale)
            box.upper[:count] = np.minimum(box.upper[:count], trust[0] + trust[1] * instance.box.scale)
        self.last = master.program, box, params
        instance.monitor.tick()
        answer = (master.program.on_sides if sided else master.program.solve)(box, params)
        if not answer.feasible:
            return None
        point = answer.variables[:count]
        prices = np.abs(answer.multipliers[-self._room :] / sizes)[: len(cuts)]
        prices[prices * sizes[: len(cuts)] < 1e-6 * instance.cost_size(start)] = 0.0
        confined = trust is not None and instance.distance(point, trust[0]) > 0.999 * trust[1]
        enveloped = master.enveloped(answer.multipliers, 1e-5 * instance.cost_size(start))
        return Proposal(
            point,
            instance.cost(point),
            prices,
            answer.variables[-1] > 1e-7,
            confined,
            enveloped,
        )
