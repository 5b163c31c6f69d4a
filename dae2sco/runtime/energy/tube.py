"""A set of bounded energy that holds the error from a path, for equations in gradient form. No matrix is formed.

The names are those of `regions.network`. A step is cut into pieces, on each of which the stiffnesses are within bounds
l <= w <= u throughout the box. A claim gives weights h >= u for each piece, and a μ > 0. With e the error of the moving
coordinates, and p the extension of e to the algebraic ones that makes |p|_h least, the error's energy is

    R² = |v|_N² + μ |e|_N² + |p|_h².

Let a be the extension of v on which the true K exerts no algebraic force. Then a'K is zero on the algebraic errors, so

    R R' = a'(H − K) p + μ v'N e − Σ d v² + what the defects add.

The forest bounds a: if |e|_u <= Ω |e|_N, then |a|_l <= X |v|_N for X = (Ω + α) / s, where α counts the negative l. So
the first two terms are at most c |v|_N R, where c² = Y² + μ and Y |v|_N bounds a in the weights (h − l)² / h. R grows
at no more than (√(δ² + c²) − δ) / 2, where δ is the least decay; and at c² / 2 more, if there are coordinates of first
order, whose speeds count in |v|_N but not in R. Between pieces R grows by the root of the greatest ratio of weights.

Where s > 0, the algebraic equations are strongly monotone in the box, so they have at most one root there and a regular
Jacobian. The same estimates keep that root strictly inside the box as the error and the defects are scaled up from
zero, so it exists.
"""

from dataclasses import dataclass, fields, replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from dae2sco.kernel.chebyshev import AT_END, SUM_ERROR, TERMS, UP, cosines, least_values
from dae2sco.kernel.chebyshev_models import ChebModel, alike, norm, stacked_models
from dae2sco.kernel.ellipsoid import ErrorBox, ErrorSet, make_read_only
from dae2sco.kernel.equations import Equations, Steps
from dae2sco.kernel.graph import ZERO
from dae2sco.kernel.intervals import EPSILON, Interval
from dae2sco.kernel.schedule import Dynamics
from dae2sco.kernel.tape import Tape
from dae2sco.runtime.model.importing import imported
from dae2sco.runtime.model.numeric import Array, stacked
from dae2sco.runtime.model.plant import Plant
from dae2sco.runtime.regions.network import FAINT, SAFE, Forest, Gradient, moduli, weighted_norm

PIECES = 24
INNER_SHARE = 0.9  # of their box, within which the algebraic variables must be
_AT_CUTS = cosines(np.outer(np.arange(PIECES, -1, -1), np.arange(TERMS)), PIECES)  # τ = cos φ, evenly in φ
SPANS = np.diff(_AT_CUTS[:, 1]) * SAFE
_BAND_ENTRIES = 1e7  # of a tape's nodes on the steps that are taken at once


def _lowest(enclosure: ChebModel) -> Array:
    least = least_values(enclosure.polynomial.reshape(-1, enclosure.polynomial.shape[-1])).reshape(
        enclosure.remainder.shape
    )
    return np.asarray(np.fmax(least - enclosure.remainder * UP - 2 * EPSILON * np.abs(least), enclosure.span[0]))


def _on_pieces(enclosure: ChebModel) -> Interval:
    """Bounds [piece, row] on one step, from the values at the cuts, as in `least_values`."""
    own, others = enclosure.polynomial[:, :TERMS], enclosure.polynomial[:, TERMS:]
    dip = (np.pi / PIECES) ** 2 / 8 * np.abs(own) @ np.arange(TERMS) ** 2
    values, doubt = _AT_CUTS @ own.T, (dip + norm(others) + enclosure.remainder + 4 * SUM_ERROR * norm(own)) * SAFE
    return np.minimum(values[:-1], values[1:]) - doubt, np.maximum(values[:-1], values[1:]) + doubt


