"""Roots of equations in a box: that one exists, that it is the only one, and where it is."""

from collections.abc import Callable

from flint import arb, arb_mat

from .matrices import Matrix, column, difference, dot, product, rough_inverse
from .model import Model
from .series import Value, size, within
from .verdicts import require


def widened(centre: list[Value], radii: list[arb]) -> list[Value]:
    return [entry + within(radius) for entry, radius in zip(centre, radii, strict=True)]


def krawczyk(residual: list[Value], jacobian: Matrix, radii: list[arb]) -> Matrix:
    """Shows by Krawczyk's test that a box holds exactly one root, strictly inside, and that the Jacobian is regular.

    The residual is taken at the centre, and the Jacobian on the whole box. The unknowns are its last columns, and the
    result holds for all values of the others. Returns the approximate inverse that was used.
    """
    known = len(radii) - len(residual)
    inverse = rough_inverse([row[known:] for row in jacobian])
    identity = [[int(j == known + i) for j in range(len(radii))] for i in range(len(residual))]
    slopes = difference(product(inverse, jacobian), identity)
    for row, slope, radius in zip(inverse, slopes, radii[known:], strict=True):
        moved = size(dot(row, residual)) + dot([size(entry) for entry in slope], [abs(r) for r in radii])
        require(moved < radius, "the equations have one root in their box")
    return inverse


def narrowed(box: list[arb], residual: Callable, jacobian: Callable) -> list[arb]:
    """A smaller box that holds every root in this one, by the interval Newton method."""
    for _ in range(3):
        centre = [entry.mid() for entry in box]
        steps = arb_mat(jacobian(box)).solve(column(residual(centre))).entries()
        images = [c - step for c, step in zip(centre, steps, strict=True)]
        require(all(a.overlaps(b) for a, b in zip(images, box, strict=True)), "the equations have a root")
        box = [a.intersection(b) for a, b in zip(images, box, strict=True)]
    return box


def algebraic_jacobian(model: Model, variables: list[arb], setting: dict) -> Matrix:
    return model.at(variables, setting).of([row[model.n :] for row in model.dg])


def algebraic_root(model: Model, states: list[arb], box: list[arb], setting: dict) -> list[arb]:
    """A smaller box that holds every root z in this one, for all these states."""
    if not model.g:
        return []
    return narrowed(
        box,
        lambda z: model.at(states + z, setting).of(model.g),
        lambda z: algebraic_jacobian(model, states + z, setting),
    )


def same_root(model: Model, one: list[arb], other: list[arb], setting: dict) -> None:
    """Two boxes hold the same states, each with a root z. These are equal if g is one-to-one on a box about both."""
    if model.g:
        hull = [a.union(b) for a, b in zip(one, other, strict=True)]
        model.at(hull, setting).of(model.g)  # fails unless g is defined there
        require(abs(arb_mat(algebraic_jacobian(model, hull, setting)).det()) > 0, "z stays on its branch")
