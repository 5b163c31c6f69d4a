"""The facets that a model gives: its `region`, and those of its `always` constraints that are linear in the states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
import sympy

from dae2sco.dynamics.explicit import Explicit
from dae2sco.errors import InputError
from dae2sco.language.expressions import Expr
from dae2sco.language.model import Constraint
from dae2sco.language.scalars import scalars, spelled
from dae2sco.runtime.model.kernels import Array


@dataclass(frozen=True, eq=False)
class Facet:
    """`row · e < distance`, with `distance` read at the equilibrium. It is `given` if it is part of the `region`."""

    row: Array
    distance: Expr
    given: bool


def facets_of(form: Explicit) -> list[Facet]:
    """The model's facets, or an `InputError` if its region is no polytope."""
    facets = []
    for constraint in (*form.model.region, *(item for item in form.model.always if not item.timed)):
        given = constraint in form.model.region
        for margin in _margins(form, constraint):
            reduced = form.reduced(margin)
            slopes = [-reduced.diff(state) for state in form.states]
            linear = all(slope.is_number for slope in slopes) and any(slopes) and not reduced.has(*form.algebraic)
            unmoved = linear and sympy.expand(form.lifted(reduced) - margin.xreplace(_solved(form))) == 0
            if unmoved:
                facets.append(Facet(np.array(slopes, dtype=float), margin, given))
            elif given:
                raise InputError(
                    f"{spelled(form.model, margin)} >= 0 is not a facet of a region",
                    constraint.location,
                    "the equations do not change when some states move together, so bound their differences"
                    if linear and not unmoved
                    else "write inequalities that are linear in the states, with constant coefficients",
                )
    return facets


def _solved(form: Explicit) -> dict[Expr, Expr]:
    return {variable: form.lifted(value) for variable, value in form.solved.items()}


def _margins(form: Explicit, constraint: Constraint) -> Iterator[Expr]:
    for lower, upper in pairwise(constraint.sides):
        yield from scalars(form.model, upper - lower, len(constraint.domain))


def reach(facets: Sequence[Facet], distances: Array, row: Array) -> float:
    """The largest `row · e` in the given region; infinite where that does not bound it."""
    given = [k for k, facet in enumerate(facets) if facet.given]
    if not given:
        return np.inf
    result = scipy.optimize.linprog(-row, [facets[k].row for k in given], distances[given], bounds=(None, None))
    return -result.fun if result.status == 0 else np.inf
