"""The facets that a model gives: its `region`, and those of its `always` constraints that are linear in the states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import sympy

from dae2sco.dynamics.explicit import Explicit
from dae2sco.errors import InputError
from dae2sco.language.expressions import Expr
from dae2sco.language.scalars import spelled
from dae2sco.proof.polynomial.identities import margins_of
from dae2sco.runtime.model.numeric import Array


@dataclass(frozen=True, eq=False)
class Facet:
    """The half-space `row · e < distance`, with `distance` read at rest. It is `given` if from the `region`."""

    row: Array
    distance: Expr
    given: bool


def facets_of(form: Explicit) -> list[Facet]:
    """The model's facets, or an `InputError` if its region is no polytope."""
    facets, solved = [], {variable: form.lifted(value) for variable, value in form.solved.items()}
    for constraint in (*form.model.region, *(item for item in form.model.always if not item.timed)):
        given = constraint in form.model.region
        for margin in margins_of(form.model, [constraint]):
            reduced = form.reduced(margin)
            slopes = [-reduced.diff(state) for state in form.states]
            linear = all(slope.is_number for slope in slopes) and any(slopes) and not reduced.has(*form.algebraic)
            unmoved = linear and sympy.expand(form.lifted(reduced) - margin.xreplace(solved)) == 0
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


def reaches_of(facets: Sequence[Facet], distances: Array, rows: Array) -> Array:
    """How far below and above zero the given region lets each `row · e` go; infinite where it sets no bound."""
    given = [k for k, facet in enumerate(facets) if facet.given]

    def reach(row: Array) -> float:
        result = scipy.optimize.linprog(-row, [facets[k].row for k in given], distances[given], bounds=(None, None))
        return -result.fun if result.status == 0 else np.inf

    return np.array([[reach(side * row) if given else np.inf for row in rows] for side in (-1, 1)])
