"""Functions known up to a polynomial bound: |f − middle(v, δ)| ≤ radius(|v|), in exact rationals.

v are the variables. δ are noises: unknown numbers between −1 and 1, each shared by all functions of one `Ring`.
The middle is affine in each noise, so it is a convex combination of its values at the corners of their cube.
The noises are the noise symbols of affine arithmetic: de Figueiredo and Stolfi, "Affine arithmetic: concepts and
applications" (2004).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from flint import fmpq, fmpq_mpoly_ctx

Polynomial = Any  # flint's fmpq_mpoly
Exponents = tuple[int, ...]


class Ring:
    """Polynomials of noise symbols and of variables with |v_j| ≤ `bounds[j]`, truncated at `degree`."""

    def __init__(self, bounds: Sequence[fmpq], noises: Sequence[str], degree: int) -> None:
        self.bounds, self.size, self.degree = bounds, len(bounds), degree
        self.context = fmpq_mpoly_ctx.get(("v", self.size + len(noises)), "lex")
        self.variables = self.context.gens()[: self.size]
        self.noises = dict(zip(noises, self.context.gens()[self.size :], strict=True))
        self.zero = self.context.constant(0)

    def exact(self, value: Polynomial) -> "Enclosed":
        return Enclosed(self, self.zero + value, self.zero)

    def unknown(self, name: str, centre: fmpq, half: fmpq) -> "Enclosed":
        """An unknown number within `half` of `centre`. It uses the noise symbol of this name, if there is one."""
        if name in self.noises:
            return self.exact(self.noises[name] * half + centre)
        return Enclosed(self, self.zero + centre, self.zero + half)

    def magnitude(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial with the absolute values of these coefficients."""
        return self.context.from_dict({powers: abs(number) for powers, number in polynomial.terms()})

    def swept(self, middle: Polynomial, radius: Polynomial) -> "Enclosed":
        """Moves each term of too high a degree, or not affine in the noise symbols, into the error `radius`."""
        size, quiet = self.size, (0,) * len(self.noises)
        kept: dict[Exponents, fmpq] = defaultdict(fmpq)
        lost: dict[Exponents, fmpq] = defaultdict(fmpq)
        for powers, number in middle.terms():
            low, noise = sum(powers[:size]) <= self.degree, powers[size:]
            if low and max(noise, default=0) <= 1:
                kept[powers] += number
            elif low and not any(power % 2 for power in noise):  # An even power lies between 0 and 1.
                kept[powers[:size] + quiet] += number / 2
                lost[powers[:size]] += abs(number) / 2
            else:
                lost[powers[:size]] += abs(number)
        for powers, number in radius.terms():
            lost[powers[:size]] += number
        lowered: dict[Exponents, fmpq] = defaultdict(fmpq)
        for powers, number in lost.items():
            left, factor = self._lowered(powers)
            lowered[left + quiet] += number * factor
        return Enclosed(self, self.context.from_dict(dict(kept)), self.context.from_dict(dict(lowered)))

    def _lowered(self, powers: Exponents) -> tuple[Exponents, fmpq]:
        left, factor = list(powers), fmpq(1)
        while sum(left) > self.degree:
            highest = left.index(max(left))
            left[highest] -= 1
            factor *= self.bounds[highest]
        return tuple(left), factor


@dataclass(frozen=True, eq=False)
class Enclosed:
    """A function within `radius` of the polynomial `middle`. The radius has positive coefficients and no noise."""

    ring: Ring
    middle: Polynomial
    radius: Polynomial

    def __bool__(self) -> bool:
        return not (self.middle.is_zero() and self.radius.is_zero())

    def __add__(self, other: "Enclosed") -> "Enclosed":
        return Enclosed(self.ring, self.middle + other.middle, self.radius + other.radius)

    def __mul__(self, other: "Enclosed") -> "Enclosed":
        magnitude = self.ring.magnitude
        radius = (magnitude(self.middle) + self.radius) * other.radius + self.radius * magnitude(other.middle)
        return self.ring.swept(self.middle * other.middle, radius)

    def times(self, factor: Polynomial) -> "Enclosed":
        """The product with a polynomial that has no noise symbol. No term is dropped, whatever its degree."""
        factor = self.ring.zero + factor
        return Enclosed(self.ring, self.middle * factor, self.radius * self.ring.magnitude(factor))

    def about_centre(self) -> tuple[fmpq, fmpq]:
        """For a function that holds no variable, returns a number and a bound on the function's distance from it."""
        centre = sum((number for powers, number in self.middle.terms() if not any(powers)), fmpq(0))
        return centre, sum(map(abs, [*(self.middle - centre).coeffs(), *self.radius.coeffs()]), fmpq(0))

    def corners(self) -> Iterator[Polynomial]:
        """The polynomial `middle` at each combination of −1 and 1 for the noise symbols."""
        names = self.ring.context.names()[self.ring.size :]
        for signs in product((-1, 1), repeat=len(names)):
            yield self.middle.subs(dict(zip(names, signs, strict=True))) if names else self.middle


@dataclass(frozen=True, eq=False)
class Increment:
    """A function of the state, as its value at `rest`, if the envelope bounds that, plus its `change`."""

    rest: Enclosed | None
    change: Enclosed

    def __add__(self, other: "Increment") -> "Increment":
        rest = None if self.rest is None or other.rest is None else self.rest + other.rest
        return Increment(rest, self.change + other.change)

    def __mul__(self, other: "Increment") -> "Increment":
        change = self.change * other.change
        for first, second in ((self, other), (other, self)):
            if second.change:
                if first.rest is None:
                    raise ValueError("the envelope does not bound a factor at rest")
                change += first.rest * second.change
        return Increment(None if self.rest is None or other.rest is None else self.rest * other.rest, change)
