"""Direct collocation: every sample of every trajectory is a variable of one NLP."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.constraints import Constraints, Rows, named_rows
from dae2sco.runtime.model.numeric import SX, Array, Numeric, largest_in_rows, stacked, steeper, take, triplets
from dae2sco.runtime.model.plant import Event, Stage
from dae2sco.runtime.nlp.blocks import Block, block_solver, picker
from dae2sco.runtime.search.instance import Instance


class Scheme:
    """Order 2 is the trapezoid rule. An odd order 2s - 1 is Radau IIA with s stages, and 1 is implicit Euler.

    A step's nodes lie at `times`, of which the first is 0; node i + 1 is node 0 plus `weights[i]` times their rates.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        if order == 2:
            self.times, self.weights = np.array([0.0, 1.0]), np.array([[0.5, 0.5]])
            return
        points = np.array(ca.collocation_points(min(9, order // 2 + 1), "radau"))
        powers = np.arange(1, len(points) + 1)
        weights = (points[:, None] ** powers / powers) @ np.linalg.inv(points[:, None] ** (powers - 1))
        self.times, self.weights = np.append(0.0, points), np.column_stack([np.zeros(len(points)), weights])

    def grid(self, steps: int) -> Array:
        """The nodes of equal steps, from 0 to 1."""
        return np.append(0.0, (np.arange(steps)[:, None] + self.times[1:]).reshape(-1)) / max(steps, 1)

    def matrices(self, steps: int) -> tuple[Any, Any]:
        """Sparse D and W with D x = W (length × rates) over the nodes."""
        stages = len(self.weights)
        rows = np.arange(steps * stages)
        firsts = rows - rows % stages
        differences = picker((rows + 1).tolist(), len(rows) + 1) - picker(firsts.tolist(), len(rows) + 1)
        weights = ca.DM(len(rows), len(rows) + 1)
        for node in np.flatnonzero(self.weights.any(axis=0)):
            column = ca.diag(ca.DM(self.weights[rows % stages, node] / max(steps, 1)))
            weights += ca.mtimes(column, picker((firsts + node).tolist(), len(rows) + 1))
        return differences, weights


@dataclass(frozen=True)
class Stretch:
    """A stage of nonzero duration, with its number of steps and a guess of the state at each node."""

    stage: Stage
    steps: int
    guess: Array


class Collocation:
    """The collocation NLP. Its scaled variables are the point and each new equilibrium, then each stretch's nodes.

    The `_frame` constraints are the steady state, the links between stretches, and the condition at the horizon.
    """

    def __init__(
        self,
        instance: Instance,
        scheme: Scheme,
        start: Array,
        contingencies: Sequence[tuple[Event, list[Stretch | Stage]]],
        iterations: int,
    ) -> None:
        plant, self._instance = instance.plant, instance
        self._scheme, self._scale = scheme, instance.box.scale[plant.decisions :]
        self._iterations = iterations
        self._timed: list[tuple[Stretch, SX]] = []
        self._ends: list[SX] = []
        variables, rows, self.box = (
            [plant.point],
            list(instance.steady.rows),
            instance.steady.box(instance.params, start),
        )
        for event, parts in contingencies:
            state, links = self._linked(parts)
            rows.append(named_rows(event.name, links, event.family.line, 0.0, 0.0))
            target = instance.target(event, start)
            if target.basin.region.needs_rest:
                embedding = target.basin.embed(event, ca.DM(target.fitted))
                variables.append(embedding.variables)
                self.box = self.box.extended(*embedding.start(target))
                value = target.basin.inside.call([state, *embedding.held])[0]
                rows += [
                    *embedding.rows,
                    Rows(named_rows(event.name, value, 0).statement, 0.8 - value / embedding.levels),
                ]
        self._frame = Constraints(stacked([*variables, *self._ends]), plant.params, rows)
        self._own = len(self.box.start)
        self._firsts = self._own + plant.size * np.cumsum([0] + [len(stretch.guess) for stretch, _ in self._timed])
        self.start = np.concatenate(
            [self.box.start / self.box.scale, *((s.guess / self._scale).reshape(-1) for s, _ in self._timed)]
        )
        self._solver, self._lower, self._upper, self._margin_rows = self._assembled()

    def _linked(self, parts: Sequence[Stretch | Stage]) -> tuple[SX, SX]:
        """The state at the end, and the equations that start each stretch where the last one ended."""
        plant, states = self._instance.plant, self._instance.plant.states
        state, clock, links = plant.steady, ca.SX(0), []
        for part in parts:
            if isinstance(part, Stage):
                state = plant.jumped(part, state)
                continue
            first = ca.SX.sym("first", plant.size)
            links.append((first - state)[:states, 0])
            state = ca.SX.sym("last", plant.size) if part.steps else first
            self._ends += [first, state] if part.steps else [first]
            self._timed.append((part, clock))
            clock = clock + part.stage.duration
        return state, stacked(links)

    def _scaled(self, outputs: SX, symbols: SX, scale: Array, at: Array, label: SX, fixed: int) -> tuple[SX, SX, Array]:
        """Rewrites outputs in scaled symbols and numeric params. All but the first `fixed` rows are normalised."""
        plant, scaled = self._instance.plant, ca.SX.sym("scaled", symbols.numel())
        outputs = ca.substitute(
            outputs, stacked([symbols, plant.params]), stacked([scaled * scale, ca.DM(self._instance.params)])
        )
        slopes = ca.jacobian(outputs, scaled)
        sizes = largest_in_rows(
            triplets(slopes)[0],
            outputs.numel(),
            steeper(Numeric(ca.Function("slopes", [scaled, label], [slopes])), at / scale, np.ones(len(at)), 0.0),
        )
        sizes[:fixed] = 1.0
        return scaled, outputs / sizes, sizes

    def _assembled(self) -> tuple[Numeric, Array, Array, Any]:
        plant, frame, count, label = self._instance.plant, self._frame, len(self.start), ca.SX.sym("share")
        size, states, paths = plant.size, plant.states, plant.margins.numel()
        places = list(range(self._own))
        for (stretch, _), first, end in zip(self._timed, self._firsts, self._firsts[1:], strict=False):
            places += [*range(first, first + size), *(range(end - size, end) if stretch.steps else ())]
        scale = np.concatenate([self.box.scale, *[self._scale] * len(self._ends)])
        outputs = stacked([plant.cost, take(frame.body, frame.live.tolist())])
        symbols, outputs, sizes = self._scaled(outputs, frame.variables, scale, self.start[places] * scale, label, 0)
        ends = Numeric.of([plant.params], [frame.lower, frame.upper])(self._instance.params)
        lower, upper = ([end[frame.live] / sizes[1:]] for end in ends)
        parts = [(symbols, outputs, np.array([places]), np.zeros(1), ca.DM.eye(len(sizes)), ca.DM(len(sizes), count))]
        margin_sizes = [np.zeros(len(sizes) - 1)]
        for (stretch, clock), first in zip(self._timed, self._firsts, strict=False):
            stage, nodes = stretch.stage, len(stretch.guess)
            timed = ca.substitute([plant.rates, plant.timed_margins], [plant.inputs], [stage.inputs])
            rates, margins = ca.substitute(timed, [plant.time], [clock + label * stage.duration])
            outputs = stacked([stage.duration * rates[:states, 0] / self._scale[:states], rates[states:, 0], margins])
            at = np.concatenate([stretch.guess[0], self.box.start[: plant.point.numel()]])
            scale = np.concatenate([self._scale, self._instance.box.scale])
            symbols, outputs, sizes = self._scaled(
                outputs, stacked([plant.state, plant.point]), scale, at, label, states
            )
            own = first + np.arange(nodes * size).reshape(nodes, size)
            where = np.hstack([own, np.tile(np.arange(plant.point.numel()), (nodes, 1))])
            differences, weights = self._scheme.matrices(stretch.steps)
            kept = ca.kron(ca.DM.eye(nodes), picker(range(states, size + paths), size + paths))
            moves = ca.mtimes(
                ca.kron(differences, ca.DM.eye(states)), picker(own[:, :states].reshape(-1).tolist(), count)
            )
            mixing = ca.vertcat(-ca.kron(weights, picker(range(states), size + paths)), kept)
            parts.append(
                (
                    symbols,
                    outputs,
                    where,
                    self._scheme.grid(stretch.steps),
                    mixing,
                    ca.vertcat(moves, ca.DM(kept.size1(), count)),
                )
            )
            margin_sizes.append(
                np.append(np.zeros(moves.size1()), np.tile(np.append(np.zeros(size - states), 1 / sizes[size:]), nodes))
            )
            lower.append(np.zeros(mixing.size1()))
            upper.append(np.where(margin_sizes[-1] > 0, np.inf, 0.0))
        heights = np.cumsum([0] + [part[4].size1() for part in parts]).tolist()
        blocks = [
            Block(symbols, label, outputs, where, labels, ca.mtimes(picker(range(top, bottom), heights[-1]).T, mixing))
            for (symbols, outputs, where, labels, mixing, _), top, bottom in zip(
                parts, heights, heights[1:], strict=False
            )
        ]
        options = {
            "tol": 1e-7,
            "constr_viol_tol": 1e-9,
            "max_iter": self._iterations,
            "max_wall_time": min(1e9, max(0.01, self._instance.monitor.time_left())),
        }
        solver = block_solver(ca.vertcat(*(part[5] for part in parts)), blocks, options)
        return solver, np.concatenate(lower), np.concatenate(upper), np.concatenate(margin_sizes)

    def solve(self, spare: float) -> tuple[Array, str, bool]:
        """Returns the point, IPOPT's status and whether it succeeded. `always` margins must be at least `spare`."""
        free = np.full(len(self.start) - self._own, np.inf)
        bounds = np.append(self.box.lower / self.box.scale, -free), np.append(self.box.upper / self.box.scale, free)
        found = self._solver(self.start, 0.0, *bounds, self._lower + spare * self._margin_rows, self._upper)[0]
        stats, box = self._solver.stats(), self._instance.box
        if stats["success"]:
            self.start = found
        point = np.clip(found[: len(box.start)] * box.scale, box.lower, box.upper)
        return point, stats["return_status"], bool(stats["success"])
