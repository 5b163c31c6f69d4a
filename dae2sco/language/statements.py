"""Equations, the objective, constraints and the certificate block."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dae2sco.language import scope
from dae2sco.language.expressions import Ref
from dae2sco.language.loops import RELATIONS
from dae2sco.language.lowering import Lowering
from dae2sco.language.model import Constraint, Equation, Objective
from dae2sco.language.relations import Bindings
from dae2sco.language.scope import Place
from dae2sco.language.syntax import RUN_ON, Node
from dae2sco.options import checked_option


def at_most_one(nodes: Sequence[Node], what: str, hint: str = "remove one of the two") -> Node | None:
    if len(nodes) > 1:
        raise nodes[1].error(f"there is already {what}, on line {nodes[0].location.line}", hint)
    return nodes[0] if nodes else None


def time_unit(statements: Sequence[Node]) -> str:
    node = at_most_one(statements, "a 'time' line")
    unit = node[0].text.strip() if node else "s"
    if node and not (0 < len(unit) <= 20 and unit.isprintable()):
        raise node[0].error("a unit of time is a word of up to 20 letters", 'write it as time "min"')
    return unit


def _body(statement: Node) -> Node:
    return next(child for child in statement.children if child.kind not in ("label", "SENSE"))


def require_distinct(names: Sequence[Node], what: str) -> None:
    seen: dict[str, list[Node]] = {}
    for name in names:
        seen.setdefault(name.text, []).append(name)
        at_most_one(seen[name.text], f"{what} '{name.text}'", "rename one of the two")


def _labels(statements: Sequence[Node]) -> list[str]:
    labels = [statement.part("label") for statement in statements]
    require_distinct([label[0] for label in labels if label], "a label")
    return [label[0].text if label else f"line {s.location.line}" for label, s in zip(labels, statements, strict=True)]


def _signs(chain: Node) -> set[str]:
    return {RELATIONS.get(sign.text, sign.text) for sign in chain.children[1::2]} if chain.kind == "chain" else set()


def equations(lowering: Lowering, statements: Sequence[Node]) -> tuple[Equation, ...]:
    """The equations that have rows."""
    found = []
    for label, statement in zip(_labels(statements), statements, strict=True):
        body = _body(statement)
        if _signs(body) - {"=="} or body.kind == "member":
            raise body.error(
                "an inequality cannot stand alone", "start the line with 'subject to', 'always' or 'finally'"
            )
        if len(body.children) != 3 or body.kind != "chain":
            hint = RUN_ON if body.written[0] in "+-" else "write an equation as lhs = rhs"
            raise body.error("this is not a statement: an equation has exactly one '='", hint)
        rows, relation = lowering.domain(statement.part("loops"))
        lhs, rhs = (lowering.expression(side, rows, scope.EQUATION) for side in body.children[::2])
        if len(rows):
            found.append(Equation(label, relation.domain, lhs, rhs, statement.location))
    return tuple(found)


def objective(lowering: Lowering, statements: Sequence[Node]) -> Objective | None:
    node = at_most_one(statements, "an objective", "combine the two in one expression")
    if node is None:
        return None
    expression = lowering.expression(_body(node), Bindings(), scope.OBJECTIVE)
    return Objective(node[0].text.startswith("max"), expression, node.location)


def constraints(lowering: Lowering, statements: Sequence[Node], place: Place) -> tuple[Constraint, ...]:
    """The constraints that have rows and at least two finite sides."""
    found = []
    for label, statement in zip(_labels(statements), statements, strict=True):
        sides, equal = _ascending(_body(statement))
        if equal and place is not scope.CONSTRAINT:
            raise _body(statement).error(f"{place.name} takes inequalities, not an equation", "write a <= b <= c")
        rows, relation = lowering.domain(statement.part("loops"))
        for position, side in enumerate(sides):
            sign = lowering.infinity(side)
            if sign and (equal or position != (0 if sign < 0 else len(sides) - 1)):
                raise side.error("this infinite side can never be met", "check its sign, or remove it")
        exprs = tuple(lowering.expression(side, rows, place) for side in sides if not lowering.infinity(side))
        if len(rows) and len(exprs) > 1:
            found.append(Constraint(label, relation.domain, exprs, statement.location, equal))
    return tuple(found)


def relative_states(lowering: Lowering, statements: Sequence[Node]) -> tuple[Ref, ...]:
    """The elements that `relative` lines mark. A name with no index stands for all of its elements."""
    found = []
    for node in (child for statement in statements for child in statement.children if child.kind == "marked"):
        if node[0].kind == "NAME":
            entry = lowering.scope.entry(node[0])
            positions = np.arange(len(entry.declaration.domain))
        else:
            entry, positions = lowering.element(node[0], lowering.extend(Bindings(), node.part("loops")))
        if (item := entry.declaration).kind != "state":
            cause = f"'relative' marks states, not the {scope.noun(item.kind)} '{item.name}'"
            raise node[0].error(cause, "mark the states that it follows")
        found.append(Ref(item.name, positions))
    return tuple(found)


def _ascending(body: Node) -> tuple[Sequence[Node], bool]:
    """The sides of a constraint from least to greatest, and whether they are equal."""
    if body.kind == "member" and body[1].kind == "list" and len(body[1].children) == 2:
        return (body[1][0], body[0], body[1][1]), False
    signs, sides = _signs(body), body.children[::2]
    if signs == {"=="} and len(sides) == 2:
        return sides, True
    if signs and len(sides) <= 3 and (signs <= {"<", "<="} or signs <= {">", ">="}):
        return (sides if signs <= {"<", "<="} else sides[::-1]), False
    hint = "write a <= b, a <= b <= c, the same with >=, or a = b"
    raise body.error("these comparisons do not make one constraint" if signs else "this is not a constraint", hint)


def certificate(
    lowering: Lowering, blocks: Sequence[Node]
) -> tuple[dict[str, Any], tuple[Constraint, ...], Objective | None]:
    """The options, the region and the Lyapunov function of the `certificate` block."""
    block = at_most_one(blocks, "a certificate block", "merge the two")
    lines = block.children if block else ()
    settings: dict[str, Any] = {}
    lyapunov = None
    for line in lines:
        if line.kind == "setting":
            name = line[0].text
            at_most_one([other for other in lines if other.kind == "setting" and other[0].text == name], f"a '{name}'")
            if name == "lyapunov":
                lyapunov = Objective(False, lowering.expression(line[1], Bindings(), scope.LYAPUNOV), line.location)
            else:
                settings[name] = checked_option(name, _setting(lowering, name, line[1]), line.location)
    return settings, constraints(lowering, [line for line in lines if line.kind == "region"], scope.REGION), lyapunov


def _setting(lowering: Lowering, name: str, value: Node) -> Any:
    is_word = name in ("method", "facets") or value.text == "auto" or value.text not in lowering.scope.entries
    if value.kind == "STRING" or (value.kind == "NAME" and is_word and value.text != "pi"):
        return value.text
    number = float(lowering.constant(value, Bindings(), scope.SETTING)[1].doubles[0])
    return int(number) if number.is_integer() and abs(number) < 1e15 else number
