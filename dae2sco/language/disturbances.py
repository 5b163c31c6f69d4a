"""`disturbance` blocks."""

from collections.abc import Sequence

import numpy as np

from dae2sco.errors import warn
from dae2sco.language import scope
from dae2sco.language.expressions import Expr
from dae2sco.language.lowering import Lowering
from dae2sco.language.model import Assignment, Disturbance, StageLine
from dae2sco.language.relations import Bindings, first_repeat
from dae2sco.language.scope import noun
from dae2sco.language.statements import require_distinct
from dae2sco.language.syntax import Node

_PLACES = {"jump": scope.JUMP, "during": scope.TIMED_INPUT, "after": scope.INPUT}


def disturbances(lowering: Lowering, blocks: Sequence[Node]) -> tuple[Disturbance, ...]:
    """The families of disturbances that have members."""
    require_distinct([block[0] for block in blocks], "a disturbance")
    return tuple(family for block in blocks if len((family := _family(lowering, block)).domain))


def _warn_of_ranges(block: Node) -> None:
    """In `disturbance d[a in [1, 2]]`, the brackets hold a list, which is easily taken for a range."""
    for axis in domain.children if (domain := block.part("domain")) else ():
        ends = axis[1].children if axis.kind == "axis" and len(axis.children) == 2 and axis[1].kind == "list" else ()
        if len(ends) == 2 and not any(end.kind in ("STRING", "tuple") for end in ends):
            cause = f"'{axis.written}' means these two values alone, and not the range between them"
            warn(f"{cause}. For a range, declare 'uncertain {axis.written}': see docs/ranges.md", axis.location)


def _family(lowering: Lowering, block: Node) -> Disturbance:
    name = block[0]
    rows, relation = lowering.domain(block.part("domain"))
    _warn_of_ranges(block)
    lines = [child for child in block.children if child.kind in _PLACES]
    if not lines:
        raise name.error(f"the disturbance '{name.text}' is empty", "add a 'jump:', 'during …:' or 'after:' line")
    last = next((position for position, line in enumerate(lines) if line.kind == "after"), len(lines))
    for line in lines[last:]:
        if line.kind != "after":
            raise line.error(f"'{line.kind}' cannot follow 'after', which is permanent", "put the 'after' line last")
    groups = [[line] for line in lines[:last]] + ([lines[last:]] if lines[last:] else [])
    stages = tuple(_stage(lowering, group, rows) for group in groups)
    return Disturbance(name.text, relation.domain, stages, name.location, block.description)


def _stage(lowering: Lowering, lines: list[Node], rows: Bindings) -> StageLine:
    """One line, or all the `after` lines together."""
    first = lines[0]
    assignments: list[Assignment] = []
    for node in (child for line in lines for child in line.children if child.kind == "assignment"):
        assignment = _assignment(lowering, node, rows, first.kind)
        if len(assignment.member):
            assignments.append(assignment)
            _check_assigned_once(lowering, assignments, node)
    if first.kind == "during":
        return StageLine("during", tuple(assignments), first.location, _duration(lowering, first[0], rows))
    return StageLine("jump" if first.kind == "jump" else "after", tuple(assignments), first.location)


def _duration(lowering: Lowering, node: Node, rows: Bindings) -> Expr:
    if lowering.infinity(node):
        raise node.error("a duration must be finite", "write a permanent change with 'after:'")
    term = scope.DURATION.admit(lowering.term(node, rows))
    if term.values is not None and (term.values < 0).any():
        row = int(term.values.argmin())
        raise node.error(f"the duration is {term.values[row]:g}{lowering.where(rows, row)}", "it cannot be negative")
    return term.expr


def _assignment(lowering: Lowering, node: Node, members: Bindings, kind: str) -> Assignment:
    rows = lowering.extend(members, node.part("loops"))
    entry, positions = lowering.element(node[0], rows)
    item = entry.declaration
    wanted = "state" if kind == "jump" else "input"
    if item.kind != wanted:
        hints = {"state": "change a state with 'jump:'", "input": "change an input with 'during …:' or 'after:'"}
        hint = hints.get(item.kind, f"declare what the disturbance changes with '{wanted}'")
        raise node[0].error(f"'{kind}' assigns {wanted}s, not the {noun(item.kind)} '{item.name}'", hint)
    return Assignment(
        item.name, rows.parent, positions, lowering.expression(node[1], rows, _PLACES[kind]), node.location
    )


def _check_assigned_once(lowering: Lowering, assignments: list[Assignment], node: Node) -> None:
    target = assignments[-1].target
    pairs = np.vstack([np.column_stack([item.member, item.position]) for item in assignments if item.target == target])
    if (row := first_repeat(pairs.astype(float))) is not None:
        label = lowering.scope.entries[target].declaration.domain.label(target, pairs[row, 1])
        raise node[0].error(f"{label} is assigned twice at once", "keep one of the assignments")
