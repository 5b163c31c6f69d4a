"""Matrices of balls or of Chebyshev models, as lists of rows: products, inverses and definiteness."""

from functools import cache
from math import comb

from flint import arb, arb_mat, fmpq, fmpq_mat, fmpq_poly, fmpz_poly

from .series import DEGREE, Series, Value, lifted, middle, size, span, within
from .verdicts import require

Matrix = list[list[Value]]


def dot(left: list, right: list) -> Value:
    return sum((a * b for a, b in zip(left, right, strict=True)), arb(0))


def product(left: Matrix, right: Matrix) -> Matrix:
    return [[dot(row, column) for column in zip(*right, strict=True)] for row in left]


def difference(left: Matrix, right: Matrix) -> Matrix:
    return [[a - b for a, b in zip(*rows, strict=True)] for rows in zip(left, right, strict=True)]


def diagonal(entries: list) -> Matrix:
    return [[arb(entry if i == j else 0) for j in range(len(entries))] for i, entry in enumerate(entries)]


def column(entries: list) -> arb_mat:
    return arb_mat(len(entries), 1, entries)


def rough_inverse(matrix: Matrix) -> Matrix:
    """A guess of the inverse at each τ, by the Newton-Schulz iteration. Nothing relies on its accuracy."""
    matrix = [[middle(entry) for entry in row] for row in matrix]
    guess = arb_mat([[span(entry).mid() for entry in row] for row in matrix]).inv().mid().tolist()
    for _ in range(10):
        residual = difference(product(matrix, guess), diagonal([1] * len(matrix)))
        if all(size(entry) < 1e-22 for row in residual for entry in row):
            break
        guess = [[middle(entry) for entry in row] for row in difference(guess, product(guess, residual))]
    return guess


def reciprocal(value: Series) -> Series:
    """For any q, with r = 1 − qa, 1/a is q + qr/(1 − r)."""
    [[guess]] = rough_inverse([[value]])
    residual = size(1 - guess * value)
    require(residual < 1, "a divisor is not zero")
    return lifted(guess) + within(size(guess) * residual / (1 - residual))


def definite(matrix: list[list[arb]]) -> bool:
    """Whether each symmetric matrix in these balls is positive definite: its pivots in Gaussian elimination are."""
    rows = [row[: i + 1] for i, row in enumerate(matrix)]
    while rows:
        [pivot], *rows = rows
        if not pivot > 0:
            return False
        factors = [row[0] / pivot for row in rows]
        rows = [[entry - row[0] * factors[j] for j, entry in enumerate(row[1:])] for row in rows]
    return True


@cache
def bernstein_maps() -> tuple[arb_mat, arb_mat, arb_mat]:
    """From Chebyshev to Bernstein coefficients, and from those to the ones on each half of the interval."""
    orders = range(DEGREE + 1)
    shifted = [fmpq_poly(fmpz_poly.chebyshev_t(k))(fmpq_poly([-1, 2])) for k in orders]
    to_powers = fmpq_mat([[polynomial[j] for polynomial in shifted] for j in orders])
    from_powers = fmpq_mat([[fmpq(comb(i, j), comb(DEGREE, j)) for j in orders] for i in orders])
    left = [[fmpq(comb(i, j), 2**i) for j in orders] for i in orders]
    return arb_mat(from_powers * to_powers), arb_mat(left), arb_mat([row[::-1] for row in left[::-1]])


def always_definite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is positive definite at every τ, where it is a mean of its Bernstein coefficients."""
    n = len(matrix)
    convert, *halves = bernstein_maps()
    entries = []
    for entry in (entry for row in matrix for entry in row):
        exact = middle(lifted(entry))
        constant, *others = exact.coefficients()  # the conversion would magnify radii anywhere but in the constant
        entries.append([constant + span(entry - exact), *others, *[0] * (DEGREE - len(others))])

    def holds(coefficients: arb_mat, halvings: int) -> bool:
        if all(definite([row[i * n : (i + 1) * n] for i in range(n)]) for row in coefficients.tolist()):
            return True
        return halvings > 0 and all(holds(half * coefficients, halvings - 1) for half in halves)

    return holds(convert * arb_mat(entries).transpose(), 10)