def _excess(new: Array, old: Array, reach: Array, least: float = 0.0) -> Array:
    """For each row r + x, where r >= `least` and |q|_new² <= r |q|_old² + x if each c_k·q is within `reach`."""
    squares = np.square(reach)
    ratio = np.where(old * squares >= 1, new / (old + FAINT), 0).max(axis=-1, initial=least) * SAFE**2
    return np.asarray(ratio + np.maximum(new * SAFE - ratio[..., None] * old, 0) @ squares) * SAFE


@dataclass(frozen=True)
class Springs:
    """One step in its box. `low` and `high` are l and u [piece, channel], and `least` is below l on the whole step.

    A coordinate is within `rooted` |e|_N + `hung` |q|_l. `firmness` is s and `sag` is α. The algebraic defects do work
    of at most `load` |e|_N + `flow` |q|_l on any q. The others push |v|_N by `kick` and |e|_N by `slide` in a unit of
    τ, which lasts at most `length`. `mass` has bounds of N, `gains` of |gain|, and `decay` is δ.
    """

    form: Gradient
    low: Array
    high: Array
    least: Array
    rooted: Array
    hung: Array
    firmness: float
    sag: float
    load: float
    flow: float
    kick: float
    slide: float
    length: float
    mass: Array
    gains: Array
    decay: float
    rounding: Array  # of the path's end
    inner: Array
    margins: Array
    unique: bool
    slip: float = 0.0

    def frequency(self, weights: Array) -> float:
        """Ω, for these weights."""
        return float(np.sqrt((self.form.diagonal(weights, len(self.hung)) / self.mass[0]).max(initial=0))) * SAFE

    def stretch(self, radius: float, ground: float) -> float:
        """A bound of |q|_l for the true error q."""
        return (radius * (1 + self.sag / np.sqrt(ground)) + self.flow) / self.firmness * SAFE

    def box(self, radius: float, ground: float) -> Array:
        """About the errors of all variables, where R is within this radius."""
        box = self.rooted * (radius / np.sqrt(ground)) + self.hung * self.stretch(radius, ground)
        box[self.form.speeds] = radius / np.sqrt(self.mass[0][: len(self.form.speeds)]) / self.gains[0]
        return box * SAFE


@dataclass(frozen=True)
class EnergyLevel(ErrorBox):
    """R <= `radius`, for these `weights` and μ, which is `ground`. Each c_k·p is within `reach` times R.

    The true error changes each c_k·q by at most `strains`, from the value at the path's end as it is computed.
    """

    radius: float
    weights: Array
    ground: float
    reach: Array
    strains: Array
    speeds: np.ndarray


