"""Estimates the scale of each variable whose bounds give none, from how far a mild disturbance moves it."""

import contextlib
from dataclasses import replace
from itertools import islice

import numpy as np

from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.numeric import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.simulation.contingency import Contingency, Severity
from dae2sco.runtime.simulation.flow import FlowError, Setting

_MILD = 0.05
_ROUNDING = 1e-12  # a move below this fraction of the largest one is rounding noise
_TOO_SMALL = 5.0  # a scale is replaced if its variable moves this many times as far
_RUNAWAY = 1e4
_RESOLVED = 1e4  # the largest ratio of a scale to a limit on its variable
_LEVELLED = 1.5  # a move has levelled off if it grows by less than this factor in the second half of the time
_ARRIVING, _LONGER = 50, 16  # a move that grows by the first factor is simulated the second factor longer
_MOST_OBSERVED, _MINUTE = 40, 1e-5
_MOST_EVENTS = 4
_MOST_SEGMENTS = 150


def _amplitudes(contingency: Contingency, setting: Setting, severity: float, seconds: float) -> tuple[Array, Array]:
    """How far each variable moves within `seconds`, and within the first half of that time.

    The time is kept short, because later growth would show instability rather than size.
    """
    times, moves = [np.zeros(1)], [np.zeros((1, len(setting.centre)))]
    with contextlib.suppress(FlowError):
        arcs = contingency.unfold(setting.centre, setting, Severity(1.0, severity), seconds, seconds)
        for arc in islice(arcs, _MOST_SEGMENTS):
            if arc.segments:
                times.append(arc.segments[-1].times)
                moves.append(np.abs(arc.segments[-1].states - setting.centre))
    when, far = np.concatenate(times), np.vstack(moves)
    return far.max(axis=0), far[when <= when.max() / 2].max(axis=0)


def _arrived(contingency: Contingency, setting: Setting, severity: float, seconds: float) -> Array:
    """How far each variable moves. One that a wave is only beginning to reach is simulated for longer."""
    whole, half = _amplitudes(contingency, setting, severity, seconds)
    if not (late := (whole > _ARRIVING * half) & (half > 0)).any():
        return whole
    return np.where(late, _amplitudes(contingency, setting, severity, _LONGER * seconds)[0], whole)


def _offsets(equilibria: Equilibria, event: Event, setting: Setting, severity: float) -> Array:
    """How far the equilibrium moves under the fraction `severity` of a permanent change."""
    point, params = setting.point, setting.params
    nominal = equilibria.nominal(point, params)[0]
    inputs = nominal + severity * (equilibria.inputs(event, point, params) - nominal)
    found = equilibria.find(inputs, point, params, setting.scale)
    if found is None:
        return 0 * setting.centre
    moves = np.abs(found[: len(setting.centre)] - setting.centre) / setting.scale
    return np.where(moves > 1e-13 * moves.max(), moves * setting.scale, 0)  # anything less is rounding noise


def _slaved(instance: Instance, target: Target) -> Array:
    """The scale, with each algebraic variable's raised to how far it moves when the states move by theirs."""
    try:
        linear = instance.functions.jacobians.tangent(target.rest, np.concatenate(target.circumstances))
    except np.linalg.LinAlgError:
        return target.scale
    return np.fmax(target.scale, np.append(np.zeros(linear.states), np.abs(linear.gain) @ target.scale[linear.free]))


def _probe(instance: Instance, point: Array, scale: Array) -> tuple[Setting, float]:
    """The integrator's settings and the duration for a test simulation from an operating point."""
    plant, functions, params = instance.plant, instance.functions, instance.params
    target = functions.bare.at(plant.events[-1], point, params, scale)
    setting = Setting(point, params, point[plant.decisions :], _slaved(instance, target), 1e-9)
    poles = functions.damping.poles(target)
    rates = np.abs(poles)[np.abs(poles) > 1e-9 * np.abs(poles).max(initial=0)]
    return setting, 1 / max(rates.min(), 3 * poles.real.max()) if len(rates) else 0.0


def _moves(instance: Instance, point: Array, scale: Array) -> Array:
    """How far the disturbances would move each variable from an operating point, if it responded linearly."""
    functions, (setting, seconds) = instance.functions, _probe(instance, point, scale)
    moved = np.zeros(instance.plant.size)
    for event in instance.plant.events[:_MOST_EVENTS]:
        amplitude, noise = (
            _offsets(functions.equilibria, event, setting, share)
            if event.permanent
            else _arrived(functions.contingencies[event], setting, share, seconds)
            for share in (_MILD, 0)
        )
        moved = np.maximum(moved, np.where(amplitude > 1e3 * noise, amplitude / _MILD, 0))
    return moved


def _full_moves(instance: Instance, point: Array, scale: Array) -> Array:
    """How far the full disturbances move each variable. One that is still diverging counts as at most its scale."""
    setting, seconds = _probe(instance, point, scale)
    cases = (instance.functions.contingencies[event] for event in instance.plant.events[:_MOST_EVENTS])
    found = (_amplitudes(case, replace(setting, tolerance=1e-5), 1.0, seconds) for case in cases)
    own = instance.box.scale[instance.plant.decisions :]
    return np.max([np.where(whole < _LEVELLED * half, whole, np.fmin(whole, own)) for whole, half in found], axis=0)


