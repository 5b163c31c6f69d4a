"""The Taylor map and the NLP."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import sympy

from dae2sco.backends.draft import draft
from dae2sco.backends.promise import promise
from dae2sco.dynamics.explicit import explicit
from dae2sco.dynamics.smoothness import require_smooth
from dae2sco.dynamics.system import System
from dae2sco.explain.document import AT_MOST, BELOW, COMMA, EQUALS, MORE, PLUS, Fixed, Formula, Line, fixed
from dae2sco.explain.notation import MOST_LINES, MOST_ROWS, Notation, at_most, shown_rows
from dae2sco.language.expressions import Expr, Ref
from dae2sco.language.model import Constraint, Declaration, Disturbance
from dae2sco.options import Options
from dae2sco.problem import Problem
from dae2sco.runtime.model.arguments import param_vector, point_vector
from dae2sco.runtime.model.plant import UNDISTURBED
from dae2sco.runtime.nlp.single_level import TAYLOR_TOLERANCE
from dae2sco.runtime.nlp.steady import UnsolvedError
from dae2sco.runtime.simulation.flow import FlowError

_SMALL = 40  # a model of up to so many variables is solved, to show the order and steps of its map
_MOST_TERMS, _MOST_OPERATIONS = 3, 45
_RECURRENCES = (
    ("v = a*b", "v_k = sum_j a_j b_(k-j)", r"v_k = \sum_{j=0}^k a_j b_{k-j}"),
    ("v = a/b", "v_k = (a_k - sum_(j>0) b_j v_(k-j)) / b_0", r"v_k = \Big(a_k - \sum_{j=1}^k b_j v_{k-j}\Big) / b_0"),
    ("v = h(a), with w = h'(a)", "v_k = sum_(j>0) j a_j w_(k-j) / k", r"v_k = \frac1k \sum_{j=1}^k j a_j w_{k-j}"),
)


def taylor_map(notation: Notation, system: System, options: Options, problem: Problem | None) -> Iterator[Line]:
    if not notation.model.size("state") or not notation.model.disturbances:
        yield "There is none, as nothing moves the states."
        return
    yield "A step of length h and order N from x_0, where f_k is the coefficient of h^k in the derivative:"
    yield fixed(
        "x(h) = x_0 + x_1 h + ... + x_N h^N,  x_(k+1) = f_k / (k + 1)",
        r"x(h) = \sum_{k=0}^N x_k h^k,\quad x_{k+1} = \frac{f_k}{k+1}",
    )
    yield "The coefficients of each part of f follow from those of its operands:"
    yield from (fixed(text, latex, label) for label, text, latex in _RECURRENCES)
    if notation.model.size("algebraic"):
        yield "Algebraic variables jump when an input does. Each of their coefficients is one linear solve."
    settings = {"order": options.order, "number of steps": options.steps}
    yield from (f"The {name} is {value}, as set." for name, value in settings.items() if value)
    if free := [f"the {name}" for name, value in settings.items() if not value]:
        yield f"The solver chooses {' and '.join(free)} for an error below {TAYLOR_TOLERANCE:g} of each state's scale."
    if notation.model.size("state", "algebraic") <= _SMALL:
        yield from _resolutions(system, options, problem)


def _resolutions(system: System, options: Options, problem: Problem | None) -> Iterator[Line]:
    """The order and steps at the certified optimum, or at the plain one."""
    solver = draft(system, replace(options, path="integrated"), ranged=False)
    functions, plant = solver.functions, solver.functions.plant
    params, solution = param_vector(plant, {}), None
    if problem and problem.certificate.proves:
        solution = solver.solve({}, basins=functions.basins(problem.record["certificate"]))
    try:
        found = solution and solution.values
        point = point_vector(plant, solution) if found else functions.steady.optimum(params).variables
    except UnsolvedError:
        return
    yield "At the optimum:" if found else "At the optimum without the disturbances:"
    for event in islice((event for event in plant.events if event.name != UNDISTURBED), MOST_ROWS):
        try:
            with np.errstate(all="ignore"):
                target = functions.bare.at(event, point, params, functions.steady.box(params).scale)
                stages = functions.taylor.rollout(functions.contingencies[event], target, 0.0).resolutions
            words = [f"{x.steps} step{'s' * (x.steps > 1)} of order {x.order}" for x in stages if x.steps]
            yield Formula((), event.name, ", then ".join(words) or "no steps, as it takes no time")
        except FlowError as error:
            yield Formula((), event.name, str(error))


def first_terms(notation: Notation, system: System) -> Iterator[Line]:
    """The series of each state of a small ODE, by repeated derivatives along it."""
    if not system.model.disturbances or system.model.size("state", "algebraic") > MOST_ROWS:
        return
    require_smooth(system.model)
    form, h = explicit(system), sympy.Symbol("h")
    if form.algebraic:
        return
    yield "The first terms, while the inputs are constant:"
    for state in form.states:
        parts, term = [notation.row(state), Fixed("(h)", "(h)"), EQUALS, notation.row(state), PLUS], state
        for k in range(1, _MOST_TERMS + 1):
            term = sympy.Add(*(term.diff(x) * rate for x, rate in zip(form.states, form.rates, strict=True)))
            if term == 0 or sympy.count_ops(term) > _MOST_OPERATIONS:
                break
            opening, closing = Fixed(" * (", r"\Big("), Fixed(")", r"\Big)")
            parts += [h**k / sympy.factorial(k), opening, notation.row(term), closing, PLUS]
        yield Formula([*parts, MORE])


def nlp(notation: Notation, options: Options, problem: Problem | None) -> Iterator[Line]:
    model = notation.model
    sizes = model.size("decision"), model.size("state", "algebraic")
    yield f"Over the decisions ({sizes[0]:,}) and the operating point ({sizes[1]:,}):"
    if model.objective:
        sense = "maximize" if model.objective.maximize else "minimize"
        yield Formula([notation.row(model.objective.expression, 0, "steady")], sense)
    yield Formula((), "at rest", "the equations, with no derivatives and the inputs nominal")
    bounds = [line for item in model.of_kind("decision", "state", "algebraic") for line in _bounds(notation, item)]
    yield from at_most(bounds, len(bounds))
    yield from _limits(notation, model.constraints, "steady")
    if options.method == "none":
        yield "The disturbances are ignored."
        return
    for event in model.disturbances[:MOST_LINES]:
        yield from _disturbance(notation, event)
    yield from _limits(notation, model.always, "", "All along each trajectory:")
    yield from _limits(notation, model.final, "", "Where it comes to rest after each disturbance:")
    yield from _stability(options, problem)


def _stability(options: Options, problem: Problem | None) -> Iterator[Line]:
    if problem is None:
        yield "With no certificate, there is no condition for stability to add."
    elif not problem.certificate.proves:
        yield "Each trajectory is simulated for a finite time, and must end near its equilibrium."
    else:
        wait = "Some time" if options.horizon == "auto" else f"{options.horizon:g} {problem.system.model.time_unit}"
        when = "When each disturbance ends" if options.horizon == 0 else f"{wait} after each disturbance"
        yield f"{when}, the state x is in the polytope, its equilibrium is in the envelope, and"
        yield Formula((Fixed("V(x)", "V(x)"), BELOW, Fixed("V_min", r"V^{\min}")))
        if options.epsilon:
            yield f"The cost is lowered by {options.epsilon:g} times each level."
        yield (
            "A small problem with no horizon is solved as s-SCO, with the state after each Taylor step as a variable. "
            "Otherwise the trajectories are integrated, and enter the NLP as cuts."
        )
        yield promise(problem).replace("`", "")


def _bounds(notation: Notation, item: Declaration) -> Iterator[Line]:
    for row, note in shown_rows(item.domain):
        low, high = (None if x is None else notation.row(x, row) for x in (item.lower, item.upper))
        before = [] if low is None or low.is_infinite else [low, AT_MOST]
        after = [] if high is None or high.is_infinite else [AT_MOST, high]
        if before or after:
            yield Formula([*before, notation.row(Ref(item.name, [row]), 0, "steady"), *after], "bounds", note)


def _limits(notation: Notation, constraints: Sequence[Constraint], role: str, heading: str = "") -> Iterator[Line]:
    lines = []
    for item in constraints:
        for row, note in shown_rows(item.domain):
            sign = EQUALS if item.equal else AT_MOST
            parts = [part for side in item.sides for part in (sign, notation.row(side, row, role))]
            lines.append(Formula(parts[1:], item.domain.label(item.label, row), note))
    if lines and heading:
        yield heading
    yield from at_most(lines, len(lines))


def _disturbance(notation: Notation, event: Disturbance) -> Iterator[Line]:
    """Describes a family of disturbances by showing its first member."""
    others = f", the first of {len(event.domain):,}" * (len(event.domain) > 1)
    yield f"Disturbance {event.domain.label(event.name, 0)}{others}, from the operating point:"
    seconds, in_seconds = Fixed(" seconds", r"\text{ seconds}"), notation.model.time_unit == "s"
    for stage in event.stages:
        changes = [(change, k) for change in stage.assignments for k in np.flatnonzero(change.member == 0).tolist()]
        parts: list[Expr] = [] if stage.duration is None else [notation.row(stage.duration), *[seconds] * in_seconds]
        for change, k in changes[:MOST_ROWS]:
            target = notation.row(Ref(change.target, [change.position[k]]))
            parts += [*[COMMA] * bool(parts), target, Fixed(" := ", " := "), notation.row(change.value, k)]
        yield Formula(parts, stage.kind, f"and {len(changes) - MOST_ROWS:,} more" * (len(changes) > MOST_ROWS))