@dataclass(frozen=True)
class EnergyClaim:
    """A claim about one step: h [piece, channel], and μ."""

    weights: Array
    ground: float

    def carried(self, before: ErrorSet, errors: Springs, box: Array) -> EnergyLevel | None:
        """What holds the error at the end of the step, if the claim is true and the error stays within the box."""
        formed = isinstance(errors, Springs) and self.weights.shape == errors.high.shape and self.ground > FAINT
        if not (formed and (self.weights >= np.maximum(errors.high, FAINT)).all()):
            return None
        level, needed = self.grown(before, errors)
        return level if (needed < np.append(box, errors.inner)).all() else None

    def grown(self, before: ErrorSet, step: Springs) -> tuple[EnergyLevel, Array]:
        """The set at the end of the step, and a box about the errors on it."""
        form, weights, ground = step.form, self.weights, float(self.ground)
        rooted, hung, frequency = form.across(step.rooted), form.across(step.hung), step.frequency(weights.max(axis=0))
        reach, extension = (rooted / np.sqrt(ground) + hung) * SAFE, (frequency + step.sag) / step.firmness + FAINT
        changes = np.square(weights - step.low) / weights
        pulls = extension**2 * _excess(changes, np.maximum(step.low, 0), rooted / extension + hung) + ground
        load, times = step.load + extension * step.flow, SPANS * step.length
        rates = pulls / (np.sqrt(step.decay**2 + pulls) + abs(step.decay)) / 2 + max(-step.decay, 0)
        added = load * times.sum() + 2 * (step.kick + np.sqrt(frequency**2 + ground) * step.slide)
        if len(form.speeds) < len(form.moving):
            rates, added = rates + pulls / 2, added + load * np.sqrt(times.sum())
        growth = np.exp(rates @ times * SAFE) * np.sqrt(_excess(weights[1:], weights[:-1], reach, 1.0).prod())
        radius = float((self._entered(before, step, frequency) + added) * growth * SAFE)
        box = step.box(radius, ground)
        strains = np.fmin(step.stretch(radius, ground) / np.sqrt(np.maximum(step.least, 0)), form.across(box))
        strains = (strains + form.across(step.rounding)) * SAFE
        states = len(form.moving) + len(form.speeds)
        make_read_only(
            level := EnergyLevel(box[:states].copy(), radius, weights[-1].copy(), ground, reach, strains, form.speeds)
        )
        return level, box

    def _entered(self, before: ErrorSet, step: Springs, frequency: float) -> float:
        """R at the start of the step."""
        if isinstance(before, EnergyLevel):
            ratio = _excess(self.weights[0], before.weights, before.reach, max(self.ground / before.ground, 1))
            return float(before.radius * np.sqrt(ratio))
        form, radii, mass = step.form, before.radii + FAINT, step.mass[1]
        kinetic = weighted_norm(radii[form.speeds] * step.gains[1], mass[: len(form.speeds)])
        return kinetic + weighted_norm(radii[form.moving], mass) * float(np.sqrt(frequency**2 + self.ground))


@dataclass(frozen=True)
class SpringSteps:
    """Several steps. `inner` [step, variable] bounds the algebraic errors on those that are `unique`."""

    each: list[Springs]
    inner: Array
    unique: np.ndarray

    def __getitem__(self, step: int) -> Springs:
        return self.each[step]


