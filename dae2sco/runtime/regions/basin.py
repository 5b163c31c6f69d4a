"""The set in which a disturbance must end: a region of the certificate, placed at the equilibrium after it."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Annotated, Any

import casadi as ca
import numpy as np

from dae2sco.kernel.limits import Directions
from dae2sco.runtime.model.builder import Statement
from dae2sco.runtime.model.constraints import Rows, named_rows
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.newton import Newton
from dae2sco.runtime.model.numeric import SX, Array, Numeric, depends, opaque_one, stacked, take
from dae2sco.runtime.model.plant import PARAMS, Event
from dae2sco.runtime.regions.jacobians import Jacobians, is_pinned_down, largest_level
from dae2sco.runtime.regions.numbers import Evaluator, Numbers
from dae2sco.runtime.regions.region import NO_FACET, Frame, Region

SLACK = 1e-7  # the fraction of a level or an envelope that is reserved for rounding
_CHECKED = 40  # up to this size, an equilibrium is tested here for its sensitivity to rounding
_ROOM = 1e-5  # the least `always` margin at the equilibrium, which leaves room for the set
_STILL = 1e-9  # the search treats a state's rate as zero below this fraction of its terms
RELATIVE = "if only the differences of such states matter, mark them `relative`"
_HIGHEST = 1e12  # the level that stands in for an infinite one where a number is needed


@dataclass(frozen=True)
class Target:
    """The certified set at one operating point. If `problem` is not empty, it says why there is no set.

    `unknowns` are the region's, `margins` the least that those of `always` become at `rest`, and `settled` says that
    `rest` is an equilibrium.
    """

    basin: Annotated["Basin", "a bare string would make dataclasses look for this module in sys.modules"]
    point: Array
    params: Array
    inputs: Array
    rest: Array
    drift: Array
    unknowns: Array
    fitted: Array
    scale: Array
    settled: bool = True
    level: float = 0.0
    margins: Array = field(default_factory=lambda: np.zeros(0))
    problem: str = ""

    @property
    def circumstances(self) -> list[Array]:
        """The values of `Plant.arguments`, without the state."""
        return [self.inputs, self.point, self.params]

    @property
    def held(self) -> list[Array]:
        """The values of the symbols `Basin.held`."""
        return [self.rest, self.unknowns, self.fitted, *self.circumstances]

    @cached_property
    def resolution(self) -> Array:
        """The scale for integration errors: that of the states, or a finer one if the set is much smaller."""
        basin, size = self.basin, len(self.rest)
        if self.problem or not basin.region.invariant or not (size <= _CHECKED or basin.region.fitted.numel()):
            return self.scale
        widths = 100 * basin.region.extent(basin.numbers(self), Directions.of(np.eye(size)), min(self.level, _HIGHEST))
        widths[list(basin.plant.anchors)] = np.inf
        return np.where(widths > 0, np.minimum(self.scale, widths), self.scale)

    def measure(self, states: Array) -> tuple[Array, Any, Any]:
        """For each row of `states`: the Lyapunov function, whether it is in the set, and whether within the facets."""
        value, crossed = (column[:, 0] for column in self.basin.measure.along(states, *self.held))
        return value, (value < self.level) & (crossed == 0), crossed == 0

    def entered(self, states: Array) -> int:
        """The first row of `states` that is in the set, or their number. It bisects, since the set is invariant."""
        return bisect_left(range(len(states)), True, key=lambda row: bool(self.measure(states[row : row + 1])[1][0]))

    def slopes(self, event: Event, state: Array, weight: float) -> tuple[Array, Array, Array]:
        """The gradients of V minus `weight` times the level, with respect to the state, `rest` and the point."""
        in_state, in_rest, in_inputs, in_point = self.basin.slopes(state, weight, *self.held)
        in_point += self.basin.equilibria.pulled(event, in_inputs, self.point, self.params)
        return in_state, in_rest, in_point

    def deviation(self, state: Array) -> Array:
        plant, difference = self.basin.plant, state - self.rest
        return difference - plant.shifts @ difference[list(plant.anchors)]


@dataclass(frozen=True)
class Embedding:
    """A basin inside an NLP: its extra `variables`, their constraint `rows`, and the arguments of its functions."""

    variables: SX
    rows: list[Rows]
    held: list[SX]
    levels: SX
    permanent: bool

    def start(self, target: Target) -> tuple[Array, Array]:
        """The variables' values at a target, and their typical sizes."""
        values, scale = [target.unknowns], [np.maximum(np.abs(target.unknowns), 1.0)]
        if self.permanent:
            values = [target.rest, target.drift, *values]
            scale = [target.scale, target.scale[list(target.basin.plant.anchors)], *scale]
        return np.concatenate(values), np.concatenate(scale)


