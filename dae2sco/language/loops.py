"""Set expressions, `for` clauses and filters: which rows a statement has."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dae2sco.errors import InputError, warn
from dae2sco.language.constants import Numbers, Values
from dae2sco.language.expressions import Positions
from dae2sco.language.relations import (
    FIRST_LABEL,
    Bindings,
    Codes,
    Relation,
    canonical,
    check_members,
    check_rows,
    first_occurrences,
    first_repeat,
    matches,
)
from dae2sco.language.scope import Scope, noun
from dae2sco.language.syntax import Node, components, free_names, index_names, pattern_parts
from dae2sco.language.text import counted, suggestion

Pairs = tuple[Positions, Positions]
RELATIONS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!="}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_A_SET = "write a set's name, 1..n, {1, 2} or A * B"


class Loops(ABC):
    """The part of reading an expression that deals in members. Arithmetic on them is left to a subclass."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    @abstractmethod
    def rationals(self, node: Node, rows: Bindings) -> Numbers:
        """The value in each row of an expression of indices and consts, which must be rational."""

    @abstractmethod
    def order(self, left: Node, right: Node, rows: Bindings) -> Values:
        """The sign of `left - right` in each row, for expressions of indices and consts."""

    @abstractmethod
    def is_argument(self, name: str) -> bool:
        """Whether a name is an argument of the function that is being read."""

    def key(self, nodes: Sequence[Node], rows: Bindings) -> Codes:
        """The member that these indices, labels, tuples and integer expressions name in each row."""
        columns = [np.empty((len(rows), 0))]
        for item in (item for node in nodes for item in components(node)):
            if item.kind == "NAME" and item.text in rows.indices:
                columns.append(rows.indices[item.text])
            elif item.kind == "STRING":
                columns.append(np.full((len(rows), 1), float(self._label(item))))
            else:
                columns.append(self.scope.labels.of_numbers(self.rationals(item, rows)))
        return np.hstack(columns)

    def _label(self, node: Node) -> int:
        if "," in node.text or not node.text or node.text != node.text.strip():
            raise node.error(f"{node.written} cannot be a label", "a label is text with no comma and no outer spaces")
        return self.scope.labels.code(canonical(node.text))

    def relation(self, node: Node) -> Relation:
        """The set that an expression names."""
        match node.kind:
            case "NAME":
                return self._named_set(node)
            case "range":
                return Relation(self._range(node, Bindings())[1], self.scope.labels)
            case "members" | "list":
                return self._enumerated(node)
            case "comprehension":
                codes = self._members(node[0], self.extend(Bindings(), node[1]))
                check_members(len(kept := first_occurrences(codes)), node)
                return Relation(codes[kept], self.scope.labels)
            case "product" if _is_product(node):
                return self._product(self.factors(node), node)
            case "sum":
                return self._union(node)
        raise node.error(f"'{node.written}' is not a set", _A_SET)

    def _set_within(self, node: Node, rows: Bindings) -> Relation:
        """A set that is written inside a loop. It cannot use that loop's indices, so reusing a name gets a warning."""
        for item in pattern_parts(node):
            if item.text in rows.indices:
                cause = f"'{item.text}' is a new index inside this set; to fix it, write the 'for' without the braces"
                warn(cause, item.location)
        return self.relation(node)

    def _named_set(self, node: Node) -> Relation:
        if node.text in self.scope.entries:
            kind = noun(self.scope.entries[node.text].declaration.kind)
            raise node.error(f"the {kind} '{node.text}' is not a set", _A_SET)
        if node.text not in self.scope.sets:
            hint = suggestion(node.text, self.scope.sets, f"declare it with 'set {node.text} = …'")
            raise node.error(f"unknown set '{node.text}'", hint)
        return self.scope.sets[node.text]

    def _members(self, node: Node, rows: Bindings) -> Codes:
        codes = self.key([node], rows)
        if (codes <= -FIRST_LABEL).any():
            hint = "members are whole numbers up to 1e15, quoted labels, or tuples of those; a range is 'uncertain'"
            raise node.error(f"'{node.written}' cannot be a member of a set", hint)
        return codes

    def _range(self, node: Node, rows: Bindings) -> tuple[Positions, Codes]:
        """The members of `a..b` in each row, with the rows that they belong to."""
        first, last = (self.scope.labels.of_numbers(self.rationals(end, rows))[:, 0] for end in node.children)
        for end, values in zip(node.children, (first, last), strict=True):
            if (values <= -FIRST_LABEL).any():
                raise end.error(f"'{end.written}' cannot be the end of a range", "use a whole number, up to 1e15")
        counts = np.maximum(last - first + 1, 0)
        check_members(counts.max(initial=0), node)
        check_rows(counts.sum(), node)
        owner = np.repeat(np.arange(len(rows)), counts.astype(np.int64))
        return owner, (np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner])[:, None]

    def _enumerated(self, node: Node) -> Relation:
        parts, count = [], 0
        for item in node.children:
            parts.append(self._range(item, Bindings())[1] if item.kind == "range" else self._members(item, Bindings()))
            _same_arity(parts[0].shape[1], parts[-1].shape[1], item)
            check_members(count := count + len(parts[-1]), node)
        codes = np.vstack(parts) if parts else np.empty((0, 0))
        if (row := first_repeat(codes)) is not None:
            item = node[int(np.searchsorted(np.cumsum([len(part) for part in parts]), row, side="right"))]
            raise item.error(f"the set has {self.scope.labels.key(codes[row])} twice", "remove one")
        return Relation(codes, self.scope.labels)

    def _product(self, factors: list[Relation], node: Node) -> Relation:
        shape = tuple(map(len, factors))
        if 0 in shape:
            arities = [factor.arity for factor in factors]
            return Relation(np.empty((0, sum(arities) if all(arities) else 0)), self.scope.labels)
        check_members(min(math.prod(shape), 10**18), node)
        codes = factors[0].codes
        for factor in factors[1:]:
            codes = np.hstack([np.repeat(codes, len(factor), axis=0), np.tile(factor.codes, (len(codes), 1))])
        return Relation(codes, self.scope.labels, shape=shape)

    def _union(self, node: Node) -> Relation:
        codes = self.relation(node[0]).codes
        for sign, item in zip(node.children[1::2], node.children[2::2], strict=True):
            other = self.relation(item)
            _same_arity(codes.shape[1], other.arity, item)
            if sign.text == "-":
                codes = codes[other.find(codes) < 0]
            elif len(other):
                codes = np.vstack([codes, other.codes]) if len(codes) else other.codes
                codes = codes[first_occurrences(codes)]
                check_members(len(codes), node)
        return Relation(codes, self.scope.labels)

    def factors(self, node: Node) -> list[Relation]:
        """The factors of `A * B`, without forming their product."""
        return [self.relation(factor) for factor in (node.children[::2] if _is_product(node) else [node])]

    def domain(self, loops: Node | None) -> tuple[Bindings, Relation]:
        """The rows of a statement's `for` clauses or a declaration's brackets, also as a set."""
        if loops is None:
            return Bindings(), Relation(np.empty((1, 0)), self.scope.labels)
        rows = self.extend(Bindings(), loops)
        check_members(len(rows), loops)
        sets = [self.scope.sets.get(clause[-1].text) for clause in loops.children if clause.kind != "filter"]
        if len(sets) == 1 and sets[0] is not None and sets[0].codes.shape == rows.codes.shape:
            return rows, sets[0]
        if not len(rows) and any(not codes.shape[1] for codes in rows.indices.values()):
            return rows, Relation(np.empty((0, 0)), self.scope.labels)
        shape = tuple(len(first_occurrences(codes)) for codes in rows.indices.values())
        return rows, Relation(rows.codes, self.scope.labels, shape=shape if math.prod(shape) == len(rows) else ())

    def extend(self, outer: Bindings, loops: Node | None) -> Bindings:
        """The rows inside `loops`, each with its row of `outer` as its parent."""
        rows = outer.restart()
        clauses = loops.children if loops else ()
        for position, clause in enumerate(clauses):
            if clause.kind == "filter":
                rows = rows.take(np.flatnonzero(self.holds(clause[0], rows)))
            elif loops:
                filters = [later[0] for later in clauses[position:] if later.kind == "filter"]
                rows = self._bind(clause, rows, filters, index_names(loops))
        return rows

    def _bind(self, clause: Node, rows: Bindings, filters: list[Node], names: frozenset[str]) -> Bindings:
        source = clause[-1]
        if source.kind == "range" and any(name.text in rows.indices for name in free_names(source)):
            owner, codes = self._range(source, rows)
            inner, _, _ = self._pattern(clause, rows, codes)
            return Bindings(rows.parent[owner], {**rows.take(owner).indices, **inner.indices})
        inner, wanted, offered = self._pattern(clause, rows, self._set_within(source, rows).codes)
        pairs = None
        if not wanted.shape[1] and len(rows) > 1:
            pairs = self._first_candidates(filters, rows, inner, names)
        left, right = pairs or matches(wanted, offered, clause)
        return Bindings(rows.parent[left], {**rows.take(left).indices, **inner.take(right).indices})

    def _pattern(self, clause: Node, rows: Bindings, codes: Codes) -> tuple[Bindings, Codes, Codes]:
        """Matches a pattern such as `(k, j)` with a set's members, where k may be an outer index.

        Returns the new indices, the values that the outer indices demand, and the members' parts that must equal those.
        """
        if len(clause.children) == 1:
            return Bindings(np.arange(len(codes)), {f"#{clause.start}": codes}), rows.codes[:, :0], codes[:, :0]
        items = components(clause[0])
        new = [item.kind == "NAME" and not (item.text in rows.indices or self.is_argument(item.text)) for item in items]
        if not any(new):
            taken = "an argument" if self.is_argument(clause[0].text) else "an index"
            cause = f"is already {taken} here" if clause[0].kind == "NAME" else "has no new index"
            raise clause[0].error(f"'{clause[0].written}' {cause}", "give the index of this loop a new name")
        if len(items) == 1:
            return Bindings(np.arange(len(codes)), {items[0].text: codes}), rows.codes[:, :0], codes[:, :0]
        for item in (item for item, is_new in zip(items, new, strict=True) if is_new):
            other = self.scope.entries.get(item.text)
            if other and other.declaration.kind == "const" and not other.declaration.domain.indexed:
                cause = f"'{item.text}' is a new index here, and not the const; to fix it, filter with 'if'"
                warn(cause, item.location)
        if not codes.shape[1]:
            codes = np.empty((0, len(items)))
        if len(items) != codes.shape[1]:
            cause = f"the members of {clause[1].written} have {counted(codes.shape[1], 'part')}, not {len(items)}"
            raise clause[0].error(cause, "write one index for each part")
        indices: dict[str, Codes] = {}
        agree = np.ones(len(codes), dtype=bool)
        for column in np.flatnonzero(new):
            agree &= indices.setdefault(items[column].text, codes[:, [column]])[:, 0] == codes[:, column]
        fixed = [column for column, is_new in enumerate(new) if not is_new]
        wanted = self.key([items[column] for column in fixed], rows)
        if len(rows) and wanted.shape[1] != len(fixed):
            raise clause[0].error("a part of this pattern is itself a tuple", "write one index for each part")
        return Bindings(np.arange(len(codes)), indices).take(np.flatnonzero(agree)), wanted, codes[agree][:, fixed]

    def _first_candidates(
        self, tests: Sequence[Node], rows: Bindings, inner: Bindings, names: frozenset[str]
    ) -> Pairs | None:
        for test in tests:
            try:
                if pairs := self._candidates(test, rows, inner, names):
                    return pairs
            except InputError:
                continue  # it may be defined only where an earlier test holds; if not, filtering reports it
        return None

    def _candidates(self, test: Node, rows: Bindings, inner: Bindings, names: frozenset[str]) -> Pairs | None:
        """The only pairs of an outer and an inner row that can pass `test`, if a join finds them without trying all."""

        def over(side: Bindings, node: Node) -> bool:
            used = {name.text for name in free_names(node)}
            return used & (names | set(rows.indices)) <= set(side.indices)

        if test.kind == "all":
            return self._first_candidates(test.children, rows, inner, names)
        if test.kind == "any":
            options = [self._candidates(option, rows, inner, names) for option in test.children]
            if not all(options):
                return None
            outer, partner = np.hstack([np.stack(pairs) for pairs in options if pairs])
            return _distinct(outer, partner, len(inner))
        if test.kind == "chain" and RELATIONS.get(test[1].text, test[1].text) == "==":
            for first, second in ((test[0], test[2]), (test[2], test[0])):
                if over(rows, first) and over(inner, second):
                    left, right = self.key([first], rows), self.key([second], inner)
                    return matches(left, right, test) if left.shape[1] == right.shape[1] else None
        if test.kind == "member":
            items, codes = components(test[0]), self.relation(test[1]).codes
            outside = np.array([over(rows, item) for item in items])
            inside = [item for item in items if not over(rows, item)]
            if not all(over(inner, item) for item in inside):
                return None
            left, right = self.key([item for item in items if over(rows, item)], rows), self.key(inside, inner)
            if len(items) == codes.shape[1] == left.shape[1] + right.shape[1]:
                outer, member = matches(left, codes[:, outside], test)
                found, partner = matches(codes[member][:, ~outside], right, test)
                return _distinct(outer[found], partner, len(inner))
        return None

    def holds(self, test: Node, rows: Bindings) -> NDArray[np.bool_]:
        """Where a condition holds. `and` and `or` look at their right side only where the left does not decide."""
        match test.kind:
            case "all" | "any":
                result = np.full(len(rows), undecided := test.kind == "all")
                for part in test.children:
                    remaining = np.flatnonzero(result == undecided)
                    result[remaining] = self.holds(part, rows.take(remaining))
                return result
            case "not":
                return ~self.holds(test[0], rows)
            case "member" | "nonmember":
                members, relation = self.key([test[0]], rows), self._set_within(test[1], rows)
                _same_arity(relation.arity, members.shape[1] if len(rows) else 0, test[0])
                return (relation.find(members) >= 0) == (test.kind == "member")
            case "chain":
                links = [test.children[start : start + 3] for start in range(0, len(test.children) - 1, 2)]
                return np.logical_and.reduce([self._compare(link, rows) for link in links])
        raise test.error(f"'{test.written}' is not a condition", f"compare it, as in '{test.written} != 0'")

    def _compare(self, link: Sequence[Node], rows: Bindings) -> NDArray[np.bool_]:
        left, sign, right = link
        relation = RELATIONS.get(sign.text, sign.text)
        members = any(side.kind in ("tuple", "STRING") or side.text in rows.indices for side in (left, right))
        if not (members and relation in ("==", "!=")):
            return COMPARISONS[relation](self.order(left, right, rows), 0)
        first, second = self.key([left], rows), self.key([right], rows)
        if not len(rows):
            return np.empty(0, dtype=bool)
        _same_arity(first.shape[1], second.shape[1], right)
        return (first == second).all(axis=1) == (relation == "==")


def _is_product(node: Node) -> bool:
    return node.kind == "product" and all(sign.text == "*" for sign in node.children[1::2])


def _distinct(left: Positions, right: Positions, count: int) -> Pairs:
    return np.divmod(np.unique(left * count + right), max(count, 1))


def _same_arity(expected: int, found: int, node: Node) -> None:
    if expected and found and expected != found:
        cause = f"'{node.written}' has {counted(found, 'part')} where the other members have {expected}"
        raise node.error(cause, "members that go together need the same number of parts")