class EnergyEquations(Equations):
    """A plant's rates. One tape has those, the margins, and the stiffness and the coefficients of their form."""

    def __init__(self, flowing: Equations, plant: Plant, form: Gradient) -> None:
        super().__init__(**{field.name: getattr(flowing, field.name) for field in fields(flowing)})
        graph, springs, self.form = self.graph, form.springs, form
        symbols, own = (
            stacked([plant.state, plant.inputs, plant.time, plant.point, plant.params]),
            graph.symbols(springs.symbols.numel()),
        )
        parts = [springs.factor, springs.argument, springs.forces, form.mass, form.gain, form.decay, form.weight]
        nodes = iter(imported(graph, stacked([symbols, springs.symbols]), self.symbols + own, stacked(parts)))
        factors, arguments, forces, *numbers = (list(islice(nodes, part.numel())) for part in parts)
        slopes = [ZERO] * len(own)
        for row, _, entry in zip(*graph.jacobian(forces, own), strict=True):
            slopes[row] = entry
        slopes = graph.rebuilt(slopes, dict(zip(own, arguments, strict=True)))
        outputs = [
            self.rows,
            self.margins,
            [graph("mul", *pair) for pair in zip(factors, slopes, strict=True)],
            *numbers,
        ]
        self.cuts = np.cumsum([0, *map(len, outputs)])
        self.tape = Tape(graph, self.symbols, [node for part in outputs for node in part])

    def chunks(self, count: int, path: Array) -> list[slice]:
        size = max(1, int(_BAND_ENTRIES / path.shape[2] / self.tape.nodes))
        return [slice(first, first + size) for first in range(0, count, size)]

    def defects(self, steps: Steps) -> ChebModel:
        return super().defects(steps)[: self.cuts[2]]

    def forces(self, defects: Array, mass: Array, gains: Array, weights: Array) -> Array:
        """What the defects of the rows of the speeds and of the algebraic rows are as forces on the coordinates."""
        form, forces, second = self.form, np.zeros(self.size), len(self.form.speeds)
        forces[form.moving[:second]] = defects[form.speeds] * gains * mass[:second]
        forces[form.owners] = defects[self.states :] * weights
        return forces * SAFE + FAINT

    def errors(self, steps: Steps) -> Any:
        form, states, moving, count = self.form, self.states, self.form.moving, len(steps)
        # Each step is evaluated twice in one pass: on its path for the defects, and on its box for all else.
        twice = replace(steps[np.tile(np.arange(count), 2)], gap=np.hstack([steps.gap, (steps.box + steps.gap) * UP]))
        both = super().defects(twice)
        wide = both[:, count:]
        _, margins, stiffness, *numbers = (wide[first:last] for first, last in pairwise(self.cuts))
        defects, least = both[: self.size, :count].magnitude + FAINT, _lowest(stiffness)
        defined = np.isfinite(np.vstack([wide.magnitude, defects]).T)
        forest, kept = Forest(form, moving, least.min(axis=1), self.size), _lowest(margins)
        lengths, rounding, found = steps.length.magnitude, ChebModel.of(steps.path).at(AT_END).remainder, []
        for k in range(count):
            mass, gains, decay, weights = (np.array(each[:, k].span) for each in numbers)
            gains = moduli(gains)
            forces = self.forces(defects[:, k], mass[1], gains[1], moduli(weights)[1])
            kick, forces[moving] = weighted_norm(forces[moving], 1 / mass[0]), 0
            loads, flow = forest.carried(forces, np.maximum(least[:, k], 0))
            rooted = forest.reach(1 / np.sqrt(mass[0]), np.full(len(least), np.inf))
            (hung, firmness), (low, high) = forest.held(least[:, k]), _on_pieces(stiffness[:, k])
            step = Springs(
                form,
                np.maximum(low, least[:, k]),
                high,
                least[:, k],
                rooted,
                hung,
                firmness,
                sag=weighted_norm(form.across(rooted), np.maximum(-least[:, k], 0)),
                load=weighted_norm(loads, 1 / mass[0]),
                flow=flow,
                kick=kick,
                slide=weighted_norm(defects[moving, k], mass[1]),
                length=lengths[k],
                mass=mass,
                gains=gains,
                decay=decay[0].min(initial=1e100),
                rounding=rounding[:, k],
                inner=INNER_SHARE * steps.box[states:, k],
                margins=kept[:, k],
                unique=bool(defined[k].all() and firmness > 0 and (mass[0] > 0).all() and steps.fenced is None),
            )
            make_read_only(step)
            found.append(step)
        return SpringSteps(found, np.array([each.inner for each in found]), np.array([each.unique for each in found]))


class EnergySwitch(Equations):
    """The algebraic equations alone. The states are given, so their width is part of the defect."""

    def __init__(self, flowing: EnergyEquations) -> None:
        self._flowing, self.size = flowing, flowing.size - flowing.states

    def chunks(self, count: int, path: Array) -> list[slice]:
        return self._flowing.chunks(count, path)

    def errors(self, steps: Steps) -> Any:
        states, given = self._flowing.states, steps.given
        whole = replace(
            steps,
            path=np.concatenate(alike(given.polynomial[:states], steps.path)),
            box=np.pad(steps.box, ((states, 0), (0, 0))),
            gap=np.vstack([given.remainder[:states], steps.gap]),
            given=stacked_models(given[states:], steps.length[None]),  # only the margins read the time
        )
        found = self._flowing.errors(whole)
        inner = np.array([each.box(0.0, 1.0)[states:] for each in found.each])
        return SpringSteps(found.each, inner, found.unique & (inner < steps.box.T).all(axis=1))


class EnergyDynamics(Dynamics):
    def __init__(self, plant: Plant, form: Gradient) -> None:
        super().__init__(plant.exact)
        self.flowing: EnergyEquations = EnergyEquations(self.flowing, plant, form)
        self.switching = EnergySwitch(self.flowing)