def _measuring_point(instance: Instance, plain: Array) -> Array:
    """The point to measure at: the plain optimum, or the guess if the optimum is unstable or near a fold."""

    def decay(point: Array) -> float:
        target = instance.functions.bare.at(instance.plant.events[-1], point, instance.params, instance.box.scale)
        poles = instance.functions.damping.poles(target)
        return float(-poles.real.max() / np.abs(poles).max()) if poles.any() else 0.0

    if (own := decay(plain)) > 1e-2 or (near_guess := instance.steady.nearest_to_guess(instance.params)) is None:
        return plain
    return near_guess if decay(near_guess) > max(30 * own, 1e-9) else plain


def _resolving(instance: Instance, point: Array) -> Array:
    """The largest scales on which an NLP still resolves each bound and `subject to` limit that is not zero."""
    constraints, box, params = instance.plant.feasibility, instance.box, instance.params
    ends = np.abs([box.lower, box.upper])
    most = np.where(ends > 0, ends, np.inf).min(axis=0)
    (function, rows, columns), (at_zero, *limits) = constraints.slopes, constraints.values(0 * point, params)
    limit = np.where(constraints.stated, np.abs(limits - at_zero).min(axis=0), 0)[constraints.live[rows]]
    np.fmin.at(most, columns, np.where(limit > 0, limit, np.inf) / np.abs(function(point, params)[0]))
    return np.maximum(_RESOLVED * most, box.scale)


def _bends_sharply(instance: Instance, point: Array) -> bool:
    """Whether some equation's derivatives change severalfold within a tiny fraction of the scales."""
    plant, (rows, columns) = instance.plant, (jacobians := instance.functions.jacobians).pattern
    inputs = instance.functions.equilibria.nominal(point, instance.params)[0]
    rest, held = point[plant.decisions :], np.concatenate([inputs, point, instance.params])
    scale = instance.box.scale[plant.decisions :]
    here, beside = (jacobians.nonzeros(rest + share * scale, held) for share in (0, _MINUTE))
    size, change = (np.bincount(rows, np.abs(each) * scale[columns]) for each in (here, beside - here))
    return bool((change > _TOO_SMALL * size).any())


def observed_scale(instance: Instance, point: Array) -> Array | None:
    """A better scale for the point than the model's own, or None if that is good enough."""
    plant, box = instance.plant, instance.box
    if not plant.states or (plant.size > _MOST_OBSERVED and not _bends_sharply(instance, point)):
        return None
    own = slice(plant.decisions, None)
    scale, points = box.scale[own], [_measuring_point(instance, point)]
    free = (box.upper - box.lower)[own] != scale

    def judged(moved: Array) -> tuple[Array, np.ndarray, np.ndarray]:
        size = np.maximum(moved, held)
        alike = plant.largest_alike(np.concatenate([box.scale[: plant.decisions], size]))[own]
        return size, free & (size > _TOO_SMALL * scale), free & (moved > 0) & (alike < 1e-4 * scale)

    def merged(wrong: np.ndarray) -> Array:
        return np.concatenate([box.scale[: plant.decisions], np.where(wrong, size, scale)])

    def placed(wrong: np.ndarray) -> bool:
        event = min(plant.events, key=lambda event: event.permanent)
        return not instance.basins[event].at(event, points[0], instance.params, merged(wrong)).problem

    moved = _moves(instance, points[0], box.scale)
    held, usual = (np.maximum(np.abs(each), np.abs(box.start))[own] for each in (point, points[0]))
    # With a saturating force the plain optimum may lie at infinity, and then says nothing about size.
    held = np.where((moved > 0) & (held > _RUNAWAY * np.maximum(moved, usual)), usual, held)
    size, larger, smaller = judged(moved)
    # At the plain optimum a decision may have switched a disturbance off.
    if smaller.any() and (near_guess := instance.steady.nearest_to_guess(instance.params)) is not None:
        size, larger, smaller = judged(moved := np.maximum(moved, _moves(instance, near_guess, box.scale)))
        points.append(near_guess)
    # A variable in a dead band moves only by rounding. That shows as a move that shrinks with the scale, or as no set.
    if (faint := smaller & (moved < _ROUNDING * scale * (moved / scale).max())).any():
        again = np.max([_moves(instance, each, merged(faint)) for each in points], axis=0)
        smaller &= ~faint | (again > 1e-6 * moved)
        if (faint := faint & smaller).any() and not placed(larger | smaller) and placed(larger | smaller & ~faint):
            smaller &= ~faint
    wrong = larger | smaller
    # A variable that mild disturbances leave still may move under full ones, as past a dead band.
    if (idle := free & ~larger & (moved <= _ROUNDING * scale * (moved / scale).max())).any():
        woken = idle * _full_moves(instance, points[0], known := merged(wrong))
        if (woken > scale).any() and (near_guess := instance.steady.nearest_to_guess(instance.params)) is not None:
            woken = np.maximum(woken, idle * _full_moves(instance, near_guess, known))
        size, wrong = np.maximum(size, woken), wrong | (woken > _TOO_SMALL * scale)
    return np.minimum(merged(wrong), _resolving(instance, point)) if wrong.any() else None
