"""Finds the sizes of variables whose bounds do not give them, from how far a mild disturbance moves them."""

from itertools import islice

import numpy as np

from dae2sco.runtime.bounds.linearisation import Linearisation
from dae2sco.runtime.model.equilibria import Equilibria
from dae2sco.runtime.model.kernels import Array
from dae2sco.runtime.model.plant import Event
from dae2sco.runtime.regions.basin import Target
from dae2sco.runtime.search.instance import Instance
from dae2sco.runtime.simulation.contingency import Contingency, Severity
from dae2sco.runtime.simulation.flow import FlowError, Setting

_MILD = 0.05
_ROUNDING = 1e-12  # of the largest move
_MOST_OBSERVED = 40
_MOST_EVENTS = 4
_MOST_SEGMENTS = 150


def _amplitudes(contingency: Contingency, setting: Setting, severity: float, seconds: float) -> Array:
    """How far each variable moves at first. Growth after that would be instability, and no measure of its size."""
    largest = np.zeros(len(setting.centre))
    try:
        arcs = contingency.unfold(setting.centre, setting, Severity(1.0, severity), seconds, seconds)
        for arc in islice(arcs, _MOST_SEGMENTS):
            if arc.segments:
                largest = np.maximum(largest, np.abs(arc.segments[-1].states - setting.centre).max(axis=0))
    except FlowError:
        pass
    return largest


def _offsets(equilibria: Equilibria, event: Event, setting: Setting, severity: float) -> Array:
    """How far a part of a permanent change moves the equilibrium."""
    point, params = setting.point, setting.params
    nominal = equilibria.nominal(point, params)[0]
    inputs = nominal + severity * (equilibria.inputs(event, point, params) - nominal)
    found = equilibria.find(inputs, point, params, setting.scale)
    if found is None:
        return 0 * setting.centre
    moves = np.abs(found[: len(setting.centre)] - setting.centre) / setting.scale
    return np.where(moves > 1e-13 * moves.max(), moves * setting.scale, 0)  # less is rounding


def _slaved(instance: Instance, target: Target) -> Array:
    """The scale, raised for algebraic variables to what typical moves of the states make of them."""
    try:
        linear = Linearisation(instance.functions.jacobians.rates, target.rest, np.concatenate(target.circumstances))
    except np.linalg.LinAlgError:
        return target.scale
    return np.fmax(target.scale, np.append(np.zeros(linear.states), np.abs(linear.gain) @ target.scale[linear.free]))


def _moves(instance: Instance, point: Array, scale: Array) -> Array:
    """How far the disturbances would move each variable from an operating point, if it responded linearly."""
    plant, functions, params = instance.plant, instance.functions, instance.params
    target = functions.bare.at(plant.events[-1], point, params, scale)
    setting = Setting(point, params, point[plant.decisions :], _slaved(instance, target), 1e-9)
    poles = functions.damping.poles(target)
    rates = np.abs(poles)[np.abs(poles) > 1e-9 * np.abs(poles).max(initial=0)]
    seconds = 1 / max(rates.min(), 3 * poles.real.max()) if len(rates) else 0.0
    moved = np.zeros(plant.size)
    for event in plant.events[:_MOST_EVENTS]:
        amplitude, noise = (
            _offsets(functions.equilibria, event, setting, share)
            if event.permanent
            else _amplitudes(functions.contingencies[event], setting, share, seconds)
            for share in (_MILD, 0)
        )
        moved = np.maximum(moved, np.where(amplitude > 1e3 * noise, amplitude / _MILD, 0))
    return moved


def _telling_point(instance: Instance, plain: Array) -> Array:
    """The plain optimum; but if that is unstable or at a fold, where any disturbance goes far, the guess."""

    def decay(point: Array) -> float:
        target = instance.functions.bare.at(instance.plant.events[-1], point, instance.params, instance.box.scale)
        poles = instance.functions.damping.poles(target)
        return float(-poles.real.max() / np.abs(poles).max()) if poles.any() else 0.0

    if (own := decay(plain)) > 1e-2 or (calm := instance.steady.nearest_to_guess(instance.params)) is None:
        return plain
    return calm if decay(calm) > max(30 * own, 1e-9) else plain


def observed_scale(instance: Instance, point: Array) -> Array | None:
    """A better scale for the point than the model's own, or None if that is good enough."""
    plant, box = instance.plant, instance.box
    if plant.size > _MOST_OBSERVED or not plant.states:
        return None
    own = slice(plant.decisions, None)
    scale, held = box.scale[own], np.maximum(np.abs(point), np.abs(box.start))[own]
    free = (box.upper - box.lower)[own] != scale

    def judged(moved: Array) -> tuple[Array, np.ndarray, np.ndarray]:
        size = np.maximum(moved, held)
        alike = plant.largest_alike(np.concatenate([box.scale[: plant.decisions], size]))[own]
        return size, free & (size > 5 * scale), free & (moved > 0) & (alike < 1e-4 * scale)

    def merged(wrong: np.ndarray) -> Array:
        return np.concatenate([box.scale[: plant.decisions], np.where(wrong, size, scale)])

    points = [_telling_point(instance, point)]
    size, larger, smaller = judged(moved := _moves(instance, points[0], box.scale))
    # At the plain optimum a decision may have switched a disturbance off.
    if smaller.any() and (calm := instance.steady.nearest_to_guess(instance.params)) is not None:
        size, larger, smaller = judged(moved := np.maximum(moved, _moves(instance, calm, box.scale)))
        points.append(calm)
    # What rests in a dead band moves by rounding alone, and that move shrinks with its scale.
    if (faint := smaller & (moved < _ROUNDING * scale * (moved / scale).max())).any():
        again = np.max([_moves(instance, each, merged(faint)) for each in points], axis=0)
        smaller &= ~faint | (again > 1e-6 * moved)
    return merged(larger | smaller) if (larger | smaller).any() else None
