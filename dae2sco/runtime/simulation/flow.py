"""Error-controlled integration, in segments that are sampled densely enough to interpolate between samples."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dae2sco.runtime.model.explicit_roots import ExplicitRoots
from dae2sco.runtime.model.newton import Newton
from dae2sco.runtime.model.numeric import SX, Array, Numeric, stacked
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.simulation.adams import Adams
from dae2sco.runtime.simulation.bdf import Bdf
from dae2sco.runtime.simulation.modes import GrowingMode, Modes
from dae2sco.runtime.simulation.profile import InputProfile, resolved_span
from dae2sco.runtime.simulation.steps import SAMPLES, StepControl

_MOST_TRIES = 5000
_MOST_FAILURES = 5  # in a row. With more, a simulation creeps along a singularity in place of ending there
_ROUGH = 0.02  # the largest third difference of samples relative to the motion; about 20 samples a period
LARGE = 200  # from this many variables on, segments are expensive and the Adams method is faster
_NOT_STIFF = 2.0  # the Adams method is used on segments up to this many times as long as one that resolves all modes
_COARSE = 1e-7  # trials use this tolerance or a coarser one, and the runs that confirm them use finer ones
_STRIDE = 6  # how many samples one Adams step of a trial may span
_SPOT_CHECKS = 8  # how many samples of a segment are checked against the algebraic equations
_UNMET = 1e3  # how far such a sample may be from their solution, in tolerances
_LEAST_PIECE = 1e-4  # the smallest fraction into which a repeated segment is split
_GRADING = 5  # the largest ratio of a segment's length to that of the one before
_SEED = 30  # the amplitude at which a growing mode is excited, in tolerances
Settled = tuple[Array, Array]  # a state whose algebraic variables meet their equations, and its inputs


class FlowError(ArithmeticError):
    """The trajectory does not go on: it escapes, or its algebraic equations lose their solution."""


@dataclass(frozen=True)
class Setting:
    """What stays fixed along a trajectory. Errors are measured from `centre`, in units of `scale`."""

    point: Array
    params: Array
    centre: Array
    scale: Array
    tolerance: float


@dataclass(frozen=True)
class Segment:
    """`SAMPLES` + 1 evenly spaced states, a row each, with the margins of the `always` constraints."""

    start: float
    span: float
    states: Array
    margins: Array
    onward: float = 0.0  # the suggested length of the next segment
    seed: Array | None = None  # the shape of a growing mode that was too small to see, and was excited

    @property
    def times(self) -> Array:
        return np.linspace(self.start, self.start + self.span, len(self.states))


class Flow:
    """The dynamics under one law for the inputs: any constant, or one expression of the time.

    In the second case, the argument `inputs` is the fraction by which each input is moved back to its nominal value.
    Unless the flow is `disturbed`, limits that depend on the time keep their values at t = 0.
    """

    def __init__(self, plant: Plant, timed: SX = None, disturbed: bool = True) -> None:
        self.plant = plant
        self.rates, self._law = plant.rates, plant.inputs
        self.margins = plant.timed_margins if disturbed else plant.margins
        self._timed, varying = timed is not None, stacked([plant.falls, *([] if timed is None else [timed])])
        self._profile = InputProfile(plant, varying) if varying.numel() and disturbed else None
        if timed is not None:
            self._law = law = timed + plant.inputs * (plant.nominal - timed)
            self.rates, self.margins = ca.substitute([plant.rates, plant.timed_margins], [plant.inputs], [law])
        self.arguments = [plant.state, plant.time, plant.inputs, plant.point, plant.params]
        self._clocked = bool(ca.depends_on(self.margins, plant.time))

    @cached_property
    def jacobian(self) -> SX:
        return ca.jacobian(self.rates, self.plant.state) if self._timed else self.plant.jacobian

    def midpoint_jacobian(self, half: SX) -> SX:
        """The Jacobian of the implicit midpoint rule's equations, for a step of twice `half`."""
        size, states = self.plant.size, self.plant.states
        return ca.vertcat(ca.SX.eye(size)[:states, :] - half * self.jacobian[:states, :], self.jacobian[states:, :])

    @cached_property
    def _adams(self) -> Adams:
        return Adams(self.rates, self.jacobian, self.arguments, self.plant.states)

    @cached_property
    def _newton(self) -> Newton:
        plant, states = self.plant, self.plant.states
        others = [plant.state[:states, 0], *self.arguments[1:]]
        return Newton(self.rates[states:, 0], plant.state[states:, 0], others, self.jacobian[states:, states:])

    @cached_property
    def _margins(self) -> Numeric:
        return Numeric.of([stacked(self.arguments[: 1 + self._clocked]), *self.arguments[2:]], [self.margins])

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self.jacobian, self.arguments, self.plant.states)

    @cached_property
    def _inputs(self) -> Numeric:
        return Numeric.of(self.arguments[1:], [self._law])

    def inputs_at(self, time: float, inputs: Array, setting: Setting) -> Array:
        """The actual values of the inputs at a time."""
        return self._inputs(time, inputs, setting.point, setting.params)[0] if self._timed else inputs

    def switched(self, before: Settled, state: Array, inputs: Array, time: float, setting: Setting) -> Array:
        """`state` with its algebraic variables found by continuation from the states and inputs of `before`."""
        states, held = self.plant.states, [setting.point, setting.params]
        if states == len(state):
            return state
        ends = ([each[:states], np.zeros(1), given, *held] for each, given in (before, (state, inputs)))
        root = self._newton.followed(before[0][states:], np.maximum(setting.scale, np.abs(state))[states:], *ends)
        return _with_root(state[:states], root, time)

    def consistent(self, state: Array, time: float, inputs: Array, setting: Setting) -> Array:
        """`state` with its algebraic variables moved along their branch to meet their equations."""
        states = self.plant.states
        if states == len(state):
            return state
        others = (state[:states], np.array([time]), inputs, setting.point, setting.params)
        root = self._newton.root(state[states:], np.maximum(setting.scale, np.abs(state))[states:], *others)
        return _with_root(state[:states], root, time)

    @cached_property
    def _explicit(self) -> ExplicitRoots:
        return ExplicitRoots(self.rates, self.jacobian, self.plant.state, self.plant.states)

    @cached_property
    def _bdf(self) -> Bdf:
        return Bdf(self.rates, self.arguments, self.plant.states, self._explicit)

    def _are_consistent(self, later: Array, times: Array, held: Sequence[Array], control: StepControl) -> bool:
        """Whether a few samples meet the algebraic equations.

        An integrator keeps its Newton matrix. Where the slopes have since fallen by many orders, as when a switch
        opens, every correction is small, and an algebraic variable is left behind at any tolerance.
        """
        states = self.plant.states
        units = (control.scale + np.abs(later - control.centre).max(axis=0))[states:]
        for k in range(-1, -SAMPLES, -SAMPLES // _SPOT_CHECKS) if len(units) else ():
            root = self._newton.root(later[k, states:], units, later[k, :states], times[[k]], *held)
            if root is None or (np.abs(root - later[k, states:]) > _UNMET * max(control.tolerance, 1e-9) * units).any():
                return False
        return True

    def _later(self, state: Array, start: float, span: float, inputs: Array, setting: Setting) -> Array:
        """The samples that follow a consistent state. The algebraic equations are rechecked at fine tolerances."""
        states, tolerance, held = self.plant.states, setting.tolerance, (inputs, setting.point, setting.params)
        # Relative errors are measured from the equilibrium as it has been shifted so far.
        centre = setting.centre + self.plant.shifts @ (state - setting.centre)[list(self.plant.anchors)]
        scale, coarse = np.maximum(setting.scale, 1e-14 * np.abs(centre) / tolerance), tolerance >= _COARSE
        # No step spans more than one sample. A finer run uses other steps, so that its errors are independent.
        control = StepControl(centre, scale, tolerance, (1 if coarse else 0.7) / SAMPLES)
        times, sizes = np.linspace(start, start + span, SAMPLES + 1), np.zeros(0)
        if len(state) >= LARGE and span < _NOT_STIFF * (resolving := self._modes.rough_span(state, start, *held)):
            stride = _STRIDE if coarse and not self._timed else 1
            longer = replace(control, longest=control.longest * min(max(float(resolving / span), 1), stride))
            with contextlib.suppress(ArithmeticError):
                later = self._adams.samples(state, times, held, longer)
                if later is not None and (coarse or self._are_consistent(later, times, held, control)):
                    return later
        if states < len(state):
            sizes = self._newton.sizes(state[states:], scale[states:], state[:states], np.array([start]), *held)
        try:
            later = self._bdf.samples(state, start, span, held, control, sizes)
        except ArithmeticError as error:
            raise FlowError(f"the trajectory cannot be continued far past t = {start:.6g}") from error
        if not (coarse or self._are_consistent(later, times, held, control)):
            raise FlowError(f"the integration does not keep to the algebraic equations after t = {start:.6g}")
        return later

    def segment(
        self, state: Array, start: float, span: float, inputs: Array, setting: Setting, seed: Array | None = None
    ) -> Segment:
        """Integrates from a consistent state. A span of zero gives that state alone."""
        states = self.plant.states
        if seed is not None:
            kick = _SEED * setting.tolerance * seed / np.abs(seed / setting.scale[:states]).max()
            state = self.consistent(state + np.pad(kick, (0, len(state) - states)), start, inputs, setting)
        samples = state[None, :]
        if span > 0 and states:
            samples = np.vstack([samples, self._later(state, start, span, inputs, setting)])
        margins = np.empty((len(samples), 0))
        if self.margins.numel():
            times = np.linspace(start, start + span, len(samples))
            timed = np.column_stack([samples, times]) if self._clocked else samples
            margins = self._margins.along(timed, inputs, setting.point, setting.params)[0]
        if not (np.isfinite(samples).all() and not np.isnan(margins).any()):
            raise FlowError(f"the trajectory leaves the domain of the equations after t = {start:.6g}")
        return Segment(start, span, samples, margins, seed=seed)

    def repeated(
        self,
        state: Array,
        start: float,
        span: float,
        inputs: Array,
        setting: Setting,
        seed: Array | None = None,
        share: float = 1.0,
    ) -> Segment:
        """Repeats a segment of an earlier run. If it now fails, as it may at a corner, it is integrated in halves."""
        state = self.consistent(state, start, inputs, setting)
        try:
            return self.segment(state, start, span, inputs, setting, seed)
        except FlowError:
            if share < _LEAST_PIECE or not span:
                raise
        first = self.repeated(state, start, span / 2, inputs, setting, seed, share / 2)
        last = self.repeated(first.states[-1], start + span / 2, span / 2, inputs, setting, None, share / 2)
        states, margins = np.vstack([first.states, last.states[1:]]), np.vstack([first.margins, last.margins[1:]])
        return Segment(start, span, states[::2], margins[::2], seed=seed)

    def _growing(self, segment: Segment, held: Sequence[Array]) -> GrowingMode | None:
        """Looks for an unresolved growing mode at the segment's end, and at two more samples if the inputs vary."""
        times, samples = segment.times, [SAMPLES // 4, 3 * SAMPLES // 4] * self._timed + [SAMPLES]
        found = (self._modes.growing(segment.span, segment.states[k], times[k], *held) for k in samples)
        return next(filter(None, found), None)

    def segments(
        self, state: Array, start: float, length: float, span: float, inputs: Array, setting: Setting
    ) -> Iterator[Segment]:
        """Yields segments that cover `length`. The first lasts at most `span`; each is as long as accuracy allows."""
        state = self.consistent(state, start, inputs, setting)
        if length <= 0:
            yield self.segment(state, start, 0.0, inputs, setting)
            return
        done, retries, seed, held = 0.0, 0, None, (inputs, setting.point, setting.params)
        failures, obstacle, cap = 0, 0.0, np.inf  # a segment failed before `obstacle`, so lengths are capped until then
        knots = self._profile.knots(start, length, np.concatenate(held[1:])) if self._profile else np.zeros(0)
        if knots is None:
            raise FlowError(f"the inputs have too much detail to follow after t = {start:.6g}")
        resolving = max(self._modes.first_span(state, start, *held), 1e-12 * (start + length))
        # In a large model segments are expensive, and the motion before a switch says little about that after it.
        span = min(span, resolving) if len(state) < LARGE else min(8 * span, 0.97 * resolving)
        for _ in range(_MOST_TRIES + len(knots)):
            if done >= length:
                return
            span = resolved_span(knots, start + done, span) if len(knots) else span
            span = length - done if length - done < 1.05 * span else span
            try:
                segment = self.segment(state, start + done, span, inputs, setting, seed)
            except FlowError:
                failures += 1
                if failures > _MOST_FAILURES:
                    raise
                obstacle, cap = done + span, span / 6
                span = cap
                continue
            roughness = _roughness(segment, setting, self._explicit.variables)
            if roughness > _ROUGH and retries < 12:
                span, retries = span * max(0.05, 0.8 * (_ROUGH / roughness) ** (1 / 3)), retries + 1
                continue
            if roughness > _ROUGH:
                raise FlowError(f"the trajectory is too fast to follow at t = {start + done:.6g}")
            if retries < 12 and (mode := self._growing(segment, held)):
                span, seed, retries = max(mode.span, span / 4), mode.shape, retries + 1
                continue
            onward = 0.85 * span * (_ROUGH / max(roughness, 1e-9)) ** (1 / 3)
            yield replace(segment, onward=onward)
            done, retries, seed = length if span == length - done else done + span, 0, None
            if done > obstacle - 0.01 * span:  # the obstacle has been passed, so it was only a corner
                failures, cap = 0, np.inf
            if done < length:
                state = self.consistent(segment.states[-1], start + done, inputs, setting)
            span = min(_GRADING * span, onward, cap)
        raise FlowError(f"the trajectory is too long to follow past t = {start + done:.6g}")


def _with_root(states: Array, root: Array | None, time: float) -> Array:
    if root is None:
        raise FlowError(f"the algebraic equations have no solution on their branch at t = {time:.6g}")
    return np.concatenate([states, root])


def _roughness(segment: Segment, setting: Setting, ignored: list[int]) -> float:
    """The largest third difference of any margin, or variable that is not `ignored`, over the size of its motion."""
    if len(segment.states) < 4:
        return 0.0
    noise = 3000 * setting.tolerance
    motion = np.ptp(segment.states, axis=0) / 2 + noise * np.abs(segment.states[0] - setting.centre)
    # A state that moves far less than the others need not be resolved on its own scale.
    motion[ignored] = 0
    motion += setting.scale * (noise + 0.05 * np.max(motion / setting.scale))
    motion[ignored] = np.inf
    roughness = np.max(np.abs(np.diff(segment.states, 3, axis=0)).max(axis=0) / motion)
    if segment.margins.shape[1]:
        size = np.abs(segment.margins).max(axis=0) + 1e-300
        roughness = max(roughness, np.max(np.abs(np.diff(segment.margins, 3, axis=0)).max(axis=0) / size))
    return float(roughness)


def troughs(margins: Array) -> tuple[Array, Any]:
    """For each column of samples, a low estimate of its minimum, also between samples, and the nearest sample.

    Each three samples give a parabola, whose least value is lowered by more than twice the interpolation error,
    which is a sixteenth of the third difference.
    """
    if len(margins) < 4:
        return margins.min(axis=0), margins.argmin(axis=0)
    slope, bend = (margins[2:] - margins[:-2]) / 2, np.diff(margins, 2, axis=0)
    third = np.abs(np.diff(bend, axis=0))
    error = np.maximum(np.vstack([third[:1], third]), np.vstack([third, third[-1:]]))
    with np.errstate(divide="ignore", invalid="ignore"):
        dips = (bend > 0) & (np.abs(slope) < bend + error)
        lows = np.where(dips, margins[1:-1] - np.minimum(slope**2 / (2 * bend), np.abs(slope)) - 0.15 * error, np.inf)
    return np.minimum(margins.min(axis=0), lows.min(axis=0)), margins.argmin(axis=0)
