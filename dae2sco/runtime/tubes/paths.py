"""Approximates the trajectory over one period by polynomials, on steps short enough to bound their defect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from dae2sco.kernel.basis import sheets, unsplit_terms
from dae2sco.kernel.chebyshev import AT_END, DEGREE
from dae2sco.kernel.chebyshev_models import ChebModel, constants
from dae2sco.kernel.equations import Steps
from dae2sco.kernel.intervals import EPSILON
from dae2sco.kernel.schedule import Period, gaps
from dae2sco.kernel.tube import TOO_WIDE, NotProvedError
from dae2sco.runtime.model.numeric import SX, Array
from dae2sco.runtime.tubes.crossings import Crossing, Rates, at_nodes
from dae2sco.runtime.tubes.radau import FROM_RISES, NODE_SLOPES, NODES, restricted
from dae2sco.runtime.tubes.sampling import Sampling

MOST_STEPS = 20_000
TOO_LONG = f"the path needs more than {MOST_STEPS:,} steps"
FINEST = 1e-14  # the shortest step, relative to the time at which it starts
_NEWTON_STEPS = 30
_USUAL = 0.01  # a typical step, as a fraction of its period
_SLOW = 0.05  # if the second Newton correction exceeds this fraction of the first, the Jacobian is updated
_TRIMMING = 60.0  # the part trimmed off a step is this many times as long as its short neighbour
_UNSIDED = 1e-7  # if Newton's method fails on a step this much shorter than the longest, corners are released
_BELOW_TAILS = 3e-3  # a step's error may be this fraction of the highest terms in the uncertain values θ
_LONGEST_TAIL = 3e-3  # no tube will succeed if those terms exceed this fraction of the motion


@dataclass(frozen=True)
class Mesh:
    """A piecewise polynomial `path` [variable, step] between `knots`. A row's defect may be `errors` + `drifts`.

    Only `drifts` shrinks with the step. `before` is the state at the end of the last step, if a tube goes on from it.
    """

    period: Period
    knots: Array
    path: Array
    errors: Array
    drifts: Array
    before: ChebModel | None = None

    def __len__(self) -> int:
        return len(self.knots) - 1

    def steps(self, states: int) -> Steps:
        return self.period.steps(
            self.knots, self.path, np.zeros(self.path.shape[:2]), gaps(self.path, states, self.before)
        )

    def time(self, step: int) -> float:
        return self.period.time_at(self.knots[step])

    def window(self, first: int, count: int, states: int) -> "Mesh":
        """Up to `count` steps, from `first` on."""
        steps = np.s_[:, first : first + count]
        before = ChebModel.of(self.path[:states, first - 1]).at(AT_END) if first else self.before
        knots = self.knots[first : first + count + 1]
        return Mesh(self.period, knots, self.path[steps], self.errors[steps], self.drifts[steps], before)

    def divided(self, parts: list[tuple[int, float, float]]) -> "Mesh":
        """A mesh of new steps, each given as an old step and the two fractions of it between which it lies."""
        steps, low, high = (np.array(column) for column in zip(*parts, strict=True))
        widths = np.diff(self.knots)[steps]
        knots = np.append(self.knots[steps] + low * widths, self.knots[-1])
        # The knots are rounded, and the polynomials must be those between the rounded ones.
        exact = [(knots[side] - self.knots[steps]) / np.where(widths, widths, 1) for side in (np.s_[:-1], np.s_[1:])]
        shares = np.where((low == 0) & (high == 1), [low, high], exact)
        whole = sheets(self.path)
        path = unsplit_terms(
            np.stack([restricted(whole[:, k], *ends) for k, ends in zip(steps, shares.T, strict=True)], 1)
        )
        return replace(
            self, knots=knots, path=path, errors=self.errors[:, steps], drifts=self.drifts[:, steps] * (high - low)
        )

    def halved(self, which: np.ndarray, trimmed: bool = False) -> tuple["Mesh", np.ndarray]:
        """Halves the marked steps. Returns the new mesh, and the old step of each new one.

        If `trimmed`, a step next to a far shorter one, as at a corner, instead has a short piece cut off at that end.
        """
        if len(self) > MOST_STEPS:
            raise NotProvedError(TOO_LONG, self.time(int(np.argmax(which))))
        lengths, parts = np.pad(np.diff(self.knots), 1, constant_values=np.inf), list[tuple[int, float, float]]()
        for step, split in enumerate(which):
            cuts = [0.5] * bool(split)
            if split and trimmed:
                first, last = np.maximum(_TRIMMING * lengths[[step, step + 2]] / lengths[step + 1], _TRIMMING**-3)
                cuts = [cut for cut, share in ((first, first), (1 - last, last)) if share < 1 / _TRIMMING] or cuts
            parts += [(step, *ends) for ends in pairwise([0.0, *cuts, 1.0])]
        return self.divided(parts), np.array([part[0] for part in parts])

    @property
    def divisible(self) -> np.ndarray:
        return np.diff(self.knots) > FINEST * np.maximum(self.knots[1:], FINEST * self.knots[-1])


@dataclass(frozen=True)
class Accuracy:
    """A step's error may be `tolerance` times each variable's distance from `rest`, or times `least` if more.

    The same fraction of the variable's own magnitude is allowed in addition.
    """

    tolerance: float
    rest: Array
    least: Array


def _cuts(crossing: Crossing, clock: float, reach: float) -> list[float]:
    """The knots that end a step at a corner: one just before it, if there is room for that, and one just after."""
    least = 100 * FINEST * reach
    before, after = (clock + share * (reach - clock) for share in crossing)
    before, after = before - least, min(after + least, reach)
    return [before, after] if before > clock + least else [after]


class Stepper:
    """Radau IIA collocation over one period, for all samples of the uncertain values θ together.

    States are [sample, variable]. `blame` measures, for each axis of θ, how poorly a polynomial fits the path.
    """

    def __init__(self, rates: Rates, period: Period, inputs: SX, accuracy: Accuracy, tick: Callable[[], None]) -> None:
        plant, self._sampling = rates.plant, Sampling(period.held, period.axes)
        self._rates, self._period, self._accuracy, self._tick = rates, period, accuracy, tick
        self._states, self._held = plant.states, self._sampling.middle
        self._start, self._duration = (
            self._sampling.of(enclosure.polynomial) for enclosure in (period.start, period.duration)
        )
        self._law = at_nodes([plant.time, rates.held], inputs, len(self._sampling))
        self._steady = None if ca.depends_on(inputs, plant.time) else self._inputs_along(np.zeros(DEGREE))
        self._motion, self.blame = 1e-3 * accuracy.least, np.zeros(len(period.axes))
        self._width = self._longest = self._usual = 0.0

    def _inputs_along(self, clock: Array) -> Array:
        (inputs,) = self._law((self._start + self._duration * clock).ravel(), self._sampling.held.ravel())
        return inputs.reshape(len(self._sampling), DEGREE, len(inputs) // len(self._sampling) // DEGREE)

    def mesh(
        self,
        state: Array,
        clock: float,
        end: float,
        stops: Array,
        arrived: Callable[[Array], bool],
        most: int,
        box: Array,
    ) -> Mesh:
        """Takes about `most` steps from a consistent state, with a knot at each of the `stops`.

        It ends early at the clock value `end`, or once the state has `arrived`. A corner is crossed in one short step,
        which lasts as long as the corner is within `box` of the path.
        """
        knots, steps, middle = [clock], list[tuple[Array, Array, Array]](), state.mean(axis=0)
        inputs, flowing = self._inputs_along(np.full(DEGREE, clock))[:, 0].mean(axis=0), self._rates.dynamics.flowing
        noise = np.maximum(
            *(flowing.noise(np.concatenate([at, inputs, [0], self._held])) for at in (middle, self._accuracy.rest))
        )
        rows, columns, slopes, _ = self._rates.jacobian(middle, inputs, self._held)
        speed = np.abs(slopes[(rows == columns) & (rows < self._states)]).max(initial=0)
        width, stops = self._width or min(end / 4, 4 / max(speed * self._duration.max(), 1e-300)), np.append(stops, end)
        self._usual = _USUAL * end
        sides = None if self._sampling.ranged else self._rates.sides(np.append(middle, inputs), self._held)
        while knots[-1] < end and len(steps) < most and not arrived(state):
            self._tick()
            clock, stop = knots[-1], float(stops[stops > knots[-1]].min())
            reach = stop if stop - clock < 1.1 * width else clock + min(width, (stop - clock) / 2)
            if reach - clock <= FINEST * max(clock, FINEST * end):
                raise NotProvedError("the trajectory cannot be continued", self._period.time_at(clock))
            try:
                rises, excess, errors, drifts, arguments = self._step(state, clock, reach - clock, noise, sides)
            except (np.linalg.LinAlgError, FloatingPointError):
                width = (reach - clock) / 3
                if width < _UNSIDED * self._longest:  # one side of a corner may be undefined beyond it
                    sides = None
                continue
            # An error estimate that is all rounding noise does not limit the next step.
            width = (reach - clock) * np.clip(0.85 * excess ** (-1 / DEGREE), 0.25 if excess > 0.03 else 1.3, 4)
            if excess > 1:
                continue
            polynomials = (FROM_RISES @ rises).transpose(0, 2, 1)
            polynomials[..., 0] += state
            path, self._longest = self._sampling.fitted(polynomials), max(self._longest, reach - clock)
            crossing = None if sides is None else self._rates.crossing(arguments[0], self._held, sides, box)
            cuts = [reach] if crossing is None else _cuts(crossing, clock, reach)
            for low, high in pairwise([clock, *cuts]):
                part = restricted(path, (low - clock) / (reach - clock), (high - clock) / (reach - clock))
                short = crossing is not None and high == cuts[-1]
                steps.append((part, errors + (np.inf if short else 0), drifts * (high - low) / (reach - clock)))
            knots += cuts
            state = state + rises[:, -1] if crossing is None else (steps[-1][0] @ AT_END)[None]
            if self._sampling.ranged:
                self._judge(path, clock)
            elif crossing or (sides is None and self._rates.sided and width > _UNSIDED * self._longest):
                inputs = self._inputs_along(np.full(DEGREE, knots[-1]))[0, 0]
                sides = self._rates.sides(np.append(state, inputs), self._held)
                state = self._rates.consistent(state[0], inputs, self._held)[None]
        self._width = width
        if not steps:
            knots, steps = [clock, clock], [(self._sampling.fitted(constants(state)), np.inf + 0 * middle, 0 * middle)]
        path, errors, drifts = (np.stack(column, axis=1) for column in zip(*steps, strict=True))
        return Mesh(self._period, np.array(knots), path, errors, drifts)

    def _judge(self, polynomial: Array, clock: float) -> None:
        """Raises `NotProvedError` early if the box of uncertain values is too wide for a polynomial to fit."""
        self._motion = np.maximum(self._motion, np.abs(polynomial[:, 1:]).sum(axis=1))
        self._motion = np.maximum(self._motion, np.abs(polynomial[:, 0] - self._accuracy.rest))
        tails = (self._sampling.path_tails(polynomial[:, None]) / self._motion)[:, : self._states]
        self.blame = np.maximum(self.blame, self._sampling.blame(tails.max(axis=1)))
        if tails.sum(axis=0).max() > _LONGEST_TAIL:
            raise NotProvedError(TOO_WIDE, self._period.time_at(clock))

    def _step(
        self, state: Array, clock: float, width: float, noise: Array, sides: Array | None
    ) -> tuple[Array, float, Array, Array, Array]:
        """Solves one step. Returns the increments [sample, node, variable], their error over the tolerance, the two
        allowances for the defect, and the state and inputs at each node. Corners are fixed to any given `sides`.
        """
        states, accuracy, lengths = self._states, self._accuracy, self._duration[..., None] * width / 2
        inputs = self._inputs_along(clock + width * (NODES + 1) / 2) if self._steady is None else self._steady
        (samples, size), length, middle = state.shape, lengths.mean(), state.mean(axis=0)
        rises, last, rates = np.zeros((samples, DEGREE, size)), np.inf, self._rates.at_nodes(samples, sides is not None)
        held = self._sampling.held.ravel() if sides is None else np.append(self._held, sides)
        arguments, moving, first = np.concatenate([rises, inputs], axis=2), np.arange(size) < states, np.inf
        for iteration in range(_NEWTON_STEPS):
            arguments[..., :size] = state[:, None] + rises
            if iteration == 0 or (iteration == 2 and (samples > 1 or last > max(1e6, _SLOW * first))):
                halfway = arguments[:, DEGREE // 2].mean(axis=0)
                jacobian = self._rates.jacobian(halfway[:size], halfway[size:], self._held, sides)
                # A state that has drifted far, as an angle may, has a large rounding error in every row that uses it.
                noise = np.maximum(noise, 2 * EPSILON * jacobian.spread(np.abs(middle) * moving))
                jacobian = jacobian._replace(entries=jacobian.entries * np.where(moving, length, 1)[jacobian.rows])
                resolvent, last = self._rates.resolvent(jacobian, states), np.inf
                floor = 0.5 * resolvent.rounding(noise * np.where(moving, length, 1)) + 1e-290
            missed = rates(arguments.ravel(), held)[0].reshape(rises.shape)
            missed[..., :states] = lengths * missed[..., :states] - NODE_SLOPES @ rises[..., :states]
            change = resolvent.correction(missed)
            rises += change
            if iteration <= 2:
                swing = np.abs(rises).max(axis=(0, 1))
                reach = np.maximum(np.maximum(np.abs(middle - accuracy.rest), swing), accuracy.least)
                allowed = accuracy.tolerance * (reach + np.abs(middle) + swing) + floor
                allowed[self._rates.explicit] *= max(1, self._usual / width)  # its error ends with the step
                if samples > 1:
                    allowed += _BELOW_TAILS * self._sampling.tails(state[:, None] + rises).sum(axis=0).max(axis=0)
            left = float(np.max(np.abs(change) / allowed))
            first = first if iteration else left
            if left < (1e-3 if samples == 1 else 0.03) or 0.5 * last < left < 0.1:
                break
            if not left < (3 * last if iteration < 8 else last):
                raise FloatingPointError
            last = left if iteration > 1 or samples == 1 else np.inf
        else:
            raise FloatingPointError
        tails = np.abs(FROM_RISES[-2:] @ rises).max(axis=0) - 0.05 * floor
        excess = float(np.max(DEGREE * np.maximum(tails[1], 0.1 * tails[0]) / allowed))
        slopes = jacobian.spread(allowed)
        errors = np.where(moving, allowed, slopes + 10 * noise)
        if samples > 1:  # the remainders also contain a fraction of the highest terms in θ
            errors, slopes = errors + ~moving * 30 * slopes, 30 * slopes
        return rises, max(excess, 1e-30), errors, np.where(moving, slopes + 10 * length * noise, 0), arguments