class Basin:
    """One piece of a certificate, for any disturbance that uses it.

    A row of `always` that the region does not keep itself becomes one more facet. Its level is a fitted number
    times the square of its margin at rest, which is exact for a quadratic V and a linear row. A timed row is
    taken at its narrowest: `margins` are the `first_margins` less fitted drops.
    """

    def __init__(
        self, equilibria: Equilibria, jacobians: Jacobians, piece: Mapping[str, Any], facets: str, exact: bool = False
    ) -> None:
        plant, model, rest = equilibria.plant, equilibria.plant.model, equilibria.rest
        self.plant, self.equilibria, self.jacobians = plant, equilibria, jacobians
        fixed = {item.statement.name: item.symbol for item in model.of_kind("const", *PARAMS, "decision", "input")}
        deviation = plant.deviation(plant.state, rest)
        frame = Frame(
            plant.state,
            rest,
            deviation,
            plant.margins,
            plant.states,
            plant.anchors,
            plant.slices,
            fixed,
            model.resting,
            exact,
            tuple(equilibria.limits.anchors if equilibria.limits.displaced else ()),
            plant,
        )
        if exact and plant.size:
            one = opaque_one(plant.steady[0])
            frame = replace(frame, fixed=fixed | model.unfolded_consts(one), one=one, folded=frame)
        self.region = region = Region.kinds[piece["kind"]](piece, frame, facets)
        self.first_margins = ca.substitute(plant.margins, plant.state, rest)
        kept = region.kept - set(plant.timed_rows if region.invariant else ())
        self.unkept = [row for row in range(plant.margins.numel()) if row not in kept]
        drops, factors = ca.SX.sym("drop", len(plant.timed_rows)), ca.SX.sym("factor", len(self.unkept))
        self.fitted, self.margins = stacked([region.fitted, drops, factors]), ca.SX(self.first_margins)
        if plant.timed_rows:
            self.margins[plant.timed_rows] -= drops
        self._levels = stacked([region.levels, factors * take(self.margins, self.unkept) ** 2])
        self.held = [rest, region.unknowns, self.fitted, *plant.arguments[1:]]
        self.evaluator, self._piece, self._facets = Evaluator(self.held), piece, facets

    @cached_property
    def exact(self) -> "Basin":
        """The same set, written without approximations, for use in a proof."""
        return Basin(self.equilibria, self.jacobians, self._piece, self._facets, exact=True)

    @cached_property
    def measure(self) -> Numeric:
        crossed = ca.sum1(stacked([0, 1 - (self.region.facets > 0)]))
        return Numeric.of([self.plant.state, *self.held], [self.region.value, crossed])

    @cached_property
    def _limits(self) -> Numeric:
        return Numeric.of(self.held, [self._levels, self.region.envelope, self.margins])

    @cached_property
    def inside(self) -> Any:
        """The CasADi function from the state and `held` to V and the facets."""
        return ca.Function("inside", [self.plant.state, *self.held], [self.region.value, self.region.facets])

    @cached_property
    def slopes(self) -> Numeric:
        plant, weight = self.plant, ca.SX.sym("weight")
        value = self.region.value - weight * ca.mmin(stacked([NO_FACET, self._levels]))
        parts = [plant.state, self.held[0], plant.inputs, plant.point]
        offsets = np.cumsum([0] + [part.numel() for part in parts]).tolist()
        return Numeric.of([plant.state, weight, *self.held], ca.vertsplit(ca.gradient(value, stacked(parts)), offsets))

    def numbers(self, target: Target) -> Numbers:
        values = np.concatenate(target.held)
        return Numbers(self.evaluator, (values, values))

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.region.conditions, self.region.unknowns, [self.held[0], *self.held[2:]])

    def at(self, event: Event, point: Array, params: Array, scale: Array, exact: bool = False) -> Target:
        """Places the set after a disturbance. With `exact`, the point is first refined to an equilibrium."""
        plant, region = self.plant, self.region
        inputs, rest = self.equilibria.inputs(event, point, params), point[plant.decisions :]
        drift, unknowns = np.zeros(len(plant.anchors)), np.zeros(region.unknowns.numel())
        fitted = np.pad(
            self._drops(event, np.concatenate([rest, inputs, point, params])), (region.fitted.numel(), len(self.unkept))
        )
        target = Target(self, point, params, inputs, rest, drift, unknowns, fitted, scale[plant.decisions :])
        if event.permanent or exact or region.needs_damping:
            found = self.equilibria.find(inputs, point, params, target.scale)
            if found is not None:
                target = replace(target, rest=found[: plant.size], drift=found[plant.size :])
            elif region.needs_rest or (event.permanent and (plant.finals or plant.unrestored)):
                return replace(target, settled=False, problem="no equilibrium follows it")
        try:
            target = self._levelled(self._with_facets(target))
            if (
                not target.problem
                and region.invariant
                and not region.needs_damping
                and plant.size <= (_CHECKED if exact else 12)
            ):
                linear = self.jacobians.linearisation(target.rest, np.concatenate(target.circumstances))
                if not is_pinned_down(linear, target.scale):
                    return replace(
                        target, problem="the equilibrium is lost in rounding: a restoring force has no slope there"
                    )
            return replace(
                target, problem=self._drifting(target) or target.problem or self._end_objection(event, target)
            )
        except np.linalg.LinAlgError:
            return replace(target, problem="the equations are singular at the equilibrium")

    def _drops(self, event: Event, arguments: Array) -> Array:
        """How far the passing of time can lower each of the plant's `timed_rows`."""
        if not (rows := self.plant.timed_rows):
            return np.zeros(0)
        least = partial(self.jacobians.checker.surroundings.margins.least, (arguments, arguments))
        return np.asarray((least(False) - least(bool(event.phases)))[rows])

    def _drifting(self, target: Target) -> str:
        """Names a state that drifts though it may not."""
        plant, limits = self.plant, self.equilibria.limits
        if plant.unrestored:
            (rows, columns), held = self.jacobians.pattern, np.concatenate(target.circumstances)
            terms = np.abs(self.jacobians.nonzeros(target.rest, held)) * target.scale[columns]
            sizes = np.bincount(rows, terms, plant.size) + 1e-3 * target.scale
            for anchor, speed in zip(limits.anchors, target.drift[plant.unrestored], strict=True):
                if abs(speed) > _STILL * sizes[anchor]:
                    name, way = plant.state_label(anchor), "rises" if speed > 0 else "falls"
                    return f"{name} {way} without end, by {abs(speed):.3g} per {plant.model.time_unit}; {RELATIVE}"
        return ""

    def _end_objection(self, event: Event, target: Target) -> str:
        """Names a limit that the equilibrium breaks."""
        if event.phases and (limits := self.equilibria.limits).fixed:
            rest = np.where(np.abs(target.rest) < 1e-14 * target.scale, 0.0, target.rest)
            if not (kept := limits.fixed_at(rest, target.circumstances) >= 0).all():
                return f"it breaks {limits.fixed_label(int(kept.argmin()))} where it comes to rest"
        return ""

    def _with_facets(self, target: Target) -> Target:
        """Fits the region's numbers, and solves for its unknowns."""
        region = self.region
        if region.fitted.numel():
            held = np.concatenate(target.circumstances)
            fitted = region.fit(lambda: self.jacobians.linearisation(target.rest, held), target.scale)
            if isinstance(fitted, str):
                return replace(target, problem=fitted)
            target = replace(target, fitted=np.append(fitted, target.fitted[len(fitted) :]))
        if len(target.unknowns):
            guess = self.numbers(target)(region.guess)
            root = self._newton.root(guess, np.maximum(np.abs(guess), 1), target.rest, *target.held[2:])
            if root is None:
                return replace(target, unknowns=guess, problem="the least value on a facet was not found")
            target = replace(target, unknowns=root)
        return target

    def live_levels(self, target: Target) -> list[int]:
        """The rows of the levels whose facets exist."""
        return np.flatnonzero(self._limits(*target.held)[0] != NO_FACET).tolist()

    def _levelled(self, target: Target) -> Target:
        region = self.region
        levels, envelope, margins = self._limits(*target.held)
        level = (1 - SLACK) * float(np.min(levels[: region.levels.numel()], initial=np.inf))
        target = replace(target, level=level, margins=margins)
        if target.problem:
            return target
        if not region.needs_rest:
            return replace(target, margins=np.maximum(np.abs(margins), 1e-12))
        if problem := self.objection(self.numbers(target), envelope, margins, level):
            return replace(target, problem=problem)
        return self._capped(target) if self.unkept else target

    def objection(self, numbers: Numbers, envelope: Array, margins: Array, level: float) -> str:
        """Why there is no set, given lower bounds of the envelope's rows, of the margins at rest and of the level."""
        if not (envelope >= 0).all():
            return f"the proof needs that {self.region.envelope_labels[int(np.argmin(envelope >= 0))]}"
        if not (margins > 0).all():
            return self.jacobians.checker.surroundings.broken_margin(margins)
        return self.region.objection(numbers) if level > 0 else "the certified set is empty"

    def _capped(self, target: Target) -> Target:
        """Lowers the level until every row of `always` is proved on the set."""
        held, rows = np.concatenate(target.circumstances), self.unkept
        surroundings, numbers = self.jacobians.checker.surroundings, self.numbers(target)
        if problem := surroundings.shifted_margin((held[len(target.inputs) :],) * 2):
            return replace(target, problem=problem)
        linearised = cache(lambda: self.jacobians.linearisation(target.rest, held))
        losses = surroundings.margins.losses(linearised, target.rest, held, None, partial(self.region.extent, numbers))
        most = min(target.level, _HIGHEST)
        level = largest_level(
            lambda level: float(np.max(losses(level)[rows] / target.margins[rows])) * (1 + SLACK), most, most
        )
        if not level > 0:
            return replace(target, problem="the `always` constraints could not be proved on any set")
        factors = level / np.maximum(losses(level)[rows], 1e-3 * target.margins[rows]) ** 2
        return replace(target, level=level, fitted=np.append(target.fitted[: -len(rows)], factors))

    @cached_property
    def _parts(self) -> Any:
        region, equilibria = self.region, self.equilibria
        outputs = [region.conditions, region.envelope, self.margins, self._levels, equilibria.limits.fixed_margins]
        return ca.Function("parts", [*self.held, equilibria.drift], [*outputs, equilibria.equations])

    def embed(self, event: Event, fitted: SX, in_envelope: bool = True) -> Embedding:
        """The basin's variables and rows for an NLP. The envelope and margins at rest are left out if not wanted."""
        plant, region = self.plant, self.region
        unknowns = ca.SX.sym("facet", region.unknowns.numel())
        rest, drift = plant.steady, ca.SX.zeros(len(plant.anchors))
        if event.permanent:
            rest, drift = ca.SX.sym("rest", plant.size), ca.SX.sym("drift", len(plant.anchors))
        variables = stacked([rest, drift, unknowns] if event.permanent else [unknowns])
        params = event.laid_over(plant.params)
        after = ca.substitute(event.after, plant.params, params) if event.values else event.after
        held = [rest, unknowns, fitted, after, plant.point, params]
        conditions, envelope, margins, levels, finals, equations = self._parts.call([*held, drift])
        line, when = event.family.line, f" after {event.name}" if event.permanent else ""
        rows = [named_rows(f"the facets{when}", conditions, line, 0.0, 0.0)]
        if event.permanent:
            rows.append(named_rows(f"the equilibrium{when}", equations, line, 0.0, 0.0))
        if not in_envelope:
            return Embedding(variables, rows, held, levels, event.permanent)
        live = np.flatnonzero(depends(envelope, stacked([plant.point, variables]))).tolist()
        labels = [region.envelope_labels[row] for row in live]
        rows.append(
            Rows(Statement(f"the certificate's envelope{when}", labels, line), take(envelope, live), inset=SLACK)
        )
        start = 0
        for path in plant.paths:
            rows.append(Rows(path.statement, margins[start : start + len(path.statement), 0], inset=_ROOM))
            start += len(path.statement)
        if event.permanent and plant.unrestored:
            names = [plant.state_label(anchor) for anchor in self.equilibria.limits.anchors]
            rows.append(Rows(Statement(f"the drift{when}", names, line), take(drift, plant.unrestored), 0.0, 0.0))
        if event.phases:
            rows += self.equilibria.limits.fixed_rows(finals)
        return Embedding(variables, rows, held, levels, event.permanent)
