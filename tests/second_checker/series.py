"""Chebyshev models: enclosures of functions of τ in [−1, 1].

A model holds a function if, at each τ, its value is Σ cₖTₖ(τ) for some cₖ in the model's balls. The cₖ may differ from
one τ to the next, so a remainder is just more radius in c₀. With τ = (w + 1/w)/2, Tₖ is (wᵏ + w⁻ᵏ)/2, and a product of
models is one product of polynomials in w.
"""

from __future__ import annotations

from flint import arb, arb_poly, arb_series

from .verdicts import require

DEGREE = 32
TAYLOR_TERMS = 40


class Series:
    def __init__(self, powers: arb_poly) -> None:
        self.powers = powers  # the coefficient of wᵏ is at DEGREE + k

    @staticmethod
    def of(coefficients: list[arb]) -> Series:
        require(len(coefficients) <= DEGREE + 1, "a polynomial is of low degree")
        halves = [c / 2 for c in coefficients[1:]]
        return Series(arb_poly([*halves[::-1], coefficients[0], *halves]).left_shift(DEGREE - len(halves)))

    def coefficients(self) -> list[arb]:
        return [self.powers[DEGREE], *(2 * c for c in self.powers.right_shift(DEGREE + 1).coeffs())]

    def __add__(self, other: Value) -> Series:
        return Series(self.powers + lifted(other).powers)

    def __sub__(self, other: Value) -> Series:
        return Series(self.powers - lifted(other).powers)

    def __rsub__(self, other: Value) -> Series:
        return lifted(other) - self

    def __mul__(self, other: Value) -> Series:
        if not isinstance(other, Series):
            return Series(self.powers * other)
        product = self.powers * other.powers
        dropped = 2 * sum(map(abs, product.right_shift(3 * DEGREE + 1).coeffs()), arb(0))
        return Series(product.right_shift(DEGREE).truncate(2 * DEGREE + 1)) + within(dropped)

    __radd__, __rmul__ = __add__, __mul__


Value = Series | arb


def lifted(value: Value) -> Series:
    return value if isinstance(value, Series) else Series(arb_poly([value]).left_shift(DEGREE))


def within(radius: arb) -> arb:
    """A ball that holds every number from −radius to radius."""
    return arb(0, radius.abs_upper())


def span(value: Value) -> arb:
    """A ball that holds the value at every τ."""
    if not isinstance(value, Series):
        return arb(value)
    constant, *others = value.coefficients()
    return constant + within(sum(map(abs, others), arb(0)))


def size(value: Value) -> arb:
    return span(value).abs_upper()


def middle(value: Value) -> Value:
    return Series.of([c.mid() for c in value.coefficients()]) if isinstance(value, Series) else value.mid()


def at_end(coefficients: list[arb], end: int) -> arb:
    """A polynomial at τ = −1 or 1."""
    return sum(c * end**k for k, c in enumerate(coefficients))


def slope(coefficients: list[arb]) -> Series:
    """The derivative of a polynomial with respect to τ."""
    found = [arb(0)] * (len(coefficients) + 1)
    for k in range(len(coefficients) - 1, 0, -1):
        found[k - 1] = found[k + 1] + 2 * k * coefficients[k]
    return Series.of([found[0] / 2, *found[1:]])


def composed(name: str, inner: Series) -> Series:
    """An elementary function of a model, by Taylor's theorem with Lagrange's remainder."""
    centre = span(inner).mid()
    offset = inner - centre
    reach = size(offset)
    at_centre, anywhere = (
        arb_poly(getattr(arb_series([about, 1], prec=TAYLOR_TERMS + 1), name)().coeffs())
        for about in (centre, centre + within(reach))
    )
    remainders = [abs(anywhere[k]) * reach**k for k in range(TAYLOR_TERMS + 1)]
    terms = next((k for k in range(1, TAYLOR_TERMS) if remainders[k] < 1e-22 * remainders[0].upper()), TAYLOR_TERMS)
    total = lifted(arb(0))
    for k in reversed(range(terms)):
        total = total * offset + at_centre[k]
    return total + within(remainders[terms])
