"""Conserved quantities. Each makes the equilibrium one of a family, so that no Lyapunov function can single it out.

Let a weighted sum of the equations' residuals be dC/dt. Restoring terms are added to some equations, which make that
sum dC/dt + k (C − c), where c is the value that C should have. They are zero while C = c, so a trajectory that starts
there is unchanged. But the new equations have an isolated equilibrium, and a proof about them holds for the old.

A record gives the `quantity` C, the `weights` by equation row, the rows that are `pulled` by a restoring term, the
`rate` k, and a `name`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from dae2sco.errors import ProofError
from dae2sco.language.corners import CORNERS
from dae2sco.language.expressions import Expr, Ref, Steady, Total, defined, exact, replace_references
from dae2sco.language.model import Assignment, Declaration, Disturbance, Domain, Model, StageLine
from dae2sco.language.trees import decode
from dae2sco.proof.algebra import Algebra, Atom, Form
from dae2sco.proof.domains import expression
from dae2sco.proof.matrices import Data


def gain_of(record: Data) -> str:
    """The name of the input that holds what jumps have added to the quantity. No user's name has a space."""
    return f"gain of {record['name']}"


def is_constant(algebra: Algebra, form: Form, but: Sequence[Atom] = ()) -> bool:
    """Whether a form stays the same under every disturbance, apart from its dependence on the variables in `but`."""
    inputs = {item.name for item in algebra.model.of_kind("input")}
    others = algebra.leaves(form) - set(but)
    return all(algebra.is_static(algebra.atom(*leaf)) and leaf[-2:][0] not in inputs for leaf in others)


def with_conserved(model: Model, records: Sequence[Data]) -> Model:
    """The model with its restoring terms added. Raises `ProofError` unless each quantity is conserved."""
    if not records:
        return model
    algebra = Algebra(model)
    residuals, states = algebra.residuals(), algebra.moving()[: model.size("state")]
    dynamic = {row for row, form in enumerate(residuals) if any(leaf[0] == "der" for leaf in algebra.leaves(form))}
    if len(dynamic) != len(states) or len({record["name"] for record in records}) != len(records):
        raise ProofError("conserved quantities need a name each, and one equation for each derivative")
    for record in records:
        (form,), pulled = algebra.rows(decode(record["quantity"]), 1), set(record["pulled"])
        quantity, weights = expression(algebra, form), {row: decode(tree) for row, tree in record["weights"]}
        shared = {row for other in records if other is not record for row, _ in other["weights"]}
        if not (pulled and pulled <= (dynamic & set(weights)) - shared and min(weights) >= 0 and record["rate"] > 0):
            raise ProofError(f"conserving {record['name']} needs a positive rate and an equation of its own")
        change = Form.sum(algebra.derivative(form, state) * algebra.atom("der", *state[1:]) for state in states)
        combined = Form.sum(algebra.scalar(weight) * residuals[row] for row, weight in weights.items())
        smooth = not quantity.has(*CORNERS.values())
        if not (smooth and is_constant(algebra, form, states) and algebra.vanishes(combined - change)):
            raise ProofError(f"the equations do not conserve {record['name']}")
        model = _with_gain(model, algebra, form, gain_of(record))
        excess = quantity - replace_references(quantity, lambda ref: _at_rest(algebra.model, ref))
        excess -= Ref(gain_of(record)) if gain_of(record) in model.declarations else 0
        pull = sympy.Rational(exact(record["rate"])) * excess / sum(weights[row] ** 2 for row in pulled)
        guards = sum(defined(weight) for weight in weights.values() if not weight.is_polynomial())
        model = _with_terms(model, {row: weights[row] * pull + guards for row in sorted(pulled)})
    return model


def _at_rest(model: Model, ref: Ref) -> Ref:
    return Steady(ref.target, ref.index) if model.declarations[ref.target].kind == "state" else ref


def _with_terms(model: Model, terms: Mapping[int, Expr]) -> Model:
    """The model with each term added to the residual of its equation row."""
    equations, first = [], 0
    for item in model.equations:
        size = len(item.domain)
        own = {row - first: term for row, term in terms.items() if first <= row < first + size}
        added = sum(term if size == 1 else Total(term, [row], size) for row, term in own.items())
        equations.append(replace(item, rhs=item.rhs - added))
        first += size
    return replace(model, equations=tuple(equations))


def _with_gain(model: Model, algebra: Algebra, quantity: Form, name: str) -> Model:
    """The model with a new input of this name, if some jump changes the conserved quantity."""
    families = tuple(_carried(family, algebra, quantity, name) for family in model.disturbances)
    if all(new is old for new, old in zip(families, model.disturbances, strict=True)):
        return model
    gain = Declaration(name, "input", Domain(((),)), families[0].location, definition=sympy.S.Zero)
    return replace(model, declarations={**model.declarations, name: gain}, disturbances=families)


def _carried(family: Disturbance, algebra: Algebra, quantity: Form, name: str) -> Disturbance:
    """Sets the input `name`, in every stage that follows a jump, to what the jumps so far have added."""
    gains, stages = [Form.of(0)] * len(family.domain), []
    ending = () if family.stages and family.stages[-1].kind == "after" else (StageLine("after", (), family.location),)
    for stage in (*family.stages, *ending):
        if stage.kind == "jump":
            gains = [gain + _gain(stage, member, algebra, quantity) for member, gain in enumerate(gains)]
        told = tuple(
            Assignment(name, np.array([member]), np.array([0]), expression(algebra, gain), stage.location)
            for member, gain in enumerate(gains)
            if gain and stage.kind != "jump"
        )
        if told or stage not in ending:
            stages.append(replace(stage, assignments=stage.assignments + told) if told else stage)
    return family if tuple(stages) == family.stages else replace(family, stages=tuple(stages))


def _gain(jump: StageLine, member: int, algebra: Algebra, quantity: Form) -> Form:
    """What a jump adds to the quantity. It must be proportional to the jump, and not depend on the state."""
    share, moved = algebra.atom("var", "share"), {}
    for item in jump.assignments:
        values = algebra.rows(item.value, len(item.member))
        for row in np.flatnonzero(item.member == member).tolist():
            state = ("ref", item.target, int(item.position[row]))
            moved[state] = algebra.atom(*state) + share * (values[row] - algebra.atom(*state))
    gain = (algebra.substitute([quantity], moved)[0] - quantity) * algebra.power(share, -1)
    if not is_constant(algebra, gain):
        hint = "write it as x = x + amount, with an amount that holds no state and no input"
        raise ProofError(
            "this jump changes a conserved quantity by an amount that depends on the state", jump.location, hint
        )
    return gain
